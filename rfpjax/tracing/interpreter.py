"""The one loop that runs a jaxpr. An analysis says what its values are, and what an equation does to them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, Literal

from rfpjax.numerics.compat import open_jaxpr

CALLS = {"jit", "pjit"}


def variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def build(inputs: Sequence[Any], outputs: Sequence[Any], equations: Sequence[Any], effects: Any) -> Any:
    return Jaxpr([], inputs, outputs, equations, effects, _no_source())


@functools.cache
def _no_source() -> Any:
    return open_jaxpr(jax.make_jaxpr(lambda: ())()).debug_info.with_unknown_names()


def apply(equation: Any, operands: Sequence[Any]) -> list[Any]:
    """Run one equation on arrays."""
    pairs = zip(equation.invars, operands, strict=True)
    given = {atom: value for atom, value in pairs if not isinstance(atom, Literal)}
    return jax.core.eval_jaxpr(build(list(given), equation.outvars, [equation], equation.effects), [], *given.values())


def jitted(equation: Any) -> Any:
    """The code of a call to `jit`, or None."""
    return equation.params["jaxpr"] if equation.primitive.name in CALLS else None


def body(equation: Any) -> Any:
    """The code that an equation only calls, with the same inputs and results, or None."""
    operation = equation.primitive.name
    if operation in CALLS | {"checkpoint", "remat", "remat2"}:
        return equation.params["jaxpr"]
    return equation.params["call_jaxpr"] if operation in ("closed_call", "custom_jvp_call") else None


class Interpreter(NamedTuple):
    step: Callable[[Any, list[Any]], Sequence[Any]] = apply  # an equation's results, from its operands
    constant: Callable[[Any, Any], Any] = lambda array, aval: array  # a literal or a constant as a value
    enters: Callable[[Any], Any] = jitted  # the code to run in place of an equation, or None

    def read(self, known: dict[Any, Any], atoms: Iterable[Any]) -> list[Any]:
        return [self.constant(atom.val, atom.aval) if isinstance(atom, Literal) else known[atom] for atom in atoms]

    def run(self, equations: Iterable[Any], known: dict[Any, Any]) -> dict[Any, Any]:
        """Add the equations' results to `known`."""
        for equation in equations:
            operands, inner = self.read(known, equation.invars), self.enters(equation)
            results = self.step(equation, operands) if inner is None else self(inner, operands)
            known.update(zip(equation.outvars, results, strict=True))
        return known

    def values(self, code: Any, inputs: Sequence[Any]) -> dict[Any, Any]:
        """Every variable of a jaxpr, open or closed."""
        jaxpr = open_jaxpr(code)
        arrays = getattr(code, "consts", None) or [None] * len(jaxpr.constvars)
        known = {atom: self.constant(array, atom.aval) for atom, array in zip(jaxpr.constvars, arrays, strict=True)}
        return self.run(jaxpr.eqns, known | dict(zip(jaxpr.invars, inputs, strict=True)))

    def __call__(self, code: Any, inputs: Sequence[Any]) -> list[Any]:
        return self.read(self.values(code, inputs), open_jaxpr(code).outvars)
