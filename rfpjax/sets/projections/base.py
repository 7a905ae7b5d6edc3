"""What a projection can do, and the product of several."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics.pytree import Node, parted


class Projection(Node):
    """The points `origin + axes * u`, for u in a standard set of about unit size. The methods work on u."""

    origin: Array  # (n,)
    axes: Array  # (n,) 0 where a coordinate cannot move
    middle: Array  # (n,) a value of u that is off every inequality
    radius: Array  # about the Euclidean distance from there to the furthest u
    sound: Array  # the set's numbers bear the reading out. If not, nothing here means anything

    def point(self, unit: Array) -> Array:
        return self.origin + self.axes * unit

    def nearest(self, point: Array) -> Array:
        """The u for any point. An entry that is not finite goes to the middle."""
        unit = (point - self.origin) / self.axes
        unit = jnp.where(jnp.isfinite(unit), unit, self.middle)
        return self.project(unit, 0 * unit, jnp.ones((), unit.dtype), self.first_multiplier())[0]

    def first_multiplier(self) -> Any:
        """A guess at the multiplier that `project` finds."""
        return jnp.zeros_like(self.radius)

    def project(self, unit: Array, gradient: Array, rate: Array, multiplier: Any) -> tuple[Array, Any]:
        """The u nearest to `unit - rate * gradient`, and the multiplier of the inequality that joins its entries, from
        a guess."""
        raise NotImplementedError

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Any) -> Array:
        """An upper bound on `gradient · (unit - u)`. It is tight at the multiplier of a step that does not move."""
        raise NotImplementedError

    def sensitivities(self, gradient: Array, multiplier: Any) -> Array:
        """(n,) What a slip in each coordinate of u can cost: by its own gradient, or by the room that it takes."""
        return jnp.abs(gradient)

    def scatter(self, draws: np.ndarray) -> Array:
        """(k, n) Values of u across the set, from numbers (k, n) between -1 and 1."""
        raise NotImplementedError

    def margin_ulps(self) -> np.ndarray | int:
        """How far rounding asks each coordinate of a point on an inequality to move, in ulps of the way to `middle`."""
        return 1


class Stack(Projection):
    """One point of each shape."""

    def __init__(self, parts: Sequence[Projection]) -> None:
        self.parts = tuple(parts)
        self.origin = jnp.concatenate([part.origin for part in parts])
        self.axes = jnp.concatenate([part.axes for part in parts])
        self.middle = jnp.concatenate([part.middle for part in parts])
        self.radius = jnp.linalg.norm(jnp.stack([part.radius for part in parts]))
        self.sound = jnp.stack([part.sound for part in parts]).all()

    def _with(self, unit: Array, gradient: Array, multipliers: Any) -> list[tuple[Projection, Array, Array, Any]]:
        sizes = [len(part.axes) for part in self.parts]
        return list(zip(self.parts, parted(unit, sizes), parted(gradient, sizes), multipliers, strict=True))

    def first_multiplier(self) -> Any:
        return tuple(part.first_multiplier() for part in self.parts)

    def project(self, unit: Array, gradient: Array, rate: Array, multiplier: Any) -> tuple[Array, Any]:
        found = [part.project(u, g, rate, own) for part, u, g, own in self._with(unit, gradient, multiplier)]
        return jnp.concatenate([u for u, _ in found]), tuple(own for _, own in found)

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Any) -> Array:
        return jnp.stack(
            [part.linear_gap(g, u, own) for part, u, g, own in self._with(unit, gradient, multiplier)]
        ).sum()

    def sensitivities(self, gradient: Array, multiplier: Any) -> Array:
        return jnp.concatenate(
            [part.sensitivities(g, own) for part, _, g, own in self._with(gradient, gradient, multiplier)]
        )

    def scatter(self, draws: np.ndarray) -> Array:
        shares = np.split(draws, np.cumsum([len(part.axes) for part in self.parts])[:-1], 1)
        return jnp.concatenate([part.scatter(own) for part, own in zip(self.parts, shares, strict=True)], 1)

    def margin_ulps(self) -> np.ndarray:
        return np.concatenate([np.broadcast_to(part.margin_ulps(), part.axes.shape) for part in self.parts])
