"""How much one player could gain by moving alone, read from that player's mixed chains."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.certify.lines import bulge
from rfpjax.game import Game, is_differentiable
from rfpjax.methods.chains.ensemble import Gibbs, Match, Side
from rfpjax.methods.chains.planes import prove
from rfpjax.numerics import linalg
from rfpjax.numerics.packing import peaks, totals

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
# The fourth difference of independent errors has this many times their standard deviation.
FOURTH_DIFFERENCE = 70**0.5


class Observation(NamedTuple):
    """What one player's chains and probes show of its loss."""

    here: Array  # the loss at the belief
    first_gain: Array  # how much lower it is at the first chain
    dimension: Array
    blur: Array
    proof: Array  # of the regret, before rounding and the test of its planes
    peaks: Array  # (7,) as `_Peaks`
    totals: Array  # (4,) as `_Totals`


class _Peaks(NamedTuple):
    highest: Array  # loss seen
    depth: Array  # minus the lowest
    bulge: Array
    overshoot: Array
    width: Array  # of the cloud, as a share of the set's
    gain: Array  # of a chain over the first
    error: Array


class _Totals(NamedTuple):
    """Sums over the chains. In units of their peaks, the squares neither overflow nor underflow."""

    gains: Array
    squared_gains: Array
    squared_errors: Array
    dents: Array  # midpoints that are outside the set


class RegretBounds(NamedTuple):
    """Each field has an axis for the two seats."""

    estimate: Array  # of the regret. It holds if the chains have mixed
    proof: Array  # a bound on the regret that needs convexity alone, or infinity
    spread: Array  # the standard deviation of the loss over the chains
    noise: Array  # the standard deviation of rounding in the loss
    margin: Array  # what both bounds allow for rounding
    flaws: Array  # how many tests of convexity failed


class _Sight(NamedTuple):
    """What the loss's values show of it."""

    here: Array  # the loss at the belief
    near: Array  # (K,) at the chains
    far: Array  # (S,) at the probes
    gains: Array  # (K,) how much lower it is at each chain than at the belief
    errors: Array  # (K,) samples of its rounding
    bulges: Array  # (K + S,) how far it is above the middle of a chord
    proof: Array
    overshoots: Array  # (K,) how far the proof's tangent planes pass above it


def provable(game: Game) -> tuple[bool, ...]:
    """For each player, whether the set can minimise a linear function, and the loss has tangents."""
    return tuple(player.region.linear_minimiser is not None and is_differentiable(game) for player in game.players)


def tests(match: Match, probes: int) -> int:
    """The membership tests that observing both players takes: midpoints, and the mirror images of a proof."""
    mirrored = sum(provable(match.game)[p.seat] and not (p.affine or p.payoff.code.smooth) for p in match.game.players)
    return 2 * probes + (2 + mirrored) * match.sampler.chains


def observe(side: Side, density: Gibbs, probes: Array) -> Observation:
    """`probes` (n, S) are spread over the whole set. They see what the chains, huddled near the optimum, cannot."""
    points, own = side.chains.points, side.own[:, None]
    count = points.shape[1]
    across = _opposite(points) - points
    halfway = jnp.concatenate([points + across / 2, own + (probes - own) / 2], 1)
    inside = side.inside(halfway)
    everyone = jnp.concatenate([own, points, probes], 1)
    sight = side.either(
        side.match.game.payoff.code.affine,
        lambda: _affine(side, density, everyone),
        lambda: _curved(side, everyone, halfway, across),
    )

    # Cold chains hug the boundary, where rounding in the membership test decides. Only uniform ones can judge the set.
    dents = ~inside & ((jnp.arange(len(inside)) >= count) | (side.beta == 0))
    widths = jnp.abs(side.frame.basis).max(0) / (jnp.abs(probes - own).max(1) + linalg.tiny(own))
    seen, offsets = jnp.concatenate([sight.here[None], sight.near, sight.far]), sight.gains - sight.gains[0]
    bulges = jnp.where(inside, sight.bulges, 0)
    top = peaks(*_Peaks(seen, -seen, bulges, sight.overshoots, widths, abs(offsets), abs(sight.errors)))
    units = _Peaks(*jnp.maximum(top, jnp.finfo(top.dtype).tiny))
    offsets, errors = offsets / units.gain, sight.errors / units.error
    sums = totals(*_Totals(offsets, offsets**2, errors**2, dents.astype(own.dtype)))
    return Observation(sight.here, sight.gains[0], side.frame.dimension, side.frame.blur, sight.proof, top, sums)


def extremes(seen: Observation) -> Array:
    """(2,) The greatest payoff that either player saw, and minus the least."""
    top = _Peaks(*seen.peaks.T)
    return jnp.maximum(jnp.stack([top.highest[0], top.depth[0]]), jnp.stack([top.depth[1], top.highest[1]]))


def read(match: Match, beta: Array, seen: Observation, terms: Array, payoff_range: Array) -> RegretBounds:
    """Bound both regrets, and test convexity. `terms` (2,) is the size of the terms at each player's chains."""
    top, sums, count = _Peaks(*seen.peaks.T), _Totals(*seen.totals.T), match.sampler.chains
    affine, ulp = np.array(match.game.payoff.code.affine), linalg.ulp(terms)
    mean, grain = sums.gains / count, ulp * jnp.abs(seen.here)
    spread = top.gain * jnp.sqrt(jnp.maximum(sums.squared_gains / count - mean**2, 0))
    noise = jnp.maximum(top.error * jnp.sqrt(sums.squared_errors / count), jnp.where(affine, 0, grain / 4))

    witnessed = jnp.maximum(seen.here + top.depth - jnp.where(affine, ROUNDING_MARGIN * noise + grain, 0), 0)
    entropy = jnp.where(seen.dimension > 0, seen.dimension / beta, 0)
    estimate = seen.first_gain + top.gain * mean + entropy + SAMPLING_MARGIN * spread / count**0.5
    # A custom rule or a stop_gradient can make "gradients" that are not tangent. Then nothing is proven.
    tangent = top.overshoot <= CONVEXITY_MARGIN * (noise + grain + ulp * jnp.fmin(TERM_ULPS * terms, payoff_range))
    proof = jnp.where(tangent, jnp.maximum(seen.proof, witnessed), jnp.inf)
    proof = jnp.where(seen.dimension == 0, 0, proof)  # A single point.

    # Rounding in the loss's slope is the same for all chains, so they cannot show it. It costs as far as they spread.
    rounding = ulp * jnp.fmin(TERM_ULPS * terms, payoff_range * jnp.minimum(CLOUD_WIDTH * top.width, 1))
    # A loss that is the same everywhere has no noise, but its slope may have rounded to 0.
    own_noise = jnp.where((proof == 0) & (spread == 0), 0, noise)
    # Far from the origin the terms can be much larger than the range.
    margin = jnp.fmax(ROUNDING_MARGIN * own_noise + rounding, jnp.where(payoff_range > 0, ulp * terms, 0))
    bent = top.bulge > CONVEXITY_MARGIN * (noise + grain + ulp * payoff_range)
    flaws = bent.astype(noise.dtype) + ((sums.dents >= 2) & (seen.blur < SHARP))
    return RegretBounds(jnp.maximum(estimate, witnessed) + margin, proof + margin, spread, own_noise, margin, flaws)


def _opposite(values: Array) -> Array:
    """Each chain's partner. Resampling leaves a chain's copies next to it, so the partner is far down the row."""
    return values[..., ::-1]


def _affine(side: Side, density: Gibbs, everyone: Array) -> _Sight:
    losses, count = side.losses(everyone), side.chains.points.shape[1]
    here, near, far = losses[0], losses[1 : count + 1], losses[count + 1 :]
    errors = near - here - linalg.dot(density.slope, side.chains.points - side.own[:, None])
    proof = jnp.where(jnp.all(density.reduced == 0), 0, side.regret(density.slope))
    level = jnp.zeros_like(losses[1:])
    return _Sight(here, near, far, -side.chains.energies, errors, level, proof, level[:count])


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
    ends = jnp.concatenate([near, jnp.full_like(far, here)]), jnp.concatenate([_opposite(near), far])
    # Far from the chains the loss may be much larger, and so may its rounding.
    bulges = jnp.fmax(bulge(ends[0], middles, ends[1]) - ulp**0.5 * jnp.abs(bulge(ends[0], here, ends[1])), 0)
    gains = here - near
    proof, overshoots = side.either(
        provable(side.match.game), lambda: prove(side, here, near), lambda: (_flat(side, seen), jnp.zeros_like(gains))
    )
    return _Sight(here, near, far, gains, errors, bulges, proof, overshoots)


def _flat(side: Side, seen: Array) -> Array:
    """Without the set's help, only a loss that is level at the belief and everywhere else proves anything."""
    slope = jnp.zeros_like(side.own)
    if is_differentiable(side.match.game):
        slope = side.frame.plane.reduce(side.gradients(side.own[:, None])[:, 0])
    return jnp.where(peaks(abs(slope), abs(seen - seen[0])).sum() == 0, 0, jnp.asarray(jnp.inf, seen.dtype))
