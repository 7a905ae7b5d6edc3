"""Sums and extremes along the last axis, in forms that compile to few kernels.

On a CPU, XLA splits a reduction of more than 32 terms into three kernels: its operand, a partial result and the rest.
Two nested reductions of at most 32 terms fuse with their neighbours into one.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import backend

# The most terms in a reduction that XLA leaves whole.
WHOLE = 32
# Up to this many terms are added as slices. Along a short axis of a large batch, a reduction is ten times slower.
SLICED = 3
# From this many entries XLA hands a sum to a library, and a matrix product is faster than that.
LARGE = 4096
# A sum of coarse parts stays exact until it is 2 to this power times its stated size.
SPARE_BITS = 4


def _nested(reduce: Callable[..., Array], values: Array, neutral: float) -> Array:
    count = values.shape[-1]
    if not (WHOLE < count <= WHOLE**2 and values.size) or backend.on_accelerator():
        return reduce(values, -1)
    if count % WHOLE:
        spare = [(0, 0, 0)] * (values.ndim - 1) + [(0, -count % WHOLE, 0)]
        values = lax.pad(values, jnp.asarray(neutral, values.dtype), spare)
    # The barrier keeps XLA from merging the two again. It is gone by the time that kernels are fused.
    return reduce(lax.optimization_barrier(reduce(values.reshape(*values.shape[:-1], -1, WHOLE), -2)), -1)


def _as_product(values: Array) -> Array:
    return jnp.matmul(values, jnp.ones(values.shape[-1], values.dtype), precision=lax.Precision.HIGHEST)


@jax.custom_jvp
def total(values: Array) -> Array:
    """The sum of floats along the last axis."""
    if not values.shape[-1]:
        return jnp.zeros(values.shape[:-1], values.dtype)
    if values.shape[-1] <= SLICED and not backend.on_accelerator():
        return functools.reduce(jnp.add, jnp.unstack(values, axis=-1))
    if backend.on_accelerator() or (values.shape[-1] <= WHOLE and values.size < LARGE):
        return values.sum(-1)
    if values.ndim > 1 and values.size >= LARGE:
        return _as_product(values)
    # A batch is large, though each of its arrays is not.
    return backend.by_batching(lambda values: _nested(jnp.sum, values, 0), _as_product)(values)


total.defjvps(lambda tangent, _total, _values: tangent.sum(-1))


def coarse_and_fine(values: Array, size: Array | float) -> Array:
    """(2, n) Two parts of each value. The first add up exactly while their sum is about `size`, and the rest are tiny.

    A plain sum of one large term and many like small ones rounds each of them the same way.
    """
    exponent = jnp.frexp(jnp.asarray(size, values.dtype))[1]
    step = jnp.ldexp(jnp.ones((), values.dtype), exponent + SPARE_BITS - jnp.finfo(values.dtype).nmant)
    coarse = jnp.round(values / step) * step
    return jnp.stack([coarse, values - coarse])


def tally(mask: Array) -> Array:
    """How many entries along the last axis are true."""
    return _nested(functools.partial(jnp.sum, dtype=jnp.int32), mask.astype(jnp.int32), 0)


def largest(values: Array) -> Array:
    """The maximum of floats along the last axis."""
    if not values.shape[-1]:
        return jnp.full(values.shape[:-1], -jnp.inf, values.dtype)
    if values.shape[-1] <= SLICED and not backend.on_accelerator():
        return functools.reduce(jnp.maximum, jnp.unstack(values, axis=-1))
    return _nested(jnp.max, values, -jnp.inf)


def mean(values: Array) -> Array:
    """The mean along the last axis."""
    return total(values) * (1 / max(values.shape[-1], 1))


def rms(values: Array) -> Array:
    """The root mean square along the last axis, safe from overflow and underflow."""
    size = jnp.maximum(mean(jnp.abs(values)), jnp.finfo(values.dtype).tiny)
    return size * jnp.sqrt(mean((values / size[..., None]) ** 2))


def centred(values: Array) -> Array:
    """Values less their mean along the last axis. Equal values give exact zeros."""
    values = values - values[..., :1]
    return values - mean(values)[..., None]


@jax.custom_jvp
def long_total(values: Array) -> Array:
    """The sum along the last axis, added in a tree. Term by term, 50,000 floats can lose 1e-4 of their sum."""
    while (count := values.shape[-1]) > WHOLE**2:
        values = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -count % WHOLE)])
        values = lax.optimization_barrier(values.reshape(*values.shape[:-1], WHOLE, -(-count // WHOLE)).sum(-2))
    return values.sum(-1)


long_total.defjvps(lambda tangent, _total, _values: tangent.sum(-1))
