"""A bilinear game on two simplices as one matrix: its solution, and its derivative."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Request
from rfpjax.methods.barrier.matrix import equilibrium, logit
from rfpjax.methods.barrier.matrix.equilibrium import RECORDS, Play
from rfpjax.methods.base import Answer, Pair, Surrogate, conclude
from rfpjax.methods.derivatives import first_order_only
from rfpjax.methods.tolerance import goal
from rfpjax.numerics import linalg
from rfpjax.solution import History, Solution, Status, first_status


def is_matrix_game(game: Game) -> bool:
    return game.X.is_simplex and game.Y.is_simplex


def matrix_of(game: Game) -> Array:
    """On simplices the linear terms fold into the matrix."""
    A, b, c = game.coefficients()
    return A + b[:, None] + (c + game.constant())


def run(game: Game, request: Request) -> tuple[Solution, Pair]:
    """The solution, and the curvature at x and at y in units of the payoff."""
    matrix = matrix_of(game)
    worst_rows, worst_columns = matrix.max(1), matrix.min(0)
    # Centring near the value keeps the digits of the entries that matter, however large the others are.
    center, half_range = worst_rows.min() / 2 + worst_columns.max() / 2, worst_rows.max() / 2 - worst_columns.min() / 2
    finite = jnp.isfinite(half_range)
    scale = jnp.where(finite & (half_range > 0), half_range, 1)
    unit = jnp.where(finite, (matrix / 2 - center / 2) / scale, 0)
    # The smaller side gives the order of the factorisation.
    turned = len(unit) > unit.shape[1]
    posed = -unit.T if turned else unit
    if request.temperature is None:
        size = jnp.maximum(jnp.abs(worst_rows.min()), jnp.abs(worst_columns.max()))
        size = jnp.where(request.eps is None or request.eps > 16 * linalg.ulp(size) * size, size, 0)
        outcome = equilibrium.solve(posed, jnp.where(finite, goal(request, 2 * half_range, size) / 2 / scale, 1))
    else:
        outcome = logit.solve(posed, request.temperature / 2 / scale)
    play, lowers, uppers = outcome.play, outcome.lowers, outcome.uppers
    if turned:
        play, lowers, uppers = (
            Play(play.y, play.x, -play.upper, -play.lower, play.y_curvature, play.x_curvature),
            -uppers,
            -lowers,
        )

    value = jnp.clip(linalg.dot(play.x, linalg.dot(unit, play.y)), play.lower, play.upper)
    regrets = 2 * jnp.stack([value - play.lower, play.upper - value]) * scale
    # A pure saddle point's value is an entry, and needs no arithmetic.
    value = jnp.where(
        (play.gap == 0) & (worst_rows.min() == worst_columns.max()), worst_rows.min(), center + 2 * value * scale
    )
    answer = Answer((play.x, play.y), jnp.where(finite, value, jnp.nan), regrets, finite)
    status = first_status((outcome.finished, Status.CONVERGED), (True, Status.PRECISION_LIMIT))
    rounds = jnp.arange(1, RECORDS + 1, dtype=jnp.int32)
    rounds = jnp.where(rounds < RECORDS, jnp.minimum(rounds, outcome.steps), outcome.steps)
    history = History(rounds, center + 2 * lowers * scale, center + 2 * uppers * scale)
    solution = conclude(request, answer, status, 2 * half_range, outcome.steps, jnp.zeros_like(value), history)
    return solution, (2 * play.x_curvature * scale, 2 * play.y_curvature * scale)


def surrogate(game: Game, request: Request, solution: Solution, curvatures: Pair) -> Surrogate:
    """Differentiates the conditions that each player is indifferent, after curvature, among the strategies in use."""
    matrix = lax.stop_gradient(matrix_of(game))
    rows, columns = matrix.shape
    points = lax.stop_gradient(jnp.concatenate([solution.x, solution.y]))
    size = jnp.maximum(matrix.max() - matrix.min(), linalg.tiny(matrix))
    unit = (matrix - lax.stop_gradient(solution.value)) / size
    field = jnp.block(
        [[jnp.zeros((rows, rows), unit.dtype), unit], [-unit.T, jnp.zeros((columns, columns), unit.dtype)]]
    )
    curvature = lax.stop_gradient(jnp.concatenate(curvatures)) / size
    scale = jnp.where(points > 0, lax.rsqrt(jnp.maximum(curvature, 1)), 0)
    sums = jnp.stack([jnp.arange(rows + columns) < rows, jnp.arange(rows + columns) >= rows]) * scale
    sums /= sums.max(1, keepdims=True)
    top = field * scale * scale[:, None] + jnp.diag(jnp.where(points > 0, jnp.minimum(curvature, 1), 1))
    system = jnp.block([[top, sums.T], [sums, jnp.zeros((2, 2), unit.dtype)]])
    once = first_order_only(game, request.temperature, dtype=unit.dtype)

    def function(game: Game, asked: Request) -> tuple[Array, Array, Array]:
        moved, x, y = matrix_of(game), solution.x, solution.y
        residual = jnp.concatenate([linalg.dot(moved, y), -linalg.dot(x, moved)])
        if asked.temperature is not None:
            residual += asked.temperature * jnp.log(jnp.where(points > 0, points, 1))
        right = linalg.pad(once * scale * (lax.stop_gradient(residual) - residual) / size, len(system))
        dx, dy = jnp.split(scale * linalg.solve(system, right)[:-2], [rows])
        played = (x, y) if asked.temperature is None else (x + dx, y + dy)
        return x + dx, y + dy, linalg.dot(played[0], linalg.dot(moved, played[1]))

    return function
