"""Attaches implicit derivatives to a solve, outside every loop.

The rule is outside `jit` too. A solve that is differentiated may go to another method, and only that one is traced.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from rfpjax.game import Game, Request, is_differentiable
from rfpjax.methods.base import Method
from rfpjax.methods.interior import routes, sensitivity
from rfpjax.numerics import backend
from rfpjax.numerics.pytree import zero_like
from rfpjax.solution import Solution, Status
from rfpjax.tracing import lapack, programs


def run(method: Method, game: Game, request: Request) -> tuple[Solution, Method]:
    """The solution of `method.run`, with the derivative of a `surrogate`, and the method that is known to have run."""
    used = [method]
    solve = jax.custom_jvp(functools.partial(_solve, method))

    @backend.keeping_settings
    def rule(primals: tuple[Game, Request], tangents: tuple[Game, Request]) -> tuple[Solution, Solution]:
        if not is_differentiable(primals[0]):
            raise ValueError(
                "A solve has no derivative if its payoff has none, as a BlackBox or a callback with no rule. Write the "
                "payoff in JAX, or hold the solve's inputs fixed with jax.lax.stop_gradient."
            )
        used.append(method.for_derivatives(*primals))
        results, changes = _with_memory_jvp((used[-1], method.records(*primals)), primals, tangents)
        return results[0], changes[0]

    solve.defjvp(rule, symbolic_zeros=True)
    return solve(game, request), used[-1]


@programs.jit
def _solve(method: Method, game: Game, request: Request) -> Solution:
    return method.solve(game, request).solution


@programs.jit
def _remembering(plan: tuple[Method, int | None], game: Game, request: Request) -> tuple[Solution, Any]:
    """The history has as many records as it would have had with no derivative."""
    method, records = plan
    solution, memory, _ = method.solve(game, request)
    history = solution.history if records is None else solution.history.resampled(records)
    return dataclasses.replace(solution, history=history), memory


_with_memory = jax.custom_jvp(lambda plan, game, request: _remembering(plan, game, request), nondiff_argnums=(0,))


@functools.partial(_with_memory.defjvp, symbolic_zeros=True)
def _with_memory_jvp(plan: Any, primals: tuple[Any, Request], tangents: tuple[Any, Request]) -> tuple[Any, Any]:
    method = plan[0]
    by_walls = any(map(_moves, jax.tree.leaves(method.rigid(tangents[0]))))
    if by_walls:
        _require_walls(method, *primals)
    solution, memory = _with_memory(plan, *primals)
    moving = {i: tangent for i, tangent in enumerate(jax.tree.leaves(tangents)) if _moves(tangent)}
    x, y, value = _changes((method, by_walls), primals, solution, memory, moving)
    still, still_memory = jax.tree.map(zero_like, (solution, memory))
    still = dataclasses.replace(still, x=x, y=y, value=value, lower=value, upper=value)
    return (solution, memory), (still, still_memory)


@programs.jit
def _changes(
    plan: tuple[Method, bool], primals: tuple[Game, Request], solution: Solution, memory: Any, moving: dict[int, Array]
) -> tuple[Array, Array, Array]:
    """Of x, y and the value, for the tangents of some of the problem's leaves."""
    (method, by_walls), (leaves, structure) = plan, jax.tree.flatten(primals)
    # A failed game passes nothing on in either direction, not even a NaN to a parameter that its batch shares.
    sound = solution.status <= Status.PRECISION_LIMIT.value

    def gate(tangent: Array) -> Array:
        return jnp.where(sound, tangent, 0)

    # Reverse mode then does the surrogate's set-up in the backward pass, where what is not needed is dropped.
    @jax.checkpoint
    def of_moving(values: dict[int, Array]) -> tuple[Array, Array, Array]:
        def surrogate(*moved: Any) -> tuple[Array, Array, Array]:
            built = sensitivity.beside(*primals, solution) if by_walls else method.surrogate(*primals, solution, memory)
            return built(*moved)

        moved = jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)])
        return lapack.in_order(surrogate, primals[0].calls_lapack)(*moved)

    with jax.default_matmul_precision("highest"):
        changes = jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (jax.tree.map(gate, moving),))[1]
    return jax.tree.map(gate, changes)


def _require_walls(method: Any, game: Game, request: Request) -> None:
    """The chains do not know how a wall moves. Barrier's equations at their answer do."""
    if game.form == "entries":
        cause = "a matrix that is given as a function. Store the matrix"
    elif unread := game.X.inequalities.unread or game.Y.inequalities.unread:
        cause = f"these arrays of a set, as a set's walls cannot be read: its test uses {unread}. Write it without that"
    elif routes.too_large(game):
        cause = "these arrays of a set in a game that is too large for Barrier. Use a Box or a Ball"
    elif request.temperature is not None:
        cause = "these arrays of a set at a set temperature. Use rfp.Barrier()"
    else:
        return
    raise ValueError(
        f"{method.name} has no derivative with respect to {cause}, move the parameter into the payoff, or hold it "
        "fixed with jax.lax.stop_gradient."
    )


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and getattr(tangent, "dtype", None) != jax.dtypes.float0
