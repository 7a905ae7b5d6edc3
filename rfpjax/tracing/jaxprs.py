"""Reads jaxprs: when two are the same code, whether one is affine in an input, and how to run one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from rfpjax.numerics import linalg
from rfpjax.numerics.compat import jaxprs_in_params
from rfpjax.tracing.captured import Identity, digest

CONSTANT, AFFINE, CURVED = 0, 1, 2
LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "select_n", "broadcast_in_dim", "reshape"),
    *("squeeze", "transpose", "rev", "slice", "split", "concatenate", "stack", "unstack", "tile", "pad", "gather"),
    *("dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"),
}
SUMS = {"add", "sub", "neg", "reshape", "convert_element_type"}
KINKED = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "select_n", "sort", "top_k", "sqrt", "eigh", "svd"}
PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
CALLS = {"jit", "pjit"}
LAPACK = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "qr", "schur", "svd"),
    *("triangular_solve", "tridiagonal", "tridiagonal_solve"),
}
# Up to this order an unrolled Cholesky factorisation, fused across the chains, beats one LAPACK call a chain.
UNROLLED_CHOLESKY = 12


def signature(value: Any) -> Hashable:
    """A key that is equal for two jaxprs only if they compute the same function of their inputs."""
    if isinstance(value, ClosedJaxpr):
        return _code_signature(value.jaxpr), tuple(signature(constant) for constant in value.consts)
    if isinstance(value, Jaxpr):
        return _code_signature(value)
    if isinstance(value, tuple | list):
        return tuple(signature(part) for part in value)
    if isinstance(value, np.ndarray | np.generic):
        return digest(value)
    if isinstance(value, jax.Array):
        return Identity(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return value


def _code_signature(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return digest(np.asarray(atom.val)), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def parameter(key: str, value: Any) -> Hashable:
        # JAX wraps a custom derivative rule anew in each trace, so it is known by its place in the source.
        source = getattr(getattr(value, "debug_info", None), "func_src_info", None)
        return key, source if key == "jvp_jaxpr_fun" and source else signature(value)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (
            equation.primitive,
            tuple(map(name, [*equation.invars, *equation.outvars])),
            tuple(parameter(*item) for item in sorted(equation.params.items())),
        )
        for equation in jaxpr.eqns
    )
    return inputs, equations, tuple(map(name, jaxpr.outvars))


def degrees(jaxpr: Any, inputs: Sequence[int]) -> dict[Any, int]:
    """CONSTANT, AFFINE or CURVED for each variable, given those of the inputs. An unknown operation is CURVED."""
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        operands = [degree_of(atom, known) for atom in equation.invars]
        operation, degree = equation.primitive.name, max(operands, default=CONSTANT)
        if degree != CONSTANT and operation in CALLS:
            inner = equation.params["jaxpr"].jaxpr
            results = degrees(inner, operands)
            known.update(zip(equation.outvars, [degree_of(atom, results) for atom in inner.outvars], strict=True))
            continue
        if operation in PRODUCTS:
            degree = min(sum(operands), CURVED)
        elif degree != CONSTANT and not is_linear(equation, operands):
            degree = CURVED
        known.update(dict.fromkeys(equation.outvars, degree))
    return known


def degree_of(atom: Any, known: dict[Any, int]) -> int:
    return CONSTANT if isinstance(atom, Literal) else known.get(atom, CONSTANT)


def is_linear(equation: Any, operands: list[int]) -> bool:
    operation = equation.primitive.name
    if operation == "div":
        return operands[1] == CONSTANT
    if operation == "convert_element_type":
        return equation.params["new_dtype"] in (jnp.float32, jnp.float64)
    # A scatter that carries a function of its own is an `.at[].apply`.
    return operation in LINEAR and (operation != "scatter" or equation.params.get("update_jaxpr") is None)


def drop_constants(jaxpr: Any, points: int) -> Any:
    """The jaxpr without the constant terms of its final sum. A large constant would round away the rest."""
    known = degrees(jaxpr, [CONSTANT] * (len(jaxpr.invars) - points) + [AFFINE] * points)
    readers = Counter(atom for e in jaxpr.eqns for atom in e.invars if not isinstance(atom, Literal))
    summed = {atom for atom in jaxpr.outvars if not isinstance(atom, Literal)}
    equations = []
    for equation in reversed(jaxpr.eqns):
        operation = equation.primitive.name
        varying = [atom for atom in equation.invars if degree_of(atom, known) != CONSTANT]
        scales = (
            operation in ("mul", "div")
            and len(varying) == 1
            and (operation == "mul" or varying[0] is equation.invars[0])
        )
        if varying and equation.outvars[0] in summed and (scales or operation in SUMS):
            summed.update(atom for atom in varying if readers[atom] == 1)
            if operation in ("add", "sub") and all(atom.aval.shape == () for atom in equation.invars):
                operands = [
                    atom if any(atom is v for v in varying) else Literal(np.zeros((), atom.aval.dtype), atom.aval)
                    for atom in equation.invars
                ]
                equation = equation.replace(invars=operands)
        equations.append(equation)
    return _rebuild(jaxpr, jaxpr.invars, jaxpr.outvars, equations[::-1])


def uses(jaxpr: Any, operations: set[str]) -> bool:
    """Whether one of the operations occurs, at any depth."""
    return any(involves(equation, operations) for equation in jaxpr.eqns)


def involves(equation: Any, operations: set[str]) -> bool:
    inner = jaxprs_in_params(equation.params)
    return equation.primitive.name in operations or any(uses(jaxpr, operations) for jaxpr in inner)


def calls_lapack(jaxpr: Any) -> bool:
    """Whether `evaluate` leaves any call to LAPACK."""

    def calls(equation: Any) -> bool:
        operation = equation.primitive.name
        if operation in CALLS:
            return calls_lapack(equation.params["jaxpr"].jaxpr)
        if operation == "cholesky":
            return not _unrolls(equation.invars[0].aval)
        return operation in LAPACK or any(uses(inner, LAPACK) for inner in jaxprs_in_params(equation.params))

    return any(map(calls, jaxpr.eqns))


def evaluate(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Array]:
    """Run a jaxpr, with small Cholesky factorisations unrolled."""
    if not uses(jaxpr, {"cholesky"}):
        return jax.core.eval_jaxpr(jaxpr, list(constants), *inputs)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operation, operands = equation.primitive.name, [read(atom) for atom in equation.invars]
        if operation in CALLS:
            results = evaluate(equation.params["jaxpr"].jaxpr, equation.params["jaxpr"].consts, operands)
        elif operation == "cholesky" and _unrolls(equation.invars[0].aval):
            results = [linalg.cholesky(operands[0])]
        else:
            results = apply(jaxpr, equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def apply(jaxpr: Any, equation: Any, operands: Sequence[Any]) -> list[Array]:
    """Run one equation of a jaxpr."""
    given = {
        atom: value for atom, value in zip(equation.invars, operands, strict=True) if not isinstance(atom, Literal)
    }
    return jax.core.eval_jaxpr(_rebuild(jaxpr, list(given), equation.outvars, [equation]), [], *given.values())


def hoist(closed: Any) -> Any:
    """The jaxpr with its constants as leading inputs, holding none of their values."""
    jaxpr = closed.jaxpr
    return _rebuild(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns)


def _rebuild(jaxpr: Any, inputs: Sequence[Any], outputs: Sequence[Any], equations: Sequence[Any]) -> Any:
    return Jaxpr([], inputs, outputs, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names())


def _unrolls(matrix: Any) -> bool:
    return 0 < matrix.shape[-1] <= UNROLLED_CHOLESKY and jnp.issubdtype(matrix.dtype, jnp.floating)
