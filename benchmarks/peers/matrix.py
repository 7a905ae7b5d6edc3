"""Other solvers of matrix games. Each takes a batch and a gap, and gives the row and column strategies."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from benchmarks.games.matrix import by_linprog

Strategies = tuple[Any, Any]
# An iterative method reads its exact gap this often.
CHECK_EVERY = 32


def highspy_reused(games: np.ndarray) -> Strategies:
    """One instance and one model, of which only the values change. Presolve is off."""
    import highspy

    highs, model = highspy.Highs(), highspy.HighsLp()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")
    rows, columns = games.shape[1:]
    model.num_col_, model.num_row_ = rows + 1, columns + 1
    model.col_cost_, model.col_lower_ = -np.eye(rows + 1)[-1], np.r_[np.zeros(rows), -np.inf]
    model.col_upper_ = np.full(rows + 1, np.inf)
    model.row_lower_, model.row_upper_ = np.eye(columns + 1)[-1], np.r_[np.full(columns, np.inf), 1]
    model.a_matrix_.start_ = np.arange(rows + 2) * (columns + 1)
    model.a_matrix_.index_ = np.tile(np.arange(columns + 1), rows + 1)
    table, found = np.ones((rows + 1, columns + 1)), []
    table[rows] = np.r_[-np.ones(columns), 0]
    for A in games:
        table[:rows, :columns] = A
        model.a_matrix_.value_ = table.ravel()
        highs.passModel(model)
        highs.run()
        solution = highs.getSolution()
        found.append((solution.col_value[:-1], solution.row_dual[:-1]))
    return tuple(map(np.array, zip(*found, strict=True)))


def scipy_linprog(games: np.ndarray) -> Strategies:
    return tuple(map(np.array, zip(*(by_linprog(A)[1:] for A in games), strict=True)))


def nashpy(games: np.ndarray) -> Strategies:
    import nashpy

    return tuple(map(np.array, zip(*(nashpy.Game(A.astype(float)).linear_program() for A in games), strict=True)))


def _each(one: Callable[[Array], Strategies], games: Array, together: bool) -> Strategies:
    """Games `together` share vector lanes, and wait for the slowest. Otherwise each stops on its own."""
    return jax.vmap(one)(games) if together else lax.map(one, games)


@functools.partial(jax.jit, static_argnums=(1, 2))
def mpax(games: Array, together: bool, tolerance: float) -> Strategies:
    import mpax

    rows, columns = games.shape[1:]
    solver = mpax.r2HPDHG(eps_abs=tolerance, eps_rel=tolerance, iteration_limit=50_000)

    def one(A: Array) -> Strategies:
        total, lower = jnp.ones(rows + 1).at[-1].set(0), jnp.zeros(rows + 1).at[-1].set(-jnp.inf)
        constraints = total[None], jnp.ones(1), jnp.column_stack([A.T, -jnp.ones(columns)]), jnp.zeros(columns)
        result = solver.optimize(mpax.create_lp(total - 1, *constraints, lower, jnp.full(rows + 1, jnp.inf), False))
        return result.primal_solution[:-1], result.dual_solution[1:]

    return _each(one, games, together)


def _iterate(
    games: Array, together: bool, eps: float, limit: int, begin: Callable[..., Any], step: Callable[..., Any]
) -> Strategies:
    """Run `step` until the strategies, which lead the state, have a gap of `eps`."""

    def one(A: Array) -> Strategies:
        def unfinished(carry: tuple[Any, Array]) -> Array:
            ((row, column), _), rounds = carry
            return ((A @ column).max() - (row @ A).min() > 0.99 * eps) & (rounds < limit)

        def block(carry: tuple[Any, Array]) -> tuple[Any, Array]:
            state, rounds = carry
            return lax.fori_loop(0, CHECK_EVERY, lambda i, s: step(A, s, rounds + i), state), rounds + CHECK_EVERY

        uniform = tuple(jnp.full(size, 1 / size, A.dtype) for size in A.shape)
        return lax.while_loop(unfinished, block, ((uniform, begin(uniform)), 0))[0][0]

    return _each(one, games, together)


@functools.partial(jax.jit, static_argnums=1)
def optimistic_gradient(games: Array, together: bool, eps: float, limit: int, rate: float) -> Strategies:
    """Optax's optimistic gradient descent, with projections. `rate` is in units of 1/√rows."""
    optimizer = optax.optimistic_gradient_descent(rate / games.shape[1] ** 0.5)

    def step(A: Array, state: Any, _: Array) -> Any:
        (row, column), memory = state
        updates, memory = optimizer.update((-A @ column, row @ A), memory)
        return tuple(map(optax.projections.projection_simplex, optax.apply_updates((row, column), updates))), memory

    return _iterate(games, together, eps, limit, optimizer.init, step)


def _averaged(respond: Callable[[Array, Array], Array]) -> Callable[..., Any]:
    def step(A: Array, state: Any, t: Array) -> Any:
        (row, column), _ = state
        plays = respond(A @ column, t + 1), respond(-row @ A, t + 1)
        return tuple(mean + (play - mean) / (t + 2) for mean, play in zip((row, column), plays, strict=True)), ()

    return step


@functools.partial(jax.jit, static_argnums=1)
def brown(games: Array, together: bool, eps: float, limit: int) -> Strategies:
    return _iterate(
        games,
        together,
        eps,
        limit,
        lambda _: (),
        _averaged(lambda gains, t: jax.nn.one_hot(gains.argmax(), len(gains))),
    )


@functools.partial(jax.jit, static_argnums=1)
def multiplicative_weights(games: Array, together: bool, eps: float, limit: int, rate: float) -> Strategies:
    return _iterate(
        games, together, eps, limit, lambda _: (), _averaged(lambda gains, t: jax.nn.softmax(rate * t**0.5 * gains))
    )
