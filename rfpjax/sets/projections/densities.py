"""Symmetric matrices with a fixed trace, and a floor under their eigenvalues."""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg, spectral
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

    def project(self, unit: Array, gradient: Array, rate: Array, multiplier: Array) -> tuple[Array, Array]:
        values, axes = spectral.decompose(self._symmetric(unit - rate * gradient))
        kept = project_knapsack(values - values[-1] + 1 / self.side, 1, None)[0]
        matrix = linalg.gram(axes * kept, axes)
        return self._symmetric(matrix).ravel() / jnp.trace(matrix), multiplier

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        values = spectral.eigenvalues(self._symmetric(gradient))
        return (
            linalg.total(gradient * unit) - values[0] + 2 * self.side**0.5 * linalg.ulp(values) * jnp.abs(values).max()
        )

    def sensitivities(self, gradient: Array, multiplier: Array) -> Array:
        """The multiplier of the trace is the gradient's least eigenvalue. Its norm bounds that with no
        factorisation."""
        return jnp.where(self.origin == 0, jnp.abs(gradient), linalg.rms(gradient) * self.side)

    def scatter(self, draws: np.ndarray) -> Array:
        roots = draws.reshape(len(draws), self.side, self.side)[:, :, :2]
        squares = (roots @ roots.transpose(0, 2, 1)).reshape(draws.shape) / (roots**2).sum((1, 2))[:, None]
        return self.middle + np.abs(draws).max().item() * (jnp.asarray(squares, self.axes.dtype) - self.middle)

    def margin_ulps(self) -> int:
        """The middle's eigenvalues are only 1 / side."""
        return self.side
