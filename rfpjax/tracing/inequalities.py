"""The inequalities of a set: smooth functions of the point that are positive inside.

A kink inside an inequality, as in `abs(x).sum() <= 1`, becomes one more coordinate, a *epigraph variable*, with
inequalities that keep it above each piece of the kink. The set is then the shadow of a smooth one. If those pieces all
depend on one coordinate, it is the epigraph variable's *host*.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from rfpjax.numerics.compat import open_jaxpr
from rfpjax.numerics.pytree import joined, parted
from rfpjax.tracing import jaxprs, kinks, separable, switches
from rfpjax.tracing.comparisons import Reader, Slack
from rfpjax.tracing.graph import Graph, graph_of
from rfpjax.tracing.separable import Reach

# An epigraph variable keeps the inequalities concave if nothing but these, and linear operations, lie between it and
# the slack.
RISING = {"exp", "exp2", "expm1", "exp2m1", "pow", "integer_pow", "square", "sqrt", "cbrt"}
Kind = Literal["bounds", "rows", "matrix"]


class Inequality(NamedTuple):
    """One comparison. An entry of +inf stands for no constraint."""

    slack: Array  # (m,), or (k, k) for a matrix that must be positive definite
    kind: Kind  # each entry of "bounds" depends on one coordinate, or on one epigraph variable and its host
    flat: bool  # it is affine in the point


class InequalityCode:
    """What could be read of a membership test. `unread` names the first operation that could not."""

    def __init__(self, graph: Graph, slacks: Sequence[Slack], unread: str | None) -> None:
        self._graph, self._slacks, self.unread = graph, slacks, unread
        self._atoms = [atom for slack in self._slacks for atom in slack.atoms]
        self._kinks = _with_epigraphs(graph, self._slacks)
        *data, point = graph.types
        size, epigraph_size = point.shape[0], sum(kink.result.aval.size for kink in self._kinks)
        jaxpr = jax.make_jaxpr(lambda *inputs: [slack for slack, _ in self._evaluate(inputs[:-2], *inputs[-2:])])(
            *data, point, jax.ShapeDtypeStruct((epigraph_size,), point.dtype)
        )
        jaxpr = open_jaxpr(jaxpr)

        def affine(point_degree: int) -> list[bool]:
            degrees = jaxprs.degrees(jaxpr, [jaxprs.CONSTANT] * len(data) + [point_degree, jaxprs.AFFINE])
            return [jaxprs.degree_of(atom, degrees) <= jaxprs.AFFINE for atom in jaxpr.outvars]

        def reaches(inputs: dict[int, np.ndarray]) -> list[Reach]:
            return [found.reach for found in separable.dependences(jaxpr, inputs)]

        own, apart = np.arange(size), size + np.arange(epigraph_size)
        self.hosts = self._hosts(separable.dependences(jaxpr, {-2: own})) if epigraph_size else np.zeros(0, int)
        paired = reaches({-2: own, -1: np.where(self.hosts < 0, apart, self.hosts)})
        self._local = [max(both) <= Reach.LOCAL for both in zip(paired, reaches({-1: apart}), strict=True)]
        self._flat = affine(jaxprs.AFFINE)
        reach = max(reaches({-2: own, -1: apart}), default=Reach.NONE)
        self.separable = reach <= Reach.SEPARABLE and all(affine(jaxprs.CONSTANT))

    def _hosts(self, dependences: list[separable.Dependence]) -> np.ndarray:
        """(epigraph variables,) From the last inequalities, which hold the epigraph variables. -1 stands for no
        host."""
        hosts = []
        for kink in reversed(self._kinks):
            found, count = dependences.pop(), kink.result.aval.size
            if kink.is_norm:
                dependences.pop()
            pieces = np.full(count, -1) if found.coordinates is None or kink.is_norm else found.coordinates
            pieces = pieces.reshape(-1, count)
            hosts.append(np.where(np.all((pieces < 0) | (pieces == pieces.max(0)), 0), pieces.max(0), -1))
        return np.concatenate(hosts[::-1])

    def __call__(self, data: Sequence[Any], vector: Array) -> list[Inequality]:
        """The inequalities at a point that is followed by its epigraph variables."""
        slacks = self._evaluate(data, *parted(vector, [len(vector) - len(self.hosts), len(self.hosts)]))
        return [
            Inequality(slack, "matrix" if matrix else "bounds" if local else "rows", flat)
            for (slack, matrix), local, flat in zip(slacks, self._local, self._flat, strict=True)
        ]

    def epigraph(self, data: Sequence[Any], point: Array, excess: Array) -> Array:
        """(epigraph variables,) Each kink's value at the point, moved by `excess` to the inner side."""

        def rule(kink: kinks.Kink, *operands: Array) -> Array:
            return kink.value(kink.pieces(*operands)) + (kink.sign * excess).astype(kink.result.aval.dtype)

        rules = {kink.result: functools.partial(rule, kink) for kink in self._kinks}
        values = self._graph.run([*data, point], list(rules), rules)
        return joined((value.ravel().astype(point.dtype) for value in values), point.dtype)

    def plain(self, data: Sequence[Any], point: Array) -> list[Array]:
        """The slacks as functions of the point alone, with their kinks."""
        return [slack for slack, _ in self._state([*data, point], {})]

    def _evaluate(self, data: Sequence[Any], point: Array, epigraph_size: Array) -> list[tuple[Array, bool]]:
        holding = []

        def rule(kink: kinks.Kink, start: int, *operands: Array) -> Array:
            pieces = kink.pieces(*operands)
            epigraph = epigraph_size[start : start + kink.result.aval.size].reshape(kink.shape).astype(pieces.dtype)
            holding.extend(
                [epigraph, epigraph - pieces / epigraph] if kink.is_norm else [kink.sign * epigraph - pieces]
            )
            return epigraph

        rules, start = {}, 0
        for kink in self._kinks:
            rules[kink.result] = functools.partial(rule, kink, start)
            start += kink.result.aval.size
        stated = self._state([*data, point], rules)
        return stated + [(slack.ravel().astype(point.dtype), False) for slack in holding]

    def _state(self, inputs: list[Any], rules: dict[Any, Any]) -> list[tuple[Array, bool]]:
        values, found = iter(self._graph.run(inputs, self._atoms, rules)), []
        for slack in self._slacks:
            value = slack.formula(*(next(values) for _ in slack.atoms)).astype(inputs[-1].dtype)
            parts = value.reshape(-1, *value.shape[-2:]) if slack.is_matrix else [value.ravel()]
            found += [(part, slack.is_matrix) for part in parts]
        return found


def _with_epigraphs(graph: Graph, slacks: Sequence[Slack]) -> list[kinks.Kink]:
    """A comparison gives an epigraph variable to all of its kinks, or none: a switch that is left could cancel one,
    and the inequality would then have corners that the set has not."""
    atoms = [atom for slack in slacks for atom in slack.atoms]
    found = kinks.find(graph, atoms)
    left = {kink.result for kink in _tangled(graph, atoms, found)}
    left |= {test.outvars[0] for test in switches.tests(graph, atoms, found)}
    switching = left | {kink.result for kink in found}
    groups = [switching.intersection(e.outvars[0] for e in graph.upstream(slack.atoms)) for slack in slacks]
    while spoilt := [group for group in groups if group & left and group - left]:
        left = left.union(*spoilt)
    return [kink for kink in found if kink.result not in left]


def _tangled(graph: Graph, atoms: Sequence[Any], found: Sequence[kinks.Kink]) -> list[kinks.Kink]:
    """Those whose epigraph variables would make a concave inequality not concave, as that of the guard in `p *
    log(maximum(p, 1e-9))`."""
    tangled: set[Any] = set()
    results = {kink.result for kink in found}
    for equation in reversed(graph.upstream(atoms)):
        varying = [atom for atom in equation.invars if graph.seats(atom)]
        degrees = [int(bool(graph.seats(atom))) for atom in equation.invars]
        operation = equation.primitive.name
        plain = len(set(varying)) == 1 if operation in jaxprs.PRODUCTS else jaxprs.is_linear(equation, degrees)
        chooses = operation in kinks.OPAQUE or any(atom.aval.dtype.kind != "f" for atom in varying)
        passes = equation.outvars[0] in results or ((plain or operation in RISING) and not chooses)
        if not passes or tangled.intersection(equation.outvars):
            tangled.update(varying)
    return [kink for kink in found if kink.result in tangled]


@functools.lru_cache(maxsize=128)
def inequalities_of(code: Any) -> InequalityCode:
    graph = graph_of(code)
    if graph.jaxpr.effects:  # They may tie one equation to another, as a mutable array does.
        return InequalityCode(graph, [], "a side effect")
    try:
        reader = Reader(graph)
        return InequalityCode(graph, reader.slacks, next(iter(reader.unread), None))
    except (TypeError, ValueError, IndexError, NotImplementedError) as error:
        # The chains need no inequalities, so a test that defeats the reader must not stop them.
        return InequalityCode(graph, [], f"code that could not be followed ({error!s:.80})")
