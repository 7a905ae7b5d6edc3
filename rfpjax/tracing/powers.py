"""Recognises a slack that bounds a weighted p-norm, however it is written.

That is a constant, less a power of Σ w |u|ᵖ. The *base* u is the point, or a copy that is shifted and stretched.
With no sum, it bounds each coordinate.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from rfpjax.tracing import jaxprs, kinks
from rfpjax.tracing.graph import Graph
from rfpjax.tracing.separable import Dependence, Reach

ADDING = {"add", "add_any", "sub"}
# A constant operand of these is added to the result, or takes its place.
SHIFTING = ADDING | {"select_n"}


class PowerSum(NamedTuple):
    bases: list[Any]  # every value in the code that is u
    order: float  # p
    degree: float  # doubling u multiplies what the slack loses by 2 to this power


class _Form(NamedTuple):
    """Each entry of a value is a sum of multiples of |u|ᵖ, times the sign of u if `odd`."""

    base: Hashable
    order: float = 1
    odd: bool = True
    outer: float | None = None  # the power to which that sum was then raised
    shifted: bool = False  # a constant was added at the end


def read(graph: Graph, slack: Any, reaches: Mapping[Any, Dependence]) -> PowerSum | None:
    """The form of one slack, or None. Whether the weights are positive is left to the caller."""
    point = graph.jaxpr.invars[-1]
    forms = {point: _Form(graph.name(point))}
    for equation in graph.upstream([slack]):
        if graph.seats(result := equation.outvars[0]):
            form = _apply(graph, equation, [forms[atom] for atom in equation.invars if graph.seats(atom)], reaches)
            if form is None:
                return None
            is_base = form.shifted and form.odd and form.order == 1
            forms.update(dict.fromkeys(equation.outvars, _Form(graph.name(result)) if is_base else form))
    form = forms[slack]
    bases = [atom for atom in forms if graph.name(atom) == form.base]
    if form.odd or form.order < 1 or not _is_whole(reaches[bases[0]], point):
        return None
    is_ball_or_box = slack.aval.size == 1 or _is_whole(reaches[slack], point)
    return PowerSum(bases, form.order, form.order * (form.outer or 1)) if is_ball_or_box else None


def _is_whole(value: Dependence, point: Any) -> bool:
    """Whether it has one entry for each coordinate, in order."""
    return value.coordinates is not None and np.array_equal(value.coordinates.ravel(), np.arange(point.aval.size))


def _apply(graph: Graph, equation: Any, forms: list[_Form], reaches: Mapping[Any, Dependence]) -> _Form | None:
    operation, first, result = equation.primitive.name, forms[0], equation.outvars[0]
    if first.outer is not None and (len(forms) > 1 or result.aval.size != 1):
        return None
    if len(forms) > 1 and operation in ADDING and len({form._replace(shifted=False) for form in forms}) == 1:
        return first._replace(shifted=any(form.shifted for form in forms))
    if len(forms) > 1 and any(form.base != first.base or form.shifted or form.outer for form in forms):
        return None
    if operation in jaxprs.PRODUCTS and len(forms) == 2:
        is_entrywise = reaches[result].reach <= Reach.SEPARABLE
        return _Form(first.base, first.order + forms[1].order, first.odd != forms[1].odd) if is_entrywise else None
    power = 1 if operation == "abs" else kinks.exponent(graph, equation)
    if power is not None:
        return _raised(first, power, operation == "abs", reaches[equation.invars[0]].reach, result.aval.size)
    varying = [int(bool(graph.seats(atom))) for atom in equation.invars]
    if not (operation in jaxprs.PRODUCTS | {"real"} or jaxprs.is_linear(equation, varying)) or len(set(forms)) > 1:
        return None
    constants = [atom for atom in equation.invars if not graph.seats(atom) and atom.aval.dtype.kind == "f"]
    # Python's `sum`, as over a pytree's leaves, begins by adding 0.
    adds_nothing = operation in ADDING and all(isinstance(atom, Literal) and atom.val == 0 for atom in constants)
    if not constants or adds_nothing or operation in jaxprs.PRODUCTS | {"div"}:
        return first
    return first._replace(shifted=True) if operation in SHIFTING else None


def _raised(form: _Form, power: float, is_abs: bool, reach: Reach, size: int) -> _Form | None:
    if form.shifted or not 0 < power < np.inf or (form.odd and power % 1):
        return None
    if reach == Reach.LOCAL:
        return form._replace(order=form.order * power, odd=form.odd and power % 2 == 1 and not is_abs)
    return None if form.odd or size != 1 else form._replace(outer=(form.outer or 1) * power)
