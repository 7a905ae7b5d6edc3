"""One player's inequalities, linearised at a point: the condition `slack * multiplier = mu * weight` and its Newton
equation.

A matrix inequality is turned to the axes in which its slack is the identity and its multiplier is diagonal (the scaling
of Nesterov and Todd). Each entry of its lower triangle then acts as one more row.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.methods.interior.constraints import ConeVector, ConstraintModel
from rfpjax.numerics import linalg, spectral
from rfpjax.numerics.interior_point import Shares
from rfpjax.numerics.pytree import joined, parted

# A curved inequality's multiplier is kept within this factor of the barrier's own, as the multiplier also sets its
# curvature. A flat inequality's is left nearly free: resetting it would undo what the steps have done to balance the
# gradient.
MULTIPLIER_RANGE, FLAT_MULTIPLIER_RANGE = 100.0, 1e8
# No slack is aimed below this many ulps of the terms that it is made of.
SLACK_ULPS = 4


class _Scalars(NamedTuple):
    slack: Array
    multiplier: Array
    least: Array  # the product of the two below which the slack is rounding

    @staticmethod
    def of(slack: Array, multiplier: Array, rounding: Array, product: Array, curved: Array) -> _Scalars:
        floor, own = SLACK_ULPS * rounding, product / slack
        factor = jnp.maximum(MULTIPLIER_RANGE * curved, FLAT_MULTIPLIER_RANGE * (1 - curved))
        most = jnp.where(slack > MULTIPLIER_RANGE * floor, factor * own, jnp.inf)
        multiplier = jnp.where(product > 0, jnp.clip(multiplier, own / factor, most), 0)
        return _Scalars(slack, multiplier, multiplier * floor)

    @property
    def root(self) -> Array:
        """Of the inequality's stiffness, multiplier / slack, which itself could overflow."""
        return jnp.sqrt(self.multiplier) / jnp.sqrt(self.slack)

    def settled(self, multiplier_share: Array, slack_change: Array) -> _Scalars:
        """A slack that rounding holds up is active too."""
        is_tight = self.multiplier * self.slack < MULTIPLIER_RANGE**0.5 * self.least
        factors = Shares(jnp.where(is_tight, -1, slack_change / self.slack), multiplier_share).settling()
        return self._replace(slack=self.slack * factors.slacks, multiplier=self.multiplier * factors.multipliers)

    def shortfall(self, product: Array) -> Array:
        return jnp.maximum(product, self.least) - self.multiplier * self.slack

    def lag(self, product: Array) -> Array:
        scale = jnp.sqrt(self.multiplier * self.slack)
        return self.shortfall(product) / jnp.where(scale > 0, scale, 1)


class _Matrix(NamedTuple):
    axes: Array  # (k, k) R, for which RᵀMR = I
    complementarity: Array  # (k,) The multiplier is R diag(products) Rᵀ

    @staticmethod
    def of(slack: Array, multiplier: Array, product: Array) -> _Matrix:
        values, vectors = spectral.decompose(slack)
        roots = jnp.sqrt(jnp.maximum(values, linalg.ulp(slack) * values[-1] / SLACK_ULPS))
        complementarity, turn = spectral.decompose(_between(vectors * roots, multiplier))
        complementarity = jnp.clip(complementarity, product / MULTIPLIER_RANGE, product * MULTIPLIER_RANGE)
        return _Matrix(linalg.dot(vectors / roots, turn), complementarity)

    @property
    def root(self) -> Array:
        return jnp.sqrt(jnp.sqrt(self.complementarity[:, None]) * jnp.sqrt(self.complementarity))

    def multiplier(self, turned: Array) -> Array:
        return _between(self.axes.T, turned)


def _between(axes: Array, matrix: Array) -> Array:
    return linalg.dot(linalg.dot(axes.T, matrix), axes)


def _pack(matrix: Array) -> Array:
    """The lower triangle, scaled so that inner products are kept."""
    rows, columns = np.tril_indices(len(matrix))
    return matrix[rows, columns] * np.where(rows == columns, 1, 2**0.5).astype(matrix.dtype)


def _unpack(vector: Array, size: int) -> Array:
    rows, columns = np.indices((size, size))
    high, low = np.maximum(rows, columns), np.minimum(rows, columns)
    return vector[high * (high + 1) // 2 + low] * np.where(rows == columns, 1, 0.5**0.5).astype(vector.dtype)


class Change(NamedTuple):
    """What a whole Newton step does to one player's inequalities."""

    slacks: ConeVector  # to first order. For a matrix: the eigenvalues of its change, as shares of itself
    multipliers: ConeVector
    multiplier_shares: ConeVector  # the multipliers' changes as shares of themselves, likewise
    local_norm: Array  # the step's squared length in the barrier's metric


class Scaling(NamedTuple):
    model: ConstraintModel
    vector: Array
    bounds: _Scalars
    rows: _Scalars
    matrices: tuple[_Matrix, ...]
    stiffness: Array  # (size,) the curvature that the bounds add to each coordinate
    normals: Array  # (m, size) of the rows and the matrices' entries, each times the root of its stiffness

    @staticmethod
    def at(
        model: ConstraintModel, vector: Array, multipliers: ConeVector, mu: Array, change: Change | None = None
    ) -> Scaling:
        """With the `change` of a step towards a mu of 0, each scalar inequality is either stiff or absent."""
        weights, slacks = model.weights, model.slacks(vector)
        terms = functools.reduce(jnp.add, (jnp.abs(model.rates(vector, mask * vector)) for mask in model.colours))
        bounds = _Scalars.of(
            slacks.bounds, multipliers.bounds, model.resolution * terms, mu * weights.bounds, model.curved.bounds
        )
        if change is not None:
            bounds = bounds.settled(change.multiplier_shares.bounds, change.slacks.bounds)
        model = model.sheared(vector, bounds.root**2)
        few = len(slacks.rows) + sum(matrix.size for matrix in slacks.matrices) < len(vector)
        jacobian, matrix_jacobians = (jax.jacrev if few else jax.jacfwd)(lambda v: model.slacks(v)[1:])(vector)
        rows = _Scalars.of(
            slacks.rows,
            multipliers.rows,
            model.resolution * jnp.abs(jacobian * vector).sum(1),
            mu * weights.rows,
            model.curved.rows,
        )
        if change is not None:
            rows = rows.settled(change.multiplier_shares.rows, change.slacks.rows)
        triples = zip(slacks.matrices, multipliers.matrices, weights.matrices, strict=True)
        matrices = tuple(_Matrix.of(slack, multiplier, mu * weight) for slack, multiplier, weight in triples)
        # A bound has one coordinate of each colour, so its rate along all of those at once is its entry there.
        pushes = model.stiffness(vector, bounds.root**2)
        stiffness = jnp.where(model.colours[0], pushes[0], pushes[-1])
        scaling = Scaling(model, vector, bounds, rows, matrices, stiffness, jacobian)
        normals = jax.vmap(scaling.scaled, -1, -1)(
            ConeVector(jnp.zeros((0, len(vector)), vector.dtype), jacobian, matrix_jacobians)
        )
        return scaling._replace(normals=jnp.where(model.free, normals, 0))

    @property
    def multipliers(self) -> ConeVector:
        return ConeVector(
            self.bounds.multiplier,
            self.rows.multiplier,
            tuple(m.multiplier(jnp.diag(m.complementarity)) for m in self.matrices),
        )

    def scaled(self, change: ConeVector) -> Array:
        """(m,) A change in the slacks of the rows and matrices, in the units of `normals`."""
        turned = [_pack(m.root * _between(m.axes, c)) for m, c in zip(self.matrices, change.matrices, strict=True)]
        return joined([self.rows.root * change.rows, *turned], self.vector.dtype)

    def _joined(self, faces: ConeVector) -> Array:
        return joined(jax.tree.leaves(faces), self.vector.dtype)

    @property
    def complementarity(self) -> Array:
        """(W,) Each slack times its multiplier. A matrix's are given as 0, as its `shares` are along other axes."""
        scalars = (part.slack * part.multiplier for part in (self.bounds, self.rows))
        return joined([*scalars, *(0 * matrix.complementarity for matrix in self.matrices)], self.vector.dtype)

    def targets(self, mu: Array) -> Array:
        """(W,) The products on the path."""
        return mu * self._joined(self.model.weights)

    def asks(self, targets: Array, moving: Array) -> tuple[Array, Array]:
        """What reaching the products `targets` asks of the bounds' multipliers, and of the rows' equations, if
        `moving`."""
        bounds, rows, *matrices = parted(targets, [len(weights) for weights in jax.tree.leaves(self.model.weights)])
        lags = [
            _pack(jnp.diag((target - m.complementarity) / jnp.sqrt(m.complementarity)))
            for m, target in zip(self.matrices, matrices, strict=True)
        ]
        rise, lag = (
            self.bounds.shortfall(bounds) / self.bounds.slack,
            joined([self.rows.lag(rows), *lags], targets.dtype),
        )
        return jnp.where(moving, rise, 0), jnp.where(moving, lag, 0)

    def change(self, move: Array, relief: Array, targets: tuple[Array, Array]) -> Change:
        """`relief` solves `normals @ move - relief = targets[1]`. It is minus the scaled change in the rows'
        multipliers."""
        bounds, rows, count = self.bounds, self.rows, len(self.rows.slack)
        shift = self.model.rates(self.vector, move)
        rise = targets[0] - bounds.root * (bounds.root * shift)
        # A nearly tight row's slack is known better from its multiplier than from a difference of large terms.
        sizes = [count, *(math.comb(len(matrix.complementarity) + 1, 2) for matrix in self.matrices)]
        stretches, reliefs = parted(relief + targets[1], sizes), parted(relief, sizes)
        row_shift, row_rise = stretches[0] / jnp.where(rows.root > 0, rows.root, 1), -rows.root * reliefs[0]
        shares, rises, multiplier_shares = [], [], []
        for matrix, *packed in zip(self.matrices, stretches[1:], reliefs[1:], strict=True):
            stretch, fall = (_unpack(part, len(matrix.complementarity)) for part in packed)
            shares.append(spectral.eigenvalues(stretch / matrix.root))
            multiplier_shares.append(spectral.eigenvalues(-fall / matrix.root))
            rises.append(matrix.multiplier(-fall * matrix.root))
        return Change(
            ConeVector(shift, row_shift, tuple(shares)),
            ConeVector(rise, row_rise, tuple(rises)),
            ConeVector(_share(rise, bounds.multiplier), _share(row_rise, rows.multiplier), tuple(multiplier_shares)),
            jnp.sum(joined([bounds.root * shift, *stretches], move.dtype) ** 2),
        )

    def shares(self, change: Change) -> Shares:
        slacks = ConeVector(
            change.slacks.bounds / self.bounds.slack, change.slacks.rows / self.rows.slack, change.slacks[2]
        )
        return Shares(self._joined(slacks), self._joined(change.multiplier_shares))

    def kept(self, slacks: ConeVector, change: Change, length: Array) -> Array:
        """Each slack after a step of this length, as a share of what its tangent foretold."""
        shares = [
            slacks.bounds / (self.bounds.slack + length * change.slacks.bounds),
            slacks.rows / (self.rows.slack + length * change.slacks.rows),
        ]
        for matrix, slack, foretold in zip(self.matrices, slacks.matrices, change.slacks.matrices, strict=True):
            shares.append(spectral.eigenvalues(_between(matrix.axes, slack))[:1] / (1 + length * foretold[0]))
        return jnp.concatenate(shares)


def _share(change: Array, whole: Array) -> Array:
    return change / jnp.where(whole > 0, whole, 1)


def centred_multipliers(model: ConstraintModel, vector: Array, mu: Array) -> ConeVector:
    """The multipliers that the barrier itself would set."""
    slacks, weights = model.slacks(vector), model.weights
    matrices = []
    for slack, weight in zip(slacks.matrices, weights.matrices, strict=True):
        values, vectors = spectral.decompose(slack)
        values = jnp.maximum(values, linalg.ulp(slack) * values[-1])
        matrices.append(linalg.dot(vectors * (mu * weight / values), vectors.T))
    return ConeVector(mu * weights.bounds / slacks.bounds, mu * weights.rows / slacks.rows, tuple(matrices))
