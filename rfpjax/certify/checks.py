"""Tests what the bounds assume."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Pair, Player
from rfpjax.numerics import linalg

# Points across a set, each this share of the way to its boundary.
PROBES, PROBE_SHARE = 8, 0.9
# A bend the wrong way must pass this many ulps of the losses, and the root of an ulp of their spread.
CONVEXITY_ULPS = 16


class Inspection(NamedTuple):
    gain: Array  # the most that the player is seen to gain by moving alone
    convex: Array
    defined: Array  # no loss was NaN


def inspect(
    player: Player,
    probes: Array,
    points: Pair,
    eq_multipliers: Array,
    rounding: Array,
    convex: bool = False,
    touching: Array | bool = False,
) -> Inspection:
    """Spot checks on the lines from the answer to each probe, and between probes. The set may be known as `convex`."""
    own, other, region = points[player.seat], points[1 - player.seat], player.region
    ends = jnp.concatenate([own[None], probes])
    middles = jnp.concatenate([own + probes, probes + jnp.roll(probes, 1, 0)]) / 2
    convex = convex or region.inequalities.concave
    inside = jnp.ones(len(middles), bool) if convex else jax.vmap(region.inside)(middles)
    everyone = jnp.concatenate([ends, jnp.where(inside[:, None], middles, own)])
    losses = player.losses(everyone.T, other)
    if len(eq_multipliers):  # A probe that rounding has put off the equalities must not gain by it.
        losses += linalg.dot(everyone - own, linalg.dot(eq_multipliers, region.equalities().A))
    here, far, between = jnp.split(losses, [1, len(ends)])
    chords = jnp.concatenate([here + far, far + jnp.roll(far, 1)]) / 2
    ulp, sizes = linalg.ulp(own), jnp.where(jnp.isfinite(losses), losses, here)
    # Far from the answer the terms are larger, and so is their rounding, though they may cancel.
    rounding *= jnp.maximum(jnp.abs(probes).max() / (jnp.abs(own).max() + linalg.tiny(own)), 1)
    rounding_bound = CONVEXITY_ULPS * (ulp * jnp.abs(sizes).max() + rounding) + ulp**0.5 * (sizes.max() - sizes.min())
    bulging = jnp.bool_(False) if player.affine else jnp.any(inside & (between - chords > rounding_bound))
    defined = ~jnp.isnan(losses).any() | region.unbounded().any()
    return Inspection(here[0] - sizes.min() - rounding_bound, ~bulging & (inside.all() | touching), defined)
