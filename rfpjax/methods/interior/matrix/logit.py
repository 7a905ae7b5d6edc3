"""The logit quantal response equilibrium, by Newton's method in the log-probabilities as the temperature falls."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.methods.interior.matrix.algebra import newton_system, times, times_left, total
from rfpjax.methods.interior.matrix.equilibrium import Budget, Outcome, Play, bounded, first_outcome, record
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import select

MAX_STEPS = 300
# The temperature halves once a step moves the log-probabilities by less than this standard deviation.
NEAR = 0.5
# A step ends the solve if it is under this many ulps of the largest logit, and under MOST_ERROR.
SETTLED_ULPS, MOST_ERROR = 16, 1e-2


class _State(NamedTuple):
    log_x: Array
    log_y: Array
    heat: Array
    outcome: Outcome
    active: Array
    slot: Array


def _play(A: Array, log_x: Array, log_y: Array, heat: Array) -> Play:
    x, y = jnp.exp(log_x), jnp.exp(log_y)
    return bounded(A, x, y, heat / jnp.maximum(x, linalg.tiny(A)), heat / jnp.maximum(y, linalg.tiny(A)))


def solve(budget: Budget, A: Array, temperature: Array) -> Outcome:
    """x ∝ exp(-A y / temperature) and y ∝ exp(Aᵀx / temperature), for entries within [-1, 1]."""

    def advance(state: _State) -> _State:
        heat, play = state.heat, _play(A, state.log_x, state.log_y, state.heat)
        f, g = -times(A, play.y) - heat * state.log_x, times_left(play.x, A) - heat * state.log_y
        f, g = f - total(play.x * f), g - total(play.y * g)
        dx, dy = newton_system(A, play.x_curvature, 1 / play.y_curvature)(f, g)

        def in_logs(now: Array, change: Array, balance: Array) -> Array:
            # A small probability is known better from its logit than from its own change.
            logit = balance / heat
            return jnp.where(now > linalg.ulp(A) ** 0.5, change / now, logit - total(now * logit))

        x_move, y_move = in_logs(play.x, dx, f - times(A, dy)), in_logs(play.y, dy, g + times_left(dx, A))
        size = jnp.sqrt(total(play.x * x_move**2) + total(play.y * y_move**2))
        # No step may lift an unlikely strategy far above the average at once.
        pairs = (state.log_x, x_move), (state.log_y, y_move)
        rise = jnp.maximum(*((move / (1 + jnp.maximum(-log - math.log(len(log)), 0))).max(0) for log, move in pairs))
        length = 1 / jnp.maximum(jnp.maximum(size, rise), 1)
        log_x, log_y = (jax.nn.log_softmax(log + length * move, 0) for log, move in pairs)

        tolerance = jnp.minimum(SETTLED_ULPS * linalg.ulp(A) * (1 + 1 / heat), MOST_ERROR)
        settled = (heat == temperature) & (length == 1) & (size <= jnp.maximum(tolerance, linalg.ulp(A) ** 0.5))
        play = _play(A, log_x, log_y, heat)
        sound = state.active & jnp.isfinite(play.gap)
        outcome = state.outcome._replace(play=select(sound, play, state.outcome.play))
        outcome = record(outcome._replace(finished=outcome.finished | (settled & sound)), state.slot, play, sound)
        heat = jnp.where((size < NEAR) & (length == 1), jnp.maximum(heat / 2, temperature), heat)
        # A path that was still cooling when its usual steps ran out has not met the dtype's limit.
        going, is_spent = sound & ~settled, budget.is_spent(state.slot + 1, MAX_STEPS)
        capped = outcome.capped | (going & is_spent & ((heat > temperature) | (state.slot + 1 < MAX_STEPS)))
        return _State(log_x, log_y, heat, outcome._replace(capped=capped), going & ~is_spent, state.slot + 1)

    log_x, log_y = (jax.nn.log_softmax(jnp.zeros_like(side), 0) for side in (A[:, 0], A[0]))
    heat = jnp.maximum(temperature, 0.5)
    start = _State(log_x, log_y, heat, first_outcome(_play(A, log_x, log_y, heat)), temperature > 0, jnp.int32(0))
    end = lax.while_loop(lambda s: s.active.any() & budget.has_time(s.slot, s.outcome.play.gap), advance, start)
    return end.outcome._replace(capped=end.outcome.capped | end.active)
