"""Balls in a p-norm, with any centre and any length along each coordinate."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg, roots
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.budgets import project_knapsack

# Newton steps for each coordinate. They begin within a factor of 2 of its root.
ROOT_STEPS = 4
# The search for a multiplier ends when the norm is this near to 1. The next projection goes on from there.
NEAR_ENOUGH = 0.01
# A multiplier falls by at most this factor in a pass.
MOST_FALL = 8.0


def _raised(values: Array, power: float) -> Array:
    """A product and a square root are many times faster than a general power."""
    if (2 * power) % 1:
        return values**power
    return values ** int(power) * jnp.sqrt(values) if power % 1 else values ** int(power)


class NormBall(Projection):
    """`Σ |u| ** order ≤ 1`."""

    static = ("order",)

    def __init__(self, centre: Array, axes: Array, order: float) -> None:
        self.origin, self.axes, self.middle, self.order = centre, axes, jnp.zeros_like(centre), order
        self.radius = jnp.asarray(max(len(axes) ** (1 / 2 - 1 / order), 1), axes.dtype)
        self.sound = jnp.all((axes > 0) & jnp.isfinite(axes + centre))

    def project(self, unit: Array, gradient: Array, rates: Array, multiplier: Array) -> tuple[Array, Array]:
        rate = rates[0]
        vector, guess = unit - rate * gradient, rate * multiplier
        if self.order == 2:
            return vector / jnp.sqrt(jnp.maximum(linalg.total(vector**2), 1)), multiplier
        if self.order == 1:
            sizes, rise = project_knapsack(jnp.abs(vector) - guess, 1, -guess)
            return jnp.sign(vector) * sizes, (guess + rise) / rate
        sizes, found = self._shrink(*lax.stop_gradient((vector, guess)))
        unit = lax.stop_gradient(jnp.sign(vector)) * sizes
        return roots.moving_as(unit, self._linearised(vector, unit, found)), found / rate

    def _linearised(self, vector: Array, unit: Array, multiplier: Array) -> Array:
        """A linear function of the vector, with the projection's derivative."""
        sizes = jnp.abs(unit)
        normal = jnp.sign(unit) * _raised(sizes, self.order - 1)
        shares = 1 / (1 + (self.order - 1) * multiplier * sizes ** (self.order - 2))
        is_outside = jnp.sum(_raised(jnp.abs(lax.stop_gradient(vector)), self.order)) > 1
        shares, normal = jnp.where(is_outside, shares, 1), jnp.where(is_outside, normal, 0)
        slope = jnp.where(is_outside, jnp.sum(shares * normal**2), 1)
        return shares * (vector - normal * jnp.sum(shares * normal * vector) / slope)

    def _shrink(self, vector: Array, multiplier: Array) -> tuple[Array, Array]:
        """The sizes s that solve `s + multiplier * s ** (order - 1) = |vector|`, at the multiplier that puts them on
        the inequality."""
        order, sizes = self.order, jnp.abs(vector)
        power = max(order - 1, 1 / (order - 1))

        def search(state: tuple[Array, Array]) -> tuple[Array, Array]:
            multiplier, passes = state[1][0], state[1][3]
            # The equation is convex in s for a high order, and in s ** (order - 1) for a low one.
            curved, flat = (multiplier, 1) if order > 2 else (1, multiplier)
            root = jnp.minimum(sizes / flat, _raised(sizes / curved, 1 / power))
            for _ in range(ROOT_STEPS):
                rate = curved * _raised(root, power - 1)
                root -= ((rate + flat) * root - sizes) / (power * rate + flat)
            shrunk, pull = (root, _raised(root, power)) if order > 2 else (_raised(root, power), root)
            falls = jnp.where(shrunk > 0, pull**2 * shrunk / (shrunk + (order - 1) * multiplier * pull), 0)
            spent, fall = linalg.total(jnp.stack([shrunk * pull, falls]))
            # Newton's step on norm ** (1 - order), which is nearly linear in the multiplier.
            norm, least = spent ** (1 / order), linalg.ulp(spent) ** 2
            step = multiplier + (spent / norm - 1) * spent / ((order - 1) * fall)
            step = jnp.fmax(jnp.maximum(multiplier / MOST_FALL, least), step)
            going = (norm > 1 + NEAR_ENOUGH) | ((norm < 1 - NEAR_ENOUGH) & (multiplier > least))
            return shrunk, jnp.stack([step, norm, going, passes + 1])

        is_outside = linalg.total(_raised(sizes, order)) > 1
        first = jnp.stack(
            [
                jnp.maximum(multiplier, linalg.ulp(multiplier) ** 2),
                jnp.ones_like(multiplier),
                is_outside,
                0 * multiplier,
            ]
        )
        shrunk, (multiplier, norm, _, _) = lax.while_loop(
            lambda state: (state[1][2] > 0) & (state[1][3] < roots.MOST_PASSES), search, (sizes, first)
        )
        return shrunk / norm, multiplier

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        return linalg.total(gradient * unit) + self._dual_norm(gradient)

    def _dual_norm(self, gradient: Array) -> Array:
        if self.order == 2:
            return linalg.rms(gradient) * len(gradient) ** 0.5
        largest = linalg.largest(jnp.abs(gradient))
        if self.order == 1:
            return largest
        dual, shares = self.order / (self.order - 1), jnp.abs(gradient) / jnp.where(largest > 0, largest, 1)
        return largest * _raised(linalg.total(_raised(shares, dual)), 1 / dual)

    def scatter(self, draws: Array) -> Array:
        sizes = jnp.abs(draws)
        return draws * linalg.largest(sizes) / linalg.total(_raised(sizes, self.order)) ** (1 / self.order)
