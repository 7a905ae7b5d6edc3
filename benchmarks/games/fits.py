"""Seeded regressions with their features in natural units, and their optima by Newton's method in NumPy."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

import rfpjax as rfp

# Each kind's family.
KINDS = {"income": "logistic", "cubic in age": "logistic", "powers": "Poisson", "years": "Poisson"}
POINTS = 200


def logistic(w: Any, A: Any, b: Any) -> Any:
    return jnp.mean(jax.nn.softplus(A @ w) - b * (A @ w))


def poisson(w: Any, A: Any, b: Any) -> Any:
    return jnp.mean(jnp.exp(A @ w) - b * (A @ w))


class Fit(NamedTuple):
    family: str
    A: np.ndarray
    b: np.ndarray

    @staticmethod
    def draw(kind: str, seed: int) -> Fit:
        rng = np.random.default_rng(seed)
        t, age = rng.uniform(0, 1, POINTS), rng.normal(45, 12, POINTS)
        if kind == "income":
            A = np.c_[np.ones(POINTS), age, rng.normal(50_000, 15_000, POINTS), rng.normal(size=(POINTS, 5))]
        elif kind == "years":
            A = np.vander(np.floor(1990 + 35 * t), 3)
        else:
            A = np.vander(t, 8) if kind == "powers" else np.vander(age, 4)
        if KINDS[kind] == "Poisson":
            b = rng.poisson(np.exp(1 + np.sin(rng.uniform(6, 14) * t + rng.uniform(0, 6))))
        else:
            standard = (A - A.mean(0)) / np.maximum(A.std(0), 1)
            b = rng.random(POINTS) < expit(standard @ rng.normal(size=A.shape[1]) * 0.7)
        return Fit(KINDS[kind], np.float32(A), np.float32(b))

    def solve(self, region: Any = None, **options: Any) -> rfp.Solution:
        loss = logistic if self.family == "logistic" else poisson
        return rfp.minimize(loss, region or rfp.Reals(self.A.shape[1]), args=(self.A, self.b), **options)

    def _at(self, scores: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, and each point's mean and variance."""
        if self.family == "logistic":
            return np.mean(np.logaddexp(0, scores) - self.b * scores), expit(scores), expit(scores) * expit(-scores)
        return np.mean(np.exp(scores) - self.b * scores), np.exp(scores), np.exp(scores)

    def loss(self, w: Any) -> float:
        return self._at(self.A.astype(float) @ np.asarray(w, float))[0]

    def best(self) -> np.ndarray:
        """In an orthonormal basis of the features, where the steps are well conditioned."""
        (Q, R), u = np.linalg.qr(self.A.astype(float)), np.zeros(self.A.shape[1])
        for _ in range(100):
            _, means, variances = self._at(Q @ u)
            step = np.linalg.solve(Q.T * variances @ Q, Q.T @ (means - self.b))
            u -= step / max(np.abs(Q @ step).max(), 1)
        return np.linalg.solve(R, u)
