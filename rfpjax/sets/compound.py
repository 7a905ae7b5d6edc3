"""Sets made from other sets."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from rfpjax.numerics.constraints import Walls
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import Layout, PyTree, cast, flat_on_host, joined, parted, ravel
from rfpjax.sets.base import ConvexSet, finite_point, require_membership, require_set
from rfpjax.sets.capabilities import (
    Directions,
    Equalities,
    Inequalities,
    LinearGap,
    LinearMinimiser,
    LinearRows,
    Membership,
    Pieces,
)
from rfpjax.sets.each import Each
from rfpjax.sets.oracle import require_start
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.products import Stack
from rfpjax.sets.projections.reading import read_projection
from rfpjax.solution import RUNNING, Status, earliest
from rfpjax.tracing.black_box import calls_in
from rfpjax.tracing.inequalities import Inequality

T = TypeVar("T")
# From this many like factors in a row, a `Product` takes them as one `Each`.
LEAST_RUN = 3


class _Compound(ConvexSet):
    sets: tuple[ConvexSet, ...]

    def _adopt(self, sets: tuple[ConvexSet, ...]) -> None:
        name = type(self).__name__
        if not sets:
            raise ValueError(f"{name} needs at least one set.")
        for part in sets:
            require_set(part, f"Each part of a {name}")
        self.sets = sets

    def _split(self, vector: Any) -> list[Any]:
        """Each part's share of a vector."""
        raise NotImplementedError

    def _each(self, functions: Iterable[Callable[..., Any]], *vectors: Any) -> list[Any]:
        """Each part's function of its share of the vectors."""
        return [function(*shares) for function, *shares in zip(functions, *map(self._split, vectors), strict=True)]

    def _stack(self, matrices: Sequence[Array]) -> Array:
        """The parts' rows, in the whole's coordinates."""
        raise NotImplementedError

    def _gap(self, gaps: Sequence[Any]) -> LinearGap:
        """The whole's linear gap, from the parts'."""
        raise NotImplementedError

    def pieces(self) -> Pieces:
        return Pieces(list(zip(self._split(np.arange(self.layout.size)), self.sets, strict=True)))

    def equality_rows(self) -> tuple[Array, Array]:
        A, b = zip(*(part.equality_rows() for part in self.sets), strict=True)
        return self._stack(A), jnp.concatenate(b)

    def meets_equalities(self, point: Array) -> Array:
        return functools.reduce(jnp.logical_and, self._each((part.meets_equalities for part in self.sets), point))

    @property
    def membership(self) -> Membership | None:
        tests = [test for part in self.sets if (test := part.membership) is not None]

        def inside(point: Array) -> Array:
            return functools.reduce(jnp.logical_and, self._each((test.inside for test in tests), point))

        def chord(point: Array, direction: Array) -> tuple[Array, Array]:
            chords = self._each((test.chord or (lambda *_: None) for test in tests), point, direction)
            lows, highs = zip(*filter(None, chords), strict=True)
            return functools.reduce(jnp.maximum, lows), functools.reduce(jnp.minimum, highs)

        whole = Membership(inside, chord if any(test.chord for test in tests) else None, *self._radii(tests))
        return whole if len(tests) == len(self.sets) else None

    def _radii(self, tests: Sequence[Membership]) -> tuple[Array | None, Array | None]:
        return None, None

    @property
    def inequalities(self) -> Inequalities:
        parts, size = [part.inequalities for part in self.sets], self.layout.size

        def at(vector: Array) -> list[Inequality]:
            point, *epigraphs = parted(vector, [size, *(len(part.hosts) for part in parts)])
            triples = zip(parts, self._split(point), epigraphs, strict=True)
            return [each for part, *own in triples for each in part.at(joined(own, point.dtype))]

        def epigraph(point: Array, excess: Array) -> Array:
            pairs = zip(parts, self._split(point), strict=True)
            return joined((part.epigraph(piece, excess) for part, piece in pairs), point.dtype)

        pairs = zip(parts, self._split(np.arange(size)), strict=True)
        return Inequalities(
            at,
            self._gap([part.enclosing_gap for part in parts]) if all(part.concave for part in parts) else None,
            all(part.separable for part in parts),
            next((part.unread for part in parts if part.unread), None),
            np.concatenate([np.append(coordinates, -1)[part.hosts] for part, coordinates in pairs]),
            epigraph,
            lambda point: [slack for own in self._each((p.comparisons for p in parts), point) for slack in own],
        )


class Product(_Compound):
    """The tuples that hold one point of each set."""

    static = ("grouped",)

    def __init__(self, *sets: ConvexSet) -> None:
        self._adopt(sets)
        self.grouped: Layout | None = None  # that of the factors as they were given, once `sets` holds runs of them

    def prepare(self, dtype: np.dtype) -> Product:
        runs = [list(run) for _, run in itertools.groupby((part.prepare(dtype) for part in self.sets), _kind)]
        sets = tuple(part for run in runs for part in (run if len(run) < LEAST_RUN else [Each.of(run)]))
        return self.replace(sets=sets, grouped=self.layout if len(sets) < len(self.sets) else self.grouped)

    def as_stated(self) -> Product:
        sets = tuple(part.as_stated() for part in self.sets)
        return self if all(map(operator.is_, sets, self.sets)) else self.replace(sets=sets)

    @property
    def is_large(self) -> bool:
        return any(part.is_large for part in self.sets)

    @property
    def can_prepare(self) -> bool:
        return all(part.can_prepare for part in self.sets)

    def linear_rows(self) -> LinearRows | None:
        return (
            None if (parts := _all([part.linear_rows() for part in self.sets])) is None else LinearRows.product(parts)
        )

    @property
    def interior(self) -> PyTree:
        points = tuple(part.interior for part in self.sets)
        return points if self.grouped is None else self.grouped.unravel(ravel(points))

    @property
    def start(self) -> Array:
        return jnp.concatenate([part.start for part in self.sets])

    @property
    def layout(self) -> Layout:
        return self.grouped or Layout(tuple(part.layout.example() for part in self.sets))

    @property
    def span(self) -> int:
        return sum(part.span for part in self.sets)

    def _split(self, vector: Any) -> list[Any]:
        return parted(vector, [part.layout.size for part in self.sets])

    def _stack(self, matrices: Sequence[Array]) -> Array:
        return block_diag(*matrices)

    def _gap(self, gaps: Sequence[Any]) -> LinearGap:
        return lambda gradient, point: jnp.stack(self._each(gaps, gradient, point)).sum()

    def equalities(self) -> Equalities:
        A, *vectors = zip(*(part.equalities() for part in self.sets), strict=True)
        return Equalities(self._stack(A), *(joined(parts, parts[0].dtype) for parts in vectors))

    def directions(self, widths: Array) -> Directions:
        parts = self._each((part.directions for part in self.sets), widths)
        ends = np.cumsum([len(part.widths) for part in parts])[:-1]

        def project(vectors: Array) -> Array:
            pairs = zip(parts, jnp.split(vectors, ends, 1), strict=True)
            return jnp.concatenate([part.project(own) for part, own in pairs], 1)

        return Directions(jnp.concatenate([part.widths for part in parts]), project)

    @property
    def bounded(self) -> bool:
        return all(part.bounded for part in self.sets)

    @property
    def can_be_unbounded(self) -> bool:
        return any(part.can_be_unbounded for part in self.sets)

    def unbounded(self) -> Array:
        return jnp.concatenate([part.unbounded() for part in self.sets])

    def _radii(self, tests: Sequence[Membership]) -> tuple[Array | None, Array | None]:
        inner, outer = zip(*((test.inner_radius, test.outer_radius) for test in tests), strict=True)
        return (
            None if any(radius is None for radius in inner) else jnp.stack(inner).min(),
            None if any(radius is None for radius in outer) else jnp.stack(outer).sum(),
        )

    @property
    def linear_minimiser(self) -> LinearMinimiser | None:
        if (parts := _all([part.linear_minimiser for part in self.sets])) is None:
            return None
        vertices = _all([part.vertex for part in parts])
        vertex = None if vertices is None else lambda weights: np.concatenate(self._each(vertices, weights))
        return LinearMinimiser(self._gap([part.gap for part in parts]), vertex)

    def projection(self) -> Projection | None:
        return None if (parts := _all([part.projection() for part in self.sets])) is None else Stack(parts)

    def facets(self) -> Facets | None:
        return None if (parts := _all([part.facets() for part in self.sets])) is None else Facets.product(*parts)

    def walls(self) -> Walls | None:
        return None if (parts := _all([part.walls() for part in self.sets])) is None else Walls.product(*parts)

    def fault(self) -> Array:
        return earliest(*(part.fault() for part in self.sets))

    def carry(self, moved: Product, point: Array) -> Array:
        triples = zip(self.sets, moved.sets, self._split(point), strict=True)
        return jnp.concatenate([part.carry(other, piece) for part, other, piece in triples])

    def rigid(self) -> PyTree:
        return [part.rigid() for part in self.sets]


def _kind(region: ConvexSet) -> Any:
    if calls_in(region):  # Stacking would round its arguments.
        return object()
    leaves, structure = jax.tree.flatten(region)
    return structure, [(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]


def _all(capabilities: Sequence[T | None]) -> list[T] | None:
    """Each part's, if every part has one."""
    found = [capability for capability in capabilities if capability is not None]
    return found if len(found) == len(capabilities) else None


class Intersection(_Compound):
    """The points that lie in all the sets. `interior` is one of them. A part may be unbounded if the whole is not."""

    def __init__(self, *sets: ConvexSet, interior: PyTree) -> None:
        self._adopt(sets)
        require_membership(self, "An Intersection")
        self.interior = finite_point(interior, "Intersection's interior")
        for part in sets:
            if part.layout.shapes != self.layout.shapes:
                raise ValueError(f"Intersection's interior has shape {self.layout}, but a part has {part.layout}.")
        require_start(self, "Intersection")

    def prepare(self, dtype: np.dtype) -> Intersection:
        return self.replace(sets=tuple(part.prepare(dtype) for part in self.sets), interior=cast(self.interior, dtype))

    @property
    def span(self) -> int:
        return min(part.span for part in self.sets)

    def _split(self, vector: Array) -> list[Array]:
        return [vector] * len(self.sets)

    def _stack(self, matrices: Sequence[Array]) -> Array:
        return jnp.concatenate(matrices)

    def _gap(self, gaps: Sequence[Any]) -> LinearGap:
        return lambda gradient, point: jnp.nanmin(jnp.stack(self._each(gaps, gradient, point)))

    def equalities(self) -> Equalities:
        A, b, slack, fixed, values = zip(*(part.equalities() for part in self.sets), strict=True)
        masks, dtype = jnp.stack(fixed), b[0].dtype
        mean = jnp.where(masks, jnp.stack(values), 0).sum(0) / jnp.maximum(masks.sum(0), 1)
        return Equalities(self._stack(A), joined(b, dtype), joined(slack, dtype), masks.any(0), mean)

    def projection(self) -> Projection | None:
        return read_projection(self)

    def pieces(self) -> Pieces:
        return super().pieces()._replace(start=flat_on_host(self.interior))

    def rigid(self) -> PyTree:
        return self.sets

    def fault(self) -> Array:
        return earliest(*(jnp.where(part.fault() == Status.UNBOUNDED, RUNNING, part.fault()) for part in self.sets))
