"""Games that people bring, each written as a user would, with its true gap worked out apart in float64."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import cholesky, eigvalsh, norm
from scipy.optimize import brentq, linprog

import rfpjax as rfp
from benchmarks.games import robust_learning
from benchmarks.games.curved import SHAPES, density_plane
from benchmarks.peers import extragradient as eg

# DSP takes minutes on larger dense games.
LARGEST_CONIC = 400


class Named(NamedTuple):
    payoff: Callable[..., Any]
    X: Any
    Y: Any
    args: tuple[Any, ...]
    eps: float
    true_gap: Callable[[np.ndarray, np.ndarray], float]
    projections: tuple[Any, Any] | None = None  # for the extragradient method, where they are cheap
    conic: Callable[..., Any] | None = None  # for DSP, where it can state the game
    rate_ratios: tuple[float, ...] = (1.0,)  # of y's step to x's, that the extragradient method tries
    entropic: bool = False  # y's projection takes log-weights

    def solve(self, **options: Any) -> rfp.Solution:
        return rfp.solve(self.payoff, self.X, self.Y, **{"args": self.args, "eps": self.eps} | options)

    def judge(self, solution: rfp.Solution) -> float:
        return float(self.true_gap(*jax.tree.map(lambda leaf: np.asarray(leaf, float), (solution.x, solution.y))))


def _floats(array: np.ndarray) -> np.ndarray:
    """The numbers that a float32 solve sees."""
    return array.astype(np.float32).astype(float)


def bilinear(x: Any, y: Any, A: Any, b: Any, c: Any) -> Any:
    return x.ravel() @ A @ y.ravel() + b @ x.ravel() + c @ y.ravel()


def on_sets(
    X: Any,
    Y: Any,
    size: int,
    supports: tuple[Any, Any],
    eps: float = 1e-3,
    seed: int = 0,
    limits: Any = None,
    project: Any = None,
) -> Named:
    """A bilinear game. A support function gives the most that a linear function can be on its set."""
    rng = np.random.default_rng(seed)
    A, b, c = (_floats(rng.normal(size=shape) / size**0.5) for shape in ((size, size), size, size))

    def gap(x: np.ndarray, y: np.ndarray) -> float:
        x, y = x.ravel(), y.ravel()
        return b @ x + supports[1](x @ A + c) - c @ y + supports[0](-A @ y - b)

    def conic(cp: Any, dsp: Any) -> Any:
        x, y = cp.Variable(size), cp.Variable(size)
        return dsp.inner(x, A @ y) + b @ x + c @ y, [*limits(cp, x, 0), *limits(cp, y, 1)], x, y

    return Named(bilinear, X, Y, (A, b, c), eps, gap, project and (project, project), limits and conic)


def below(point: Any, G: Any, h: Any) -> Any:
    return jnp.all(G @ point <= h)


def facets(size: int) -> Named:
    rows = [_floats(np.random.default_rng(seed).normal(size=(4 * size, size))) for seed in (1, 2)]
    ones = np.ones(4 * size)
    X, Y = (rfp.Oracle(below, np.zeros(size), args=(G, ones)) for G in rows)
    x, y = (lambda slope, G=G: -linprog(-slope, G, ones, bounds=(None, None)).fun for G in rows)
    return on_sets(X, Y, size, (x, y), limits=lambda cp, v, seat: [rows[seat] @ v <= 1])


def balls(order: float, size: int) -> Named:
    ball = rfp.Oracle(lambda p: norm(p, order) <= 1, np.zeros(size))
    dual = functools.partial(np.linalg.norm, ord=np.inf if order == 1 else order / (order - 1))
    project = {1: eg.onto_diamond, 2: eg.onto_ball}.get(order, functools.partial(eg.onto_norm_ball, order=order))
    limits = (lambda cp, v, seat: [cp.norm(v, order) <= 1]) if size <= LARGEST_CONIC else None
    return on_sets(ball, ball, size, (dual, dual), limits=limits, project=project)


def densities(test: str, side: int) -> Named:
    tests = {"eigvalsh": lambda M: eigvalsh(M)[0] >= 0, "cholesky": lambda M: jnp.isfinite(cholesky(M)).all()}
    region = rfp.Oracle(tests[test], np.eye(side) / side, equalities=density_plane(side**2))

    def support(slope: np.ndarray) -> float:
        return np.linalg.eigvalsh(slope.reshape(side, side) + slope.reshape(side, side).T)[-1] / 2

    def limits(cp: Any, v: Any, seat: int) -> list[Any]:
        return SHAPES[test].constraints(cp, v, None)

    return on_sets(region, region, side**2, (support, support), 1e-4, limits=limits, project=eg.onto_densities)


def jamming(size: int) -> Named:
    """The jammer spreads power q to minimise, and the sender power p to maximise, the sum of the channels' rates."""
    noise = _floats(np.random.default_rng(0).uniform(0.1, 2, size))
    budget = rfp.Oracle(lambda p: jnp.all(p >= 0) & (p.sum() <= size), np.full(size, 0.5))

    def fill(spend: Callable[[float], np.ndarray]) -> np.ndarray:
        return spend(brentq(lambda level: spend(level).sum() - size, 0, 1e9, xtol=1e-14))

    def gap(q: np.ndarray, p: np.ndarray) -> float:
        sent = fill(lambda level: np.maximum(level - noise - q, 0))
        jam = fill(lambda level: np.maximum((np.sqrt(p**2 + 4 * p * level) - p) / 2 - noise, 0))
        return np.log1p(sent / (noise + q)).sum() - np.log1p(p / (noise + jam)).sum()

    project = functools.partial(eg.onto_budget, total=size)
    return Named(
        lambda q, p, noise: jnp.log(1 + p / (noise + q)).sum(), budget, budget, (noise,), 1e-3, gap, (project, project)
    )


def quadratics(size: int) -> Named:
    """Each player's own term has condition 1e6, on a ball."""
    rng, ball = np.random.default_rng(0), rfp.Oracle(lambda p: p @ p <= 1, np.zeros(size))
    turns = [np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2)]
    P, Q = (_floats(turn * np.logspace(0, -6, size) @ turn.T) for turn in turns)
    A, b, c = on_sets(ball, ball, size, (None, None)).args

    def regret(curvature: np.ndarray, slope: np.ndarray, point: np.ndarray) -> float:
        values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        pull = axes.T @ slope
        price = brentq(lambda price: np.sum((pull / (values + price)) ** 2) - 1, 1e-7, 1e3, xtol=1e-15)
        return point @ curvature @ point / 2 + slope @ point + (np.sum(pull**2 / (values + price)) + price) / 2

    def payoff(x: Any, y: Any, A: Any, b: Any, c: Any, P: Any, Q: Any) -> Any:
        return bilinear(x, y, A, b, c) + (x @ P @ x - y @ Q @ y) / 2

    def gap(x: np.ndarray, y: np.ndarray) -> float:
        return regret(P, A @ y + b, x) + regret(Q, -x @ A - c, y)

    def conic(cp: Any, dsp: Any) -> Any:
        x, y = cp.Variable(size), cp.Variable(size)
        own = [
            cp.sum_squares((turn * np.logspace(0, -3, size)).T @ v) / 2 for turn, v in zip(turns, (x, y), strict=True)
        ]
        return dsp.inner(x, A @ y) + b @ x + c @ y + own[0] - own[1], [cp.norm(x) <= 1, cp.norm(y) <= 1], x, y

    return Named(payoff, ball, ball, (A, b, c, P, Q), 1e-5, gap, (eg.onto_ball, eg.onto_ball), conic)


def pieces(size: int) -> Named:
    """The largest of 4 × size affine pieces, with a bilinear term, on two boxes."""
    rng, box = np.random.default_rng(0), rfp.Oracle(lambda p: jnp.abs(p).max() <= 1, np.zeros(size))
    M, m, A = (_floats(rng.normal(size=shape) / size**0.5) for shape in ((4 * size, size), 4 * size, (size, size)))
    A = _floats(A / size**0.5)

    def gap(x: np.ndarray, y: np.ndarray) -> float:
        least = linprog(np.r_[A @ y, 1], np.c_[M, -np.ones(len(M))], -m, bounds=[(-1, 1)] * size + [(None, None)])
        return (M @ x + m).max() + np.abs(x @ A).sum() - least.fun

    def conic(cp: Any, dsp: Any) -> Any:
        x, y = cp.Variable(size), cp.Variable(size)
        return cp.max(M @ x + m) + dsp.inner(x, A @ y), [cp.abs(x) <= 1, cp.abs(y) <= 1], x, y

    clip = functools.partial(jnp.clip, min=-1, max=1)
    return Named(
        lambda x, y, M, m, A: jnp.max(M @ x + m) + x @ A @ y, box, box, (M, m, A), 1e-4, gap, (clip, clip), conic
    )


def learning(task: robust_learning.Task, eps: float, box: float = np.inf, form: str = "oracle") -> Named:
    (count, size), limit, margins = task.margins.shape, robust_learning.LIMITS[task.kind], task.margins.astype(float)

    def conic(cp: Any, dsp: Any) -> Any:
        w, p = cp.Variable(size), cp.Variable(count, nonneg=True)
        losses, penalty = task.in_cvxpy(cp, w, margins)
        near = count * cp.sum_squares(p - 1 / count) <= limit if task.kind == "chi2" else p <= 1 / limit / count
        return dsp.saddle_inner(losses, p) + penalty, [cp.abs(w) <= box, cp.sum(p) == 1, near], w, p

    onto = {
        "chi2": functools.partial(eg.onto_chi2, limit=limit),
        "cvar": functools.partial(eg.onto_caps, cap=1 / limit / count),
    }
    onto["kl"], entropic = functools.partial(eg.onto_kl, limit=limit), task.kind == "kl"
    projections = functools.partial(jnp.clip, min=-box, max=box), onto.get(task.kind)
    X, gap = rfp.Box(np.full(size, -box), box), functools.partial(task.true_gap, box=box)
    ratios = tuple(share / (1 if entropic else count) for share in (0.03, 0.3, 3))
    return Named(task.payoff, X, getattr(task, form)(), (task.margins,), eps, gap, projections, conic, ratios, entropic)


def on_cancer_data(loss: str, kind: str, eps: float) -> Named:
    return learning(robust_learning.Task(loss, kind, robust_learning.cancer()), eps, 10.0)


# Each game, and the Newton steps that it should take at most.
GAMES: dict[str, tuple[Callable[[], Named], int | None]] = {
    "200 facets, 50+50": (lambda: facets(50), 25),
    "800 facets, 200+200": (lambda: facets(200), 31),
    **{f"{p}-norm balls, 100+100": (functools.partial(balls, p, 100), None if p == 1 else 15) for p in (1, 1.5, 2, 4)},
    "jamming, 200+200": (lambda: jamming(200), 27),
    "quadratics, 50+50": (lambda: quadratics(50), 18),
    "logistic in chi2, 31+569": (lambda: on_cancer_data("logistic", "chi2", 1e-4), 15),
    "hinge on CVaR, 31+569": (lambda: on_cancer_data("hinge", "cvar", 1e-3), 34),
    "max of 200 pieces, 50+50": (lambda: pieces(50), 52),
    **{
        f"{side}x{side} densities by {test}": (functools.partial(densities, test, side), None)
        for side in (8, 20)
        for test in ("eigvalsh", "cholesky")
    },
    "4-norm balls, 1000+1000": (lambda: balls(4, 1000), None),
}
