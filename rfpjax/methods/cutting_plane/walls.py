"""Planes that part a point from a set: from an inequality where one can be read, and otherwise by bisection.

Seen along parallel rays, the boundary is the graph of a convex function, whose secant plane is the wall.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rfpjax.methods.cutting_plane.body import ROOM, Body, Frame
from rfpjax.methods.cutting_plane.functions import HALVINGS, TINY, ULP, Part
from rfpjax.methods.cutting_plane.secants import Plane, Secants, rotation
from rfpjax.methods.cutting_plane.stencils import simplex

# The ulps of a point by which a test's own rounding may move the boundary.
TEST_ULPS = 2.0
# A ray's bracket grows by this factor if the boundary was not in it.
WIDEN = 16.0
# The error of an exact wall is checked to this share of the set's size.
CHECKED = 1e-6


class Wall(NamedTuple):
    """On the set, `normal · (v - point) ≤ charge + error × frame.reach`. The frame's centre has a slack of 1."""

    normal: np.ndarray
    point: np.ndarray
    charge: float
    error: float
    frame: Frame


class _Boundary:
    """How far the boundary of one part falls short of a plane through a point on it, along parallel rays."""

    here = 0.0

    def __init__(self, walls: Walls, part: Part, point: np.ndarray) -> None:
        self.walls, self.part, self.point, frame = walls, part, point, walls.body.frame
        # Only the directions that move the part's coordinates count.
        span = np.eye(len(frame.inverse))
        if len(part.indices) < len(point):
            rows = frame.axes[part.indices]
            _, values, right = np.linalg.svd(rows / (np.linalg.norm(rows, axis=1)[:, None] + TINY), False)
            span = right[values > len(point) * ULP * values[0]]
        offset = span @ (frame.inverse @ (point - frame.centre))
        self.length = float(np.linalg.norm(offset))
        axes = np.vstack([offset / self.length, rotation(walls.body.random, len(span), offset)]) @ span
        self.moves, self.forms, self.inward = axes @ frame.axes.T, axes @ frame.inverse, np.zeros(len(span) - 1)
        self.rounding = TEST_ULPS * (frame.blur(point) / len(offset) ** 0.5 + ULP * self.length)

    def _passes(self, bases: np.ndarray, depths: np.ndarray) -> np.ndarray:
        return self.walls.body.passes(self.part, self.point + (bases - depths[:, None] * self.moves[0]))

    def values(self, offsets: np.ndarray, tolerance: float) -> np.ndarray | None:
        bases, distance = offsets @ self.moves[1:], np.linalg.norm(offsets, axis=1).max()
        depths, is_open = np.zeros(len(offsets)), np.ones(len(offsets), bool)
        width = self.walls.steepness * distance + 8 * tolerance
        while is_open.any():
            width, own = min(width, self.length), bases[is_open]
            found, step = np.zeros(len(own)), width
            for _ in range(max(math.ceil(math.log2(width / tolerance)), 2)):
                step /= 2
                found += np.where(self._passes(own, found), -step, step)
            depths[is_open] = found
            is_open[is_open] = np.abs(found) >= width - 1.5 * step
            if is_open.any() and width >= self.length:
                return None
            width *= WIDEN
        self.walls.steepness = max(4 * np.abs(depths).max() / distance, self.walls.steepness / 2)
        return depths

    def dips_below(self, offsets: np.ndarray, levels: np.ndarray) -> bool:
        bases = offsets @ self.moves[1:]
        inside = self._passes(bases, levels)
        if inside.any():
            self.walls.witnesses[:] = self.point + (bases - levels[:, None] * self.moves[0])[inside]
        return bool(inside.any())


class Walls:
    def __init__(self, body: Body) -> None:
        self.body, self.steepness = body, 1.0
        self.witnesses: list[np.ndarray] = []  # points inside that were beyond a wall
        self._secants = {id(part): Secants(body.random) for part in body.parts}

    def separate(self, part: Part, outer: np.ndarray, precision: float, passable: float) -> Wall:
        """The wall that a ray from the centre meets on its way to a point outside the part."""
        body, inner = self.body, self.body.frame.centre
        point, normal = self._read(part, inner, outer) or (self._bisect(part, inner, outer), None)
        if body.frame.radius(point) > ROOM and (len(body.parts) == 1 or not body.failing(point)):
            body.note(point)
        frame = body.frame
        if normal is not None and part.is_convex:
            return self._wall(normal, point, ULP * np.abs(normal) @ np.abs(point), 0.0)
        surface, secants = _Boundary(self, part, point), self._secants[id(part)]
        size, reach = len(surface.inward), frame.radius(point) + frame.reach
        if normal is not None and size:  # A custom rule, or a set that is not convex, can make it wrong.
            rise, *slope = surface.moves @ normal
            if rise > 0 and secants.holds(surface, Plane(np.array(slope) / rise, 0.0, CHECKED)):
                return self._wall(normal, point, ULP * np.abs(normal) @ np.abs(point), 0.0)
        plane = Plane(surface.inward, surface.rounding, 0.0)
        if size:
            plane = secants.plane(
                surface, simplex, np.eye(size), precision * surface.length, reach, passable * surface.length
            )
        normal = surface.forms[0] + plane.slope @ surface.forms[1:]
        error = min(plane.error, 1 / ULP)
        return self._wall(normal, point, plane.depth + error * frame.radius(point), error)

    def _wall(self, normal: np.ndarray, point: np.ndarray, charge: float, error: float) -> Wall:
        slack = normal @ (point - self.body.frame.centre)
        return Wall(normal / slack, point, charge / slack, error / slack, self.body.frame)

    def _read(self, part: Part, inner: np.ndarray, outer: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        if part.wall is None:
            return None
        last, slack, gradient = part.wall(inner[part.indices], outer[part.indices])
        move, normal = (outer - inner)[part.indices], np.zeros_like(inner)
        if not (np.isfinite(slack) and np.isfinite(gradient).all() and gradient @ move < 0):
            return None
        longest, normal[part.indices] = np.abs(move).argmax(), -gradient
        point = inner + (last - inner[part.indices])[longest] / move[longest] * (outer - inner)
        point[part.indices] = last
        return point, self.body.along(normal)

    def _bisect(self, part: Part, inner: np.ndarray, outer: np.ndarray) -> np.ndarray:
        for _ in range(HALVINGS + math.ceil(math.log2(max(self.body.frame.radius(outer), 1)))):
            middle = (inner + outer) / 2
            inner, outer = (middle, outer) if self.body.passes(part, middle[None])[0] else (inner, middle)
        return inner
