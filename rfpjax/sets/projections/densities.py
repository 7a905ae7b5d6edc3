"""Symmetric matrices with a fixed trace, and a floor under their eigenvalues."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.numerics import linalg, roots, spectral
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.budgets import project_knapsack


class Densities(Projection):
    """u is positive semidefinite, with a trace of 1."""

    def __init__(self, side: int, trace: Array, floor: Array, sound: Array) -> None:
        identity, room = np.eye(side, dtype=trace.dtype).ravel(), trace - side * floor
        self.origin, self.axes, self.middle = floor * identity, jnp.full(side**2, room), jnp.asarray(identity / side)
        self.radius, self.sound = jnp.ones_like(trace), sound & (room > 0) & (room < jnp.inf)

    @property
    def side(self) -> int:
        return math.isqrt(len(self.axes))

    def _symmetric(self, vector: Array) -> Array:
        matrix = vector.reshape(self.side, self.side)
        return (matrix + matrix.T) / 2

    def project(self, unit: Array, gradient: Array, rates: Array, multiplier: Array) -> tuple[Array, Array]:
        moved = self._symmetric(unit - rates[0] * gradient)
        values, axes = spectral.decompose(lax.stop_gradient(moved))
        kept = project_knapsack(values - values[-1] + 1 / self.side, 1, None)[0]
        matrix = linalg.gram(axes * kept, axes)
        found = self._symmetric(matrix) / jnp.trace(matrix)
        return roots.moving_as(found, _linearised(moved, values, axes, kept)).ravel(), multiplier

    def tangent(self, move: Array, rates: Array) -> Array:
        matrix = self._symmetric(move)
        return matrix.ravel() - jnp.trace(matrix) * self.middle

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        values = spectral.eigenvalues(self._symmetric(gradient))
        return (
            linalg.total(gradient * unit) - values[0] + 2 * self.side**0.5 * linalg.ulp(values) * jnp.abs(values).max()
        )

    def sensitivities(self, gradient: Array, multiplier: Array) -> Array:
        """The multiplier of the trace is the gradient's least eigenvalue. Its norm bounds that with no
        factorisation."""
        return jnp.where(self.origin == 0, jnp.abs(gradient), linalg.rms(gradient) * self.side)

    def scatter(self, draws: Array) -> Array:
        factor = draws.reshape(self.side, self.side)[:, :2]
        square = linalg.dot(factor, factor.T).ravel() / jnp.sum(factor**2)
        return self.middle + linalg.largest(jnp.abs(draws)) * (square - self.middle)

    def margin_ulps(self) -> int:
        """The middle's eigenvalues are only 1 / side."""
        return self.side


def _linearised(matrix: Array, values: Array, axes: Array, kept: Array) -> Array:
    """A linear function of the matrix, with the projection's derivative: the formula of Daleckii and Krein."""
    is_used = kept > 0
    is_mixed = is_used[:, None] != is_used
    ratios = (kept[:, None] - kept) / jnp.where(is_mixed, values[:, None] - values, 1)
    turned = linalg.dot(linalg.dot(axes.T, matrix), axes) * jnp.where(is_mixed, ratios, is_used.astype(kept.dtype))
    used = is_used.astype(kept.dtype)
    return linalg.dot(linalg.dot(axes, turned - jnp.diag(used) * jnp.trace(turned) / used.sum()), axes.T)
