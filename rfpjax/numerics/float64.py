"""Float64 work, inside a program whose caller has not enabled float64.

JAX narrows every float64 array that it meets while its flag is off. So the work is one primitive, whose operands and
results are narrow, and whose code is traced, transformed and lowered with the flag on.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from rfpjax.numerics import backend
from rfpjax.numerics.compat import enable_x64
from rfpjax.numerics.pytree import is_float

T = TypeVar("T")
Flat = Callable[..., Sequence[Any]]  # from arrays to arrays
# A TPU and Apple's GPUs have no float64.
PLATFORMS = ("cpu", "gpu", "cuda", "rocm")


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """For a method on the host, whose small calls would gain nothing on an accelerator."""
    try:
        device = jax.devices("cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out, so the user has chosen the device.
        device = None
    with enable_x64(), jax.default_device(device), backend.accelerator_settings(device is None):
        yield


def in_float64(wide: Callable[..., T], narrow: Callable[..., T], *args: Any) -> T:
    """`wide(*args)` with float64 enabled, or `narrow(*args)` on a device that has none.

    The two must give the same narrow types, and close over no traced array. `narrow` is traced only where it is used.
    """
    if backend.platform() not in PLATFORMS:
        return narrow(*args)
    leaves, structure = jax.tree.flatten(args)
    results = []

    def flat(function: Callable[..., T], *leaves: Any) -> list[Any]:
        found, shape = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        results.append(shape)
        return found

    found = _bind(functools.partial(flat, wide), backend.keeping_settings(functools.partial(flat, narrow)), leaves)
    return jax.tree.unflatten(results[0], found)


call = Primitive("in_float64")
call.multiple_results = True


def _bind(wide: Flat, narrow: Flat, operands: Sequence[Any]) -> list[Any]:
    operands = list(map(jnp.asarray, operands))
    with enable_x64():
        code = jax.make_jaxpr(wide)(*operands)
    return call.bind(*operands, code=code, narrow=narrow)


def _bind_changed(change: Callable[[Flat], Flat], operands: Sequence[Any], code: Any, narrow: Flat) -> list[Any]:
    return _bind(change(jaxpr_as_fun(code)), change(narrow), operands)


@call.def_impl
def _run(*operands: Any, code: Any, narrow: Flat) -> Sequence[Any]:
    with enable_x64():
        return jaxpr_as_fun(code)(*operands)


call.def_abstract_eval(lambda *_, code, narrow: code.out_avals)


def _lower(context: Any, *operands: Any, code: Any, narrow: Flat) -> Any:
    if context.dim_var_values:  # An export's platform and symbolic sizes are integers of the default width.
        values = [stablehlo.convert(_as_int64(value.type), value) for value in context.dim_var_values]
        context = context.replace(dim_var_values=values)
    with enable_x64():
        return mlir.lower_fun(jaxpr_as_fun(code))(context, *operands)


def _as_int64(kind: Any) -> Any:
    return ir.RankedTensorType.get(kind.shape, ir.IntegerType.get_signless(64))


mlir.register_lowering(call, _lower)
mlir.register_lowering(
    call, lambda context, *operands, code, narrow: mlir.lower_fun(narrow)(context, *operands), platform="tpu"
)


def _batch(axis: Any, operands: Sequence[Any], axes: Sequence[int | None], **params: Any) -> tuple[list[Any], Any]:
    if all(own is None for own in axes):
        return (found := call.bind(*operands, **params)), [None] * len(found)
    found = _bind_changed(lambda function: jax.vmap(function, tuple(axes)), operands, **params)
    return found, [0] * len(found)


def _linearised(function: Flat, count: int, moving: list[int], *operands: Any) -> list[Any]:
    """The float results' tangents. The `count` primals are followed by the tangents of those that are `moving`."""

    def of_moving(*values: Any) -> list[Any]:
        return list(filter(is_float, function(*_with(operands[:count], moving, values))))

    return jax.jvp(of_moving, tuple(operands[index] for index in moving), operands[count:])[1]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[list[Any], list[Any]]:
    """The tangents are a second call, which is linear in its last operands. XLA drops what the two have in common."""
    results = call.bind(*primals, **params)
    moving = [index for index, own in enumerate(tangents) if not isinstance(own, ad.Zero) and is_float(own)]
    operands = [*primals, *(tangents[index] for index in moving)]
    changes = iter(_bind_changed(lambda f: functools.partial(_linearised, f, len(primals), moving), operands, **params))
    return results, [next(changes) if is_float(own) else ad.Zero(jax.typeof(own).to_tangent_aval()) for own in results]


def _transpose(cotangents: Sequence[Any], *operands: Any, **params: Any) -> list[Any]:
    linear = [index for index, own in enumerate(operands) if ad.is_undefined_primal(own)]
    given = [index for index, own in enumerate(cotangents) if not isinstance(own, ad.Zero)]
    points = _with(operands, linear, [jnp.zeros(operands[i].aval.shape, operands[i].aval.dtype) for i in linear])

    def pulled(function: Flat, *arrays: Any) -> Sequence[Any]:
        def of_linear(*values: Any) -> list[Any]:
            results = function(*_with(arrays[: len(operands)], linear, values))
            return [results[index] for index in given]

        return jax.vjp(of_linear, *(arrays[index] for index in linear))[1](list(arrays[len(operands) :]))

    found = _bind_changed(lambda f: functools.partial(pulled, f), [*points, *(cotangents[i] for i in given)], **params)
    return _with([None] * len(operands), linear, found)


def _with(items: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, values, strict=True))
    return [changes.get(index, item) for index, item in enumerate(items)]


batching.fancy_primitive_batchers[call] = _batch
ad.primitive_jvps[call] = _jvp
ad.primitive_transposes[call] = _transpose
