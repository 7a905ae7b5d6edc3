"""Turns a fractional cover into a real one."""

from __future__ import annotations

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
    distinct = np.unique(starts, axis=0)
    covers = np.array([_prune(f, incidence, _complete(f, incidence, start), x) for start in distinct])
    costs = f(covers)
    return covers[costs.argmin()], float(costs.min())


def _complete(f: BlackBox, incidence: Any, chosen: np.ndarray) -> np.ndarray:
    """Add the set with the least marginal cost for each new element, until all are covered."""
    chosen = chosen.copy()
    while (gains := incidence.T @ (incidence @ chosen == 0)).any():
        useful = np.flatnonzero(gains)
        values = f(np.vstack([chosen, chosen | (useful[:, None] == np.arange(len(chosen)))]))
        chosen[useful[np.lexsort((-gains[useful], (values[1:] - values[0]) / gains[useful]))[0]]] = True
    return chosen


def _prune(f: BlackBox, incidence: Any, chosen: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Drop sets that are not needed, first those that save most, then those that the relaxation wants least."""
    members, columns = np.flatnonzero(chosen), incidence.tocsc()
    rests = f(chosen & (members[:, None] != np.arange(len(chosen))))
    counts = incidence @ chosen
    for j in members[np.lexsort((x[members], rests))]:
        elements = columns.indices[columns.indptr[j] : columns.indptr[j + 1]]
        if np.all(counts[elements] > 1):
            chosen[j] = False
            counts[elements] -= 1
    return chosen
