"""What backs an estimate where a set has no end, or is too wide for a proof: that the point has settled, and what the
curvature there shows."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.certify import curvature
from rfpjax.certify.lines import only_if
from rfpjax.game import Pair, is_twice_differentiable
from rfpjax.methods.first_order.regrets import REACH, Regrets
from rfpjax.methods.first_order.scaled import Iterate, ScaledGame
from rfpjax.numerics import linalg

# A point is near the answer only if doubling the steps took it under this many times as far from its start.
SETTLED = 1.25


class Travel(NamedTuple):
    """Of the coordinates that have no end, in the metrics. Each field has an entry for each player."""

    sizes: Array
    distances: Array  # from the start
    doubled: Array  # the steps when they last doubled
    then: Array  # the distances then
    before: Array  # and at the doubling before

    @staticmethod
    def none(dtype: jnp.dtype) -> Travel:
        return Travel(*jnp.zeros((5, 2), dtype))

    @property
    def is_settled(self) -> Array:
        return self.distances <= SETTLED * self.before

    def to(self, scaled: ScaledGame, units: Pair, start: Pair, steps: Array) -> Travel:
        if scaled.game.X.bounded and scaled.game.Y.bounded:
            return self

        def length(seat: int, move: Array) -> Array:
            if scaled.game.players[seat].region.bounded:
                return jnp.zeros_like(steps)
            return scaled.length(seat, jnp.where(jnp.isinf(scaled.projections[seat].lengths), move, 0))

        distances = jnp.stack([length(seat, units[seat] - start[seat]) for seat in (0, 1)])
        sizes = jnp.maximum(jnp.stack([length(seat, units[seat]) for seat in (0, 1)]), distances)
        marks = jnp.stack([jnp.full(2, steps), distances, self.then])
        return Travel(sizes, distances, *jnp.where(steps >= 2 * self.doubled, marks, jnp.stack(self[2:])))


def _hessian(scaled: ScaledGame, seat: int, units: Pair) -> tuple[Array, Callable[[Array], Array]]:
    """A player's gradient, and the product with its Hessian, both in its metric."""
    widths = lax.rsqrt(scaled.metrics[seat])
    gradient, linear = jax.linearize(
        lambda u: scaled.gradient(seat, (units[0], u) if seat else (u, units[1])), units[seat]
    )
    return widths * gradient, lambda vector: widths * linear(widths * vector)


def trusts_ridge(scaled: ScaledGame, seat: int, units: Pair, found: Regrets, is_due: Array) -> Array:
    """Whether the loss is still convex without its ridge. That of a graph's Laplacian, or a variance, is not."""
    player = scaled.game.players[seat]
    if player.region.bounded or player.ridge.is_whole or not player.ridge.squares:
        return jnp.bool_(True)
    if not is_twice_differentiable(scaled.game):
        return jnp.bool_(False)

    def concavity() -> Array:
        hessian, ridge = _hessian(scaled, seat, units)[1], scaled.ridges[seat] / scaled.metrics[seat]
        bend = curvature.lanczos(jax.vmap(lambda v: hessian(v) - ridge * v), ridge, curvature.LANCZOS_STEPS // 2)
        return bend.curvature - linalg.ulp(ridge) ** 0.5 * linalg.largest(ridge)

    return ~(only_if(is_due & (found.by_ridge[seat] < found.by_reach[seat]), concavity, found.slip) > 0)


def decrement(scaled: ScaledGame, seat: int, best: Iterate, steps: Array) -> Array:
    """A curved player's regret, by so many steps of conjugate gradients on its quadratic model.

    The boundary holds back part of the gradient, which has a linear gap. For the rest, the estimate is what the steps
    gain, and what is left within reach. Rounding in the point keeps the gradient itself from falling that far.
    """
    own, unit, metric = scaled.projections[seat], best.units[seat], scaled.metrics[seat]
    if scaled.game.players[seat].ridge.is_whole or not (own.may_be_wide and is_twice_differentiable(scaled.game)):
        return jnp.full_like(steps, jnp.inf)
    (gradient, hessian), size, linear = _hessian(scaled, seat, best.units), scaled.length(seat, unit), 0 * steps
    if not own.is_free:
        whole = gradient * jnp.sqrt(metric)
        ahead, multiplier = own.project(unit, whole, 1 / metric, best.multipliers[seat])
        held = whole - metric * (unit - ahead)
        # Deep inside, what is held back is only the rounding in the step.
        held = jnp.where(jnp.abs(held) <= 2 * linalg.ulp(held) * (jnp.abs(whole) + metric * jnp.abs(unit)), 0, held)
        if (is_linear := scaled.game.players[seat].ridge.linear).any():  # Only a wall can stop these.
            held = jnp.where(is_linear, whole, held)
        held -= own.recession(held)
        gradient, linear = (whole - held) * lax.rsqrt(metric), own.linear_gap(held, scaled.held(seat, unit), multiplier)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        residual, direction, (square, gain, least, left) = state
        image = hessian(direction)
        length = square / linalg.total(direction * image)
        residual -= length * image
        new, gain = linalg.total(residual**2), gain + length * square / 2
        # The model is trusted only to within a factor of two.
        bound = jnp.where(length > 0, 2 * gain + REACH * size * jnp.sqrt(new), jnp.inf)
        left = jnp.where((length > 0) & (4 * gain < least), left - 1, 0)
        return residual, residual + new / square * direction, jnp.stack([new, gain, jnp.fmin(least, bound), left])

    numbers = jnp.stack([linalg.total(gradient**2), 0 * size, jnp.full_like(size, jnp.inf), steps])
    least = lax.while_loop(lambda state: state[2][3] > 0, advance, (gradient, gradient, numbers))[2][2]
    return jnp.maximum(linear, 0) + jnp.where((numbers[0] == 0) & (steps > 0), 0, least)
