"""A function's code as one flat list of equations, which can be walked in both directions and run in part."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from rfpjax.tracing import jaxprs

# These give every entry of their operand again, in the same order.
RELABELLING = {"convert_element_type", "copy", "copy_p", "reshape", "squeeze"}
# A custom derivative of nothing but these, as `relu` has, only picks a side of the kink.
BARE_KINKS = {"max", "min", "abs", "convert_element_type", *jaxprs.CALLS}
Rule = Callable[..., Array]


class Graph:
    """The last `points` inputs are the points, and the others are data."""

    def __init__(self, jaxpr: Any, points: int) -> None:
        types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in jaxpr.invars]
        closed = jax.make_jaxpr(lambda *inputs: _inline(jaxpr, [], inputs))(*types)
        self.jaxpr, self.constants, self.types = closed.jaxpr, closed.consts, types
        self.equations, self.result = self.jaxpr.eqns, self.jaxpr.outvars[0]
        self._makers = {atom: equation for equation in self.equations for atom in equation.outvars}
        self.readers: dict[Any, list[Any]] = defaultdict(list)
        self._seats = {atom: frozenset({seat}) for seat, atom in enumerate(self.jaxpr.invars[-points:])}
        for equation in self.equations:
            for atom in _variables(equation.invars):
                self.readers[atom].append(equation)
            seats = frozenset().union(*map(self.seats, equation.invars))
            self._seats.update(dict.fromkeys(equation.outvars, seats))

    def seats(self, atom: Any) -> frozenset[int]:
        """The points that a value depends on."""
        return frozenset() if isinstance(atom, Literal) else self._seats.get(atom, frozenset())

    def maker(self, atom: Any) -> Any:
        """The equation that gives a value, or None for an input or a constant."""
        return None if isinstance(atom, Literal) else self._makers.get(atom)

    def operation(self, atom: Any) -> str:
        return "" if (equation := self.maker(atom)) is None else equation.primitive.name

    def source(self, atom: Any) -> Any:
        """The value that this one is a reshaped or converted copy of."""
        while self.operation(atom) in RELABELLING | {"broadcast_in_dim"}:
            equation = self.maker(atom)
            operand = equation.invars[0]
            reordered = equation.params.get("dimensions") is not None and equation.primitive.name == "reshape"
            if reordered or operand.aval.size != atom.aval.size or operand.aval.dtype.kind != atom.aval.dtype.kind:
                break
            atom = operand
        return atom

    def number(self, atom: Any) -> float | None:
        """The number that fills a value, if the code states it."""
        if isinstance(atom, Literal):
            return float(np.asarray(atom.val).real) if np.ndim(atom.val) == 0 else None
        operation = self.operation(atom)
        if operation not in RELABELLING | {"broadcast_in_dim", "div", "neg"}:
            return None
        numbers: list[Any] = [self.number(operand) for operand in self.maker(atom).invars]
        if None in numbers or (operation == "div" and (not numbers[1] or atom.aval.dtype.kind != "f")):
            return None
        return numbers[0] / numbers[1] if operation == "div" else -numbers[0] if operation == "neg" else numbers[0]

    def upstream(self, atoms: Iterable[Any], stops: Callable[[Any], bool] = lambda _: False) -> list[Any]:
        """The equations that the values need, in order, short of those at which the walk `stops`."""
        needed, found = set(_variables(atoms)), []
        for equation in reversed(self.equations):
            if needed.intersection(equation.outvars) and not stops(equation):
                found.append(equation)
                needed.update(_variables(equation.invars))
        return found[::-1]

    def run(self, inputs: Sequence[Any], atoms: Sequence[Any], rules: Mapping[Any, Rule] | None = None) -> list[Array]:
        """The values of `atoms`. A rule takes the place of the equation that gives its key."""
        values = dict(zip([*self.jaxpr.constvars, *self.jaxpr.invars], [*self.constants, *inputs], strict=True))

        def read(atom: Any) -> Any:
            return jnp.asarray(atom.val, atom.aval.dtype) if _is_literal(atom) else values[atom]

        for equation in self.upstream(atoms):
            operands, rule = [read(atom) for atom in equation.invars], (rules or {}).get(equation.outvars[0])
            results = jaxprs.apply(self.jaxpr, equation, operands) if rule is None else [rule(*operands)]
            values.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in atoms]


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, Literal)


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _inline(jaxpr: Any, constants: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        operation, operands = equation.primitive.name, [read(atom) for atom in equation.invars]
        inner = body(equation)
        if inner is not None and (not operation.startswith("custom_") or _only(inner, BARE_KINKS)):
            results = _inline(getattr(inner, "jaxpr", inner), getattr(inner, "consts", []), operands)
        elif operation == "clamp":
            results = [lax.min(lax.max(operands[1], operands[0]), operands[2])]
        else:
            results = jaxprs.apply(jaxpr, equation, operands)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def body(equation: Any) -> Any:
    """The code that an equation only calls, with the same inputs and results, or None."""
    operation = equation.primitive.name
    if operation in jaxprs.CALLS | {"checkpoint", "remat", "remat2"}:
        return equation.params["jaxpr"]
    return equation.params["call_jaxpr"] if operation in ("closed_call", "custom_jvp_call") else None


def _only(code: Any, operations: set[str]) -> bool:
    equations = getattr(code, "jaxpr", code).eqns
    return bool(equations) and all(
        e.primitive.name in operations and (body(e) is None or _only(body(e), operations)) for e in equations
    )


@functools.lru_cache(maxsize=128)
def graph_of(code: Any) -> Graph:
    return Graph(code.jaxpr, code.points)
