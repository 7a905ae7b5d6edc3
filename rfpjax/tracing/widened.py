"""Traced code, with its float32 arithmetic done in float64: for Newton's method, and for a method on the host."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from rfpjax.numerics import backend, float64, meshes
from rfpjax.numerics.compat import enable_x64, open_jaxpr
from rfpjax.numerics.float64 import float64_on_cpu
from rfpjax.numerics.pytree import Node
from rfpjax.tracing import jaxprs, lapack, rewrites
from rfpjax.tracing.interpreter import Interpreter, apply, body
from rfpjax.tracing.program import Code, Program

T = TypeVar("T")
WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(np.complex128)}
NARROWER = {wide: narrow for narrow, wide in WIDER.items()}
# What an operation raises if it has no form in float64.
NO_WIDE_FORM = (TypeError, ValueError, NotImplementedError, AssertionError)
# These run foreign code, and the others depend on the bits of their operands.
CALLS = {"pure_callback", "io_callback", "ffi_call"}
NARROW = {*CALLS, "bitcast_convert_type", "nextafter"}
# Code with any of these is left in its own dtype by `precisely`.
FIXED = {*CALLS, *rewrites.REVERSE_RULES, float64.call.name}
REMEMBERED = 16


def precisely(function: Callable[..., T], calls_lapack: bool, given: Any, *args: Any) -> T:
    """`function(given, *args)`, with float32 arrays, sets and programs in `args` made float64, and the results rounded
    back. `given` is handed on as it is. It all stays float32 if the device or some program has no form in float64."""
    is_x64, leaves = bool(jax.config.read("jax_enable_x64")), jax.tree.leaves(args, _is_program)
    codes = {leaf.code for leaf in leaves if _is_program(leaf)}
    if any(code.dtype == np.float64 or _wide_code(code, is_x64) is None for code in codes):
        return function(given, *args)

    def wide(given: Any, *args: Any) -> T:
        found = lapack.in_order(function, calls_lapack)(given, *_widened(args, is_x64))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, NARROWER.get(leaf.dtype, leaf.dtype)), found)

    return float64.in_float64(wide, function, given, *args)


def _is_program(node: Any) -> bool:
    return isinstance(node, Program)


def _widened(tree: T, is_x64: bool) -> T:
    def convert(node: Any) -> Any:
        if isinstance(node, Program):
            code, constants = _wide_code(node.code, is_x64)
            return Program(code, [*constants, *_widened(node.data, is_x64)])
        if isinstance(node, Node):
            wide = jax.tree.map(convert, node, is_leaf=lambda part: part is not node and isinstance(part, Node))
            return wide.replace(dtype=_wider(wide.dtype)) if "dtype" in wide.static else wide
        return node.astype(WIDER[node.dtype]) if node.dtype in WIDER else node

    return jax.tree.map(convert, tree, is_leaf=lambda part: isinstance(part, Node))


@functools.lru_cache(maxsize=128)
def _wide_code(code: Code, is_x64: bool) -> Any:
    """The code with the constants that become its first data, or None. It was written under the flag `is_x64`."""
    if code.jaxpr.effects or jaxprs.uses(code.jaxpr, FIXED):
        return None
    try:
        with enable_x64(), meshes.as_run():
            closed = jax.make_jaxpr(lambda *inputs: _interpreter(is_x64)(code.jaxpr, inputs))(*_types(code.jaxpr))
    except NO_WIDE_FORM:
        return None
    return Code(jaxprs.hoist(closed), code.points, code.shows_kinks), closed.consts


class Widened:
    """`function(tree, *arrays)` on NumPy arrays like the `examples`. The function must close over no array."""

    def __init__(self, function: Callable[..., Any], tree: Any, *examples: jax.ShapeDtypeStruct) -> None:
        leaves, structure = jax.tree.flatten(tree)
        types = tuple(jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, leaves))
        self._program, self.is_wide = _compiled(function, structure, types, examples, jnp.result_type(float))
        with float64_on_cpu():
            pairs = zip(leaves, types, strict=True)
            self._data = [jax.device_put(_array(leaf, own.dtype)) for leaf, own in pairs]

    def __call__(self, *arrays: Any) -> Any:
        with float64_on_cpu():
            return jax.tree.map(np.asarray, self._program(*self._data, *arrays))


@functools.lru_cache(REMEMBERED)
def _compiled(function: Callable[..., Any], structure: Any, types: Any, examples: Any, dtype: np.dtype) -> Any:
    with backend.accelerator_settings(False), jax.default_matmul_precision("highest"), meshes.as_run():
        whole = jax.make_jaxpr(
            lambda own, *rest: function(jax.tree.unflatten(structure, own), *rest), return_shape=True
        )
        closed, shapes = whole(types, *examples)

    def compiled(run: Any) -> Any:
        with float64_on_cpu():
            program = jax.jit(lambda *inputs: jax.tree.unflatten(jax.tree.structure(shapes), run(closed, inputs)))
            return program.lower(*_types(closed)).compile()

    try:
        return compiled(_interpreter(dtype == np.float64)), not jaxprs.uses(closed, CALLS)
    except NO_WIDE_FORM:
        return compiled(lambda code, inputs: _narrowly(Interpreter(), code, open_jaxpr(code).invars, inputs)), False


def _narrowly(run: Any, code: Any, atoms: Any, inputs: Sequence[Any]) -> list[Any]:
    results = run(code, [jnp.asarray(own, atom.aval.dtype) for atom, own in zip(atoms, inputs, strict=True)])
    return [jnp.asarray(result, _wider(jnp.result_type(result))) for result in results]


def _wider(dtype: Any) -> Any:
    return WIDER.get(dtype, dtype)


def _array(value: Any, dtype: Any) -> Any:
    return value if jax.dtypes.issubdtype(dtype, jax.dtypes.extended) else np.asarray(value, _wider(dtype))


def _types(code: Any) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(atom.aval.shape, _wider(atom.aval.dtype)) for atom in open_jaxpr(code).invars]


@functools.cache
def _interpreter(is_x64: bool) -> Interpreter:
    """A custom rule in forward mode is kept. It is traced under the flag `is_x64`, as it was written, and widened."""

    def parameter(value: Any) -> Any:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            closed = jax.make_jaxpr(lambda *inputs: interpreter(value, inputs))(*_types(value))
            return closed if isinstance(value, ClosedJaxpr) else open_jaxpr(closed)
        if isinstance(value, tuple) and any(isinstance(part, ClosedJaxpr) for part in value):
            return getattr(value, "_make", tuple)(map(parameter, value))
        return _wider(value) if isinstance(value, np.dtype) else value

    def step(equation: Any, operands: list[Any]) -> Sequence[Any]:
        if equation.primitive.name in NARROW:
            return _narrowly(apply, equation, equation.invars, operands)
        if equation.primitive.name == "custom_jvp_call":
            return rewrites.with_rule_anew(equation, interpreter.__call__, lambda: enable_x64(is_x64))(*operands)
        pairs = zip(equation.invars, operands, strict=True)
        atoms = [Literal(own, jax.typeof(own)) if isinstance(atom, Literal) else atom for atom, own in pairs]
        params = {name: parameter(value) for name, value in equation.params.items()}
        return apply(equation.replace(invars=atoms, params=params), operands)

    def enters(equation: Any) -> Any:
        is_kept = equation.primitive.name == "custom_jvp_call"
        return None if is_kept else body(equation) or equation.params.get("call_jaxpr")

    interpreter = Interpreter(step, lambda array, aval: _array(array, aval.dtype), enters)
    return interpreter
