"""How each value in a function's code depends on the coordinates of one point."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rfpjax.tracing import jaxprs
from rfpjax.tracing.graph import RELABELLING
from rfpjax.tracing.interpreter import Interpreter, body

# These jump, or go by the bits of their operands.
DISCRETE = {
    *("floor", "ceil", "round", "rem", "nextafter", "reduce_precision", "bitcast_convert_type", "clz", "mulhi"),
    *("population_count", "shift_left", "shift_right_arithmetic", "shift_right_logical"),
}
# Each entry of the result depends on that entry of the operands alone.
ENTRYWISE = {
    *jaxprs.SMOOTH_ENTRYWISE,
    *DISCRETE,
    *("abs", "acos", "acosh", "acospi", "add", "add_any", "and", "asin", "asinh", "asinpi", "atan", "atan2", "atan2pi"),
    *("atanh", "atanpi", "bessel_i0e", "bessel_i1e", "cbrt", "clamp", "complex", "conj", "convert_element_type"),
    *("copy", "digamma", "eq", "eq_to", "erf_inv", "ge", "gt", "igamma", "igamma_grad_a", "igammac", "imag"),
    *("is_finite", "le", "le_to", "lt", "lt_to", "max", "min", "mul", "ne", "neg", "not", "or", "polygamma", "pow"),
    *("regularized_incomplete_beta", "rsqrt", "select_n", "sign", "sqrt", "stop_gradient", "sub", "tan", "tanpi"),
    *("xor", "zeta"),
}


class Reach(enum.IntEnum):
    NONE = 0
    LOCAL = 1  # each entry depends on one coordinate at most
    SEPARABLE = 2  # each entry is a sum of such values, so its second derivatives form a diagonal matrix
    ANY = 3


class Dependence(NamedTuple):
    reach: Reach
    coordinates: np.ndarray | None = None  # of a local value: each entry's coordinate, or -1


def dependences(jaxpr: Any, inputs: Mapping[int, np.ndarray]) -> list[Dependence]:
    """How each result depends on the vectors at some places in the inputs, given the coordinate of each entry."""
    return _READER.read(of_every_value(jaxpr, inputs), jaxpr.outvars)


def of_every_value(jaxpr: Any, inputs: Mapping[int, np.ndarray]) -> dict[Any, Dependence]:
    """The same for every value."""
    count = len(jaxpr.invars)
    given = {index % count: Dependence(Reach.LOCAL, entries.astype(np.int32)) for index, entries in inputs.items()}
    return _READER.values(jaxpr, [given.get(index, Dependence(Reach.NONE)) for index in range(count)])


def _apply(equation: Any, operands: list[Dependence]) -> list[Dependence]:
    operation, reach = equation.primitive.name, max((o.reach for o in operands), default=Reach.NONE)
    if reach == Reach.NONE or not equation.outvars:
        return [Dependence(reach)] * len(equation.outvars)
    if reach == Reach.LOCAL:
        maps = [
            np.broadcast_to(np.int32(-1), atom.aval.shape) if operand.coordinates is None else operand.coordinates
            for atom, operand in zip(equation.invars, operands, strict=True)
        ]
        if (moved := _coordinates(equation, maps)) is not None:
            return [Dependence(Reach.LOCAL, part) for part in moved]
        if operation == "dot_general" and _pairs_like_with_like(equation, *maps):
            return [Dependence(Reach.SEPARABLE)]
    degrees = [jaxprs.AFFINE if operand.reach else jaxprs.CONSTANT for operand in operands]
    linear = sum(degrees) == 1 if operation in jaxprs.PRODUCTS else jaxprs.is_linear(equation, degrees)
    chooses = any(o.reach and atom.aval.dtype.kind != "f" for o, atom in zip(operands, equation.invars, strict=True))
    return [Dependence(max(reach, Reach.SEPARABLE) if linear and not chooses else Reach.ANY)] * len(equation.outvars)


_READER = Interpreter(_apply, lambda *_: Dependence(Reach.NONE), body)


def _coordinates(equation: Any, maps: list[np.ndarray]) -> list[np.ndarray] | None:
    """The coordinate behind each entry of the results, if there is only one."""
    operation, params, shape = equation.primitive.name, equation.params, equation.outvars[0].aval.shape
    # A bitcast between two widths adds or removes an axis.
    if operation in ENTRYWISE and (operation != "bitcast_convert_type" or maps[0].shape == shape):
        maps = [np.broadcast_to(part, shape) for part in maps]
        joint = np.maximum.reduce(maps)
        return [joint] if all(np.all((part < 0) | (part == joint)) for part in maps) else None
    if operation in RELABELLING and (operation != "reshape" or params["dimensions"] is None):
        return [maps[0].reshape(shape)]
    if operation == "broadcast_in_dim":
        sizes = dict(zip(params["broadcast_dimensions"], maps[0].shape, strict=True))
        return [np.broadcast_to(maps[0].reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)]
    if operation == "slice":
        strides = params["strides"] or [1] * len(shape)
        return [maps[0][tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
    if operation == "transpose":
        return [maps[0].transpose(params["permutation"])]
    if operation == "rev":
        return [np.flip(maps[0], params["dimensions"])]
    if operation == "concatenate":
        return [np.concatenate(maps, params["dimension"])]
    if operation == "stack":
        return [np.stack(maps, params["axis"])]
    if operation == "split":
        return np.split(maps[0], np.cumsum(params["sizes"])[:-1], params["axis"])
    return None


def _pairs_like_with_like(equation: Any, left: np.ndarray, right: np.ndarray) -> bool:
    """Whether an inner product, such as `p @ log(p)`, only multiplies entries that have the same coordinate."""
    summed, shared = equation.params["dimension_numbers"]
    axes = [(*summed[side], *shared[side]) for side in (0, 1)]
    if (len(axes[0]), len(axes[1])) != (left.ndim, right.ndim):
        return False
    left, right = left.transpose(axes[0]), right.transpose(axes[1])
    return bool(np.all((left < 0) | (right < 0) | (left == right)))
