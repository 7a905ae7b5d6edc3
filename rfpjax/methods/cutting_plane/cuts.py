"""The cuts so far, and the bounds that weights on them give: Nemirovski, Onn and Rothblum's accuracy certificate.

Weigh the *field* cuts, made at points zᵢ inside the sets, by λ that sum to 1, and the walls by μ. For the mean point,

    F(x̄, y) ≤ Σ λᵢ F(zᵢ) + Σ λᵢ ∇ᵧF(zᵢ) · (y - yᵢ) + Σ μⱼ aⱼ · (pⱼ - y) + the cuts' errors,

for every y in its set, and likewise for x. Where the weights balance the normals, the right side is a constant.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rfpjax.methods.cutting_plane.body import Body
from rfpjax.methods.cutting_plane.field import Slope
from rfpjax.methods.cutting_plane.walls import Wall

# What the weights leave unbalanced is charged over this many times the frame: of a bounded set, and of an endless one.
REACH, ENDLESS_REACH = 30.0, 1e6


class Cuts(NamedTuple):
    """Each array has a row for each cut. Those with a column for each player are (m, 2)."""

    normals: np.ndarray  # (m, n) in x and y together
    points: np.ndarray  # (m, n)
    offsets: np.ndarray  # each player's part of `normal · (point - origin)`
    charges: np.ndarray
    errors: np.ndarray  # to be multiplied by the frames' reach
    frames: np.ndarray
    values: np.ndarray  # (m,) the payoff, or NaN for a wall
    terms: np.ndarray  # (m,)

    @staticmethod
    def of_field(bodies: Sequence[Body], points: Any, slopes: Sequence[Slope], value: float, terms: float) -> Cuts:
        normals, charges, errors = zip(*slopes, strict=True)
        offsets = [normal @ (point - body.origin) for normal, point, body in zip(normals, points, bodies, strict=True)]
        whole = np.concatenate(normals), np.concatenate(points), offsets, charges, errors, [b.frame for b in bodies]
        return Cuts(*(np.array([part]) for part in (*whole, value, terms)))

    @staticmethod
    def of_wall(bodies: Sequence[Body], seat: int, wall: Wall) -> Cuts:
        points, slopes = [body.origin for body in bodies], [Slope(0 * body.origin, 0.0, 0.0) for body in bodies]
        points[seat], slopes[seat] = wall.point, Slope(wall.normal, wall.charge, wall.error)
        cut = Cuts.of_field(bodies, points, slopes, np.nan, 0.0)
        cut.frames[0, seat] = wall.frame
        return cut

    @staticmethod
    def none(size: int) -> Cuts:
        pairs = (np.zeros((0, 2), kind) for kind in (float, float, float, object))
        return Cuts(np.zeros((0, size)), np.zeros((0, size)), *pairs, np.zeros(0), np.zeros(0))  # type: ignore[call-arg]

    def joined(self, *others: Cuts) -> Cuts:
        return Cuts(*map(np.concatenate, zip(self, *others, strict=True)))

    def where(self, chosen: np.ndarray) -> Cuts:
        return Cuts(*(part[chosen] for part in self))

    @property
    def is_field(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def slack(self, offset: np.ndarray) -> np.ndarray:
        """(m,) At this offset from the origin."""
        return self.offsets.sum(1) - self.normals @ offset

    def whole_charges(self) -> np.ndarray:
        """(m, 2)"""
        return self.charges + self.errors * np.array([frame.reach for frame in self.frames.flat]).reshape(-1, 2)


class Certificate(NamedTuple):
    point: np.ndarray  # x and y together
    lower: float
    upper: float
    terms: float
    load: float  # the walls' weight

    @property
    def gap(self) -> float:
        return self.upper - self.lower


def shortfalls(cuts: Cuts, weights: np.ndarray, bodies: Sequence[Body]) -> np.ndarray:
    """(2,) The greatest weighted sum of the cuts' slacks, without their errors, over each player's set."""
    found = weights @ cuts.offsets
    for seat, residual in enumerate(np.split(weights @ cuts.normals, [len(bodies[0].origin)])):
        body = bodies[seat]
        reach = ENDLESS_REACH if body.endless.any() else REACH
        found[seat] += reach * np.linalg.norm(residual @ body.frame.axes) - residual @ (body.frame.centre - body.origin)
    return found


def certificate(cuts: Cuts, weights: np.ndarray, bodies: Sequence[Body]) -> Certificate | None:
    is_field = cuts.is_field
    if not 0 < (total := weights[is_field].sum()) < np.inf:
        return None
    weights = weights / total
    regrets, own = shortfalls(cuts, weights, bodies) + weights @ cuts.whole_charges(), weights[is_field]
    # Far from the origin, a mean of offsets keeps more digits than a mean of points.
    points, values = cuts.points[is_field], cuts.values[is_field]
    point, value = points[-1] + own @ (points - points[-1]), values[-1] + own @ (values - values[-1])
    return Certificate(
        point, value - regrets[0], value + regrets[1], own @ cuts.terms[is_field], weights[~is_field].sum()
    )
