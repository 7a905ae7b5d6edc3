"""Games in which both players are large. Each has a judge, which works out the true gap in float64."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

import rfpjax as rfp


class LargeGame(NamedTuple):
    payoff: Any
    X: Any
    Y: Any
    args: tuple[Any, ...]
    bracket: Callable[[Any, Any], tuple[float, float]]  # inf F(·, y) and sup F(x, ·), or bounds outside them

    def solve(self, **options: Any) -> rfp.Solution:
        return rfp.solve(self.payoff, self.X, self.Y, **{"args": self.args} | options)

    def judge(self, solution: rfp.Solution) -> float:
        lower, upper = self.bracket(*jax.tree.map(lambda leaf: np.asarray(leaf, float), (solution.x, solution.y)))
        return upper - lower


def picture(side: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """A disc, a ramp and some stripes: as they are, and with noise."""
    i, j = np.mgrid[:side, :side] / side
    clean = (
        0.2 + 0.5 * ((i - 0.4) ** 2 + (j - 0.5) ** 2 < 0.07) + 0.3 * j * (i > 0.6) + 0.1 * np.sin(20 * i) * (j < 0.3)
    )
    return clean, np.float32(clean + 0.1 * np.random.default_rng(seed).normal(size=clean.shape))


def differences(image: Any, xp: Any = jnp, axis: int = -1) -> Any:
    down, right = xp.diff(image, axis=0), xp.diff(image, axis=1)
    return xp.stack([xp.pad(down, ((0, 1), (0, 0))), xp.pad(right, ((0, 0), (0, 1)))], axis)


def _denoising(image: Any, field: Any, noisy: Any, weight: Any) -> Any:
    return jnp.sum((image - noisy) ** 2) / 2 + weight * jnp.sum(field * differences(image))


def denoising(side: int, weight: float = 0.1, boxed: bool = False, seed: int = 0) -> LargeGame:
    """Rudin, Osher and Fatemi's model, with a disc for each pixel."""
    noisy = picture(side, seed)[1]

    def bracket(image: np.ndarray, field: np.ndarray) -> tuple[float, float]:
        down, right = np.pad(field[:-1, :, 0], ((1, 1), (0, 0))), np.pad(field[:, :-1, 1], ((0, 0), (1, 1)))
        pull = -weight * (np.diff(down, axis=0) + np.diff(right, axis=1))
        best = np.clip(noisy - pull, 0, 1) if boxed else noisy - pull
        variation = np.linalg.norm(differences(image, np), axis=-1).sum()
        return np.sum((best - noisy) ** 2 / 2 + pull * best), np.sum((image - noisy) ** 2) / 2 + weight * variation

    X = rfp.Box(np.zeros_like(noisy), 1) if boxed else rfp.Reals(noisy.shape)
    Y = rfp.Each(rfp.Ball(np.zeros(2, np.float32), 1), noisy.shape)
    return LargeGame(_denoising, X, Y, (jnp.asarray(noisy), jnp.float32(weight)), bracket)


def sparse_data(side: int, seed: int = 0, spread: float = 100) -> tuple[Any, np.ndarray, np.ndarray]:
    """Eight entries a row, with rows and columns each scaled over `spread`."""
    rng = np.random.default_rng(seed)
    rows, columns = np.repeat(np.arange(side), 8), rng.integers(side, size=8 * side)
    left, right = spread ** rng.uniform(-0.5, 0.5, (2, side))
    entries = np.float32(rng.normal(size=8 * side) * left[rows] * right[columns])
    b, c = np.float32(rng.normal(size=(2, side)) * [left, right])
    return scipy.sparse.csr_array((entries, (rows, columns)), (side, side)), b, c


def sparse(side: int, seed: int = 0, spread: float = 100) -> LargeGame:
    A, b, c = sparse_data(side, seed, spread)

    def bracket(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
        return c @ y - np.abs(A @ y + b).sum(), b @ x + np.abs(A.T @ x + c).sum()

    box = rfp.Box(-np.ones(side, np.float32), 1)
    return LargeGame(rfp.Bilinear(A, b, c), box, box, (), bracket)


RIDGE, CVAR, CHI2, GROUPS = 1e-3, 0.1, 1.0, 4


def _softmax(weights: Any, p: Any, features: Any, labels: Any, shares: Any) -> Any:
    logits = features @ weights
    losses = jax.nn.logsumexp(logits, 1) - jnp.sum(labels * logits, 1)
    return p @ (losses if shares is None else losses @ shares) + RIDGE * jnp.sum(weights**2) / 2


def worst_mean(losses: np.ndarray, adversary: str) -> float:
    count = len(losses)
    if adversary == "chi2":

        def dual(level: float) -> float:
            return level + np.sqrt((1 + CHI2) * np.mean(np.maximum(losses - level, 0) ** 2))

        ends = losses.min() - 10 * np.ptp(losses) - 1, losses.max()
        return scipy.optimize.minimize_scalar(dual, bounds=ends, options={"xatol": 1e-10}).fun
    shares = np.diff(np.minimum(np.arange(count + 1) / (CVAR * count), 1))
    return np.sort(losses)[::-1] @ shares if adversary == "cvar" else losses.max()


def softmax(
    adversary: str, points: int, width: int, classes: int = 10, awkward: bool = False, seed: int = 0
) -> LargeGame:
    """A linear head on embeddings. `awkward` ones are correlated and off centre, and their units differ by 1,000."""
    rng = np.random.default_rng(seed)
    labels, groups = rng.integers(classes, size=points), rng.choice(GROUPS, points, p=[0.6, 0.25, 0.1, 0.05])
    features = rng.normal(size=(points, width)) * (1 + groups[:, None] / 4)
    features = (features + 3 * rng.normal(size=(classes, width))[labels] / width**0.5) / 2
    if awkward:
        turn = np.linalg.qr(rng.normal(size=(width, width)))[0]
        features = (3 * features * np.arange(1, width + 1) ** -0.5 @ turn + 0.3) * 10 ** rng.uniform(-1.5, 1.5, width)
    features, labels = np.float32(features), np.eye(classes, dtype=np.float32)[labels]
    members = np.eye(GROUPS)[groups]
    shares = np.float32(members / members.sum(0)) if adversary == "groups" else None

    def bracket(weights: np.ndarray, p: np.ndarray) -> tuple[float, float]:
        table, mass = features.astype(float), p if shares is None else shares @ p
        units = 1 / np.sqrt(mass @ table**2 / classes + RIDGE)[:, None]

        def losses(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            logs = scipy.special.log_softmax(table @ weights, 1)
            return -np.sum(labels * logs, 1), np.exp(logs) - labels

        def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
            weights = units * flat.reshape(width, classes)
            each, errors = losses(weights)
            gradient = table.T @ (mass[:, None] * errors) + RIDGE * weights
            return mass @ each + RIDGE * np.sum(weights**2) / 2, (units * gradient).ravel()

        options = {"maxiter": 300, "ftol": 1e-13, "gtol": 1e-9}
        best = scipy.optimize.minimize(loss, (weights / units).ravel(), jac=True, method="L-BFGS-B", options=options)
        each = losses(weights)[0]
        upper = worst_mean(each if shares is None else each @ shares, adversary) + RIDGE * np.sum(weights**2) / 2
        return best.fun - np.sum((best.jac.reshape(width, classes) / units) ** 2) / (2 * RIDGE), upper

    limits = {"cvar": CVAR} if adversary == "cvar" else {"chi2": CHI2}
    Y = rfp.Simplex(GROUPS) if adversary == "groups" else rfp.Reweighting(points, **limits)
    return LargeGame(
        _softmax, rfp.Reals((width, classes)), Y, jax.tree.map(jnp.asarray, (features, labels, shares)), bracket
    )
