"""What a method may ask of a set."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import Facets
from rfpjax.numerics.lp import LinearProgram
from rfpjax.numerics.pytree import Layout, Node, PyTree, cast, default_dtype, is_traced, ravel, working_dtype
from rfpjax.solution import RUNNING

# A point meets an equality if it misses by under this share of the terms' size. It forgives float32 rounding.
EQUALITY_TOLERANCE = 1e-5


class ConvexSet(Node):
    """A bounded convex set, and a pytree of the arrays that define it.

    Users see `interior` and `contains`. The other methods work on flat vectors of a set that `prepare` returned.
    """

    interior: PyTree  # a point inside, which gives the shape of every point

    def contains(self, point: PyTree) -> Array:
        """Whether `point` is in the set. Equalities are met up to rounding."""
        require_membership(self, "contains")
        dtype = working_dtype(self, point) or default_dtype()
        region = self.prepare(dtype)
        flat = ravel(jnp.asarray(point) if isinstance(self.interior, jax.Array) else point).astype(dtype)
        if len(flat) != region.layout.size:
            raise ValueError(f"The set's points have shape {region.layout}, but this one has {len(flat)} entries.")
        return region.inside(flat) & region.on_plane(flat)

    def require_bounded(self) -> None:
        """Raise if the set is known to be unbounded. A constructor allows that, for use in an `Intersection`."""

    def prepare(self, dtype: np.dtype) -> ConvexSet:
        """The set with all its arrays in `dtype`, and any Python function traced."""
        return cast(self, dtype)

    @property
    def layout(self) -> Layout:
        return Layout(self.interior)

    @property
    def span(self) -> int:
        """An upper bound on the dimension that is known before run time."""
        return self.layout.size

    @property
    def start(self) -> Array:
        return ravel(self.interior)

    @property
    def calls_lapack(self) -> bool:
        return False

    @property
    def tests_membership(self) -> bool:
        return True

    def vertex(self, weights: np.ndarray) -> np.ndarray:
        """On the host: one of finitely many points, which maximises `weights · v` over the set."""
        if not self.lists_facets:
            raise ValueError("DoubleOracle needs a Hull, Simplex, Box, Polytope or Product of them on each side.")
        facets = jax.device_get(self.facets())
        targets = np.where(facets.used, facets.targets, np.inf)
        program = LinearProgram(-weights / (np.abs(weights).max() or 1), facets.lower, facets.upper)
        return (
            program.add_rows(facets.rows, np.where(facets.used & facets.equal, targets, -np.inf), targets).solve().point
        )

    def inside(self, point: Array) -> Array:
        """The membership test, for a point that meets the equalities."""
        raise NotImplementedError

    def on_plane(self, point: Array) -> Array:
        """Whether the point meets the equalities, up to rounding in its largest entry."""
        matrix, targets = self.equalities()
        size = jnp.abs(matrix).sum(1) * linalg.ulp(point) * jnp.abs(point).max()
        size += EQUALITY_TOLERANCE * (linalg.dot(jnp.abs(matrix), jnp.abs(point)) + jnp.abs(targets))
        return jnp.all(jnp.abs(linalg.dot(matrix, point) - targets) <= size)

    def equalities(self) -> tuple[Array, Array]:
        """(A, b) with A x = b on the set. Rows may be redundant or zero."""
        start = self.start
        return jnp.zeros((0, len(start)), start.dtype), start[:0]

    def fault(self) -> Array:
        """The status for what the constructor could not check on traced arrays, or RUNNING."""
        return jnp.int32(RUNNING)

    def radii(self) -> tuple[Array | None, Array | None]:
        """A distance from `start` that is surely inside, and one that is surely outside."""
        return None, None

    def chord(self, point: Array, direction: Array) -> tuple[Array, Array] | None:
        """An interval that holds every t with `point + t * direction` in the set, or None if it is not known."""
        return None

    @property
    def supports(self) -> bool:
        """Whether the set can minimise a linear function."""
        return False

    def descent(self, gradient: Array, point: Array) -> Array:
        """A proven upper bound on `gradient · (point - v)` over all v in the set. Infinite unless it `supports`."""
        return jnp.full((), jnp.inf, gradient.dtype)

    @property
    def lists_facets(self) -> bool:
        return False

    @property
    def is_simplex(self) -> bool:
        """Whether the points are exactly the probability vectors."""
        return False

    def facets(self) -> Facets:
        """The set as a polytope, where `lists_facets` is true."""
        raise NotImplementedError

    def carry(self, moved: Any, point: Array) -> Array:
        """Where `point` goes under the affine map from this set onto `moved`, the same set with other arrays."""
        raise NotImplementedError

    def rigid(self) -> PyTree:
        """The arrays that `carry` cannot follow, so that no derivative with respect to them can be given."""
        return self


def pin(mask: Array, values: Array) -> tuple[Array, Array]:
    """Equalities that hold the coordinates in `mask` at `values`."""
    return jnp.diag(mask.astype(values.dtype)), jnp.where(mask, values, 0)


def linear_chord(slack: Array, rate: Array) -> tuple[Array, Array]:
    """The interval of t with `t * rate ≤ slack` in every entry."""
    limit = jnp.maximum(slack, 0) / jnp.where(rate == 0, 1, rate)
    return jnp.max(limit, where=rate < 0, initial=-jnp.inf), jnp.min(limit, where=rate > 0, initial=jnp.inf)


def require(test: Callable[..., Any], message: str, *arrays: Array) -> None:
    """Raise unless `test` holds everywhere on the arrays. Traced arrays are left to the set's `fault`."""
    if not is_traced(arrays) and not np.all(test(*map(np.asarray, arrays))):
        raise ValueError(message)


def require_membership(region: ConvexSet, user: str) -> None:
    if not region.tests_membership:
        raise ValueError(
            f"{user} needs a membership test, which a Hull lacks. Solve games on it with rfp.DoubleOracle()."
        )


def require_set(value: Any, name: str) -> None:
    if not isinstance(value, ConvexSet):
        hint = " Wrap a membership test as rfp.Oracle(contains, interior)." if callable(value) else ""
        raise ValueError(f"{name} must be a set such as rfp.Box or rfp.Oracle, not a {type(value).__name__}.{hint}")
