"""Quadratic games with a few directions of the wrong curvature, and convex ones that could pass for such."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import rfpjax as rfp

FAULTS = ("wrong signs", "slight", "covariance with gaps")
SOUND = ("singular", "ill-conditioned", "badly scaled", "few samples")
SETS = {
    "Box": lambda size: rfp.Box(-np.ones(size), 1),
    "Ball": lambda size: rfp.Ball(np.zeros(size), size**0.5),
    "Simplex": lambda size: rfp.Simplex(size),
    "Oracle": lambda size: rfp.Oracle(_in_cube, np.zeros(size)),
    "Reals": lambda size: rfp.Reals(size),
}


def _in_cube(point: Any) -> Any:
    return (abs(point) <= 1).all()


def payoff(x: Any, y: Any, Q: Any, A: Any, b: Any, P: Any) -> Any:
    return x @ Q @ x / 2 + x @ A @ y + b @ x - y @ P @ y / 2


def hessian(kind: str, size: int, rng: np.random.Generator) -> np.ndarray:
    """Half are rotated. The usual eigenvalues are between 0.05 and 2."""
    values, count = rng.uniform(0.05, 2, size), min(rng.integers(1, 6), size - 2)
    if kind in ("covariance with gaps", "few samples"):
        data = rng.normal(size=(size // 2 + 1 if kind == "few samples" else size + 4, size))
        seen = rng.random(data.shape) > (0 if kind == "few samples" else 0.3)
        matrix = (data * seen).T @ (data * seen) / np.maximum(seen.T @ (1.0 * seen), 1)
        return matrix if kind == "few samples" or np.linalg.eigvalsh(matrix)[0] < -0.02 else hessian(kind, size, rng)
    if kind == "ill-conditioned":
        values = np.logspace(0, -rng.uniform(4, 10), size)
    elif kind != "plain" and kind != "badly scaled":
        values[:count] = {"wrong signs": -values[:count], "slight": -0.02, "singular": 0}[kind]
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0] if rng.random() < 0.5 else rng.permutation(np.eye(size))
    if kind == "badly scaled":
        turn *= 10 ** rng.uniform(-2, 2, (size, 1))
    return turn * values @ turn.T


class BentGame(NamedTuple):
    region: str
    seat: int  # whose Hessian is of the kind
    args: tuple[np.ndarray, ...]

    @staticmethod
    def draw(kind: str, region: str, size: int, seed: int) -> BentGame:
        rng = np.random.default_rng(seed)
        own, other = hessian(kind, size, rng), np.diag(rng.uniform(0.05, 2, size))
        Q, P = (other, own) if seed % 2 else (own, other)
        arrays = Q, rng.normal(size=(size, size)) / size**0.5, rng.normal(size=size), P
        return BentGame(region, seed % 2, tuple(np.float32(array) for array in arrays))

    @property
    def is_convex(self) -> bool:
        """Along the set's own directions, up to the rounding of its entries."""
        matrix = self.args[3 * self.seat].astype(float)
        along = np.eye(len(matrix)) - (self.region == "Simplex") / len(matrix)
        values = np.linalg.eigvalsh(along @ matrix @ along)
        return bool(values[0] >= -1e-6 * values[-1])

    def solve(self, **options: Any) -> rfp.Solution:
        region = SETS[self.region](len(self.args[0]))
        return rfp.solve(payoff, region, region, args=self.args, **options)
