"""Time and membership tests to a gap, on random bilinear games over two simplices behind `Oracle`."""

from __future__ import annotations

import contextlib
import functools
import math
import statistics
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings, warm
from benchmarks.matrix_games import draw, true_gaps
from benchmarks.oracle_games import hidden
from benchmarks.peers import ellipsoid, ellipsoid_search
from benchmarks.peers.ellipsoid_search import Arrival

GAPS = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
# The seconds that one run of the ellipsoid method may take. It keeps every cut, so this also bounds its memory.
ELLIPSOID_SECONDS = 30
# Up to this size a solve is short enough to repeat.
SMALL, REPEATS = 20, 5


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([2, 5, 10, 20, 50, 100]):
        seeds = settings.pick_seeds(5 if size <= SMALL else 3 if size <= 50 else 1)
        yield Case(race, {"size": size, "gaps": GAPS[:2] if settings.quick else GAPS, "seeds": seeds})
        if size in (2, 10):
            yield Case(algorithm_1, {"size": size, "gaps": GAPS[: 1 if settings.quick else 2]})


def payoff(x: Any, y: Any, A: Any) -> Any:
    return x @ A @ y


def draw_games(size: int, seeds: int) -> list[np.ndarray]:
    return [draw("uniform", 1, size, size, seed, np.float64)[0] for seed in range(seeds)]


def race(size: int, gaps: list[float], seeds: int) -> Iterator[Record]:
    """Both methods play the same games, and are timed in turn at each gap."""
    games, repeats = draw_games(size, seeds), REPEATS if size <= SMALL else 0
    ours = _ours(rfp.Annealed(), games, gaps, repeats)
    yield next(ours)
    with _on_host():
        arrivals = [ellipsoid_search.search(A, gaps, ELLIPSOID_SECONDS) for A in games]
    for gap, record in zip(gaps, ours, strict=True):
        yield record
        yield {"contestant": "ellipsoid", "gap": gap} | _ellipsoid(games, [run.get(gap) for run in arrivals], repeats)


def algorithm_1(size: int, gaps: list[float]) -> Iterator[Record]:
    return _ours(rfp.FictitiousPlay(width=1), draw_games(size, 1), gaps, 0)


def _ours(method: Any, games: list[np.ndarray], gaps: list[float], repeats: int) -> Iterator[Record]:
    """The compile time, then a record for each gap."""
    simplex, name = hidden("simplex", len(games[0])), type(method).__name__

    def solve(eps: float, seed: int) -> rfp.Solution:
        return rfp.solve(payoff, simplex, simplex, args=(games[seed],), eps=eps, key=seed, method=method)

    yield {"contestant": name, "compile_seconds": warm(lambda: solve(10.0, 0), 1)[1]["compile_seconds"]}
    for eps in gaps:
        runs, timings = zip(*(warm(functools.partial(solve, eps, s), repeats) for s in range(len(games))), strict=True)
        truths = [float(true_gaps(-A, run.x, run.y)) for A, run in zip(games, runs, strict=True)]
        yield {
            "contestant": name,
            "gap": eps,
            "reached": max(truths) <= eps,
            "seconds": statistics.median(timing["seconds"] for timing in timings),
            "tests": statistics.median(float(run.oracle_calls) for run in runs),
            "true_gap": max(truths),
            "converged": all(bool(run.converged) for run in runs),
            "correct": all(truth <= 2 * eps or not run.converged for truth, run in zip(truths, runs, strict=True)),
        }


@contextlib.contextmanager
def _on_host() -> Iterator[None]:
    """The ellipsoid method takes small steps in turn and needs float64, so a CPU suits it best."""
    with jax.enable_x64(), jax.default_device(jax.devices("cpu")[0]):
        yield


def _ellipsoid(games: list[np.ndarray], arrivals: list[Arrival | None], repeats: int) -> Record:
    """The median game's figures. A short run is timed again as one call, without the cost of its stages."""
    order = sorted(range(len(games)), key=lambda seed: arrivals[seed].tests if arrivals[seed] else math.inf)
    A, arrival = games[middle := order[(len(order) - 1) // 2]], arrivals[middle]
    if arrival is None:
        return {"reached": False, "budget_seconds": ELLIPSOID_SECONDS}
    timing = {"seconds": arrival.seconds}
    if repeats:
        with _on_host():
            timing = warm(lambda: ellipsoid.solve(A, arrival.steps, arrival.separation), repeats * len(games))[1]
    setting = {"steps": arrival.steps, "bisections": arrival.separation.bisections}
    return {"reached": True, **timing, "tests": arrival.tests, "true_gap": arrival.true_gap, **setting}
