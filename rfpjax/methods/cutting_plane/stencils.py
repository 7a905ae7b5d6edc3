"""Patterns of nearby points, whose values give a convex function's slope and the error in that slope.

A plane through them is wrong where they straddle a kink or an edge. That shows in the *dip*, which is how far the
middle value lies under the others.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Reading(NamedTuple):
    slope: np.ndarray
    error: float  # of the slope, if the values are exact
    dip: float  # the least. It is negative only if they are not, or the function is not convex


class Stencil(NamedTuple):
    offsets: np.ndarray  # (K, k) of length at most 1. The first is 0
    gain: float  # the slope's error for an error of 1 in each value
    read: Callable[[np.ndarray], Reading]  # of the values less the first
    order: int = 1  # on a smooth function, the error falls as this power of the stencil's size


def simplex(axes: np.ndarray) -> Stencil:
    """A regular one. The middle is a mean of any far point and some vertices. So the function is under the vertices'
    plane by at most the dip, times k + 1, times the far point's largest barycentric weight."""
    size = len(axes)
    corners = np.vstack([axes, (1 - (size + 1) ** 0.5) * axes.mean(0)])
    corners -= corners.mean(0)
    corners /= np.linalg.norm(corners[0])

    def read(rises: np.ndarray) -> Reading:
        dip = rises[1:].mean()
        return Reading(size / (size + 1) * rises[1:] @ corners, size * abs(dip), dip)

    return Stencil(np.vstack([np.zeros(size), corners]), 2 * size + size**0.5, read)


def cross(axes: np.ndarray) -> Stencil:
    """Both ways along each axis. Any subgradient lies between the two differences."""

    def read(rises: np.ndarray) -> Reading:
        ahead, behind = rises[1:].reshape(2, -1)
        dips = (ahead + behind) / 2
        return Reading((ahead - behind) / 2 @ axes, float(np.linalg.norm(dips)), dips.min())

    return Stencil(np.vstack([np.zeros(len(axes)), axes, -axes]), 2 * len(axes) ** 0.5, read)


def five_point(axes: np.ndarray) -> Stencil:
    """The dip charges a smooth bend as if it were a kink. The third and fourth differences do not, and any one kink
    that spoils the slope shows in one of them."""

    def read(rises: np.ndarray) -> Reading:
        near, far = rises[1:].reshape(2, 2, -1)
        odd, even = (near[0] - near[1], far[0] - far[1]), (near.sum(0), far.sum(0))
        errors = np.abs(odd[1] - 2 * odd[0]) + np.abs(even[1] - 4 * even[0])
        return Reading((8 * odd[0] - odd[1]) / 6 @ axes, float(np.linalg.norm(errors)), even[0].min() / 2)

    return Stencil(np.vstack([np.zeros(len(axes)), axes / 2, -axes / 2, axes, -axes]), 6 * len(axes) ** 0.5, read, 2)
