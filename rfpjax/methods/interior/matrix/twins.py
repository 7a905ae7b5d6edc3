"""Identical strategies share their weight equally. That changes no payoff, and people rank agents by the weights."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.game import Pair
from rfpjax.methods.interior.matrix.algebra import SMALL, add_up, at
from rfpjax.numerics import backend

# Odd constants with well-mixed bits, from MurmurHash3.
MIXERS = np.uint32(0x85EBCA6B), np.uint32(0xC2B2AE35)


def evened(A: Array, x: Array, y: Array) -> Pair:
    """For a matrix (m, n), or small ones (m, n, games)."""
    if max(A.shape[:2]) > SMALL:
        return _by_sorting(A, x), _by_sorting(A.T, y)

    def shared() -> Pair:
        return _by_pairs(A, x), _by_pairs(A.swapaxes(0, 1), y)

    if backend.on_accelerator():
        return shared()
    # Two entries of each strategy tell apart those of nearly every game with measured payoffs, at far less cost.
    alike = _repeats(A[:, 0] + A[:, -1]) | _repeats(A[0] + A[-1])
    return lax.cond(alike, shared, lambda: (x, y))


def _repeats(marks: Array) -> Array:
    return add_up(len(marks), lambda i: (at(marks, i) == marks).astype(marks.dtype)).max() > 1


def _by_pairs(A: Array, weights: Array) -> Array:
    same = add_up(A.shape[1], lambda j: (at(A, j, 1)[:, None] != at(A, j, 1)).astype(A.dtype)) == 0
    return jnp.where(same, weights, 0).sum(1) / jnp.maximum(same.sum(1, dtype=A.dtype), 1)


def _by_sorting(A: Array, weights: Array) -> Array:
    """A hash brings equal rows together. They are then compared in full, so a collision can never join unequal ones."""
    bits = lax.bitcast_convert_type(jnp.where(A == 0, 0, A), jnp.uint32).reshape(len(A), -1)
    bits = (bits + jnp.arange(bits.shape[1], dtype=jnp.uint32) * MIXERS[1]) * MIXERS[0]
    bits = (bits ^ bits >> 15) * MIXERS[1]
    order = jnp.argsort((bits ^ bits >> 13).sum(1, dtype=jnp.uint32))
    fresh = jnp.any(A[order] != A[jnp.roll(order, 1)], 1).at[0].set(False)
    groups = jnp.zeros_like(order).at[order].set(jnp.cumsum(fresh, dtype=order.dtype))
    totals, counts = (jax.ops.segment_sum(values, groups, len(A)) for values in (weights, jnp.ones_like(weights)))
    return totals[groups] / counts[groups]
