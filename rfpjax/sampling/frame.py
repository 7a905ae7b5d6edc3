"""Coordinates in which a cloud of chains is round, and the axes along which it moves.

The coordinates are ordered from narrow to wide before a triangular whitening. An axis then never moves a coordinate
that is narrower than its own, so a cloud that is pressed against many facets at once still takes full steps.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.linalg import Echelon

# A regression coefficient within this many standard errors of zero is sampling noise, and leaves the axes.
SIGNIFICANT = 3.0
# Dropping coefficients may grow a coordinate's residual variance by this share, beyond what chance explains.
SPARSITY_COST = 0.25


class Frame(NamedTuple):
    """Rows beyond the set's dimension are zero."""

    center: Array  # (n,)
    whiten: Array  # (d, n) maps an offset from the centre to coordinates of unit covariance
    basis: Array  # (d, n) maps them back
    axes: Array  # (d, n) like `basis`, without the noise
    leads: Array  # (d, n + W) one-hot: the narrowest coordinate that each axis moves, or the wall that it leaves
    plane: Echelon
    real: Array  # (n,) false for coordinates that only pad the point
    blur: Array  # the spacing of floats, in units of the cloud's thinnest direction

    @property
    def live(self) -> Array:
        """(d,) Which rows are real directions."""
        return linalg.total(self.leads) > 0

    @property
    def dimension(self) -> Array:
        return linalg.total(linalg.total(self.leads))

    def coordinates(self, points: Array) -> Array:
        """(d, K) The whitened coordinates of points (n, K)."""
        return linalg.dot(self.whiten, points - self.center[:, None])


class Moments(NamedTuple):
    """What else is learnt in fitting a frame."""

    duals: Array  # (d, d) in whitened coordinates, the linear form that each axis alone changes
    chains: int


def pick(ranks: Array, usable: Array, span: int, dtype: jnp.dtype) -> Array:
    """(span, n) One-hot rows for the usable coordinates, by ascending rank."""
    before = (ranks < ranks[:, None]) | ((ranks == ranks[:, None]) & np.tri(len(ranks), k=-1, dtype=bool))
    places = linalg.tally(before & usable)
    return ((places == np.arange(span, dtype=np.int32)[:, None]) & usable).astype(dtype)


def fit(points: Array, old: Frame) -> tuple[Frame, Moments]:
    """The frame of points (n, K) in the same set as `old`."""
    count, span, plane = points.shape[1], len(old.axes), old.plane
    center = points[:, 0] + linalg.mean(points - points[:, :1])
    offsets = points - center[:, None]
    spread = jnp.sqrt(linalg.mean(offsets**2))
    spacing = linalg.ulp(points) * (jnp.abs(center) + spread) / 2 + linalg.tiny(points)
    spread = jnp.maximum(spread, spacing)
    plane = linalg.exchange(plane, spread)
    leads = pick(spread, old.real & ~plane.dependent, span, points.dtype)
    live = linalg.total(leads) > 0

    shrink = leads / spread
    rows = linalg.dot(shrink, offsets)
    factor, inverse = linalg.orthonormalise(rows, jnp.where(live, linalg.dot(shrink, spacing), 1))
    sparse = sparsify(inverse, factor, count)
    units = plane.complete(leads * spread)
    basis, axes = linalg.dot(factor.T, units), linalg.dot(linalg.invert_factor(sparse).T, units)
    whiten = linalg.dot(inverse, shrink)
    blur = jnp.sqrt(linalg.largest(linalg.total((whiten * spacing) ** 2)))
    frame = Frame(center, whiten, basis, axes, linalg.pad(leads, *old.leads.shape), plane, old.real, blur)
    return frame, Moments(linalg.dot(sparse, factor), count)


def sparsify(inverse: Array, factor: Array, count: int) -> Array:
    """Row j of `inverse` regresses coordinate j on the narrower ones. Keep only the coefficients that are real."""
    earlier = np.tri(len(inverse), k=-1, dtype=inverse.dtype)
    variance = linalg.dot(jnp.asarray(earlier), inverse**2) / count
    sparse = jnp.where((inverse**2 < SIGNIFICANT**2 * variance) & (earlier > 0), 0, inverse)
    # Coefficients of collinear coordinates can each look small, and together hold the cloud on a thin sheet.
    residual = linalg.total(linalg.dot(sparse, factor) ** 2)
    harmless = residual <= 1 + SPARSITY_COST + 4 * earlier.sum(1) / count
    return jnp.where(harmless[:, None], sparse, inverse)
