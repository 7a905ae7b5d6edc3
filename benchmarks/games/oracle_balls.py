"""Batches of seeded bilinear games on two unit balls behind `Oracle`, and their true gaps."""

from __future__ import annotations

from typing import Any

import numpy as np

import rfpjax as rfp


def draw(size: int, games: int) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    return tuple(rng.uniform(-1, 1, (games, *shape)) for shape in ((size, size), (size,), (size,)))


def _payoff(x: Any, y: Any, A: Any, b: Any, c: Any) -> Any:
    return x @ A @ y + b @ x + c @ y


def solve(arrays: tuple[Any, ...], eps: float, method: Any) -> rfp.Solution:
    ball = rfp.Oracle(lambda p: p @ p <= 1, np.zeros(arrays[0].shape[-1]))
    return rfp.solve_batch(_payoff, ball, ball, args=arrays, eps=eps, method=method, progress=False)


def true_gaps(arrays: tuple[np.ndarray, ...], x: Any, y: Any) -> np.ndarray:
    (A, b, c), x, y = arrays, np.asarray(x, float), np.asarray(y, float)
    most = np.linalg.norm(np.einsum("gi,gij->gj", x, A) + c, axis=1) + np.sum(b * x, 1)
    return most - np.sum(c * y, 1) + np.linalg.norm(np.einsum("gij,gj->gi", A, y) + b, axis=1)
