"""Sets that have a cheap projection, each written in its own way, and smooth games on them.

Each set comes with its support function in float64, which judges an answer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import cholesky, eigvalsh, norm

import rfpjax as rfp
from benchmarks.games.curved import density_plane, square
from rfpjax.numerics.compat import enable_x64


class Drawn(NamedTuple):
    region: Any
    centre: np.ndarray
    axes: np.ndarray  # about the set's width along each coordinate
    support: Callable[[np.ndarray], float]  # the most that a linear function can be on it


Maker = Callable[[np.ndarray, np.ndarray], Drawn]  # of a centre and axes, which it may use only in part


def _floats(array: Any) -> np.ndarray:
    return np.asarray(array, jnp.result_type(float)).astype(float)


def _flat(point: Any) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(point)], dtype=float)


def _ball(order: float, build: Callable[..., Any], stretches: bool = True) -> Maker:
    dual = np.inf if order == 1 else 1 if order == np.inf else order / (order - 1)

    def make(c: np.ndarray, a: np.ndarray) -> Drawn:
        c, a = (c, a) if stretches else (_floats(c / a * a[0]), np.full_like(a, a[0]))
        return Drawn(build(c, a), c, a, lambda g: g @ c + np.linalg.norm(g * a, dual))

    return make


def _tested(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda c, a: rfp.Oracle(test, c, args=(c, a))


def _fill(slope: np.ndarray, caps: np.ndarray, exactly: bool) -> float:
    """The most of `slope · u` for u in [0, caps] with a sum of at most 1, or exactly 1."""
    order = np.argsort(-slope)
    bought = np.diff(np.minimum(np.cumsum(caps[order]), 1), prepend=0)
    return (slope if exactly else np.maximum(slope, 0))[order] @ bought


def _simplex(c: np.ndarray, a: np.ndarray) -> Drawn:
    prices = _floats(1 / a)
    region = rfp.Oracle(_is_positive, a / len(a), equalities=(-prices, -1))
    return Drawn(region, 0 * c, a, lambda g: np.max(g / prices))


def _is_positive(p: Any) -> Any:
    return ~jnp.any(p < 0)


def _affords(p: Any, c: Any, a: Any) -> Any:
    return (jnp.min(c - p) >= 0) & (jnp.sum((c - p) / a) <= 1) & jnp.all(p >= c - a / 8)


def _budget(c: np.ndarray, a: np.ndarray) -> Drawn:
    """Downwards from a corner, with caps."""
    region = rfp.Oracle(_affords, c - a / (2 * len(a)), args=(c, a))
    return Drawn(region, c, a, lambda g: g @ c + _fill(-g * a, np.full(len(a), 1 / 8), False))


def _weights(build: Callable[[int], Any], share: float | None = None) -> Maker:
    def make(c: np.ndarray, a: np.ndarray) -> Drawn:
        caps = np.full(len(c), 1 if share is None else 1 / (share * len(c)))
        return Drawn(build(len(c)), 0 * c, caps, lambda g: _fill(g, caps, True))

    return make


def _densities(test: Callable[..., Any] | None, floor: float = 0.0) -> Maker:
    def make(c: np.ndarray, a: np.ndarray) -> Drawn:
        side, trace, (rows, targets) = len(square(c)), a[0] if test else 1.0, density_plane(len(c))
        least, region = _floats(floor * trace), rfp.Spectraplex(side)
        if test is not None:
            region = rfp.Oracle(test, trace * np.eye(side) / side, args=(least,), equalities=(rows, trace * targets))

        def support(g: np.ndarray) -> float:
            values = np.linalg.eigvalsh(square(g) + square(g).T) / 2
            return least * values.sum() + (trace - side * least) * values[-1]

        return Drawn(region, 0 * c, np.full(len(c), trace), support)

    return make


def _product(c: np.ndarray, a: np.ndarray) -> Drawn:
    half = len(c) // 2
    first, second = SETS["squares"](c[:half], a[:half]), SETS["Simplex"](c[half:], a[half:])
    centre, axes = np.r_[first.centre, second.centre], np.r_[first.axes, second.axes]
    region = rfp.Product(first.region, second.region)
    return Drawn(region, centre, axes, lambda g: first.support(g[:half]) + second.support(g[half:]))


def _box(c: np.ndarray, a: np.ndarray) -> Drawn:
    lower, upper = _floats(c - a), _floats(np.where(np.arange(len(c)) == 1, c - a, c + a))
    return Drawn(rfp.Box(lower, upper), c, a, lambda g: np.maximum(g * lower, g * upper).sum())


SETS: dict[str, Maker] = {
    "squares": _ball(2, _tested(lambda p, c, a: jnp.sum(((p - c) / a) ** 2) <= 1)),
    "inner product": _ball(2, _tested(lambda p, c, a: (p - c) @ ((p - c) / a**2) - 1 < 0)),
    "squared norm": _ball(2, _tested(lambda p, c, a: 4 * norm(c - p) ** 2 <= (2 * a[0]) ** 2), stretches=False),
    "1-norm": _ball(1, _tested(lambda p, c, a: jnp.abs(p - c) @ (1 / a) <= 1)),
    "1.3-norm": _ball(1.3, _tested(lambda p, c, a: jnp.mean(jnp.abs((p - c) / a) ** 1.3) <= 1 / len(p))),
    "3-norm": _ball(3, _tested(lambda p, c, a: norm(p - c, 3) / a[0] <= 1), stretches=False),
    "fourth powers": _ball(4, _tested(lambda p, c, a: ~(jnp.square(jnp.square((p - c) / a)).sum() > 1))),
    "largest": _ball(np.inf, _tested(lambda p, c, a: jnp.max(jnp.abs(p - c) / a) <= 1)),
    "priced simplex": _simplex,
    "capped budget": _budget,
    "eigvalsh": _densities(lambda M, least: eigvalsh(M).min() >= least, 0.01),
    "cholesky": _densities(lambda M, least: jnp.isfinite(cholesky((M + M.T) / 2)).all()),
    "product": _product,
    "Ball": _ball(2, lambda c, a: rfp.Ball(c, a[0]), stretches=False),
    "Box": _box,
    "Simplex": _weights(rfp.Simplex),
    "CVaR": _weights(lambda count: rfp.Reweighting(count, cvar=0.25), 0.25),
    "Spectraplex": _densities(None),
}
# Each is a smooth convex function, and its gradient.
BENDS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "bilinear": (lambda xp, v: 0.0, np.zeros_like),
    "quadratic": (lambda xp, v: v @ v / 2, lambda v: v),
    "softplus": (lambda xp, v: xp.logaddexp(0, 4 * v).sum() / 4, lambda v: 1 / (1 + np.exp(-4 * v))),
    "exponential": (lambda xp, v: xp.exp(v).sum(), np.exp),
}


def draw_set(name: str, size: int, rng: np.random.Generator) -> Drawn:
    """Its axes are between 1e-4 and 1e4, and its centre is up to ten of them from the origin."""
    axes = 10 ** (rng.uniform(-3, 3) + rng.uniform() * rng.uniform(-1, 1, size))
    return SETS[name](_floats(axes * rng.uniform(-1, 1, size) * rng.choice([0, 0, 1, 10])), _floats(axes))


class _Payoff(NamedTuple):
    bend: str

    def __call__(self, x: Any, y: Any, A: Any, sides: Any, scale: Any, xp: Any = jnp) -> Any:
        units, own = [], []
        for point, (centre, axes, linear, mixing) in zip((x, y), sides, strict=True):
            units.append((xp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(point)]) - centre) / axes)
            own.append(linear @ units[-1] + BENDS[self.bend][0](xp, mixing @ units[-1]))
        return scale * (units[0] @ A @ units[1] + own[0] - own[1])


class _Loss(NamedTuple):
    bend: str
    seat: int

    def __call__(self, own: Any, rival: Any, *args: Any, xp: Any = jnp) -> Any:
        payoff = _Payoff(self.bend)
        return -payoff(rival, own, *args, xp=xp) if self.seat else payoff(own, rival, *args, xp=xp)


class ShapedGame(NamedTuple):
    bend: str
    sets: tuple[Drawn, Drawn]
    args: tuple[Any, Any, float]

    @staticmethod
    def draw(bend: str, names: tuple[str, str], size: int, seed: int) -> ShapedGame:
        rng = np.random.default_rng(seed)
        x, y = (draw_set(name, size, rng) for name in names)

        def matrix(*shape: int, low: float) -> np.ndarray:
            return _floats(rng.normal(size=shape) / size**0.5 * 10 ** rng.uniform(low, 0.3))

        sides = [(s.centre, s.axes, matrix(size, low=-1), matrix(size, size, low=-1)) for s in (x, y)]
        return ShapedGame(bend, (x, y), (matrix(size, size, low=-1), sides, float(_floats(10 ** rng.uniform(-6, 6)))))

    def solve(self, **options: Any) -> rfp.Solution:
        regions = (drawn.region for drawn in self.sets)
        return rfp.solve(_Payoff(self.bend), *regions, **{"args": self.args} | options)

    def bracket(self, solution: rfp.Solution, is_sharp: bool = False) -> tuple[float, float]:
        """Bounds on inf F(·, y) and sup F(x, ·) by the tangents at the answer. They are exact if it is bilinear.

        Otherwise a solver's own tangent, a few floats away, may do better. The `is_sharp` ones are at best responses
        that were found in float64. Any tangent gives a true bound, so they need not trust the search for them.
        """
        x, y = _flat(solution.x), _flat(solution.y)
        near_x, near_y = (self._response(0, y), self._response(1, x)) if is_sharp else (x, y)
        return self._least_loss(0, near_x, y), -self._least_loss(1, near_y, x)

    def _response(self, seat: int, rival: np.ndarray) -> np.ndarray:
        with enable_x64(True):
            loss, eps = _Loss(self.bend, seat), 1e-10 * self.args[-1]
            region, args = self.sets[seat].region, (rival, *self.args)
            return _flat(rfp.minimize(loss, region, args=args, eps=eps, method=rfp.FirstOrder()).x)

    def _least_loss(self, seat: int, point: np.ndarray, rival: np.ndarray) -> float:
        """The least value on the set of the loss's tangent at `point`."""
        A, sides, scale = self.args
        (centre, axes, linear, mixing), (far_centre, far_axes, *_) = sides[seat], sides[1 - seat]
        pull = (-A.T if seat else A) @ ((rival - far_centre) / far_axes)
        slope = scale * (pull + linear + BENDS[self.bend][1](mixing @ ((point - centre) / axes)) @ mixing) / axes
        height = _Loss(self.bend, seat)(point, rival, *self.args, xp=np)
        return height - slope @ point - self.sets[seat].support(-slope)
