"""Newton's equations for the path: each player's gradient is balanced by the prices of its walls and equalities.

They are the derivatives of one Lagrangian, so their matrix is symmetric. It is dense in the players' coordinates,
except for a large player whose own curvature is diagonal. That one is eliminated, and no square array of its size
is formed.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from rfpjax.methods.barrier.arena import Arena
from rfpjax.methods.barrier.contact import Contact
from rfpjax.methods.barrier.course import SIGNS, Course, Point, seated
from rfpjax.methods.barrier.creases import Creases
from rfpjax.methods.barrier.softening import Slopes
from rfpjax.methods.barrier.tethers import Tether
from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg
from rfpjax.numerics.bordered import Border, System
from rfpjax.numerics.pytree import joined, parted
from rfpjax.sets import ConvexSet


class Unknowns(NamedTuple):
    """One player's share of a vector in Newton's equations."""

    vector: Array  # (size,)
    levels: Array  # (p,)
    rows: Array  # (m,) of the walls, and then of the creases. A right side may leave out the creases' zeros


class Equations(NamedTuple):
    course: Course
    system: System
    slopes: Slopes
    residuals: Pair
    curvatures: Pair  # each player's own second derivatives: a matrix, or the large player's diagonal
    creases: tuple[Creases, ...]  # the rest of them
    bends: Sequence[Array]  # the diagonal of both together
    anchors: Sequence[Array]  # curvature that is added to each coordinate

    @staticmethod
    def at(
        course: Course,
        point: Point,
        contacts: Sequence[Contact],
        widths: Sequence[Array] | None,
        tethers: Sequence[Tether],
        coupled: Array,
    ) -> Equations:
        """Unless `coupled`, each player's rival stands still."""
        slopes = course.slopes(point.vectors, point.blends, widths)
        creases = tuple(Creases.at(course, point, slopes, seat) for seat in (0, 1))

        def residuals(vectors: Pair) -> Pair:
            moved = point._replace(vectors=vectors)
            return course.residuals(
                moved, course.slopes(vectors, point.blends, widths, creases[0].taken | creases[1].taken)
            )

        def along(seat: int, direction: Array) -> Pair:
            return jax.jvp(
                lambda own: residuals(seated(seat, own, point.vectors[1 - seat])), (point.vectors[seat],), (direction,)
            )[1]

        arenas, large, dtype = course.arenas, course.large, point.vectors[0].dtype
        first = 1 if large == 0 else 0
        second = 1 - first
        own, cross = seated(first, *jax.vmap(lambda d: along(first, d))(jnp.diag(arenas[first].free.astype(dtype))))
        free = arenas[second].free.astype(dtype)
        other = (
            along(second, free)[second]
            if second == large
            else jax.vmap(lambda d: along(second, d)[second])(jnp.diag(free))
        )
        curvatures = seated(first, own, other)
        bends = [
            (curvature if curvature.ndim == 1 else jnp.diagonal(curvature)) + (own.normals**2).sum(0)
            for curvature, own in zip(curvatures, creases, strict=True)
        ]
        left = course.residuals(point, slopes)
        anchors = [tethers[seat].anchor(bends[seat], left[seat], coupled) for seat in (0, 1)]
        diagonals = [
            jnp.where(a.free, c.stiffness + anchor, 1) for a, c, anchor in zip(arenas, contacts, anchors, strict=True)
        ]
        cross = jnp.where(coupled, SIGNS[second] * cross, 0)
        assemble = _dense if large is None else _eliminated
        normals = [jnp.concatenate([c.normals, own.normals]) for c, own in zip(contacts, creases, strict=True)]
        system = assemble(course, normals, curvatures, diagonals, cross)
        return Equations(course, system, slopes, left, curvatures, creases, bends, anchors)

    def solve(self, rights: Sequence[Unknowns], divide: Callable[[Array], Array]) -> list[Unknowns]:
        """For each player: `curvature @ vector + rival's pull + planeᵀ levels + normalsᵀ rows`, `plane @ vector` and
        `normals @ vector - rows` are given."""
        large = self.course.large
        rights = [
            jax.tree.map(lambda part, sign=sign: sign * part, right) for sign, right in zip(SIGNS, rights, strict=True)
        ]
        rights = [
            right._replace(rows=linalg.pad(right.rows, len(right.rows) + len(own.normals)))
            for right, own in zip(rights, self.creases, strict=True)
        ]
        # In the large player, the rows are in the core and the coordinates are the border.
        cores = [(r.rows if seat == large else r.vector, r.levels) for seat, r in enumerate(rights)]
        borders = [r.vector if seat == large else r.rows for seat, r in enumerate(rights)]
        parts = jax.tree.leaves(cores)
        core, borders = self.system.solve(joined(parts, parts[0].dtype), borders, divide)
        parts = parted(core, [len(part) for part in parts])
        return [
            Unknowns(border, levels, own) if seat == large else Unknowns(own, levels, border)
            for seat, (own, levels, border) in enumerate(zip(parts[::2], parts[1::2], borders, strict=True))
        ]

    def split(self, seat: int, rows: Array) -> list[Array]:
        """The rows of the walls, and of the creases."""
        count = len(self.creases[seat].normals)
        return parted(rows, [len(rows) - count, count])

    def pull(self, seat: int, move: Unknowns) -> Array:
        """The player's own curvature, with its anchors, times a solved move."""
        curvature, normals = self.curvatures[seat], self.creases[seat].normals
        smooth = curvature * move.vector if curvature.ndim == 1 else linalg.dot(move.vector, curvature)
        smooth += self.anchors[seat] * move.vector
        return smooth + linalg.dot(self.split(seat, move.rows)[1], normals) if len(normals) else smooth


def _unused(arena: Arena) -> Array:
    return jnp.all(arena.plane == 0, 1).astype(arena.plane.dtype)


def _block(arena: Arena, curvature: Array, diagonal: Array) -> Array:
    plane = jnp.where(arena.free, arena.plane, 0)
    return jnp.block([[curvature + jnp.diag(diagonal), plane.T], [plane, -jnp.diag(_unused(arena))]])


def _signs(seat: int, own: int, ties: int, dtype: np.dtype) -> np.ndarray:
    return SIGNS[seat] * np.repeat([1, -1], [own, ties]).astype(dtype)


def heavy_rows(region: ConvexSet) -> int:
    """At a vertex, as many rows are heavy as there are coordinates, and one more for each kink with many pieces."""
    return region.layout.size + region.lifts + int(np.sum(region.hosts < 0)) + 1


def _rows(seat: int, arena: Arena, normals: Array, before: int, after: int) -> Border:
    coupling = jnp.pad(SIGNS[seat] * normals, [(0, 0), (before, len(arena.plane) + after)])
    return Border(coupling, jnp.full(len(normals), -SIGNS[seat], normals.dtype), heavy_rows(arena.region))


def _dense(
    course: Course, normals: Sequence[Array], curvatures: Pair, diagonals: Sequence[Array], cross: Array
) -> System:
    x, y = (SIGNS[seat] * _block(course.arenas[seat], curvatures[seat], diagonals[seat]) for seat in (0, 1))
    cross = linalg.pad(cross, len(x), len(y))
    signs = [_signs(seat, arena.size, len(arena.plane), x.dtype) for seat, arena in enumerate(course.arenas)]
    borders = _rows(0, course.arenas[0], normals[0], 0, len(y)), _rows(1, course.arenas[1], normals[1], len(x), 0)
    return System.of(jnp.block([[x, cross], [cross.T, y]]), jnp.asarray(np.concatenate(signs)), borders)


def _eliminated(
    course: Course, normals: Sequence[Array], curvatures: Pair, diagonals: Sequence[Array], cross: Array
) -> System:
    assert course.large is not None
    large, small = course.large, 1 - course.large
    arena, sign = course.arenas[large], SIGNS[large]
    own = SIGNS[small] * _block(course.arenas[small], curvatures[small], diagonals[small])
    ties = -sign * jnp.diag(jnp.concatenate([jnp.ones(len(normals[large]), own.dtype), _unused(arena)]))
    reach = sign * jnp.concatenate([normals[large], jnp.where(arena.free, arena.plane, 0)])
    coupling = jnp.concatenate(seated(large, reach.T, linalg.pad(cross, len(own)).T), 1)
    diagonal = sign * jnp.maximum(curvatures[large] + diagonals[large], linalg.tiny(own))
    rows = _rows(small, course.arenas[small], normals[small], len(ties) * small, len(ties) * large)
    signs = _signs(large, 0, len(ties), own.dtype), _signs(small, len(cross), len(own) - len(cross), own.dtype)
    tied = slice(len(own) * large, len(own) * large + len(ties)) if len(ties) else None
    borders = (Border(coupling, diagonal, coupling.shape[1], tied), rows)[:: SIGNS[large]]
    return System.of(
        block_diag(*seated(large, ties, own)), jnp.asarray(np.concatenate(signs[:: SIGNS[large]])), borders
    )
