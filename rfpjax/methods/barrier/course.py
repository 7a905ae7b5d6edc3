"""A game and a point on its path, as Newton's method sees them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.methods.barrier.arena import Arena, Faces
from rfpjax.methods.barrier.blends import Blend
from rfpjax.methods.barrier.softening import Slopes, Softened
from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg

# x's loss is the payoff, and y's is minus the payoff.
SIGNS = (1, -1)


class Point(NamedTuple):
    vectors: Pair
    prices: tuple[Faces, Faces]
    levels: Pair  # the prices of the equalities
    blends: tuple[Blend, ...]


class Course(NamedTuple):
    payoff: Softened
    arenas: tuple[Arena, Arena]
    large: int | None  # the seat of the player who is eliminated

    def points(self, vectors: Sequence[Array]) -> Pair:
        return self.arenas[0].point(vectors[0]), self.arenas[1].point(vectors[1])

    def slopes(
        self,
        vectors: Pair,
        blends: Sequence[Blend] | None = None,
        widths: Sequence[Array] | None = None,
        taken: Mapping[int, Array] | None = None,
    ) -> Slopes:
        """With each gradient that of the player's own loss, in its whole vector."""
        found = self.payoff.slopes(self.points(vectors), blends, widths, taken)
        x, y = (
            linalg.pad(sign * g, arena.size) for sign, g, arena in zip(SIGNS, found.gradients, self.arenas, strict=True)
        )
        return found._replace(gradients=(x, y))

    def shifts(self, point: Point, moves: Pair) -> tuple[Array, ...]:
        """How the players' moves change each kink's pieces, to first order."""
        return jax.jvp(lambda at: self.payoff.value(self.points(at), point.blends)[1], (point.vectors,), (moves,))[1]

    def leftovers(self, point: Point, slopes: Slopes) -> list[Array]:
        """What the prices leave of each player's gradient."""
        return [
            gradient - arena.push(vector, prices) + linalg.dot(levels, arena.plane)
            for arena, gradient, vector, prices, levels in zip(self.arenas, slopes.gradients, *point[:3], strict=True)
        ]

    def residuals(self, point: Point, slopes: Slopes) -> Pair:
        """The same, in the coordinates that can move."""
        x, y = self.leftovers(point, slopes)
        return jnp.where(self.arenas[0].free, x, 0), jnp.where(self.arenas[1].free, y, 0)


def seated(seat: int, own: Array, other: Array) -> Pair:
    return (other, own) if seat else (own, other)
