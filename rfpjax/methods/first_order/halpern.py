"""For a bilinear payoff with a ridge for either player: restarted, reflected Halpern steps (Lu and Yang's r²HPDHG).

    T(x, y) = (x⁺, y⁺),   x⁺ = prox(x - τ ∇ₓF(x, y)),   y⁺ = prox(y + σ ∇ᵧF(2x⁺ - x, y))
    z ← (1 - 1/φ) (2 T(z) - z) + anchor / φ

T is Chambolle and Pock's step, with τσ‖A‖² just under 1. A restart moves the anchor to T(z), and resets τ/σ.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Pair
from rfpjax.methods.first_order.scaled import Iterate, ScaledGame
from rfpjax.numerics import backend, linalg
from rfpjax.numerics.pytree import select
from rfpjax.sampling.noise import irregular

# ‖A‖ comes from below, by this many power steps and one more at each restart. After k, it is taken as larger by the
# second number over k.
POWER_STEPS, POWER_ERROR = 6, 0.6
# In the metric, a weaker coupling than this would only give steps that round away the point.
LEAST_NORM = 1e-3
# Restart when the gap has fallen to the first share, or to the second and then risen, or when the present run is the
# third share of all steps. These are PDLP's.
SUFFICIENT, NECESSARY, LONG_RUN = 0.2, 0.8, 0.36
# A restart sets the primal weight to the ratio of the players' moves, but changes it by at most this factor.
MOST_CHANGE = 16.0
# It never shortens the steps of a player whose regret is this many times the other's.
LAGGING = 100.0


class _Norm(NamedTuple):
    vector: Array
    value: Array
    steps: Array


class State(NamedTuple):
    point: Pair  # z
    image: Iterate  # T(z)
    anchor: Pair
    run: Array  # steps since the anchor was set
    primal_weight: Array  # √(σ/τ)
    gaps: Array  # (2,) at the anchor, and after the last block
    norm: _Norm


def first(scaled: ScaledGame, iterate: Iterate, gradients: Pair) -> State:
    zero, units = jnp.zeros((), scaled.game.dtype), iterate.units
    norm = _Norm(irregular(units[0].shape, zero.dtype) * lax.rsqrt(scaled.metrics[0]), zero, zero)
    norm = lax.fori_loop(0, POWER_STEPS, lambda _, norm: _power_step(scaled, units, norm), norm)
    if scaled.game.X.bounded and scaled.game.Y.bounded:
        weight = scaled.radii()[1] / scaled.radii()[0]
    else:
        weight = scaled.steepness(0, gradients[0]) / scaled.steepness(1, gradients[1])
    weight = jnp.where((weight > 0) & (weight < jnp.inf), weight, 1)
    return State(units, iterate, units, zero, weight, jnp.full(2, jnp.inf, zero.dtype), norm)


def _power_step(scaled: ScaledGame, units: Pair, norm: _Norm) -> _Norm:
    """Along the sets' equalities, as a constant in a matrix game changes nothing."""
    vector, gains = norm.vector, []
    for seat in (1, 0):
        gradient, rates = functools.partial(scaled.bare_gradient, seat, units[seat]), 1 / scaled.metrics[seat]
        vector = scaled.projections[seat].tangent(rates * jax.jvp(gradient, (units[1 - seat],), (vector,))[1], rates)
        gains.append(scaled.length(seat, vector))
        vector /= jnp.maximum(gains[-1], linalg.tiny(vector))
    return _Norm(vector, jnp.maximum(norm.value, gains[-1]), norm.steps + 1)


def advance(scaled: ScaledGame, state: State, count: Array) -> tuple[State, Iterate]:
    (X, Y), weight = scaled.projections, state.primal_weight
    norm = jnp.maximum(state.norm.value * (1.01 + POWER_ERROR / state.norm.steps), LEAST_NORM)
    # A ridge is taken implicitly, which only shortens the step.
    rates = [
        1 / own.metric(norm * factor * metric + ridge)
        for own, factor, metric, ridge in zip((X, Y), (weight, 1 / weight), scaled.metrics, scaled.ridges, strict=True)
    ]
    # It also makes 2T - I contract by about 1 + 2τμ, and φ then grows as the square of that (Park and Ryu).
    damping = 4 * jnp.maximum(
        *(jnp.min(rate * ridge) if len(rate) else 0 for rate, ridge in zip(rates, scaled.ridges, strict=True))
    )

    def step(index: Array, carry: tuple[Pair, Iterate]) -> tuple[Pair, Iterate]:
        old, (image, multipliers) = carry
        run = state.run + index.astype(weight.dtype)
        pull = jnp.exp(-damping * run) / (run + 1)
        x, y = jax.tree.map(lambda z, t, a: (1 - pull) * (2 * t - z) + pull * a, old, image, state.anchor)
        new_x, multiplier_x = X.project(x, scaled.bare_gradient(0, x, y), rates[0], multipliers[0])
        new_y, multiplier_y = Y.project(y, scaled.bare_gradient(1, y, 2 * new_x - x), rates[1], multipliers[1])
        return (x, y), Iterate((new_x, new_y), (multiplier_x, multiplier_y))

    point, image = lax.fori_loop(0, count.astype(jnp.int32), step, (state.point, state.image))
    return state._replace(point=point, image=image, run=state.run + count), image


def review(scaled: ScaledGame, state: State, regrets: Array, steps: Array) -> State:
    units, gap, (anchor_gap, last_gap) = state.image.units, regrets.sum(), state.gaps
    is_due = (gap <= SUFFICIENT * anchor_gap) | ((gap <= NECESSARY * anchor_gap) & (gap > last_gap))
    is_due |= state.run >= LONG_RUN * steps
    x, y = (scaled.length(seat, units[seat] - state.anchor[seat]) for seat in (0, 1))
    change = jnp.clip(y / x / state.primal_weight, 1 / MOST_CHANGE, MOST_CHANGE)
    # Shorter steps make a shorter move, which would ask for shorter steps still.
    is_lagging = jnp.where(change > 1, regrets[0] > LAGGING * regrets[1], regrets[1] > LAGGING * regrets[0])
    weight = state.primal_weight * jnp.where((x > 0) & (y > 0) & ~is_lagging, change, 1)
    anchor, run, weight, anchor_gap = select(
        is_due, (units, 0 * state.run, weight, gap), (state.anchor, state.run, state.primal_weight, anchor_gap)
    )
    is_any = backend.anywhere(is_due)
    norm = select(
        is_due, lax.cond(is_any, lambda: _power_step(scaled, units, state.norm), lambda: state.norm), state.norm
    )
    return State(state.point, state.image, anchor, run, weight, jnp.stack([anchor_gap, gap]), norm)
