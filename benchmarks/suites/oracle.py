"""Time and membership tests to a gap, on random bilinear games over two simplices behind `Oracle`."""

from __future__ import annotations

import statistics
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings, timed, warm
from benchmarks.matrix_games import draw, true_gaps
from benchmarks.oracle_games import hidden
from benchmarks.peers import ellipsoid

GAPS = [1e-1, 1e-2, 1e-3, 1e-4, 1e-5]
# The ellipsoid method's step count grows by half between tries, up to a run of this many seconds.
ELLIPSOID_SECONDS = 4


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([2, 10, 20, 50, 100]):
        gaps = GAPS[:2] if settings.quick or size > 50 else GAPS
        seeds = settings.pick_seeds(3 if size <= 20 else 1)
        yield Case(annealed, {"size": size, "gaps": gaps, "seeds": seeds})
        if size <= 50:
            yield Case(ellipsoid_method, {"size": size, "gaps": gaps})
        if size in (2, 10):
            yield Case(algorithm_1, {"size": size, "gaps": GAPS[: 1 if settings.quick else 2]})


def payoff(x: Any, y: Any, A: Any) -> Any:
    return x @ A @ y


def game(size: int, seed: int) -> np.ndarray:
    return draw("uniform", 1, size, size, seed, np.float64)[0]


def _race(name: str, method: Any, size: int, gaps: list[float], seeds: int) -> Iterator[Record]:
    simplex = hidden("simplex", size)

    def solve(eps: float, seed: int) -> rfp.Solution:
        return rfp.solve(payoff, simplex, simplex, args=(game(size, seed),), eps=eps, key=seed, method=method)

    yield {"contestant": name, "compile_seconds": warm(lambda: solve(10.0, 0), 1)[1]["compile_seconds"]}
    for eps in gaps:
        runs = [timed(lambda: solve(eps, seed)) for seed in range(seeds)]  # noqa: B023
        truths = [float(true_gaps(-game(size, seed), run.x, run.y)) for seed, (run, _) in enumerate(runs)]
        yield {
            "contestant": name,
            "gap": eps,
            "seconds": statistics.median(seconds for _, seconds in runs),
            "tests": statistics.median(float(run.oracle_calls) for run, _ in runs),
            "true_gap": max(truths),
            "converged": all(bool(run.converged) for run, _ in runs),
            "correct": all(truth <= 2 * eps or not run.converged for truth, (run, _) in zip(truths, runs, strict=True)),
        }


def annealed(size: int, gaps: list[float], seeds: int) -> Iterator[Record]:
    yield from _race("Annealed", rfp.Annealed(), size, gaps, seeds)
    if size == 20:
        yield _share_of_user_code(size)


def algorithm_1(size: int, gaps: list[float]) -> Iterator[Record]:
    yield from _race("FictitiousPlay", rfp.FictitiousPlay(width=1), size, gaps, 1)


def _share_of_user_code(size: int) -> Record:
    """A second, equal membership test adds the time that the first one takes. A bilinear payoff is not called."""
    once, A = hidden("simplex", size), game(size, 0)
    twice = rfp.Oracle(lambda x: (x >= 0).all() & (x <= 2).all(), once.interior, equalities=once.plane)
    times = [warm(lambda s=s: rfp.solve(payoff, s, s, args=(A,), eps=1e-4), 15)[1]["seconds"] for s in (once, twice)]
    return {"share_of_time_in_contains": times[1] / times[0] - 1}


def ellipsoid_method(size: int, gaps: list[float]) -> Iterator[Record]:
    """It has no stopping rule here, so it is granted the fewest steps at which its true gap is small enough."""
    A, pending, steps, seconds = game(size, 0), list(gaps), 2 * size**2, 0.0
    with jax.enable_x64():
        while pending and seconds < ELLIPSOID_SECONDS:
            (xs, ys, tests), timing = warm(lambda: ellipsoid.solve(A, steps), 1)  # noqa: B023
            truth, seconds = float(np.nanmin(true_gaps(-A, xs, ys))), timing["seconds"]
            while pending and truth <= pending[0]:
                yield {
                    "contestant": "ellipsoid",
                    "gap": pending.pop(0),
                    **timing,
                    "tests": int(tests),
                    "true_gap": truth,
                }
            steps = round(1.5 * steps)
    yield from ({"contestant": "ellipsoid", "gap": gap, "not_reached_in_seconds": seconds} for gap in pending)
