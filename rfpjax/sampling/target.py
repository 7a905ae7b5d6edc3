"""A density on a set, and a sweep on it that does not repeat the matrix products of its functions."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.sampling.frame import Frame, Moments
from rfpjax.sampling.noise import Noise
from rfpjax.sampling.walks import Walk, Walkers
from rfpjax.sampling.wall_frame import WhitenedWalls, along, count_walls
from rfpjax.sets import ConvexSet
from rfpjax.sets.base import require_membership
from rfpjax.tracing import over_columns
from rfpjax.tracing.carried import Split, split

# Carried values are renewed, and the points checked, once a sweep. A shorter sweep than this saves nothing.
LEAST_STEPS = 8
# A point that rounding has put outside goes this share of the way back.
RETREAT = 0.1


class Moved(NamedTuple):
    """The chains after a sweep."""

    points: Array  # (n, K)
    energies: Array  # (K,)
    outcomes: Array  # (d, laps * K) of each first try
    checks: Array  # membership tests for each chain, beyond those of its steps


class Density(Protocol):
    """What the chains need of the density ∝ exp(-beta * energy) that they sample."""

    @property
    def beta(self) -> Array: ...

    def inside(self, points: Array) -> Array:
        """(K,) The membership test of points (n, K)."""

    def energies(self, points: Array) -> Array:
        """(K,) Their energies, up to a constant."""

    def orient(self, frame: Frame, fit: Moments) -> Frame:
        """The frame with its axes along the set's walls, where those are known."""

    def sweep(self, walk: Walk, walkers: Walkers, steps: Array, noise: Noise, laps: int) -> Moved:
        """Move along each of `steps` (d, n) in turn, `laps` times over."""


class Target(NamedTuple):
    """The density ∝ exp(-beta * energy) on a set."""

    region: ConvexSet
    energy: Callable[[Array], Array]  # of one flat point. +inf is a density of zero, and NaN or -inf is a fault
    beta: Array
    slope: Array | None = None  # (n,) the gradient, if the energy is affine: a step then never calls `energy`

    @property
    def checked(self) -> bool:
        return False

    def inside(self, points: Array) -> Array:
        return over_columns(self.region.inside, points)

    def energies(self, points: Array) -> Array:
        return over_columns(self.energy, points)

    def rises(self, steps: Array) -> Array | None:
        return None if self.slope is None else self.beta * linalg.dot(steps, self.slope)

    def chords(self, points: Array, step: Array) -> tuple[Array, Array] | None:
        chord = require_membership(self.region, "Sampling").chord
        return None if chord is None else jax.vmap(chord, (1, None))(points, step)

    def orient(self, frame: Frame, fit: Moments) -> Frame:
        return (
            along(WhitenedWalls.of(self.region, frame.center, frame.basis), frame, fit)
            if count_walls(self.region)
            else frame
        )

    def sweep(self, walk: Walk, walkers: Walkers, steps: Array, noise: Noise, laps: int) -> Moved:
        moved = self.advance(walk, walkers, steps, noise, laps)
        return moved if self.slope is None else moved._replace(energies=self.energies(moved.points))

    def advance(self, walk: Walk, walkers: Walkers, steps: Array, noise: Noise, laps: int = 1) -> Moved:
        """`sweep`, but an affine energy is left as it was."""
        start, long = walkers.points, len(steps) >= LEAST_STEPS
        test = split(self.region.inside, start[:, 0]) if long else Split.whole(self.region.inside)
        energy = split(self.energy, start[:, 0]) if long and self.slope is None else Split.whole(self.energy)
        steps = jnp.tile(steps, (laps, 1))
        if not test.size and not energy.size:
            swept = walk.sweep(self, walkers, steps, noise)
            return Moved(*swept.walkers, _by_axis(swept.outcomes, laps), jnp.zeros((), start.dtype))

        reads_point = test.reads_point or (self.slope is None and energy.reads_point)
        lifted = _Lifted(self, test, energy, steps, len(start) if reads_point else 0)
        rates = over_columns(lambda step: jax.jvp(lifted.lift, (start[:, 0],), (step,))[1], steps.T).T
        swept = walk.sweep(lifted, walkers._replace(points=over_columns(lifted.lift, start)), rates, noise)
        points = lifted.points(swept.walkers.points) if reads_point else start + linalg.dot(steps.T, swept.moves)
        points = self._vouched(points, start)
        energies = self.energies(points) if self.slope is None else walkers.energies
        return Moved(points, energies, _by_axis(swept.outcomes, laps), jnp.full((), 2, start.dtype))

    def _vouched(self, points: Array, start: Array) -> Array:
        """Carried values round in their own way, so the true test has the last word.

        A cold chain is often within rounding of some wall. To send it back to its start each time would stall it.
        """
        points = jnp.where(linalg.stored(self.inside(points)), points, points + RETREAT * (start - points))
        return jnp.where(linalg.stored(self.inside(points)), points, start)


def _by_axis(outcomes: Array, laps: int) -> Array:
    return jnp.concatenate(jnp.split(outcomes, laps), 1)


class _Lifted(NamedTuple):
    """A target as a function of rows that are affine in the point.

    They are the point itself if anything still reads it, the values that the test carries, and those of the energy.
    """

    target: Target
    test: Split
    energy: Split
    steps: Array  # (d, n) of the point
    size: int  # how many rows hold the point

    @property
    def beta(self) -> Array:
        return self.target.beta

    @property
    def checked(self) -> bool:
        return True

    def lift(self, point: Array) -> Array:
        parts = point[: self.size], self.test.values(point), self.energy.values(point)
        return jnp.concatenate([part for part in parts if len(part)])

    def points(self, rows: Array) -> Array:
        return rows[: self.size].astype(self.steps.dtype)

    def _finish(self, part: Split, start: int, rows: Array) -> Array:
        return over_columns(lambda row: part.rest(self.points(row), row[start : start + part.size]), rows)

    def inside(self, rows: Array) -> Array:
        return self._finish(self.test, self.size, rows)

    def energies(self, rows: Array) -> Array:
        return self._finish(self.energy, self.size + self.test.size, rows)

    def rises(self, _: Array) -> Array | None:
        return self.target.rises(self.steps)

    def chords(self, rows: Array, rates: Array) -> tuple[Array, Array] | None:
        # A chord would repeat the very products that the test carries.
        return None if self.test.size else self.target.chords(self.points(rows), self.points(rates))
