"""What each player could gain by moving alone, from one gradient.

For any h, and a loss whose Hessian is at least the diagonal M,

    regret ≤ (the linear gap of h over the set) + Σ (gradient - h)² / 2M.

With h = gradient that is the Frank-Wolfe gap. It is infinite if the set has no end, and loose if M is large.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify import gradient_error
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


def hidden(scaled: ScaledGame, seat: int, iterate: Iterate, regret: Array) -> Array:
    """What an error e in the gradient may add to a player's `regret`.

    Where the ridge holds the player, that is at most D + 2 √(regret D), with D = Σ e² / 2M. Elsewhere the walls do.
    """
    own, player, ridge = scaled.projections[seat], scaled.game.players[seat], scaled.ridges[seat]
    found = jnp.zeros_like(regret)
    if not own.may_be_wide or (error := gradient_error.measure(player, scaled.points(iterate.units))) is None:
        return found
    error = jnp.abs(own.covector(error))
    is_held = (ridge > 0) & (error <= 2 * ridge * own.lengths)
    if player.ridge.squares:
        squares = linalg.total(jnp.where(is_held, error * (error / ridge), 0)) / 2
        found += squares + 2 * jnp.sqrt(squares) * jnp.sqrt(jnp.where(regret < jnp.inf, regret, 0))
    if not own.is_free:
        gradient, unit = scaled.gradient(seat, iterate.units), scaled.held(seat, iterate.units[seat])
        gradient, error = gradient - own.recession(gradient), jnp.where(is_held | jnp.isinf(own.lengths), 0, error)
        slopes = jnp.concatenate([gradient[None], gradient_error.least_favourable(gradient, error)])
        gaps = jax.vmap(own.linear_gap, (0, None, None))(slopes, unit, iterate.multipliers[seat])
        found += jnp.fmax(jnp.maximum(gaps[1], gaps[2]) - gaps[0], 0)
    return found


def _bounds(scaled: ScaledGame, seat: int, unit: Array, gradient: Array, multiplier: Any, reach: Array) -> Array:
    own, player, ridge = scaled.projections[seat], scaled.game.players[seat], scaled.ridges[seat]
    unknown = jnp.full_like(reach, jnp.inf)

    def split(h: Array, multiplier: Any) -> tuple[Array, Array, Array]:
        """The linear gap, the sum of squares, and the part of the gradient that neither covers."""
        h = h if player.region.bounded else h - own.recession(h)
        rest = gradient - h
        squares = linalg.total(jnp.where(ridge > 0, rest * (rest / ridge), 0)) / 2
        # For rounding in the gradient that is small beside it. Where its terms cancel, see `hidden`.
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
