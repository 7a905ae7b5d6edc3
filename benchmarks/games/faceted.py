"""Seeded bilinear games on polytopes behind `all(G @ p <= h)`, with true gaps from HiGHS."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import linprog

import rfpjax as rfp

SHAPES = ("simplex", "rotated simplex", "random facets", "unreadable simplex", "unreadable rotated simplex")
# For each dimension of a random polytope. With fewer it would often be unbounded.
FACETS, LEAST_FACETS = 4, 24


def within(point: Array, G: Array, h: Array) -> Array:
    return jnp.all(G @ point <= h)


def within_by_loop(point: Array, G: Array, h: Array) -> Array:
    """The same test inside a loop, where neither its walls nor its product can be seen."""
    return lax.scan(lambda verdict, _: (verdict & within(point, G, h), None), jnp.bool_(True), length=1)[0]


def payoff(x: Any, y: Any, A: Any, b: Any, c: Any) -> Any:
    return x @ A @ y + b @ x + c @ y


class FacetedGame(NamedTuple):
    """Both sets hold the origin."""

    shape: str
    args: tuple[np.ndarray, np.ndarray, np.ndarray]
    facets: list[tuple[np.ndarray, np.ndarray]]  # (G, h) of each set

    @staticmethod
    def draw(shape: str, size: int, seed: int) -> FacetedGame:
        """For one seed all the simplices hold the same matrix game, with entries in [-1, 1]."""
        rng = np.random.default_rng(seed)
        matrix = rng.uniform(-1, 1, (size + 1, size + 1))
        if shape == "random facets":
            normals = rng.normal(size=(2, max(FACETS * size, LEAST_FACETS), size))
            facets = [(G / np.linalg.norm(G, axis=1)[:, None], np.ones(len(G))) for G in normals]
            # The sets reach about √size from the origin, so this gives the payoff a range of a few units.
            return FacetedGame(shape, (matrix[1:, 1:] / size, matrix[1:, 0] / size, matrix[0, 1:] / size), facets)
        turns = np.linalg.qr(rng.normal(size=(2, size, size)))[0] if "rotated" in shape else [np.eye(size)] * 2
        # A point's probabilities are `uniform + weights @ point`.
        left, right = weights = [np.vstack([np.eye(size), -np.ones(size)]) @ turn for turn in turns]
        uniform = np.full(size + 1, 1 / (size + 1))
        args = left.T @ matrix @ right, left.T @ matrix @ uniform, uniform @ matrix @ right
        return FacetedGame(shape, args, [(-weight, uniform) for weight in weights])

    def solve(self, **options: Any) -> rfp.Solution:
        test = within_by_loop if "unreadable" in self.shape else within
        X, Y = (rfp.Oracle(test, np.zeros(G.shape[1]), args=(G, h)) for G, h in self.facets)
        return rfp.solve(payoff, X, Y, args=self.args, **{"method": rfp.Annealed()} | options)

    def true_gap(self, x: Any, y: Any) -> float:
        """Infinite if a point is outside its set by more than rounding."""
        A, b, c = self.args
        x, y = np.asarray(x, float), np.asarray(y, float)
        gap = 0.0
        for point, slope, (G, h) in zip((x, y), (A @ y + b, -(x @ A + c)), self.facets, strict=True):
            if not np.all(G @ point <= h + 1e-5):
                return np.inf
            gap += slope @ point - linprog(slope, G, h, bounds=(None, None)).fun
        return float(gap)
