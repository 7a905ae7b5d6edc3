"""What a method may ask of a set."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import (
    Layout,
    Node,
    PyTree,
    cast,
    default_dtype,
    is_traced,
    joined,
    parted,
    ravel,
    working_dtype,
)
from rfpjax.numerics.reductions import long_total
from rfpjax.solution import RUNNING
from rfpjax.tracing.inequalities import Inequality

# A point meets an equality if it misses by under this share of the terms' size. It forgives float32 rounding.
EQUALITY_TOLERANCE = 1e-5


class ConvexSet(Node):
    """A convex set, and a pytree of the arrays that define it.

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
        return region.inside(flat) & region.meets_equalities(flat)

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
        raise ValueError("DoubleOracle needs a Hull, Simplex, Box, Polytope or Product of them on each side.")

    def inside(self, point: Array) -> Array:
        """The membership test, for a point that meets the equalities."""
        raise NotImplementedError

    def meets_equalities(self, point: Array) -> Array:
        """Whether the point meets the equalities, up to rounding in its largest entry."""
        (matrix, targets), (fixed, values) = self.plane(), self.fixed()
        rounding = linalg.ulp(point) * jnp.abs(point).max()
        size = jnp.abs(matrix).sum(1) * rounding
        size += EQUALITY_TOLERANCE * (jnp.abs(matrix * point).sum(1) + jnp.abs(targets))
        held = jnp.abs(point - values) <= rounding + EQUALITY_TOLERANCE * (jnp.abs(point) + jnp.abs(values))
        return jnp.all(jnp.abs(long_total(matrix * point) - targets) <= size) & jnp.all(held | ~fixed)

    def fixed(self) -> tuple[Array, Array]:
        """Which coordinates cannot move, and their values."""
        if self.lists_facets:
            facets = self.facets()
            return ~facets.free, jnp.where(facets.free, 0, facets.lower)
        return jnp.zeros(self.layout.size, bool), self.start

    def plane(self) -> tuple[Array, Array]:
        """(A, b) with A x = b on the set, apart from what is `fixed`. Rows may be redundant or zero."""
        if self.lists_facets:
            facets = self.facets()
            equal = facets.equal & facets.used
            return jnp.where(equal[:, None], facets.rows, 0), jnp.where(equal, facets.targets, 0)
        return jnp.zeros((0, self.layout.size), self.start.dtype), jnp.zeros(0, self.start.dtype)

    def implied_slack(self) -> Array:
        """(p,) How far a point of the set can be from each row of `plane`, where that equality was only inferred."""
        return jnp.zeros_like(self.plane()[1])

    def equalities(self) -> tuple[Array, Array]:
        """`plane` with a row for each coordinate that may be fixed. That can be n × n."""
        return self.plane()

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

    def linear_gap(self, gradient: Array, point: Array) -> Array:
        """A proven upper bound on `gradient · (point - v)` over all v in the set. Infinite unless it `supports`."""
        return jnp.full((), jnp.inf, gradient.dtype)

    def enclosing_gap(self, gradient: Array, point: Array) -> Array:
        """A cheap `linear_gap`, over a simple set that encloses this one. It suits what the inequalities' multipliers
        leave over."""
        if not self.lists_facets:
            return self.linear_gap(gradient, point)
        facets = self.facets()
        return box_gap(gradient, point, facets.floor, facets.ceiling)

    @property
    def bounded(self) -> bool:
        """False if the set is meant to have no end in some direction."""
        return True

    @property
    def can_be_unbounded(self) -> bool:
        """False if that is ruled out whatever the set's numbers are, traced or not."""
        return False

    def unbounded(self) -> Array:
        """(n,) Which coordinates have no end."""
        return jnp.zeros(self.layout.size, bool)

    @property
    def unread(self) -> str | None:
        """What keeps `walls` from being all of the set's inequalities, or None."""
        return None if self.lists_facets else f"a {type(self).__name__}"

    @property
    def hosts(self) -> np.ndarray:
        """(epigraph variables,) The one coordinate that each epigraph variable's kink depends on, or -1: see
        `tracing.walls`."""
        return np.zeros(0, int)

    @property
    def epigraph_size(self) -> int:
        """How many more coordinates `walls` takes."""
        return len(self.hosts)

    def epigraph(self, point: Array, excess: Array) -> Array:
        """(epigraph variables,) Values for them, which leave `excess` to their own inequalities."""
        return jnp.zeros(0, point.dtype)

    def walls(self, vector: Array) -> list[Inequality]:
        """The inequalities at a point that is followed by its epigraph variables."""
        facets = self.facets()
        slack = jnp.where(facets.barred, facets.slack(vector), jnp.inf)
        rows, bounds = parted(slack, [len(facets.rows), 2 * len(vector)])
        return [Inequality(rows, "rows", True), Inequality(bounds, "bounds", True)]

    @property
    def concave(self) -> bool:
        """Whether every inequality's slack is known to be concave, so that multipliers on them prove bounds."""
        return self.lists_facets

    @property
    def separable(self) -> bool:
        """Whether the second derivatives of every slack form a diagonal matrix, which is 0 for the epigraph
        variables."""
        return self.lists_facets

    def comparisons(self, point: Array) -> list[Array]:
        """The slacks of the inequalities that could be read, as functions of the point alone."""
        return [wall.slack for wall in self.walls(point)]

    def slacks(self, point: Array) -> Array:
        """(W,) Those of them that are not matrices."""
        return joined((slack for slack in self.comparisons(point) if slack.ndim == 1), point.dtype)

    @property
    def factors(self) -> list[ConvexSet]:
        """The sets of which this one is the product."""
        return [self]

    @property
    def aligned(self) -> bool:
        """Whether each of `slacks` bounds a single coordinate."""
        return all(kind != "rows" or not shape[0] for kind, shape in self.inequality_shapes())

    def inequality_shapes(self) -> list[tuple[str, tuple[int, ...]]]:
        """The kind and shape of each inequality, found without computing any."""
        found: list[tuple[str, tuple[int, ...]]] = []

        def note(region: ConvexSet) -> None:
            vector = jnp.pad(region.start, (0, region.epigraph_size))
            found.extend((wall.kind, wall.slack.shape) for wall in region.walls(vector))

        jax.eval_shape(note, self)
        return found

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


def box_gap(gradient: Array, point: Array, lower: Array, upper: Array) -> Array:
    return jnp.sum(gradient * jnp.where(gradient == 0, 0, point - jnp.where(gradient > 0, lower, upper)))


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
