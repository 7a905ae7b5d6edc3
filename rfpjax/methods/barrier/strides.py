"""Projected primal-dual steps on two shapes, which find their own lengths.

The scheme is Condat's and Vũ's: x steps along its slope, and y along what its slope will be if x goes as far again.
A step's length is one over the sum of the coupling and the player's own curvature, both as the last steps met them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.game import Game
from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import select
from rfpjax.sets.shapes import Shape

# The coupling is taken as this many times what a step met, since the next may turn to where it is stronger.
CAUTION = 1.5
# The coupling and the curvatures fade by these factors a step, unless they are met again.
COUPLING_FADE, BEND_FADE = 0.85, 0.5
# The coupling stays above this share of its first guess. A longer step would round away the point that it began at.
LEAST_COUPLING = 1e-3
# A step is taken back if it met over this many times what its length allowed for.
OVERSHOOT = 1.4
# Of two products that cancel, this share may be rounding.
CANCELLING = 1e-3


class Stride(NamedTuple):
    units: Pair  # each player's u
    slopes: Pair  # of each player's loss in its u
    prices: tuple[Any, Any]  # of the walls that join coordinates
    met: Array  # (4,) the coupling, each player's curvature, and the most that a step bent the wrong way


class Track(NamedTuple):
    game: Game
    shapes: tuple[Shape, Shape]
    margin: Array  # each point stays about this share of the way from u to the middle

    def held(self, seat: int, unit: Array) -> Array:
        shape = self.shapes[seat]
        return unit + self.margin * jnp.asarray(shape.grain(), unit.dtype) * (shape.middle - unit)

    def points(self, units: Pair) -> Pair:
        x, y = (shape.point(self.held(seat, units[seat])) for seat, shape in enumerate(self.shapes))
        return x, y

    def slope(self, seat: int, units: Pair) -> Array:
        points = self.points(units)
        return self.shapes[seat].axes * self.game.players[seat].gradient(points[seat], points[1 - seat])

    def first(self, units: Pair, prices: tuple[Any, Any]) -> Stride:
        """The first step is long enough to cross the sets."""
        slopes = self.slope(0, units), self.slope(1, units)
        x, y = (linalg.rms(g) * len(g) ** 0.5 * shape.radius for g, shape in zip(slopes, self.shapes, strict=True))
        coupling = jnp.maximum(jnp.hypot(x, y), linalg.tiny(x))
        return Stride(units, slopes, prices, jnp.pad(coupling[None], (0, 3)))

    def step(self, old: Stride, first: Stride) -> Stride:
        (X, Y), (x, y), affine = self.shapes, old.units, self.game.payoff.code.affine
        areas = jnp.stack([X.radius, Y.radius]) ** 2
        firmness = old.met[0] / areas + old.met[1:3]
        new_x, price_x = X.descend(x, old.slopes[0], 1 / firmness[0], old.prices[0])
        between = self.slope(1, (new_x, y))
        new_y, price_y = Y.descend(y, 2 * between - old.slopes[1], 1 / firmness[1], old.prices[1])
        slopes, dx, dy = (self.slope(0, (new_x, new_y)), self.slope(1, (new_x, new_y))), new_x - x, new_y - y

        length_x, turn_x = linalg.total(dx * jnp.stack([dx, slopes[0] - old.slopes[0]]))
        length_y, cross, turn_y = linalg.total(dy * jnp.stack([dy, between - old.slopes[1], slopes[1] - between]))
        lengths = jnp.maximum(jnp.stack([length_x, length_y]), linalg.ulp(x) ** 2)
        turns = jnp.stack([0 * cross if affine[0] else turn_x + cross, 0 * cross if affine[1] else turn_y])
        coupling = CAUTION * 2 * jnp.abs(cross) / jnp.sum(lengths / areas)
        coupling = jnp.maximum(coupling, jnp.maximum(COUPLING_FADE * old.met[0], LEAST_COUPLING * first.met[0]))
        wrong = -jnp.minimum(turn_x + cross + turn_y, turn_y) - CANCELLING * jnp.abs(cross)
        bends = jnp.maximum(BEND_FADE * old.met[1:3], turns / lengths)
        met = jnp.concatenate([coupling[None], bends, jnp.maximum(old.met[3:], wrong)])
        passed = 2 * jnp.abs(cross) + turns.sum() / 2 <= OVERSHOOT * jnp.sum(firmness * lengths)
        return Stride(*select(passed, ((new_x, new_y), slopes), old[:2]), (price_x, price_y), met)

    def regrets(self, stride: Stride) -> tuple[Array, Array]:
        """(2,) What each player's tangent gains across its shape, and the rounding in each.

        A point that rounding has put past a wall moves its rival's bound too, so both bear the rounding of both.
        """
        found, sizes = [], []
        for seat, (shape, unit, slope, price) in enumerate(zip(self.shapes, *stride[:3], strict=True)):
            offset = jnp.where(shape.axes == 0, 0, shape.origin / shape.axes)
            found.append(shape.descent(slope, self.held(seat, unit), price))
            sizes.append(linalg.total(shape.stakes(slope, price) * (jnp.abs(unit) + jnp.abs(offset))))
        regrets, doubt = jnp.stack(found), linalg.ulp(sizes[0]) * (sizes[0] + sizes[1])
        return jnp.where(jnp.isfinite(regrets), jnp.maximum(regrets, 0), jnp.inf), doubt
