"""Seeded matrix games, their true gaps in float64, and HiGHS as the reference."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import linprog

FAMILIES = ("uniform", "low rank", "zero-one", "tied", "integer", "badly scaled")


def draw(family: str, count: int, rows: int, columns: int, seed: int = 0, dtype: Any = np.float32) -> np.ndarray:
    rng, shape = np.random.default_rng(seed), (count, rows, columns)
    if family == "uniform":
        games = rng.random(shape, dtype)
        games *= 2
        games -= 1
    elif family == "low rank":
        ranks = np.arange(4) <= rng.integers(0, 4, (count, 1, 1))
        games = (rng.normal(size=(count, rows, 4)) * ranks) @ rng.normal(size=(count, 4, columns))
    elif family == "zero-one":
        games = rng.random(shape) < rng.uniform(0.1, 0.9, (count, 1, 1))
    elif family == "tied":
        games = rng.normal(size=shape)[:, rng.integers(0, rows, rows)][:, :, rng.integers(0, columns, columns)]
    elif family == "integer":
        games = rng.integers(-5, 6, shape)
    else:
        sizes = 10 ** rng.uniform(-3, 3, (count, rows, 1)) * 10 ** rng.uniform(-3, 3, (count, 1, columns))
        games = rng.normal(size=shape) * sizes
    return games.astype(dtype, copy=False)


def true_gaps(A: np.ndarray, row: Any, column: Any) -> np.ndarray:
    """What the two players could gain in all, with the row player maximising."""
    row, column = (np.maximum(np.asarray(p, float), 0) for p in (row, column))
    row, column = row / row.sum(-1, keepdims=True), column / column.sum(-1, keepdims=True)
    return np.einsum("...ij,...j->...i", A, column).max(-1) - np.einsum("...i,...ij->...j", row, A).min(-1)


def by_linprog(A: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The value, and both players' strategies."""
    rows, columns = A.shape
    scale = float(np.abs(A).max()) or 1.0
    table, total = np.c_[-A.T.astype(float) / scale, np.ones(columns)], [np.r_[np.ones(rows), 0]]
    bounds: Any = [(0, None)] * rows + [(None, None)]
    result: Any = linprog(-np.eye(rows + 1)[-1], table, np.zeros(columns), total, [1], bounds)
    return -result.fun * scale, result.x[:-1], -result.ineqlin.marginals
