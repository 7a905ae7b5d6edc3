"""Cheap random numbers for the chains.

JAX's generator costs more on the CPU than the chain step that it feeds. So the user's key gives two words, and each
variate is a keyed integer hash of its position. The multipliers are those of Chris Wellons's `triple32`.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# float32 holds this many bits of a variate together with the half that keeps it off 0 and 1.
BITS = 23


def _hash(index: Array | np.ndarray, words: Array) -> Array:
    x = words[0] + index
    x = (x ^ (x >> 17)) * np.uint32(0xED5AD4BB)
    x = (x ^ (x >> 11) ^ words[1]) * np.uint32(0xAC4C1B51)
    x = (x ^ (x >> 15)) * np.uint32(0x31848BAB)
    return x ^ (x >> 14)


class Noise(NamedTuple):
    """A source of variates. Like a key, it gives the same ones each time: `fork` it to get others."""

    words: Array  # (2,) uint32

    @staticmethod
    def from_key(key: Array) -> Noise:
        # A draw from the usual key would compile a loop, so its two words are scrambled here.
        words = jax.random.key_data(key)
        return Noise(words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)).fork(0).fork(0)

    def fork(self, index: Array | int) -> Noise:
        word = np.uint32(index) if isinstance(index, int) else jnp.asarray(index).astype(jnp.uint32)
        lanes = np.uint32(2) * word + np.arange(2, dtype=np.uint32)
        return Noise(_hash(~lanes, self.words))

    def uniform(self, shape: tuple[int, ...], dtype: Any, start: int = 0) -> Array:
        """Variates in the open interval (0, 1), from position `start` of the source."""
        bits = _hash(jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape) + np.uint32(start), self.words)
        return ((bits >> (32 - BITS)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-BITS


@jax.jit
def _default_key() -> Array:
    """Compiled, it costs a small solve a tenth of what the plain call does."""
    return jax.random.key(0)


def as_key(key: Any) -> Array:
    """A typed key from a typed or raw key, a seed, or None for the fixed default."""
    if key is None or isinstance(key, int | np.integer):
        return _default_key() if key is None else jax.random.key(key)
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            return jnp.asarray(key)
        if key.dtype == np.uint32 and key.ndim:
            return jax.random.wrap_key_data(jnp.asarray(key))
        if key.ndim == 0 and jnp.issubdtype(key.dtype, jnp.integer):
            return jax.random.key(key)
    raise ValueError(f"key must come from jax.random.key or be an integer seed, but it is {key!r}.")


def as_one_key(key: Any) -> Array:
    key = as_key(key)
    if key.ndim:
        raise ValueError(f"key must be one key, but its shape is {key.shape}. Use jax.vmap for many.")
    return key


def host_generator(key: Any) -> np.random.Generator:
    """A NumPy generator seeded by the key, for code that runs on the host."""
    return np.random.default_rng(np.asarray(jax.random.bits(as_one_key(key), (4,), np.uint32)))


def irregular(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Fixed numbers between 1/2 and 1 in size, so that no sum or difference of a few of them is 0."""
    rng = np.random.default_rng(0)
    return (rng.choice([-1, 1], shape) * rng.uniform(0.5, 1, shape)).astype(dtype)
