"""Writes a fractional matching as a lottery over real ones."""

from __future__ import annotations

import numpy as np
import scipy.sparse
from scipy.optimize import nnls
from scipy.sparse.csgraph import maximum_bipartite_matching

from rfpjax.games.popular.market import Allocation, Market
from rfpjax.methods.double_oracle import as_lottery

# Probabilities are whole multiples of 1/WHOLE, so that subtracting matchings ends exactly. It is a multiple of every
# number up to 16, which keeps halves and thirds exact and the lottery short.
WHOLE = 720720 * 10**4


def birkhoff(market: Allocation, x: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """Peel perfect matchings off a doubly stochastic matrix that holds x. Gives (probability, partners)."""
    agents, items, places, shares = _seat(market, _whole(market, x))
    count, seats = market.shape[0], int(places.max(initial=-1)) + 1
    item_of_place = np.full(seats + count, -1)
    item_of_place[places] = items
    # Unmatched agents and empty places fill the diagonal blocks, and the transpose balances them.
    table = scipy.sparse.csr_array((shares, (agents, places)), (count, seats), dtype=np.int64)
    idle, empty = (scipy.sparse.diags_array(WHOLE - table.sum(axis), dtype=np.int64) for axis in (1, 0))
    square = scipy.sparse.block_array([[table, idle], [empty, table.T]], format="csr") if seats else idle.tocsr()
    weights: dict[bytes, int] = {}
    square.eliminate_zeros()
    while square.nnz:
        columns = maximum_bipartite_matching(square, perm_type="column")
        chosen = square.indices == np.repeat(columns, np.diff(square.indptr))
        weight = square.data[chosen].min()
        square.data[chosen] -= weight
        square.eliminate_zeros()
        partners = item_of_place[columns[:count]].tobytes()
        weights[partners] = weights.get(partners, 0) + int(weight)
    members = [np.frombuffer(partners, item_of_place.dtype).copy() for partners in weights]
    return as_lottery(np.array(list(weights.values())) / WHOLE, members)


def _whole(market: Market, x: np.ndarray) -> np.ndarray:
    """x in whole units, trimmed where rounding has put it over a capacity."""
    units = np.round(np.maximum(x, 0) * WHOLE).astype(np.int64)
    for vertex in np.flatnonzero(market.degrees @ units > market.capacities * WHOLE):
        edges = market.degrees[[vertex]].indices
        excess = units[edges].sum() - int(market.capacities[vertex]) * WHOLE
        for edge in edges[np.argsort(-units[edges])]:
            cut = min(max(excess, 0), units[edge])
            units[edge], excess = units[edge] - cut, excess - cut
    return units


def _seat(market: Allocation, units: np.ndarray) -> np.ndarray:
    """Pour each item's shares into places of capacity 1. Gives rows of agents, items, places and shares."""
    poured, place, room, last = [], -1, 0, -1
    for edge in sorted(np.flatnonzero(units), key=lambda edge: (market.pairs[1, edge], -units[edge])):
        (agent, item), left = market.pairs[:, edge], units[edge]
        while left:
            if room == 0 or item != last:
                place, room, last = place + 1, WHOLE, item
            share = min(left, room)
            poured.append((agent, item, place, share))
            left, room = left - share, room - share
    return np.array(poured, np.int64).reshape(-1, 4).T


def nearest(market: Market, x: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """The lottery whose mean is nearest to x, by adding the matching that points most towards what is missing."""
    members, weights = [np.zeros(market.size)], np.ones(1)
    while True:
        mean = weights @ members
        member = market.best_matching(x - mean)
        if (member - mean) @ (x - mean) <= 1e-14 or any(np.array_equal(member, old) for old in members):
            return as_lottery(weights, [market.partners(member) for member in members])
        members.append(member)
        # Least squares on the differences from x, with a row that asks for total weight 1, is the projection rescaled.
        weights, _ = nnls(np.vstack([np.transpose(members - x), np.ones(len(members))]), np.eye(market.size + 1)[-1])
        weights /= weights.sum()
