"""What a solve is asked: the game, seen from either side, and the request."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.pytree import Node, is_traced
from rfpjax.sets import ConvexSet
from rfpjax.solution import Status, first_status
from rfpjax.tracing import Program

# The default eps, as a share of the payoff's range.
DEFAULT_EPS = 1e-4


class Game(Node):
    """min over x in X, max over y in Y of `payoff(x, y)`, on flat vectors of one dtype."""

    def __init__(self, payoff: Program, X: ConvexSet, Y: ConvexSet) -> None:
        self.payoff, self.X, self.Y = payoff, X, Y

    @property
    def dtype(self) -> np.dtype:
        return self.payoff.code.jaxpr.outvars[0].aval.dtype

    @property
    def calls_lapack(self) -> bool:
        return self.payoff.code.calls_lapack or self.X.calls_lapack or self.Y.calls_lapack

    @property
    def players(self) -> tuple[Player, Player]:
        return Player(self.payoff, self.X, 0), Player(self.payoff, self.Y, 1)


class Player(NamedTuple):
    """One side of a game. Both sides minimise a loss: the payoff for x, and minus the payoff for y."""

    payoff: Program
    region: ConvexSet
    seat: int  # 0 for x, 1 for y

    @property
    def affine(self) -> bool:
        """Whether the loss is affine in this player's own point."""
        return self.payoff.code.affine[self.seat]

    def _seated(self, own: Array, other: Array) -> tuple[Array, Array]:
        return (other, own) if self.seat else (own, other)

    def _signed(self, payoff: Array) -> Array:
        return -payoff if self.seat else payoff

    def loss(self, own: Array, other: Array) -> Array:
        """The loss, up to a constant that is the same for all points."""
        return self._signed(self.payoff.unshifted(*self._seated(own, other)))

    def losses(self, points: Array, other: Array) -> Array:
        """(K,) The loss at each of the points (n, K)."""
        return jax.vmap(self.loss, (1, None))(points, other)

    def gradient(self, own: Array, other: Array) -> Array:
        return self._signed(self.payoff.gradient(self.seat, *self._seated(own, other)))

    def cross_gradient(self, own: Array, other: Array) -> Array:
        """The gradient of this player's loss in the other's point."""
        return self._signed(self.payoff.gradient(1 - self.seat, *self._seated(own, other)))


class Request(NamedTuple):
    eps: Array | None
    temperature: Array | None
    key: Array

    def tolerance(self, payoff_range: Array) -> Array:
        """The gap to reach."""
        return DEFAULT_EPS * payoff_range if self.eps is None else self.eps

    def fault(self) -> Array:
        numbers = [number for number in (self.eps, self.temperature) if number is not None]
        return first_status(*((~((number > 0) & (number < jnp.inf)), Status.BAD_ARGUMENT) for number in numbers))


def positive(value: Any, name: str, dtype: np.dtype, count: int | None = None) -> Any:
    """An optional positive number in `dtype`, or one for each of `count` games. A traced one is checked when it runs."""
    if value is None:
        return None
    number = value if is_traced(value) else np.asarray(value)
    real = jnp.issubdtype(number.dtype, jnp.floating) or jnp.issubdtype(number.dtype, jnp.integer)
    if not real or number.shape not in ((), (count,)):
        each = "" if count is None else f", or one for each of the {count} games"
        raise ValueError(f"{name} must be one positive number{each}, but it is {value!r}.")
    if is_traced(number):
        return number.astype(dtype)
    if not np.all((number > 0) & (number < np.inf)):
        raise ValueError(f"{name} must be positive and finite, but it is {value!r}. Leave it out for the default.")
    return np.clip(number.astype(float), float(np.finfo(dtype).tiny), float(np.finfo(dtype).max)).astype(dtype)
