"""Seeded large games: a sparse coupling, and for each player a kind of loss on a kind of set, in awkward units.

    F = scale (uᵀAv + f(u) - g(v)),   u = x / axes

Each player's least loss against a given rival has a closed form, or a bound that is tight at the answer.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
from jax.experimental.sparse import BCOO

import rfpjax as rfp
from benchmarks.games.large import LargeGame

# A rotation turns blocks of this many coordinates, shuffles them all, and turns them again.
BLOCK = 32
ENTRIES, KL, CHI2 = 4, 0.5, 2.0
# Each is a loss and a set.
SIDES = {
    "box": ("linear", "Box"),
    "ball": ("linear", "Ellipsoid"),
    "simplex": ("linear", "Simplex"),
    "rows": ("linear", "Each"),
    "kl": ("linear", "kl"),
    "chi2": ("linear", "chi2"),
    "ridge": ("ridge", "Reals"),
    "ridge in an orthant": ("ridge", "orthant"),
    "ridge in a box": ("ridge", "Box"),
    "rotated": ("rotated", "Reals"),
    "rotated in a box": ("rotated", "Box"),
    "false ridge": ("difference", "Reals"),
    "exponential": ("exponential", "Reals"),
}


class Side(NamedTuple):
    axes: Any
    linear: Any
    spectrum: Any
    turn: Any
    order: Any

    def rotated(self, u: Any) -> Any:
        return ((u.reshape(-1, BLOCK) @ self.turn).ravel()[self.order].reshape(-1, BLOCK) @ self.turn).ravel()

    def loss(self, kind: str, u: Any, xp: Any) -> Any:
        if kind == "exponential":
            return self.linear @ u + self.spectrum @ (xp.exp(u) + xp.exp(-u))
        if kind == "difference":
            return self.linear @ u + (u @ u - (1 - self.spectrum) @ self.rotated(u) ** 2) / 2
        squares = 0 if kind == "linear" else self.spectrum @ (u if kind == "ridge" else self.rotated(u)) ** 2
        return self.linear @ u + squares / 2

    def least(self, kind: str, region: str, u: np.ndarray, pull: np.ndarray) -> float:
        """Of `loss(v) + pull · v` over the set."""
        slope, spectrum = pull + self.linear, self.spectrum
        if kind == "exponential":
            return np.sum(np.hypot(slope, 2 * spectrum) - slope * np.arcsinh(slope / (2 * spectrum)))
        if kind == "ridge":
            best = np.clip(-slope / spectrum, *{"Box": (-1, 1), "orthant": (0, None), "Reals": (-np.inf, None)}[region])
            return slope @ best + spectrum @ best**2 / 2
        if region == "Reals":
            curvature = spectrum if kind == "rotated" else 1 - (1 - spectrum.astype(np.float32)).astype(float)
            return -np.sum(self.rotated(slope) ** 2 / curvature) / 2
        if kind == "linear":
            return -_support(region, -slope)
        back = (spectrum * self.rotated(u)).reshape(-1, BLOCK) @ self.turn.T
        slope = slope + (back.ravel()[np.argsort(self.order)].reshape(-1, BLOCK) @ self.turn.T).ravel()
        return self.loss(kind, u, np) + pull @ u - slope @ u - np.abs(slope).sum()


def _support(region: str, gains: np.ndarray) -> float:
    """A probability vector's u is its length times the point."""
    count, size = len(gains), np.ptp(gains)
    if region == "kl":
        dual = lambda t: size * np.exp(t) * (KL + scipy.special.logsumexp(gains / (size * np.exp(t)), b=1 / count))  # noqa: E731
        return count * scipy.optimize.minimize_scalar(dual, bounds=(-20, 5), options={"xatol": 1e-9}).fun
    if region == "chi2":
        dual = lambda t: size * t + np.sqrt((1 + CHI2) * np.mean(np.maximum(gains - size * t, 0) ** 2))  # noqa: E731
        ends = gains.min() / size - 10, gains.max() / size
        return count * scipy.optimize.minimize_scalar(dual, bounds=ends, options={"xatol": 1e-12}).fun
    return {
        "Box": np.abs(gains).sum(),
        "Ellipsoid": np.linalg.norm(gains) * count**0.5,
        "Simplex": count * gains.max(),
        "Each": gains.reshape(-1, 4).max(1).sum(),
    }[region]


def _set(region: str, axes: np.ndarray) -> tuple[Any, np.ndarray]:
    """The set, and the axes that it can have."""
    count = len(axes)
    if region in ("Simplex", "kl", "chi2"):
        limits = {"kl": KL} if region == "kl" else {"chi2": CHI2}
        return rfp.Simplex(count) if region == "Simplex" else rfp.Reweighting(count, **limits), 0 * axes + 1 / count
    if region == "Each":
        return rfp.Each(rfp.Simplex(4), count // 4), 0 * axes + 1
    if region == "Ellipsoid":
        return rfp.Ellipsoid(0 * axes, count * axes**2), axes
    return {"Box": rfp.Box(-axes, axes), "orthant": rfp.Box(0 * axes, np.inf), "Reals": rfp.Reals(count)}[region], axes


class _Payoff(NamedTuple):
    losses: tuple[str, str]

    def __call__(self, x: Any, y: Any, A: Any, first: Side, second: Side, scale: Any) -> Any:
        u, v = x.ravel() / first.axes, y.ravel() / second.axes
        return scale * (u @ (A @ v) + first.loss(self.losses[0], u, jnp) - second.loss(self.losses[1], v, jnp))


def draw(names: tuple[str, str], size: int, seed: int) -> LargeGame:
    """Axes differ by up to 1e4, rows and columns by 100, and curvatures by 1e6. The scale is from 1e-4 to 1e4."""
    rng, kinds = np.random.default_rng(seed), [SIDES[name] for name in names]
    weights = 10 ** (rng.choice([0, 1]) * rng.uniform(-1, 1, (2, size)))
    rows, columns = np.repeat(np.arange(size), ENTRIES), rng.integers(size, size=ENTRIES * size)
    entries = rng.normal(size=len(rows)) * weights[0, rows] * weights[1, columns] * 10 ** rng.uniform(-1.5, 0)
    entries, scale = np.float32(entries), np.float32(10 ** rng.uniform(-4, 4))
    regions, sides = [], []
    for (_, region), weight in zip(kinds, weights, strict=True):
        found, axes = _set(
            region, np.float32(10 ** (rng.uniform(-2, 2) + rng.choice([0, 2]) * rng.uniform(-1, 1, size)))
        )
        spectrum = 10 ** -rng.uniform(0, rng.choice([1, 2, 4, 6]), size)
        # A Hadamard matrix is orthogonal in float32 too, if its order is a square.
        turn = np.kron(np.eye(2), scipy.linalg.hadamard(BLOCK // 2) / 4)[rng.permutation(BLOCK)]
        numbers = (np.float32(part) for part in (axes, rng.normal(size=size) * weight, spectrum, turn))
        regions.append(found)
        sides.append(Side(*numbers, np.int32(rng.permutation(size))))

    def bracket(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
        A = scipy.sparse.csr_array((entries.astype(float), (rows, columns)), (size, size))
        first, second = (Side(*(part.astype(float) for part in side[:4]), side.order) for side in sides)
        u, v = x.ravel() / first.axes, y.ravel() / second.axes
        lower = first.least(*kinds[0], u, A @ v) - second.loss(kinds[1][0], v, np)
        return float(scale) * lower, float(scale) * (
            first.loss(kinds[0][0], u, np) - second.least(*kinds[1], v, -A.T @ u)
        )

    A = BCOO((entries, np.int32(np.c_[rows, columns])), shape=(size, size))
    return LargeGame(_Payoff((kinds[0][0], kinds[1][0])), *regions, (A, *sides, scale), bracket)
