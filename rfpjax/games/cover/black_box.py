"""All that the solver learns of f: values, vertices of its polymatroid, and the parts into which it separates."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rfpjax.numerics.float64 import float64_on_cpu
from rfpjax.tracing.program import NEEDS_VALUES

# Masks go to a compiled f in batches of two sizes alone, so that it compiles at most twice.
BATCHES = (16, 256)
# Batches of long masks are cut to this many entries, which keeps them in the processor's cache as float64.
BATCH_ENTRIES = 2**18
# Values are trusted to this many ulps of f on all the sets.
ROUNDING_ULPS = 16
# The spot checks try every set, and at least this many, until their masks would pass that many entries.
SPOT_CHECKS, SPOT_CHECK_ENTRIES = 64, 2**22
# Sets are tested for standing alone this many at a time, and singly only where that fails.
BLOCK = 64


class Split(NamedTuple):
    """f as a sum of fixed costs and of parts, each a function of its own sets."""

    costs: np.ndarray  # (sets,) of the sets that stand alone, and 0 for the others
    parts: list[np.ndarray]  # the numbers of each part's sets
    miss: float  # bounds the error of treating f as that sum


class BlackBox:
    """f, less its value on no sets. It is compiled and batched if JAX can trace it, and called in a loop if not."""

    def __init__(self, function: Callable[..., Any], size: int) -> None:
        if not callable(function):
            raise ValueError(
                "f must be a function of a boolean mask. For plain costs use rfp.submodular.weights(costs)."
            )
        self.size, self.offset, self.ulp = size, 0.0, float(np.finfo(float).eps)
        self._function, self._compiled = function, jax.jit(jax.vmap(lambda mask: function(mask)))
        self._traceable = True
        self._small, self._large = (min(batch, max(BATCH_ENTRIES // size, 1)) for batch in BATCHES)
        self.offset = float(self(np.zeros((1, size), bool))[0])
        self.whole = float(self(np.ones((1, size), bool))[0])

    @property
    def rounding(self) -> float:
        return ROUNDING_ULPS * self.ulp * (abs(self.whole) + abs(self.offset))

    def __call__(self, masks: np.ndarray) -> np.ndarray:
        return self._values(len(masks), masks.__getitem__)

    def _values(self, count: int, build: Callable[[slice], np.ndarray]) -> np.ndarray:
        """f of `count` masks. They are built a batch at a time, as all of them might not fit in memory."""
        found = np.zeros(count)
        with float64_on_cpu(), jax.default_matmul_precision("highest"):
            for start in range(0, count, self._large):
                masks = build(batch := slice(start, start + self._large))
                values = self._evaluate(masks)
                if values.shape != (len(masks),) or values.dtype.kind not in "biuf":
                    raise ValueError(f"f must return one real number, not {values.dtype} of shape {values.shape[1:]}.")
                if not np.isfinite(values).all():
                    raise ValueError(f"f is not finite on the sets {_name(masks[np.argmin(np.isfinite(values))])}.")
                if values.dtype.kind == "f":
                    self.ulp = max(self.ulp, float(np.finfo(values.dtype).eps))
                found[batch] = values
        return found - self.offset

    def _evaluate(self, masks: np.ndarray) -> np.ndarray:
        if self._traceable:
            batch = self._large if 2 * len(masks) > self._large else self._small
            padded = np.resize(masks, (-(-len(masks) // batch), batch, self.size))
            try:
                return np.concatenate([self._compiled(chunk) for chunk in padded])[: len(masks)]
            except (*NEEDS_VALUES, TypeError, ValueError, IndexError):
                self._traceable = False
        try:
            return np.array([self._function(mask.copy()) for mask in masks])
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(f"f failed on a mask of {self.size} sets, the columns of incidence: {error}") from error

    def _flipped(self, family: np.ndarray, groups: Any) -> np.ndarray:
        """f of the family with each group of sets, in turn, added or taken out."""

        def build(batch: slice) -> np.ndarray:
            masks = np.tile(family, (len(groups[batch]), 1))
            for mask, group in zip(masks, groups[batch], strict=True):
                mask[group] = ~mask[group]
            return masks

        return self._values(len(groups), build)

    def marginals(self, family: np.ndarray, sets: np.ndarray) -> np.ndarray:
        """What each of these sets would add to the family's cost or, if it is in it, what it adds now."""
        if not len(sets):
            return np.zeros(0)
        return (self._flipped(family, sets) - self(family[None])) * np.where(family[sets], -1, 1)

    @functools.cached_property
    def singles(self) -> np.ndarray:
        """Each set's cost by itself."""
        singles = self.marginals(np.zeros(self.size, bool), np.arange(self.size))
        if singles.min() < -self.rounding:
            raise _not_monotone(int(singles.argmin()), np.zeros(self.size, bool), singles.min())
        return np.maximum(singles, 0)

    def greedy(self, order: np.ndarray) -> np.ndarray:
        """Each set's cost after those before it in `order`: a vertex of the polymatroid, in that order."""
        position = np.full(self.size, self.size, np.int32)
        position[order] = steps = np.arange(len(order), dtype=np.int32)
        added = np.diff(self._values(len(order), lambda batch: position <= steps[batch, None]), prepend=0)
        if added.min(initial=0) < -self.rounding:
            k = int(added.argmin())
            raise _not_monotone(order[k], position < k, added[k])
        return np.maximum(added, 0)

    def extension(self, x: np.ndarray) -> float:
        """The Lovász extension: the most that xᵀy can be over the polymatroid."""
        order = np.argsort(-x, kind="stable")[: np.count_nonzero(x > 0)]
        return float(x[order] @ self.greedy(order))

    def spot_check(self, rng: np.random.Generator) -> None:
        """Compare sets' marginal costs on nested families of all sizes, and raise on a counterexample."""
        count = max(SPOT_CHECKS, min(self.size, SPOT_CHECK_ENTRIES // self.size))
        sample = rng.permutation(self.size)[:count]
        self.greedy(sample)
        sets = np.resize(np.sort(sample), count)
        added = sets[:, None] == np.arange(self.size)
        for extreme in (False, False, True):
            levels = rng.random((count, self.size))
            cuts = np.sort((1 / (2 * self.size)) ** rng.random((2, count, 1)), 0)
            small, large = (np.zeros_like(added), ~added) if extreme else (levels < cuts) & ~added
            early, late = (self(family | added) - self(family) for family in (small, large))
            k = int(np.argmax(late - early))
            if late[k] - early[k] > 2 * self.rounding:
                raise ValueError(
                    f"f is not submodular: set {sets[k]} adds {early[k]:.6g} to {_name(small[k])}, "
                    f"but {late[k]:.6g} to the larger {_name(large[k])}."
                )
            if late.min() < -self.rounding:
                k = int(late.argmin())
                raise _not_monotone(sets[k], large[k], late[k])

    @functools.cached_property
    def split(self) -> Split:
        """For a submodular f, parts whose values add up to f of their union are separate on every family.

        Plain costs take one call for each set. A set that interacts takes a few more for each halving of the parts.
        """
        alone, union = self._alone(), np.zeros(self.size, bool)
        parts: list[np.ndarray] = []
        values, before = np.zeros(0), 0.0
        for j in np.flatnonzero(~alone):
            union[j] = True
            after = self(union[None])[0]
            joins = before + self.singles[j] - after > self.rounding
            joined = self._tied_to_the_rest(parts, values, union, after) if joins else []
            merged, before = np.sort(np.concatenate([[j], *(parts.pop(k) for k in reversed(joined))])), after
            value = self._flipped(np.zeros_like(union), [merged]) if joined else self.singles[j]
            parts.append(merged)
            values = np.append(np.delete(values, joined), value)
        costs = np.where(alone, self.singles, 0)
        return Split(costs, parts, max(costs.sum() + values.sum() - self.whole, 0))

    def _alone(self) -> np.ndarray:
        """Which sets cost as much after all the others as they do by themselves."""
        everything, alone = np.ones(self.size, bool), np.ones(self.size, bool)
        blocks = np.array_split(np.arange(self.size), -(-self.size // BLOCK))
        for block, rest in zip(blocks, self._flipped(everything, blocks), strict=True):
            if self.singles[block].sum() + rest - self.whole > self.rounding:
                alone[block] = self.singles[block] - self.marginals(everything, block) <= self.rounding
        return alone

    def _tied_to_the_rest(self, parts: list[np.ndarray], values: np.ndarray, union: np.ndarray, cost: float) -> Any:
        """The numbers of the parts that are not separate from the rest of `union`, by halving the runs that fail."""
        found, runs = [], [range(len(parts))] if parts else []
        while runs:
            found += [run[0] for run in runs if len(run) == 1]
            halves = [half for run in runs if len(run) > 1 for half in (run[: len(run) // 2], run[len(run) // 2 :])]
            rests = self._flipped(union, [np.concatenate(parts[half.start : half.stop]) for half in halves])
            sums = [values[half.start : half.stop].sum() for half in halves]
            runs = [half for half, excess in zip(halves, sums + rests - cost, strict=True) if excess > self.rounding]
        return sorted(found)


def _not_monotone(added: int, family: np.ndarray, change: float) -> ValueError:
    return ValueError(f"f is not monotone: adding set {added} to {_name(family)} lowers it by {-change:.3g}.")


def _name(mask: np.ndarray) -> str:
    sets = np.flatnonzero(mask).tolist()
    return "{" + ", ".join(map(str, sets[:8])) + (f", … {len(sets)} in all" if len(sets) > 8 else "") + "}"
