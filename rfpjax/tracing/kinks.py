"""Finds the kinks in a function's code. Each is the largest of some smooth pieces, or a Euclidean norm."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.tracing.graph import RELABELLING, Graph

# No derivative passes through these.
OPAQUE = {"stop_gradient", "lt", "le", "gt", "ge", "eq", "ne", "is_finite", "sign", "argmax", "argmin"}
SCALINGS = {"mul", "div", "neg", "conj", "transpose", "broadcast_in_dim", *RELABELLING}


class Kink(NamedTuple):
    """One operation, whose result is `sign * pieces.max(0)`, or for a norm `sqrt(pieces[0])`."""

    equation: Any
    sign: int  # 1 for a convex kink, and -1 for a concave one

    @property
    def result(self) -> Any:
        return self.equation.outvars[0]

    @property
    def is_norm(self) -> bool:
        return self.equation.primitive.name == "sqrt"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.result.aval.shape

    @property
    def width(self) -> int:
        """How many pieces each entry has."""
        if self.equation.primitive.name.startswith("reduce"):
            return math.prod(self.equation.invars[0].aval.shape[axis] for axis in self.equation.params["axes"])
        return 1 if self.is_norm else 2

    def pieces(self, *operands: Array) -> Array:
        """(width, *shape)"""
        operation = self.equation.primitive.name
        if operation.startswith("reduce"):
            axes = self.equation.params["axes"]
            return self.sign * jnp.moveaxis(operands[0], axes, range(len(axes))).reshape(self.width, *self.shape)
        parts = (operands[0], -operands[0]) if operation == "abs" else operands[-2:]
        return self.sign * jnp.stack([jnp.broadcast_to(part, self.shape) for part in parts])

    def value(self, pieces: Array) -> Array:
        return jnp.sqrt(jnp.maximum(pieces[0], 0)) if self.is_norm else self.sign * pieces.max(0)


def find(graph: Graph, atoms: Sequence[Any]) -> list[Kink]:
    """The kinks through which a derivative of the values passes, in order."""
    equations = graph.upstream(atoms, lambda equation: equation.primitive.name in OPAQUE)
    kinks = (as_kink(graph, equation) for equation in equations)
    return [kink for kink in kinks if kink is not None and not _is_rounded_off(graph, kink, atoms)]


def as_kink(graph: Graph, equation: Any) -> Kink | None:
    operation, result = equation.primitive.name, equation.outvars[0]
    if not graph.seats(result) or not result.aval.size or not jnp.issubdtype(result.aval.dtype, jnp.floating):
        return None
    if operation in ("max", "min") and any(graph.number(atom) in (math.inf, -math.inf) for atom in equation.invars):
        return None
    if operation == "abs" and _is_positive(graph, equation.invars[0]):  # As in `logsumexp`.
        return None
    if operation in ("abs", "max", "reduce_max") and equation.invars[0].aval.dtype == result.aval.dtype:
        return Kink(equation, 1)
    if operation in ("min", "reduce_min"):
        return Kink(equation, -1)
    if operation == "sqrt" and _is_square(graph, equation.invars[0]):
        return Kink(equation, 1)
    if operation == "select_n" and len(equation.invars) == 3 and (sign := _picks(graph, *equation.invars)):
        return Kink(equation, sign)
    return None


def _picks(graph: Graph, test: Any, no: Any, yes: Any) -> int:
    """1 if `where(test, yes, no)` is the larger of the two, -1 if it is the smaller, and 0 if that is not plain."""

    def same(a: Any, b: Any) -> bool:
        return a is b or (graph.number(a) is not None and graph.number(a) == graph.number(b))

    operation = graph.operation(test)
    if operation not in ("gt", "ge", "lt", "le"):
        return 0
    high, low = graph.maker(test).invars[:: 1 if operation[0] == "g" else -1]
    return 1 if same(high, yes) and same(low, no) else -1 if same(high, no) and same(low, yes) else 0


def _is_positive(graph: Graph, atom: Any) -> bool:
    operation = graph.operation(graph.source(atom))
    if operation in ("add", "reduce_sum"):
        return all(_is_positive(graph, operand) for operand in graph.maker(graph.source(atom)).invars)
    return operation in ("exp", "square", "abs")


def _is_square(graph: Graph, atom: Any) -> bool:
    """Whether a value is a sum of squares, or a quadratic form, so that its root is a norm."""
    equation, operation = graph.maker(atom), graph.operation(atom)
    varying = [] if equation is None else [operand for operand in equation.invars if graph.seats(operand)]
    if operation == "square" or (exponent(graph, equation) == 2):
        return True
    if operation in ("mul", "dot_general") and len(varying) == 2:
        return _is_image(graph, *varying) or _is_image(graph, *varying[::-1])
    passing = {"add", "reduce_sum", "mul", "dot_general", "real", "squeeze", "reshape", "broadcast_in_dim"}
    if operation in passing | {"convert_element_type"} or (operation == "div" and not graph.seats(equation.invars[1])):
        return all(_is_square(graph, operand) for operand in varying)
    return False


def _is_image(graph: Graph, image: Any, base: Any) -> bool:
    """Whether a value is linear in another, entry for entry or by a matrix. A root of two unrelated factors is
    concave."""

    def sources(atom: Any, operations: set[str]) -> list[Any]:
        varying = [v for v in graph.maker(atom).invars if graph.seats(v)] if graph.operation(atom) in operations else []
        return varying if len(varying) == 1 or graph.operation(atom) in ("add", "sub") else []

    names, scaled = set(), [base]
    while scaled:
        names.add(graph.name(scaled[0]))
        scaled = sources(scaled[0], SCALINGS)

    def follows(atom: Any) -> bool:
        earlier = sources(atom, SCALINGS | {"dot_general", "add", "sub"})
        is_shifted = graph.operation(atom) in ("add", "sub") and len(earlier) == 1
        return graph.name(atom) in names or (bool(earlier) and not is_shifted and all(map(follows, earlier)))

    return follows(image)


def exponent(graph: Graph, equation: Any) -> float | None:
    """The stated power to which an equation raises its first operand."""
    operation = "" if equation is None else equation.primitive.name
    if operation == "pow":
        return graph.number(equation.invars[1])
    return {"square": 2, "sqrt": 0.5, "cbrt": 1 / 3}.get(
        operation, equation.params["y"] if operation == "integer_pow" else None
    )


def _is_rounded_off(graph: Graph, kink: Kink, results: Sequence[Any]) -> bool:
    """The square of an absolute value has two derivatives, and so has any higher power.

    In Optax's Huber loss, `q = minimum(a, delta)` is only squared and taken from `a`, which leaves no kink.
    """
    operation, readers = kink.equation.primitive.name, graph.readers[kink.result]
    others = [reader for reader in readers if (exponent(graph, reader) or 0) < 2]
    if any(kink.result is result for result in results):
        return False
    if operation == "min" and len(readers) == 2 and [reader.primitive.name for reader in others] == ["sub"]:
        return any(others[0].invars[0] is operand for operand in kink.equation.invars)
    return operation == "abs" and not others
