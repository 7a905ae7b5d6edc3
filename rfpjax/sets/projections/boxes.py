"""Bounds on single coordinates, or none. Here u is the point itself, which a wide box then cannot round."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.sets.projections.base import Projection


class Space(Projection):
    """Every vector."""

    is_round, is_free = False, True

    def __init__(self, middle: Array) -> None:
        self.origin, self.axes, self.middle = jnp.zeros_like(middle), jnp.ones_like(middle), middle
        self.radius, self.sound = jnp.ones((), middle.dtype), jnp.bool_(True)

    @property
    def lengths(self) -> Array:
        return jnp.full_like(self.middle, jnp.inf)

    def point(self, unit: Array) -> Array:
        return unit

    def covector(self, gradient: Array) -> Array:
        return gradient

    def project(self, unit: Array, gradient: Array, rates: Array, multiplier: Array) -> tuple[Array, Array]:
        return unit - rates * gradient, multiplier

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        return jnp.zeros_like(self.radius)

    def recession(self, gradient: Array) -> Array:
        return gradient

    def scatter(self, draws: Array) -> Array:
        return self.middle + draws

    def margin_ulps(self) -> int:
        return 0


class Origin(Space):
    """One point, 0. Here u has no entries, so that XLA drops all the work on it."""

    static = ("size",)

    def __init__(self, point: Array) -> None:
        super().__init__(point[:0])
        self.size = len(point)

    def point(self, unit: Array) -> Array:
        return jnp.zeros(self.size, unit.dtype)

    def vector(self, move: Array) -> Array:
        return self.point(move)

    def unit(self, point: Array) -> Array:
        return self.middle

    def covector(self, gradient: Array) -> Array:
        return self.middle


class Cube(Space):
    """`lower ≤ u ≤ upper`. Bounds that were read from a test are not `exact`. With a `middle`, they may be infinite."""

    static = ("exact",)
    is_free = False

    def __init__(self, lower: Array, upper: Array, middle: Array | None = None, exact: bool = False) -> None:
        super().__init__(lower / 2 + upper / 2 if middle is None else middle)
        self.lower, self.upper, self.exact = lower, upper, exact
        self.radius = jnp.sqrt(jnp.maximum(linalg.tally(upper > lower), 1).astype(lower.dtype)) / 2
        self.sound = jnp.all((lower <= upper) & jnp.isfinite(self.middle))

    @property
    def lengths(self) -> Array:
        return self.upper - self.lower

    def project(self, unit: Array, gradient: Array, rates: Array, multiplier: Array) -> tuple[Array, Array]:
        return jnp.clip(unit - rates * gradient, self.lower, self.upper), multiplier

    def _corner(self, gradient: Array, unit: Array) -> Array:
        corner = jnp.where(gradient > 0, self.lower, self.upper)
        return jnp.where(jnp.isinf(corner), unit, corner)

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        return linalg.total(gradient * (unit - self._corner(gradient, unit)))

    def recession(self, gradient: Array) -> Array:
        return jnp.where(jnp.isinf(jnp.where(gradient > 0, self.lower, self.upper)), gradient, 0)

    def tangent(self, move: Array, rates: Array) -> Array:
        return jnp.where(self.upper > self.lower, move, 0)

    def lagrangian(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        return -self.linear_gap(gradient, unit, multiplier)

    def scatter(self, draws: Array) -> Array:
        room = jnp.minimum(self.middle - self.lower, self.upper - self.middle)
        return self.middle + draws * jnp.where(room < jnp.inf, room, 1)

    def margin_ulps(self) -> int:
        return 0 if self.exact else 1
