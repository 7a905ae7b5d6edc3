"""Attaches implicit derivatives to a solve, outside every loop."""

from __future__ import annotations

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from rfpjax.numerics.pytree import is_float
from rfpjax.solution import Solution, Status

if TYPE_CHECKING:
    from rfpjax.game import Request


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def run(method: Any, game: Any, request: Request) -> tuple[Solution, Any]:
    """`method.run`, with the derivative of `method.surrogate`."""
    return method.run(game, request)


@functools.partial(run.defjvp, symbolic_zeros=True)
def _run_jvp(method: Any, primals: tuple[Any, Request], tangents: tuple[Any, Request]) -> tuple[Any, Any]:
    if any(map(_moves, jax.tree.leaves(method.rigid(tangents[0])))):
        raise ValueError(
            f"{type(method).__name__} has no derivative with respect to these arrays of a set. None exists for the "
            "args, closure or equalities of an Oracle, or for the parts of an Intersection. A Polytope has one under "
            "rfp.Barrier() alone. Use a Box, Ball or Ellipsoid, move the parameter into the payoff, or hold it fixed "
            "with jax.lax.stop_gradient."
        )
    solution, memory = run(method, *primals)
    leaves, structure = jax.tree.flatten(primals)
    moving = {i: tangent for i, tangent in enumerate(jax.tree.leaves(tangents)) if _moves(tangent)}
    # A failed game passes nothing on in either direction, not even a NaN to a parameter that its batch shares.
    sound = solution.status <= Status.PRECISION_LIMIT.value

    def gate(tangent: Array) -> Array:
        return jnp.where(sound, tangent, 0)

    # Reverse mode then does the surrogate's set-up in the backward pass, where what is not needed is dropped.
    @jax.checkpoint
    def of_moving(values: dict[int, Array]) -> tuple[Array, Array, Array]:
        function = method.surrogate(*primals, solution, memory)
        return function(*jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    with jax.default_matmul_precision("highest"):
        _, changes = jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (jax.tree.map(gate, moving),))
    x, y, value = map(gate, changes)
    still, still_memory = jax.tree.map(_zero, (solution, memory))
    return (solution, memory), (
        dataclasses.replace(still, x=x, y=y, value=value, lower=value, upper=value),
        still_memory,
    )


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _zero(leaf: Array) -> Any:
    return jnp.zeros_like(leaf) if is_float(leaf) else np.zeros(leaf.shape, jax.dtypes.float0)


def first_order_only(*inputs: Any, dtype: np.dtype) -> Array:
    """1, whose derivative is NaN. A factor that makes a second derivative which would be wrong show as NaN."""
    return _one(jnp.asarray(sum(leaf.sum() for leaf in jax.tree.leaves(inputs) if is_float(leaf)), dtype))


@jax.custom_jvp
def _one(value: Array) -> Array:
    return jnp.ones_like(value)


_one.defjvps(lambda tangent, result, value: tangent * jnp.nan)
