"""Time and membership tests to a gap, on random bilinear games over two simplices behind `Oracle`."""

from __future__ import annotations

import functools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import rfpjax as rfp
from benchmarks import machine
from benchmarks.games.matrix import draw, true_gaps
from benchmarks.games.oracle import hidden
from benchmarks.harness import Case, Record, Settings, side_by_side, warm
from benchmarks.peers import ellipsoid, ellipsoid_search
from benchmarks.peers.ellipsoid_games import Simplices
from benchmarks.peers.ellipsoid_search import Arrival

GAPS = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
# The seconds that one run of the ellipsoid method may take. It keeps every cut, so this also bounds its memory.
ELLIPSOID_SECONDS = 30
# Up to this size a solve is short enough to repeat.
SMALL, REPEATS = 20, 21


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
    """Both methods play the same games. A short run of the ellipsoid method is timed in turns with ours."""
    games, repeats = draw_games(size, seeds), REPEATS if size <= SMALL else 0
    ours = _Ours(rfp.Annealed(), games)
    yield ours.compile()
    with ellipsoid_search.on_host():
        searches = [ellipsoid_search.search(Simplices(A), gaps, ELLIPSOID_SECONDS) for A in games]
    for gap in gaps:
        A, arrival = _median_game(games, [search.get(gap) for search in searches])
        rival = [functools.partial(_replay, A, arrival)] if arrival and repeats else []
        results = side_by_side(*ours.calls(gap), *rival, repeats=repeats)
        yield ours.judge(gap, results[:seeds])
        record: Record = {"contestant": "ellipsoid", "gap": gap, "reached": arrival is not None}
        if arrival is None:
            yield record | {"budget_seconds": ELLIPSOID_SECONDS}
        else:
            timing = results[-1][1] if rival else {"seconds": arrival.seconds}
            setting = {"steps": arrival.steps, "bisections": arrival.separation.bisections}
            yield record | timing | {"tests": arrival.tests, "true_gap": arrival.true_gap} | setting


def algorithm_1(size: int, gaps: list[float]) -> Iterator[Record]:
    ours = _Ours(rfp.FictitiousPlay(width=1), draw_games(size, 1))
    yield ours.compile()
    for gap in gaps:
        yield ours.judge(gap, side_by_side(*ours.calls(gap), repeats=0))


class _Ours(NamedTuple):
    method: Any
    games: list[np.ndarray]

    def calls(self, eps: float) -> list[Callable[[], rfp.Solution]]:
        simplex = hidden("simplex", len(self.games[0]))
        solve = functools.partial(rfp.solve, payoff, simplex, simplex, eps=eps, method=self.method)
        return [functools.partial(solve, args=(A,), key=seed) for seed, A in enumerate(self.games)]

    def compile(self) -> Record:
        """Also gives the memory so far, before a rival adds its own."""
        seconds = warm(self.calls(10.0)[0], 1)[1]["compile_seconds"]
        return {"contestant": type(self.method).__name__, "compile_seconds": seconds, "peak_mib": machine.peak_mib()}

    def judge(self, eps: float, results: list[tuple[rfp.Solution, Record]]) -> Record:
        runs, timings = zip(*results, strict=True)
        truths = [float(true_gaps(-A, run.x, run.y)) for A, run in zip(self.games, runs, strict=True)]
        return {
            "contestant": type(self.method).__name__,
            "gap": eps,
            "reached": max(truths) <= eps,
            "seconds": statistics.median(timing["seconds"] for timing in timings),
            "tests": statistics.median(float(run.oracle_calls) for run in runs),
            "true_gap": max(truths),
            "converged": all(bool(run.converged) for run in runs),
            "correct": all(truth <= 2 * eps or not run.converged for truth, run in zip(truths, runs, strict=True)),
        }


def _median_game(games: list[np.ndarray], arrivals: list[Arrival | None]) -> tuple[np.ndarray, Arrival | None]:
    ranked = sorted(zip(games, arrivals, strict=True), key=lambda pair: pair[1].tests if pair[1] else math.inf)
    return ranked[(len(ranked) - 1) // 2]


def _replay(A: np.ndarray, arrival: Arrival) -> Any:
    """The run as one call, without the cost of its stages."""
    with ellipsoid_search.on_host():
        return ellipsoid.solve(Simplices(A), arrival.steps, arrival.separation)
