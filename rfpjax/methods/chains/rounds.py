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
from tqdm import tqdm

from rfpjax.game import Game, Request
from rfpjax.methods.base import Run
from rfpjax.methods.chains.ensemble import Match
from rfpjax.methods.chains.method import ChainMethod
from rfpjax.numerics import backend
from rfpjax.solution import RUNNING, Solution
from rfpjax.tracing import lapack

# Seconds in a stint, after which the host shows progress and can be interrupted.
STINT = 0.5
# Cold rounds can be slower than warm ones, so a stint is at most this many times the checks that set the pace.
FORESIGHT = 4
# Seconds before the progress line appears, so that a short solve shows none, and between two drawings of it.
QUIET, REDRAW = 1.0, 0.1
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

    def watch(self, game: Game, request: Request) -> Run | None:
        """`run` in stints. Where they fall changes nothing in the answer, as one program plays them all."""
        leaves, structure = jax.tree.flatten((game, request))
        places = {leaf.sharding for leaf in leaves if getattr(leaf, "committed", False)}
        if len(places) > 1 or any(len(place.device_set) > 1 for place in places):
            return None  # Processes that each followed their own clock would fall out of step.
        types = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
        program = _program((self, structure, types, *places, backend.on_accelerator(), jnp.result_type(float)))
        if program.blank is None:
            shapes = _begin.eval_shape(self, game, request)
            program.blank = jax.device_put(jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), shapes), *places)
        state, checks, line = program.blank, 0, None
        try:
            while True:
                started, span = time.perf_counter(), np.array([checks, checks + program.checks], np.int32)
                state, solution, news = _stint(self, game, request, state, span)
                # Waiting, unlike reading, hears Ctrl-C.
                status, now = np.asarray(news.block_until_ready()).tolist()
                program.pace(now - checks, now, time.perf_counter() - started)
                if status != RUNNING:
                    return Run(solution)
                if line is None:
                    line = tqdm(
                        bar_format="{desc} [{elapsed}]", disable=None, delay=QUIET, mininterval=REDRAW, leave=False
                    )
                line.set_description_str(_progress(self, solution), refresh=False)
                line.update(0)
                checks = now
        finally:
            if line is not None:
                line.close()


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


@functools.partial(jax.jit, static_argnums=0)
def _begin(method: RoundMethod, game: Game, request: Request) -> Any:
    return method.begin(method.match(game), request)


@functools.partial(jax.jit, static_argnums=0)
def _stint(method: RoundMethod, game: Game, request: Request, state: Any, span: Array) -> tuple[Any, Solution, Array]:
    """Play from check `span[0]` to check `span[1]`. A program of its own to begin with would cost a dispatch."""

    def play(state: Any) -> Any:
        state = lax.cond(span[0] == 0, lambda: _begin(method, game, request), lambda: state)
        return method.play(method.match(game), request, state, span[1])

    state = lapack.in_order(play, game.calls_lapack)(state)
    return state, method.finish(game, request, state), jnp.stack([state.referee.status, state.referee.checks])


def _progress(method: RoundMethod, solution: Solution) -> str:
    gap = float(solution.upper) - float(solution.lower)
    return f"{type(method).__name__}: round {int(solution.iterations)}, gap {gap:.2g}, eps {float(solution.eps):.2g}"
