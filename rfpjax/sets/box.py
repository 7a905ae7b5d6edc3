"""The two polytopes that have closed forms for everything."""

from __future__ import annotations

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import Facets
from rfpjax.numerics.pytree import Layout, PyTree, as_float, default_dtype
from rfpjax.sets.base import ConvexSet, linear_chord, pin, require
from rfpjax.solution import Status, first_status


class Box(ConvexSet):
    """The arrays x with `lower ≤ x ≤ upper`. The bounds broadcast against each other, and may be equal."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        lower, upper = as_float(lower, "Box's lower"), as_float(upper, "Box's upper")
        try:
            with jax.ensure_compile_time_eval():
                self.lower, self.upper = jnp.broadcast_arrays(lower, upper)
        except (TypeError, ValueError):
            raise ValueError(f"Box's bounds have shapes {lower.shape} and {upper.shape}, which differ.") from None
        if self.lower.size == 0:
            raise ValueError("Box's bounds have no entries.")
        require(lambda a, b: ~np.isnan(a) & ~np.isnan(b), "Box's bounds hold a NaN.", lower, upper)
        require(np.less_equal, "The Box is empty: lower exceeds upper. Swap or correct them.", lower, upper)

    def require_bounded(self) -> None:
        for bound in (self.lower, self.upper):
            require(np.isfinite, "The Box is unbounded: give finite bounds.", bound)

    @property
    def interior(self) -> Array:
        return jnp.clip(jnp.nan_to_num(self.lower / 2 + self.upper / 2, posinf=0, neginf=0), self.lower, self.upper)

    @property
    def layout(self) -> Layout:
        return Layout(self.lower)

    def _ends(self) -> tuple[Array, Array]:
        return self.lower.ravel(), self.upper.ravel()

    def inside(self, point: Array) -> Array:
        lower, upper = self._ends()
        return jnp.all((lower <= point) & (point <= upper))

    def equalities(self) -> tuple[Array, Array]:
        lower, upper = self._ends()
        return pin(lower == upper, lower)

    def fault(self) -> Array:
        return first_status(
            (~jnp.all(self.lower <= self.upper), Status.START_OUTSIDE),
            (~jnp.all(jnp.isfinite(self.upper - self.lower)), Status.UNBOUNDED),
        )

    def chord(self, point: Array, direction: Array) -> tuple[Array, Array]:
        lower, upper = self._ends()
        return linear_chord(jnp.concatenate([upper - point, point - lower]), jnp.concatenate([direction, -direction]))

    def descent(self, gradient: Array, point: Array) -> Array:
        lower, upper = self._ends()
        return jnp.sum(gradient * (point - jnp.where(gradient > 0, lower, upper)))

    supports = lists_facets = True

    def facets(self) -> Facets:
        no_rows = jnp.zeros(0, bool)
        return Facets(*ConvexSet.equalities(self), no_rows, no_rows, *self._ends(), *self._ends(), self.start)

    def vertex(self, weights: np.ndarray) -> np.ndarray:
        return np.where(weights > 0, *(np.asarray(end, float).ravel() for end in (self.upper, self.lower)))

    def carry(self, moved: Box, point: Array) -> Array:
        lower, upper = self._ends()
        share = jnp.where(upper > lower, (point - lower) / jnp.where(upper > lower, upper - lower, 1), 0.5)
        return point + (1 - share) * (moved.lower.ravel() - lower) + share * (moved.upper.ravel() - upper)

    def rigid(self) -> PyTree:
        return ()


class Simplex(ConvexSet):
    """The probability vectors with `n` entries."""

    static = ("n", "dtype")

    def __init__(self, n: int) -> None:
        try:
            self.n = operator.index(n)
        except TypeError:
            raise ValueError(f"Simplex takes the number of entries as a Python integer, not {n!r}.") from None
        if self.n < 1:
            raise ValueError(f"A Simplex needs at least one entry, not {n}.")
        self.dtype: np.dtype | None = None

    def prepare(self, dtype: np.dtype) -> Simplex:
        return self.replace(dtype=dtype)

    @property
    def interior(self) -> Array:
        return jnp.full(self.n, 1 / self.n, self.dtype or default_dtype())

    @property
    def layout(self) -> Layout:
        return Layout(jax.ShapeDtypeStruct((self.n,), np.float32))

    @property
    def span(self) -> int:
        return self.n - 1

    def inside(self, point: Array) -> Array:
        return jnp.all(point >= 0)

    def equalities(self) -> tuple[Array, Array]:
        return jnp.ones((1, self.n), self.dtype), jnp.ones(1, self.dtype)

    def chord(self, point: Array, direction: Array) -> tuple[Array, Array]:
        return linear_chord(point, -direction)

    def descent(self, gradient: Array, point: Array) -> Array:
        least = gradient.min()
        return linalg.dot(gradient - least, point) + least * (point.sum() - 1)

    supports = lists_facets = is_simplex = True

    def facets(self) -> Facets:
        zeros, one_row = jnp.zeros(self.n, self.dtype), jnp.ones(1, bool)
        return Facets(*self.equalities(), one_row, one_row, zeros, zeros + jnp.inf, zeros, zeros + 1, self.start)

    def vertex(self, weights: np.ndarray) -> np.ndarray:
        return (np.arange(self.n) == weights.argmax()).astype(float)

    def carry(self, moved: Any, point: Array) -> Array:
        return point
