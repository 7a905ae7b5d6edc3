"""Projected steps before `Barrier`, where it was chosen and the sets have a cheap projection."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
from jax import lax

from rfpjax.game import Game, Request
from rfpjax.methods.base import Method, Surrogate, run_outside_jit
from rfpjax.methods.derivatives import borrowed
from rfpjax.methods.interior import sprint
from rfpjax.methods.interior.method import Barrier
from rfpjax.methods.rescue import Rescued
from rfpjax.numerics import backend
from rfpjax.numerics.pytree import select
from rfpjax.solution import Solution, Status

_sprint = jax.jit(sprint.run)


@dataclasses.dataclass(frozen=True)
class Shortcut(Barrier):
    """The sprint, and `newton` if that leaves the game open. Outside `jit` it is compiled only then."""

    newton: Barrier
    always: bool = False  # `newton` runs in any case, since its equations give the derivatives

    @property
    def name(self) -> str:
        return "Barrier"

    @property
    def for_derivatives(self) -> Method:
        return dataclasses.replace(self, always=True)

    def _is_open(self, status: Any) -> Any:
        """What rounding keeps from the sprint, it keeps from Newton's method too. The chains may still reach it."""
        last = Status.CONVERGED if isinstance(self.newton, Rescued) else Status.PRECISION_LIMIT
        return (status != Status.CONVERGED.value) & (status != last.value)

    def watch(self, game: Game, request: Request) -> Solution:
        first = _sprint(game, request)
        if not self._is_open(int(first.status)):
            return first
        return run_outside_jit(self.newton, game, request)

    def run(self, game: Game, request: Request) -> tuple[Solution, Any]:
        first = sprint.run(game, request)
        is_open = self._is_open(first.status)
        if self.always:
            second, kept = self.newton.run(game, request)
            return select(is_open, second, first), (second, kept)

        def go_on() -> Solution:
            return select(is_open, self.newton.run(game, request)[0], first)

        return lax.cond(backend.anywhere(is_open), go_on, lambda: first), None

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Any) -> Surrogate:
        """That of Newton's own answer, or NaN if only the sprint found one."""
        second, kept = memory
        is_lost = solution.converged & (second.status > Status.PRECISION_LIMIT.value)
        return borrowed(lambda found: self.newton.surrogate(game, request, found, kept), solution, second, ~is_lost)
