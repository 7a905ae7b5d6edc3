"""Which kinks switch at the same place.

Such kinks may cancel, as in `maximum(z, 0) + log1p(exp(-abs(z)))`, which is smooth. With multipliers of their own, they
would allow slopes that the function does not have. So one of them leads, and the others are written in terms of it, or
else none is treated as a kink.
"""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from rfpjax.tracing import kinks
from rfpjax.tracing.graph import RELABELLING, Graph
from rfpjax.tracing.kinks import Kink

TESTS = {"lt", "le", "gt", "ge", "sign"}
TWO_SIDED = {"abs", "max", "min", "select_n"}
# With one operand that varies, these are 0 where it is.
KEEP_ZERO = {"mul", "div", "sign", "tanh", "sinh", "expm1", "exp2m1", "log1p", "log2p1"}
KEEP_ZERO |= {"broadcast_in_dim", "transpose", *RELABELLING}


class Follower(NamedTuple):
    """Its result less the mean of its pieces is `ratio` times the same of its leader."""

    kink: Kink
    leader: int  # an index among the leaders
    ratio: float


def tests(graph: Graph, atoms: Sequence[Any], found: Sequence[Kink]) -> list[Any]:
    """The tests of a point on the way to `atoms`, but for those that only pick a piece of one of these kinks."""
    known = {kink.result for kink in found}
    return [
        equation
        for equation in graph.upstream(atoms)
        if equation.primitive.name in TESTS
        and graph.seats(equation.outvars[0])
        and not all(reader.outvars[0] in known for reader in graph.readers[equation.outvars[0]])
    ]


@functools.lru_cache(maxsize=128)
def group(graph: Graph) -> tuple[list[Kink], list[Follower]]:
    """The leaders and the followers among a payoff's kinks."""
    # A side effect may tie one equation to another, so that the code cannot be run in part.
    found = [] if graph.jaxpr.effects else kinks.find(graph, [graph.result])
    leaders: list[Kink] = []
    followers, indices = [], dict[Hashable, int]()
    foreign = {_switch(graph, test.invars, True) for test in tests(graph, [graph.result], found)}
    for kink in (kink for kink in found if _place(graph, kink, rescaled=True) not in foreign):
        index = indices.setdefault((_place(graph, kink), kink.shape), len(leaders))
        if index == len(leaders):
            leaders.append(kink)
        else:
            followers.append(Follower(kink, index, _bend(kink) / _bend(leaders[index])))
    return leaders, followers


def _bend(kink: Kink) -> int:
    """The jump in its slope."""
    return kink.sign * (2 if kink.equation.primitive.name == "abs" else 1)


def _place(graph: Graph, kink: Kink, rescaled: bool = False) -> Hashable:
    is_two_sided = kink.equation.primitive.name in TWO_SIDED
    return _switch(graph, kink.equation.invars[-2:], rescaled) if is_two_sided else kink.result


def _switch(graph: Graph, sides: Sequence[Any], rescaled: bool) -> frozenset[Hashable]:
    """The place where two values are equal, or where one is 0. If `rescaled`, `b * z` is 0 where `z` is."""
    sides = [side for side in sides if graph.number(side) != 0]
    if len(sides) == 1 and graph.operation(sides[0]) in ("neg", "sub"):
        return _switch(graph, graph.maker(sides[0]).invars, rescaled)
    if len(sides) == 1 and rescaled and graph.operation(sides[0]) in KEEP_ZERO:
        varying = [operand for operand in graph.maker(sides[0]).invars if graph.seats(operand)]
        if len(varying) == 1:
            return _switch(graph, varying, True)
    return frozenset(graph.number(side) or graph.name(side) for side in sides)
