"""A plane below a convex function that is known by its values alone.

Each comes with the most that it can rise above the function for a unit of distance, which is charged to the bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from rfpjax.methods.cutting_plane.stencils import Stencil, five_point

# In the frame's units: the widest stencil, and the distances at which a plane is tested.
WIDEST, DISTANCES = 0.15, 0.5 * 10.0 ** -np.array([0, 0.6, 2, 4])
# Stencils tried for one plane, and in all, with those that the noise or the set's boundary spoiled.
TRIES, MOST_TRIES = 5, 40
# A stencil's size changes by at most this factor. One whose errors from noise and from bending are within it is best.
STRIDE = 4.0
# To leave a kink, a stencil moves aside by this many times its size.
ASIDE = 8.0
# What a failed test multiplies the noise by, and what each new plane does.
ALARM, CALM = 16.0, 0.8
# The five-point stencil is tried if the cheap one misses by this factor. If it then wins by as much, it takes the next
# so many planes alone.
STUBBORN, RESPITE = 1.5, 10


class Surface(Protocol):
    """A convex function of offsets (K, k) from a point, in the frame's units."""

    here: float  # its value at the point
    rounding: float  # the least error in a value
    inward: np.ndarray  # (k,) an offset that is deep inside its domain

    def values(self, offsets: np.ndarray, tolerance: float) -> np.ndarray | None:
        """None if some offset is outside the domain."""

    def dips_below(self, offsets: np.ndarray, levels: np.ndarray) -> bool:
        """Whether it is under the level at any of the offsets that are in the domain."""


class Plane(NamedTuple):
    """At each offset v, the function is at least `here - depth + slope · v - error |v|`."""

    slope: np.ndarray
    depth: float
    error: float

    def charge(self, reach: float) -> float:
        return self.depth + self.error * reach


UNKNOWN = Plane(np.zeros(0), 0.0, np.inf)


class Secants:
    """Measures the planes of one function, and remembers its noise and the stencil that suited it."""

    def __init__(self, random: np.random.Generator) -> None:
        self.random, self.noise = random, 0.0
        self._shares = {1: 1.0, 2: 1.0}  # by order: of the size at which noise would take half of what may be charged
        self._retreat = 4.0  # the share of the way inward that a stencil moves, over its size
        self._bent = 0  # planes for which the cheap stencil is not worth trying

    def plane(
        self,
        surface: Surface,
        cheap: Callable[..., Stencil],
        axes: np.ndarray,
        wanted: float,
        reach: float,
        passable: float = 0,
    ) -> Plane:
        """One whose charge at a distance of `reach` is within `wanted`, or else the best that was found.

        A `passable` charge is not worth a dearer stencil.
        """
        self.noise *= CALM
        self._bent = max(self._bent - 1, 0)
        first = UNKNOWN if self._bent else self._search(surface, cheap(axes), wanted, reach)
        if first.charge(reach) <= max(STUBBORN * wanted, passable):
            return first
        second = self._search(surface, five_point(axes), wanted, reach)
        if STUBBORN * second.charge(reach) < first.charge(reach) < np.inf:
            self._bent = RESPITE
        best = min(first, second, key=lambda own: own.charge(reach))
        return best if best is not UNKNOWN else Plane(0 * surface.inward, 0.0, np.inf)

    def _search(self, surface: Surface, stencil: Stencil, wanted: float, reach: float) -> Plane:
        best, aside, tries, share = UNKNOWN, 0.0, 0, min(2 * self._shares[stencil.order], 1)
        for _ in range(MOST_TRIES):
            noise = max(self.noise, surface.rounding)
            size = share * min(2 * stencil.gain * noise * reach / wanted, WIDEST, 1 / self._retreat)
            base = min(self._retreat * size * (1 + aside), 1) * surface.inward + aside * size * self._way(surface)
            values = surface.values(base + size * stencil.offsets, noise)
            if values is None:
                self._retreat, aside = 2 * self._retreat, 0
                continue
            found = stencil.read(values - values[0])
            if -found.dip > 2 * noise:
                self.noise, share = -found.dip, 1
                continue
            slope, bent, blurred = found.slope / size, found.error / size, stencil.gain * noise / size
            depth = max(surface.here - values[0] + slope @ base, 0) + (bent + blurred) * np.linalg.norm(base)
            plane = Plane(slope, depth + 2 * noise, bent + blurred)
            if plane.charge(reach) < best.charge(reach):
                if not self.holds(surface, plane):  # Between the steps of a rounded function, the values look exact.
                    self.noise, share = ALARM * noise, 1
                    continue
                best = plane
            tries, balance = tries + 1, blurred * reach / (bent * reach + plane.depth)
            is_balanced = balance >= 1 / STRIDE and (balance <= STRIDE**2 or share == 1)
            if best.charge(reach) <= wanted or is_balanced or tries == TRIES:
                break
            aside = ASIDE if balance < STRIDE**-4 else 0
            if tries > 1 or not aside:
                share = min(share * np.clip(balance ** (1 / (1 + stencil.order)), STRIDE**-2, STRIDE), 1)
        self._shares[stencil.order] = share
        return best

    def _way(self, surface: Surface) -> np.ndarray:
        way = self.random.normal(size=len(surface.inward))
        return way / np.linalg.norm(way)

    def holds(self, surface: Surface, plane: Plane) -> bool:
        """Test the plane both ways along a random line, near and far."""
        way = self._way(surface) * min(4 / self._retreat, 1)
        offsets = np.vstack([DISTANCES[:, None] * (surface.inward + sign * way) for sign in (1, -1)])
        levels = surface.here - plane.depth + offsets @ plane.slope - plane.error * np.linalg.norm(offsets, axis=1)
        return not surface.dips_below(offsets, levels - 2 * max(self.noise, surface.rounding))


def rotation(random: np.random.Generator, size: int, first: np.ndarray | None = None) -> np.ndarray:
    """Random orthonormal rows. If the `first` is given, the others only."""
    matrix = random.normal(size=(size, size))
    if first is not None:
        matrix[:, 0] = first
    return np.linalg.qr(matrix)[0].T[first is not None :]
