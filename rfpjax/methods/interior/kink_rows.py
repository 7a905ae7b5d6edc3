"""The curvature of a player's kinks, as rows of Newton's equations.

A kink that the answer sits on is as stiff as a tight inequality. Added to the second derivatives, it would round away
the rest of them in float32. As rows, the heaviest parts stay in the system, like the inequalities' own.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.methods.interior.kink_multipliers import Largest
from rfpjax.methods.interior.problem import SIGNS, BarrierProblem, Iterate, seated
from rfpjax.methods.interior.smoothing import Derivatives
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import joined, parted


class KinkRows(NamedTuple):
    """Those of one player. Each dict is keyed by a kink's place in the payoff."""

    taken: dict[int, Array]  # the entries with which the loss rises. Any other keeps its curvature in the payoff
    roots: dict[int, Array]  # of each spread's stiffness, times its load
    normals: Array  # (rows, size) of the spreads, each times its root

    @staticmethod
    def at(problem: BarrierProblem, point: Iterate, derivatives: Derivatives, seat: int) -> KinkRows:
        payoff, vector = problem.payoff, point.vectors[seat]
        places = [] if seat == problem.large else payoff.with_rows(seat)
        if not places:
            return KinkRows({}, {}, jnp.zeros((0, len(vector)), vector.dtype))
        locals_ = {i: Largest(point.kinks[i], derivatives.pieces[i]) for i in places}
        loads = {i: SIGNS[seat] * payoff.kinks[i].sign * derivatives.loads[i] for i in places}
        roots = {i: jnp.sqrt(jnp.maximum(loads[i], 0)) * locals_[i].roots for i in places}

        def row(move: Array) -> Array:
            shifts = problem.shifts(point, seated(seat, move, jnp.zeros_like(point.vectors[1 - seat])))
            return joined(((roots[i] * locals_[i].spreads(shifts[i])).ravel() for i in places), vector.dtype)

        normals = jax.vmap(row, out_axes=1)(jnp.diag(problem.models[seat].free.astype(vector.dtype)))
        return KinkRows({i: load > 0 for i, load in loads.items()}, roots, normals)

    def sharpened(self, shifts: tuple[Array, ...], rows: Array) -> tuple[Array, ...]:
        """The pieces' shifts, which the solved `rows` know better than a difference of large terms does."""
        found = list(shifts)
        for (i, root), row in zip(self.roots.items(), parted(rows, [r.size for r in self.roots.values()]), strict=True):
            spreads = linalg.pad(row.reshape(root.shape) / root, len(shifts[i]))
            found[i] = jnp.where(jnp.all(root > 0, 0), spreads, shifts[i])
        return tuple(found)
