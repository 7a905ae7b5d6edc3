"""What a projection can do."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import Node


class Projection(Node):
    """The points `origin + axes * u`, for u in a standard set. The methods work on u."""

    origin: Array  # (n,)
    axes: Array  # (n,) 0 where a coordinate cannot move
    middle: Array  # (n,) a value of u that is off every inequality
    radius: Array  # about the Euclidean distance from there to the furthest u, in `lengths`
    sound: Array  # the set's numbers bear the reading out. If not, nothing here means anything

    @property
    def is_round(self) -> bool:
        """Whether `project` takes only one rate for all coordinates."""
        return True

    @property
    def is_free(self) -> bool:
        """Whether every u is in the set."""
        return False

    @property
    def may_be_wide(self) -> bool:
        """Whether the set can be far wider than the answer in it, as a set of probabilities cannot."""
        return True

    @property
    def lengths(self) -> Array:
        """(n,) About the set's width along each coordinate of u. It is infinite where there is no end."""
        return jnp.ones_like(self.middle)

    def point(self, unit: Array) -> Array:
        return self.origin + self.axes * unit

    def unit(self, point: Array) -> Array:
        return jnp.where(self.axes == 0, self.middle, (point - self.origin) / jnp.where(self.axes == 0, 1, self.axes))

    def covector(self, gradient: Array) -> Array:
        """A gradient in the point, as one in u."""
        return self.axes * gradient

    def vector(self, move: Array) -> Array:
        """A move in u, as one in the point."""
        return self.covector(move)

    def nearest(self, point: Array) -> Array:
        """The u for any point. An entry that is not finite goes to the middle."""
        unit = self.unit(point)
        unit = jnp.where(jnp.isfinite(unit), unit, self.middle)
        return self.project(unit, 0 * unit, jnp.ones_like(unit), self.first_multiplier())[0]

    def first_multiplier(self) -> Any:
        """A guess at the multiplier that `project` finds."""
        return jnp.zeros_like(self.radius)

    def metric(self, weights: Array) -> Array:
        """(n,) The least weights, from these up, whose reciprocals `project` takes as its rates."""
        return jnp.full_like(weights, linalg.largest(weights)) if self.is_round else weights

    def project(self, unit: Array, gradient: Array, rates: Array, multiplier: Any) -> tuple[Array, Any]:
        """The u that minimises `gradient · u + Σ (u - unit)² / 2 rates`, and the multipliers of the constraints that
        join its entries, from a guess. Both have a first derivative, in the set's own arrays too."""
        raise NotImplementedError

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Any) -> Array:
        """An upper bound on `gradient · (unit - u)`. It is tight at the multiplier of a step that does not move.

        The gradient must have no `recession`.
        """
        raise NotImplementedError

    def recession(self, gradient: Array) -> Array:
        """(n,) The part of a gradient along which a linear function falls without end."""
        return jnp.zeros_like(gradient)

    def tangent(self, move: Array, rates: Array) -> Array:
        """The nearest move, in the metric of the rates, that keeps the equalities."""
        return move

    def lagrangian(self, gradient: Array, unit: Array, multiplier: Any) -> Array:
        """The constraints on u that depend on the set's arrays, times their multipliers at a solution."""
        return jnp.zeros_like(self.radius)

    def sensitivities(self, gradient: Array, multiplier: Any) -> Array:
        """(n,) What a slip in each coordinate of u can cost: by its own gradient, or by the room that it takes."""
        return jnp.abs(gradient)

    def scatter(self, draws: Array) -> Array:
        """A value of u, from numbers (n,) between -1 and 1. It is nearer to the boundary as they are larger."""
        raise NotImplementedError

    def margin_ulps(self) -> Any:
        """How far rounding asks each coordinate of a point on an inequality to move, in ulps of the way to `middle`.

        It is 0 where `project` is exact.
        """
        return 1
