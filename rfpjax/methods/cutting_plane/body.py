"""A player's set on the host: its equalities, its chords, and coordinates in which it is about a unit ball."""

from __future__ import annotations

import weakref

import numpy as np

from rfpjax.methods.cutting_plane.functions import ULP, Clock, Part, Stop, parts_of
from rfpjax.sets import ConvexSet
from rfpjax.sets.base import EQUALITY_TOLERANCE
from rfpjax.solution import RUNNING, Status

# A point further out than this in the frame becomes a landmark, and the frame is fitted again.
ROOM = 2.0
# An endless frame grows by landmarks this far out.
STRETCH = 1.05 * ROOM
# A chord is searched for in steps of this factor, between these lengths, and is then halved so many times.
GALLOP, SHORTEST, LONGEST, HALVINGS = 4.0, 1e-30, 1e30, 4
# Each pass moves the start to the mean of its chords' midpoints, which takes it off a facet or a corner.
PASSES = 3
# A chord of fewer ulps than this leaves no room to measure.
FLAT_ULPS = 64
# An equality is redundant if it is within this many ulps of the others' span.
RANK_ULPS = 16
# The middle of a symmetric set is on every kink, so the chords are shortened at random by up to this share.
JITTER = 0.1
# An endless coordinate has run away once it is this many times further out than its first scale.
RUNAWAY = 1e12
# Any set has, once it goes so far that rounding is this share of its width.
MOST_BLUR = 1e-3


class Frame:
    """The points `centre + axes @ w`. Its unit ball is the ellipsoid of the landmarks' scatter, and holds them all."""

    def __init__(self, centre: np.ndarray, axes: np.ndarray, inverse: np.ndarray) -> None:
        self.centre, self.axes, self.inverse = centre, axes, inverse
        self.reach = ROOM  # how far the set is known to extend, which later landmarks can raise

    def radius(self, point: np.ndarray) -> float:
        return float(np.linalg.norm(self.inverse @ (point - self.centre)))

    def blur(self, point: np.ndarray) -> float:
        """How far rounding can move a point."""
        return ULP * float(np.linalg.norm(np.abs(self.inverse) @ np.abs(point)))


class Body:
    frame: Frame

    def __init__(self, region: ConvexSet, dtype: np.dtype, clock: Clock, random: np.random.Generator) -> None:
        parts, self.start = parts_of(region, dtype, clock)
        self.parts = sorted(parts, key=lambda part: part.is_black_box)
        self.clock, self.random, self.tests = clock, random, 0
        self.endless = np.full(len(self.start), not region.bounded)
        for part in parts:
            self.endless[part.indices] &= part.endless
        self._solve_equalities(dtype if not all(part.is_black_box for part in parts) else np.dtype(float))
        self.landmarks: list[np.ndarray] = []
        self._frames: weakref.WeakSet[Frame] = weakref.WeakSet()

    def _solve_equalities(self, dtype: np.dtype) -> None:
        """The directions that keep them, and the start moved onto them."""
        size, blocks = len(self.start), [np.zeros((len(part.rows), len(self.start))) for part in self.parts]
        for part, block in zip(self.parts, blocks, strict=True):
            block[:, part.indices] = part.rows
        rows, targets = np.vstack(blocks), np.concatenate([part.targets for part in self.parts])
        lengths, miss = np.linalg.norm(rows, axis=1), targets - rows @ self.start
        allowed = EQUALITY_TOLERANCE * (
            np.abs(rows) @ (np.abs(self.start) + np.abs(self.start).max() / 64) + abs(targets)
        )
        self.meets_equalities, used = bool(np.all(np.abs(miss) <= allowed)), lengths > 0
        # How far a point of the set can be from an equality that was only inferred.
        self.slack = float(np.max(np.concatenate([p.slack for p in self.parts])[used] / lengths[used], initial=0))
        rows, miss = rows[used] / lengths[used, None], miss[used] / lengths[used]
        fixed = np.any(rows[np.count_nonzero(rows, axis=1) == 1] != 0, 0)
        tied = np.any(rows != 0, 0) & ~fixed
        left, values, right = np.linalg.svd(rows[:, tied])
        rank, loose = int(np.sum(values > RANK_ULPS * size**0.5 * np.finfo(dtype).eps)), ~(fixed | tied)
        self.basis = np.hstack([np.eye(size)[:, loose], np.eye(size)[:, tied] @ right[rank:].T])
        self._tied, self._normals, self.origin = tied, right[:rank], self.start.copy()
        self.origin[tied] += right[:rank].T @ (left[:, :rank].T @ miss / values[:rank])
        self._fixed = fixed

    @property
    def dimension(self) -> int:
        return self.basis.shape[1]

    def along(self, vector: np.ndarray) -> np.ndarray:
        """Its part along the set."""
        result = np.where(self._fixed, 0, vector)
        result[self._tied] -= self._normals.T @ (self._normals @ vector[self._tied])
        return result

    def restored(self, point: np.ndarray) -> np.ndarray:
        return self.origin + self.along(point - self.origin)

    def passes(self, part: Part, points: np.ndarray) -> np.ndarray:
        self.clock.tick()
        self.tests += len(points)
        return part.inside(points[:, part.indices]) if len(points) else np.zeros(0, bool)

    def inside(self, points: np.ndarray) -> np.ndarray:
        """(K,) A black box is asked only of the points that pass the other parts."""
        verdicts = np.ones(len(points), bool)
        for part in self.parts:
            verdicts[verdicts] = self.passes(part, points[verdicts])
        return verdicts

    def failing(self, point: np.ndarray) -> Part | None:
        return next((part for part in self.parts if not self.passes(part, point[None])[0]), None)

    def chords(self, point: np.ndarray, rays: np.ndarray, limit: float = LONGEST) -> tuple[np.ndarray, np.ndarray]:
        """(K,) Multiples of the rays (K, n) that are inside, and slightly longer ones that are not, or infinity.

        A ray along an endless coordinate stops at 1.
        """
        limits = np.where(np.any(rays[:, self.endless] != 0, 1), 1, limit)
        low, high = np.zeros(len(rays)), np.full(len(rays), np.inf)

        def ask(chosen: np.ndarray, lengths: np.ndarray) -> None:
            inside = self.inside(point + lengths[chosen, None] * rays[chosen])
            low[chosen] = np.where(inside, lengths[chosen], low[chosen])
            high[chosen] = np.where(inside, high[chosen], lengths[chosen])

        ask(low == 0, np.minimum(limits, 1))
        while (chosen := ((high == np.inf) & (low < limits)) | ((low == 0) & (high > SHORTEST))).any():
            ask(chosen, np.where(low > 0, np.minimum(GALLOP * low, limits), high / GALLOP))
        if np.any(low >= LONGEST):
            raise Stop(diverged=True)
        for _ in range(HALVINGS):
            ask(high < np.inf, (low + high) / 2)
        return low, high

    def begin(self, name: str) -> None:
        """A first frame, from the chords along the axes."""
        for part in self.parts:
            if part.fault not in (RUNNING, Status.UNBOUNDED):
                raise Stop(fault=int(part.fault))
        if not self.meets_equalities:
            raise ValueError(f"{name}'s interior point is outside the set: it does not meet the equalities A x = b.")
        point = next((own for own in (self.origin, self.start) if self.inside(own[None])[0]), None)
        if point is None and not self.parts[-1].is_black_box:  # It was on the boundary, and inside only by rounding.
            raise Stop(no_interior=True)
        if point is None:
            raise ValueError(f"{name}'s interior point is outside the set. Give a point for which `contains` is true.")
        self.origin, axes, far = point, self.basis.T, LONGEST * np.eye(len(point))[self.endless]
        self._half_lines = np.sum(~self.inside(point + np.vstack([far, -far])))
        for _ in range(PASSES if self.dimension else 0):
            ahead, behind = self.chords(point, np.vstack([axes, -axes]))[0].reshape(2, -1, 1)
            moved = self.restored(point + np.mean((ahead - behind) / 2 * axes, 0))
            if np.all(np.minimum(ahead, behind) > JITTER * (ahead + behind)) or self.failing(moved):
                break
            point, axes = moved, axes * np.where(ahead + behind > 0, (ahead + behind) / 2, 1)
        self.frame_at(point, axes)

    def frame_at(self, point: np.ndarray, axes: np.ndarray) -> None:
        """Begin the landmarks anew, with the ends of the chords along these axes (d, n)."""
        rays = np.vstack([axes, -axes])
        moves = rays * (self.chords(point, rays)[0] * self.random.uniform(1 - JITTER, 1, len(rays)))[:, None]
        widths = np.linalg.norm(moves[: len(axes)] - moves[len(axes) :], axis=1)
        if np.any(widths <= FLAT_ULPS * np.maximum(ULP * np.abs(self.basis.T) @ np.abs(point), SHORTEST)):
            raise Stop(no_interior=True)
        self.frame = Frame(point, self.basis * widths, self.basis.T / widths[:, None])
        self.landmarks = list(point + moves) or [point]
        self._fit()
        self._first = self.frame

    def _fit(self) -> None:
        old, centre = self.frame, self.restored(np.mean(self.landmarks, 0))
        if self.dimension:
            root = np.transpose(np.linalg.qr((np.array(self.landmarks) - centre) @ old.inverse.T, mode="r"))
            self.frame = Frame(centre, old.axes @ root, np.linalg.solve(root, old.inverse))
            if self.failing(centre):  # It is a mean of points inside.
                raise Stop(not_convex=True)
        self._frames.add(self.frame)

    def note(self, *points: np.ndarray) -> bool:
        """Take in points inside, and say whether the frame had to grow."""
        far = [point for point in points if self.frame.radius(point) > ROOM]
        if self.endless.any() and any(self._first.radius(point) > RUNAWAY for point in far):
            raise Stop(diverged=True)
        if far:
            for frame in self._frames:
                frame.reach = max(frame.reach, *map(frame.radius, far))
            self.landmarks += far
            self._fit()
            if max(map(self.frame.blur, far)) > MOST_BLUR:
                raise Stop(diverged=True)
        return bool(far)

    def is_outgrown(self, point: np.ndarray) -> bool:
        """Whether the endless coordinates are further from the origin than the frame allows for.

        A bound on one side pushes its coordinate about a unit away, whatever the frame.
        """
        radius = np.linalg.norm(self.frame.inverse @ np.where(self.endless, point - self.origin, 0))
        return bool(radius**2 > ROOM**2 + self._half_lines)

    def stretch(self) -> None:
        """Let the endless coordinates grow, all alike. One that was left behind would hide its slope in the noise."""
        if not self.endless.any():
            return
        moves = (
            np.eye(len(self.origin))[self.endless]
            / np.linalg.norm(self.frame.inverse[:, self.endless], axis=0)[:, None]
        )
        points = self.frame.centre + STRETCH * np.vstack([moves, -moves])
        self.note(*points[self.inside(points)])

    def probes(self, count: int) -> np.ndarray:
        """(K, n) Points near the boundary: on random rays from the centre, and landmarks."""
        centre, rays = self.frame.centre, self.random.normal(size=(count, self.dimension)) @ self.frame.axes.T
        if not self.dimension:
            return np.tile(centre, (2 * count, 1))
        rays /= self.dimension**0.5
        ends = centre + rays * self.chords(centre, rays)[0][:, None]
        return np.vstack([ends, np.array(self.landmarks)[self.random.integers(len(self.landmarks), size=count)]])
