"""The same function, with some operations changed."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from rfpjax.numerics import meshes
from rfpjax.numerics.compat import open_jaxpr
from rfpjax.numerics.pytree import is_float
from rfpjax.numerics.sparse import Sparse
from rfpjax.tracing import jaxprs
from rfpjax.tracing.interpreter import Interpreter, apply, body, jitted

T = TypeVar("T")
# With these, JAX's derivative is whatever the author said that it is.
REVERSE_RULES = {"custom_vjp_call"}
RULES = {"stop_gradient", "custom_jvp_call", *REVERSE_RULES}
# JAX's functions whose only rule is for a shift that cancels, so that it needs no test.
SHIFTED = {"logsumexp", "_logsumexp_impl", "log_softmax", "softmax", "_softmax_deprecated"}
PLACING, SHARDINGS = {"pvary", "reshard", "mesh_cast"}, ("sharding", "out_sharding")
HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)


def _run(interpreter: Interpreter, closed: Any, inputs: Sequence[Any]) -> list[Array]:
    """The interpreter also reaches into loops and branches."""

    def step(equation: Any, operands: list[Any]) -> Sequence[Any]:
        inner = jaxprs.retraced_loop(equation, lambda code, inputs: _run(interpreter, code, inputs))
        return interpreter.step(inner, operands)

    return interpreter._replace(step=step)(closed, inputs)


def without_rules(function: Callable[[Array], Array], example: Array) -> Callable[[Array], Array] | None:
    """The same values, with the derivative of the code that computes them. None if no rule acts on the point."""
    closed = jax.make_jaxpr(function)(example)

    def step(equation: Any, operands: list[Any]) -> list[Any]:
        return operands if equation.primitive.name == "stop_gradient" else apply(equation, operands)

    def enters(equation: Any) -> Any:
        return body(equation) or equation.params.get("call_jaxpr")

    known = jaxprs.degrees(closed, [jaxprs.AFFINE])
    varying = (e for e in closed.eqns if closed.effects or any(jaxprs.degree_of(atom, known) for atom in e.invars))
    inner = jaxprs.every_equation(open_jaxpr(closed).replace(eqns=list(varying)))
    if not any(equation.primitive.name in RULES and not _is_jaxs_shift(equation) for equation in inner):
        return None
    return lambda point: _run(Interpreter(step, enters=enters), closed, [point])[0]


def _is_jaxs_shift(equation: Any) -> bool:
    frames, home = getattr(equation.source_info.traceback, "frames", ()), Path(jax.__file__).parent
    return any(frame.function_name in SHIFTED and Path(frame.file_name).is_relative_to(home) for frame in frames)


def in_forward_mode(function: Callable[..., T], code: Any) -> Callable[..., T]:
    """A `custom_vjp` in the `code` has no derivative in forward mode. In the function, its body takes its place."""
    if not jaxprs.uses(code, REVERSE_RULES):
        return function
    inliner = Interpreter(enters=lambda e: e.params["call_jaxpr"] if e.primitive.name in REVERSE_RULES else jitted(e))
    return jaxprs.reinterpreted(function, functools.partial(_run, inliner))


def is_low_precision(equation: Any) -> bool:
    """Whether an accelerator may do a product in fewer digits than its dtype has."""
    return equation.params.get("precision", HIGHEST) != HIGHEST and equation.primitive.name in jaxprs.PRODUCTS


def plainly(closed: Any) -> tuple[Any, list[Any]]:
    """The code with its constants as leading inputs, and their values. It no longer says where any array is, each
    product is at full precision, and each by a sparse matrix is a gather and a sum.

    The allowance for rounding is the dtype's, so no product may ask for less. One under a custom rule still can.
    """

    def step(equation: Any, operands: list[Any]) -> list[Any]:
        if equation.primitive.name in PLACING:
            return operands
        if _is_sparse_product(equation):
            return [_sparse_product(equation, *operands)]
        if is_placed and equation.primitive.name == "custom_jvp_call":
            return with_rule_anew(equation, functools.partial(_run, interpreter), meshes.unplaced)(*operands)
        changes: dict[str, Any] = {name: None for name in SHARDINGS if name in equation.params}
        changes |= {"precision": HIGHEST} if is_low_precision(equation) else {}
        return apply(
            equation.replace(params=equation.params | changes, ctx=context if is_placed else equation.ctx), operands
        )

    jaxpr = jaxprs.hoist(closed)
    is_placed = any(jax.typeof(each).sharding.mesh.explicit_axes for each in closed.consts)
    is_placed |= not jax.sharding.get_abstract_mesh().empty
    # An equation remembers the mesh under which it was traced.
    context = open_jaxpr(jax.make_jaxpr(lambda number: -number)(0.0)).eqns[0].ctx if is_placed else None
    if not is_placed and not any(is_low_precision(e) or _is_sparse_product(e) for e in jaxprs.every_equation(jaxpr)):
        return jaxpr, list(closed.consts)
    interpreter = Interpreter(step, enters=lambda e: None if e.primitive.name in RULES else body(e))
    again = jaxprs.retraced(jaxpr, functools.partial(_run, interpreter))
    return jaxprs.hoist(again), [*again.consts, *closed.consts]


def with_rule_anew(
    equation: Any, run: Callable[..., Any], as_written: Callable[[], AbstractContextManager[Any]]
) -> Callable[..., Any]:
    """A `custom_jvp` whose code and rule both go through `run`. The rule is traced in the context `as_written`, with
    the equation's own types."""
    function = jax.custom_jvp(lambda *operands: run(body(equation), operands))

    def rule(primals: Any, tangents: Any) -> Any:
        types = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
        moving = [index for index, own in enumerate(tangents) if not isinstance(own, SymbolicZero) and is_float(own)]

        def differentiate(own: list[Any], changes: list[Any]) -> Any:
            def of_moving(values: list[Any]) -> list[Any]:
                given = dict(zip(moving, values, strict=True))
                return apply(equation, [given.get(index, value) for index, value in enumerate(own)])

            return jax.jvp(of_moving, ([own[index] for index in moving],), (changes,))

        with as_written():
            code = jax.make_jaxpr(differentiate)(types, [types[index] for index in moving])
        results = run(code, [*primals, *(tangents[index] for index in moving)])
        return results[: len(equation.outvars)], results[len(equation.outvars) :]

    # A rule is known by its name and its place in the source.
    rule.__name__ = jaxprs.rule_source(equation.params["jvp_jaxpr_fun"]) or rule.__name__
    function.defjvp(rule, symbolic_zeros=True)
    return function


def _is_sparse_product(equation: Any) -> bool:
    if equation.primitive.name not in ("bcoo_dot_general", "bcsr_dot_general"):
        return False
    (summed, _), (shared, _) = equation.params["dimension_numbers"]
    is_matrix = equation.invars[0].aval.ndim == 1 and len(equation.params["lhs_spinfo"].shape) == 2
    return is_matrix and len(summed) == 1 and not shared


def _sparse_product(equation: Any, entries: Array, indices: Array, *rest: Array) -> Array:
    *starts, array = map(jnp.asarray, rest)
    if starts:
        rows, columns = jnp.cumsum(jnp.zeros(len(indices), jnp.int32).at[starts[0]].add(1)) - 1, indices
    else:
        rows, columns = jnp.unstack(jnp.asarray(indices), axis=1)
    matrix = Sparse.padded(entries, rows, columns, equation.params["lhs_spinfo"].shape)
    (own,), (other,) = equation.params["dimension_numbers"][0]
    return ((matrix if own else matrix.T) @ jnp.moveaxis(array, other, 0)).astype(equation.outvars[0].aval.dtype)


def absolute(linear: Callable[..., T]) -> Callable[..., T]:
    """For a linear function v ↦ A v, about v ↦ |A| v: each of its steps has its coefficients made positive.

    A step that is not known, such as a Fourier transform, is taken to treat all entries alike.
    """

    def step(equation: Any, operands: list[Any]) -> list[Any]:
        operation = equation.primitive.name
        sizes = [
            jnp.abs(each) if is_float(atom.aval) else each for each, atom in zip(operands, equation.invars, strict=True)
        ]
        if operation in ("neg", "sub"):
            return [functools.reduce(jnp.add, sizes)]
        results = apply(equation, sizes)
        if operation in jaxprs.LINEAR | jaxprs.PRODUCTS | {"div", "convert_element_type", "scan", "cond"}:
            return results
        return [
            jnp.full_like(each, jnp.abs(each).mean()) if jnp.issubdtype(each.dtype, jnp.inexact) else each
            for each in results
        ]

    return jaxprs.reinterpreted(linear, functools.partial(_run, Interpreter(step, enters=body)))
