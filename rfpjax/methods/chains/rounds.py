"""Drives the rounds of a sampling method: as one loop under `jit`, and outside it in stints that can be stopped."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.game import Game, Request
from rfpjax.methods.base import Run
from rfpjax.methods.chains.ensemble import Match
from rfpjax.methods.chains.method import ChainMethod
from rfpjax.numerics import backend
from rfpjax.solution import RUNNING, Solution
from rfpjax.tracing import lapack, programs
from rfpjax.watching import Watch, describe

# Seconds in a stint, after which the host shows progress and can be interrupted.
STINT = 0.5
# Cold rounds can be slower than warm ones, so a stint is at most this many times the checks that set the pace.
FORESIGHT = 4
REMEMBERED_PROGRAMS = 64


@dataclasses.dataclass(frozen=True, kw_only=True)
class RoundMethod(ChainMethod):
    """A method whose state holds a `ensemble` and a `referee`."""

    def begin(self, match: Match, request: Request) -> Any:
        """The state before the first round."""
        raise NotImplementedError

    def play(self, match: Match, request: Request, state: Any, until: Array | None) -> Any:
        """The state once play has ended, or soon after the referee has made `until` checks."""
        raise NotImplementedError

    def finish(self, game: Game, request: Request, state: Any) -> Solution:
        raise NotImplementedError

    def run(self, game: Game, request: Request) -> Run:
        match = self.match(game)
        end = self.play(match, request, self.begin(match, request), None)
        return Run(self.finish(game, request, end), end.ensemble)

    def outside_jit(self, game: Game, request: Request, watch: Watch) -> Run:
        """`run` in stints. Where they fall changes nothing in the answer, as one program plays them all."""
        leaves, structure = jax.tree.flatten((game, request))
        places = {leaf.sharding for leaf in leaves if getattr(leaf, "committed", False)}
        if len(places) > 1 or any(len(place.device_set) > 1 for place in places):
            # Processes that each followed their own clock would fall out of step.
            if watch.is_limited:
                raise ValueError(
                    f"{self.name} takes no time_limit for a game that is on several devices. Use max_rounds."
                )
            return super().outside_jit(game, request, watch)
        types = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
        program = _program((self, structure, types, *places, backend.on_accelerator(), jnp.result_type(float)))
        if program.blank is None:
            shapes = jax.eval_shape(functools.partial(_begin, self), game, request)
            program.blank = jax.device_put(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes), *places)
        state, checks = program.blank, 0
        if watch.is_limited:
            _stint.compiled(self, game, request, state, np.zeros(2, np.int32))
        while True:
            count = program.checks if watch.left >= STINT else max(int(program.checks * watch.left / STINT), 1)
            started, span = time.perf_counter(), np.array([checks, checks + count], np.int32)
            state, solution, news = _stint(self, game, request, state, span)
            # Waiting, unlike reading, hears Ctrl-C.
            status, now = np.asarray(news.block_until_ready()).tolist()
            program.pace(now - checks, now, time.perf_counter() - started)
            if status != RUNNING or not watch.lap(started, _progress(self, solution)):
                return Run(solution)
            checks = now

    def is_slow(self, game: Game) -> bool:
        """The stints are their report."""
        return False


@dataclasses.dataclass
class _Program:
    """What is kept of a compiled solver between calls. A quick game is then solved in a single stint."""

    checks: int = 1  # in a stint
    blank: Any = None  # stands in for the state in the first stint

    def pace(self, played: int, total: int, seconds: float) -> None:
        if played:
            self.checks = max(int(min(STINT * played / max(seconds, 1e-9), FORESIGHT * total)), 1)


@functools.lru_cache(REMEMBERED_PROGRAMS)
def _program(key: Hashable) -> _Program:
    return _Program()


@programs.jit
def _begin(method: RoundMethod, game: Game, request: Request) -> Any:
    return method.begin(method.match(game), request)


@programs.jit
def _stint(method: RoundMethod, game: Game, request: Request, state: Any, span: Array) -> tuple[Any, Solution, Array]:
    """Play from check `span[0]` to check `span[1]`. A program of its own to begin with would cost a dispatch."""

    def play(state: Any) -> Any:
        state = lax.cond(span[0] == 0, lambda: _begin(method, game, request), lambda: state)
        return method.play(method.match(game), request, state, span[1])

    state = lapack.in_order(play, game.calls_lapack)(state)
    return state, method.finish(game, request, state), jnp.stack([state.referee.status, state.referee.checks])


def _progress(method: RoundMethod, solution: Solution) -> str:
    gap = float(solution.upper) - float(solution.lower)
    return describe(method.name, int(solution.iterations), gap, float(solution.eps))
