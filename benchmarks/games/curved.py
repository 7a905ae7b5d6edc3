"""Seeded games that mix curved sets and payoffs, in awkward units. CVXPY gives their true gaps, in plain units."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import cholesky, eigvalsh, norm

import rfpjax as rfp

KL, CHI2, CVAR = 0.3, 0.5, 0.25


def square(u: Any) -> Any:
    side = round(u.shape[0] ** 0.5)
    return u.reshape((side, side), order="C")


def density_plane(size: int) -> tuple[np.ndarray, np.ndarray]:
    side = round(size**0.5)
    entries = np.eye(size).reshape(side, side, size)
    rows = np.vstack([np.trace(entries), (entries - entries.transpose(1, 0, 2))[np.triu_indices(side, 1)]])
    return rows, np.eye(len(rows))[0]


def _density(cp: Any, u: Any, G: Any) -> list[Any]:
    rows, targets = density_plane(u.shape[0])
    return [square(u) >> 0, rows @ u == targets]


def _near_uniform(limit: Callable[..., Any]) -> Callable[..., list[Any]]:
    return lambda cp, u, G: [u >= 0, cp.sum(u) == 1, limit(cp, u * u.shape[0])]


_kl = _near_uniform(lambda cp, r: -cp.sum(cp.entr(r)) <= KL * r.shape[0])


class Shape(NamedTuple):
    constraints: Callable[..., list[Any]]  # of CVXPY, the variable and the facets
    test: Callable[..., Any] | None = None  # of the point and the facets, for an `Oracle`
    build: Callable[..., Any] | None = None  # of the axes and the facets, for a built-in set
    plane: str = ""
    stretches: bool = True


def _norm_ball(order: float) -> Shape:
    return Shape(lambda cp, u, G: [cp.norm(u, order) <= 1], lambda u, G: norm(u, order) <= 1)


SHAPES = {
    **{f"{order}-norm": _norm_ball(order) for order in (1, 1.5, 2, 4, np.inf)},
    "facets": Shape(lambda cp, u, G: [G @ u <= 1], lambda u, G: jnp.all(G @ u <= 1)),
    "cone": Shape(
        lambda cp, u, G: [cp.norm(u[1:]) <= u[0] + 0.5, u[0] <= 1],
        lambda u, G: (norm(u[1:]) <= u[0] + 0.5) & ~(u[0] > 1),
    ),
    "entropy": Shape(_kl, lambda u, G: jnp.all(u > 0) & (u @ jnp.log(u * len(u)) <= KL), plane="sum"),
    "eigvalsh": Shape(_density, lambda u, G: eigvalsh(square(u))[0] >= 0, plane="density"),
    "cholesky": Shape(_density, lambda u, G: jnp.isfinite(cholesky(square(u))).all(), plane="density"),
    "Box": Shape(lambda cp, u, G: [cp.abs(u) <= 1], build=lambda axes, G: rfp.Box(-axes, axes)),
    "Ellipsoid": Shape(lambda cp, u, G: [cp.norm(u) <= 1], build=lambda a, G: rfp.Ellipsoid(0 * a, np.diag(a**2))),
    "Polytope": Shape(lambda cp, u, G: [G @ u <= 1], build=lambda axes, G: rfp.Polytope(G / axes, np.ones(len(G)))),
    "Simplex": Shape(_near_uniform(lambda cp, r: r >= 0), build=lambda a, G: rfp.Simplex(len(a)), stretches=False),
    "Spectraplex": Shape(_density, build=lambda a, G: rfp.Spectraplex(len(square(a))), stretches=False),
    "KL": Shape(_kl, build=lambda a, G: rfp.Reweighting(len(a), kl=KL), stretches=False),
    "CVaR": Shape(
        _near_uniform(lambda cp, r: r <= 1 / CVAR),
        build=lambda a, G: rfp.Reweighting(len(a), cvar=CVAR),
        stretches=False,
    ),
}
# Each is a convex function of `mixing @ u - shift`, in JAX and in CVXPY.
BENDS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "bilinear": (lambda v: 0.0, lambda cp, v: 0),
    "quadratic": (lambda v: v @ v / 2, lambda cp, v: cp.sum_squares(v) / 2),
    "logsumexp": (lambda v: jax.nn.logsumexp(4 * v), lambda cp, v: cp.log_sum_exp(4 * v)),
    "exponential": (lambda v: jnp.exp(v).mean(), lambda cp, v: cp.sum(cp.exp(v)) / v.shape[0]),
    "abs": (lambda v: jnp.abs(v).sum(), lambda cp, v: cp.norm(v, 1)),
    "relu": (
        lambda v: (jax.nn.relu(v) ** 2 + jnp.maximum(-v, 0.1)).sum(),
        lambda cp, v: cp.sum(cp.pos(v) ** 2 + cp.maximum(-v, 0.1)),
    ),
    "max": (lambda v: v.max(), lambda cp, v: cp.max(v)),
    "norm": (lambda v: norm(v), lambda cp, v: cp.norm(v)),
}


class Side(NamedTuple):
    axes: np.ndarray  # a point is these times one of the plain set
    facets: np.ndarray
    linear: np.ndarray
    mixing: np.ndarray
    shift: np.ndarray

    @staticmethod
    def draw(rng: np.random.Generator, size: int, stretch: bool) -> Side:
        turns = [np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2)]
        mixing = turns[0] * np.logspace(0, -rng.uniform(0, 3), size) @ turns[1] * 10 ** rng.uniform(-1, 0.7)
        axes = 10 ** (rng.uniform(-3, 3) + rng.uniform(0, 3) * rng.uniform(-1, 1, size)) if stretch else np.ones(size)
        facets = rng.normal(size=(2 * size, size))
        linear, shift = (
            rng.normal(size=size) * 10 ** rng.uniform(-2, 0.3),
            mixing @ rng.normal(size=size) * rng.uniform() / size**0.5,
        )
        parts = axes, np.vstack([facets, -facets * rng.uniform(0.5, 2, (2 * size, 1))]), linear, mixing, shift
        return Side(*(part.astype(np.float32).astype(float) for part in parts))


class _Test(NamedTuple):
    shape: str

    def __call__(self, point: Any, axes: Any, facets: Any) -> Any:
        return SHAPES[self.shape].test(point / axes, facets)


class _Payoff(NamedTuple):
    bend: str

    def __call__(self, x: Any, y: Any, A: Any, own: Side, rival: Side, scale: Any) -> Any:
        u, v = x.ravel() / own.axes, y.ravel() / rival.axes
        f, g = (
            side.linear @ p + BENDS[self.bend][0](side.mixing @ p - side.shift) for side, p in ((own, u), (rival, v))
        )
        return scale * (u @ A @ v + f - g)


class CurvedGame(NamedTuple):
    bend: str
    shapes: tuple[str, str]
    A: np.ndarray
    sides: tuple[Side, Side]
    scale: float

    @staticmethod
    def draw(bend: str, shapes: tuple[str, str], size: int, seed: int, awkward: bool = True) -> CurvedGame:
        rng = np.random.default_rng(seed)
        x, y = (Side.draw(rng, size, awkward and SHAPES[s].stretches and SHAPES[s].plane != "density") for s in shapes)
        A = (rng.uniform(-1, 1, (size, size)) * 10 ** (awkward * rng.uniform(-1.5, 0))).astype(np.float32).astype(float)
        return CurvedGame(bend, shapes, A, (x, y), 10 ** rng.uniform(-6, 6) if awkward else 1.0)

    def sets(self) -> list[Any]:
        return [_region(shape, side) for shape, side in zip(self.shapes, self.sides, strict=True)]

    def solve(self, sets: list[Any] | None = None, **options: Any) -> rfp.Solution:
        return rfp.solve(_Payoff(self.bend), *(sets or self.sets()), args=(self.A, *self.sides, self.scale), **options)

    def bracket(self, x: Any, y: Any) -> tuple[float, float]:
        """inf F(·, y) and sup F(x, ·)."""
        import cvxpy as cp

        u, v = (np.asarray(point, float).ravel() / side.axes for point, side in zip((x, y), self.sides, strict=True))
        best, own = [], []
        for shape, side, pull, point in zip(self.shapes, self.sides, (self.A @ v, -u @ self.A), (u, v), strict=True):
            w = cp.Variable(len(point))
            cost = side.linear @ w + BENDS[self.bend][1](cp, side.mixing @ w - side.shift)
            problem = cp.Problem(cp.Minimize(cost + pull @ w), SHAPES[shape].constraints(cp, w, side.facets))
            try:
                best.append(problem.solve(solver="CLARABEL"))
            except cp.SolverError:
                best.append(problem.solve(solver="SCS", eps=1e-9, max_iters=200_000))
            w.value = point
            own.append(float(cost.value))
        return self.scale * (best[0] - own[1]), self.scale * (own[0] - best[1])


def _region(name: str, side: Side) -> Any:
    shape, size = SHAPES[name], len(side.axes)
    if shape.build is not None:
        return shape.build(side.axes, side.facets)
    start, plane = np.zeros(size), None
    if shape.plane == "sum":
        start, plane = np.full(size, 1 / size), (np.ones((1, size)), np.ones(1))
    elif shape.plane == "density":
        start, plane = np.eye(len(square(start))).ravel() / size**0.5, density_plane(size)
    equalities = plane and (plane[0] / side.axes, plane[1])
    return rfp.Oracle(_Test(name), start * side.axes, args=(side.axes, side.facets), equalities=equalities)
