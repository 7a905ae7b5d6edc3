"""The test of a quadratic loss's convexity: one Cholesky factorisation, and more only if that fails."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import backend, linalg

# A Hessian whose entries were rounded may have eigenvalues this many ulps under 0, times the root of its order.
ROUNDED_ULPS = 4
# The shift that makes it definite is found to this factor.
GROWTH = 4.0


class Concavity(NamedTuple):
    gain: Array  # the most that a player could gain by it
    is_rounding: Array  # of the data


def concavity(hessian: Array, equalities: Array, moves: Array, widths: Array, resolution: float) -> Concavity:
    """Along the `equalities` (p, n), in a box of these `widths`. Only the coordinates that `moves` marks count.
    `resolution` is the ulp of the data."""
    size = len(widths)
    hessian = jnp.where(moves & moves[:, None], hessian, 0)
    sizes = jnp.abs(linalg.diagonal(hessian))
    is_curved = (hessian != 0).any(1)
    scale = jnp.where(
        moves, lax.rsqrt(jnp.where(sizes > 0, sizes, resolution**2 * sizes.max() + linalg.tiny(sizes))), 0
    )
    least = linalg.ulp(hessian) ** 0.5
    matrix = hessian * scale * scale[:, None]
    if len(equalities):  # Across them, a stiff term hides any curvature.
        rows = equalities * scale
        rows /= jnp.sqrt((rows**2).sum(1, keepdims=True)) + linalg.tiny(rows)
        matrix += linalg.gram(rows.T, rows.T) / (size * least)
    is_definite = backend.one_at_a_time(
        lambda one: jnp.isfinite(lax.linalg.cholesky(one, symmetrize_input=False)[-1, -1])
    )

    def fails(shift: Array) -> Array:
        return (shift < 1) & ~is_definite(matrix + shift * jnp.eye(size, dtype=matrix.dtype))

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return GROWTH * state[0], fails(GROWTH * state[0])

    first = jnp.asarray(least / GROWTH, matrix.dtype), jnp.bool_(True)
    shift = lax.while_loop(lambda state: state[1], attempt, first)[0]
    gain = shift / 2 * jnp.sum(jnp.where(is_curved, (widths / scale) ** 2, 0))
    gain = jnp.where(shift < 2 * least, 0, jnp.where(shift < 1, gain, jnp.inf))
    is_rounding = shift < GROWTH * max(ROUNDED_ULPS * resolution, least) * size**0.5
    return Concavity(gain, is_rounding)
