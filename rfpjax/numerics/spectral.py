"""Eigenvalues of symmetric matrices."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import backend


def decompose(matrix: Array) -> tuple[Array, Array]:
    """The rising eigenvalues, and the eigenvectors as columns. LAPACK may not end on a NaN, so it never sees one."""
    sound = jnp.isfinite(matrix).all()
    values, vectors = backend.one_at_a_time(lambda one: tuple(jnp.linalg.eigh(one)))(
        lax.stop_gradient(jnp.where(sound, matrix, 0))
    )
    return jnp.where(sound, values, jnp.nan), vectors


def eigenvalues(matrix: Array) -> Array:
    return decompose(matrix)[0]
