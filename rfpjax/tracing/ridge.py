"""Finds a player's ridge: the terms of a payoff that are weighted squares of that player's own coordinates."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.tracing import jaxprs, kinks, separable
from rfpjax.tracing.graph import Graph, graph_of
from rfpjax.tracing.interpreter import variables
from rfpjax.tracing.program import Code


class Ridge(NamedTuple):
    """The payoff is linear in some values, its *terms*. Their Hessians in this player's point are of three kinds: 0,
    constant and diagonal, and any other."""

    graph: Graph
    seat: int
    squares: tuple[Any, ...]  # the terms whose Hessian is constant and diagonal
    others: tuple[Any, ...]  # all the rest
    is_whole: bool  # the rest are affine in this player's point
    straight: np.ndarray  # (n,) the coordinates that no curved one of the rest reads
    linear: np.ndarray  # (n,) those of them that no square reads either

    def diagonal(self, data: Sequence[Any], points: Sequence[Array]) -> Array:
        """(n,) The Hessian of the squares, which is the same at any points."""
        rules = {atom: lambda *_, atom=atom: jnp.zeros(atom.aval.shape, atom.aval.dtype) for atom in self.others}

        def squares(own: Array) -> Array:
            seated = (points[0], own) if self.seat else (own, points[1])
            return self.graph.run([*data, *seated], [self.graph.result], rules)[0]

        own = points[self.seat]
        return jax.jvp(jax.grad(squares), (own,), (jnp.ones_like(own),))[1] if self.squares else jnp.zeros_like(own)


@functools.lru_cache(maxsize=128)
def ridge_of(code: Code, seat: int) -> Ridge:
    graph = graph_of(code)
    count = len(graph.jaxpr.invars)
    place = count - code.points + seat
    degrees = jaxprs.degrees(graph.jaxpr, [int(index == place) for index in range(count)])
    terms, size = _terms(graph), graph.types[place].size
    curved = [atom for atom in terms if degrees[atom] > jaxprs.AFFINE]
    reaches = separable.of_every_value(graph.jaxpr, {place: np.arange(size)}) if curved else {}
    squares = [atom for atom in curved if graph.seats(atom) == {seat} and _is_quadratic(graph, atom, degrees)]
    squares = [atom for atom in squares if reaches[atom].reach <= separable.Reach.SEPARABLE]
    others, bent = ([atom for atom in atoms if atom not in squares] for atoms in (terms, curved))
    straight, unsquared = (_unread(graph, atoms, reaches, size) for atoms in (bent, squares))
    return Ridge(graph, seat, tuple(squares), tuple(others), not bent, straight, straight & unsquared)


def _unread(graph: Graph, atoms: Sequence[Any], reaches: dict[Any, separable.Dependence], size: int) -> np.ndarray:
    """(size,) The coordinates on which none of these values depends."""
    pending, seen, unread = list(atoms), set(), np.ones(size, bool)
    while pending:
        if (atom := pending.pop()) in seen or not reaches[atom].reach:
            continue
        seen.add(atom)
        if (coordinates := reaches[atom].coordinates) is None:
            pending += variables(graph.maker(atom).invars)
        else:
            unread[coordinates[coordinates >= 0]] = False
    return unread


def _terms(graph: Graph) -> list[Any]:
    """Where the walk back from the result, through linear operations, ends."""
    pending, seen, found = variables([graph.result]), set(), []
    while pending:
        atom = pending.pop()
        if atom in seen or not graph.seats(atom) or (equation := graph.maker(atom)) is None:
            continue
        seen.add(atom)
        varying = [operand for operand in equation.invars if graph.seats(operand)]
        degrees = [jaxprs.AFFINE if graph.seats(operand) else jaxprs.CONSTANT for operand in equation.invars]
        is_linear = (
            len(varying) == 1 if graph.operation(atom) in jaxprs.PRODUCTS else jaxprs.is_linear(equation, degrees)
        )
        if is_linear and all(operand.aval.dtype.kind == "f" for operand in varying):
            pending += varying
        else:
            found.append(atom)
    return found


def _is_quadratic(graph: Graph, atom: Any, degrees: dict[Any, int]) -> bool:
    equation = graph.maker(atom)
    is_square = graph.operation(atom) == "square" or kinks.exponent(graph, equation) == 2
    is_product = is_square or graph.operation(atom) in jaxprs.PRODUCTS
    return is_product and all(jaxprs.degree_of(operand, degrees) <= jaxprs.AFFINE for operand in equation.invars)
