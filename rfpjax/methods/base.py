"""The contract that every method meets."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from rfpjax.game import Game, Request
from rfpjax.numerics import backend
from rfpjax.solution import Solution, Status
from rfpjax.tracing import lapack

# A function of the problem's arrays, whose first derivative at the solved problem is that of (x, y, value).
Surrogate = Callable[[Game, Request], tuple[Array, Array, Array]]


class Run(NamedTuple):
    solution: Solution  # with flat x and y
    memory: Any = None  # whatever `surrogate` needs
    is_final: Any = False  # rounding leaves no other method room to do better


class Method:
    """A way to solve a game. It is hashable, and holds only static options."""

    outside_jit_only: ClassVar[bool] = False
    chaotic: ClassVar[bool] = False  # it draws at random, so a change in rounding can change its path
    differentiates_strategies: ClassVar[bool] = True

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
        with jax.default_matmul_precision("highest"):
            return (backend.one_at_a_time(run) if self.runs_alone(game) else run)(game, request)

    def watch(self, game: Game, request: Request) -> Run | None:
        """`solve` for a call outside `jit`, if the method has a way that shows progress or compiles less."""
        return None

    def outside_jit(self, game: Game, request: Request) -> Run:
        return self.watch(game, request) or _compiled(self, game, request)

    @property
    def traceable(self) -> Method:
        """The method without any stage that is for calls outside `jit` only."""
        return self

    @property
    def for_derivatives(self) -> Method:
        """The method to run when the solve is differentiated."""
        return self

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Any) -> Surrogate:
        """A loop-free function to differentiate in place of the run."""
        raise NotImplementedError

    def rigid(self, game: Game) -> Any:
        """The arrays of the game with respect to which `surrogate` has no derivative."""
        return game.X.rigid(), game.Y.rigid()

    def footprint(self, game: Game) -> int:
        """Roughly how many numbers one game keeps in use, which sets the size of a batch's chunks."""
        raise NotImplementedError


@functools.partial(jax.jit, static_argnums=0)
def _compiled(method: Method, game: Game, request: Request) -> Run:
    return method.solve(game, request)._replace(memory=None)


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
    return name and f"{name} is unbounded, and only rfp.Barrier() takes such a set. Give it finite bounds, or use that."
