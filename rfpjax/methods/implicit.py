"""Attaches implicit derivatives to a solve, outside every loop."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from rfpjax.game import Game, Request
from rfpjax.methods.interior import routes, sensitivity
from rfpjax.numerics.pytree import is_float
from rfpjax.solution import Solution, Status
from rfpjax.tracing import lapack


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def run(method: Any, game: Any, request: Request) -> Solution:
    """The solution of `method.run`, with the derivative of `method.surrogate`."""
    return method.solve(game, request).solution


@functools.partial(run.defjvp, symbolic_zeros=True)
def _run_jvp(method: Any, primals: tuple[Any, Request], tangents: tuple[Any, Request]) -> tuple[Solution, Solution]:
    results, changes = _with_memory_jvp(method.for_derivatives, primals, tangents)
    return results[0], changes[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_memory(method: Any, game: Any, request: Request) -> tuple[Solution, Any]:
    return method.solve(game, request)[:2]


@functools.partial(_with_memory.defjvp, symbolic_zeros=True)
def _with_memory_jvp(method: Any, primals: tuple[Any, Request], tangents: tuple[Any, Request]) -> tuple[Any, Any]:
    by_walls = any(map(_moves, jax.tree.leaves(method.rigid(tangents[0]))))
    if by_walls:
        _require_walls(method, *primals)
    solution, memory = _with_memory(method, *primals)
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: tangent for i, tangent in enumerate(jax.tree.leaves(tangents)) if _moves(tangent)}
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
        _, changes = jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (jax.tree.map(gate, moving),))
    x, y, value = map(gate, changes)
    still, still_memory = jax.tree.map(_zero, (solution, memory))
    still = dataclasses.replace(still, x=x, y=y, value=value, lower=value, upper=value)
    return (solution, memory), (still, still_memory)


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
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _zero(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if is_float(leaf) else np.zeros(leaf.shape, jax.dtypes.float0)
