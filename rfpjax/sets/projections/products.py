"""One point of each of several sets: a few of any kinds, or many of one kind."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import Rows, parted
from rfpjax.sets.projections.base import Projection


class _Product(Projection):
    is_round = False

    def _each(self, function: Callable[..., Any], *vectors: Array, multiplier: Any = None) -> Any:
        """`function(part, *shares, multiplier)` for each part. Without a multiplier, it takes none."""
        raise NotImplementedError

    def _joined(self, function: Callable[..., Any], *vectors: Array, multiplier: Any = None) -> Array:
        raise NotImplementedError

    def _summed(self, function: Callable[..., Any], *vectors: Array, multiplier: Any = None) -> Array:
        """Without the `where`, XLA would hand the parts' own short sums to a library that is slow on them."""
        each = jnp.asarray(self._each(function, *vectors, multiplier=multiplier))
        return linalg.total(jnp.where(jnp.isnan(each), jnp.inf, each))

    def _describe(self) -> None:
        self.origin, self.axes = self._joined(lambda part: part.origin), self._joined(lambda part: part.axes)
        self.middle = self._joined(lambda part: part.middle)
        self.radius = jnp.sqrt(self._summed(lambda part: part.radius**2))
        self.sound = jnp.asarray(self._each(lambda part: part.sound)).all()

    @property
    def lengths(self) -> Array:
        return self._joined(lambda part: part.lengths)

    def point(self, unit: Array) -> Array:
        return self._joined(lambda part, u: part.point(u), unit)

    def covector(self, gradient: Array) -> Array:
        return self._joined(lambda part, g: part.covector(g), gradient)

    def first_multiplier(self) -> Any:
        return self._each(lambda part: part.first_multiplier())

    def metric(self, weights: Array) -> Array:
        return self._joined(lambda part, own: part.metric(own), weights)

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Any) -> Array:
        return self._summed(lambda part, *own: part.linear_gap(*own), gradient, unit, multiplier=multiplier)

    def recession(self, gradient: Array) -> Array:
        return self._joined(lambda part, g: part.recession(g), gradient)

    def tangent(self, move: Array, rates: Array) -> Array:
        return self._joined(lambda part, *own: part.tangent(*own), move, rates)

    def lagrangian(self, gradient: Array, unit: Array, multiplier: Any) -> Array:
        return self._summed(lambda part, *own: part.lagrangian(*own), gradient, unit, multiplier=multiplier)

    def sensitivities(self, gradient: Array, multiplier: Any) -> Array:
        return self._joined(lambda part, *own: part.sensitivities(*own), gradient, multiplier=multiplier)

    def scatter(self, draws: Array) -> Array:
        return self._joined(lambda part, own: part.scatter(own), draws)

    def margin_ulps(self) -> Array:
        return self._joined(lambda part: jnp.zeros_like(part.middle) + part.margin_ulps())


class Stack(_Product):
    def __init__(self, parts: Sequence[Projection]) -> None:
        self.parts = tuple(parts)
        self._describe()

    @property
    def is_free(self) -> bool:
        return all(part.is_free for part in self.parts)

    @property
    def may_be_wide(self) -> bool:
        return any(part.may_be_wide for part in self.parts)

    def _each(self, function: Callable[..., Any], *vectors: Array, multiplier: Any = None) -> list[Any]:
        columns = [parted(vector, [len(part.axes) for part in self.parts]) for vector in vectors]
        columns += [] if multiplier is None else [multiplier]
        return [function(*own) for own in zip(self.parts, *columns, strict=True)]

    def _joined(self, function: Callable[..., Any], *vectors: Array, multiplier: Any = None) -> Array:
        return jnp.concatenate(self._each(function, *vectors, multiplier=multiplier))

    def project(self, unit: Array, gradient: Array, rates: Array, multiplier: Any) -> tuple[Array, Any]:
        found = self._each(lambda part, *own: part.project(*own), unit, gradient, rates, multiplier=multiplier)
        return jnp.concatenate([u for u, _ in found]), [own for _, own in found]


class Batch(_Product):
    """One `vmap`. Unless the `part` is `shared`, each of its arrays has a leading axis."""

    static = ("rows", "shared")

    def __init__(self, part: Projection, rows: Rows, shared: bool) -> None:
        self.part, self.rows, self.shared = part, rows, shared
        self._describe()

    @property
    def is_free(self) -> bool:
        return self.part.is_free

    @property
    def may_be_wide(self) -> bool:
        return self.part.may_be_wide

    def _each(self, function: Callable[..., Any], *vectors: Array, multiplier: Any = None) -> Any:
        columns = [*map(self.rows.split, vectors), *([] if multiplier is None else [multiplier])]
        axes = (None if self.shared else 0, *[0] * len(columns))
        return jax.vmap(function, axes, axis_size=self.rows.count)(self.part, *columns)

    def _joined(self, function: Callable[..., Any], *vectors: Array, multiplier: Any = None) -> Array:
        return self.rows.join(self._each(function, *vectors, multiplier=multiplier))

    def project(self, unit: Array, gradient: Array, rates: Array, multiplier: Any) -> tuple[Array, Any]:
        units, found = self._each(lambda part, *own: part.project(*own), unit, gradient, rates, multiplier=multiplier)
        return self.rows.join(units), found
