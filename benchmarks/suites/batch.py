"""`solve_batch` on bilinear games over two balls behind `Oracle`, at two batch sizes ten times apart."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings, timed

EPS = 1e-3


def cases(settings: Settings) -> Iterator[Case]:
    count = settings.pick_batch(10_000)
    for size in settings.pick_sizes([4]):
        for games in [count] if settings.quick else [max(count // 10, 1), count]:
            yield Case(balls, {"size": size, "games": games})
        yield Case(balls, {"size": size, "games": count, "method": "Barrier"})


def balls(size: int, games: int, method: str = "Annealed") -> Iterator[Record]:
    rng, ball = np.random.default_rng(0), rfp.Oracle(lambda p: p @ p <= 1, np.zeros(size))
    A, b, c = (rng.uniform(-1, 1, (games, *shape)) for shape in ((size, size), (size,), (size,)))
    chosen = getattr(rfp, method)()

    def solve(count: int) -> rfp.Solution:
        args = A[:count], b[:count], c[:count]
        return rfp.solve_batch(
            lambda x, y, A, b, c: x @ A @ y + b @ x + c @ y, ball, ball, args=args, eps=EPS, method=chosen
        )

    _, first = timed(lambda: solve(1))
    solutions, seconds = timed(lambda: solve(games))
    x, y = np.asarray(solutions.x, float), np.asarray(solutions.y, float)
    most = np.linalg.norm(np.einsum("gi,gij->gj", x, A) + c, axis=1) + np.sum(b * x, 1)
    least = np.sum(c * y, 1) - np.linalg.norm(np.einsum("gij,gj->gi", A, y) + b, axis=1)
    truth, converged = float(np.max(most - least)), int(solutions.converged.sum())
    timing = {"seconds": seconds, "ms_a_game": 1e3 * seconds / games, "compile_seconds": first}
    yield timing | {"converged": converged, "true_gap": truth, "correct": truth <= 2 * EPS}
