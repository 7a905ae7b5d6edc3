"""Many sets of one kind, at the cost of one `vmap`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics.constraints import Constraints, Walls
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import Layout, PyTree, Rows, is_traced, joined, parted
from rfpjax.sets.base import ConvexSet, as_shape, require_set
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
from rfpjax.sets.projections.products import Batch
from rfpjax.solution import RUNNING
from rfpjax.tracing.inequalities import Inequality


class Each(ConvexSet):
    """One point of `set` for each index of `shape`, on leading axes.

    With no `shape`, `set` is a batch of sets, as from `jax.vmap(rfp.Ball)(centers, radii)`.

    >>> import jax.numpy as jnp, rfpjax as rfp
    >>> costs = jnp.array([[3.0, 1.0, 2.0], [0.0, 5.0, 4.0]])
    >>> solution = rfp.minimize(lambda P: jnp.sum(costs * P), rfp.Each(rfp.Simplex(3), 2))
    >>> solution.x.argmax(1).tolist()
    [1, 0]
    """

    static = ("shared", "rows", "_layout", "_bounded")

    def __init__(self, set: ConvexSet, shape: int | Sequence[int] | None = None) -> None:
        require_set(set, "Each's set")
        self.part, self.shared = set, shape is not None
        axes = _batch_shape(set) if shape is None else as_shape(shape, "Each")
        one = self._one(0).layout
        self.rows = Rows(math.prod(axes), tuple(map(math.prod, one.shapes)))
        self._layout = Layout(jax.tree.map(lambda leaf: leaf.update(shape=axes + leaf.shape), one.example()))
        stated = self.as_stated()
        self._bounded = stated.part.bounded
        if not self.shared and stated.can_be_unbounded and not is_traced(set):  # `vmap` hid the bounds from the set.
            with jax.ensure_compile_time_eval():
                self._bounded = not stated.unbounded().any()

    @staticmethod
    def of(parts: Sequence[ConvexSet]) -> Each:
        """Prepared sets of one structure, whose flat points follow one another."""
        shared, rows = not jax.tree.leaves(parts[0]), Rows(len(parts), (parts[0].layout.size,))
        part = parts[0] if shared else _stacked(list(parts))
        layout = Layout(jax.ShapeDtypeStruct((rows.count, *rows.sizes), np.float32))
        return object.__new__(Each).replace(part=part, shared=shared, rows=rows, _layout=layout, _bounded=part.bounded)

    def _one(self, index: int) -> Any:
        return self.part if self.shared else _entry(self.part, index)

    def _map(self, function: Callable[..., Any], *columns: Any) -> Any:
        """`function(part, *rows)` for each index."""
        axes = (None if self.shared else 0, *[0] * len(columns))
        return jax.vmap(function, axes, axis_size=self.rows.count)(self.part, *columns)

    def _over(self, function: Callable[..., Any], *vectors: Array) -> Any:
        """The same, of flat vectors."""
        return self._map(function, *map(self.rows.split, vectors))

    def _blocks(self, matrices: Array) -> Array:
        """The parts' rows (count, p, size), in the whole's coordinates."""
        is_own = jnp.eye(self.rows.count, dtype=bool)[:, None, :, None]
        spread = jnp.where(is_own, matrices[:, :, None], 0)
        return jax.vmap(self.rows.join)(spread.reshape(len(spread) * spread.shape[1], *spread.shape[2:]))

    def prepare(self, dtype: np.dtype) -> Each:
        prepared = self.part.prepare(dtype) if self.shared else self._map(lambda part: part.prepare(dtype))
        return self.replace(part=prepared, _bounded=self._bounded and prepared.bounded)

    def as_stated(self) -> Each:
        return self if (part := self.part.as_stated()) is self.part else self.replace(part=part)

    @property
    def layout(self) -> Layout:
        return self._layout

    @property
    def span(self) -> int:
        return self.rows.count * self._one(0).span

    @property
    def start(self) -> Array:
        return self.rows.join(self._map(lambda part: part.start))

    @property
    def interior(self) -> PyTree:
        return self.layout.unravel(self.start)

    def fault(self) -> Array:
        if self.shared:
            return self.part.fault()
        faults = self._map(lambda part: part.fault())
        return faults[jnp.argmax(faults != RUNNING)]

    def equalities(self) -> Equalities:
        A, b, slack, fixed, values = self._map(lambda part: part.equalities())
        return Equalities(self._blocks(A), b.ravel(), slack.ravel(), self.rows.join(fixed), self.rows.join(values))

    def equality_rows(self) -> tuple[Array, Array]:
        A, b = self._map(lambda part: part.equality_rows())
        return self._blocks(A), b.ravel()

    def meets_equalities(self, point: Array) -> Array:
        return self._over(lambda part, own: part.meets_equalities(own), point).all()

    def directions(self, widths: Array) -> Directions:
        def project(vectors: Array) -> Array:
            shares = jax.vmap(self.rows.split, out_axes=1)(vectors)
            found = self._map(lambda part, w, own: part.directions(w).project(own), self.rows.split(widths), shares)
            return jax.vmap(self.rows.join, 1)(found)

        return Directions(self.rows.join(self._over(lambda part, own: part.directions(own).widths, widths)), project)

    @property
    def bounded(self) -> bool:
        return self._bounded

    @property
    def can_be_unbounded(self) -> bool:
        return self.part.can_be_unbounded

    def unbounded(self) -> Array:
        return self.rows.join(self._map(lambda part: part.unbounded()))

    @property
    def membership(self) -> Membership | None:
        if (test := self._one(0).membership) is None:
            return None

        def inside(point: Array) -> Array:
            return self._over(lambda part, own: part.inside(own), point).all()

        def chord(point: Array, direction: Array) -> tuple[Array, Array]:
            lows, highs = self._over(lambda part, *own: part.membership.chord(*own), point, direction)
            return lows.max(), highs.min()

        inner = None if test.inner_radius is None else self._map(lambda part: part.membership.inner_radius).min()
        outer = None if test.outer_radius is None else self._map(lambda part: part.membership.outer_radius).sum()
        return Membership(inside, test.chord and chord, inner, outer)

    @property
    def inequalities(self) -> Inequalities:
        one, count = self._one(0).inequalities, self.rows.count

        def at(vector: Array) -> list[Inequality]:
            point, epigraphs = parted(vector, [self.layout.size, count * len(one.hosts)])
            kinds: list[Inequality] = []

            def slacks(part: ConvexSet, *own: Array) -> list[Array]:
                kinds.extend(part.inequalities.at(joined(own, vector.dtype)))
                return [each.slack for each in kinds]

            found = self._map(slacks, self.rows.split(point), epigraphs.reshape(count, len(one.hosts)))
            pairs = zip(kinds, found, strict=True)
            return [kind._replace(slack=slack) for kind, batch in pairs for slack in _unbatched(batch)]

        def epigraph(point: Array, excess: Array) -> Array:
            return self._over(lambda part, own: part.inequalities.epigraph(own, excess), point).ravel()

        def comparisons(point: Array) -> list[Array]:
            found = self._over(lambda part, own: part.inequalities.comparisons(own), point)
            return [slack for batch in found for slack in _unbatched(batch)]

        def gap(gradient: Array, point: Array) -> Array:
            return self._over(lambda part, *own: part.inequalities.enclosing_gap(*own), gradient, point).sum()

        hosts = one.hosts
        if len(hosts):
            hosts = np.where(hosts < 0, -1, self.rows.split(np.arange(self.layout.size))[:, hosts]).ravel()
        return Inequalities(at, one.enclosing_gap and gap, one.separable, one.unread, hosts, epigraph, comparisons)

    @property
    def linear_minimiser(self) -> LinearMinimiser | None:
        if (one := self._one(0).linear_minimiser) is None:
            return None

        def gap(gradient: Array, point: Array) -> Array:
            return self._over(lambda part, *own: part.linear_minimiser.gap(*own), gradient, point).sum()

        def vertex(weights: np.ndarray) -> np.ndarray:
            shares = enumerate(self.rows.split(weights))
            return self.rows.join(np.stack([self._one(index).linear_minimiser.vertex(own) for index, own in shares]))

        return LinearMinimiser(gap, one.vertex and vertex)

    def projection(self) -> Projection | None:
        found = self.part.projection() if self.shared else self._map(lambda part: part.projection())
        return None if found is None else Batch(found, self.rows, self.shared)

    def facets(self) -> Facets | None:
        if (parts := self._map(lambda part: part.facets())) is None:
            return None
        slack = jnp.broadcast_to(parts.implied_slack.reshape(self.rows.count, -1), parts.targets.shape)
        by_row = {name: getattr(parts, name).ravel() for name in ("targets", "equal", "used")}
        by_coordinate = {name: self.rows.join(getattr(parts, name)) for name in ("lower", "upper", "floor", "ceiling")}
        return Facets(
            self._blocks(parts.rows), **by_row, **by_coordinate, start=self.start, implied_slack=slack.ravel()
        )

    def walls(self) -> Walls | None:
        if (parts := self._map(lambda part: part.walls())) is None:
            return None
        (rows, targets, equal, lower, upper), join = parts.flat, self.rows.join
        flat = Constraints(self._blocks(rows), targets.ravel(), equal.ravel(), join(lower), join(upper))
        return Walls(flat, self._blocks(parts.members), join(parts.centre), join(parts.axes))

    def linear_rows(self) -> LinearRows | None:
        if (first := self._one(0).linear_rows()) is None:
            return None
        parts = [first if self.shared else self._one(index).linear_rows() for index in range(self.rows.count)]
        whole, order = (
            LinearRows.product(parts),
            self.rows.join(np.arange(self.layout.size).reshape(self.rows.count, -1)),
        )
        return whole._replace(rows=whole.rows[:, order], lower=whole.lower[order], upper=whole.upper[order])

    def pieces(self) -> Pieces:
        return Pieces(
            [(own, self._one(index)) for index, own in enumerate(self.rows.split(np.arange(self.layout.size)))]
        )

    def carry(self, moved: Each, point: Array) -> Array:
        axis = None if self.shared else 0
        carry = jax.vmap(lambda part, other, own: part.carry(other, own), (axis, axis, 0))
        return self.rows.join(carry(self.part, moved.part, self.rows.split(point)))

    def rigid(self) -> PyTree:
        return self.part.rigid()


@jax.jit
def _stacked(parts: list[ConvexSet]) -> ConvexSet:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)


@jax.jit
def _entry(batch: ConvexSet, index: int) -> ConvexSet:
    return jax.tree.map(lambda leaf: leaf[index], batch)


def _unbatched(slacks: Array) -> list[Array]:
    """Vectors of slacks become one. Each matrix stays an inequality of its own."""
    return [slacks.ravel()] if slacks.ndim == 2 else list(slacks)


def _batch_shape(batch: ConvexSet) -> tuple[int, ...]:
    shapes = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(batch)}
    if len(shapes) != 1 or shapes & {(), (0,)}:
        raise ValueError(
            f"Each needs a shape, as this {type(batch).__name__} is one set. With no shape it takes a batch of sets, "
            "as from jax.vmap(rfp.Ball)(centers, radii)."
        )
    return shapes.pop()
