"""Tests that a function's values agree with the derivatives on which a bound rests.

JAX's derivative is a true one almost everywhere, unless a `stop_gradient` or a custom rule says otherwise. On a
switch it can be anything. The methods therefore start from generic points, and these tests follow.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.certify import lines
from rfpjax.certify.lines import Site
from rfpjax.numerics import linalg
from rfpjax.sampling.noise import irregular
from rfpjax.tracing.rewrites import without_rules

# Each point on the way to a probe is this many times nearer than the last, as curvature hides a dip far off, and
# rounding hides it close by.
NEARER = 4.0

Function = Callable[[Array], Array]


class Tangent(NamedTuple):
    """A loss less its kinks' heights. If those kinks are real, it is convex and has this gradient."""

    function: Function
    gradient: Function


def disagrees(function: Function, gradient: Function, site: Site) -> Array | bool:
    """Whether a hand-written derivative is wrong at a generic point.

    Differentiating the code without its rules shows along which line. For f convex or concave there, the central
    difference is within the second difference of the derivative. That code may be unstable, so values must agree.
    """
    plain = without_rules(function, site.widths)
    if plain is None:
        return False

    def at(base: Array) -> Array:
        stated = site.widths * gradient(base)
        error = site.widths * _gradient_or_nan(plain, base) - stated
        is_known, size = jnp.isfinite(error).all(), linalg.ulp(base) ** 0.5 * linalg.largest(jnp.abs(stated))

        def mismatch() -> Array:
            unit = site.unit(jnp.where(is_known, error, irregular(base.shape, base.dtype)))
            line, slope = site.line(function, base, unit), linalg.total(stated * unit)
            ahead, behind = line.values
            missed = jnp.abs((ahead - behind) / 2 - slope * line.lengths) - jnp.abs(
                lines.bulge(ahead, line.here, behind)
            )
            missed -= 2 * (line.noise[0] + line.noise[1]) + linalg.ulp(base) ** 0.5 * jnp.abs(slope) * line.lengths
            # Over a longer line, a third derivative could pass for an error.
            foretold = jnp.abs(linalg.total(error * unit)) * line.lengths
            return lines.worst(jnp.where(is_known, jnp.where(missed > foretold * 2, 0, missed), missed))

        return lines.only_if(~is_known | (linalg.largest(jnp.abs(error)) > size), mismatch, size) > 0

    return lax.map(at, site.bases).any()


def _gradient_or_nan(function: Function, point: Array) -> Array:
    """A callback has no derivative without its rule, and a `while_loop` has none in reverse mode."""
    try:
        return jax.grad(function)(point)
    except (TypeError, ValueError, NotImplementedError):
        return jnp.full_like(point, jnp.nan)


def dip(tangent: Tangent, answer: Array, probes: Array, site: Site) -> Array:
    """How far the function is seen to fall under its tangent at the answer.

    It is read on the way to the probes, and along the change in its gradient a little way off. Where a hidden kink
    cancels a seen one, that change is a jump, so the line finds one such coordinate among hundreds.
    """
    shares = (NEARER ** -np.arange(len(probes))).astype(answer.dtype)[:, None]
    nearby = answer + lines.NEAR_SHARE * (probes - answer)
    gradients = jax.vmap(tangent.gradient)(jnp.concatenate([answer[None], nearby]))
    jump = site.unit(jnp.nan_to_num(site.widths * (gradients[1:] - gradients[0]).sum(0), posinf=0, neginf=0))
    moves = jnp.concatenate([shares * (probes - answer), site.along(lambda point: point - answer, site.bases[0], jump)])
    moves = jnp.where(jax.vmap(site.region.inside)(answer + moves)[:, None], moves, 0)
    values = jax.vmap(tangent.function)(jnp.concatenate([answer[None], answer + moves]))
    changes, foretold = values[1:] - values[0], linalg.dot(moves, gradients[0])
    # Far from the answer the terms are larger, and so is their rounding, though they may cancel.
    far = jnp.abs(moves).max(1) / jnp.maximum(jnp.abs(answer).max(), lines.NEAR_SHARE * site.widths.max())
    noise = lines.noise(site.rounding * jnp.fmax(far, 1), values[1:], values[0])
    return lines.worst(foretold - changes - noise - linalg.ulp(answer) ** 0.5 * (jnp.abs(changes) + jnp.abs(foretold)))
