"""The size of the terms that a function adds up. Unlike its value, that does not vanish when they cancel."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.numerics.compat import open_jaxpr
from rfpjax.numerics.pytree import mapped
from rfpjax.numerics.reductions import WHOLE, long_total
from rfpjax.tracing import jaxprs, lapack
from rfpjax.tracing.interpreter import Interpreter

# These only rearrange a point's coordinates.
REARRANGING = jaxprs.LINEAR - {"add", "add_any", "sub", "reduce_sum", "cumsum", "scatter-add"}
ADDING = ("add", "add_any", "sub")
# Added one by one, k like terms lose as much as this share of √k roundings of their sum.
LONG_SUM = 1 / 16


class Terms(NamedTuple):
    value: Array
    size: Array  # the sum of the absolute values of the terms that depend on a point
    least: Array  # the smallest of the scalar terms that is not 0. A large cost elsewhere leaves it alone


class _Term(NamedTuple):
    value: Any
    size: Any  # None for a constant, and for what is not a float
    reads: frozenset[int] = frozenset()  # the points that it depends on
    bare: bool = False  # it is a point's own coordinates, perhaps moved or scaled
    least: Any = None  # None stands for `size`

    @property
    def smallest(self) -> Array:
        return self.size if self.least is None else self.least

    @property
    def factor(self) -> Array:
        """Its size in a product, where its constant terms count too."""
        return jnp.abs(self.value) if self.size is None else jnp.maximum(self.size, jnp.abs(self.value))


def measure(jaxpr: Any, data: Sequence[Any], columns: Sequence[Array]) -> Terms:
    """(P,) The terms of a scalar function of `data` and some points, at each of the points' columns (n, P)."""
    rows = [column.T for column in columns]
    return mapped(lambda points: _terms(_step, jaxpr, data, points), rows, sum(map(len, columns)))


def carefully(jaxpr: Any, data: Sequence[Any], points: Sequence[Array]) -> Terms:
    """The value with its long sums added in a tree, and a size whose ulp is about the rounding in that value.

    That size does not grow with the length of a sum, as the roundings in a matrix product add as squares.
    """
    return _terms(_careful_step, jaxpr, data, points)


def of_entries(code: Any, points: Sequence[Array]) -> Array:
    """That size for each entry of a vector, which a closed jaxpr makes from the points."""

    def step(equation: Any, operands: list[_Term]) -> list[_Term]:
        # A coordinate is moved to a near origin exactly, but not once it has been scaled.
        is_scaling = equation.primitive.name in ("mul", "div")
        return [term._replace(bare=term.bare and not is_scaling) for term in _careful_step(equation, operands)]

    found = _terms(step, code, [], points)
    return jnp.maximum(found.size, jnp.abs(found.value))


def _terms(step: Callable[..., list[_Term]], jaxpr: Any, data: Sequence[Any], points: Sequence[Array]) -> Terms:
    inputs = [_Term(value, None) for value in data]
    inputs += [_Term(point, jnp.abs(point), frozenset({index}), True) for index, point in enumerate(points)]
    (result,) = Interpreter(step, _constant)(jaxpr, inputs)
    value = jnp.asarray(result.value, open_jaxpr(jaxpr).outvars[0].aval.dtype)
    return Terms(value, 0 * value, 0 * value) if result.size is None else Terms(value, result.size, result.smallest)


def _careful_step(equation: Any, operands: list[_Term]) -> list[_Term]:
    operation, results = equation.primitive.name, _step(equation, operands)
    if operation not in ("dot_general", "reduce_sum", "scatter-add") or not _is_float(equation.outvars[0]):
        return results
    (result,), values = results, [operand.value for operand in operands]
    count = max(result.value.size, 1)
    if operation == "dot_general":
        length = math.prod(values[0].shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    else:
        length = values[-1].size // count
    if length <= WHOLE:
        return results
    if count == 1 and operation != "scatter-add" and all(sum(n > 1 for n in v.shape) == 1 for v in values[1:]):
        terms = functools.reduce(jnp.multiply, map(jnp.ravel, values)).astype(result.value.dtype)
        return [result._replace(value=long_total(terms).reshape(result.value.shape))]
    if result.size is None:
        return results
    size = result.size
    if operation == "dot_general":
        squares = _apply(equation, [operand.factor**2 for operand in operands])[0]
        size = jnp.minimum(size, jnp.abs(result.value) + 2 * jnp.maximum(jnp.sqrt(squares), size / length**0.5))
    # What the sums lose is independent, so that it averages out where there are many.
    return [result._replace(size=size * max(1, LONG_SUM * (length / count) ** 0.5))]


def _constant(array: Any, aval: Any) -> _Term:
    return _Term(jnp.asarray(array, getattr(aval, "dtype", None)), None)


def _step(equation: Any, operands: list[_Term]) -> list[_Term]:
    """An operation with no rule here gives a single term."""
    operation, reads = equation.primitive.name, frozenset().union(*(operand.reads for operand in operands))
    values = lapack.step(equation, [operand.value for operand in operands])
    whole = [
        _Term(value, jnp.abs(value) if reads and _is_float(atom) else None, reads)
        for value, atom in zip(values, equation.outvars, strict=True)
    ]
    varying = [operand for operand in operands if operand.size is not None]
    if not varying or any(result.size is None for result in whole):
        return whole
    if operation in ADDING:
        return [_sum(whole[0], varying)]
    if operation == "neg":
        return [operands[0]._replace(value=values[0])]
    if operation in jaxprs.PRODUCTS or (operation == "div" and operands[0].size is not None):
        return [_product(equation, whole[0], *operands)]
    if operation not in jaxprs.LINEAR and operation != "convert_element_type":
        return whole
    parts = [
        (jnp.zeros(atom.aval.shape, atom.aval.dtype) if _is_float(atom) else o.value) if o.size is None else o.size
        for o, atom in zip(operands, equation.invars, strict=True)
    ]
    bare = operation in REARRANGING and all(operand.bare for operand in varying)
    least = operands[0].least if operation == "convert_element_type" else None
    return [
        result._replace(size=jnp.abs(size), bare=bare, least=least if least is None else least.astype(size.dtype))
        for result, size in zip(whole, _apply(equation, parts), strict=True)
    ]


def _sum(whole: _Term, varying: list[_Term]) -> _Term:
    if len(varying) == 1:
        (only,) = varying
        # x - a is a coordinate from another origin. Its distance from the old one says nothing about the answer.
        size = jnp.minimum(only.size, whole.size) if only.bare else jnp.broadcast_to(only.size, whole.size.shape)
        return whole._replace(size=size, bare=only.bare, least=None if size.ndim else only.least)
    first, second = varying
    if whole.size.ndim:
        return whole._replace(size=first.size + second.size)
    a, b = first.smallest, second.smallest
    return whole._replace(size=first.size + second.size, least=jnp.where((a > 0) & ((a < b) | ~(b > 0)), a, b))


def _product(equation: Any, whole: _Term, left: _Term, right: _Term) -> _Term:
    operation = equation.primitive.name

    def times(a: Any, b: Any) -> Array:
        return _apply(equation, [a, b])[0]

    if left.reads and right.reads:
        # Opening (Ax - b)·(Ax - b) would count terms that are large even where the fit is exact.
        if left.reads & right.reads:
            return whole._replace(size=times(jnp.abs(left.value), jnp.abs(right.value)))
        return whole._replace(size=times(left.factor, jnp.abs(right.value) if operation == "div" else right.factor))

    def scaled(size: Array) -> Array:
        return times(size, right.factor) if left.reads else times(left.factor, size)

    only = left if left.reads else right
    least = None if only.least is None or whole.size.ndim else scaled(only.least)
    return whole._replace(size=scaled(only.size), bare=only.bare and operation in ("mul", "div"), least=least)


def _apply(equation: Any, operands: Sequence[Any]) -> list[Array]:
    """The equation on other operands, which take the place of its literals too."""
    return jax.tree.leaves(equation.primitive.bind(*operands, **equation.params))


def _is_float(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.floating)
