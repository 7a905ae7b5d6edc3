"""Seeded games on sets behind `Oracle`, with true gaps computed in float64 by other means than the solver's."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog, minimize
from scipy.special import softmax

import rfpjax as rfp

SHAPES = ("box", "ball", "cross", "simplex")
PAYOFFS = ("bilinear", "quadratic", "nonsmooth")
STEEP_PAYOFFS = ("logsumexp", "exponential")
# Multiplies their exponents, so that an exponential's range can be 1e10 times its terms at the answer.
STEEPNESS = 5.0


def is_nonnegative(x: Array) -> Array:
    return jnp.all(x >= 0)


def in_unit_ball(x: Array, shape: Array) -> Array:
    """The shape is an argument, so that one compiled solver serves all three."""
    return jnp.stack([jnp.abs(x).max(), x @ x, jnp.abs(x).sum()])[shape] <= 1


def hidden(shape: str, size: int) -> rfp.Oracle:
    if shape == "simplex":
        return rfp.Oracle(is_nonnegative, np.full(size, 1 / size), equalities=(np.ones((1, size)), np.ones(1)))
    return rfp.Oracle(in_unit_ball, np.zeros(size), args=(SHAPES.index(shape),))


class Terms(NamedTuple):
    """One player's own part of the loss: `linear · x`, and a convex function of `mixing @ x - shift`."""

    linear: np.ndarray
    mixing: np.ndarray
    shift: np.ndarray


def bilinear(x: Any, y: Any, A: Any, own: Terms, rival: Terms) -> Any:
    return x @ A @ y + own.linear @ x - rival.linear @ y


def quadratic(x: Any, y: Any, A: Any, own: Terms, rival: Terms) -> Any:
    u, v = own.mixing @ x - own.shift, rival.mixing @ y - rival.shift
    return bilinear(x, y, A, own, rival) + (u @ u - v @ v) / 2


def nonsmooth(x: Any, y: Any, A: Any, own: Terms, rival: Terms) -> Any:
    u, v = own.mixing @ x - own.shift, rival.mixing @ y - rival.shift
    return bilinear(x, y, A, own, rival) + abs(u).sum() - abs(v).sum()


def logsumexp(x: Any, y: Any, A: Any, own: Terms, rival: Terms) -> Any:
    u, v = own.mixing @ x - own.shift, rival.mixing @ y - rival.shift
    return bilinear(x, y, A, own, rival) + jax.nn.logsumexp(STEEPNESS * u) - jax.nn.logsumexp(STEEPNESS * v)


def exponential(x: Any, y: Any, A: Any, own: Terms, rival: Terms) -> Any:
    u, v = own.mixing @ x - own.shift, rival.mixing @ y - rival.shift
    return bilinear(x, y, A, own, rival) + jnp.exp(STEEPNESS * u).sum() - jnp.exp(STEEPNESS * v).sum()


FUNCTIONS: dict[str, Callable[..., Any]] = {
    function.__name__: function for function in (bilinear, quadratic, nonsmooth, logsumexp, exponential)
}


class OracleGame(NamedTuple):
    payoff: str
    shapes: tuple[str, str]
    args: tuple[np.ndarray, Terms, Terms]

    @staticmethod
    def draw(payoff: str, shapes: tuple[str, str], sizes: tuple[int, int], seed: int) -> OracleGame:
        rng = np.random.default_rng(seed)

        def terms(size: int) -> Terms:
            # The strengths vary, so that optima fall on vertices, on faces and in the interior.
            mixing = rng.normal(size=(size, size)) * 10 ** rng.uniform(-1, 0.3) / size**0.5
            linear = rng.normal(size=size) * 10 ** rng.uniform(-1.5, 0.3)
            return Terms(linear, mixing, mixing @ rng.normal(size=size) * rng.uniform() / size**0.5)

        return OracleGame(payoff, shapes, (rng.uniform(-1, 1, sizes), terms(sizes[0]), terms(sizes[1])))

    def solve(self, **options: Any) -> rfp.Solution:
        X, Y = (hidden(shape, size) for shape, size in zip(self.shapes, self.args[0].shape, strict=True))
        return rfp.solve(FUNCTIONS[self.payoff], X, Y, args=self.args, **options)

    def true_gap(self, x: Any, y: Any) -> float:
        """sup F(x, ·) - inf F(·, y). Any error is on the high side, as each optimum is bounded through its dual."""
        A, own, rival = self.args
        x, y = np.asarray(x, float), np.asarray(y, float)
        return sum(
            regret(self.payoff, shape, terms._replace(linear=terms.linear + pull), point)
            for shape, terms, pull, point in zip(self.shapes, (own, rival), (A @ y, -x @ A), (x, y), strict=True)
        )


def least_linear(shape: str, slope: np.ndarray) -> float:
    if shape == "simplex":
        return float(slope.min())
    return -float(np.linalg.norm(slope, {"box": 1, "ball": 2, "cross": np.inf}[shape]))


def project(shape: str, point: np.ndarray) -> np.ndarray:
    if shape == "box":
        return np.clip(point, -1, 1)
    if shape == "ball":
        return point / max(float(np.linalg.norm(point)), 1)
    if shape == "cross":
        return point if np.abs(point).sum() <= 1 else np.sign(point) * project("simplex", np.abs(point))
    return np.maximum(point - np.max((np.cumsum(np.sort(point)[::-1]) - 1) / np.arange(1, len(point) + 1)), 0)


def regret(payoff: str, shape: str, terms: Terms, point: np.ndarray) -> float:
    residual = terms.mixing @ point - terms.shift
    if payoff == "bilinear":
        return float(terms.linear @ point - least_linear(shape, terms.linear))
    if payoff in STEEP_PAYOFFS:
        loss = functools.partial(smooth_loss, payoff, terms)
        return loss(point)[0] - _least_smooth(shape, loss, point)
    if payoff == "quadratic":
        return float(terms.linear @ point + residual @ residual / 2 - _least_quadratic(shape, terms, point))
    return float(terms.linear @ point + np.abs(residual).sum() - _least_nonsmooth(shape, terms))


def smooth_loss(payoff: str, terms: Terms, point: np.ndarray) -> tuple[float, np.ndarray]:
    """One player's loss and its gradient."""
    u = terms.mixing @ point - terms.shift
    if payoff == "quadratic":
        value, slope = u @ u / 2, u
    elif payoff == "logsumexp":
        value, slope = np.logaddexp.reduce(STEEPNESS * u), STEEPNESS * softmax(STEEPNESS * u)
    else:
        value, slope = np.exp(STEEPNESS * u).sum(), STEEPNESS * np.exp(STEEPNESS * u)
    return float(terms.linear @ point + value), terms.linear + slope @ terms.mixing


def _least_smooth(shape: str, loss: Callable[[np.ndarray], tuple[float, np.ndarray]], point: np.ndarray) -> float:
    """Accelerated projected gradient with restarts and backtracking, until a tangent plane's minimum meets it."""
    step, ahead, momentum, best = 1.0, point, 0, -np.inf
    for _ in range(20_000):
        value, slope = loss(ahead)
        best = max(best, value - slope @ ahead + least_linear(shape, slope))
        new = project(shape, ahead - step * slope)
        (reached, new_slope), move = loss(new), new - ahead
        if not 2 * step * (new_slope - slope) @ move <= move @ move:
            step /= 2
            continue
        if reached - best < 1e-9:
            break
        momentum = 0 if move @ (new - point) < 0 else momentum + 1
        ahead, point = new + momentum / (momentum + 3) * (new - point), new
    return float(best)


def _dual(shape: str, terms: Terms, prices: np.ndarray) -> float:
    return least_linear(shape, terms.linear + prices @ terms.mixing) - float(prices @ terms.shift)


def _least_quadratic(shape: str, terms: Terms, point: np.ndarray) -> float:
    """Accelerated projected gradient with restarts, until the dual bound meets it."""
    step, ahead, momentum, best = 1 / np.linalg.norm(terms.mixing, 2) ** 2, point, 0, -np.inf
    for _ in range(20_000):
        new = project(shape, ahead - step * (terms.linear + (terms.mixing @ ahead - terms.shift) @ terms.mixing))
        momentum = 0 if (ahead - new) @ (new - point) > 0 else momentum + 1
        ahead, point = new + momentum / (momentum + 3) * (new - point), new
        residual = terms.mixing @ point - terms.shift
        best = max(best, _dual(shape, terms, residual) - residual @ residual / 2)
        if terms.linear @ point + residual @ residual / 2 - best < 1e-10:
            break
    return float(best)


def _least_nonsmooth(shape: str, terms: Terms) -> float:
    """HiGHS on a polytope. On a ball, the best of the dual's optimum and the LP on the box around it."""
    size = len(terms.linear)
    split, eye = np.hstack([terms.mixing, -terms.mixing]), np.eye(size)
    rows = np.hstack([split, -eye, eye])
    total = np.r_[np.ones(2 * size), np.zeros(2 * size)][None]
    bounds = [(0, 1)] * size + [(0, 0 if shape == "simplex" else 1)] * size + [(0, None)] * (2 * size)
    cost = np.r_[terms.linear, -terms.linear, np.ones(2 * size)]
    if shape == "simplex":
        return float(linprog(cost, A_eq=np.vstack([rows, total]), b_eq=np.r_[terms.shift, 1], bounds=bounds).fun)
    program = linprog(cost, total, [1 if shape == "cross" else 2 * size], rows, terms.shift, bounds)
    if shape != "ball":
        return float(program.fun)

    def negated(prices: np.ndarray) -> tuple[float, np.ndarray]:
        slope = terms.linear + prices @ terms.mixing
        return -_dual(shape, terms, prices), terms.shift + terms.mixing @ slope / max(np.linalg.norm(slope), 1e-300)

    options: Any = {"ftol": 0, "gtol": 1e-12, "maxiter": 5000, "maxcor": 30}
    starts = [np.zeros(size), np.ones(size), -np.ones(size)]
    runs = [minimize(negated, s, jac=True, method="L-BFGS-B", bounds=[(-1, 1)] * size, options=options) for s in starts]
    return float(max(program.fun, *(-run.fun for run in runs)))
