"""How much one player could gain by moving alone, read from that player's mixed chains."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.game import Game
from rfpjax.methods.chains.rows import peaks, totals
from rfpjax.methods.chains.table import Gibbs, Side
from rfpjax.numerics import linalg

# Standard errors added to a sampled mean. The chains keep some correlation, so this is more than it looks.
SAMPLING_MARGIN = 3.5
# Standard deviations of rounding added to every bound.
ROUNDING_MARGIN = 3.0
# Rounding in the slope moves a bound by at most this many ulps of the terms at a chain, as the best point is further.
TERM_ULPS = 4.0
# A cloud is about this many standard deviations across.
CLOUD_WIDTH = 8.0
# A bend the wrong way must pass this many standard deviations of rounding to count against convexity.
CONVEXITY_MARGIN = 10.0
# Above this blur, rounding alone can put the midpoint of two chains outside the set.
SHARP = 1e-2
# A mean gradient within this many standard errors of zero marks a direction in which no facet holds the cloud.
LOOSE = 4.0
BALANCING_STEPS = 6
# The fourth difference of independent errors has this many times their standard deviation.
FOURTH_DIFFERENCE = 70**0.5


class Reading(NamedTuple):
    estimate: Array  # of the regret. It holds if the chains have mixed
    proof: Array  # a bound on the regret that needs convexity alone, or infinity
    spread: Array  # the standard deviation of the loss over the chains
    noise: Array  # the standard deviation of rounding in the loss
    margin: Array  # what both bounds allow for rounding
    lowest: Array  # loss seen
    highest: Array
    convex: Array


class _Sight(NamedTuple):
    """What the loss's values show of it."""

    here: Array  # the loss at the belief
    near: Array  # (K,) at the chains
    far: Array  # (S,) at the scouts
    gains: Array  # (K,) how much lower it is at each chain than at the belief
    errors: Array  # (K,) samples of its rounding
    bulges: Array  # (K + S,) how far it is above the middle of a chord
    proof: Array
    overshoots: Array  # (K,) how far the proof's tangent planes pass above it
    curved: Array


def provable(game: Game) -> tuple[bool, ...]:
    """For each player, whether the set can minimise a linear function."""
    return tuple(player.region.supports for player in game.players)


def read(side: Side, density: Gibbs, scouts: Array, payoff_range: Array, terms: Array) -> Reading:
    """Bound the regret, and test convexity.

    Args:
        scouts: (n, S) Points spread over the whole set. They see what the chains, huddled near the optimum, cannot.
        terms: The size of the payoff's terms at these chains.
    """
    points, own, ulp = side.chains.points, side.own[:, None], linalg.ulp(scouts)
    count = points.shape[1]
    across = jnp.roll(points, count // 2, 1) - points
    halfway = jnp.concatenate([points + across / 2, own + (scouts - own) / 2], 1)
    inside = side.inside(halfway)
    # Waiting for the membership test keeps its LAPACK calls apart from the payoff's.
    everyone = jnp.concatenate([linalg.after(own, inside), points, scouts], 1)
    sight = side.either(
        side.match.game.payoff.code.affine,
        lambda: _affine(side, density, everyone),
        lambda: _curved(side, everyone, halfway, across),
    )

    # Cold chains hug the boundary, where rounding in the membership test decides. Only uniform ones can judge the set.
    dents = ~inside & ((jnp.arange(len(inside)) >= count) | (side.beta == 0))
    widths = jnp.abs(side.frame.basis).max(0) / (jnp.abs(scouts - own).max(1) + linalg.tiny(own))
    seen, offsets = jnp.concatenate([sight.here[None], sight.near, sight.far]), sight.gains - sight.gains[0]
    highest, depth, bulge, overshoot, width, *units = peaks(
        seen, -seen, jnp.where(inside, sight.bulges, 0), sight.overshoots, widths, abs(offsets), abs(sight.errors)
    )
    # In units of their largest, the squares neither overflow nor underflow.
    gain_unit, error_unit = (jnp.maximum(unit, jnp.finfo(unit.dtype).tiny) for unit in units)
    offsets, errors = offsets / gain_unit, sight.errors / error_unit
    mean, square, error_square, dented = totals(offsets, offsets**2, errors**2, dents.astype(own.dtype)) / count
    spread = gain_unit * jnp.sqrt(jnp.maximum(square - mean**2, 0))
    grain = ulp * jnp.abs(sight.here)
    noise = jnp.maximum(error_unit * jnp.sqrt(error_square), jnp.where(sight.curved, grain / 4, 0))

    # Rounding in the loss's slope is the same for all chains, so they cannot show it. It costs as far as they spread.
    rounding = ulp * jnp.fmin(TERM_ULPS * terms, payoff_range * jnp.minimum(CLOUD_WIDTH * width, 1))
    witnessed = jnp.maximum(sight.here + depth - jnp.where(sight.curved, 0, ROUNDING_MARGIN * noise + grain), 0)
    entropy = jnp.where(side.frame.dimension > 0, side.frame.dimension / side.beta, 0)
    estimate = sight.gains[0] + gain_unit * mean + entropy + SAMPLING_MARGIN * spread / count**0.5
    # A custom rule or a stop_gradient can make "gradients" that are not tangent. Then nothing is proven.
    tangent = overshoot <= CONVEXITY_MARGIN * (noise + grain + ulp * jnp.fmin(TERM_ULPS * terms, payoff_range))
    proof = jnp.where(tangent & ~jnp.isnan(sight.proof), jnp.maximum(sight.proof, witnessed), jnp.inf)
    proof = jnp.where(side.frame.dimension == 0, 0, proof)  # A single point.
    # A loss that is the same everywhere has no rounding to allow for.
    exact = (proof == 0) & (spread == 0)
    margin = jnp.where(exact, 0, ROUNDING_MARGIN * noise + rounding)
    bent = bulge > CONVEXITY_MARGIN * (noise + grain + ulp * payoff_range)
    convex = ~bent & ((dented * count < 1.5) | ~(side.frame.blur < SHARP))
    estimate, noise = jnp.maximum(estimate, witnessed), jnp.where(exact, 0, noise)
    return Reading(estimate + margin, proof + margin, spread, noise, margin, -depth, highest, convex)


def _affine(side: Side, density: Gibbs, everyone: Array) -> _Sight:
    losses, count = side.losses(everyone), side.chains.points.shape[1]
    here, near, far = losses[0], losses[1 : count + 1], losses[count + 1 :]
    errors = near - here - linalg.dot(density.slope, side.chains.points - side.own[:, None])
    proof = jnp.where(jnp.all(density.reduced == 0), 0, side.descent(density.slope))
    level = jnp.zeros_like(losses[1:])
    return _Sight(here, near, far, -side.chains.energies, errors, level, proof, level[:count], jnp.bool_(False))


def _curved(side: Side, everyone: Array, halfway: Array, across: Array) -> _Sight:
    count, ulp = across.shape[1], linalg.ulp(across)
    between = side.chains.points[:, None] + across[:, None] * (np.arange(1, 4)[:, None] / 8).astype(across.dtype)
    losses = side.losses(jnp.concatenate([everyone, halfway, between.reshape(len(across), -1)], 1))
    seen, middles, eighths = jnp.split(losses, [everyone.shape[1], everyone.shape[1] + halfway.shape[1]])
    here, near, far = seen[0], seen[1 : count + 1], seen[count + 1 :]
    first, second, third = eighths.reshape(3, count)
    # Along a short line, a fourth difference cancels the loss's shape and leaves its rounding.
    fourth = (near - first) - 3 * (first - second) + 3 * (second - third) - (third - middles[:count])
    errors = jnp.where(jnp.isfinite(fourth), fourth, 0) / FOURTH_DIFFERENCE
    chords = jnp.concatenate([near + jnp.roll(near, count // 2), here + far]) / 2
    # Far from the chains the loss may be much larger, and so may its rounding.
    bulges = jnp.fmax(middles - chords - ulp**0.5 * jnp.abs(chords - here), 0)
    gains, late = here - near, side._replace(other=linalg.after(side.other, losses))
    proof, overshoots = side.either(
        provable(side.match.game), lambda: _prove(late, gains), lambda: (_flat(late, seen), jnp.zeros_like(gains))
    )
    return _Sight(here, near, far, gains, errors, bulges, proof, overshoots, jnp.bool_(True))


def _flat(side: Side, seen: Array) -> Array:
    """Without the set's help, only a loss that is level at the belief and everywhere else proves anything."""
    slope = side.frame.plane.reduce(side.gradients(side.own[:, None])[:, 0])
    return jnp.where(peaks(abs(slope), abs(seen - seen[0])).sum() == 0, 0, jnp.asarray(jnp.inf, seen.dtype))


def _prove(side: Side, gains: Array) -> tuple[Array, Array]:
    """Any average of the tangent planes at the chains lies below the loss, and the set can minimise it."""
    points = side.chains.points
    slopes = side.gradients(points)
    # How far each plane is below the loss at the belief, and at the next chain.
    at_own = gains + jnp.sum(slopes * (points - side.own[:, None]), 0)
    at_next = gains - jnp.roll(gains, 1) + jnp.sum(slopes * (points - jnp.roll(points, 1, 1)), 0)
    weights = balance(linalg.dot(side.frame.axes, slopes))
    return linalg.dot(at_own, weights) + side.descent(linalg.dot(slopes, weights)), -jnp.minimum(at_own, at_next)


def balance(slopes: Array) -> Array:
    """Weights (K,) under which the slopes (d, K) average to zero wherever their true mean is zero.

    Sampling error in such a direction would be multiplied by the whole width of the set.
    """
    count = slopes.shape[1]
    centred = linalg.centred(slopes)
    mean, spread = slopes[:, 0] - centred[:, 0], linalg.rms(centred)
    shrink = jnp.where(jnp.abs(mean) * count**0.5 < LOOSE * spread, 1 / spread, 0)
    _, inverse = linalg.orthonormalise(centred * shrink[:, None], jnp.full_like(mean, linalg.ulp(mean) ** 0.5))
    mean, centred = linalg.dot(inverse, mean * shrink), linalg.dot(inverse * shrink, centred)

    def project(_: Array, weights: Array) -> Array:
        weights = jnp.maximum(weights - linalg.dot(mean + linalg.dot(centred, weights), centred) / count, 0)
        return weights / weights.sum()

    return lax.fori_loop(0, BALANCING_STEPS, project, jnp.full(count, 1 / count, slopes.dtype))
