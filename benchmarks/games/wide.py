"""Seeded games with a number that can grow without changing the value: a box that does not bind, or an unused cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog, nnls

import rfpjax as rfp

Rng = np.random.Generator


class WideGame(NamedTuple):
    payoff: Callable[..., Any]
    X: Any
    Y: Any
    args: tuple[Any, ...]
    value: float  # computed in float64, by other means than the solver's

    def solve(self, **options: Any) -> rfp.Solution:
        return rfp.solve(self.payoff, self.X, self.Y, args=self.args, **options)


def box(size: int, lower: float, upper: float) -> rfp.Box:
    return rfp.Box(np.full(size, float(lower)), np.full(size, float(upper)))


def in_cube(x: Array, width: Array) -> Array:
    return jnp.all(jnp.abs(x) <= width)


def curvature(rng: Rng, size: int) -> np.ndarray:
    root = rng.normal(size=(size, size))
    return root @ root.T / size + np.eye(size)


def saddle(x: Any, y: Any, P: Any, Q: Any, A: Any, b: Any, c: Any) -> Any:
    return x @ P @ x / 2 - y @ Q @ y / 2 + x @ A @ y + b @ x + c @ y


def quadratic(rng: Rng, size: int, width: float) -> WideGame:
    """An interior saddle point, in cubes behind `Oracle`."""
    P, Q, A = curvature(rng, size), curvature(rng, size), rng.normal(size=(size, size)) / size**0.5
    b, c = rng.normal(size=(2, size))
    x, y = np.split(np.linalg.solve(np.block([[P, A], [A.T, -Q]]), -np.r_[b, c]), 2)
    cube = rfp.Oracle(in_cube, np.zeros(size), args=(float(width),))
    return WideGame(saddle, cube, cube, (P, Q, A, b, c), saddle(x, y, P, Q, A, b, c))


def lagrangian(x: Any, y: Any, P: Any, q: Any, G: Any, h: Any) -> Any:
    return x @ P @ x / 2 + q @ x + y @ (G @ x - h)


def quadratic_program(rng: Rng, size: int, width: float) -> WideGame:
    """The Lagrangian of a program whose optimum is planted, with about half of its rows active."""
    P, G, x = curvature(rng, size), rng.normal(size=(size, size)), rng.normal(size=size)
    active = np.arange(size) % 2 == 0
    y, slack = rng.uniform(0.5, 2, size) * active, rng.uniform(0.5, 2, size) * ~active
    args = P, -P @ x - y @ G, G, G @ x + slack
    return WideGame(lagrangian, box(size, -width, width), box(size, 0, width), args, lagrangian(x, y, *args))


def priced(x: Any, y: Any, c: Any, G: Any, h: Any) -> Any:
    return c @ x + y @ (h - G @ x)


def linear_program(rng: Rng, size: int, width: float) -> WideGame:
    """The Lagrangian of a covering program."""
    G, (c, h) = rng.uniform(0, 1, (size, size)) + np.eye(size), rng.uniform(1, 2, (2, size))
    return WideGame(priced, box(size, 0, width), box(size, 0, width), (c, G, h), linprog(c, -G, -h).fun)


def misfit(x: Any, y: Any, A: Any, b: Any) -> Any:
    return jnp.sum((A @ x - b) ** 2)


def least_squares(rng: Rng, size: int, width: float) -> WideGame:
    """No adversary, and an optimum on a corner of a box that is far from its middle."""
    A, b = rng.normal(size=(3 * size, size)), rng.normal(size=3 * size)
    return WideGame(misfit, box(size, 0, width), rfp.Simplex(1), (A, b), nnls(A, b)[1] ** 2)


def worst_piece(x: Any, y: Any, A: Any, b: Any) -> Any:
    return jnp.max(jnp.abs(A @ x - b))


def chebyshev_fit(rng: Rng, size: int, width: float) -> WideGame:
    A, b, ones = rng.normal(size=(4 * size, size)), rng.normal(size=4 * size), np.ones((4 * size, 1))
    program = linprog(np.eye(size + 1)[-1], np.block([[A, -ones], [-A, -ones]]), np.r_[b, -b], bounds=(None, None))
    return WideGame(worst_piece, box(size, -width, width), rfp.Simplex(1), (A, b), program.fun)


def taxed(x: Any, y: Any, A: Any, costs: Any) -> Any:
    return x @ A @ y + costs @ x


def matrix_game(rng: Rng, size: int, cost: float) -> WideGame:
    """The first strategy is dominated at any cost over 2."""
    A, costs = rng.uniform(-1, 1, (size + 1, size)), np.r_[cost, np.zeros(size)]
    rows, total = np.column_stack([A[1:].T, -np.ones(size)]), [np.r_[np.ones(size), 0]]
    program = linprog(np.eye(size + 1)[-1], rows, np.zeros(size), total, [1], [(0, None)] * size + [(None, None)])
    return WideGame(taxed, rfp.Simplex(size + 1), rfp.Simplex(size), (A, costs), program.fun)


def surcharged(x: Any, y: Any, cost: Any, *args: Any) -> Any:
    return saddle(x[1:], y, *args) + cost * x[0]


def quadratic_with_cost(rng: Rng, size: int, cost: float) -> WideGame:
    game, X = quadratic(rng, size, 10), rfp.Box(np.r_[0, np.full(size, -10.0)], np.full(size + 1, 10.0))
    return WideGame(surcharged, X, box(size, -10, 10), (float(cost), *game.args), game.value)


# Each kind's modest and huge number.
KINDS: dict[Callable[[Rng, int, float], WideGame], tuple[float, float]] = {
    **dict.fromkeys((quadratic, quadratic_program, linear_program, least_squares, chebyshev_fit), (10, 1e4)),
    **dict.fromkeys((matrix_game, quadratic_with_cost), (10, 1e5)),
}
