"""The KKT system. For each player, with loss f, slacks s ≥ 0, their Jacobian J and multipliers λ, and A z = b:

    ⎡ H + D + δ   Aᵀ   Nᵀ ⎤ ⎡ Δz ⎤   ⎡ minus the dual residual, with the bounds' share of the complementarity ⎤
    ⎢ A           0    0  ⎥ ⎢ Δν ⎥ = ⎢ minus the primal residual                                              ⎥
    ⎣ N           0   -I  ⎦ ⎣ r  ⎦   ⎣ the rows' share of the complementarity                                 ⎦

H is the Hessian of f - λᵀs, D is Jᵀ(λ/s)J for the bounds, N is √(λ/s) J for the other rows, and δ is the proximal
regularisation. The payoff's mixed derivatives join the two players, and y's equations are negated, so the whole is
symmetric. A large player whose H is diagonal goes by Schur elimination, and no square array of its size is formed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from rfpjax.certify import gradient_error
from rfpjax.game import Pair
from rfpjax.methods.interior.constraints import ConstraintModel
from rfpjax.methods.interior.kink_rows import KinkRows
from rfpjax.methods.interior.problem import SIGNS, BarrierProblem, Errors, Iterate, seated
from rfpjax.methods.interior.regularisation import Proximal
from rfpjax.methods.interior.scaling import Scaling
from rfpjax.methods.interior.smoothing import Derivatives
from rfpjax.numerics import linalg
from rfpjax.numerics.bordered import DiagonalBlock, System
from rfpjax.numerics.pytree import joined, parted
from rfpjax.sets import ConvexSet


class Unknowns(NamedTuple):
    """One player's share of a vector in Newton's equations."""

    vector: Array  # (size,) Δz
    eq_multipliers: Array  # (p,) Δν
    rows: Array  # (m,) r of the inequalities, and then of the kinks. A right side may leave out the kinks' zeros


class KKTSystem(NamedTuple):
    problem: BarrierProblem
    system: System
    derivatives: Derivatives
    residuals: Pair
    curvatures: Pair  # each player's own second derivatives: a matrix, or the large player's diagonal
    kink_rows: tuple[KinkRows, ...]  # the rest of them
    hessian_diagonals: Sequence[Array]  # the diagonal of both together
    deltas: Sequence[Array | int]
    errors: Errors  # that the residuals hold

    @staticmethod
    def at(
        problem: BarrierProblem,
        point: Iterate,
        scalings: Sequence[Scaling],
        widths: Sequence[Array] | None,
        proximals: Sequence[Proximal | None],
        coupled: Array,
        errors: Errors = (None, None),
    ) -> KKTSystem:
        """Unless `coupled`, each player's rival stands still, and the `errors` in its gradient count."""
        derivatives = problem.derivatives(point.vectors, point.kinks, widths)
        kink_rows = tuple(KinkRows.at(problem, point, derivatives, seat) for seat in (0, 1))

        taken = kink_rows[0].taken | kink_rows[1].taken

        def residuals(vectors: Pair) -> Pair:
            moved = point._replace(vectors=vectors)
            return problem.residuals(moved, problem.derivatives(vectors, point.kinks, widths, taken))

        def along(seat: int, direction: Array) -> Pair:
            return jax.jvp(
                lambda own: residuals(seated(seat, own, point.vectors[1 - seat])), (point.vectors[seat],), (direction,)
            )[1]

        models, large, dtype = problem.models, problem.large, point.vectors[0].dtype
        first = 1 if large == 0 else 0
        second = 1 - first
        own, cross = seated(first, *jax.vmap(lambda d: along(first, d))(jnp.diag(models[first].free.astype(dtype))))
        free = models[second].free.astype(dtype)
        other = (
            along(second, free)[second]
            if second == large
            else jax.vmap(lambda d: along(second, d)[second])(jnp.diag(free))
        )
        curvatures = seated(first, own, other)
        hessian_diagonals = [
            (curvature if curvature.ndim == 1 else jnp.diagonal(curvature)) + (own.normals**2).sum(0)
            for curvature, own in zip(curvatures, kink_rows, strict=True)
        ]
        errors = jax.tree.map(lambda error: jnp.where(coupled, 0, error), errors)
        left = steepest(problem.residuals(point, derivatives), errors)
        parts = zip(proximals, hessian_diagonals, left, strict=True)
        deltas = [0 if proximal is None else proximal.diagonal(h, g, coupled) for proximal, h, g in parts]
        diagonals = [
            jnp.where(a.free, c.stiffness + added, 1) for a, c, added in zip(models, scalings, deltas, strict=True)
        ]
        cross = jnp.where(coupled, SIGNS[second] * cross, 0)
        assemble = _dense if large is None else _eliminated
        normals = [jnp.concatenate([c.normals, own.normals]) for c, own in zip(scalings, kink_rows, strict=True)]
        system = assemble(problem, normals, curvatures, diagonals, cross)
        return KKTSystem(problem, system, derivatives, left, curvatures, kink_rows, hessian_diagonals, deltas, errors)

    def solve(self, rights: Sequence[Unknowns], divide: Callable[[Array], Array]) -> list[Unknowns]:
        """Each player's unknowns, from its right sides. `divide` divides by the assembled matrix."""
        large = self.problem.large
        rights = [
            jax.tree.map(lambda part, sign=sign: sign * part, right) for sign, right in zip(SIGNS, rights, strict=True)
        ]
        rights = [
            right._replace(rows=linalg.pad(right.rows, len(right.rows) + len(own.normals)))
            for right, own in zip(rights, self.kink_rows, strict=True)
        ]
        # In the large player, the rows are in the core and the coordinates are the diagonal block.
        cores = [(r.rows if seat == large else r.vector, r.eq_multipliers) for seat, r in enumerate(rights)]
        blocks = [r.vector if seat == large else r.rows for seat, r in enumerate(rights)]
        parts = jax.tree.leaves(cores)
        core, blocks = self.system.solve(joined(parts, parts[0].dtype), blocks, divide)
        parts = parted(core, [len(part) for part in parts])
        return [
            Unknowns(block, eq_multipliers, own) if seat == large else Unknowns(own, eq_multipliers, block)
            for seat, (own, eq_multipliers, block) in enumerate(zip(parts[::2], parts[1::2], blocks, strict=True))
        ]

    def split(self, seat: int, rows: Array) -> list[Array]:
        """The rows of the inequalities, and of the kinks."""
        count = len(self.kink_rows[seat].normals)
        return parted(rows, [len(rows) - count, count])

    def hessian_product(self, seat: int, move: Unknowns) -> Array:
        """The player's own curvature, with δ, times a solved move."""
        curvature, normals = self.curvatures[seat], self.kink_rows[seat].normals
        smooth = curvature * move.vector if curvature.ndim == 1 else linalg.dot(move.vector, curvature)
        smooth += self.deltas[seat] * move.vector
        return smooth + linalg.dot(self.split(seat, move.rows)[1], normals) if len(normals) else smooth


def steepest(residuals: Pair, errors: Errors) -> Pair:
    x, y = (r if e is None else gradient_error.steepest(r, e) for r, e in zip(residuals, errors, strict=True))
    return x, y


def _unused(model: ConstraintModel) -> Array:
    return jnp.all(model.A_eq == 0, 1).astype(model.A_eq.dtype)


def _block(model: ConstraintModel, curvature: Array, diagonal: Array) -> Array:
    A_eq = jnp.where(model.free, model.A_eq, 0)
    return jnp.block([[curvature + jnp.diag(diagonal), A_eq.T], [A_eq, -jnp.diag(_unused(model))]])


def _signs(seat: int, own: int, ties: int, dtype: np.dtype) -> np.ndarray:
    return SIGNS[seat] * np.repeat([1, -1], [own, ties]).astype(dtype)


def heavy_rows(region: ConvexSet) -> int:
    """At a vertex, as many rows are heavy as there are coordinates, and one more for each kink with many pieces."""
    return region.layout.size + len(region.inequalities.hosts) + int(np.sum(region.inequalities.hosts < 0)) + 1


def _rows(seat: int, model: ConstraintModel, normals: Array, before: int, after: int) -> DiagonalBlock:
    coupling = jnp.pad(SIGNS[seat] * normals, [(0, 0), (before, len(model.A_eq) + after)])
    return DiagonalBlock(coupling, jnp.full(len(normals), -SIGNS[seat], normals.dtype), heavy_rows(model.region))


def _dense(
    problem: BarrierProblem, normals: Sequence[Array], curvatures: Pair, diagonals: Sequence[Array], cross: Array
) -> System:
    x, y = (SIGNS[seat] * _block(problem.models[seat], curvatures[seat], diagonals[seat]) for seat in (0, 1))
    cross = linalg.pad(cross, len(x), len(y))
    signs = [_signs(seat, model.size, len(model.A_eq), x.dtype) for seat, model in enumerate(problem.models)]
    blocks = _rows(0, problem.models[0], normals[0], 0, len(y)), _rows(1, problem.models[1], normals[1], len(x), 0)
    return System.of(jnp.block([[x, cross], [cross.T, y]]), jnp.asarray(np.concatenate(signs)), blocks)


def _eliminated(
    problem: BarrierProblem, normals: Sequence[Array], curvatures: Pair, diagonals: Sequence[Array], cross: Array
) -> System:
    assert problem.large is not None
    large, small = problem.large, 1 - problem.large
    model, sign = problem.models[large], SIGNS[large]
    own = SIGNS[small] * _block(problem.models[small], curvatures[small], diagonals[small])
    ties = -sign * jnp.diag(jnp.concatenate([jnp.ones(len(normals[large]), own.dtype), _unused(model)]))
    reach = sign * jnp.concatenate([normals[large], jnp.where(model.free, model.A_eq, 0)])
    coupling = jnp.concatenate(seated(large, reach.T, linalg.pad(cross, len(own)).T), 1)
    diagonal = sign * jnp.maximum(curvatures[large] + diagonals[large], linalg.tiny(own))
    rows = _rows(small, problem.models[small], normals[small], len(ties) * small, len(ties) * large)
    signs = _signs(large, 0, len(ties), own.dtype), _signs(small, len(cross), len(own) - len(cross), own.dtype)
    tied = slice(len(own) * large, len(own) * large + len(ties)) if len(ties) else None
    blocks = (DiagonalBlock(coupling, diagonal, coupling.shape[1], tied), rows)[:: SIGNS[large]]
    return System.of(block_diag(*seated(large, ties, own)), jnp.asarray(np.concatenate(signs[:: SIGNS[large]])), blocks)
