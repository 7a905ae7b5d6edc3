"""The curvature of a player's kinks, as rows of Newton's equations.

A kink that the answer sits on is as stiff as a tight wall. Added to the second derivatives, it would round away the
rest of them in float32. As rows, the heaviest parts stay in the system, like the walls' own.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.methods.barrier.blends import Largest
from rfpjax.methods.barrier.course import SIGNS, Course, Point, seated
from rfpjax.methods.barrier.softening import Slopes
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import joined, parted


class Creases(NamedTuple):
    """Those of one player. Each dict is keyed by a kink's place in the payoff."""

    taken: dict[int, Array]  # the entries with which the loss rises. Any other keeps its curvature in the payoff
    roots: dict[int, Array]  # of each spread's stiffness, times its load
    normals: Array  # (rows, size) of the spreads, each times its root

    @staticmethod
    def at(course: Course, point: Point, slopes: Slopes, seat: int) -> Creases:
        payoff, vector = course.payoff, point.vectors[seat]
        places = [] if seat == course.large else payoff.creased(seat)
        if not places:
            return Creases({}, {}, jnp.zeros((0, len(vector)), vector.dtype))
        locals_ = {i: Largest(point.blends[i], slopes.pieces[i]) for i in places}
        loads = {i: SIGNS[seat] * payoff.kinks[i].sign * slopes.loads[i] for i in places}
        roots = {i: jnp.sqrt(jnp.maximum(loads[i], 0)) * locals_[i].roots for i in places}

        def row(move: Array) -> Array:
            shifts = course.shifts(point, seated(seat, move, jnp.zeros_like(point.vectors[1 - seat])))
            return joined(((roots[i] * locals_[i].spreads(shifts[i])).ravel() for i in places), vector.dtype)

        normals = jax.vmap(row, out_axes=1)(jnp.diag(course.arenas[seat].free.astype(vector.dtype)))
        return Creases({i: load > 0 for i, load in loads.items()}, roots, normals)

    def sharpened(self, shifts: tuple[Array, ...], rows: Array) -> tuple[Array, ...]:
        """The pieces' shifts, which the solved `rows` know better than a difference of large terms does."""
        found = list(shifts)
        for (i, root), row in zip(self.roots.items(), parted(rows, [r.size for r in self.roots.values()]), strict=True):
            spreads = linalg.pad(row.reshape(root.shape) / root, len(shifts[i]))
            found[i] = jnp.where(jnp.all(root > 0, 0), spreads, shifts[i])
        return tuple(found)
