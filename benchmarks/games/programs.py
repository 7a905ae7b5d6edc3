"""Seeded convex programs, whose Lagrangians are games with free variables and multipliers in [0, ∞)."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

import rfpjax as rfp

KINDS = ("linear", "quadratic", "quadratic constraints", "logsumexp")


class Program(NamedTuple):
    """Minimise c·x + ‖Px‖²/2 + soft · logsumexp(Lx) for Gx + bends · ‖x‖² ≤ h and Ex = e."""

    c: np.ndarray
    P: np.ndarray
    soft: np.ndarray
    L: np.ndarray
    G: np.ndarray
    bends: np.ndarray
    h: np.ndarray
    E: np.ndarray
    e: np.ndarray

    @staticmethod
    def draw(kind: str, size: int, seed: int, fault: str = "") -> Program:
        """Feasible and bounded by construction, in seeded units, unless `fault` is "infeasible" or "unbounded"."""
        rng, rows = np.random.default_rng(seed), 2 * size
        G, E, L = (rng.normal(size=(count, size)) for count in (rows, size // 4, size))
        inner, ray = rng.normal(size=(2, size))
        P = rng.normal(size=(size, size)) * (rng.random((size, 1)) < 0.6) * (kind in KINDS[1:3]) / size**0.5
        bends = rng.uniform(0, 0.2, rows) * (rng.random(rows) < 0.3) * (kind == KINDS[2])
        c = -(rng.uniform(0.1, 1, rows) @ G + rng.normal(size=len(E)) @ E) / size**0.5
        if fault == "unbounded":
            across = np.eye(size) - np.outer(ray, ray) / (ray @ ray)
            G, E, P, L = G * -np.sign(G @ ray)[:, None], E @ across, P @ across, L @ across
            c, bends = c @ across - ray * 10 ** rng.uniform(-2, 0), 0 * bends
        h = G @ inner + bends * (inner @ inner) + rng.uniform(0.05, 2, rows)
        if fault == "infeasible":
            G[1], h[1], bends[:2] = -G[0], -h[0] - 10 ** rng.uniform(-2, 0), 0
        cost, length, units = 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-2, 2), 10 ** rng.uniform(-1.5, 1.5, rows)
        parts = (
            *(cost * c / length, cost**0.5 * P / length, np.array(cost * (kind == KINDS[3])), L / length),
            *(units[:, None] * G / length, units * bends / length**2, units * h, E / length, E @ inner),
        )
        return Program(*(part.astype(np.float32).astype(float) for part in parts))

    def solve(self, **options: Any) -> rfp.Solution:
        multipliers = rfp.Product(rfp.Box(np.zeros(len(self.h)), np.inf), rfp.Reals(len(self.e)))
        return rfp.solve(lagrangian, rfp.Reals(len(self.c)), multipliers, args=(self,), **options)

    def optimum(self) -> float:
        """By SciPy's SLSQP, in units where the numbers are near 1."""
        length, rows = 1 / np.abs(self.E).max(), np.abs(self.G).max(1)
        cost = np.abs(self.c).max() * length

        def objective(u: np.ndarray) -> float:
            x = u * length
            return (self.c @ x + np.sum((self.P @ x) ** 2) / 2 + self.soft * logsumexp(self.L @ x)) / cost

        limits = [
            {
                "type": "ineq",
                "fun": lambda u: ((self.h - self.bends * length**2 * (u @ u)) / length - self.G @ u) / rows,
            },
            {"type": "eq", "fun": lambda u: self.E @ u * length - self.e},
        ]
        options = {"ftol": 1e-10, "maxiter": 1000}
        return cost * minimize(objective, 0 * self.c, jac="3-point", constraints=limits, options=options).fun


def lagrangian(x: Any, multipliers: Any, p: Program) -> Any:
    objective = p.c @ x + jnp.sum((p.P @ x) ** 2) / 2 + p.soft * jax.nn.logsumexp(p.L @ x)
    return objective + multipliers[0] @ (p.G @ x + p.bends * (x @ x) - p.h) + multipliers[1] @ (p.E @ x - p.e)
