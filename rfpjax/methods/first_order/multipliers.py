"""For one curved player, whose rival is affine but for a ridge: the method of multipliers, with L-BFGS inside.

The rival's best response near a centre is one projection, so the curved player minimises a smooth function,

    φ(x) = max over y of F(x, y) - ‖y - centre‖² / 2σ,

and the centre then moves to the response. On a set with a boundary L-BFGS works on the gradient mapping, as in PANOC,
and each trial is projected. A step is one value and gradient of φ, whether it is taken or not.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.game import Pair
from rfpjax.methods.first_order.scaled import Iterate, ScaledGame
from rfpjax.numerics import linalg, packing
from rfpjax.numerics.lbfgs import Memory
from rfpjax.numerics.pytree import select

# A step must gain this share of what its slope promised, and values are trusted to this many ulps.
ARMIJO, NOISE_ULPS = 1e-4, 16
# A step that fails is cut to this share. After so many failures the memory is dropped, for a projected gradient step.
BACKTRACK, MOST_FAILURES = 0.3, 3
# A failed step that met this many times the curvature that it allowed for, as on an exponential, is not remembered.
OVERSHOOT = 100.0
# The centre moves once L-BFGS expects to gain under this share of the rival's move (Rockafellar's relative test).
INEXACTNESS = 0.3
# σ doubles if that took no more than this many steps, unless it gives this share of φ's curvature.
BRISK, STIFF = 3, 0.75
# Otherwise it doubles or halves once a block, if one player's regret is this many times the other's.
IMBALANCE = 4.0
# The centre moves anyway after this many.
MOST_INNER = 100
# A longer step of the rival's would round away its point.
MOST_SIGMA = 2.0**20


class _Sample(NamedTuple):
    unit: Array
    value: Array  # φ
    gradient: Array
    response: Array
    response_multiplier: Any
    stride: Array  # the squared length of the rival's move from the centre


class State(NamedTuple):
    base: _Sample
    multiplier: Any
    centre: Array
    memory: Memory
    rate: Array  # of a gradient step, in the metric
    sigma: Array
    failures: Array
    share: Array  # of the direction that the next step tries
    inner_steps: Array  # since the centre moved, or -1 before the first sample
    penalty_share: Array  # of the curvature that the last steps met
    wish: Array  # the factor on σ that would balance the regrets


class Multipliers(NamedTuple):
    seat: int  # of the curved player

    def _seated(self, own: Any, other: Any) -> Any:
        return (other, own) if self.seat else (own, other)

    def first(self, scaled: ScaledGame, iterate: Iterate, gradients: Pair) -> State:
        (own, other), (multiplier, response_multiplier) = (
            self._seated(*iterate.units),
            self._seated(*iterate.multipliers),
        )
        one = jnp.ones((), own.dtype)
        base = _Sample(own, 0 * one, gradients[self.seat], other, response_multiplier, 0 * one)
        return State(base, multiplier, other, Memory.empty(own), one, one, 0 * one, one, -one, 0 * one, one)

    def advance(self, scaled: ScaledGame, state: State, count: Array) -> tuple[State, Iterate]:
        state = packing.repeat(count, lambda old: self._step(scaled, old), state)
        base = state.base
        return state, Iterate(
            self._seated(base.unit, base.response), self._seated(state.multiplier, base.response_multiplier)
        )

    def review(self, scaled: ScaledGame, state: State, regrets: Array, steps: Array) -> State:
        own, other = self._seated(*regrets)
        factor = jnp.where(other > IMBALANCE * own, 2, jnp.ones_like(own))
        return state._replace(wish=jnp.where(own > IMBALANCE * other, 0.5, factor))

    def _sample(self, scaled: ScaledGame, unit: Array, centre: Array, weights: Array, multiplier: Any) -> _Sample:
        seat, rival = self.seat, 1 - self.seat
        players, projections = scaled.game.players, scaled.projections
        point = scaled.off_switch(seat, scaled.point(seat, unit))
        slope = projections[rival].covector(players[rival].gradient(projections[rival].point(centre), point))
        response, multiplier = projections[rival].project(centre, slope, 1 / weights, multiplier)
        other, move = projections[rival].point(response), response - centre
        stride = linalg.total((weights - scaled.ridges[rival]) * move**2)
        gradient = projections[seat].covector(players[seat].gradient(point, other))
        return _Sample(unit, players[seat].loss(point, other) - stride / 2, gradient, response, multiplier, stride)

    def _step(self, scaled: ScaledGame, old: State) -> State:
        own, base, rival = scaled.projections[self.seat], old.base, 1 - self.seat
        rates = 1 / scaled.metrics[self.seat]

        def mapping(sample: _Sample, multiplier: Any) -> tuple[Array, Any]:
            """The gradient, less what the boundary holds back."""
            if own.is_free:
                return sample.gradient, multiplier
            ahead, multiplier = own.project(sample.unit, sample.gradient, old.rate * rates, multiplier)
            return (sample.unit - ahead) / (old.rate * rates), multiplier

        residual, multiplier = mapping(base, old.multiplier)
        direction = old.memory.divide(residual, old.rate * rates)
        is_solved = jnp.abs(linalg.total(residual * direction)) < INEXACTNESS * base.stride
        moves_centre = is_solved | (old.inner_steps >= MOST_INNER) | (old.inner_steps < 0)
        centre, sigma = select(moves_centre, (base.response, _next_sigma(old)), (old.centre, old.sigma))
        share = jnp.where(old.failures < MOST_FAILURES, old.share, 1)
        unit = own.project(base.unit, share * direction / rates, rates, own.first_multiplier())[0]
        weights = scaled.projections[rival].metric(scaled.metrics[rival] / sigma + scaled.ridges[rival])
        new = self._sample(scaled, jnp.where(moves_centre, base.unit, unit), centre, weights, base.response_multiplier)
        new_residual, new_multiplier = mapping(new, multiplier)

        move, change = new.unit - base.unit, new_residual - residual
        terms = [residual * move, change * move, rates * change**2, jnp.abs(base.gradient * base.unit)]
        slope, bend, turn, size = map(linalg.total, terms)
        rise, noise = new.value - base.value, NOISE_ULPS * linalg.ulp(size) * (jnp.abs(base.value) + size)
        # Where rounding hides the gain in the values, the slopes judge (Hager and Zhang).
        is_lower = (rise <= ARMIJO * slope) | ((rise <= noise) & (bend <= -2 * (1 - ARMIJO) * slope)) | (bend <= -slope)
        is_finite = jnp.isfinite(new.value + turn)
        is_taken = moves_centre | (is_lower & (slope <= 0) & is_finite)
        failures, share = jnp.where(is_taken, 0, old.failures + 1), jnp.where(is_taken, 1, BACKTRACK * share)

        is_pair = ~moves_centre & is_finite & (bend > linalg.ulp(bend) * jnp.abs(slope)) & (turn > 0)
        is_pair &= is_taken | (bend < -OVERSHOOT * slope)
        is_lost, is_idle = failures >= MOST_FAILURES, ~moves_centre & (slope == 0)
        memory = old.memory.after(move, change, jnp.where(is_pair, 1 / bend, 0), is_lost | is_idle)
        # A step that met no curvature, or that rounding took away, was too short.
        rate = jnp.where(is_pair, bend / turn, jnp.where(is_taken & ~moves_centre, old.rate / BACKTRACK, old.rate))
        rate = jnp.minimum(rate, jnp.where(is_lost, BACKTRACK * old.rate, linalg.ulp(rate) ** -2))
        penalty = linalg.total(weights * (new.response - base.response) ** 2)
        penalty_share = jnp.where(is_pair, (old.penalty_share + jnp.minimum(penalty / bend, 1)) / 2, old.penalty_share)
        base, multiplier = select(is_taken, (new, new_multiplier), (base, multiplier))
        inner_steps = jnp.where(moves_centre, 0, old.inner_steps + 1)
        wish = jnp.where(moves_centre, 1, old.wish)
        return State(base, multiplier, centre, memory, rate, sigma, failures, share, inner_steps, penalty_share, wish)


def _next_sigma(state: State) -> Array:
    """A larger σ takes the rival further. It makes φ harder to minimise only once it gives most of φ's curvature, and
    from there it follows the regrets."""
    is_cheap = (state.inner_steps >= 0) & (state.inner_steps <= BRISK) & (state.penalty_share < STIFF)
    factor = jnp.where(is_cheap, 2, jnp.where((state.wish > 1) | (state.penalty_share > STIFF), state.wish, 1))
    return jnp.minimum(state.sigma * factor, MOST_SIGMA)
