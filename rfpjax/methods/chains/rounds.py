"""Drives the rounds of a sampling method: as one loop under `jit`, and outside it in stints that can be stopped."""

from __future__ import annotations

import dataclasses
import functools
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from rfpjax.game import Game, Request
from rfpjax.methods.base import Run
from rfpjax.methods.chains.ensemble import Match
from rfpjax.methods.chains.method import ChainMethod
from rfpjax.solution import RUNNING, Solution, Status
from rfpjax.tracing import jaxprs, lapack, programs
from rfpjax.watching import Watch, describe

# Seconds in a stint, after which the host shows progress and can be interrupted.
STINT = 0.5
# Cold rounds can be slower than warm ones, so a stint is at most this many times the checks that set the pace.
FORESIGHT = 4
# Optimising gains about a tenth up to so many coordinates, chains, and entries in an array of the user's functions.
TINY_POINT, TINY_CLOUD, TINY_ARRAY = 4, 64, 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class RoundMethod(ChainMethod):
    """A method whose state has an `ensemble` and a `referee`."""

    is_brief = False  # it solves a tiny game in milliseconds, so that compiling is nearly all of the wait

    def begin(self, match: Match, request: Request) -> Any:
        """The state before the first round."""
        raise NotImplementedError

    def play(self, match: Match, request: Request, state: Any, until: Array | None) -> Any:
        """The state once play has ended, or soon after the referee has made `until` checks."""
        raise NotImplementedError

    def finish(self, game: Game, request: Request, state: Any, confirms: bool = True) -> Solution:
        """Unless it `confirms`, any hint of wrong curvature counts as a fault."""
        raise NotImplementedError

    def run(self, game: Game, request: Request) -> Run:
        match = self.match(game)
        end = self.play(match, request, self.begin(match, request), None)
        return Run(self.finish(game, request, end), end.ensemble)

    def outside_jit(self, game: Game, request: Request, watch: Watch) -> Run:
        """`run` in stints. Where they fall changes nothing in the answer, as one program plays them all."""
        places = {leaf.sharding for leaf in jax.tree.leaves((game, request)) if getattr(leaf, "committed", False)}
        if len(places) > 1 or any(len(place.device_set) > 1 for place in places):
            # Processes that each followed their own clock would fall out of step.
            if watch.is_limited:
                raise ValueError(
                    f"{self.name} takes no time_limit for a game that is on several devices. Use max_rounds."
                )
            return super().outside_jit(game, request, watch)
        if places:  # A stage that read no pinned array would run on the default device.
            game, request = jax.device_put((game, request), *places)
        program = _stage.own(self, game, request)
        if program not in _paces or watch.is_limited:
            _compile_at_once(program, game, request, *places)
        pace, checks = _paces.setdefault(program, _Pace()), 0
        started, state = time.perf_counter(), program(game, request, Partial(_begin))
        while True:
            count = pace.checks if watch.left >= STINT else max(int(pace.checks * watch.left / STINT), 1)
            state = program(game, request, Partial(_play, state, np.int32(checks + count)))
            solution, news = program(game, request, Partial(_glance, state))
            # Waiting, unlike reading, hears Ctrl-C.
            status, now, is_suspect = np.asarray(news.block_until_ready()).tolist()
            pace.follow(now - checks, now, time.perf_counter() - started)
            if status != RUNNING or not watch.lap(started, _progress(self, solution)):
                return Run(program(game, request, Partial(_finish, state)) if is_suspect else solution)
            started, checks = time.perf_counter(), now

    def is_slow(self, game: Game) -> bool:
        """The stints are their report."""
        return False


@dataclasses.dataclass
class _Pace:
    """It is kept between calls, so that a quick game is solved in a single stint."""

    checks: int = 1  # in a stint

    def follow(self, played: int, total: int, seconds: float) -> None:
        if played:
            self.checks = max(int(min(STINT * played / max(seconds, 1e-9), FORESIGHT * total)), 1)


_paces: WeakKeyDictionary[Any, _Pace] = WeakKeyDictionary()


def _is_tiny(method: RoundMethod, game: Game, _: Request) -> bool:
    match = method.match(game)
    if not method.is_brief or match.size > TINY_POINT or match.sampler.chains > TINY_CLOUD:
        return False
    tests = jax.make_jaxpr(lambda *regions: [region.inside(region.start) for region in regions])(game.X, game.Y)
    return max(map(jaxprs.largest_array, (game.payoff.code.jaxpr, tests))) <= TINY_ARRAY


@functools.partial(programs.jit, is_tiny=_is_tiny)
def _stage(method: RoundMethod, game: Game, request: Request, stage: Partial) -> Any:
    match = method.match(game)  # It refuses a set that has no test to search for LAPACK.
    results = lapack.in_order(lambda stage: stage(method, match, request), game.calls_lapack)(stage)
    return jax.tree.map(lambda leaf: lax.convert_element_type(leaf, leaf.dtype), results)  # A weak type would retrace.


def _begin(method: RoundMethod, match: Match, request: Request) -> Any:
    return method.begin(match, request)


def _play(state: Any, until: Array, method: RoundMethod, match: Match, request: Request) -> Any:
    return method.play(match, request, state, until)


def _glance(state: Any, method: RoundMethod, match: Match, request: Request) -> tuple[Solution, Array]:
    """The solution, unless its curvature is suspect. Few solves then have to compile `_finish`."""
    solution, referee = method.finish(match.game, request, state, confirms=False), state.referee
    is_suspect = (solution.status == Status.NOT_CONVEX_CONCAVE) & (solution.status != referee.status)
    return solution, jnp.stack([referee.status, referee.checks, is_suspect])


def _finish(state: Any, method: RoundMethod, match: Match, request: Request) -> Solution:
    return method.finish(match.game, request, state)


def _compile_at_once(program: Any, game: Game, request: Request, place: Any = None) -> None:
    """Tracing takes one core, and so does much of compiling. So each stage compiles while the next is traced."""
    with ThreadPoolExecutor(2) as pool:
        begin = program.lower(game, request, Partial(_begin))
        jobs = [pool.submit(begin.compile)]
        state = jax.tree.map(lambda own: jax.ShapeDtypeStruct(own.shape, own.dtype, sharding=place), begin.out_info)
        for stage in (Partial(_play, state, np.int32(0)), Partial(_glance, state)):
            jobs.append(pool.submit(program.lower(game, request, stage).compile))
        for job in jobs:
            job.result()


def _progress(method: RoundMethod, solution: Solution) -> str:
    gap = float(solution.upper) - float(solution.lower)
    return describe(method.name, int(solution.iterations), gap, float(solution.eps))
