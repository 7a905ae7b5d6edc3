"""One player's walls, linearised at a point: the condition `slack * price = mu * weight` and its Newton equation.

A matrix wall is turned to the axes in which its slack is the identity and its price is diagonal (the scaling of
Nesterov and Todd). Each entry of its lower triangle then acts as one more row.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.methods.barrier.arena import Arena, Faces
from rfpjax.numerics import linalg, spectral
from rfpjax.numerics.interior_point import Shares
from rfpjax.numerics.pytree import joined, parted

# A curved wall's price is kept within this factor of the barrier's own, as the price also sets its curvature. A flat
# wall's is left nearly free: resetting it would undo what the steps have done to balance the gradient.
PRICE_RANGE, FLAT_PRICE_RANGE = 100.0, 1e8
# No slack is aimed below this many ulps of the terms that it is made of.
SLACK_ULPS = 4


class _Scalars(NamedTuple):
    slack: Array
    price: Array
    least: Array  # the product of the two below which the slack is rounding

    @staticmethod
    def of(slack: Array, price: Array, terms: Array, product: Array, curved: Array) -> _Scalars:
        floor, own = SLACK_ULPS * linalg.ulp(slack) * terms, product / slack
        factor = jnp.maximum(PRICE_RANGE * curved, FLAT_PRICE_RANGE * (1 - curved))
        most = jnp.where(slack > PRICE_RANGE * floor, factor * own, jnp.inf)
        price = jnp.where(product > 0, jnp.clip(price, own / factor, most), 0)
        return _Scalars(slack, price, price * floor)

    @property
    def root(self) -> Array:
        """Of the wall's stiffness, price / slack, which itself could overflow."""
        return jnp.sqrt(self.price) / jnp.sqrt(self.slack)

    def shortfall(self, product: Array) -> Array:
        return jnp.maximum(product, self.least) - self.price * self.slack

    def lag(self, product: Array) -> Array:
        scale = jnp.sqrt(self.price * self.slack)
        return self.shortfall(product) / jnp.where(scale > 0, scale, 1)


class _Matrix(NamedTuple):
    axes: Array  # (k, k) R, for which RᵀMR = I
    products: Array  # (k,) The price is R diag(products) Rᵀ

    @staticmethod
    def of(slack: Array, price: Array, product: Array) -> _Matrix:
        values, vectors = spectral.decompose(slack)
        roots = jnp.sqrt(jnp.maximum(values, linalg.ulp(slack) * values[-1] / SLACK_ULPS))
        products, turn = spectral.decompose(_between(vectors * roots, price))
        products = jnp.clip(products, product / PRICE_RANGE, product * PRICE_RANGE)
        return _Matrix(linalg.dot(vectors / roots, turn), products)

    @property
    def root(self) -> Array:
        return jnp.sqrt(jnp.sqrt(self.products[:, None]) * jnp.sqrt(self.products))

    def price(self, turned: Array) -> Array:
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
    """What a whole Newton step does to one player's walls."""

    slacks: Faces  # to first order. For a matrix: the eigenvalues of its change, as shares of itself
    prices: Faces
    price_shares: Faces  # the prices' changes as shares of themselves, likewise
    strain: Array  # the step's squared length in the barrier's metric


class Contact(NamedTuple):
    arena: Arena
    vector: Array
    bounds: _Scalars
    rows: _Scalars
    matrices: tuple[_Matrix, ...]
    stiffness: Array  # (size,) the curvature that the bounds add to each coordinate
    normals: Array  # (m, size) of the rows and the matrices' entries, each times the root of its stiffness

    @staticmethod
    def at(arena: Arena, vector: Array, prices: Faces, mu: Array) -> Contact:
        weights, slacks = arena.weights, arena.slacks(vector)
        terms = functools.reduce(jnp.add, (jnp.abs(arena.rates(vector, mask * vector)) for mask in arena.colours))
        bounds = _Scalars.of(slacks.bounds, prices.bounds, terms, mu * weights.bounds, arena.curved.bounds)
        arena = arena.sheared(vector, bounds.root**2)
        few = len(slacks.rows) + sum(matrix.size for matrix in slacks.matrices) < len(vector)
        jacobian, bends = (jax.jacrev if few else jax.jacfwd)(lambda v: arena.slacks(v)[1:])(vector)
        rows = _Scalars.of(
            slacks.rows, prices.rows, jnp.abs(jacobian * vector).sum(1), mu * weights.rows, arena.curved.rows
        )
        triples = zip(slacks.matrices, prices.matrices, weights.matrices, strict=True)
        matrices = tuple(_Matrix.of(slack, price, mu * weight) for slack, price, weight in triples)
        # A bound has one coordinate of each colour, so its rate along all of those at once is its entry there.
        pushes = arena.stiffness(vector, bounds.root**2)
        stiffness = jnp.where(arena.colours[0], pushes[0], pushes[-1])
        contact = Contact(arena, vector, bounds, rows, matrices, stiffness, jacobian)
        normals = jax.vmap(contact.scaled, -1, -1)(Faces(jnp.zeros((0, len(vector)), vector.dtype), jacobian, bends))
        return contact._replace(normals=jnp.where(arena.free, normals, 0))

    @property
    def prices(self) -> Faces:
        return Faces(self.bounds.price, self.rows.price, tuple(m.price(jnp.diag(m.products)) for m in self.matrices))

    def scaled(self, change: Faces) -> Array:
        """(m,) A change in the slacks of the rows and matrices, in the units of `normals`."""
        turned = [_pack(m.root * _between(m.axes, c)) for m, c in zip(self.matrices, change.matrices, strict=True)]
        return joined([self.rows.root * change.rows, *turned], self.vector.dtype)

    def _joined(self, faces: Faces) -> Array:
        return joined(jax.tree.leaves(faces), self.vector.dtype)

    @property
    def products(self) -> Array:
        """(W,) Each slack times its price. A matrix's are given as 0, as its `shares` are along other axes."""
        scalars = (part.slack * part.price for part in (self.bounds, self.rows))
        return joined([*scalars, *(0 * matrix.products for matrix in self.matrices)], self.vector.dtype)

    def aims(self, mu: Array) -> Array:
        """(W,) The products on the path."""
        return mu * self._joined(self.arena.weights)

    def asks(self, aims: Array, moving: Array) -> tuple[Array, Array]:
        """What reaching the products `aims` asks of the bounds' prices, and of the rows' equations, if `moving`."""
        bounds, rows, *matrices = parted(aims, [len(weights) for weights in jax.tree.leaves(self.arena.weights)])
        lags = [
            _pack(jnp.diag((aim - m.products) / jnp.sqrt(m.products)))
            for m, aim in zip(self.matrices, matrices, strict=True)
        ]
        rise, lag = self.bounds.shortfall(bounds) / self.bounds.slack, joined([self.rows.lag(rows), *lags], aims.dtype)
        return jnp.where(moving, rise, 0), jnp.where(moving, lag, 0)

    def change(self, move: Array, relief: Array, aims: tuple[Array, Array]) -> Change:
        """`relief` solves `normals @ move - relief = aims[1]`. It is minus the scaled change in the rows' prices."""
        bounds, rows, count = self.bounds, self.rows, len(self.rows.slack)
        shift = self.arena.rates(self.vector, move)
        rise = aims[0] - bounds.root * (bounds.root * shift)
        # A nearly tight row's slack is known better from its price than from a difference of large terms.
        sizes = [count, *(math.comb(len(matrix.products) + 1, 2) for matrix in self.matrices)]
        stretches, reliefs = parted(relief + aims[1], sizes), parted(relief, sizes)
        row_shift, row_rise = stretches[0] / jnp.where(rows.root > 0, rows.root, 1), -rows.root * reliefs[0]
        shares, rises, price_shares = [], [], []
        for matrix, *packed in zip(self.matrices, stretches[1:], reliefs[1:], strict=True):
            stretch, fall = (_unpack(part, len(matrix.products)) for part in packed)
            shares.append(spectral.eigenvalues(stretch / matrix.root))
            price_shares.append(spectral.eigenvalues(-fall / matrix.root))
            rises.append(matrix.price(-fall * matrix.root))
        return Change(
            Faces(shift, row_shift, tuple(shares)),
            Faces(rise, row_rise, tuple(rises)),
            Faces(_share(rise, bounds.price), _share(row_rise, rows.price), tuple(price_shares)),
            jnp.sum(joined([bounds.root * shift, *stretches], move.dtype) ** 2),
        )

    def shares(self, change: Change) -> Shares:
        slacks = Faces(change.slacks.bounds / self.bounds.slack, change.slacks.rows / self.rows.slack, change.slacks[2])
        return Shares(self._joined(slacks), self._joined(change.price_shares))

    def kept(self, slacks: Faces, change: Change, length: Array) -> Array:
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


def centred_prices(arena: Arena, vector: Array, mu: Array) -> Faces:
    """The prices that the barrier itself would set."""
    slacks, weights = arena.slacks(vector), arena.weights
    matrices = []
    for slack, weight in zip(slacks.matrices, weights.matrices, strict=True):
        values, vectors = spectral.decompose(slack)
        values = jnp.maximum(values, linalg.ulp(slack) * values[-1])
        matrices.append(linalg.dot(vectors * (mu * weight / values), vectors.T))
    return Faces(mu * weights.bounds / slacks.bounds, mu * weights.rows / slacks.rows, tuple(matrices))
