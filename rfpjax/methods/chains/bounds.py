"""How much one player could gain by moving alone, read from that player's mixed chains."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax import linalg
from rfpjax.methods.chains.table import Side

# Standard errors added to a sampled mean. The chains keep some correlation, so this is more than it looks.
SAMPLING_MARGIN = 3.5
# Standard deviations of rounding added to every bound.
ROUNDING_MARGIN = 3.0
# A bend the wrong way must pass this many standard deviations of rounding to count against convexity.
CONVEXITY_MARGIN = 10.0
# Above this blur, rounding alone can put the midpoint of two chains outside the set.
SHARP = 1e-3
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
    extremes: Array  # (2,) the least and greatest payoff seen, up to the game's constant
    convex: Array
    finite: Array


def read(side: Side, scouts: Array, payoff_range: Array) -> Reading:
    """`scouts` (n, S) are spread over the whole set. They see what the chains, huddled near the optimum, cannot."""
    player, points, own = side.player, side.chains.points, side.own[:, None]
    count = points.shape[1]
    partners = jnp.roll(points, count // 2, 1)
    halfway = jnp.concatenate([points + (partners - points) / 2, own + (scouts - own) / 2], 1)
    groups = [own, points, scouts]
    if not player.affine:
        groups += [halfway, *(points + (partners - points) * (eighths / 8) for eighths in (1, 2, 3))]
    everything = player.losses(jnp.concatenate(groups, 1), side.other)
    here, near, far, *between = jnp.split(everything, _ends(groups))
    seen = jnp.concatenate([here, near, far]) * (-1 if player.seat else 1)
    extremes = jnp.stack([seen.min(), seen.max()])
    finite = jnp.all(jnp.isfinite(seen))
    rounding = linalg.ulp(points) * jnp.maximum(payoff_range, extremes[1] - extremes[0])

    outside = ~side.target.inside(halfway)
    convex = (outside.sum() < 2) | ~(side.chains.frame.blur < SHARP)
    if player.affine:
        gains, noise, proof = _read_affine(side, near - here)
    else:
        middles, *eighths = between
        fourth = near - 4 * eighths[0] + 6 * eighths[1] - 4 * eighths[2] + middles[:count]
        noise = linalg.rms(jnp.nan_to_num(fourth, posinf=0, neginf=0)) / FOURTH_DIFFERENCE
        noise = jnp.maximum(noise, linalg.ulp(near) * jnp.abs(here[0]) / 4)
        tolerance = CONVEXITY_MARGIN * (noise + rounding + linalg.ulp(near) * jnp.abs(here[0]))
        chords = jnp.concatenate([near + jnp.roll(near, count // 2), here + far]) / 2
        # Far from the chains the loss may be much larger, and so may its rounding.
        allowed = tolerance + linalg.ulp(near) ** 0.5 * jnp.abs(chords - here)
        convex &= ~jnp.any((middles - chords > allowed) & ~outside)
        gains = here - near
        proof = _prove_curved(side, gains, tolerance)

    spread = linalg.deviation(gains)
    dimension = side.chains.frame.dimension
    entropy = jnp.where(dimension > 0, dimension / side.beta, 0)
    witnessed = jnp.maximum(jnp.maximum(gains.max(), jnp.max(here - far)), 0)
    estimate = jnp.maximum(gains.mean() + entropy + SAMPLING_MARGIN * spread / count**0.5, witnessed)
    margin = ROUNDING_MARGIN * noise + rounding
    proof = jnp.where(jnp.isnan(proof), jnp.inf, jnp.maximum(proof, witnessed))
    # A loss that is the same everywhere has no rounding to allow for.
    exact = (proof == 0) & (spread == 0)
    proof = jnp.where(exact, 0, proof + margin)
    return Reading(estimate + margin, proof, spread, jnp.where(exact, 0, noise), extremes, convex, finite)


def _ends(groups: list[Array]) -> list[int]:
    sizes = [group.shape[1] for group in groups]
    return [sum(sizes[:i]) for i in range(1, len(sizes))]


def provable(side: Side) -> bool:
    """Whether the set can minimise a linear function."""
    return jax.eval_shape(side.player.region.descent, side.own, side.own) is not None


def _read_affine(side: Side, rises: Array) -> tuple[Array, Array, Array]:
    """The gain at each chain, the rounding in the loss, and the proven regret."""
    slope = side.player.gradient(side.own, side.other)
    offsets = side.chains.points - side.own[:, None]
    noise = linalg.rms(rises - linalg.dot(slope, offsets))
    reduced = side.chains.frame.plane.reduce(slope)
    proof = side.player.region.descent(slope, side.own)
    return -linalg.dot(reduced, offsets), noise, jnp.where(jnp.all(reduced == 0), 0, jnp.inf if proof is None else proof)


def _prove_curved(side: Side, gains: Array, tolerance: Array) -> Array:
    """Any average of the tangent planes at the chains lies below the loss, and the set can minimise it."""
    points, frame = side.chains.points, side.chains.frame
    if not provable(side):
        slope = frame.plane.reduce(side.player.gradient(side.own, side.other))
        return jnp.where(jnp.all(slope == 0) & jnp.all(gains == 0), 0, jnp.inf).astype(gains.dtype)
    slopes = jax.vmap(side.player.gradient, (1, None), 1)(points, side.other)
    # A custom rule or a stop_gradient can make "gradients" that are not tangent. Then nothing is proven.
    excess = gains + jnp.sum(slopes * (points - side.own[:, None]), 0)
    next_rise = jnp.roll(gains, 1) - gains + jnp.sum(slopes * (jnp.roll(points, 1, 1) - points), 0)
    tangent = jnp.all(next_rise <= tolerance) & jnp.all(excess >= -tolerance)
    weights = _balance(linalg.dot(frame.axes, slopes))
    descent = side.player.region.descent(linalg.dot(slopes, weights), side.own)
    return jnp.where(tangent, linalg.dot(excess, weights) + descent, jnp.inf)


def _balance(slopes: Array) -> Array:
    """Weights (K,) under which the slopes (d, K) average to zero wherever their true mean is zero.

    Sampling error in such a direction would be multiplied by the whole width of the set.
    """
    count = slopes.shape[1]
    mean, spread = slopes.mean(1), linalg.deviation(slopes)
    loose = (jnp.abs(mean) * count**0.5 < LOOSE * spread)[:, None]
    rows = jnp.where(loose, slopes / jnp.where(loose, spread[:, None], 1), 0)
    centred = rows - rows.mean(1, keepdims=True)
    _, inverse = linalg.orthonormalise(centred, jnp.full(len(rows), linalg.ulp(rows) ** 0.5, rows.dtype))
    rows, centred = linalg.dot(inverse, rows), linalg.dot(inverse, centred)

    def project(_: Array, weights: Array) -> Array:
        weights = jnp.maximum(weights - linalg.dot(linalg.dot(rows, weights), centred) / count, 0)
        return weights / weights.sum()

    return lax.fori_loop(0, BALANCING_STEPS, project, jnp.full(count, 1 / count, slopes.dtype))
