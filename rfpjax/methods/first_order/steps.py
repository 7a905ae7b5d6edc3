"""Projected primal-dual steps on two sets, which find their own lengths.

The scheme is Condat's and Vũ's: x steps along its gradient, and y along what its gradient will be if x goes as far
again. A step's length is one over the sum of the coupling and the player's own curvature, both as the last steps met
them.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.certify.certificate import Minorant
from rfpjax.game import Game, Pair
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import select
from rfpjax.sets.projections.base import Projection

# The coupling is taken as this many times what a step met, since the next may turn to where it is stronger.
CAUTION = 1.5
# The coupling and the curvatures fade by these factors a step, unless they are met again.
COUPLING_FADE, CURVATURE_FADE = 0.85, 0.5
# The coupling stays above this share of its first guess. A longer step would round away the point that it began at.
LEAST_COUPLING = 1e-3
# A step is taken back if it met over this many times what its length allowed for.
OVERSHOOT = 1.4


class Iterate(NamedTuple):
    units: Pair  # each player's u
    gradients: Pair  # of each player's loss in its u
    multipliers: tuple[Any, Any]  # of the inequalities that join coordinates
    constants: Array  # (3,) estimates of the Lipschitz constants: the coupling, and each player's curvature

    @property
    def gap_guess(self) -> Array:
        """At the first iterate, whose coupling is about what the gradients gain over a radius."""
        return 2 * self.constants[0]


class ScaledGame(NamedTuple):
    game: Game
    projections: tuple[Projection, Projection]
    middles: Sequence[Array]  # a value of each u that is well inside
    margin: Array  # each point stays about this share of the way from u to the middle

    def held(self, seat: int, unit: Array) -> Array:
        projection = self.projections[seat]
        return unit + self.margin * jnp.asarray(projection.margin_ulps(), unit.dtype) * (self.middles[seat] - unit)

    def points(self, units: Pair) -> Pair:
        x, y = (projection.point(self.held(seat, units[seat])) for seat, projection in enumerate(self.projections))
        return x, y

    def gradient(self, seat: int, units: Pair) -> Array:
        player, projection, points = self.game.players[seat], self.projections[seat], self.points(units)
        own = points[seat]
        if player.jitter:
            # A projection can put a point exactly on a switch, as that onto a 1-norm ball does at its centre. The
            # margin can round to nothing, so the gradient is taken two floats further in.
            inward = projection.point(self.middles[seat]) - own
            own += 2 * linalg.ulp(own) * (jnp.abs(own) * jnp.sign(inward) + inward)
        return projection.axes * player.gradient(own, points[1 - seat])

    def first(self, start: Pair | None) -> Iterate:
        """In the middle of the sets, or at a given start. The first step is long enough to cross the sets."""
        X, Y = self.projections
        units = (X.middle, Y.middle) if start is None else (X.nearest(start[0]), Y.nearest(start[1]))
        x, y = (u + p.jitter * (m - u) for u, p, m in zip(units, self.game.players, self.middles, strict=True))
        units, multipliers = (x, y), (X.first_multiplier(), Y.first_multiplier())
        gradients = self.gradient(0, units), self.gradient(1, units)
        x, y = (
            linalg.rms(g) * len(g) ** 0.5 * projection.radius
            for g, projection in zip(gradients, self.projections, strict=True)
        )
        coupling = jnp.maximum(jnp.hypot(x, y), linalg.tiny(x))
        return Iterate(units, gradients, multipliers, jnp.pad(coupling[None], (0, 2)))

    def step(self, old: Iterate, first: Iterate) -> Iterate:
        (X, Y), (x, y), affine = self.projections, old.units, self.game.payoff.code.affine
        areas = jnp.stack([X.radius, Y.radius]) ** 2
        inverse_steps = old.constants[0] / areas + old.constants[1:]
        new_x, multiplier_x = X.project(x, old.gradients[0], 1 / inverse_steps[0], old.multipliers[0])
        between = self.gradient(1, (new_x, y))
        new_y, multiplier_y = Y.project(y, 2 * between - old.gradients[1], 1 / inverse_steps[1], old.multipliers[1])
        gradients, dx, dy = (self.gradient(0, (new_x, new_y)), self.gradient(1, (new_x, new_y))), new_x - x, new_y - y

        length_x, turn_x = linalg.total(dx * jnp.stack([dx, gradients[0] - old.gradients[0]]))
        length_y, cross, turn_y = linalg.total(dy * jnp.stack([dy, between - old.gradients[1], gradients[1] - between]))
        lengths = jnp.maximum(jnp.stack([length_x, length_y]), linalg.ulp(x) ** 2)
        turns = jnp.stack([0 * cross if affine[0] else turn_x + cross, 0 * cross if affine[1] else turn_y])
        coupling = CAUTION * 2 * jnp.abs(cross) / jnp.sum(lengths / areas)
        coupling = jnp.maximum(
            coupling, jnp.maximum(COUPLING_FADE * old.constants[0], LEAST_COUPLING * first.constants[0])
        )
        curvatures = jnp.maximum(CURVATURE_FADE * old.constants[1:], turns / lengths)
        constants = jnp.concatenate([coupling[None], curvatures])
        passed = 2 * jnp.abs(cross) + turns.sum() / 2 <= OVERSHOOT * jnp.sum(inverse_steps * lengths)
        return Iterate(*select(passed, ((new_x, new_y), gradients), old[:2]), (multiplier_x, multiplier_y), constants)

    def regrets(self, iterate: Iterate) -> tuple[Array, Array]:
        """(2,) What each player's tangent gains across its set, and the rounding in each.

        A point that rounding has put past an inequality moves its rival's bound too, so both bear the rounding of both.
        """
        found, sizes = [], []
        for seat, (projection, unit, gradient, multiplier) in enumerate(
            zip(self.projections, *iterate[:3], strict=True)
        ):
            offset = jnp.where(projection.axes == 0, 0, projection.origin / projection.axes)
            gap = functools.partial(projection.linear_gap, multiplier=multiplier)
            found.append(Minorant(self.held(seat, unit), gradient).regret(gap))
            sizes.append(
                linalg.total(projection.sensitivities(gradient, multiplier) * (jnp.abs(unit) + jnp.abs(offset)))
            )
        return jnp.stack(found), linalg.ulp(sizes[0]) * (sizes[0] + sizes[1])
