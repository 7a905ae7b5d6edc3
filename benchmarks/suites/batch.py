"""`solve_batch` on bilinear games over two balls behind `Oracle`, at two batch sizes ten times apart."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import rfpjax as rfp
from benchmarks.games import oracle_balls
from benchmarks.harness import Case, Record, Settings, timed

EPS = 1e-3


def cases(settings: Settings) -> Iterator[Case]:
    count = settings.pick_batch(10_000)
    for size in settings.pick_sizes([4]):
        for games in [count] if settings.quick else [max(count // 10, 1), count]:
            yield Case(balls, {"size": size, "games": games})
        yield Case(balls, {"size": size, "games": count, "method": "Barrier"})


def balls(size: int, games: int, method: str = "Annealed") -> Iterator[Record]:
    arrays, chosen = oracle_balls.draw(size, games), getattr(rfp, method)()
    _, first = timed(lambda: oracle_balls.solve(arrays, EPS, chosen))
    solutions, seconds = timed(lambda: oracle_balls.solve(arrays, EPS, chosen))
    truth = float(np.max(oracle_balls.true_gaps(arrays, solutions.x, solutions.y)))
    converged = int(solutions.converged.sum())
    timing = {"seconds": seconds, "ms_a_game": 1e3 * seconds / games, "compile_seconds": max(first - seconds, 0)}
    yield timing | {"converged": converged, "true_gap": truth, "correct": truth <= 2 * EPS}
