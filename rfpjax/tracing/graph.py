"""A function's code as one flat list of equations, which can be walked in both directions and run in part."""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from rfpjax.numerics import meshes
from rfpjax.numerics.compat import open_jaxpr
from rfpjax.tracing.interpreter import CALLS, Interpreter, apply, body, variables

# These give every entry of their operand again, in the same order.
RELABELLING = {"convert_element_type", "copy", "copy_p", "reshape", "squeeze"}
# A custom derivative of nothing but these, as `relu` has, only picks a side of the kink.
BARE_KINKS = {"max", "min", "abs", "convert_element_type", *CALLS}
Rule = Callable[..., Array]


class Graph:
    """The last `points` inputs are the points, and the others are data."""

    def __init__(self, jaxpr: Any, points: int) -> None:
        types = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in jaxpr.invars]
        with meshes.as_run():
            closed = jax.make_jaxpr(lambda *inputs: Interpreter(_without_clamp, enters=_inlined)(jaxpr, inputs))(*types)
        self.jaxpr, self.constants, self.types = open_jaxpr(closed), closed.consts, types
        self.equations, self.result = self.jaxpr.eqns, self.jaxpr.outvars[0]
        self._makers = {atom: equation for equation in self.equations for atom in equation.outvars}
        self.readers: dict[Any, list[Any]] = defaultdict(list)
        self._seats = {atom: frozenset({seat}) for seat, atom in enumerate(self.jaxpr.invars[-points:])}
        for equation in self.equations:
            for atom in variables(equation.invars):
                self.readers[atom].append(equation)
            seats = frozenset().union(*map(self.seats, equation.invars))
            self._seats.update(dict.fromkeys(equation.outvars, seats))

    @functools.cached_property
    def _names(self) -> dict[Any, Any]:
        names: dict[Any, Any] = {}
        firsts: dict[Hashable, Any] = {}
        for equation in self.equations:
            params = tuple((key, _token(value)) for key, value in equation.params.items())
            operands = (self._name(atom, names) for atom in equation.invars)
            first = firsts.setdefault((equation.primitive, params, *operands), equation)
            names.update(zip(equation.outvars, first.outvars, strict=True))
        return names

    def _name(self, atom: Any, names: Mapping[Any, Any]) -> Hashable:
        if (number := self.number(atom)) is not None:
            return number, atom.aval.shape
        return names.get(atom, atom) if isinstance(atom, Hashable) else id(atom)

    def name(self, atom: Any) -> Hashable:
        """One name for all the values that are computed alike: value numbering."""
        return self._name(atom, self._names)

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
        needed, found = set(variables(atoms)), []
        for equation in reversed(self.equations):
            if needed.intersection(equation.outvars) and not stops(equation):
                found.append(equation)
                needed.update(variables(equation.invars))
        return found[::-1]

    def run(self, inputs: Sequence[Any], atoms: Sequence[Any], rules: Mapping[Any, Rule] | None = None) -> list[Array]:
        """The values of `atoms`. A rule takes the place of the equation that gives its key."""

        def step(equation: Any, operands: list[Any]) -> list[Array]:
            rule = (rules or {}).get(equation.outvars[0])
            return apply(equation, operands) if rule is None else [rule(*operands)]

        known = dict(zip([*self.jaxpr.constvars, *self.jaxpr.invars], [*self.constants, *inputs], strict=True))
        interpreter = Interpreter(step, lambda array, aval: jnp.asarray(array, aval.dtype))
        return interpreter.read(interpreter.run(self.upstream(atoms), known), atoms)


def _token(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def _inlined(equation: Any) -> Any:
    inner, is_custom = body(equation), equation.primitive.name.startswith("custom_")
    return inner if not (is_custom and inner is not None) or _only(inner, BARE_KINKS) else None


def _without_clamp(equation: Any, operands: list[Any]) -> list[Array]:
    if equation.primitive.name == "clamp":
        return [lax.min(lax.max(operands[1], operands[0]), operands[2])]
    return apply(equation, operands)


def _only(code: Any, operations: set[str]) -> bool:
    equations = open_jaxpr(code).eqns
    return bool(equations) and all(
        e.primitive.name in operations and (body(e) is None or _only(body(e), operations)) for e in equations
    )


@functools.lru_cache(maxsize=128)
def graph_of(code: Any) -> Graph:
    return Graph(code.jaxpr, code.points)
