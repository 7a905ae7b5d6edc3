"""Costs that are a sum of capped bills. Their table answers the solver's questions in time that follows its entries."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import connected_components

from rfpjax.games.cover.black_box import BlackBox, Split


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bills:
    """f(S) = Σ over bills of min(cap, the sum or the largest of `table[bill, set]` over S)."""

    function: Callable[[Array], Array]  # the same f, for JAX
    table: Any  # (bills, sets) sparse, not negative
    caps: np.ndarray  # (bills,)
    combine: np.ufunc = np.add  # or np.maximum

    def __call__(self, mask: Array) -> Array:
        return self.function(mask)


class OpenBox(BlackBox):
    """What `BlackBox` finds by calling f, read from the table of its bills."""

    def __init__(self, bills: Bills, size: int) -> None:
        table, caps = scipy.sparse.csr_array(bills.table, copy=True), bills.caps
        if table.shape[1] != size:
            raise ValueError(f"f has costs for {table.shape[1]} sets, but incidence gives it a mask of {size} sets.")
        super().__init__(bills, size)
        table.data = np.minimum(table.data, np.repeat(caps, np.diff(table.indptr)))
        table.eliminate_zeros()
        # A bill with one set, or a sum that cannot reach its cap, is only fixed costs.
        fixed = (np.diff(table.indptr) < 2) | ((table.sum(1) <= caps) & (bills.combine is np.add))
        self._fixed, self._combine = table[fixed].sum(0), bills.combine
        self._shared, self._caps = table[~fixed].tocsc(), caps[~fixed]
        links: Any = [[None, self._shared.T], [self._shared, None]]
        self._part = connected_components(scipy.sparse.block_array(links), directed=False)[1][:size]
        self._part[np.diff(self._shared.indptr) == 0] = -1

    @functools.cached_property
    def split(self) -> Split:
        sets = np.flatnonzero(self._part >= 0)
        return Split(np.where(self._part < 0, self._fixed, 0), [sets[group] for group in _groups(self._part[sets])], 0)

    def _entries(self, sets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shared bills' entries for these sets: the bill, the place in `sets`, and the amount."""
        starts = self._shared.indptr[sets]
        counts = self._shared.indptr[sets + 1] - starts
        entries = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        return self._shared.indices[entries], np.repeat(np.arange(len(sets)), counts), self._shared.data[entries]

    def greedy(self, order: np.ndarray) -> np.ndarray:
        added, shared = self._fixed[order], np.flatnonzero(self._part[order] >= 0)
        for group in _groups(self._part[order[shared]]):
            bills, places, amounts = self._entries(order[shared[group]])
            bills, rows = np.unique(bills, return_inverse=True)
            block = np.zeros((len(bills), len(group) + 1))
            block[rows, places + 1] = amounts
            added[shared[group]] += np.diff(
                np.minimum(self._combine.accumulate(block, 1), self._caps[bills, None])
            ).sum(0)
        return added

    def marginals(self, family: np.ndarray, sets: np.ndarray) -> np.ndarray:
        totals = np.zeros(len(self._caps))
        held, _, held_amounts = self._entries(np.flatnonzero(family))
        self._combine.at(totals, held, held_amounts)
        bills, places, amounts = self._entries(sets)
        if self._combine is np.add:
            without = totals[bills] - amounts
        else:
            # A set that alone holds a bill's largest amount leaves the next largest.
            top, next_largest = held_amounts == totals[held], np.zeros_like(totals)
            np.maximum.at(next_largest, held[~top], held_amounts[~top])
            sole = (amounts == totals[bills]) & (np.bincount(held[top], minlength=len(totals))[bills] == 1)
            without = np.where(sole, next_largest[bills], totals[bills])
        others, caps = np.where(family[sets][places], without, totals[bills]), self._caps[bills]
        added = np.minimum(self._combine(others, amounts), caps) - np.minimum(others, caps)
        return self._fixed[sets] + np.bincount(places, added, len(sets))


def _groups(labels: np.ndarray) -> list[np.ndarray]:
    """The places of each label, in order."""
    places = np.argsort(labels, kind="stable")
    return np.split(places, np.flatnonzero(np.diff(labels[places])) + 1) if len(labels) else []
