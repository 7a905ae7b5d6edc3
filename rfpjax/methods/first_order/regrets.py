"""What each player could gain by moving alone, from one gradient.

For any h, and a loss whose Hessian is at least the diagonal M,

    regret ≤ (the linear gap of h over the set) + Σ (gradient - h)² / 2M.

With h = gradient that is the Frank-Wolfe gap. It is infinite if the set has no end, and loose if M is large.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.methods.first_order.scaled import Iterate, ScaledGame
from rfpjax.numerics import linalg

# Where a set has no end, an estimate counts what a player could gain within this many times the size of its point.
REACH = 4.0
# A curved player's reach is at least this many gradient steps, so that one who has not left the origin cannot pass.
LEAST_STEPS = 1e4
# A ridge's smallest weights are raised to this share of its largest, for the projection that finds h.
LEAST_RIDGE = 1e-6
# A sum of squares is raised by this many roots of an ulp.
FAR_ROUNDING = 4


class Regrets(NamedTuple):
    proofs: Array  # (2,)
    by_ridge: Array  # (2,) estimates, which take the rest of the loss to be convex too
    by_reach: Array  # (2,) estimates, which take the answer to be near
    slip: Array  # the rounding in each that comes from the projections

    def estimates(self, trusts_ridge: Array) -> Array:
        return jnp.minimum(self.by_reach, jnp.where(trusts_ridge, self.by_ridge, jnp.inf))

    def least(self, trusts_ridge: Array) -> Array:
        return jnp.minimum(self.proofs, self.estimates(trusts_ridge))

    def gap(self, trusts_ridge: Array) -> Array:
        return self.least(trusts_ridge).sum()


def measure(scaled: ScaledGame, iterate: Iterate, sizes: Array) -> Regrets:
    """`sizes` (2,) are those of the points, in the metrics.

    A point that rounding has put past an inequality moves its rival's bound too, so both bear the rounding of both.
    """
    found, slip = [], jnp.zeros((), scaled.game.dtype)
    for seat, (unit, multiplier) in enumerate(zip(*iterate, strict=True)):
        own, gradient = scaled.projections[seat], scaled.gradient(seat, iterate.units)
        found.append(_bounds(scaled, seat, scaled.held(seat, unit), gradient, multiplier, REACH * sizes[seat]))
        offset = jnp.where(own.axes == 0, 0, own.origin / own.axes)
        slip += linalg.total(own.sensitivities(gradient, multiplier) * (jnp.abs(unit) + jnp.abs(offset)))
    bounds = jnp.stack(found, 1)
    proofs, by_ridge, by_reach = jnp.where(jnp.isfinite(bounds), jnp.maximum(bounds, 0), jnp.inf)
    return Regrets(proofs, by_ridge, by_reach, linalg.ulp(slip) * slip)


def far_response(scaled: ScaledGame, seat: int, iterate: Iterate) -> Array | None:
    """A point as far off as the best response of a player whom only a ridge or the set's walls hold back.

    Without a ridge, the least slope leads across the whole set, and rounding can hide it.
    """
    own, player, ridge = scaled.projections[seat], scaled.game.players[seat], scaled.ridges[seat]
    if not (len(ridge) and player.ridge.is_whole and (player.region.bounded or player.ridge.squares)):
        return None
    gradient, weights = scaled.gradient(seat, iterate.units), scaled.metrics[seat]
    if player.region.bounded:
        across = jnp.where(gradient > 0, 2 * own.radius, -2 * own.radius) * own.lengths
        gradient, weights = jnp.where(ridge > 0, gradient, across), jnp.ones_like(ridge)
    rates = 1 / own.metric(jnp.where(ridge > 0, ridge, weights))
    return own.point(own.project(iterate.units[seat], gradient, rates, iterate.multipliers[seat])[0])


def _bounds(scaled: ScaledGame, seat: int, unit: Array, gradient: Array, multiplier: Any, reach: Array) -> Array:
    own, player, ridge = scaled.projections[seat], scaled.game.players[seat], scaled.ridges[seat]
    unknown = jnp.full_like(reach, jnp.inf)

    def split(h: Array, multiplier: Any) -> tuple[Array, Array, Array]:
        """The linear gap, the sum of squares, and the part of the gradient that neither covers."""
        h = h if player.region.bounded else h - own.recession(h)
        rest = gradient - h
        squares = linalg.total(jnp.where(ridge > 0, rest * (rest / ridge), 0)) / 2
        # For rounding in the gradient that is small beside it. Where its terms cancel, see `far_response`.
        squares *= 1 + FAR_ROUNDING * linalg.ulp(squares) ** 0.5
        return own.linear_gap(h, unit, multiplier), squares, jnp.where(ridge > 0, 0, rest)

    def within_reach(rest: Array) -> Array:
        steepness = scaled.steepness(seat, rest)
        return jnp.where(
            steepness == 0, 0, steepness * jnp.maximum(reach, 0 if player.ridge.is_whole else LEAST_STEPS * steepness)
        )

    if player.region.bounded:
        proof, by_ridge, by_reach = own.linear_gap(gradient, unit, multiplier), unknown, unknown
    else:
        linear, squares, rest = split(gradient, multiplier)
        endless = own.recession(gradient)
        by_ridge = linear + squares + within_reach(rest)
        # The squares of a ridge that is the whole curvature are exact, however far off the answer then lies.
        by_reach = by_ridge if player.ridge.is_whole else linear + within_reach(endless)
        is_covered = jnp.all((rest if player.ridge.is_whole else endless) == 0)
        proof = jnp.where(is_covered, linear + squares, jnp.inf)
    if player.ridge.is_whole and player.ridge.squares and not own.is_free:
        # The best h is the gradient at the best response.
        rates = 1 / own.metric(jnp.maximum(ridge, LEAST_RIDGE * linalg.largest(ridge) + linalg.tiny(ridge)))
        response, multiplier = own.project(unit, gradient, rates, multiplier)
        h = gradient + ridge * (response - unit)
        is_rounding = (ridge > 0) & (jnp.abs(h) <= 2 * linalg.ulp(h) * (jnp.abs(gradient) + ridge * jnp.abs(unit)))
        linear, squares, rest = split(jnp.where(is_rounding, 0, h), multiplier)
        proof = jnp.fmin(proof, jnp.where(jnp.all(rest == 0), linear + squares, jnp.inf))
    return jnp.stack([proof, by_ridge, by_reach])
