"""Keeps a surrogate from giving a second derivative that would be wrong."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics.pytree import is_float


def first_order_only(*inputs: Any, dtype: np.dtype) -> Array:
    """1, whose derivative is NaN. A factor that makes a second derivative which would be wrong show as NaN."""
    return _one(jnp.asarray(sum(leaf.sum() for leaf in jax.tree.leaves(inputs) if is_float(leaf)), dtype))


@jax.custom_jvp
def _one(value: Array) -> Array:
    return jnp.ones_like(value)


_one.defjvps(lambda tangent, result, value: tangent * jnp.nan)
