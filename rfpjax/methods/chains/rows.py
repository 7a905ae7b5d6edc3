"""Reductions over the chains, each of which compiles to one kernel, however many rows it takes."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

# XLA splits a reduction into three kernels if one of its axes is longer than this.
LONGEST_AXIS = 32


def peaks(*rows: Array) -> Array:
    """(R, ...) The largest entry along the last axis of each row. The rows may differ in length."""
    return _reduce(jnp.max, -jnp.inf, rows)


def totals(*rows: Array) -> Array:
    """(R, ...) The sum along the last axis of each row."""
    return _reduce(jnp.sum, 0, rows)


def _reduce(reduction: Callable[..., Array], neutral: float, rows: tuple[Array, ...]) -> Array:
    folds = -(-max(row.shape[-1] for row in rows) // LONGEST_AXIS)

    def folded(row: Array) -> Array:
        widths = [(0, 0)] * (row.ndim - 1) + [(0, folds * LONGEST_AXIS - row.shape[-1])]
        padded = jnp.pad(row, widths, constant_values=row.dtype.type(neutral)) if widths[-1][1] else row
        return padded.reshape(*row.shape[:-1], folds, LONGEST_AXIS)

    return reduction(jnp.stack([folded(row) for row in rows]), (-2, -1))
