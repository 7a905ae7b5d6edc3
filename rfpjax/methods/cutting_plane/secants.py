"""A plane below a convex function that is known by its values alone, and a bound on the plane's error.

A plane through nearby values is wrong where they straddle a kink or an edge. Convexity bounds that error by the *dip*,
which is how far the middle value lies under the others. So each plane comes with the most that it can rise above the
function for a unit of distance, and that is charged to the bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

# In the frame's units: the widest stencil, and the distances at which a plane is tested.
WIDEST, DISTANCES = 0.03, 0.5 * 10.0 ** -np.array([0, 0.6, 2, 4])
# Stencils tried for one plane, and in all, with those that the noise or the set's boundary spoiled.
TRIES, MOST_TRIES = 5, 40
# A stencil's size changes by at most this factor. One whose errors from noise and from bending are within it is best.
STRIDE = 4.0
# To leave a kink, a stencil moves aside by this many times its size.
ASIDE = 8.0
# What a failed test multiplies the noise by, and what a plane that passed does.
ALARM, CALM = 16.0, 0.8


class Surface(Protocol):
    """A convex function of offsets (K, k) from a point, in the frame's units."""

    here: float  # its value at the point
    rounding: float  # the least error in a value
    inward: np.ndarray  # (k,) an offset that is deep inside its domain

    def values(self, offsets: np.ndarray, tolerance: float) -> np.ndarray | None:
        """None if some offset is outside the domain."""

    def dips_below(self, offsets: np.ndarray, levels: np.ndarray) -> bool:
        """Whether it is under the level at any of the offsets that are in the domain."""


class Stencil(NamedTuple):
    """Unit offsets, the first of which is 0."""

    offsets: np.ndarray
    gain: float  # the slope's error for an error of 1 in each value
    dips: Callable[[np.ndarray], np.ndarray]  # of the values. The norm of the result bounds the slope's error
    scale: float  # the slope is this times the offsets' sum, weighted by the values

    @staticmethod
    def cross(axes: np.ndarray) -> Stencil:
        """Both ways along each axis. Any subgradient lies between the two differences."""
        size = len(axes)
        offsets = np.vstack([np.zeros(size), axes, -axes])
        return Stencil(offsets, 2 * size**0.5, lambda f: (f[1 : size + 1] + f[size + 1 :]) / 2 - f[0], 1 / 2)

    @staticmethod
    def simplex(axes: np.ndarray) -> Stencil:
        """A regular one, with half the points. The middle is a mean of any far point and some vertices, so the function
        is under the vertices' plane by at most the dip, times k + 1, times the far point's largest barycentric weight.
        """
        size = len(axes)
        corners = np.vstack([axes, (1 - (size + 1) ** 0.5) * axes.mean(0)])
        corners -= corners.mean(0)
        offsets = np.vstack([np.zeros(size), corners / np.linalg.norm(corners[0])])
        return Stencil(
            offsets, 2 * size + size**0.5, lambda f: size * (f[1:].mean(keepdims=True) - f[0]), size / (size + 1)
        )


class Plane(NamedTuple):
    """At each offset v, the function is at least `here - depth + slope · v - error |v|`."""

    slope: np.ndarray
    depth: float
    error: float

    def charge(self, reach: float) -> float:
        return self.depth + self.error * reach


class Secants:
    """Measures the planes of one function, and remembers its noise and the stencil that suited it."""

    def __init__(self, random: np.random.Generator) -> None:
        self.random, self.noise = random, 0.0
        self._share = 1.0  # of the size at which noise would take half of what may be charged
        self._retreat = 4.0  # the share of the way inward that a stencil moves, over its size

    def plane(self, surface: Surface, stencil: Stencil, wanted: float, reach: float) -> Plane:
        """One whose charge at a distance of `reach` is within `wanted`, or else the best that was found."""
        best, aside, tries = Plane(np.zeros_like(surface.inward), 0.0, np.inf), 0.0, 0
        self._share = min(2 * self._share, 1)
        for _ in range(MOST_TRIES):
            noise = max(self.noise, surface.rounding)
            widest = min(2 * stencil.gain * noise * reach / wanted, WIDEST, 1 / self._retreat)
            size = self._share * widest
            base = min(self._retreat * size * (1 + aside), 1) * surface.inward + aside * size * self._direction(stencil)
            values = surface.values(base + size * stencil.offsets, noise)
            if values is None:
                self._retreat *= 2
                aside = 0
                continue
            dips, slope = stencil.dips(values), stencil.scale * (values - values[0]) @ stencil.offsets / size
            if -dips.min() > stencil.gain * noise:  # No convex function has these values.
                self.noise = 2 * -dips.min() / stencil.gain
                self._share = 1
                continue
            bent, blurred = np.linalg.norm(dips) / size, stencil.gain * noise / size
            depth = (
                max(surface.here - values[0] + slope @ base, 0) + (bent + blurred) * np.linalg.norm(base) + 2 * noise
            )
            plane = Plane(slope, depth, bent + blurred)
            if plane.charge(reach) < best.charge(reach):
                if not self.holds(surface, plane):  # Below the steps of a rounded function, the values look exact.
                    self.noise, self._share = ALARM * noise, 1
                    continue
                best = plane
            tries, balance = tries + 1, blurred * reach / (bent * reach + depth)
            is_balanced = balance >= 1 / STRIDE and (balance <= STRIDE**2 or self._share == 1)
            if best.charge(reach) <= wanted or is_balanced or tries == TRIES:
                break
            aside = ASIDE if balance < STRIDE**-4 else 0
            if tries > 1 or not aside:
                self._share = min(self._share * np.clip(balance**0.5, STRIDE**-2, STRIDE), 1)
        self.noise *= CALM
        return best

    def _direction(self, stencil: Stencil) -> np.ndarray:
        way = self.random.normal(size=stencil.offsets.shape[1])
        return way / np.linalg.norm(way)

    def holds(self, surface: Surface, plane: Plane) -> bool:
        """Test the plane both ways along a random line, near and far."""
        way = self.random.normal(size=len(plane.slope))
        way /= np.linalg.norm(way)
        offsets = np.vstack(
            [DISTANCES[:, None] * (surface.inward + sign * way / self._retreat * 4) for sign in (1, -1)]
        )
        levels = surface.here - plane.depth + offsets @ plane.slope - plane.error * np.linalg.norm(offsets, axis=1)
        return not surface.dips_below(offsets, levels - 2 * max(self.noise, surface.rounding))


def rotation(random: np.random.Generator, size: int, first: np.ndarray | None = None) -> np.ndarray:
    """Random orthonormal rows. If the `first` is given, the others only."""
    matrix = random.normal(size=(size, size))
    if first is not None:
        matrix[:, 0] = first
    return np.linalg.qr(matrix)[0].T[first is not None :]
