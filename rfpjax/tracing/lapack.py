"""Keeps a user's LAPACK calls from running at once.

Two batched LAPACK calls at once can deadlock jaxlib 0.10 on a CPU, and the methods batch every function that they are
given. So a small Cholesky factorisation is written out, and any other call is made to wait for the one before.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.numerics import backend, linalg
from rfpjax.numerics.pytree import is_float
from rfpjax.tracing import jaxprs
from rfpjax.tracing.interpreter import Interpreter, apply

T = TypeVar("T")
LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "qr", "schur", "svd"),
    *("triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
# Up to this order an unrolled Cholesky factorisation, fused across the chains, beats one LAPACK call a chain.
UNROLLED_CHOLESKY = 12


def step(equation: Any, operands: Sequence[Any]) -> list[Array]:
    """Run one equation, with a small Cholesky factorisation unrolled."""
    if equation.primitive.name == "cholesky":
        matrix = equation.invars[0].aval
        if 0 < matrix.shape[-1] <= UNROLLED_CHOLESKY and is_float(matrix):
            return [linalg.cholesky(operands[0])]
    return apply(equation, operands)


def evaluate(jaxpr: Any, inputs: Sequence[Any]) -> list[Array]:
    if jaxprs.uses(jaxpr, {"cholesky"}):
        return Interpreter(step)(jaxpr, inputs)
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def is_called(function: Callable[[], Any]) -> bool:
    return jaxprs.uses(jax.make_jaxpr(function)(), LAPACK)


def in_order(function: Callable[..., T], needed: bool) -> Callable[..., T]:
    """The same function of arrays. If `needed`, its LAPACK calls run one after another, under `vmap` too."""
    return jaxprs.reinterpreted(function, _run_in_order) if needed and not backend.on_accelerator() else function


def _run_in_order(closed: Any, inputs: Sequence[Any]) -> list[Array]:
    earlier: list[Array] = []

    def waiting(operand: Any) -> Any:
        """Only a true data dependence orders two operations at run time."""
        if not (earlier and is_float(operand)):
            return operand
        return operand + 0 * (jnp.stack([result.ravel()[0] for result in earlier]).sum() > 0).astype(operand.dtype)

    def ordered(equation: Any, operands: list[Any]) -> list[Array]:
        if not jaxprs.involves(equation, LAPACK):
            return apply(equation, operands)
        results = apply(jaxprs.retraced_loop(equation, _run_in_order), list(map(waiting, operands)))
        kept = [r for r in results if r.size and (is_float(r) or r.dtype == bool)]
        earlier[:] = [result.astype(jnp.float32) for result in kept] or earlier
        return results

    return Interpreter(ordered)(closed, inputs)
