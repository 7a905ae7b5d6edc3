"""The contract that every method meets, and the one way that regrets become a solution."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Game, Request
from rfpjax.methods import tolerance
from rfpjax.numerics import linalg
from rfpjax.solution import History, Solution, Status, earliest, first_status

Pair = tuple[Array, Array]
# A function of the problem's arrays, whose first derivative at the solved problem is that of (x, y, value).
Surrogate = Callable[[Game, Request], tuple[Array, Array, Array]]


class Method:
    """A way to solve a game. It is hashable, and holds only static options."""

    on_host: ClassVar[bool] = False  # it runs in NumPy, and cannot be traced
    takes_unbounded: ClassVar[bool] = False
    chaotic: ClassVar[bool] = False  # it draws at random, so a change in rounding can change its path

    @property
    def name(self) -> str:
        return type(self).__name__

    def check(self, game: Game, request: Request) -> None:
        """Raise ValueError if the method cannot take this game."""

    def run(self, game: Game, request: Request) -> tuple[Solution, Any]:
        """The solution with flat x and y, and whatever `surrogate` needs from the run."""
        raise NotImplementedError

    def watch(self, game: Game, request: Request) -> Solution | None:
        """`run`'s solution for a call outside `jit`, if the method has a way that shows progress and can be stopped."""
        return None

    @property
    def for_derivatives(self) -> Method:
        """The same method, with a `run` that keeps all that `surrogate` needs."""
        return self

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Any) -> Surrogate:
        """A loop-free function to differentiate in place of the run."""
        raise NotImplementedError

    def rigid(self, game: Game) -> Any:
        """The arrays of the game with respect to which the method has no derivative."""
        return game.X.rigid(), game.Y.rigid()

    def footprint(self, game: Game) -> int:
        """Roughly how many numbers one game keeps in use, which sets the size of a batch's chunks."""
        raise NotImplementedError


def run_outside_jit(method: Method, game: Game, request: Request) -> Solution:
    """The solution by `watch`, or else by a compiled `run`."""
    return method.watch(game, request) or _run_compiled(method, game, request)


@functools.partial(jax.jit, static_argnums=0)
def _run_compiled(method: Method, game: Game, request: Request) -> Solution:
    return method.run(game, request)[0]


class Answer(NamedTuple):
    """A pair of points, and how much each player could gain by moving alone."""

    points: Pair
    value: Array
    regrets: Array  # (2,)
    certified: Array

    @property
    def gap(self) -> Array:
        return self.regrets[0] + self.regrets[1]

    @property
    def bounds(self) -> Pair:
        """(lower, upper), rounded outwards."""
        room = self.regrets + jnp.where(self.regrets > 0, linalg.ulp(self.value) * jnp.abs(self.value), 0)
        known = jnp.isfinite(room)
        return jnp.where(known[0], self.value - room[0], -jnp.inf), jnp.where(known[1], self.value + room[1], jnp.inf)


def conclude(
    request: Request, answer: Answer, status: Array, scale: Array, rounds: Array, tests: Array, history: History
) -> Solution:
    status = earliest(
        request.fault(),
        first_status(((status <= Status.NOT_MIXED) & ~jnp.isfinite(answer.value), Status.NON_FINITE)),
        status,
    )
    void = status > Status.NOT_MIXED  # After these the bounds mean nothing.
    lower, upper = answer._replace(regrets=jnp.where(void, jnp.inf, answer.regrets)).bounds
    converged = status == Status.CONVERGED
    eps = tolerance.reported(request, scale, upper - lower, converged)
    status = jnp.where(converged & ~(upper - lower <= eps), Status.PRECISION_LIMIT.value, status)
    certified = answer.certified & jnp.isfinite(upper - lower)
    return Solution(*answer.points, answer.value, lower, upper, certified, status, eps, rounds, tests, history)


def require_counts(method: Method, *names: str) -> None:
    """Each named option is None or a positive integer."""
    for name in names:
        value = getattr(method, name)
        if value is not None and (not hasattr(value, "__index__") or not 1 <= operator.index(value) < 2**31):
            raise ValueError(f"{type(method).__name__}'s {name} must be a positive integer below 2³¹, not {value!r}.")
        object.__setattr__(method, name, None if value is None else operator.index(value))
