"""One player's decisions in a game tree, and the passes up and down them.

A *sequence* is an action at an information set, with the player's own actions that lead there. Number 0 is the empty
one. A *level* is a run of sequences none of which follows another, so that a pass is one `segment_sum` for each level.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.numerics.pytree import Node

# Up to this many levels are written out. More run in a loop, in blocks of one width, so that depth compiles nothing.
MOST_UNROLLED = 16
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Level(NamedTuple):
    rows: Any  # a slice, or indices that are padded with one past the end
    size: int  # at least its number of information sets

    def of(self, array: Any, fill: int = 0) -> Array:
        if isinstance(self.rows, slice):
            return jnp.asarray(array)[self.rows]
        return jnp.asarray(array).at[self.rows].get(mode="fill", fill_value=fill)


class Sequences(Node):
    """The empty sequence counts as the one action of information set 0. Every array here has an entry a sequence."""

    static = ("count", "depth", "levels")

    def __init__(self, parents: np.ndarray, sizes: np.ndarray) -> None:
        """For each information set in turn: the sequence that leads to it, and its number of actions."""
        starts = 1 + np.r_[0, np.cumsum(sizes)].astype(int)
        self.count = len(sizes) + 1  # of information sets
        self.owners = np.repeat(np.arange(self.count, dtype=np.int32), np.r_[1, sizes].astype(int))
        self.parents = np.r_[0, parents].astype(np.int32)[self.owners]
        self.sizes = np.r_[1, sizes].astype(np.int32)[self.owners]  # of its information set
        self.is_first = np.diff(self.owners, prepend=-1) > 0
        cuts = _runs(parents, starts, np.inf)
        self.depth, self.blocks = len(cuts) - 1, None
        self.levels = tuple((int(starts[a]), int(starts[b]), b - a) for a, b in zip(cuts, cuts[1:], strict=False))
        if self.depth > MOST_UNROLLED:
            width = max(int(sizes.max()), len(self.owners) // self.depth)
            ends = starts[_runs(parents, starts, width)]
            rows = ends[:-1, None] + np.arange(width)
            self.levels, self.blocks = (), np.where(rows < ends[1:, None], rows, len(self.owners)).astype(np.int32)

    def __len__(self) -> int:
        return self.owners.shape[-1]

    def _sweep(self, step: Callable[[Array, Level], Array], state: Array, upward: bool) -> Array:
        if self.blocks is not None:
            width = self.blocks.shape[1]
            return lax.scan(
                lambda old, rows: (step(old, Level(rows, width)), None), state, self.blocks, reverse=upward
            )[0]
        for start, stop, size in self.levels[:: -1 if upward else 1]:
            state = step(state, Level(slice(start, stop), size))
        return state

    def _rise(self, gains: Array, share: Callable[[Array, Level], Array]) -> Array:
        """Each sequence's gain with all that follows it. `share` gives what each passes to its parent."""

        def step(worth: Array, level: Level) -> Array:
            parents = worth.at[level.of(self.parents, len(self))]
            return parents.add(share(level.of(worth), level), mode="drop", wrap_negative_indices=False)

        return self._sweep(step, gains, True)

    def _by_set(self, reduce: Callable[[Array, Array, int], Array]) -> Callable[[Array, Level], Array]:
        def share(worth: Array, level: Level) -> Array:
            owners = level.of(self.owners, self.count + level.size)
            owners -= owners[0]
            return jnp.where(level.of(self.is_first), reduce(worth, owners, level.size)[owners], 0)

        return share

    def expected(self, gains: Array, behaviour: Array) -> Array:
        """What each sequence is worth if the behaviour goes on from it. Entry 0 is the whole."""
        return self._rise(gains, lambda worth, level: worth * level.of(behaviour))

    def best(self, gains: Array) -> Array:
        """The same under a best response."""
        return self._rise(gains, self._by_set(_largest))

    def logit(self, gains: Array) -> Array:
        """The log-probabilities of the behaviour that maximises the gain plus the dilated entropy."""
        worth = self._rise(gains, self._by_set(_log_sum_exp))
        worth -= lax.stop_gradient(_largest(worth, self.owners, self.count))[self.owners]
        return worth - jnp.log(self.totals(jnp.exp(worth)))

    def greedy(self, gains: Array) -> Array:
        """The behaviour of a best response. It takes the first of equal actions."""
        worth, order = self.best(gains), -jnp.arange(len(self))
        order = jnp.where(worth >= _largest(worth, self.owners, self.count)[self.owners], order, -len(self))
        return ((order == _largest(order, self.owners, self.count)[self.owners]) & (order > -len(self))).astype(
            gains.dtype
        )

    def descend(self, behaviour: Array, sources: Array) -> Array:
        """Each sequence gets its source, and its share of what its parent got."""

        def step(mass: Array, level: Level) -> Array:
            shares = mass.at[level.of(self.parents)].get(**IN_BOUNDS) * level.of(behaviour)
            # A scatter works in place. An update of a slice would copy the whole, and work its operands out again.
            return mass.at[level.of(jnp.arange(len(self)), len(self))].add(
                shares, mode="drop", wrap_negative_indices=False
            )

        return self._sweep(step, sources, False)

    def realised(self, behaviour: Array) -> Array:
        """The realisation plan: the product of the probabilities along each sequence."""
        return self.descend(behaviour, jnp.zeros_like(behaviour).at[0].set(1))

    def totals(self, values: Array) -> Array:
        """For each sequence, the sum over its information set."""
        sums = jnp.zeros(self.count, values.dtype).at[self.owners].add(values, **IN_BOUNDS)
        return sums.at[self.owners].get(**IN_BOUNDS)

    def normalised(self, weights: Array) -> Array:
        """Behaviour in proportion to the weights, or uniform where they are all 0."""
        totals = self.totals(weights)
        is_known = totals > jnp.finfo(weights.dtype).tiny
        return jnp.where(is_known, weights / jnp.where(is_known, totals, 1), 1 / self.sizes.astype(weights.dtype))


def _largest(values: Array, owners: Any, count: int) -> Array:
    return jax.ops.segment_max(values, owners, count, indices_are_sorted=True)


def _log_sum_exp(values: Array, owners: Array, count: int) -> Array:
    top = lax.stop_gradient(_largest(values, owners, count))
    top = jnp.where(jnp.isfinite(top), top, 0)
    shifted = jnp.where(owners < count, values - top[owners], 0)
    return top + jnp.log(
        jnp.maximum(jax.ops.segment_sum(jnp.exp(shifted), owners, count, indices_are_sorted=True), 1 / 2)
    )


def _runs(parents: np.ndarray, starts: np.ndarray, width: float) -> list[int]:
    """The first information set of each level that has at most `width` sequences, and then their number."""
    latest, cuts = np.maximum.accumulate(parents), [0]
    while cuts[-1] < len(parents):
        first = starts[cuts[-1]]
        cuts.append(int(min(np.searchsorted(latest, first), np.searchsorted(starts, first + width, "right") - 1)))
    return cuts
