"""Seeded layers: small games whose strategies are differentiated in their linear term.

Each has an exact answer in float64, from an active-set method or from projected steps run to their fixed point.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import rfpjax as rfp

SIZE, FACETS, PENALTY, CHI2, CAP = 20, 12, 0.3, 0.5, 0.25
KINDS = ("simplex", "box", "ball", "polytope", "1-norm", "cvar", "chi2", "two players", "conditioned", "thin")
# The largest condition number of a "conditioned" layer, and the least width of a "thin" one's bands.
CONDITION, THINNEST = 1e5, 1e-4


def covariance(rng: np.random.Generator, size: int = SIZE) -> np.ndarray:
    """Three factors, and risks of their own that differ by a factor of ten."""
    loads = rng.normal(size=(size, 3))
    return np.float32(loads @ loads.T / 3 + np.diag(10 ** rng.uniform(-1, 0, size)))


def markowitz(returns: Any, risks: Any, **options: Any) -> Any:
    """Long-only weights, written as the released interface allows."""
    return rfp.minimize(lambda w: w @ risks @ w / 2 - returns @ w, rfp.Simplex(len(returns)), **options).x


def quadratic_program(Q: np.ndarray, c: np.ndarray, G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The least xᵀQx/2 - cᵀx with Gx ≤ h, by Lawson and Hanson's reduction to non-negative least squares."""
    root = np.linalg.inv(np.linalg.cholesky(Q)).T
    rows, free = -G @ root, np.linalg.solve(Q, c)
    table, last = np.vstack([rows.T, G @ free - h]), np.eye(len(c) + 1)[-1]
    residual = table @ scipy.optimize.nnls(table, last, maxiter=10_000)[0] - last
    return free - root @ residual[:-1] / residual[-1]


def on_plane(Q: np.ndarray, c: np.ndarray, cap: float) -> np.ndarray:
    """The same for 0 ≤ x ≤ cap with a sum of 1."""
    size = len(c)
    basis, middle = np.vstack([np.eye(size - 1), -np.ones(size - 1)]), np.full(size, 1 / size)
    limits = np.r_[middle, cap - middle]
    return middle + basis @ quadratic_program(
        basis.T @ Q @ basis, basis.T @ (c - Q @ middle), np.vstack([-basis, basis]), limits
    )


def _root(falling: Callable[[float], float]) -> float:
    return scipy.optimize.brentq(falling, 0, 1e4, xtol=1e-14, rtol=1e-14) if falling(0) > 0 else 0.0


class Layer(NamedTuple):
    kind: str
    Q: Any
    c: Any
    G: Any
    weights: Any  # the loss is their product with x

    @staticmethod
    def draw(kind: str, seed: int) -> Layer:
        rng = np.random.default_rng(seed)
        c = rng.normal(size=SIZE) * (0.2 if kind in ("simplex", "cvar", "chi2") else 0.6)
        Q, G, weights = covariance(rng), rng.normal(size=(FACETS, SIZE)), rng.normal(size=SIZE)
        if kind == "conditioned":
            axes = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
            Q = axes * np.geomspace(1, CONDITION ** -rng.choice([0.6, 0.8, 1]), SIZE) @ axes.T
            Q, c = (Q + Q.T) / 2, Q @ rng.normal(size=SIZE)
        if kind == "thin":  # Three rows are bands, as |g·x| ≤ width.
            G[:3] /= THINNEST ** rng.uniform(0.25, 1, (3, 1))
            G[3:6] = -G[:3]
        return Layer(kind, *map(np.float32, (Q, c, G, weights)))

    def solve(self, **options: Any) -> rfp.Solution:
        def loss(x: Any) -> Any:
            return x @ self.Q @ x / 2 - self.c @ x + (PENALTY * jnp.abs(x).sum() if self.kind == "1-norm" else 0)

        box = rfp.Box(-np.ones(SIZE, np.float32), 1)
        if self.kind == "two players":
            return rfp.solve(
                lambda x, y: loss(x) + y @ self.G @ x / 4 - y @ y / 2,
                box,
                rfp.Box(np.zeros(FACETS), np.float32(1)),
                **options,
            )
        regions = {
            "simplex": lambda: rfp.Simplex(SIZE),
            "ball": lambda: rfp.Ball(np.zeros(SIZE, np.float32), 2),
            "polytope": lambda: rfp.Polytope(self.G, jnp.ones(FACETS), lower=-1, upper=1),
            "cvar": lambda: rfp.Reweighting(SIZE, cvar=CAP),
            "chi2": lambda: rfp.Reweighting(SIZE, chi2=CHI2),
        }
        regions["thin"] = regions["polytope"]
        return rfp.minimize(loss, regions.get(self.kind, lambda: box)(), **options)

    def exact(self, c: np.ndarray) -> np.ndarray:
        Q, G, eye, kind = self.Q.astype(float), self.G.astype(float), np.eye(SIZE), self.kind
        sides, ones = np.vstack([eye, -eye]), np.ones(2 * SIZE)
        if kind in ("simplex", "cvar"):
            return on_plane(Q, c, 1 / (SIZE * CAP) if kind == "cvar" else 2)
        if kind == "chi2":
            weight = _root(lambda t: SIZE * np.sum(on_plane(Q + t * eye, c, 2) ** 2) - 1 - CHI2)
            return on_plane(Q + weight * eye, c, 2)
        if kind == "ball":
            return np.linalg.solve(Q + _root(lambda t: np.linalg.norm(np.linalg.solve(Q + t * eye, c)) - 2) * eye, c)
        if kind in ("box", "polytope", "conditioned", "thin"):
            rows = FACETS * (kind in ("polytope", "thin"))
            return quadratic_program(Q, c, np.vstack([G[:rows], sides]), np.r_[np.ones(rows), ones])
        x, rate = np.zeros(SIZE), 1 / (np.linalg.norm(Q, 2) + np.linalg.norm(G / 4, 2) ** 2)
        for _ in range(100_000):
            old, x = x, x - rate * (Q @ x - c + (kind == "two players") * np.clip(G @ x / 4, 0, 1) @ G / 4)
            x = np.clip(np.sign(x) * np.maximum(np.abs(x) - rate * PENALTY * (kind == "1-norm"), 0), -1, 1)
            if np.abs(x - old).max() < 1e-15:
                break
        return x

    def true_gradient(self) -> np.ndarray:
        """x is the gradient of a function of c, so its Jacobian is symmetric, and one central difference will do."""
        length = 1e-10 if self.kind == "conditioned" else 1e-7
        c, step = self.c.astype(float), length * self.weights.astype(float)
        return (self.exact(c + step) - self.exact(c - step)) / (2 * length)


def gradients(kind: str, **options: Any) -> Callable[..., Any]:
    """A compiled function of a layer's arrays, which gives the gradient in c and the solution."""

    def loss(c: Any, Q: Any, G: Any, weights: Any) -> tuple[Any, rfp.Solution]:
        solution = Layer(kind, Q, c, G, weights).solve(**options)
        return weights @ solution.x, solution

    compiled = jax.jit(jax.grad(loss, has_aux=True))
    return lambda layer: compiled(layer.c, layer.Q, layer.G, layer.weights)


def is_near(found: Any, exact: np.ndarray) -> bool:
    """Within 1%. A gradient of 0 is met within 1e-3, which is under 0.1% of a usual one."""
    return bool(np.linalg.norm(found - exact) <= max(0.01 * np.linalg.norm(exact), 1e-3))
