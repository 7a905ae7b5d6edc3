"""A game in the coordinates u of its sets' projections, and what a kind of step must offer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from rfpjax.game import Game, Pair
from rfpjax.numerics import linalg
from rfpjax.sampling.noise import irregular
from rfpjax.sets.projections.base import Projection

# A point keeps this many ulps inside its set, and twice as many each time that `contains` turns it down.
MARGIN_ULPS = 2.0


class Iterate(NamedTuple):
    units: Pair  # each player's u
    multipliers: tuple[Any, Any]  # of the constraints that join coordinates


class ScaledGame(NamedTuple):
    game: Game
    projections: tuple[Projection, Projection]
    middles: Sequence[Array]  # a value of each u that is well inside
    margin: Array  # each point stays about this share of the way from u to the middle
    ridges: Sequence[Array]  # the Hessian, in u, of the squares in each player's loss
    metrics: Sequence[Array] = ()  # weights on each u, in which the gradients' Jacobian is about even

    @staticmethod
    def of(game: Game) -> ScaledGame:
        X, Y = game.X.projection(), game.Y.projection()
        assert X is not None and Y is not None
        middles, ridges, starts = [], [], (game.X.start, game.Y.start)
        for player, own in zip(game.players, (X, Y), strict=True):
            # Where there may be a switch, points keep their margin towards a generic point and not the middle.
            middles.append(
                own.scatter(jnp.asarray(irregular(own.axes.shape, game.dtype) / 2)) if player.jitter else own.middle
            )
            ridge = player.ridge.diagonal(game.payoff.data, starts) * (-1 if player.seat else 1)
            ridges.append(own.covector(own.covector(jnp.maximum(ridge, 0))))
        return ScaledGame(game, (X, Y), middles, jnp.asarray(MARGIN_ULPS * linalg.ulp(X.middle), game.dtype), ridges)

    @property
    def sound(self) -> Array:
        """Whether the projections are those of the sets."""
        return self.projections[0].sound & self.projections[1].sound

    def first(self, start: Pair | None) -> Iterate:
        """In the middle of the sets, or at a given start."""
        X, Y = self.projections
        units = (X.middle, Y.middle) if start is None else (X.nearest(start[0]), Y.nearest(start[1]))
        x, y = (u + p.jitter * (m - u) for u, p, m in zip(units, self.game.players, self.middles, strict=True))
        return Iterate((x, y), (X.first_multiplier(), Y.first_multiplier()))

    def held(self, seat: int, unit: Array) -> Array:
        """Off the boundary, if rounding or the payoff's domain may ask for that."""
        ulps = self.projections[seat].margin_ulps()
        ulps = ulps if self.game.players[seat].ridge.is_whole else jnp.maximum(ulps, 1)
        return unit + self.margin * jnp.asarray(ulps, unit.dtype) * (self.middles[seat] - unit)

    def point(self, seat: int, unit: Array) -> Array:
        return self.projections[seat].point(self.held(seat, unit))

    def points(self, units: Pair) -> Pair:
        return self.point(0, units[0]), self.point(1, units[1])

    def off_switch(self, seat: int, point: Array) -> Array:
        """A projection can put a point exactly on a switch, as that onto a 1-norm ball does at its centre. The margin
        can round to nothing, so a gradient is taken two floats further in."""
        if not self.game.players[seat].jitter:
            return point
        inward = self.projections[seat].point(self.middles[seat]) - point
        return point + 2 * linalg.ulp(point) * (jnp.abs(point) * jnp.sign(inward) + inward)

    def gradient(self, seat: int, units: Pair) -> Array:
        """Of a player's loss in its u."""
        points = self.points(units)
        gradient = self.game.players[seat].gradient(self.off_switch(seat, points[seat]), points[1 - seat])
        return self.projections[seat].covector(gradient)

    def gradients(self, units: Pair) -> Pair:
        return self.gradient(0, units), self.gradient(1, units)

    def bare_gradient(self, seat: int, own: Array, other: Array) -> Array:
        """With no margin, for a payoff that is defined everywhere."""
        points = self.projections[seat].point(own), self.projections[1 - seat].point(other)
        return self.projections[seat].covector(self.game.players[seat].gradient(*points))

    def length(self, seat: int, move: Array) -> Array:
        return jnp.sqrt(linalg.total(self.metrics[seat] * move**2))

    def steepness(self, seat: int, gradient: Array) -> Array:
        return jnp.sqrt(linalg.total(gradient * (gradient / self.metrics[seat])))

    def radii(self) -> Array:
        """(2,) Of the sets, in the metrics. They are 1 if either has no end, or cannot move."""
        if not (self.game.X.bounded and self.game.Y.bounded):
            return jnp.ones(2, self.game.dtype)
        pairs = zip(self.projections, self.metrics, strict=True)
        radii = jnp.stack([own.radius * linalg.rms(jnp.sqrt(metric) * own.lengths) for own, metric in pairs])
        return jnp.where(radii > 0, radii, 1)


class Steps(Protocol):
    """A kind of step. Its state is any pytree."""

    def first(self, scaled: ScaledGame, iterate: Iterate, gradients: Pair) -> Any: ...

    def advance(self, scaled: ScaledGame, state: Any, count: Array) -> tuple[Any, Iterate]:
        """The state after so many steps, a float, and its point in the sets."""

    def review(self, scaled: ScaledGame, state: Any, regrets: Array, steps: Array) -> Any:
        """The state to go on from, now that its regrets (2,) are known."""
