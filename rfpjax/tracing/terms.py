"""The size of the terms that a function adds up. Unlike its value, that does not vanish when they cancel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Literal

from rfpjax.tracing import jaxprs


class _Term(NamedTuple):
    value: Any
    size: Any  # the sum of the absolute values of what was added up to give `value`
    reads: frozenset[int]  # the points that it depends on


def total(jaxpr: Any, data: Sequence[Any], points: Sequence[Array]) -> Array:
    """The result with every sum opened, and every term made positive."""
    inputs = [_whole(value, frozenset()) for value in data]
    inputs += [_whole(point, frozenset({index})) for index, point in enumerate(points)]
    return _run(jaxpr, [], inputs)[0].size


def _whole(value: Any, reads: frozenset[int]) -> _Term:
    return _Term(value, jnp.abs(value) if jnp.issubdtype(jnp.result_type(value), jnp.floating) else value, reads)


def _run(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[_Term]) -> list[_Term]:
    known = {atom: _whole(value, frozenset()) for atom, value in zip(jaxpr.constvars, constants, strict=True)}
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> _Term:
        return _whole(atom.val, frozenset()) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if equation.primitive.name in jaxprs.CALLS:
            results = _run(equation.params["jaxpr"].jaxpr, equation.params["jaxpr"].consts, operands)
        else:
            reads = frozenset().union(*(operand.reads for operand in operands))
            results = [_whole(v, reads) for v in jaxprs.apply(jaxpr, equation, [o.value for o in operands])]
            if reads and (sizes := _sizes(jaxpr, equation, operands)) is not None:
                results = [result._replace(size=size) for result, size in zip(results, sizes, strict=True)]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _sizes(jaxpr: Any, equation: Any, operands: list[_Term]) -> list[Array] | None:
    """The results' sizes, or None where each result is a single term."""
    operation, sizes = equation.primitive.name, [operand.size for operand in operands]
    if not all(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in equation.outvars):
        return None
    if operation in ("sub", "neg"):
        return [sum(sizes[1:], sizes[0])]
    if operation == "div":
        return [sizes[0] / jnp.abs(operands[1].value)]
    if operation in jaxprs.PRODUCTS:
        # Opening (x - a)·(x - a) would count the distance from the origin, which says nothing about the answer.
        if operands[0].reads & operands[1].reads:
            sizes = [jnp.abs(operand.value) for operand in operands]
        return jaxprs.apply(jaxpr, equation, sizes)
    if operation in jaxprs.LINEAR or operation == "convert_element_type":
        return [jnp.abs(size) for size in jaxprs.apply(jaxpr, equation, sizes)]
    return None
