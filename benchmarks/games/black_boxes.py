"""Seeded games behind NumPy black boxes, whose true gaps have closed forms or come from HiGHS.

Each set is an affine image of a standard one, and each loss is linear plus a function that suits that set, so that a
best response is exact. The solver sees only the image, turned and stretched at random.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

import rfpjax as rfp

SETS = ("box", "simplex", "facets", "1-norm", "2-norm", "4-norm", "slab", "needle", "corner", "probabilities")
LOSSES = ("linear", "quadratic", "absolute", "largest")
# The kinds of loss for which a best response on each kind of set is known.
POLYTOPES = ("box", "simplex", "facets", "1-norm", "slab", "corner", "probabilities")


class Side(NamedTuple):
    """The points `shift + u @ matrix`, for u in a standard set, and the player's own loss as a function of u."""

    kind: str
    matrix: np.ndarray
    inverse: np.ndarray
    shift: np.ndarray
    rows: np.ndarray  # of a polytope, `rows @ u <= 1`
    start: np.ndarray  # a value of u
    loss: str
    target: np.ndarray
    pieces: np.ndarray

    @staticmethod
    def draw(rng: np.random.Generator, kind: str, loss: str, size: int, awkward: bool = True) -> Side:
        eye, turn = np.eye(size), np.linalg.qr(rng.normal(size=(size, size)))[0]
        lengths = 10 ** rng.uniform(-1, 1, size) if awkward else np.ones(size)
        lengths[slice(1) if kind == "slab" else slice(1, None) if kind == "needle" else slice(0)] *= 1e-4
        matrix = eye if kind == "probabilities" else lengths[:, None] * turn
        rows = np.vstack([eye, -eye])
        if kind in ("simplex", "corner"):
            rows = np.vstack([-eye, np.ones(size)]) * (size + 1)
        if kind == "facets":
            rows = rng.normal(size=(max(4 * size, 24), size))
            rows /= np.linalg.norm(rows, axis=1)[:, None]
            rows[-1] = -rows[:-1].sum(0) / np.linalg.norm(rows[:-1].sum(0))
        start = np.full(size, {"corner": -(1 - 1e-4) / (size + 1), "probabilities": 1 / size}.get(kind, 0.0))
        shift = rng.normal(size=size) * (awkward and kind != "probabilities")
        if loss == "quadratic" and kind not in ("box", "slab", "2-norm", "needle"):
            loss = "absolute"
        if loss != "quadratic" and kind not in POLYTOPES:
            loss = "linear"
        target, pieces = start * (kind != "corner") + rng.normal(size=size) / size, rng.normal(size=(2 * size, size))
        return Side(kind, matrix, np.linalg.inv(matrix), shift, rows, start, loss, target, pieces / size**0.5)

    def unit(self, point: np.ndarray) -> np.ndarray:
        return (point - self.shift) @ self.inverse

    def contains(self, point: np.ndarray) -> Any:
        u = self.unit(point)
        if self.kind == "probabilities":
            return (u >= 0).all(-1)
        if self.kind == "4-norm":
            return np.square(u * u).sum(-1) <= 1
        if self.kind in ("2-norm", "needle"):
            return (u * u).sum(-1) <= 1
        return np.abs(u).sum(-1) <= 1 if self.kind == "1-norm" else (u @ self.rows.T <= 1).all(-1)

    def oracle(self, vectorized: bool) -> rfp.Oracle:
        plane = (np.ones((1, len(self.start))), [1.0]) if self.kind == "probabilities" else None
        test = rfp.BlackBox(self.contains, vectorized=vectorized)
        return rfp.Oracle(test, self.shift + self.start @ self.matrix, equalities=plane)

    def own(self, u: np.ndarray) -> Any:
        if self.loss == "linear":
            return 0.0
        if self.loss == "largest":
            return ((u - self.target) @ self.pieces.T).max(-1)
        return np.square(u - self.target).sum(-1) / 2 if self.loss == "quadratic" else abs(u - self.target).sum(-1) / 4

    def least(self, slope: np.ndarray) -> float:
        """Of `slope · u` plus the own loss."""
        if self.loss == "quadratic":
            u = self.target - slope
            u = np.clip(u, -1, 1) if self.kind in POLYTOPES else u / max(np.linalg.norm(u), 1)
            return float(slope @ u + self.own(u))
        if self.kind not in POLYTOPES:
            return -float(np.linalg.norm(slope, 4 / 3 if self.kind == "4-norm" else 2))
        # The variables are u, the sizes of its entries, and the epigraph variables of the loss.
        size = len(slope)
        eye, zero, ones = np.eye(size), np.zeros((size, size)), np.ones((1, size))
        rows, limits = [np.hstack([sign * eye, -eye, zero]) for sign in (1, -1)], [np.zeros(2 * size)]
        own = {"1-norm": np.hstack([0 * ones, ones]), "probabilities": -eye}.get(self.kind, self.rows)
        rows.append(np.pad(own, ((0, 0), (0, 3 * size - own.shape[1]))))
        limits.append(np.full(len(own), self.kind != "probabilities"))
        pieces = self.pieces * (self.loss == "largest")
        if self.loss == "absolute":
            pieces = np.vstack([eye, -eye]) / 4
        under = np.vstack([eye, eye]) if self.loss == "absolute" else np.ones((2 * size, size))
        rows.append(np.hstack([pieces, 0 * pieces, -under]))
        limits.append(pieces @ self.target)
        plane = (np.hstack([ones, 0 * ones, 0 * ones]), [1]) if self.kind == "probabilities" else (None, None)
        options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        cost = np.r_[slope, np.zeros(size), np.ones(size)]
        return linprog(cost, np.vstack(rows), np.concatenate(limits), *plane, (None, None), options=options).fun


class HiddenGame(NamedTuple):
    sides: tuple[Side, Side]
    A: np.ndarray
    b: np.ndarray
    c: np.ndarray

    @staticmethod
    def draw(seed: int, kinds: Any, losses: Any, sizes: Any, awkward: bool = True) -> HiddenGame:
        rng = np.random.default_rng(seed)
        x, y = (Side.draw(rng, *each, awkward) for each in zip(kinds, losses, sizes, strict=True))
        # The payoff has a range of a few units.
        left, right = (
            size**0.5 if k in ("box", "slab", "facets") else size**0.25 if k == "4-norm" else 1
            for k, size in zip(kinds, sizes, strict=True)
        )
        A, b, c = rng.uniform(-1, 1, sizes), rng.uniform(-1, 1, sizes[0]), rng.uniform(-1, 1, sizes[1])
        return HiddenGame((x, y), A / (left * right), b / (left * sizes[0] ** 0.5), c / (right * sizes[1] ** 0.5))

    @staticmethod
    def any(seed: int, largest: int = 30) -> HiddenGame:
        rng = np.random.default_rng([seed, 1])
        sizes = np.exp(rng.uniform(np.log(2), np.log(largest + 1), 2)).astype(int)
        return HiddenGame.draw(seed, rng.choice(SETS, 2), rng.choice(LOSSES, 2), tuple(sizes))

    def payoff(self, x: np.ndarray, y: np.ndarray) -> Any:
        u, v = self.sides[0].unit(x), self.sides[1].unit(y)
        return ((u @ self.A + self.c) * v).sum(-1) + u @ self.b + self.sides[0].own(u) - self.sides[1].own(v)

    def solve(self, vectorized: bool = True, **options: Any) -> rfp.Solution:
        X, Y = (side.oracle(vectorized) for side in self.sides)
        return rfp.solve(rfp.BlackBox(self.payoff, vectorized=vectorized), X, Y, **options)

    def true_bounds(self, x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
        """Infinite if a point is outside its set."""
        first, second = self.sides
        if not (first.contains(x) and second.contains(y)):
            return -np.inf, np.inf
        u, v = first.unit(x), second.unit(y)
        lower = first.least(self.A @ v + self.b) + self.c @ v - second.own(v)
        return lower, self.b @ u + first.own(u) - second.least(-(u @ self.A + self.c))
