"""What a shape can do, and the product of several."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics.pytree import Node, parted


class Shape(Node):
    """The points `origin + axes * u`, for u in a standard set of about unit size. The methods work on u."""

    origin: Array  # (n,)
    axes: Array  # (n,) 0 where a coordinate cannot move
    middle: Array  # (n,) a value of u that is off every wall
    radius: Array  # about the Euclidean distance from there to the furthest u
    sound: Array  # the set's numbers bear the reading out. If not, nothing here means anything

    def point(self, unit: Array) -> Array:
        return self.origin + self.axes * unit

    def first_price(self) -> Any:
        """A guess at the price that `descend` finds."""
        return jnp.zeros_like(self.radius)

    def descend(self, unit: Array, slope: Array, rate: Array, price: Any) -> tuple[Array, Any]:
        """The u nearest to `unit - rate * slope`, and the price of the wall that joins its entries, from a guess."""
        raise NotImplementedError

    def descent(self, slope: Array, unit: Array, price: Any) -> Array:
        """An upper bound on `slope · (unit - u)`. It is tight at the price of a step that does not move."""
        raise NotImplementedError

    def stakes(self, slope: Array, price: Any) -> Array:
        """(n,) What a slip in each coordinate of u can cost: by its own slope, or by the room that it takes."""
        return jnp.abs(slope)

    def scatter(self, draws: np.ndarray) -> Array:
        """(k, n) Values of u across the set, from numbers (k, n) between -1 and 1."""
        raise NotImplementedError

    def grain(self) -> np.ndarray | int:
        """How far rounding asks each coordinate of a point on a wall to move, in ulps of the way to `middle`."""
        return 1


class Stack(Shape):
    """One point of each shape."""

    def __init__(self, parts: Sequence[Shape]) -> None:
        self.parts = tuple(parts)
        self.origin = jnp.concatenate([part.origin for part in parts])
        self.axes = jnp.concatenate([part.axes for part in parts])
        self.middle = jnp.concatenate([part.middle for part in parts])
        self.radius = jnp.linalg.norm(jnp.stack([part.radius for part in parts]))
        self.sound = jnp.stack([part.sound for part in parts]).all()

    def _with(self, unit: Array, slope: Array, prices: Any) -> list[tuple[Shape, Array, Array, Any]]:
        sizes = [len(part.axes) for part in self.parts]
        return list(zip(self.parts, parted(unit, sizes), parted(slope, sizes), prices, strict=True))

    def first_price(self) -> Any:
        return tuple(part.first_price() for part in self.parts)

    def descend(self, unit: Array, slope: Array, rate: Array, price: Any) -> tuple[Array, Any]:
        found = [part.descend(u, g, rate, own) for part, u, g, own in self._with(unit, slope, price)]
        return jnp.concatenate([u for u, _ in found]), tuple(own for _, own in found)

    def descent(self, slope: Array, unit: Array, price: Any) -> Array:
        return jnp.stack([part.descent(g, u, own) for part, u, g, own in self._with(unit, slope, price)]).sum()

    def stakes(self, slope: Array, price: Any) -> Array:
        return jnp.concatenate([part.stakes(g, own) for part, _, g, own in self._with(slope, slope, price)])

    def scatter(self, draws: np.ndarray) -> Array:
        shares = np.split(draws, np.cumsum([len(part.axes) for part in self.parts])[:-1], 1)
        return jnp.concatenate([part.scatter(own) for part, own in zip(self.parts, shares, strict=True)], 1)

    def grain(self) -> np.ndarray:
        return np.concatenate([np.broadcast_to(part.grain(), part.axes.shape) for part in self.parts])
