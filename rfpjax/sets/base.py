"""What a method may ask of a set."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import backend, linalg, lp
from rfpjax.numerics.constraints import Constraints, Walls
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import (
    Layout,
    Node,
    PyTree,
    as_float,
    cast,
    default_dtype,
    is_traced,
    ravel,
    working_dtype,
)
from rfpjax.numerics.reductions import long_total
from rfpjax.numerics.sequences import Sequences
from rfpjax.sets.capabilities import (
    Directions,
    Equalities,
    Inequalities,
    LinearMinimiser,
    LinearRows,
    Membership,
    Pieces,
)
from rfpjax.sets.projections.base import Projection
from rfpjax.solution import RUNNING, Status, earliest, first_status
from rfpjax.tracing.static import by_shape

# A point meets an equality if it misses by under this share of the terms' size. It forgives float32 rounding.
EQUALITY_TOLERANCE = 1e-5


class ConvexSet(Node):
    """A convex set, and a pytree of the arrays that define it.

    Users see `interior` and `contains`. The other methods work on flat vectors of a set that `prepare` returned.
    """

    interior: PyTree  # a point inside, which gives the shape of every point

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls):
            cls.__init__ = backend.lenient(cls.__init__)  # type: ignore[method-assign]

    @backend.lenient
    def contains(self, point: PyTree) -> Array:
        """Whether `point` is in the set. Equalities are met up to rounding."""
        if self.is_large:
            return self.as_stated().contains(point)
        require_membership(self, "contains")
        dtype = working_dtype(self, point) or default_dtype()
        region = self.prepare(dtype)
        flat = ravel(jnp.asarray(point) if isinstance(self.interior, jax.Array) else point).astype(dtype)
        if len(flat) != region.layout.size:
            raise ValueError(f"The set's points have shape {region.layout}, but this one has {len(flat)} entries.")
        return region.inside(flat) & region.meets_equalities(flat)

    def prepare(self, dtype: np.dtype) -> ConvexSet:
        """The set with all its arrays in `dtype`, and any Python function traced."""
        return cast(self, dtype)

    def as_stated(self) -> ConvexSet:
        """The set, with any polytope in it as it was stated, so that preparing it takes no presolve."""
        return self

    @property
    def is_large(self) -> bool:
        """Whether it holds a polytope whose presolve takes seconds."""
        return False

    @property
    def can_prepare(self) -> bool:
        """False if it is too large for anything but `as_stated`."""
        return True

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

    def fault(self) -> Array:
        """The status for what the constructor could not check on traced arrays, or RUNNING."""
        return jnp.int32(RUNNING)

    def equalities(self) -> Equalities:
        return Equalities.of(self.start)

    def equality_rows(self) -> tuple[Array, Array]:
        """(A, b) with a row for each coordinate that may be fixed. That can be n × n."""
        return self.equalities()[:2]

    def directions(self, widths: Array) -> Directions:
        equalities = self.equalities()
        widths = jnp.where(equalities.fixed, 0, widths)
        return Directions(widths, equalities.projector(widths))

    def meets_equalities(self, point: Array) -> Array:
        """Up to rounding in the point's largest entry."""
        A, b, _, fixed, values = self.equalities()
        rounding = linalg.ulp(point) * linalg.largest(jnp.abs(point))
        size = jnp.abs(A).sum(1) * rounding + EQUALITY_TOLERANCE * (jnp.abs(A * point).sum(1) + jnp.abs(b))
        held = jnp.abs(point - values) <= rounding + EQUALITY_TOLERANCE * (jnp.abs(point) + jnp.abs(values))
        return jnp.all(jnp.abs(long_total(A * point) - b) <= size) & jnp.all(held | ~fixed)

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

    # The capabilities. A set that lacks one gives None.

    @property
    def membership(self) -> Membership | None:
        return None

    def inside(self, point: Array) -> Array:
        return require_membership(self, "This method").inside(point)

    @property
    def inequalities(self) -> Inequalities:
        """Those that are known, which may be only some: see `unread`."""
        return Inequalities(lambda _: [], separable=False, unread=f"a {type(self).__name__}")

    @property
    def linear_minimiser(self) -> LinearMinimiser | None:
        return None

    def projection(self) -> Projection | None:
        return None

    @property
    def sequences(self) -> Sequences | None:
        """The decisions whose realisation plans its points are."""
        return None

    def facets(self) -> Facets | None:
        """The set as a bounded polytope, presolved."""
        return None

    def walls(self) -> Walls | None:
        """The set as linear constraints and balls."""
        if (facets := self.facets()) is None:
            return None
        return Walls.of(
            Constraints(facets.rows, facets.targets, facets.equal, facets.lower, facets.upper), facets.start
        )

    def linear_rows(self) -> LinearRows | None:
        """The same, on the host."""
        if not is_polytope(self):
            return None
        facets = Facets(*(np.asarray(part, float) for part in facets_of(self)))  # type: ignore[arg-type]
        used = np.asarray(facets.used > 0)
        least = np.where(facets.equal > 0, facets.targets, -np.inf)
        return LinearRows(lp.as_rows(facets.rows[used]), least[used], facets.targets[used], facets.lower, facets.upper)  # type: ignore[arg-type]

    def pieces(self) -> Pieces:
        """Only a set that can hold a black box has them."""
        raise NotImplementedError

    @property
    def is_simplex(self) -> bool:
        """Whether the points are exactly the probability vectors."""
        return False

    # Derivatives in the set's own arrays.

    def carry(self, moved: Any, point: Array) -> Array:
        """Where `point` goes under the affine map from this set onto `moved`, the same set with other arrays."""
        return point

    def rigid(self) -> PyTree:
        """The arrays that `carry` cannot follow, so that no derivative with respect to them can be given."""
        return self


@by_shape
def is_polytope(region: ConvexSet) -> bool:
    return region.facets() is not None


def facets_of(region: ConvexSet) -> Facets:
    """For a set that `is_polytope`."""
    facets = region.facets()
    assert facets is not None
    return facets


@by_shape
def has_walls(region: ConvexSet) -> bool:
    return region.walls() is not None


def walls_of(region: ConvexSet) -> Walls:
    """For a set that `has_walls`."""
    walls = region.walls()
    assert walls is not None
    return walls


@by_shape
def inequality_shapes(region: ConvexSet) -> list[tuple[str, tuple[int, ...]]]:
    """The kind and shape of each."""
    vector = jnp.pad(region.start, (0, len(region.inequalities.hosts)))
    return [(each.kind, each.slack.shape) for each in region.inequalities.at(vector)]


@by_shape
def has_flat_walls(region: ConvexSet) -> bool:
    return all(each.flat for each in region.inequalities.at(jnp.pad(region.start, (0, len(region.inequalities.hosts)))))


def own_fault(region: ConvexSet) -> Array:
    """For a method that takes a set with no end."""
    fault = region.fault()
    return jnp.where((fault == Status.UNBOUNDED) & region.unbounded().any(), RUNNING, fault)


def start_fault(region: ConvexSet) -> Array:
    """That, or the fault of its start."""
    is_inside = region.inside(region.start) & region.meets_equalities(region.start)
    return earliest(own_fault(region), first_status((~is_inside, Status.START_OUTSIDE)))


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


def as_count(value: Any, owner: str, things: str) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(f"{owner} takes the number of {things} as a Python integer, not {value!r}.") from None
    if count < 1:
        raise ValueError(f"{owner} needs at least one entry, not {count}.")
    return count


def as_shape(shape: int | Sequence[int], owner: str) -> tuple[int, ...]:
    return tuple(as_count(size, owner, "entries") for size in (shape if isinstance(shape, tuple | list) else [shape]))


def as_arrays(value: Any, name: str) -> PyTree:
    """One float array if `value` can be read as one, as a tuple of numbers can. Otherwise a pytree of them."""
    if not (value is None or isinstance(value, tuple | list) or _is_leaf(value)):
        return as_point(value, name)
    try:
        return as_float(value, name)
    except ValueError:
        if not any(hasattr(leaf, "shape") for leaf in jax.tree.leaves(value)) or _is_leaf(value):
            raise
        return as_point(value, name)


def _is_leaf(value: Any) -> bool:
    return jax.tree_util.all_leaves([value])


def as_point(point: PyTree, name: str) -> PyTree:
    """A pytree of float arrays. A list of plain numbers is one array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(leaf, int | float) for leaf in jax.tree.leaves(node))

    return jax.tree.map(lambda leaf: as_float(leaf, name), point, is_leaf=is_array)


def finite_point(point: PyTree, name: str) -> PyTree:
    point = as_point(point, name)
    require_point(point, name)
    return point


def require_point(point: PyTree, name: str) -> None:
    if Layout(point).size == 0:
        raise ValueError(f"{name} has no entries. Give a point inside the set.")
    for leaf in jax.tree.leaves(point):
        require(np.isfinite, f"{name} must be finite.", leaf)


def require_membership(region: ConvexSet, user: str) -> Membership:
    if (membership := region.membership) is None:
        raise ValueError(
            f"{user} needs a membership test, which a Hull lacks. Solve games on it with rfp.DoubleOracle()."
        )
    return membership


def require_set(value: Any, name: str) -> None:
    if not isinstance(value, ConvexSet):
        hint = " Wrap a membership test as rfp.Oracle(contains, interior)." if callable(value) else ""
        raise ValueError(f"{name} must be a set such as rfp.Box or rfp.Oracle, not a {type(value).__name__}.{hint}")
