"""Reads the inequalities out of a membership test, by walking its code back from the verdict.

Every rule gives the same set as the code that it reads, or a larger one. A smaller one would pass for solved.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.tracing import jaxprs, kinks
from rfpjax.tracing.graph import RELABELLING, Graph

KEEPS_EVERY_ENTRY = {*RELABELLING, "broadcast_in_dim", "concatenate", "stack", "transpose", "rev"}
PICKS_ENTRIES = {*KEEPS_EVERY_ENTRY, "slice", "dynamic_slice", "gather", "select_n", "reduce_sum", "abs"}
# A slack that is computed through these has jumps or kinks that cannot be seen, or no derivative.
UNREADABLE = {
    *("while", "scan", "cond", "pure_callback", "io_callback", "ffi_call", "sort", "top_k", "approx_top_k", "cummax"),
    *("cummin", "eig", "eigh", "svd", "floor", "ceil", "round", "rem", "argmax", "argmin", "custom_vjp_call"),
}
SPELLINGS = {"or": "|", "and": "~(... & ...)", "eq": "==", "ne": "!=", "reduce_or": "any", "select_n": "where"}
SPELLINGS |= {"scan": "a loop (scan)", "while": "a loop (while)", "is_finite": "isfinite", "reduce_and": "~all"}


class Slack(NamedTuple):
    """`formula` of the values of `atoms` is positive inside the set: each entry, or as a matrix."""

    atoms: tuple[Any, ...]
    formula: Callable[..., Array]
    is_matrix: bool = False

    def then(self, function: Callable[..., Array], *atoms: Any) -> Slack:
        """`function(this slack, *values of atoms)`."""
        count = len(atoms)
        return Slack((*atoms, *self.atoms), lambda *v: function(self.formula(*v[count:]), *v[:count]))


Term = tuple[int, Any]  # a sign and a value


class Reader:
    """After construction, `slacks` holds what was read, and `unread` the names of the operations that were not."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.slacks: list[Slack] = []
        self.unread: list[str] = []
        self._demand(graph.result, True)

    def _demand(self, atom: Any, wanted: bool) -> None:
        """Every entry of a boolean array must equal `wanted`."""
        graph = self.graph
        if not graph.seats(atom) or not atom.aval.size:
            return
        operation, operands = graph.operation(atom), graph.maker(atom).invars
        logical = all(operand.aval.dtype == bool for operand in operands)
        joins = {"and", "reduce_and"} if wanted else {"or", "reduce_or"}
        single = operation.startswith("reduce") and operands[0].aval.size == atom.aval.size
        if logical and (operation in joins | KEEPS_EVERY_ENTRY | {"not"} or single):
            for operand in operands:
                self._demand(operand, wanted != (operation == "not"))
        elif operation in ("lt", "le", "gt", "ge") and jnp.issubdtype(operands[0].aval.dtype, jnp.floating):
            high, low = operands[:: 1 if (operation[0] == "g") == wanted else -1]
            if graph.number(low) == 0 and (matrix := self._factorised(high, diagonal=True)) is not None:
                return self._keep(Slack((matrix,), _symmetric, True))
            self._compare([(1, high), (-1, low)], Slack((), lambda: jnp.zeros(atom.aval.shape, high.aval.dtype)))
        elif operation == ("is_finite" if wanted else "ne") and operands[0] is operands[-1]:
            self._demand_number(operands[0], operation)
        else:
            self.unread.append(SPELLINGS.get(operation, operation))

    def _demand_number(self, atom: Any, operation: str) -> None:
        inputs = [jaxprs.AFFINE if self.graph.seats(v) else jaxprs.CONSTANT for v in self.graph.jaxpr.invars]
        if (matrix := self._factorised(atom, diagonal=False)) is not None:
            self._keep(Slack((matrix,), _symmetric, True))
        elif jaxprs.degree_of(atom, jaxprs.degrees(self.graph.jaxpr, inputs)) > jaxprs.AFFINE:
            self.unread.append("isfinite" if operation == "is_finite" else "isnan")

    def _factorised(self, atom: Any, diagonal: bool) -> Any:
        """The matrix whose Cholesky factor gives the value's entries, or None.

        A failed factorisation is NaN throughout. A test of sign says no more than that only on the diagonal.
        """
        graph = self.graph
        while (operation := graph.operation(atom)) != "cholesky":
            varying = [v for v in graph.maker(atom).invars if graph.seats(v)] if operation else []
            if len(varying) != 1 or operation not in PICKS_ENTRIES | {"cond", "reduce_min"}:
                return None
            diagonal &= operation not in ("cond", "gather")  # `jnp.diagonal` is one of these.
            atom = varying[0]
        return None if diagonal else graph.maker(atom).invars[0]

    def _compare(self, terms: list[Term], room: Slack) -> None:
        """`room` plus the signed terms must be positive. One term on the outside is opened, if it has a kink or
        is a product."""
        terms = [part for term in terms for part in self._expand(*term)]
        openers = [(term, opener) for term in terms if (opener := self._opener(*term)) is not None]
        varying = [term for term in terms if self.graph.seats(term[1])]
        if len(varying) == 1 and not any(map(self.graph.seats, room.atoms)) and _is_product(self.graph, *varying[0]):
            openers = [(varying[0], lambda room: self._keep_product(room, self.graph.maker(varying[0][1])))]
        opened = openers[0][0] if len(openers) == 1 else None
        for sign, atom in (term for term in terms if term is not opened):
            room = room.then(jnp.add if sign > 0 else jnp.subtract, atom)
        self._keep(room) if opened is None else openers[0][1](room)

    def _expand(self, sign: int, atom: Any) -> list[Term]:
        graph = self.graph
        if graph.source(atom).aval.shape == atom.aval.shape and graph.source(atom).aval.dtype == atom.aval.dtype:
            atom = graph.source(atom)
        operation = graph.operation(atom) if graph.seats(atom) else ""
        operands = graph.maker(atom).invars if operation else []
        if operation in ("max", "min"):  # `jnp.max(initial=-inf)` leaves one of these.
            others = [v for v in operands if graph.number(v) != (-jnp.inf if operation == "max" else jnp.inf)]
            return self._expand(sign, others[0]) if len(others) == 1 else [(sign, atom)]
        signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}.get(operation)
        if signs is None:
            return [(sign, atom)]
        return [part for s, operand in zip(signs, operands, strict=True) for part in self._expand(s * sign, operand)]

    def _opener(self, sign: int, atom: Any) -> Callable[[Slack], None] | None:
        """A function of the other terms that states `room + sign * atom > 0` without the atom's last operation."""
        graph = self.graph
        if not graph.seats(atom) or (equation := graph.maker(atom)) is None:
            return None
        if (matrix := self._spectrum(sign, atom)) is not None:
            return lambda room: self._keep_spectrum(sign, room, *matrix)
        kink, power = kinks.as_kink(graph, equation), kinks.exponent(graph, equation)
        if sign < 0 and power is not None and 0 < power < 1 and (kink or power != 0.5):
            return lambda room: self._keep_root(room, equation.invars[0], power)
        if kink is None or kink.sign == sign:
            return None
        return lambda room: self._open_pieces(sign, room, equation)

    def _open_pieces(self, sign: int, room: Slack, equation: Any) -> None:
        operation, operand = equation.primitive.name, equation.invars[0]
        if operation.startswith("reduce"):
            shape, axes = equation.outvars[0].aval.shape, equation.params["axes"]
            kept = [axis for axis in range(operand.aval.ndim) if axis not in axes]
            # A term that was broadcast against larger ones must stay below the least of them.
            spread = room.then(lambda value: lax.broadcast_in_dim(_least(value, shape), operand.aval.shape, kept))
            self._compare([(sign, operand)], spread)
        elif operation == "abs":
            self._compare([(-1, operand)], room)
            self._compare([(1, operand)], room)
        else:
            for piece in equation.invars[-2:]:
                self._compare([(sign, piece)], room)

    def _keep_root(self, room: Slack, base: Any, power: float) -> None:
        """A root has no slope where a norm is zero, which is the usual start. This form is concave and smooth."""
        if any(map(self.graph.seats, room.atoms)):
            self._keep(room)
        self._keep(room.then(lambda limit, value: limit - value / jnp.abs(limit) ** (1 / power - 1), base))

    def _keep_product(self, room: Slack, equation: Any) -> None:
        """A product that must pass a positive limit is not concave, but its logarithm is if its factors' are."""

        def slack(rest: Array, product: Array, *factors: Array) -> Array:
            # The factors may be 0 where there is no such limit, and their logarithms must then have a derivative.
            is_limited = jnp.all(rest < 0)
            logs = sum(jnp.log(jnp.abs(jnp.where(is_limited, factor, 1))) for factor in factors)
            excess = jnp.sum(logs, equation.params.get("axes", ())) - jnp.log(jnp.where(is_limited, -rest, 1))
            return jnp.where(is_limited, excess, rest + product)

        self._keep(room.then(slack, equation.outvars[0], *equation.invars))

    def _spectrum(self, sign: int, atom: Any) -> tuple[Any, bool] | None:
        """The matrix whose extreme eigenvalue or singular value the atom holds, and whether it holds the others."""
        graph, whole = self.graph, True
        atom = graph.source(atom)
        if graph.operation(atom) in ("slice", "dynamic_slice") and atom.aval.size == 1:
            equation, whole = graph.maker(atom), False
            atom, count = equation.invars[0], equation.invars[0].aval.size
            if atom.aval.ndim != 1:
                return None
            index = equation.params["start_indices"][0] if len(equation.invars) == 1 else self._index(equation)
            if index != (count - 1 if sign < 0 and graph.operation(atom) == "eigh" else 0):
                return None
        equation = graph.maker(atom)
        if graph.operation(atom) not in (("eigh",) if sign > 0 else ("eigh", "svd")):
            return None
        values = equation.outvars[1 if equation.primitive.name == "eigh" else 0]
        real = jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)
        return (equation, whole) if atom is values and real and equation.params.get("lower", True) else None

    def _index(self, equation: Any) -> int | None:
        index = equation.invars[1]
        reads = [index, *(atom for needed in self.graph.upstream([index]) for atom in needed.invars)]
        if any(atom is given for atom in reads for given in self.graph.jaxpr.invars):
            return None
        with jax.ensure_compile_time_eval():
            return int(self.graph.run([None] * len(self.graph.types), [index])[0])

    def _keep_spectrum(self, sign: int, room: Slack, equation: Any, whole: bool) -> None:
        def matrix(limit: Array, operand: Array) -> Array:
            if equation.primitive.name == "svd":
                rows, columns = operand.shape[-2:]
                operand = jnp.pad(operand, [(0, 0)] * (operand.ndim - 2) + [(columns, 0), (0, rows)])
            # Limits that differ from one eigenvalue to the next are read as the loosest.
            limit = limit.max(-1, keepdims=True)[..., None] if whole and limit.ndim == operand.ndim - 1 else limit.max()
            return sign * _symmetric(operand) + limit * jnp.eye(operand.shape[-1], dtype=operand.dtype)

        self._keep(room.then(matrix, equation.invars[0])._replace(is_matrix=True))

    def _keep(self, slack: Slack) -> None:
        graph = self.graph
        varying = [equation for equation in graph.upstream(slack.atoms) if graph.seats(equation.outvars[0])]
        blocked = [name for equation in varying if (name := _unreadable(equation))]
        if blocked:
            self.unread.append(SPELLINGS.get(blocked[-1], blocked[-1]))
        elif any(map(graph.seats, slack.atoms)):
            self.slacks.append(slack)


def _is_product(graph: Graph, sign: int, atom: Any) -> bool:
    """Whether a term adds a product of factors that vary."""
    is_product = graph.operation(atom) in ("reduce_prod", "mul")
    return sign > 0 and is_product and all(map(graph.seats, graph.maker(atom).invars))


def _unreadable(equation: Any) -> str | None:
    if equation.params.get("branches_platforms") is not None:  # A choice by back end, as in `jnp.diagonal`.
        return None
    return next((name for name in sorted(UNREADABLE) if jaxprs.involves(equation, {name})), None)


def _least(value: Array, shape: tuple[int, ...]) -> Array:
    value = value.min(tuple(range(value.ndim - len(shape))))
    return value.min([axis for axis, size in enumerate(shape) if size == 1], keepdims=True)


def _symmetric(matrix: Array) -> Array:
    """The matrix as a factorisation sees it, which reads the lower triangle."""
    return jnp.tril(matrix) + jnp.swapaxes(jnp.tril(matrix, -1), -1, -2)
