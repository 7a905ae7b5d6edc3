"""A linear classifier against an adversary who reweights the data, with true gaps worked out apart in float64."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.optimize import brentq, linprog, minimize
from scipy.special import expit, softmax

import rfpjax as rfp

LIMITS = {"chi2": 0.5, "kl": 0.2, "cvar": 0.3, "variation": 0.1}
# Of half the squared 2-norm under logistic loss, and of the 1-norm under hinge loss.
PENALTY = 0.01


def cancer() -> np.ndarray:
    """(569, 31) Each point's standardised features and a 1, times its label. The data are by Wolberg, Street and
    Mangasarian, as scikit-learn ships them."""
    from sklearn.datasets import load_breast_cancer

    features, labels = load_breast_cancer(return_X_y=True)
    features = np.c_[(features - features.mean(0)) / features.std(0), np.ones(len(labels))]
    return (features * (2 * labels[:, None] - 1)).astype(np.float32)


def synthetic(count: int, size: int = 50, seed: int = 0) -> np.ndarray:
    """The same for correlated features of uneven scales, with noisy labels."""
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(count, size)) @ (np.eye(size) + rng.normal(size=(size, size)) / size**0.5)
    scores = features @ rng.normal(size=size)
    labels = np.sign(scores / scores.std() + 0.15 * rng.normal(size=count))
    return (features * np.logspace(-0.5, 0.5, size) * labels[:, None]).astype(np.float32)


def logistic(w: Any, p: Any, margins: Any) -> Any:
    return p @ jax.nn.softplus(-margins @ w) + PENALTY * w @ w / 2


def hinge(w: Any, p: Any, margins: Any) -> Any:
    return p @ jnp.maximum(1 - margins @ w, 0) + PENALTY * jnp.abs(w).sum()


TESTS = {
    "chi2": lambda p, limit: jnp.all(p >= 0) & (len(p) * jnp.sum((p - 1 / len(p)) ** 2) <= limit),
    "kl": lambda p, limit: jnp.all(p > 0) & (p @ jnp.log(len(p) * p) <= limit),
    "cvar": lambda p, limit: jnp.all((p >= 0) & (p <= 1 / (limit * len(p)))),
    "variation": lambda p, limit: jnp.all(p >= 0) & (jnp.abs(p - 1 / len(p)).sum() <= 2 * limit),
}


def worst_weights(losses: np.ndarray, kind: str, limit: float) -> np.ndarray:
    count = len(losses)
    if kind == "cvar":
        weights = np.empty(count)
        weights[np.argsort(-losses)] = np.clip(limit * count - np.arange(count), 0, 1)
        return weights / weights.sum()
    if kind == "variation":
        weights = np.empty(count)
        weights[np.argsort(losses)] = np.clip(np.arange(1, count + 1) / count - limit, 0, 1 / count)
        return weights + limit * (np.arange(count) == losses.argmax())

    def weights_at(knob: float) -> np.ndarray:
        if kind == "kl":
            return softmax(losses * np.exp(knob))
        excess = np.maximum(losses - losses.max() + np.exp(-knob), 0)
        return excess / excess.sum()

    def divergence(p: np.ndarray) -> float:
        return p @ np.log(np.maximum(count * p, 1e-300)) if kind == "kl" else count * p @ p - 1

    if divergence(weights_at(25)) <= limit:
        return weights_at(25)
    return weights_at(brentq(lambda knob: divergence(weights_at(knob)) - limit, -25, 25, xtol=1e-12))


class Task(NamedTuple):
    loss: str
    kind: str
    margins: np.ndarray  # (points, weights)

    @property
    def payoff(self) -> Any:
        return logistic if self.loss == "logistic" else hinge

    def built_in(self) -> rfp.Reweighting:
        return rfp.Reweighting(len(self.margins), **{self.kind: LIMITS[self.kind]})

    def oracle(self) -> rfp.Oracle:
        count = len(self.margins)
        plane = np.ones((1, count)), np.ones(1)
        return rfp.Oracle(TESTS[self.kind], np.full(count, 1 / count), args=(LIMITS[self.kind],), equalities=plane)

    def in_cvxpy(self, cp: Any, w: Any, margins: np.ndarray) -> tuple[Any, Any]:
        """Each point's loss, and the penalty."""
        if self.loss == "logistic":
            return cp.logistic(-margins @ w), PENALTY * cp.sum_squares(w) / 2
        return cp.pos(1 - margins @ w), PENALTY * cp.norm(w, 1)

    def worst(self, w: np.ndarray) -> float:
        """sup F(w, ·)."""
        scores = self.margins.astype(float) @ w
        losses = np.logaddexp(0, -scores) if self.loss == "logistic" else np.maximum(1 - scores, 0)
        penalty = w @ w / 2 if self.loss == "logistic" else np.abs(w).sum()
        return float(worst_weights(losses, self.kind, LIMITS[self.kind]) @ losses + PENALTY * penalty)

    def least(self, p: np.ndarray, w: np.ndarray, box: float = np.inf) -> float:
        """A lower bound on inf F(·, p), which is tight. `w` only starts the search."""
        M = self.margins.astype(float)
        size = M.shape[1]
        if self.loss == "hinge":  # The dual: prices in [0, p], whose pull on each weight is within the penalty.
            eye, cost = scipy.sparse.eye_array(size), np.r_[-np.ones(len(p)), np.full(size, min(box, 1e6))]
            rows = scipy.sparse.block_array([[M.T, -eye], [-M.T, -eye]])
            limits = np.c_[np.zeros(len(cost)), np.r_[p * len(p), np.full(size, np.inf)]]
            return -linprog(
                cost, rows, np.full(2 * size, PENALTY * len(p)), bounds=limits, method="highs-ipm"
            ).fun / len(p)

        def loss(w: np.ndarray) -> tuple[float, np.ndarray]:
            scores = M @ w
            return p @ np.logaddexp(0, -scores) + PENALTY * w @ w / 2, PENALTY * w - (p * expit(-scores)) @ M

        value, slope = loss(minimize(loss, w, jac=True, method="L-BFGS-B", options={"ftol": 0, "gtol": 1e-7}).x)
        return float(value - slope @ slope / (2 * PENALTY))

    def true_gap(self, w: Any, p: Any, box: float = np.inf) -> float:
        w, p = np.asarray(w, float), np.asarray(p, float)
        return self.worst(w) - self.least(p, w, box)
