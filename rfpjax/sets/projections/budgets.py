"""A box with one linear limit or equality: simplices, budgets and capped weights."""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.numerics import backend, linalg, roots
from rfpjax.numerics.reductions import coarse_and_fine
from rfpjax.sets.projections.base import Projection

# A search ends when the spending is this near to 1, in roots of an ulp. Its last Newton step then makes it exact.
NEAR_ENOUGH = 0.01


@backend.traced_once
def project_knapsack(
    vector: Array, costs: Array | float, least: Array | None, moves: Array | float = 1
) -> tuple[Array, Array]:
    """u = `vector - multiplier * moves`, clipped to [0, 1], at the multiplier where `costs · u` is 1, or else at the
    `least`. The search begins at 0."""
    floor = -jnp.inf if least is None else lax.stop_gradient(least)
    still_vector, still_costs, still_moves = lax.stop_gradient((vector, costs, moves))

    def at(multiplier: Array) -> Array:
        free = vector - multiplier * moves
        return jnp.where(free <= 0, 0, jnp.where(free >= 1, 1, free))

    def measure(multiplier: Array) -> tuple[Array, Array]:
        u = jnp.clip(still_vector - multiplier * still_moves, 0, 1)
        slopes = jnp.where((u > 0) & (u < 1), still_costs * still_moves, 0).astype(u.dtype)
        coarse, fine, slope = linalg.total(jnp.stack([*coarse_and_fine(still_costs * u, 1.0), slopes]))
        return coarse - 1 + fine, slope

    def attempt(multiplier: Array, _: None) -> roots.Trial:
        excess, slope = measure(multiplier)
        return roots.Trial(excess, excess / slope, jnp.abs(excess) <= NEAR_ENOUGH * linalg.ulp(vector) ** 0.5)

    multiplier = roots.newton(attempt, jnp.zeros((), vector.dtype), floor)[0]
    slope = measure(multiplier)[1]
    model = jnp.sum(costs * at(multiplier)) * jnp.where((slope > 0) & (multiplier > floor), 1 / slope, 0)
    multiplier = roots.moving_as(multiplier, model)
    return at(multiplier), multiplier


class Budget(Projection):
    """`lower ≤ x ≤ upper`, with `row · x` at most `total`, or else `exactly` that. For u these are [0, 1], `costs · u`
    and 1.

    A limit's `slack` is `total - row · x` as it was written. Either form may lose digits, so the larger room is taken.
    """

    static = ("exactly", "exact")
    is_round = False

    def __init__(
        self,
        lower: Array,
        upper: Array,
        row: Array,
        total: Array,
        slack: Callable[[Array], Array] | None,
        exact: bool = False,
    ) -> None:
        exactly = slack is None
        if exactly:  # Either side of the equality will do, as long as its cheapest corner is finite.
            sign = jnp.where(jnp.isfinite(jnp.where(row < 0, upper, lower)).all(), 1, -jnp.ones_like(total))
            row, total = sign * row, sign * total
        self.exactly, self.exact, self.origin = exactly, exact, jnp.where(row < 0, upper, lower)
        terms = row * self.origin
        coarse, fine = linalg.total(coarse_and_fine(terms, linalg.total(jnp.abs(terms))))
        room = total - coarse - fine if slack is None else jnp.maximum(total - coarse - fine, slack(self.origin))
        affordable = jnp.where(row == 0, jnp.inf, room / jnp.where(row == 0, 1, jnp.abs(row)))
        widths = jnp.minimum(upper - lower, affordable)
        self.axes, self.costs = jnp.where(row < 0, -widths, widths), jnp.abs(row) * widths / room
        most = linalg.total(self.costs)
        share = jnp.minimum(1 / most, 1) * (1 if exactly else 0.5)
        self.middle = jnp.where(self.costs > 0, share, 0.5)
        self.radius = jnp.sqrt(jnp.maximum(linalg.total(jnp.where(widths > 0, self.middle, 0)), 1))
        self.sound = jnp.all((widths >= 0) & jnp.isfinite(widths + self.origin)) & (room > 0) & (most >= exactly)

    @property
    def may_be_wide(self) -> bool:
        return not self.exact

    def project(self, unit: Array, gradient: Array, rates: Array, multiplier: Array) -> tuple[Array, Array]:
        """The old multiplier is taken off the gradient first, so that a long step does not round away the point."""
        rate = linalg.largest(lax.stop_gradient(rates))
        least, vector = (
            None if self.exactly else -rate * multiplier,
            unit - rates * (gradient + multiplier * self.costs),
        )
        unit, rise = project_knapsack(vector, self.costs, least, self.costs * (rates / rate))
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

    def tangent(self, move: Array, rates: Array) -> Array:
        if not self.exactly:
            return move
        spent, slope = linalg.total(self.costs * jnp.stack([move, rates * self.costs]))
        return move - rates * self.costs * (spent / slope)

    def lagrangian(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        return multiplier * jnp.sum(self.costs * unit)

    def scatter(self, draws: Array) -> Array:
        spent, most = linalg.total(jnp.stack([draws * self.costs, self.costs]))
        moves = draws - spent / jnp.maximum(most, linalg.tiny(draws))
        return self.middle + jnp.minimum(self.middle, 1 - self.middle) * moves / 2

    def margin_ulps(self) -> int:
        return 0 if self.exact else 1


class Probabilities(Budget):
    """The simplex. Its arrays are plain constants, which XLA folds into what reads them."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self.exactly = self.exact = True
        self.origin, self.axes, self.middle = (jnp.full(size, each, dtype) for each in (0, 1, 1 / size))
        self.costs, self.radius, self.sound = self.axes, jnp.ones((), dtype), jnp.bool_(True)
