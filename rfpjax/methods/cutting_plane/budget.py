"""Shares the tolerance between the level and the cuts' errors, by what is known of the payoff's scale."""

from __future__ import annotations

import collections
from typing import Any

import numpy as np

from rfpjax.certify.tolerance import CANCELLED, DEFAULT_EPS, VANISHED, Sizes, Tolerance
from rfpjax.methods.cutting_plane.cuts import Cuts
from rfpjax.methods.cutting_plane.functions import TINY, ULP

# Shares of the tolerance: the level, and the most that each player's planes, and all the walls, should be charged.
LEVEL, ERROR_SHARE = 0.6, 0.06
# The share of the terms that counts as rounding. A secant is less exact than a value.
FINEST = 1e3 * ULP
# No wall is measured to less than this share of the set's size.
COARSEST = 1e-3
# A wall should still serve when the gap has fallen by this factor.
AHEAD = 4
# A cut is worth making again if it is charged this many times what a new one would be, as so many recent ones show.
OUTDATED, RECENT = 3, 15


class Budget:
    def __init__(self, eps: Any, dtype: np.dtype) -> None:
        self.eps: Any = None if eps is None else np.float64(eps)
        self.dtype = dtype
        self.least, self.greatest = np.inf, -np.inf  # payoffs seen
        self.nearby = 0.0  # the payoff's change over a unit step
        self.load = self.least_load = 0.0  # the walls' weight in the certificate, about the payoff's rise across a set
        self.tolerance = self.at(0.0, 0.0)
        self.forget()

    def forget(self) -> None:
        self._missed = [collections.deque([0.0] * RECENT, RECENT) for _ in range(2)]  # by walls, and by field cuts

    def see(self, values: np.ndarray) -> None:
        self.least, self.greatest = min(self.least, values.min()), max(self.greatest, values.max())

    def at(self, value: float, terms: float) -> Tolerance:
        if self.eps is not None:
            return Tolerance.stated(self.eps, self.dtype.type(value))
        span, rounding = max(self.greatest - self.least, 0), max(np.finfo(self.dtype).eps, FINEST) * max(terms, TINY)
        # A gradient times a point that is far out is no term of the payoff's.
        sizes = np.array(
            [max(min(terms, self.nearby), abs(value)), abs(value), span, rounding, VANISHED * self.nearby, self.nearby]
        )
        return Tolerance.default(Sizes(*sizes), np)

    @property
    def level(self) -> float:
        """It is no use to go far under the field cuts' own errors."""
        return max(LEVEL * float(self.tolerance.desired), min(self._missed[1]) / 2)

    @property
    def for_plane(self) -> float:
        return ERROR_SHARE * float(self.tolerance.desired)

    @property
    def for_wall(self) -> float:
        """As a share of its slack at the set's centre. A default eps may yet fall far."""
        most = DEFAULT_EPS * CANCELLED if self.eps is None else COARSEST
        return float(np.clip(self.for_plane / max(self.load, self.least_load, TINY), ULP, most))

    def passable(self, gap: float) -> float:
        """A wall's error that will do at this gap. On a curved set, nearer walls will have replaced it by the end."""
        return min(self.for_wall * gap / (AHEAD * float(self.tolerance.desired) + TINY), COARSEST)

    def _wanted(self) -> tuple[float, float]:
        return self.for_wall, 2 * self.for_plane

    def noted(self, cut: Cuts) -> Cuts:
        kind, charge = int(cut.is_field[0]), cut.whole_charges().sum()
        self._missed[kind].append(charge if charge > self._wanted()[kind] else 0.0)
        return cut

    def is_outdated(self, cuts: Cuts) -> np.ndarray:
        reached = np.maximum(self._wanted(), [sorted(missed)[RECENT // 2] for missed in self._missed])
        return cuts.whole_charges().sum(1) > OUTDATED * reached[cuts.is_field.astype(int)]
