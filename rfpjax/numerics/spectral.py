"""Eigenvalues of symmetric matrices, and a way to keep LAPACK from being batched on a CPU."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from rfpjax.numerics import backend


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, `vmap` runs the function in a loop. It must take its arrays as arguments, and has no derivative."""
    return function if backend.on_accelerator() else sequential_vmap(function)


def decompose(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues, and the eigenvectors as columns. LAPACK may not end on a NaN, so it never sees one."""
    sound = jnp.isfinite(matrix).all()
    values, vectors = one_at_a_time(lambda one: tuple(jnp.linalg.eigh(one)))(
        lax.stop_gradient(jnp.where(sound, matrix, 0))
    )
    return jnp.where(sound, values, jnp.nan), vectors


def eigenvalues(matrix: Array) -> Array:
    return decompose(matrix)[0]
