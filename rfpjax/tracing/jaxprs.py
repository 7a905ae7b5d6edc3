"""Reads jaxprs: when two are the same code, and whether one is affine in an input."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from rfpjax.numerics.compat import jaxprs_in_params, open_jaxpr
from rfpjax.numerics.pytree import is_float
from rfpjax.tracing.captured import Identity, digest
from rfpjax.tracing.interpreter import Interpreter, build, variables

T = TypeVar("T")
CONSTANT, AFFINE, CURVED = 0, 1, 2
LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "copy", "select_n", "broadcast_in_dim", "reshape"),
    *("squeeze", "transpose", "rev", "slice", "split", "concatenate", "stack", "unstack", "tile", "pad", "gather"),
    *("dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add"),
}
SUMS = {"add", "sub", "neg", "reshape", "convert_element_type"}
# Whatever passes through these alone has true derivatives everywhere.
SMOOTH_ENTRYWISE = {
    *("div", "integer_pow", "square", "one_minus_square", "polynomial", "fma", "fmuladd", "exp", "exp2", "expm1"),
    *("exp2m1", "log", "log2", "log1p", "log2p1", "logistic", "sin", "sinpi", "cos", "cospi", "sinh", "cosh", "tanh"),
    *("erf", "erfc", "lgamma", "copy_p", "real"),
}
SMOOTH = {
    *SMOOTH_ENTRYWISE,
    *("reduce_prod", "cumprod"),
    *("cholesky", "triangular_solve", "lu", "custom_linear_solve", "scan", "cond", "jit", "pjit", "checkpoint"),
}
PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}


def signature(value: Any) -> Hashable:
    """A key that is equal for two jaxprs only if they compute the same function of their inputs."""
    if isinstance(value, ClosedJaxpr):
        return _code_signature(open_jaxpr(value)), tuple(signature(constant) for constant in value.consts)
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


def rule_source(rule: Any) -> str | None:
    """JAX wraps a custom derivative rule anew in each trace, so it is known by its place in the source."""
    return getattr(getattr(rule, "debug_info", None), "func_src_info", None)


def _code_signature(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return digest(np.asarray(atom.val)), atom.aval
        return numbers.setdefault(atom, len(numbers)), atom.aval

    def parameter(key: str, value: Any) -> Hashable:
        return key, (key == "jvp_jaxpr_fun" and rule_source(value)) or signature(value)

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


def degrees(jaxpr: Any, inputs: Sequence[int], most: int = CURVED) -> dict[Any, int]:
    """Each variable's degree as a polynomial, given the inputs', up to `most`. An unknown operation has that."""

    def step(equation: Any, operands: list[int]) -> list[int]:
        degree = max(operands, default=CONSTANT)
        if equation.primitive.name in PRODUCTS:
            degree = sum(operands)
        elif _is_square(equation):
            degree *= 2
        elif degree != CONSTANT and not is_linear(equation, operands):
            degree = most
        return [min(degree, most)] * len(equation.outvars)

    return Interpreter(step, lambda *_: CONSTANT).values(jaxpr, inputs)


def _is_square(equation: Any) -> bool:
    operation, last = equation.primitive.name, equation.invars[-1:]
    if operation == "pow":
        return isinstance(last[0], Literal) and bool(np.all(last[0].val == 2))
    return operation == "square" or (operation == "integer_pow" and equation.params["y"] == 2)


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
    readers = Counter(atom for e in jaxpr.eqns for atom in variables(e.invars))
    summed = set(variables(jaxpr.outvars))
    equations = []
    for equation in reversed(jaxpr.eqns):
        operation = equation.primitive.name
        varying = [atom for atom in equation.invars if degree_of(atom, known) != CONSTANT]
        scales = (
            operation in ("mul", "div")
            and len(varying) == 1
            and (operation == "mul" or varying[0] is equation.invars[0])
        )
        if varying and (scales or operation in SUMS) and equation.outvars[0] in summed:
            summed.update(atom for atom in varying if readers[atom] == 1)
            if operation in ("add", "sub") and all(atom.aval.shape == () for atom in equation.invars):
                operands = [
                    atom if any(atom is v for v in varying) else Literal(np.zeros((), atom.aval.dtype), atom.aval)
                    for atom in equation.invars
                ]
                equation = equation.replace(invars=operands)
        equations.append(equation)
    return build(jaxpr.invars, jaxpr.outvars, equations[::-1], jaxpr.effects)


def every_equation(jaxpr: Any) -> Iterator[Any]:
    """At any depth."""
    for equation in open_jaxpr(jaxpr).eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from every_equation(inner)


def live_equations(jaxpr: Any) -> list[Any]:
    """Those that its results or its effects need, in order."""
    needed, found = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or needed.intersection(equation.outvars):
            found.append(equation)
            needed.update(variables(equation.invars))
    return found[::-1]


def largest_array(jaxpr: Any) -> int:
    """The most entries in an array that it reads or makes."""
    atoms = (atom for equation in every_equation(jaxpr) for atom in (*equation.invars, *equation.outvars))
    return max((getattr(atom.aval, "size", 0) for atom in atoms), default=0)


def uses(jaxpr: Any, operations: set[str]) -> bool:
    return any(equation.primitive.name in operations for equation in every_equation(jaxpr))


def involves(equation: Any, operations: set[str]) -> bool:
    inner = jaxprs_in_params(equation.params)
    return equation.primitive.name in operations or any(uses(jaxpr, operations) for jaxpr in inner)


def is_smooth(equation: Any, trusted: Iterable[str] = ()) -> bool:
    """Whether it is known to have no kink or switch, apart from `trusted` operations. Any other may have one."""
    if equation.primitive.name in trusted or not any(is_float(atom.aval) for atom in equation.invars):
        return True
    if equation.primitive.name == "convert_element_type":
        return is_float(equation.outvars[0].aval)
    inner = (each for jaxpr in jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return equation.primitive.name in LINEAR | PRODUCTS | SMOOTH and all(is_smooth(each, trusted) for each in inner)


def retraced(closed: Any, run: Callable[[Any, Sequence[Any]], Any]) -> Any:
    """The code of `run(closed, inputs)`."""
    types = [
        jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=v.weak_type)
        for v in (atom.aval for atom in open_jaxpr(closed).invars)
    ]
    return jax.make_jaxpr(lambda *inputs: run(closed, inputs))(*types)


def reinterpreted(function: Callable[..., T], run: Callable[[Any, Sequence[Any]], Any]) -> Callable[..., T]:
    """The function, with its code run by `run(closed, inputs)`."""

    def result(*args: Any) -> T:
        closed, shapes = jax.make_jaxpr(lambda: function(*args), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), run(closed, []))

    return result


def retraced_loop(equation: Any, run: Callable[[Any, Sequence[Any]], Any]) -> Any:
    """A loop or a branch with each of its bodies `retraced`. Any other equation stays as it is."""

    def changed(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(changed, value))
        return retraced(value, run) if isinstance(value, ClosedJaxpr) else value

    if equation.primitive.name not in ("while", "scan", "cond"):
        return equation
    return equation.replace(params={name: changed(value) for name, value in equation.params.items()})


def hoist(closed: Any) -> Any:
    """The jaxpr with its constants as leading inputs, holding none of their values."""
    jaxpr = open_jaxpr(closed)
    return build([*jaxpr.constvars, *jaxpr.invars], jaxpr.outvars, jaxpr.eqns, jaxpr.effects)
