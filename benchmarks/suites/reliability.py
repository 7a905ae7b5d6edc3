"""Is any matrix game lost, and how much memory do the largest jobs take?"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rfpjax as rfp
from benchmarks.games.matrix import FAMILIES, draw, true_gaps
from benchmarks.harness import Case, Record, Settings, timed
from rfpjax.numerics.compat import enable_x64

SLICE = 10_000


def cases(settings: Settings) -> Iterator[Case]:
    for size, count in zip(settings.pick_sizes([10, 50]), (100_000, *[1000] * 99), strict=False):
        yield Case(families, {"size": size, "games": settings.pick_batch(count)})
    if not settings.quick:
        yield Case(many_small, {"games": settings.pick_batch(1_000_000)})
    yield Case(never_stored, {"size": 500 if settings.quick else 20_000})


def families(size: int, games: int) -> Iterator[Record]:
    for dtype, share in ((np.float32, 1e-4), (np.float64, 1e-9)):
        lost, worst = 0, 0.0
        for family in FAMILIES:
            A = draw(family, games, size, size, dtype=dtype)
            spans = np.maximum(np.ptp(A, axis=(1, 2)), 1e-6)
            with enable_x64(dtype == np.float64):
                solutions = jax.device_get(rfp.solve_matrix(A, eps=share * spans))
            gaps = true_gaps(A, solutions.row, solutions.column) / spans
            lost, worst = lost + int(np.sum(~solutions.converged | ~(gaps <= share))), max(worst, float(gaps.max()))
        yield {
            "dtype": dtype.__name__,
            "games": games * len(FAMILIES),
            "lost": lost,
            "worst_gap": worst,
            "correct": not lost,
        }


def many_small(games: int) -> Iterator[Record]:
    A = draw("uniform", games, 10, 10)
    solutions, seconds = timed(lambda: rfp.solve_matrix(A))
    row, column = np.asarray(solutions.row), np.asarray(solutions.column)
    worst = max(
        true_gaps(A[i : i + SLICE], row[i : i + SLICE], column[i : i + SLICE]).max() for i in range(0, games, SLICE)
    )
    yield {"seconds_with_compile": seconds, "true_gap": float(worst), "correct": bool(worst <= 2e-4)}


def entry(i: Any, j: Any) -> Any:
    """Noise, plus a strength for each row and column, in [-1, 1]."""
    bits = i.astype(jnp.uint32) * np.uint32(2654435761) ^ j.astype(jnp.uint32) * np.uint32(2246822519)
    bits = (bits ^ bits >> 15) * np.uint32(3266489917)
    return 0.6 * ((bits >> 8) / 2**23 - 1) + 0.4 * jnp.sin(1.0 * i) * jnp.cos(0.7 * j + 0.3)


def never_stored(size: int) -> Iterator[Record]:
    solution, seconds = timed(lambda: rfp.solve_matrix(entry, shape=(size, size), eps=0.05))
    index = jnp.arange(size)
    best_row = jax.lax.map(lambda i: entry(i, index) @ solution.column, index).max()
    truth = float(best_row - jax.lax.map(lambda j: entry(index, j) @ solution.row, index).min())
    yield {
        "seconds_with_compile": seconds,
        "rounds": int(solution.iterations),
        "true_gap": truth,
        "correct": truth <= 0.05,
    }
