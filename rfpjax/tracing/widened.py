"""Traced code for a method on the host, with its float32 arithmetic done in float64."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from rfpjax.numerics import backend, meshes
from rfpjax.numerics.compat import open_jaxpr
from rfpjax.numerics.float64 import float64_on_cpu
from rfpjax.tracing import jaxprs
from rfpjax.tracing.interpreter import Interpreter, apply, body

WIDER = {np.dtype(np.float32): np.dtype(np.float64), np.dtype(np.complex64): np.dtype(np.complex128)}
# These run foreign code, and the others depend on the bits of their operands.
CALLS = {"pure_callback", "io_callback", "ffi_call"}
NARROW = {*CALLS, "bitcast_convert_type", "nextafter"}
REMEMBERED = 16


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
def _compiled(function: Callable[..., Any], structure: Any, types: Any, examples: Any, _: np.dtype) -> Any:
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
        return compiled(_INTERPRETER), not jaxprs.uses(closed, CALLS)
    except (TypeError, ValueError, NotImplementedError, AssertionError):  # Some operation has no form in float64.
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


def _parameter(value: Any) -> Any:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        closed = jax.make_jaxpr(lambda *inputs: _INTERPRETER(value, inputs))(*_types(value))
        return closed if isinstance(value, ClosedJaxpr) else open_jaxpr(closed)
    if isinstance(value, tuple) and any(isinstance(part, ClosedJaxpr) for part in value):
        return getattr(value, "_make", tuple)(map(_parameter, value))
    return _wider(value) if isinstance(value, np.dtype) else value


def _step(equation: Any, operands: list[Any]) -> Sequence[Any]:
    pairs = list(zip(equation.invars, operands, strict=True))
    if equation.primitive.name in NARROW:
        return _narrowly(apply, equation, equation.invars, operands)
    atoms = [Literal(operand, jax.typeof(operand)) if isinstance(atom, Literal) else atom for atom, operand in pairs]
    params = {name: _parameter(value) for name, value in equation.params.items()}
    return apply(equation.replace(invars=atoms, params=params), operands)


_INTERPRETER = Interpreter(
    _step, lambda array, aval: _array(array, aval.dtype), lambda each: body(each) or each.params.get("call_jaxpr")
)
