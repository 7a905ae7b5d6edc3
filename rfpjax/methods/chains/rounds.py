"""Drives the rounds of a sampling method: as one loop under `jit`, and outside it in stints that can be stopped."""

from __future__ import annotations

import dataclasses
import functools
import time
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from rfpjax.game import Game, Request
from rfpjax.methods.chains.method import ChainMethod
from rfpjax.methods.chains.table import Match, Table
from rfpjax.solution import RUNNING, Solution

# Seconds in a stint, after which the host shows progress and can be interrupted.
STINT = 0.5
# Cold rounds can be slower than warm ones, so a stint is at most this many times the checks that set the pace.
FORESIGHT = 4
# Seconds before the progress line appears, so that a short solve shows none, and between two drawings of it.
QUIET, REDRAW = 1.0, 0.1
REMEMBERED_PACES = 64


@dataclasses.dataclass(frozen=True, kw_only=True)
class RoundMethod(ChainMethod):
    """A method whose state holds a `table` and a `referee`."""

    def begin(self, match: Match, request: Request) -> Any:
        """The state before the first round."""
        raise NotImplementedError

    def play(self, match: Match, request: Request, state: Any, until: Array | None) -> Any:
        """The state once play has ended, or soon after the referee has made `until` checks."""
        raise NotImplementedError

    def finish(self, request: Request, state: Any) -> Solution:
        raise NotImplementedError

    def run(self, game: Game, request: Request) -> tuple[Solution, Table]:
        match = self.match(game)
        end = self.play(match, request, self.begin(match, request), None)
        return self.finish(request, end), end.table

    def watch(self, game: Game, request: Request) -> Solution | None:
        """`run` in stints. Where they fall changes nothing in the answer, as one program plays them all."""
        leaves, structure = jax.tree.flatten((game, request))
        if not all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
            return None  # Processes that each followed their own clock would fall out of step.
        pace = _pace((self, structure, *(np.shape(leaf) for leaf in leaves)))
        state, checks, line = _begin(self, game, request), 0, None
        try:
            while True:
                started = time.perf_counter()
                state, solution = _stint(self, game, request, state, np.int32(checks + pace.checks))
                status, now = int(jax.block_until_ready(state.referee.status)), int(state.referee.checks)
                pace.update(now - checks, now, time.perf_counter() - started)
                if status != RUNNING:
                    return solution
                if line is None:
                    line = tqdm(
                        bar_format="{desc} [{elapsed}]",
                        disable=None,
                        delay=QUIET,
                        mininterval=REDRAW,
                        miniters=0,
                        leave=False,
                    )
                line.set_description_str(_progress(self, solution), refresh=False)
                line.update(now - checks)
                checks = now
        finally:
            if line is not None:
                line.close()


@dataclasses.dataclass
class _Pace:
    checks: int = 1  # in a stint

    def update(self, played: int, total: int, seconds: float) -> None:
        if played:
            self.checks = max(int(min(STINT * played / max(seconds, 1e-9), FORESIGHT * total)), 1)


@functools.lru_cache(REMEMBERED_PACES)
def _pace(program: Hashable) -> _Pace:
    """Kept between calls, so that a quick game is solved in a single stint from its second call on."""
    return _Pace()


@functools.partial(jax.jit, static_argnums=0)
def _begin(method: RoundMethod, game: Game, request: Request) -> Any:
    return method.begin(method.match(game), request)


@functools.partial(jax.jit, static_argnums=0)
def _stint(method: RoundMethod, game: Game, request: Request, state: Any, until: Array) -> tuple[Any, Solution]:
    state = method.play(method.match(game), request, state, until)
    return state, method.finish(request, state)


def _progress(method: RoundMethod, solution: Solution) -> str:
    gap = float(solution.upper) - float(solution.lower)
    return f"{type(method).__name__}: round {int(solution.iterations)}, gap {gap:.2g}, eps {float(solution.eps):.2g}"
