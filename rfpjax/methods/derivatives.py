"""Keeps a surrogate's second derivative right, or else NaN."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.methods.base import Surrogate
from rfpjax.numerics.pytree import is_float
from rfpjax.solution import Solution


def borrowed(build: Callable[[Solution], Surrogate], solution: Solution, near: Solution, is_sound: Array) -> Surrogate:
    """The surrogate of another method's answer `near`, or NaN unless that `is_sound`.

    Its points keep the derivatives of `solution`'s, as the value's second derivative passes through them.
    """
    x, y = (old + lax.stop_gradient(new - old) for old, new in ((solution.x, near.x), (solution.y, near.y)))
    function = build(dataclasses.replace(solution, x=x, y=y))
    factor = jnp.where(is_sound, 1, jnp.full_like(near.value, jnp.nan))
    return lambda *moved: jax.tree.map(lambda result: factor * result, function(*moved))


def first_order_only(*inputs: Any, dtype: np.dtype) -> Array:
    """1, whose derivative is NaN. A factor that makes a second derivative which would be wrong show as NaN."""
    return _one(jnp.asarray(sum(leaf.sum() for leaf in jax.tree.leaves(inputs) if is_float(leaf)), dtype))


@jax.custom_jvp
def _one(value: Array) -> Array:
    return jnp.ones_like(value)


_one.defjvps(lambda tangent, result, value: tangent * jnp.nan)


def tangent(value: Array, factor: Array) -> Array:
    """Zeros, whose derivative is that of `value` times `factor`."""
    return _tangent(value, factor)


_tangent = jax.custom_jvp(lambda value, factor: jnp.zeros_like(value))
_tangent.defjvps(lambda change, _, value, factor: factor * change, None)
