"""Turns a fractional cover into a real one."""

from __future__ import annotations

import heapq
from typing import Any

import numpy as np

from rfpjax.games.cover.black_box import BlackBox

RANDOM_STARTS = 6


def round_cover(f: BlackBox, incidence: Any, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """The cheapest of several covers, and its cost.

    One keeps the sets with x ≥ 1/k, where no element is in more than k sets, and so costs at most k times the
    relaxation. The others complete no sets, or a random draw from x, greedily.
    """
    threshold = x >= (1 - 1e-9) / incidence.sum(1).max(initial=1)
    starts = [threshold, np.zeros(len(x), bool), x > 0.5, *(rng.random((RANDOM_STARTS, len(x))) < x)]
    distinct = [np.frombuffer(start, bool) for start in sorted({start.tobytes() for start in starts})]
    columns = incidence.tocsc()
    covers = np.array([_prune(f, columns, _complete(f, incidence, columns, start), x) for start in distinct])
    costs = f(covers)
    return covers[costs.argmin()], float(costs.min())


def _line(table: Any, index: int) -> np.ndarray:
    """The sets of an element if the table is stored by rows, and the elements of a set if by columns."""
    return table.indices[table.indptr[index] : table.indptr[index + 1]]


def _complete(f: BlackBox, rows: Any, columns: Any, chosen: np.ndarray) -> np.ndarray:
    """Add the set with the least marginal cost for each new element, until all are covered."""
    chosen, bare = chosen.copy(), rows @ chosen == 0
    gains, costs, left = rows.T @ bare, f.singles.copy(), int(bare.sum())
    part_of = {j: part for part in f.split.parts for j in part.tolist()}

    def offers(sets: np.ndarray) -> list[tuple[float, float, int]]:
        return list(zip((costs[sets] / gains[sets]).tolist(), (-gains[sets]).tolist(), sets.tolist(), strict=True))

    def cheapen(sets: np.ndarray) -> np.ndarray:
        """Renew the marginal costs of the useful ones among these sets. Gives those that fell."""
        sets = sets[(gains[sets] > 0) & (costs[sets] > 0)]
        old, costs[sets] = costs[sets], f.marginals(chosen, sets)
        return sets[costs[sets] < old]

    cheapen(np.concatenate([np.zeros(0, int), *(part for part in f.split.parts if chosen[part].any())]))
    heapq.heapify(queue := offers(np.flatnonzero(gains)))
    while left:
        # An offer only gets worse as elements are covered, so it is renewed when it comes to the top.
        _, offered, j = heapq.heappop(queue)
        if (gain := gains.item(j)) == -offered:
            chosen[j], elements = True, _line(columns, j)
            for element in elements[bare[elements]]:
                gains[_line(rows, element)] -= 1
            bare[elements], left = False, left - int(gain)
            for offer in offers(cheapen(part_of[j])) if j in part_of else ():
                heapq.heappush(queue, offer)
        elif gain:
            heapq.heappush(queue, (costs.item(j) / gain, -gain, j))
    return chosen


def _prune(f: BlackBox, columns: Any, chosen: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Drop sets that are not needed, first those that save most, then those that the relaxation wants least."""
    counts = columns @ chosen
    spare = np.flatnonzero(chosen & (columns.T @ (counts == 1) == 0))
    for j in spare[np.lexsort((x[spare], -f.marginals(chosen, spare)))]:
        if np.all(counts[elements := _line(columns, j)] > 1):
            chosen[j] = False
            counts[elements] -= 1
    return chosen
