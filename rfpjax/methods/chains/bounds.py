"""How much one player could gain by moving alone, read from that player's mixed chains."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game
from rfpjax.methods.chains.table import Gibbs, Side
from rfpjax.numerics import linalg

# Standard errors added to a sampled mean. The chains keep some correlation, so this is more than it looks.
SAMPLING_MARGIN = 3.5
# Standard deviations of rounding added to every bound.
ROUNDING_MARGIN = 3.0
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
    extremes: Array  # (2,) the least and greatest loss seen
    convex: Array


class _Shape(NamedTuple):
    """What the loss's values show of it."""

    gains: Array  # (K,) how much lower the loss is at each chain than at the belief
    far_gain: Array  # the most that it is lower at a scout
    extremes: Array
    noise: Array
    proof: Array
    convex: Array


def provable(game: Game) -> tuple[bool, ...]:
    """For each player, whether the set can minimise a linear function."""
    return tuple(player.region.supports for player in game.players)


def read(side: Side, density: Gibbs, scouts: Array, payoff_range: Array) -> Reading:
    """`scouts` (n, S) are spread over the whole set. They see what the chains, huddled near the optimum, cannot."""
    points, own = side.chains.points, side.own[:, None]
    count = points.shape[1]
    across = jnp.roll(points, count // 2, 1) - points
    halfway = jnp.concatenate([points + across / 2, own + (scouts - own) / 2], 1)
    inside = side.inside(halfway)
    # Waiting for the membership test keeps its LAPACK calls apart from the payoff's.
    everyone = jnp.concatenate([linalg.after(own, inside), points, scouts], 1)
    rounding = linalg.ulp(points) * payoff_range
    shape = side.either(
        side.match.game.payoff.code.affine,
        lambda: _affine(side, density, everyone),
        lambda: _curved(side, everyone, halfway, across, inside, rounding),
    )

    deviations = linalg.centred(shape.gains)
    spread, dimension = linalg.rms(deviations), side.frame.dimension
    entropy = jnp.where(dimension > 0, dimension / side.beta, 0)
    witnessed = jnp.maximum(shape.far_gain, 0)
    mean = shape.gains[0] - deviations[0]
    estimate = jnp.maximum(mean + entropy + SAMPLING_MARGIN * spread / count**0.5, witnessed)
    proof = jnp.where(jnp.isnan(shape.proof), jnp.inf, jnp.maximum(shape.proof, witnessed))
    proof = jnp.where(jnp.all(side.frame.plane.dependent | ~side.frame.real), 0, proof)  # A single point.
    # Rounding in the loss's slope is the same for all chains, so they cannot show it. It costs as far as they spread.
    widths = jnp.abs(side.frame.basis).max(0) / (jnp.abs(scouts - own).max(1) + linalg.tiny(own))
    rounding *= jnp.minimum(CLOUD_WIDTH * widths.max(), 1)
    # A loss that is the same everywhere has no rounding to allow for.
    exact = (proof == 0) & (spread == 0)
    margin, noise = jnp.where(exact, 0, jnp.stack([ROUNDING_MARGIN * shape.noise + rounding, shape.noise]))
    # Cold chains hug the boundary, where rounding in the membership test decides. Only uniform ones can judge the set.
    dents = jnp.sum(~inside & ((jnp.arange(len(inside)) >= count) | (side.beta == 0)))
    convex = shape.convex & ((dents < 2) | ~(side.frame.blur < SHARP))
    return Reading(estimate + margin, proof + margin, spread, noise, margin, shape.extremes, convex)


def _extremes(losses: Array) -> Array:
    return jnp.stack([-losses, losses]).max(1) * jnp.array([-1, 1], losses.dtype)


def _affine(side: Side, density: Gibbs, everyone: Array) -> _Shape:
    losses, count = side.losses(everyone), side.chains.points.shape[1]
    offsets = side.chains.points - side.own[:, None]
    noise = linalg.rms(losses[1 : count + 1] - losses[0] - linalg.dot(density.slope, offsets))
    proof = jnp.where(jnp.all(density.reduced == 0), 0, side.descent(density.slope))
    extremes = _extremes(losses)
    far_gain = losses[0] - extremes[0] - ROUNDING_MARGIN * noise - linalg.ulp(noise) * jnp.abs(losses[0])
    return _Shape(-side.chains.energies, far_gain, extremes, noise, proof, jnp.bool_(True))


def _curved(side: Side, everyone: Array, halfway: Array, across: Array, inside: Array, rounding: Array) -> _Shape:
    count, ulp = across.shape[1], linalg.ulp(across)
    between = [side.chains.points + across * (eighths / 8) for eighths in (1, 2, 3)]
    losses = side.losses(jnp.concatenate([everyone, halfway, *between], 1))
    seen, middles, eighths = jnp.split(losses, [everyone.shape[1], everyone.shape[1] + halfway.shape[1]])
    here, near, far = jnp.split(seen, [1, count + 1])
    first, second, third = eighths.reshape(3, count)
    # Along a short line, a fourth difference cancels the loss's shape and leaves its rounding.
    fourth = (near - first) - 3 * (first - second) + 3 * (second - third) - (third - middles[:count])
    noise = linalg.rms(jnp.nan_to_num(fourth, posinf=0, neginf=0)) / FOURTH_DIFFERENCE
    noise = jnp.maximum(noise, ulp * jnp.abs(here[0]) / 4)
    tolerance = CONVEXITY_MARGIN * (noise + rounding + ulp * jnp.abs(here[0]))
    chords = jnp.concatenate([near + jnp.roll(near, count // 2), here + far]) / 2
    # Far from the chains the loss may be much larger, and so may its rounding.
    bulges = middles - chords > tolerance + ulp**0.5 * jnp.abs(chords - here)
    gains, extremes = here - near, _extremes(seen)
    late = side._replace(other=linalg.after(side.other, losses))
    proof = side.either(provable(side.match.game), lambda: _prove(late, gains, tolerance), lambda: _flat(late, seen))
    return _Shape(gains, here[0] - extremes[0], extremes, noise, proof, ~jnp.any(bulges & inside))


def _flat(side: Side, seen: Array) -> Array:
    """Without the set's help, only a loss that is level at the belief and everywhere else proves anything."""
    slope = side.frame.plane.reduce(side.gradients(side.own[:, None])[:, 0])
    return jnp.where(jnp.all(jnp.concatenate([slope, seen - seen[0]]) == 0), 0, jnp.asarray(jnp.inf, seen.dtype))


def _prove(side: Side, gains: Array, tolerance: Array) -> Array:
    """Any average of the tangent planes at the chains lies below the loss, and the set can minimise it."""
    points = side.chains.points
    slopes = side.gradients(points)
    # How far each plane is below the loss at the belief, and at the next chain.
    at_own = gains + jnp.sum(slopes * (points - side.own[:, None]), 0)
    at_next = gains - jnp.roll(gains, 1) + jnp.sum(slopes * (points - jnp.roll(points, 1, 1)), 0)
    weights = balance(linalg.dot(side.frame.axes, slopes))
    bound = linalg.dot(at_own, weights) + side.descent(linalg.dot(slopes, weights))
    # A custom rule or a stop_gradient can make "gradients" that are not tangent. Then nothing is proven.
    return jnp.where(jnp.all(jnp.minimum(at_own, at_next) >= -tolerance), bound, jnp.inf)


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
