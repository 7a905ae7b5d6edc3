"""The contract that every method meets."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import chex
import jax
from jax import Array, lax

from rfpjax.game import Game, Request
from rfpjax.numerics import backend
from rfpjax.solution import Solution, Status
from rfpjax.tracing import chunks, lapack, programs
from rfpjax.watching import Watch

# A function of the problem's arrays, whose first derivative at the solved problem is that of (x, y, value).
Surrogate = Callable[[Game, Request], tuple[Array, Array, Array]]

# With fewer numbers in use than this, a solve ends within seconds, and is one program, which nobody watches.
LEAST_WATCHED = 2**20


class Run(NamedTuple):
    solution: Solution  # with flat x and y
    memory: Any = None  # whatever `surrogate` needs
    is_final: Any = False  # rounding leaves no other method room to do better


class Method:
    """A way to solve a game. It is hashable, and holds only static options."""

    outside_jit_only: ClassVar[bool] = False
    chaotic: ClassVar[bool] = False  # it draws at random, so a change in rounding can change its path

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def stages(self) -> tuple[Method, ...]:
        return (self,)

    def refusal(self, game: Game, request: Request) -> str | None:
        """Why the method cannot take this game, or None."""
        return None

    def can_follow(self, status: Array) -> Array | bool:
        """Whether it may help after an earlier stage. A derivative that misled that one would mislead this one too."""
        return status != Status.BAD_DERIVATIVE.value

    def run(self, game: Game, request: Request) -> Run:
        raise NotImplementedError

    def runs_alone(self, game: Game) -> bool:
        """Whether a CPU gains nothing by a batch of such games."""
        return False

    def solve(self, game: Game, request: Request) -> Run:
        """`run`, made safe to trace and to batch."""
        run = lapack.in_order(self.run, game.calls_lapack)
        if game.size >= LEAST_WATCHED:  # Under the caller's jit the sets are constants, which XLA would fold slowly.
            game = game.replace(X=lax.optimization_barrier(game.X), Y=lax.optimization_barrier(game.Y))
        with jax.default_matmul_precision("highest"):
            found = (backend.one_at_a_time(run) if self.runs_alone(game) else run)(game, request)
        assert_shapes(game, found.solution)
        return found

    def outside_jit(self, game: Game, request: Request, watch: Watch) -> Run:
        """`solve`, watched if it may take long."""
        if watch.is_limited or self.is_slow(game):
            return _solve_watched(watch, self.name, self, game, request)
        return _solve(self, game, request)

    def is_slow(self, game: Game) -> bool:
        return self.footprint(game) + game.size >= LEAST_WATCHED

    @property
    def traceable(self) -> Method:
        """The method without any stage that is for calls outside `jit` only."""
        return self

    @property
    def serves_derivatives(self) -> bool:
        """False for a stage that is only a short cut, and not worth compiling beside its derivative."""
        return True

    def for_derivatives(self, game: Game, request: Request) -> Method:
        """The method to run when the solve is differentiated."""
        return self

    def records(self, game: Game, request: Request) -> int | None:
        """The length of its history, if that of `for_derivatives` may be another."""
        return None

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Any) -> Surrogate:
        """A loop-free function to differentiate in place of the run."""
        raise NotImplementedError

    def rigid(self, game: Game) -> Any:
        """The arrays of the game with respect to which `surrogate` has no derivative."""
        return game.X.rigid(), game.Y.rigid()

    def footprint(self, game: Game) -> int:
        """Roughly how many numbers one game keeps in use, for a first guess at the size of a batch's blocks."""
        raise NotImplementedError


@programs.jit
def _solve(method: Method, game: Game, request: Request) -> Run:
    return method.solve(game, request)._replace(memory=None)


@chunks.watched
def _solve_watched(method: Method, allowance: Array | None, game: Game, request: Request) -> Run:
    return method.solve(game, request._replace(allowance=allowance))._replace(memory=None)


def assert_shapes(game: Game, solution: Solution) -> None:
    """What every method hands over. A wrong shape could otherwise be broadcast into another method's answer."""
    chex.assert_shape([solution.x, solution.y], [(game.X.layout.size,), (game.Y.layout.size,)])
    chex.assert_shape([solution.value, solution.lower, solution.upper, solution.status, solution.eps], ())
    chex.assert_equal_shape(solution.history)


def require_counts(method: Method, *names: str) -> None:
    """Each named option is None or a positive integer."""
    for name in names:
        value = getattr(method, name)
        if value is not None and (not hasattr(value, "__index__") or not 1 <= operator.index(value) < 2**31):
            raise ValueError(f"{type(method).__name__}'s {name} must be a positive integer below 2³¹, not {value!r}.")
        object.__setattr__(method, name, None if value is None else operator.index(value))


def unbounded_refusal(game: Game) -> str | None:
    """For a method that needs bounded sets."""
    name = "X" if not game.X.bounded else "Y" if not game.Y.bounded else None
    return name and f"{name} is unbounded, so give it finite bounds, or use rfp.Barrier() or rfp.FirstOrder()."
