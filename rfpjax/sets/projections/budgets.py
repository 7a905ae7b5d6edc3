"""A box with at most one linear limit or equality: boxes, simplices, budgets and capped weights."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.numerics import linalg
from rfpjax.numerics.reductions import coarse_and_fine
from rfpjax.sets.projections.base import Projection

# From the last multiplier, one or two passes find the next. The cap is for a search that rounding keeps from ending.
MOST_PASSES = 40
# A search ends when the spending is this near to 1, in roots of an ulp. Its last Newton step then makes it exact.
NEAR_ENOUGH = 0.01


def project_knapsack(vector: Array, costs: Array | float, least: Array | None) -> tuple[Array, Array]:
    """u = `vector - multiplier * costs`, clipped to [0, 1], at the multiplier where `costs · u` is 1, or else at the
    `least`.

    Newton's method finds the multiplier from 0, within a bracket that keeps it from cycling.
    """
    floor = -jnp.inf if least is None else least

    def at(multiplier: Array) -> Array:
        return jnp.clip(vector - multiplier * costs, 0, 1)

    def search(state: Array) -> Array:
        multiplier, low, high, _, passes = state
        u = at(multiplier)
        slopes = jnp.where((u > 0) & (u < 1), costs**2, 0)
        coarse, fine, gradient = linalg.total(jnp.stack([*coarse_and_fine(costs * u, 1.0), slopes]))
        excess = jnp.where((multiplier == floor) & (coarse - 1 < -fine), 0, coarse - 1 + fine)
        low, high = jnp.where(excess > 0, multiplier, low), jnp.where(excess < 0, multiplier, high)
        # Where no coordinate is between its bounds, the multiplier moves by leaps that grow.
        leap = jnp.where(high - low < jnp.inf, (low + high) / 2, multiplier + jnp.sign(excess) * 2**passes)
        step, miss = multiplier + excess / gradient, jnp.abs(excess)
        is_near = miss <= NEAR_ENOUGH * linalg.ulp(u) ** 0.5
        multiplier = jnp.where(
            (low < step) & (step < high), step, jnp.where(is_near | (step == multiplier), multiplier, leap)
        )
        going = ~is_near & (multiplier != state[0]) & (miss < jnp.inf)
        return jnp.stack([jnp.maximum(multiplier, floor), low, high, going, passes + 1])

    first = jnp.array([0, -jnp.inf, jnp.inf, 1, 0], vector.dtype)
    multiplier = lax.while_loop(lambda state: (state[3] > 0) & (state[4] < MOST_PASSES), search, first)[0]
    return at(multiplier), multiplier


class Cube(Projection):
    """`lower ≤ x ≤ upper`, with u in [0, 1]."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.origin, self.axes, self.middle = lower, upper - lower, jnp.full_like(lower, 0.5)
        self.radius = jnp.sqrt(jnp.maximum(linalg.tally(self.axes > 0), 1).astype(lower.dtype)) / 2
        self.sound = jnp.all((self.axes >= 0) & (self.axes < jnp.inf))

    def project(self, unit: Array, gradient: Array, rate: Array, multiplier: Array) -> tuple[Array, Array]:
        return jnp.clip(unit - rate * gradient, 0, 1), multiplier

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        return linalg.total(gradient * (unit - (gradient < 0)))

    def scatter(self, draws: np.ndarray) -> Array:
        return jnp.asarray((1 + draws) / 2, self.axes.dtype)


class Budget(Projection):
    """The same, with `row · x` at most `total`, or else `exactly` that. For u this is `costs · u` and 1.

    A limit's `slack` is `total - row · x` as it was written. Either form may lose digits, so the larger room is taken.
    """

    static = ("exactly",)

    def __init__(
        self, lower: Array, upper: Array, row: Array, total: Array, slack: Callable[[Array], Array] | None
    ) -> None:
        exactly = slack is None
        if exactly:  # Either side of the equality will do, as long as its cheapest corner is finite.
            sign = jnp.where(jnp.isfinite(jnp.where(row < 0, upper, lower)).all(), 1, -jnp.ones_like(total))
            row, total = sign * row, sign * total
        self.exactly, self.origin = exactly, jnp.where(row < 0, upper, lower)
        terms = row * self.origin
        coarse, fine = linalg.total(coarse_and_fine(terms, linalg.total(jnp.abs(terms))))
        room = total - coarse - fine if slack is None else jnp.maximum(total - coarse - fine, slack(self.origin))
        widths = jnp.minimum(upper - lower, room / jnp.abs(row))
        self.axes, self.costs = jnp.where(row < 0, -widths, widths), jnp.abs(row) * widths / room
        most = linalg.total(self.costs)
        share = jnp.minimum(1 / most, 1) * (1 if exactly else 0.5)
        self.middle = jnp.where(self.costs > 0, share, 0.5)
        self.radius = jnp.sqrt(jnp.maximum(linalg.total(jnp.where(widths > 0, self.middle, 0)), 1))
        self.sound = jnp.all((widths >= 0) & jnp.isfinite(widths + self.origin)) & (room > 0) & (most >= exactly)

    def project(self, unit: Array, gradient: Array, rate: Array, multiplier: Array) -> tuple[Array, Array]:
        """The old multiplier is taken off the gradient first, so that a long step does not round away the point."""
        least = None if self.exactly else -rate * multiplier
        unit, rise = project_knapsack(unit - rate * (gradient + multiplier * self.costs), self.costs, least)
        return unit, jnp.maximum(multiplier + rise / rate, -jnp.inf if self.exactly else 0)

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        """Any multiplier gives a bound. With no caps, the best is the one at which nothing is worth buying."""
        net = gradient + multiplier * self.costs
        rise = linalg.largest(jnp.where(self.costs > 0, -net / self.costs, -jnp.inf))
        rises = jnp.stack([0 * multiplier, rise if self.exactly else jnp.maximum(rise, -multiplier)])
        nets = net + rises[:, None] * self.costs
        sums = linalg.total(jnp.concatenate([nets * (unit - (nets < 0)), coarse_and_fine(self.costs * unit, 1.0)]))
        return jnp.min(sums[:2] + (multiplier + rises) * (1 - sums[2] - sums[3]))

    def sensitivities(self, gradient: Array, multiplier: Array) -> Array:
        return jnp.maximum(jnp.abs(gradient), jnp.abs(multiplier) * self.costs)

    def scatter(self, draws: np.ndarray) -> Array:
        moves = jnp.asarray(draws, self.costs.dtype)
        spent = linalg.dot(moves, self.costs) / jnp.maximum(linalg.total(self.costs), linalg.tiny(moves))
        return self.middle + jnp.minimum(self.middle, 1 - self.middle) * (moves - spent[:, None]) / 2
