"""The two polytopes that have closed forms for everything."""

from __future__ import annotations

import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rfpjax.numerics import linalg
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import Layout, PyTree, as_float, default_dtype, is_traced
from rfpjax.numerics.reductions import long_total
from rfpjax.sets.base import ConvexSet, box_gap, linear_chord, require
from rfpjax.sets.capabilities import Equalities, Inequalities, LinearMinimiser, Membership
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.budgets import Budget, Cube
from rfpjax.solution import Status, first_status
from rfpjax.tracing.inequalities import Inequality


class Box(ConvexSet):
    """The arrays x with `lower ≤ x ≤ upper`. The bounds broadcast against each other, and may be equal.

    A bound may be infinite, as for multipliers in `Box(jnp.zeros(m), jnp.inf)`.
    """

    static = ("_bounded",)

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
        require(lambda a: a < np.inf, "The Box is empty: a lower bound is +inf.", lower)
        require(lambda b: b > -np.inf, "The Box is empty: an upper bound is -inf.", upper)
        self._bounded = all(is_traced(bound) or bool(np.isfinite(np.asarray(bound)).all()) for bound in (lower, upper))

    @property
    def bounded(self) -> bool:
        return self._bounded

    @property
    def can_be_unbounded(self) -> bool:
        return True

    def unbounded(self) -> Array:
        lower, upper = self._ends()
        return jnp.isinf(lower) | jnp.isinf(upper)

    @property
    def interior(self) -> Array:
        """The centre. Where there is none, the point nearest to 0 that is a unit or so from the bound."""
        lower, upper = (jnp.where(jnp.isinf(bound), 0, bound) for bound in (self.lower, self.upper))
        least = jnp.where(jnp.isinf(self.lower), -jnp.inf, lower + jnp.maximum(jnp.abs(lower) / 2, 1))
        most = jnp.where(jnp.isinf(self.upper), jnp.inf, upper - jnp.maximum(jnp.abs(upper) / 2, 1))
        centre = jnp.clip(lower / 2 + upper / 2, lower, upper)
        return jnp.where(jnp.isinf(self.lower) | jnp.isinf(self.upper), jnp.clip(0, least, most), centre)

    @property
    def layout(self) -> Layout:
        return Layout(self.lower)

    def _ends(self) -> tuple[Array, Array]:
        return self.lower.ravel(), self.upper.ravel()

    @property
    def membership(self) -> Membership:
        return Membership(self._inside, self._chord)

    def _inside(self, point: Array) -> Array:
        lower, upper = self._ends()
        return jnp.all((lower <= point) & (point <= upper))

    def equalities(self) -> Equalities:
        lower, upper = self._ends()
        return Equalities.of(jnp.where(lower == upper, lower / 2 + upper / 2, 0), fixed=lower == upper)

    def equality_rows(self) -> tuple[Array, Array]:
        return self.equalities().as_rows()

    @property
    def inequalities(self) -> Inequalities:
        return Inequalities(self._bounds, self._gap)

    def _bounds(self, point: Array) -> list[Inequality]:
        lower, upper = self._ends()
        slacks = jnp.where(lower == upper, jnp.inf, jnp.stack([point - lower, upper - point]))
        return [Inequality(slacks.ravel(), "bounds", True)]

    def fault(self) -> Array:
        return first_status(
            (~jnp.all(self.lower <= self.upper), Status.START_OUTSIDE),
            (~jnp.all(jnp.isfinite(self.upper - self.lower)), Status.UNBOUNDED),
        )

    def _chord(self, point: Array, direction: Array) -> tuple[Array, Array]:
        lower, upper = self._ends()
        return linear_chord(jnp.concatenate([upper - point, point - lower]), jnp.concatenate([direction, -direction]))

    @property
    def linear_minimiser(self) -> LinearMinimiser:
        return LinearMinimiser(self._gap, self._vertex)

    def _gap(self, gradient: Array, point: Array) -> Array:
        return box_gap(gradient, point, *self._ends())

    def projection(self) -> Projection | None:
        return Cube(*self._ends()) if self.bounded else None

    def facets(self) -> Facets | None:
        rows, ends, none = self.equalities()[:2], self._ends(), jnp.zeros(0, bool)
        return Facets(*rows, none, none, *ends, *ends, self.start) if self.bounded else None

    def _vertex(self, weights: np.ndarray) -> np.ndarray:
        return np.where(weights > 0, *(np.asarray(end, float).ravel() for end in (self.upper, self.lower)))

    def carry(self, moved: Box, point: Array) -> Array:
        lower, upper = self._ends()
        share = jnp.where(upper > lower, (point - lower) / jnp.where(upper > lower, upper - lower, 1), 0.5)
        return point + (1 - share) * (moved.lower.ravel() - lower) + share * (moved.upper.ravel() - upper)

    def rigid(self) -> PyTree:
        return ()


class Reals(Box):
    """All arrays of a shape, such as a model's weights.

    >>> import rfpjax as rfp
    >>> round(float(rfp.minimize(lambda x: (x[0] - 3) ** 2 + 1, rfp.Reals(1)).x[0]), 2)
    3.0
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        if isinstance(shape, Mapping):
            raise ValueError(
                "Reals takes one shape. For several arrays, use a Product of them, whose point is a tuple."
            )
        sizes = [as_count(size, "Reals", "entries") for size in (shape if isinstance(shape, tuple | list) else [shape])]
        with jax.ensure_compile_time_eval():
            super().__init__(jnp.full(sizes, -jnp.inf), jnp.inf)

    def _bounds(self, point: Array) -> list[Inequality]:
        return []


class Simplex(ConvexSet):
    """The probability vectors with `n` entries."""

    static = ("n", "dtype")

    def __init__(self, n: int) -> None:
        self.n = as_count(n, "Simplex", "entries")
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

    is_simplex = True

    @property
    def membership(self) -> Membership:
        return Membership(lambda point: jnp.all(point >= 0), lambda point, direction: linear_chord(point, -direction))

    def equalities(self) -> Equalities:
        return Equalities.of(self.start, (jnp.ones((1, self.n), self.dtype), jnp.ones(1, self.dtype)))

    @property
    def inequalities(self) -> Inequalities:
        return Inequalities(lambda point: [Inequality(point, "bounds", True)], simplex_gap)

    @property
    def linear_minimiser(self) -> LinearMinimiser:
        return LinearMinimiser(simplex_gap, lambda weights: (np.arange(self.n) == weights.argmax()).astype(float))

    def projection(self) -> Projection:
        zeros = jnp.zeros(self.n, self.dtype)
        return Budget(zeros, zeros + jnp.inf, zeros + 1, zeros[0] + 1, None)

    def facets(self) -> Facets:
        zeros, one_row = jnp.zeros(self.n, self.dtype), jnp.ones(1, bool)
        return Facets(*self.equalities()[:2], one_row, one_row, zeros, zeros + jnp.inf, zeros, zeros + 1, self.start)


def simplex_gap(gradient: Array, point: Array) -> Array:
    least = gradient.min()
    return linalg.dot(gradient - least, point) + least * (long_total(point) - 1)


def as_count(value: Any, owner: str, things: str) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{owner} takes the number of {things} as a Python integer, not {value!r}.") from None
    if count < 1:
        raise ValueError(f"{owner} needs at least one entry, not {count}.")
    return count
