"""The games of `oracle_games` on polytopes whose walls follow no axis, with true gaps from HiGHS in float64."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog, minimize

import rfpjax as rfp
from benchmarks.games.faceted import within, within_by_loop
from benchmarks.games.oracle import FUNCTIONS, OracleGame, Terms, smooth_loss

POLYTOPES = ("rotated simplex", "rotated box", "random facets")
FACETS_PER_DIMENSION = 4


def polytope(kind: str, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """(G, h) around the origin. Distant facets bring every kind to one count, so that one program serves them all."""
    count, eye = FACETS_PER_DIMENSION * size, np.eye(size)
    G = rng.normal(size=(count, size))
    G, h = G / np.linalg.norm(G, axis=1, keepdims=True), np.full(count, 2 * size**0.5)
    if kind == "random facets":
        # The normals sum to zero, so the set is bounded.
        G[-1], h = -G[:-1].sum(0) / count**0.5, rng.uniform(0.5, 1.5, count) / size**0.5
    elif kind == "rotated box":
        G[: 2 * size], h[: 2 * size] = np.vstack([eye, -eye]), 1
    else:
        G[: size + 1], h[: size + 1] = np.vstack([-eye, np.ones(size)]), 1 / (size + 1)
    rotation = np.linalg.qr(rng.normal(size=(size, size)))[0]
    # Rounded as the solver will see them.
    return (G @ rotation).astype(np.float32).astype(float), h.astype(np.float32).astype(float)


class ObliqueGame(NamedTuple):
    payoff: str
    polytopes: list[tuple[np.ndarray, np.ndarray]]
    args: tuple[np.ndarray, Terms, Terms]
    readable: bool

    @staticmethod
    def draw(payoff: str, kind: str, size: int, seed: int, readable: bool = True) -> ObliqueGame:
        rng, args = np.random.default_rng([seed, 1]), OracleGame.draw(payoff, ("", ""), (size, size), seed).args
        return ObliqueGame(payoff, [polytope(kind, size, rng) for _ in range(2)], args, readable)

    def solve(self, **options: Any) -> rfp.Solution:
        test = within if self.readable else within_by_loop
        X, Y = (rfp.Oracle(test, np.zeros(G.shape[1]), args=(G, h)) for G, h in self.polytopes)
        return rfp.solve(FUNCTIONS[self.payoff], X, Y, args=self.args, **options)

    def true_gap(self, x: Any, y: Any) -> float:
        """sup F(x, ·) - inf F(·, y). Any error is on the high side."""
        A, own, rival = self.args
        x, y = np.asarray(x, float), np.asarray(y, float)
        return sum(
            regret(self.payoff, *facets, terms._replace(linear=terms.linear + pull), point)
            for facets, terms, pull, point in zip(self.polytopes, (own, rival), (A @ y, -x @ A), (x, y), strict=True)
        )


def regret(payoff: str, G: np.ndarray, h: np.ndarray, terms: Terms, point: np.ndarray) -> float:
    def least_linear(slope: np.ndarray) -> float:
        unit = np.abs(slope).max() or 1  # At an interior optimum the slope is under HiGHS's tolerance.
        return float(unit * linprog(slope / unit, G, h, bounds=(None, None)).fun)

    if payoff == "bilinear":
        return float(terms.linear @ point - least_linear(terms.linear))
    if payoff == "nonsmooth":
        eye = np.eye(len(point))
        rows = np.block([[G, 0 * G], [terms.mixing, -eye], [-terms.mixing, -eye]])
        cost, limits = np.r_[terms.linear, np.ones(len(point))], np.r_[h, terms.shift, -terms.shift]
        here = terms.linear @ point + np.abs(terms.mixing @ point - terms.shift).sum()
        return float(here - linprog(cost, rows, limits, bounds=(None, None)).fun)
    # SLSQP finds the optimum, and the minimum of the tangent plane there bounds it.
    loss = functools.partial(smooth_loss, payoff, terms)
    walls: Any = {"type": "ineq", "fun": lambda z: h - G @ z, "jac": lambda z: -G}
    best = minimize(loss, point, jac=True, method="SLSQP", constraints=walls, tol=1e-16, options={"maxiter": 500}).x
    value, slope = loss(best)
    return float(loss(point)[0] - (value - slope @ best + least_linear(slope)))
