"""Applies a function of one point to many, with the points' axis last in every array on the way.

`jax.vmap` moves its axis to the front at the first reshape or product. The innermost loops of a small function are
then a few entries long, which is too short for a vector unit. An operation with no rule here falls back on `jax.vmap`.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import backend
from rfpjax.tracing.interpreter import Interpreter, apply

# Up to this many terms, a CPU's reduction is written out. XLA's own would not fuse, or not vectorise over the points.
MOST_FOLDED = 256
# Up to this many multiplications a point, a product is quicker as a fused sum than as a call to a library.
FUSED_PRODUCT = 64
# A library has to take one point at a time where both factors depend on the point, so the sum wins for longer.
FUSED_PAIRWISE_PRODUCT = 1024
ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "max", "min", "pow", "atan2", "and", "or", "xor"),
    *("eq", "ne", "lt", "le", "gt", "ge", "select_n", "clamp"),
}
REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


class _Value(NamedTuple):
    array: Any
    aval: Any  # its type for one point
    wide: bool  # it has the points' axis

    def widened(self, shape: Sequence[int], count: int) -> Array:
        """The array, broadcast to `shape` and over the points."""
        array = self.array if isinstance(self.array, jax.Array) else jnp.asarray(self.array, self.aval.dtype)
        return lax.broadcast_in_dim(array, (*shape, count), (*range(self.aval.ndim), *[len(shape)] * self.wide))


class _Call(NamedTuple):
    """An equation of which some operand is wide."""

    equation: Any
    operands: list[_Value]
    width: int  # how many points there are

    @property
    def shape(self) -> tuple[int, ...]:
        return self.equation.outvars[0].aval.shape

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def first(self) -> Array:
        return self.operands[0].array

    def parts(self) -> list[Array]:
        return [operand.widened(operand.aval.shape, self.width) for operand in self.operands]


def over_columns(function: Callable[[Array], Array], points: Array) -> Array:
    """`jax.vmap(function, 1, -1)(points)`, for points (n, K) and a result that is one array."""
    closed, count = jax.make_jaxpr(function)(points[:, 0]), points.shape[1]
    if closed.effects:  # They may tie one equation to another, as a mutable array does.
        return jax.vmap(function, 1, -1)(points)

    def step(equation: Any, operands: list[_Value]) -> list[_Value]:
        rule, wide = RULES.get(equation.primitive.name), any(operand.wide for operand in operands)
        if wide and rule and (ruled := rule(_Call(equation, operands, count))) is not None:
            results = [ruled]
        else:
            run, axes = functools.partial(apply, equation), [-1 if operand.wide else None for operand in operands]
            results = (jax.vmap(run, (axes,), -1) if wide else run)([operand.array for operand in operands])
        return [_Value(result, atom.aval, wide) for atom, result in zip(equation.outvars, results, strict=True)]

    interpreter = Interpreter(step, lambda array, aval: _Value(array, aval, False))
    (result,) = interpreter(closed, [_Value(points, closed.in_avals[0], True)])
    return result.widened(result.aval.shape, count)


def _elementwise(call: _Call) -> Array:
    return call.equation.primitive.bind(*(o.widened(call.shape, call.width) for o in call.operands), **call.params)


def _squeeze(call: _Call) -> Array:
    return lax.reshape(call.first, (*call.shape, call.width))


def _reshape(call: _Call) -> Array | None:
    return _squeeze(call) if call.params["dimensions"] is None else None


def _broadcast(call: _Call) -> Array:
    axes = (*call.params["broadcast_dimensions"], len(call.shape))
    return lax.broadcast_in_dim(call.first, (*call.shape, call.width), axes)


def _transpose(call: _Call) -> Array:
    return lax.transpose(call.first, (*call.params["permutation"], len(call.shape)))


def _folds(terms: int) -> bool:
    return 0 < terms <= MOST_FOLDED and not backend.on_accelerator()


def _reduce(call: _Call) -> Array | None:
    axes = call.params["axes"]
    terms = math.prod(call.first.shape[axis] for axis in axes)
    if not _folds(terms):
        return None
    rows = jnp.moveaxis(call.first, axes, range(len(axes))).reshape(terms, *call.shape, call.width)
    return _fold(rows, REDUCTIONS[call.equation.primitive.name])


def _fold(rows: Array, join: Callable[[Array, Array], Array]) -> Array:
    """Reduce the leading axis, by joining its halves."""
    odd = []
    while len(rows) > 1:
        half = len(rows) // 2
        if len(rows) % 2:
            odd.append(rows[-1])
        rows = join(rows[:half], rows[half : 2 * half])
    return functools.reduce(join, odd, rows[0])


def _product(call: _Call) -> Array | None:
    (left, right), (summed, shared) = call.operands, call.params["dimension_numbers"]
    dtype = call.equation.outvars[0].aval.dtype
    if not left.aval.dtype == right.aval.dtype == dtype or dtype not in (jnp.float32, jnp.float64):
        return None
    terms = math.prod(left.aval.shape[axis] for axis in summed[0])
    pairwise = left.wide and right.wide
    limit = FUSED_PAIRWISE_PRODUCT if pairwise else FUSED_PRODUCT
    if 0 < terms <= MOST_FOLDED and terms * math.prod(call.shape) <= limit:
        return _summed_product(call)
    if pairwise:
        return None
    (matrix, point), axes = ((right, left), summed[1]) if left.wide else ((left, right), summed[0])
    if (matrix.aval.ndim, point.aval.ndim, tuple(axes)) == (2, 1, (0,)):
        # XLA would fold this transposition into the product, and then take a slower route on the CPU.
        turned = lax.optimization_barrier(jnp.asarray(matrix.array).T)
        return jnp.matmul(turned, point.array, precision=call.params["precision"])
    if right.wide:
        return None
    # The free axes of the right factor come last, so the wide one goes there, and the rest are put back in order.
    numbers = summed[::-1], shared[::-1]
    swapped = lax.dot_general(jnp.asarray(right.array), left.array, numbers, call.params["precision"])
    start, free = len(shared[0]), right.aval.ndim - len(summed[1]) - len(shared[1])
    return jnp.moveaxis(swapped, range(start, start + free), range(len(call.shape) - free, len(call.shape)))


def _summed_product(call: _Call) -> Array:
    """Lay both factors out as (summed axes, the result's axes, points), multiply, and add up."""
    summed, shared = call.params["dimension_numbers"]
    sizes = [call.operands[0].aval.shape[axis] for axis in summed[0]]
    full, common = (*sizes, *call.shape, call.width), len(sizes) + len(shared[0])
    factors, start = [], common
    for factor, own_summed, own_shared in zip(call.parts(), summed, shared, strict=True):
        factor = jnp.moveaxis(factor, (*own_summed, *own_shared), range(common))
        stop = start + factor.ndim - 1 - common
        factors.append(lax.broadcast_in_dim(factor, full, (*range(common), *range(start, stop), len(full) - 1)))
        start = stop
    terms = lax.mul(*factors).reshape(math.prod(sizes), *call.shape, call.width)
    return _fold(terms, lax.add) if _folds(len(terms)) else terms.sum(0)


# A rule gives the wide result, or None to leave the equation to `jax.vmap`.
RULES: dict[str, Callable[[_Call], Array | None]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(REDUCTIONS, _reduce),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda call: lax.concatenate(call.parts(), call.params["dimension"]),
    "dot_general": _product,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "stack": lambda call: jnp.stack(call.parts(), call.params["axis"]),
    "transpose": _transpose,
}
