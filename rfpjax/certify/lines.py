"""A function's values along a line through a set. They are the judge of every check: a derivative only points."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.numerics import backend, linalg
from rfpjax.numerics.pytree import mapped
from rfpjax.sets import ConvexSet

T = TypeVar("T")
# A value is trusted to this many times its ulps and the allowance for rounding.
MARGIN = 16
# A line is read at lengths that double at every second one, from this many widths, up to those of a simplex along an
# edge.
SHORTEST = 2.0**-14
# This many of the shortest lengths measure the rounding.
SAMPLES = 10
# Probes stand across a set, each this share of the way to its boundary.
PROBES, PROBE_SHARE = 8, 0.9
# A line passes this share of the way from the answer to a probe, or from the probes' centre to another.
NEAR_SHARE, CENTRE_SHARE = 2.0**-7, 0.25


class Site(NamedTuple):
    """Where one player's lines lie."""

    region: ConvexSet
    bases: Array  # (2, n) generic points: one near the answer, and one in the middle of the set
    widths: Array  # (n,) of the set along each coordinate, roughly
    tangent: Callable[[Array], Array]  # projects vectors (k, n), in units of the widths, onto the equalities
    rounding: Array  # in a value at the answer

    @staticmethod
    def of(region: ConvexSet, answer: Array, probes: Array, rounding: Array) -> Site:
        centre = sum(probes) / len(probes)
        widths = jnp.asarray(sum(jnp.abs(probes - centre)) / len(probes))
        if region.can_be_unbounded:
            widths = jnp.maximum(widths, jnp.abs(answer - centre) * region.unbounded())
        bases = jnp.stack([answer + NEAR_SHARE * (probes[0] - answer), centre + CENTRE_SHARE * (probes[1] - centre)])
        return Site(region, bases, *region.directions(widths), rounding)

    def unit(self, vector: Array) -> Array:
        """The vector on the equalities, with a largest entry of 1, or else 0."""
        return normalised(self.tangent(vector[None])[0])

    @property
    def lengths(self) -> np.ndarray:
        return (2.0 ** np.arange(np.log2(SHORTEST), np.log2(4 * len(self.widths)), 0.5)).astype(self.widths.dtype)

    def along(self, function: Callable[[Array], T], base: Array, unit: Array) -> T:
        """(1 + 2 J, ...) A function at the base, and at each length ahead and then behind."""
        lengths = np.concatenate([[0], self.lengths, -self.lengths]).astype(base.dtype)
        return mapped(lambda length: function(base + length * (self.widths * unit)), lengths, len(base))

    def line(self, function: Callable[[Array], Array], base: Array, unit: Array) -> Line:
        def value(point: Array) -> Array:
            inside = self.region.inside(point)
            return jnp.where(inside, function(jnp.where(inside, point, base)), jnp.nan)

        values = self.along(value, base, unit)
        here, values = values[0], values[1:].reshape(2, -1)
        # On the shortest chords a bulge is all rounding, which terms that cancel make far larger than the values' ulps.
        # It grows with the points.
        seen = worst(jnp.abs(bulge(here, values[:, : SAMPLES - 2], values[:, 2:SAMPLES])))
        growth = 1 + self.lengths * linalg.largest(jnp.abs(self.widths * unit)) / linalg.largest(jnp.abs(base))
        noise = 2 * seen * growth + self.rounding + linalg.ulp(base) * (jnp.abs(here) + jnp.abs(values))
        return Line(self.lengths, here, values, noise)


class Line(NamedTuple):
    lengths: np.ndarray  # (J,)
    here: Array
    values: Array  # (2, J) ahead and behind. They are NaN outside the set
    noise: Array  # (2, J) the rounding in each


def normalised(vector: Array) -> Array:
    return vector / jnp.maximum(linalg.largest(jnp.abs(vector)), jnp.finfo(vector.dtype).tiny)


def noise(rounding: Array, *values: Array) -> Array:
    """What rounding can do to a sum or difference of these values."""
    return MARGIN * (rounding + linalg.ulp(rounding) * sum(map(jnp.abs, values)) / len(values))


def bulge(first: Array, middle: Array, last: Array) -> Array:
    """How far a function passes above the middle of its chord. It is at most 0 for a convex one."""
    return middle - (first + last) / 2


def worst(found: Array) -> Array:
    """The largest entry that is a positive number, or 0."""
    return linalg.largest(jnp.where(found > 0, found, 0).ravel())


def only_if(needed: Array, find: Callable[[], Array], like: Array) -> Array:
    """`find()`, or 0. Nearly every solve skips it."""
    return jnp.where(needed, lax.cond(backend.anywhere(needed), find, lambda: jnp.zeros_like(like)), 0)
