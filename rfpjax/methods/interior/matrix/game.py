"""A bilinear game on two simplices as one matrix: its solution, and its derivative."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.certify.certificate import Answer
from rfpjax.certify.status import Findings, conclude
from rfpjax.certify.tolerance import Sizes, Tolerance
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import Run, Surrogate
from rfpjax.methods.derivatives import first_order_only
from rfpjax.methods.interior.matrix import equilibrium, logit
from rfpjax.methods.interior.matrix.algebra import games_last
from rfpjax.methods.interior.matrix.equilibrium import RECORDS, Budget, Play
from rfpjax.numerics import linalg, lu
from rfpjax.solution import History, Solution

# A derivative keeps this many more of the larger side's strategies than twice the smaller side in its dense system.
SPARE_COLUMNS = 64


def matrix_of(game: Game) -> Array:
    """On simplices the linear terms fold into the matrix."""
    A, b, c = game.coefficients()
    return A + b[:, None] + (c + game.constant())


def run(game: Game, request: Request, max_steps: int | None = None) -> Run:
    """Its memory is the curvature at x and at y in units of the payoff."""
    matrix = matrix_of(game)
    worst_rows, worst_columns = matrix.max(1), matrix.min(0)
    # Centring near the value keeps the digits of the entries that matter, however large the others are.
    # The value is between these two, so the centre is never further from 0 than the value is.
    center = jnp.clip(0, worst_columns.max(), worst_rows.min())
    half_range = worst_rows.max() / 2 - worst_columns.min() / 2
    finite = jnp.isfinite(half_range)
    # XLA may divide by way of the reciprocal, which must not underflow.
    scale = jnp.where(finite & (half_range > 0), jnp.minimum(half_range, 0.5 / linalg.tiny(matrix) ** 2), 1)
    unit = jnp.where(finite, (matrix / 2 - center / 2) / scale, 0)
    # The smaller side gives the order of the factorisation.
    turned = len(unit) > unit.shape[1]
    posed = -unit.T if turned else unit
    budget = Budget(max_steps, request, 2 * scale)
    if request.temperature is not None:
        outcome = games_last(partial(logit.solve, budget))(posed, request.temperature / 2 / scale)
    elif request.eps is None:
        outcome = games_last(partial(equilibrium.solve_by_default, budget))(
            posed, jnp.where(finite, center / 2 / scale, 0)
        )
    else:
        size = jnp.maximum(jnp.abs(worst_rows.min()), jnp.abs(worst_columns.max()))
        size = jnp.where(request.eps > 16 * linalg.ulp(size) * size, size, 0)
        outcome = games_last(partial(equilibrium.solve, budget))(
            posed, jnp.where(finite, Tolerance.stated(request.eps, size).desired / 2 / scale, 1)
        )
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
    rounds = jnp.arange(1, RECORDS + 1, dtype=jnp.int32)
    rounds = jnp.where(rounds < RECORDS, jnp.minimum(rounds, outcome.steps), outcome.steps)
    history = History(rounds, center + 2 * lowers * scale, center + 2 * uppers * scale)
    terms = linalg.dot(play.x, linalg.dot(jnp.abs(matrix), play.y))
    eps = Tolerance.of(request, value, Sizes(terms, terms, 2 * half_range)).eps
    # Beside an entry near the largest float, the others underflow once they are scaled.
    flushed = jnp.where(scale > 1 / linalg.tiny(scale), 2 * sum(unit.shape) * (linalg.tiny(scale) ** 2 * scale), 0)
    answer = Answer((play.x, play.y), jnp.where(finite, value, jnp.nan), regrets + flushed, finite)
    is_resolved = (flushed == 0) | ((flushed <= eps / 4) & (eps < jnp.inf))
    findings = Findings(solved=outcome.finished & is_resolved, at_floor=~outcome.capped)
    curvatures = 2 * play.x_curvature * scale, 2 * play.y_curvature * scale
    return Run(conclude(request, answer, findings, eps, outcome.steps, history), curvatures)


def _indifference(A: Array, curvature: Array) -> Callable[[Array], Array]:
    """A function from the strategies' changes in advantage to the moves, each summing to 0, that cancel them."""
    rows, columns = A.shape
    if rows > columns:
        turned = _indifference(-A.T, jnp.roll(curvature, -rows))
        return lambda right: jnp.roll(turned(jnp.roll(right, -rows)), rows)
    scale = lax.rsqrt(jnp.maximum(curvature, 1))
    own, (x_scale, y_scale) = jnp.minimum(curvature, 1), jnp.split(scale, [rows])
    # The unknowns are the rows' moves, two multipliers and the columns' moves. Only the first two couple to the last.
    x_sum, y_sum = x_scale / x_scale.max(), y_scale / y_scale.max()
    corner = jnp.diag(linalg.pad(own[:rows], rows + 2)).at[rows, :rows].set(x_sum).at[:rows, rows].set(x_sum)
    across = jnp.concatenate([A * x_scale[:, None] * y_scale, jnp.stack([0 * y_sum, y_sum])])
    down = across.T * jnp.where(jnp.arange(rows + 2) < rows, -1, 1).astype(A.dtype)
    # Eliminating a column with next to no curvature would round away the rest, so only the stiffest are eliminated.
    count = min(columns, 2 * rows + SPARE_COLUMNS)
    order = jnp.argsort(curvature[rows:]) if count < columns else jnp.arange(columns)
    kept, rest = order[:count], order[count:]
    folded = across[:, rest] / own[rows:][rest]
    corner -= linalg.dot(folded, down[rest])
    system = jnp.block([[corner, across[:, kept]], [down[kept], jnp.diag(own[rows:][kept])]])

    def solve(right: Array) -> Array:
        top, bottom = jnp.split(scale * right, [rows])
        top = linalg.pad(top, rows + 2) - linalg.dot(folded, bottom[rest])
        top, moves = jnp.split(lu.solve(system, jnp.concatenate([top, bottom[kept]])), [rows + 2])
        if count < columns:
            others = (bottom[rest] - linalg.dot(down[rest], top)) / own[rows:][rest]
            moves = jnp.concatenate([moves, others])[jnp.argsort(order)]
        return scale * jnp.concatenate([top[:rows], moves])

    return solve


def surrogate(game: Game, request: Request, solution: Solution, curvatures: Pair) -> Surrogate:
    """Differentiates the conditions that each player is indifferent, after curvature, among the strategies in use."""
    matrix = lax.stop_gradient(matrix_of(game))
    rows = len(matrix)
    points = lax.stop_gradient(jnp.concatenate([solution.x, solution.y]))
    size = jnp.maximum(matrix.max() - matrix.min(), linalg.tiny(matrix))
    unit = (matrix - lax.stop_gradient(solution.value)) / size
    curvature = lax.stop_gradient(jnp.concatenate(curvatures)) / size
    solve = _indifference(unit, jnp.where(points > 0, curvature, jnp.inf))
    once = first_order_only(game, request.temperature, dtype=unit.dtype)

    def function(game: Game, asked: Request) -> tuple[Array, Array, Array]:
        moved, x, y = matrix_of(game), solution.x, solution.y
        residual = jnp.concatenate([linalg.dot(moved, y), -linalg.dot(x, moved)])
        if asked.temperature is not None:
            residual += asked.temperature * jnp.log(jnp.where(points > 0, points, 1))
        dx, dy = jnp.split(solve(once * (lax.stop_gradient(residual) - residual) / size), [rows])
        played = (x, y) if asked.temperature is None else (x + dx, y + dy)
        return x + dx, y + dy, linalg.dot(played[0], linalg.dot(moved, played[1]))

    return function
