"""The gradients of the two losses at a point inside the sets: exact where they are known, and otherwise measured."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rfpjax.methods.cutting_plane.body import Body
from rfpjax.methods.cutting_plane.functions import TINY, ULP, Payoff
from rfpjax.methods.cutting_plane.secants import Secants, rotation
from rfpjax.methods.cutting_plane.stencils import cross

# The ulps of the payoff's terms by which a value or a gradient may be off.
VALUE_ULPS = 2.0


class Slope(NamedTuple):
    """One player's loss is at least `here + gradient · (v - point) - charge - error × frame.reach` on the set."""

    gradient: np.ndarray
    charge: float
    error: float


class _Loss:
    def __init__(self, field: Field, seat: int, points: Sequence[np.ndarray], value: float) -> None:
        self.field, self.seat, self.body = field, seat, field.bodies[seat]
        self.own, self.other, self.here = points[seat], points[1 - seat], -value if seat else value
        self.inward = self.body.frame.inverse @ (self.body.frame.centre - self.own)
        self.rounding = VALUE_ULPS * field.payoff.ulp * max(field.terms(points, value), ULP * field.variation, TINY)

    def _points(self, offsets: np.ndarray) -> np.ndarray:
        return self.own + offsets @ self.body.frame.axes.T

    def values(self, offsets: np.ndarray, tolerance: float) -> np.ndarray | None:
        points = self._points(offsets)
        return self.field.payoff.losses(self.seat, points, self.other) if self.body.inside(points).all() else None

    def dips_below(self, offsets: np.ndarray, levels: np.ndarray) -> bool:
        points = self._points(offsets)
        inside = self.body.inside(points)
        losses = self.field.payoff.losses(self.seat, points[inside], self.other)
        return bool(np.any(losses + VALUE_ULPS * self.field.payoff.ulp * np.abs(losses) < levels[inside]))


class Field:
    def __init__(self, payoff: Payoff, bodies: Sequence[Body]) -> None:
        self.payoff, self.bodies = payoff, bodies
        self.variation = 0.0  # about how much the last planes rise across the sets
        self._gradients = [np.zeros_like(body.start) for body in bodies]
        self._secants = [Secants(body.random) for body in bodies]

    def terms(self, points: Sequence[np.ndarray], value: float) -> float:
        """What can be known of the size of the payoff's terms, by the last gradients."""
        return max(abs(value), sum(np.abs(g) @ np.abs(point) for g, point in zip(self._gradients, points, strict=True)))

    def slopes(self, points: Sequence[np.ndarray], value: float, wanted: float) -> list[Slope]:
        if self.payoff.has_gradients:
            gradients = self.payoff.gradients(*points)
            found = [self._exact(*each) for each in zip(self.bodies, points, gradients, strict=True)]
        else:
            found = [self._measured(seat, points, value, wanted) for seat in (0, 1)]
        self._gradients = [slope.gradient for slope in found]
        rises = (np.linalg.norm(g @ body.frame.axes) for g, body in zip(self._gradients, self.bodies, strict=True))
        self.variation = float(sum(rises))
        return found

    def _exact(self, body: Body, point: np.ndarray, gradient: np.ndarray) -> Slope:
        error = VALUE_ULPS * self.payoff.ulp * float(np.linalg.norm(np.abs(gradient) @ np.abs(body.frame.axes)))
        return Slope(
            body.along(gradient), error * body.frame.radius(point) + body.slack * np.abs(gradient).sum(), error
        )

    def _measured(self, seat: int, points: Sequence[np.ndarray], value: float, wanted: float) -> Slope:
        body = self.bodies[seat]
        if not body.dimension:
            return Slope(np.zeros_like(points[seat]), 0.0, 0.0)
        axes, radius = rotation(body.random, body.dimension), body.frame.radius(points[seat])
        plane = self._secants[seat].plane(
            _Loss(self, seat, points, value), cross, axes, wanted, radius + body.frame.reach
        )
        gradient, error = plane.slope @ body.frame.inverse, min(plane.error, 1 / TINY)
        return Slope(gradient, plane.depth + error * radius + body.slack * np.abs(gradient).sum(), error)
