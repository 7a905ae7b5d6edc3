"""A spot check that the kinks' blends give a true tangent of the payoff.

They do unless something that is not seen as a kink, such as a `sort` or a `where`, cancels one that is. Then the
payoff less its kinks' heights above their blends bends the wrong way at the answer, and dips under the tangent.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify import checks
from rfpjax.methods.interior.probing import InteriorSample
from rfpjax.methods.interior.problem import SIGNS, BarrierProblem, Iterate, seated
from rfpjax.numerics import linalg

# Each probe is this many times nearer than the last, as curvature hides the dip far off, and rounding close by.
NEARER = 4.0


def dip(
    problem: BarrierProblem, sample: InteriorSample, point: Iterate, seat: int, rounding: Array, earlier: Array
) -> Array:
    """How far the player's loss is seen to fall under its tangent. It is evaluated after `earlier`."""
    payoff, region = problem.payoff, problem.models[seat].region
    places = [i for i, kink in enumerate(payoff.kinks) if seat in payoff.seats[i] and not kink.is_norm]
    if not places:
        return jnp.zeros_like(rounding)
    points = problem.points(point.vectors)
    own, other = points[seat], points[1 - seat]
    derivatives = payoff.derivatives(seated(seat, own, other), point.kink_multipliers)

    def parts(probe: Array) -> Array:
        """The payoff, and what the kinks' heights and the tangent explain of it."""
        value, pieces = payoff.value(seated(seat, probe, other), point.kink_multipliers)
        locals_ = payoff.at(point.kink_multipliers, pieces)
        heights = sum(payoff.kinks[i].sign * jnp.sum(derivatives.loads[i] * locals_[i].shortfall()) for i in places)
        return jnp.stack([value, heights, jnp.sum(derivatives.gradients[seat] * (probe - own))])

    shares = NEARER ** -jnp.arange(len(sample.probes), dtype=own.dtype)
    probes = own + shares[:, None] * (sample.probes - own)
    probes = jnp.where(jax.vmap(region.inside)(probes)[:, None], probes, own)
    found = jax.vmap(parts)(jnp.concatenate([own[None], probes]))
    changes, ulp = found[1:] - found[0], linalg.ulp(own)
    far = shares * jnp.abs(sample.probes).max() / (jnp.abs(own).max() + linalg.tiny(own))
    rounding_bound = checks.CONVEXITY_ULPS * rounding * jnp.maximum(far, 1) + ulp**0.5 * jnp.abs(changes).sum(1)
    return jnp.nanmax(SIGNS[seat] * (changes[:, 1] + changes[:, 2] - changes[:, 0]) - rounding_bound, initial=0)
