"""Sets made from other sets."""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from rfpjax.numerics import linalg
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import Layout, PyTree, cast, joined, parted
from rfpjax.sets.base import ConvexSet, require_membership, require_set
from rfpjax.sets.oracle import as_point, require_start
from rfpjax.solution import RUNNING, Status, earliest
from rfpjax.tracing.inequalities import Inequality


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

    def _joined(self, ability: str) -> tuple[Array, Array]:
        """The parts' equalities together."""
        raise NotImplementedError

    def plane(self) -> tuple[Array, Array]:
        return self._joined("plane")

    def equalities(self) -> tuple[Array, Array]:
        return self._joined("equalities")

    def implied_slack(self) -> Array:
        implied_slacks = self._each("play")
        return joined(implied_slacks, implied_slacks[0].dtype)

    def meets_equalities(self, point: Array) -> Array:
        return functools.reduce(jnp.logical_and, self._each("on_plane", point))

    def _each(self, ability: str, *vectors: Any) -> list[Any]:
        shares = [self._split(vector) for vector in vectors]
        return [getattr(part, ability)(*pieces) for part, *pieces in zip(self.sets, *shares, strict=True)]

    @property
    def calls_lapack(self) -> bool:
        return any(part.calls_lapack for part in self.sets)

    @property
    def tests_membership(self) -> bool:
        return all(part.tests_membership for part in self.sets)

    @property
    def unread(self) -> str | None:
        return next((part.unread for part in self.sets if part.unread), None)

    @property
    def concave(self) -> bool:
        return all(part.concave for part in self.sets)

    @property
    def separable(self) -> bool:
        return all(part.separable for part in self.sets)

    @property
    def hosts(self) -> np.ndarray:
        pairs = zip(self.sets, self._split(np.arange(self.layout.size)), strict=True)
        return np.concatenate([np.append(coordinates, -1)[part.hosts] for part, coordinates in pairs])

    def epigraph(self, point: Array, excess: Array) -> Array:
        pairs = zip(self.sets, self._split(point), strict=True)
        return joined((part.epigraph(piece, excess) for part, piece in pairs), point.dtype)

    def walls(self, vector: Array) -> list[Inequality]:
        point, *epigraph_size = parted(vector, [self.layout.size, *(part.epigraph_size for part in self.sets)])
        triples = zip(self.sets, self._split(point), epigraph_size, strict=True)
        return [wall for part, *own in triples for wall in part.walls(joined(own, point.dtype))]

    def comparisons(self, point: Array) -> list[Array]:
        return [slack for own in self._each("comparisons", point) for slack in own]

    def inside(self, point: Array) -> Array:
        verdicts: list[Array] = []
        for part, piece in zip(self.sets, self._split(point), strict=True):
            # Two batched LAPACK calls must not run at once.
            verdicts.append(
                part.inside(linalg.after(piece, jnp.stack(verdicts).all()) if verdicts and part.calls_lapack else piece)
            )
        return functools.reduce(jnp.logical_and, verdicts)

    def chord(self, point: Array, direction: Array) -> tuple[Array, Array] | None:
        known = [chord for chord in self._each("chord", point, direction) if chord is not None]
        if not known:
            return None
        lows, highs = zip(*known, strict=True)
        return functools.reduce(jnp.maximum, lows), functools.reduce(jnp.minimum, highs)


class Product(_Compound):
    """The tuples that hold one point of each set."""

    def __init__(self, *sets: ConvexSet) -> None:
        self._adopt(sets)

    def prepare(self, dtype: np.dtype) -> Product:
        return self.replace(sets=tuple(part.prepare(dtype) for part in self.sets))

    @property
    def interior(self) -> PyTree:
        return tuple(part.interior for part in self.sets)

    @property
    def layout(self) -> Layout:
        return Layout(tuple(part.layout.example() for part in self.sets))

    @property
    def span(self) -> int:
        return sum(part.span for part in self.sets)

    @property
    def factors(self) -> list[ConvexSet]:
        return [factor for part in self.sets for factor in part.factors]

    def _split(self, vector: Array) -> list[Array]:
        return parted(vector, [part.layout.size for part in self.sets])

    def _joined(self, ability: str) -> tuple[Array, Array]:
        matrices, targets = zip(*self._each(ability), strict=True)
        return block_diag(*matrices), jnp.concatenate(targets)

    def fixed(self) -> tuple[Array, Array]:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *self._each("pinned"))

    @property
    def bounded(self) -> bool:
        return all(part.bounded for part in self.sets)

    @property
    def can_be_unbounded(self) -> bool:
        return any(part.can_be_unbounded for part in self.sets)

    def unbounded(self) -> Array:
        return jnp.concatenate(self._each("endless"))

    def enclosing_gap(self, gradient: Array, point: Array) -> Array:
        return jnp.stack(self._each("leftover", gradient, point)).sum()

    def radii(self) -> tuple[Array | None, Array | None]:
        inner, outer = zip(*self._each("radii"), strict=True)
        return (
            None if any(radius is None for radius in inner) else jnp.stack(inner).min(),
            None if any(radius is None for radius in outer) else jnp.stack(outer).sum(),
        )

    @property
    def supports(self) -> bool:
        return all(part.supports for part in self.sets)

    def linear_gap(self, gradient: Array, point: Array) -> Array:
        return jnp.stack(self._each("descent", gradient, point)).sum()

    @property
    def lists_facets(self) -> bool:
        return all(part.lists_facets for part in self.sets)

    def facets(self) -> Facets:
        return Facets.product(*self._each("facets"))

    def vertex(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate(self._each("vertex", weights))

    def fault(self) -> Array:
        return earliest(*self._each("fault"))

    def require_bounded(self) -> None:
        self._each("require_bounded")

    def carry(self, moved: Product, point: Array) -> Array:
        triples = zip(self.sets, moved.sets, self._split(point), strict=True)
        return jnp.concatenate([part.carry(other, piece) for part, other, piece in triples])

    def rigid(self) -> PyTree:
        return self._each("rigid")


class Intersection(_Compound):
    """The points that lie in all the sets. `interior` is one of them. A part may be unbounded if the whole is not."""

    def __init__(self, *sets: ConvexSet, interior: PyTree) -> None:
        self._adopt(sets)
        require_membership(self, "An Intersection")
        self.interior = as_point(interior, "Intersection's interior")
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

    def _joined(self, ability: str) -> tuple[Array, Array]:
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *self._each(ability))

    def fixed(self) -> tuple[Array, Array]:
        masks, values = map(jnp.stack, zip(*self._each("pinned"), strict=True))
        return masks.any(0), jnp.where(masks, values, 0).sum(0) / jnp.maximum(masks.sum(0), 1)

    def enclosing_gap(self, gradient: Array, point: Array) -> Array:
        return jnp.nanmin(jnp.stack(self._each("leftover", gradient, point)))

    def carry(self, moved: Any, point: Array) -> Array:
        return point

    def rigid(self) -> PyTree:
        return self.sets

    def fault(self) -> Array:
        return earliest(*(jnp.where(fault == Status.UNBOUNDED, RUNNING, fault) for fault in self._each("fault")))
