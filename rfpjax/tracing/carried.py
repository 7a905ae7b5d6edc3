"""Splits a function of a point into affine values that are dear to work out, and the rest.

Along a line, an affine value changes by a multiple of one vector. A walk can carry it from step to step, and need not
repeat the matrix products behind it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.tracing import jaxprs
from rfpjax.tracing.graph import Graph
from rfpjax.tracing.interpreter import Interpreter, variables

# To carry one number through a step takes as long as this many multiplications within a matrix product.
CARRYING = 8
# A smaller saving, in multiplications a step, does not pay for the kernels that it adds.
LEAST_SAVING = 128
PRODUCTS = {"dot_general", "conv_general_dilated"}


class Split(NamedTuple):
    """`function(point)` equals `rest(point, values(point))`, and `values` is affine."""

    values: Callable[[Array], Array]  # gives (size,), in the widest dtype that any of them has
    rest: Callable[[Any, Array], Array]
    size: int
    reads_point: bool  # if not, `rest` may be given None for the point

    @staticmethod
    def whole(function: Callable[[Array], Array]) -> Split:
        return Split(lambda point: jnp.zeros(0, point.dtype), lambda point, _: function(point), 0, True)


def split(function: Callable[[Array], Array], example: Array) -> Split:
    """Carries nothing where that would not pay. All that does not depend on the point is worked out here, once."""
    closed = jax.make_jaxpr(function)(example)
    if closed.effects or not jaxprs.uses(closed, PRODUCTS):
        return Split.whole(function)
    graph = Graph(jaxprs.hoist(closed), 1)
    jaxpr, result, (*data, point) = graph.jaxpr, graph.result, graph.jaxpr.invars
    degrees = jaxprs.degrees(jaxpr, [jaxprs.CONSTANT] * len(data) + [jaxprs.AFFINE])
    varying = [e for e in jaxpr.eqns if any(degrees[atom] != jaxprs.CONSTANT for atom in e.outvars)]
    dear = _dear(varying, degrees)
    later, inputs = _needed(varying, [result], dear)
    carried = [atom for equation in varying for atom in equation.outvars if atom in dear and atom in inputs]
    size = sum(atom.aval.size for atom in carried)
    saving = sum(map(_multiplications, _needed(varying, [result])[0])) - sum(map(_multiplications, later))
    if saving - CARRYING * size < LEAST_SAVING:
        return Split.whole(function)

    fixed = [e for e in jaxpr.eqns if all(degrees[atom] == jaxprs.CONSTANT for atom in e.outvars)]
    run = Interpreter().run
    constants = run(fixed, dict(zip([*jaxpr.constvars, *data], [*graph.constants, *closed.consts], strict=True)))

    def values(at: Array) -> Array:
        known = run(_needed(varying, carried)[0], constants | {point: at})
        return jnp.concatenate([known[atom].ravel() for atom in carried])

    def rest(at: Array | None, flat: Array) -> Array:
        known, start = constants | {point: at}, 0
        for atom in carried:
            known[atom] = flat[start : start + atom.aval.size].reshape(atom.aval.shape).astype(atom.aval.dtype)
            start += atom.aval.size
        return run(later, known)[result]

    return Split(values, rest, size, point in inputs)


def _multiplications(equation: Any) -> int:
    if equation.primitive.name not in PRODUCTS:
        return 0
    numbers, right = equation.params["dimension_numbers"], equation.invars[1].aval
    if equation.primitive.name == "dot_general":
        terms = math.prod(right.shape[axis] for axis in numbers[0][1])
    else:
        terms = right.size // max(right.shape[numbers.rhs_spec[0]], 1)
    return terms * equation.outvars[0].aval.size


def _dear(equations: Sequence[Any], degrees: dict[Any, int]) -> set[Any]:
    """The affine values that cost more to work out, from the point or from earlier ones, than to carry."""
    costs: dict[Any, int] = {}
    dear = set()
    for equation in equations:
        cost = _multiplications(equation) + sum(costs.get(atom, 0) for atom in set(variables(equation.invars)))
        for atom in equation.outvars:
            if degrees[atom] == jaxprs.AFFINE and atom.aval.dtype in (jnp.float32, jnp.float64):
                costs[atom] = min(cost, CARRYING * atom.aval.size)
                if costs[atom] < cost:
                    dear.add(atom)
    return dear


def _needed(equations: Sequence[Any], results: Sequence[Any], given: Iterable[Any] = ()) -> tuple[list[Any], set[Any]]:
    """The equations that lead to `results` from the `given` values, and all the variables that are read on the way."""
    kept, read, given = [], set(variables(results)), set(given)
    for equation in reversed(equations):
        if any(atom in read and atom not in given for atom in equation.outvars):
            kept.append(equation)
            read.update(variables(equation.invars))
    return kept[::-1], read
