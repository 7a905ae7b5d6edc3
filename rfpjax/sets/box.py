"""The two polytopes that have closed forms for everything."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.constraints import Constraints, Walls
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import Layout, PyTree, as_float, default_dtype, is_traced, ravel, working_dtype
from rfpjax.numerics.reductions import long_total
from rfpjax.sets.base import ConvexSet, as_arrays, as_count, as_shape, box_gap, linear_chord, require
from rfpjax.sets.capabilities import Equalities, Inequalities, LinearMinimiser, Membership
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.boxes import Cube, Origin, Space
from rfpjax.sets.projections.budgets import Probabilities
from rfpjax.solution import Status, first_status
from rfpjax.tracing.inequalities import Inequality


class Box(ConvexSet):
    """The arrays x with `lower ≤ x ≤ upper`. The bounds broadcast against each other, and may be equal.

    A bound may be infinite, as for multipliers in `Box(jnp.zeros(m), jnp.inf)`. It may be a pytree, such as a
    dictionary of arrays, and the other is then a like one or a single number.
    """

    static = ("_bounded",)

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        with jax.ensure_compile_time_eval():
            given = as_arrays(lower, "Box's lower"), as_arrays(upper, "Box's upper")
            self.lower, self.upper = _broadcast(*given)
        if self.layout.size == 0:
            raise ValueError("Box's bounds have no entries.")
        for ends in zip(jax.tree.leaves(self.lower), jax.tree.leaves(self.upper), strict=True):
            require(lambda a, b: ~np.isnan(a) & ~np.isnan(b), "Box's bounds hold a NaN.", *ends)
            require(np.less_equal, "The Box is empty: lower exceeds upper. Swap or correct them.", *ends)
            require(lambda a: a < np.inf, "The Box is empty: a lower bound is +inf.", ends[0])
            require(lambda b: b > -np.inf, "The Box is empty: an upper bound is -inf.", ends[1])
        bounds = jax.tree.leaves(given)  # Broadcasting against a traced bound hides a known one.
        self._bounded = all(is_traced(bound) or bool(np.isfinite(np.asarray(bound)).all()) for bound in bounds)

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
    def interior(self) -> PyTree:
        return jax.tree.map(_centre, self.lower, self.upper)

    @property
    def layout(self) -> Layout:
        return Layout(self.lower)

    def _ends(self) -> tuple[Array, Array]:
        return ravel(self.lower), ravel(self.upper)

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
        lower, upper = self._ends()
        return first_status(
            (~jnp.all(lower <= upper), Status.START_OUTSIDE),
            (~jnp.all(jnp.isfinite(upper - lower)), Status.UNBOUNDED),
        )

    def _chord(self, point: Array, direction: Array) -> tuple[Array, Array]:
        lower, upper = self._ends()
        return linear_chord(jnp.concatenate([upper - point, point - lower]), jnp.concatenate([direction, -direction]))

    @property
    def linear_minimiser(self) -> LinearMinimiser:
        return LinearMinimiser(self._gap, self._vertex)

    def _gap(self, gradient: Array, point: Array) -> Array:
        return box_gap(gradient, point, *self._ends())

    def projection(self) -> Projection:
        return Cube(*self._ends(), self.start, exact=True)

    def facets(self) -> Facets | None:
        rows, ends, none = self.equalities()[:2], self._ends(), jnp.zeros(0, bool)
        return Facets(*rows, none, none, *ends, *ends, self.start) if self.bounded else None

    def walls(self) -> Walls:
        return Walls.of(Constraints.box(*self._ends()))

    def _vertex(self, weights: np.ndarray) -> np.ndarray:
        return np.where(weights > 0, *(np.asarray(end, float) for end in self._ends()[::-1]))

    def carry(self, moved: Box, point: Array) -> Array:
        lower, upper = self._ends()
        share = jnp.where(upper > lower, (point - lower) / jnp.where(upper > lower, upper - lower, 1), 0.5)
        return point + (1 - share) * (ravel(moved.lower) - lower) + share * (ravel(moved.upper) - upper)

    def rigid(self) -> PyTree:
        return ()


def _broadcast(lower: PyTree, upper: PyTree) -> tuple[PyTree, PyTree]:
    shapes = Layout(lower), Layout(upper)
    try:
        lower, upper = (
            jax.tree.map(lambda _, own=own: own, other) if isinstance(own, Array) and not own.ndim else own
            for own, other in ((lower, upper), (upper, lower))
        )
        lower = jax.tree.map(lambda *ends: jnp.broadcast_arrays(*ends)[0], lower, upper)
        return lower, jax.tree.map(lambda *ends: jnp.broadcast_arrays(*ends)[1], lower, upper)
    except (TypeError, ValueError):
        raise ValueError(f"Box's bounds have shapes {shapes[0]} and {shapes[1]}, which differ.") from None


def _centre(lower: Array, upper: Array) -> Array:
    """Where there is none, the point nearest to 0 that is a unit or so from the bound."""
    low, high = (jnp.where(jnp.isinf(bound), 0, bound) for bound in (lower, upper))
    least = jnp.where(jnp.isinf(lower), -jnp.inf, low + jnp.maximum(jnp.abs(low) / 2, 1))
    most = jnp.where(jnp.isinf(upper), jnp.inf, high - jnp.maximum(jnp.abs(high) / 2, 1))
    centre = jnp.clip(low / 2 + high / 2, low, high)
    return jnp.where(jnp.isinf(lower) | jnp.isinf(upper), jnp.clip(0, least, most), centre)


class Reals(Box):
    """All arrays of a shape, such as a model's weights.

    >>> import rfpjax as rfp
    >>> round(float(rfp.minimize(lambda x: (x[0] - 3) ** 2 + 1, rfp.Reals(1)).x[0]), 2)
    3.0
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        if isinstance(shape, Mapping):
            raise ValueError("Reals takes one shape. For several arrays, use Reals.like(tree).")
        with jax.ensure_compile_time_eval():
            super().__init__(jnp.full(as_shape(shape, "Reals"), -jnp.inf), jnp.inf)

    @staticmethod
    def like(tree: PyTree) -> Reals:
        """Every pytree of this structure and these shapes, such as a model's parameters. Its values are not used.

        >>> import jax.numpy as jnp, rfpjax as rfp
        >>> loss = lambda p: jnp.sum((p["weights"] - 2) ** 2) + (p["bias"] + 1) ** 2
        >>> round(float(rfp.minimize(loss, rfp.Reals.like({"weights": jnp.ones(3), "bias": 0.0})).x["bias"]), 2)
        -1.0
        """

        def filled(leaf: Any, end: float) -> Array:
            leaf = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else as_float(leaf, "Each leaf of Reals.like's tree")
            return jnp.full(leaf.shape, end, working_dtype(leaf))

        with jax.ensure_compile_time_eval():
            lower, upper = (jax.tree.map(partial(filled, end=end), tree) for end in (-jnp.inf, jnp.inf))
        if Layout(lower).size == 0:
            raise ValueError("Reals.like needs a tree with at least one number in it.")
        return object.__new__(Reals).replace(lower=lower, upper=upper, _bounded=False)

    def projection(self) -> Projection:
        return Space(jnp.zeros_like(self.start))

    def _bounds(self, point: Array) -> list[Inequality]:
        return []


class Nobody(Box):
    """The set of a rival who is not there: the one number 0. It has no arrays, so all that it does is constant."""

    static = ("dtype",)
    bounded, can_be_unbounded, span = True, False, 0

    def __init__(self, dtype: np.dtype | None = None) -> None:
        self.dtype = dtype

    def prepare(self, dtype: np.dtype) -> Nobody:
        return Nobody(dtype)

    @property
    def interior(self) -> Any:
        return np.zeros((), self.dtype or default_dtype())

    lower = upper = interior

    def projection(self) -> Projection:
        return Origin(self.start)

    def walls(self) -> Walls:
        none = jnp.zeros(0, self.dtype)
        return Walls.of(Constraints.box(none, none))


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
        return Probabilities(self.n, self.start.dtype)

    def facets(self) -> Facets:
        zeros, one_row = jnp.zeros(self.n, self.dtype), jnp.ones(1, bool)
        return Facets(*self.equalities()[:2], one_row, one_row, zeros, zeros + jnp.inf, zeros, zeros + 1, self.start)


def simplex_gap(gradient: Array, point: Array) -> Array:
    least = gradient.min()
    return linalg.dot(gradient - least, point) + least * (long_total(point) - 1)
