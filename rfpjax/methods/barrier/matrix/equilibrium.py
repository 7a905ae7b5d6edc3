"""The saddle point of xᵀAy on two simplices, by Mehrotra's predictor-corrector. A's entries are within [-1, 1]."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.methods.barrier.matrix import first_order
from rfpjax.methods.barrier.matrix.algebra import games_last, newton_system, times, times_left, total
from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import MAX_STEPS, SHORT_STEP, STEP_SHARE
from rfpjax.numerics.pytree import select

RECORDS = 16
# A sum of products is trusted to this many ulps of its terms.
ROUNDING_ULPS = 3
# The curvature that stands in for none on the support, so that a degenerate game's derivative is finite.
SUPPORT_ULPS = 32
# The normal matrix squares the weights' range. A proximal term on y of about √ulp keeps it within the dtype. Too weak a
# term leaves rounding in x's residual, and too strong a one leaves y's residual standing. So the term follows the ratio
# of the two residuals, up to this factor either way.
PROXIMAL_RANGE = 100
# Proximal steps leave a residual. Slacks that fell far below it would fix the wrong support, so the total of
# x s and y t is never aimed below this share of the true gap.
LEASH = 0.02


class Play(NamedTuple):
    x: Array
    y: Array
    lower: Array
    upper: Array
    x_curvature: Array  # of the barrier or the entropy at x, for the derivative
    y_curvature: Array

    @property
    def gap(self) -> Array:
        return self.upper - self.lower


class Outcome(NamedTuple):
    play: Play
    steps: Array
    finished: Array  # it reached what was asked
    lowers: Array  # (RECORDS,) the lower bound after each step
    uppers: Array


def judge(A: Array, x: Array, y: Array, x_curvature: Array, y_curvature: Array) -> Play:
    """The proven bounds at (x, y). Each allows for the rounding in its own terms, so one huge entry spoils nothing."""
    x, y, doubt = x / total(x), y / total(y), ROUNDING_ULPS * linalg.ulp(A) * jnp.abs(A)
    return Play(x, y, times(A - doubt, y).min(0), times_left(x, A + doubt).max(0), x_curvature, y_curvature)


def record(outcome: Outcome, slot: Array, play: Play, active: Array) -> Outcome:
    later = (jnp.arange(RECORDS) >= jnp.minimum(slot, RECORDS - 1)).reshape(-1, *(1,) * active.ndim) & active
    lowers, uppers = jnp.where(later, play.lower, outcome.lowers), jnp.where(later, play.upper, outcome.uppers)
    return outcome._replace(steps=outcome.steps + active, lowers=lowers, uppers=uppers)


def opening(play: Play) -> Outcome:
    lowers, uppers = (jnp.broadcast_to(bound, (RECORDS, *bound.shape)) for bound in (play.lower, play.upper))
    return Outcome(play, jnp.zeros(play.gap.shape, jnp.int32), jnp.zeros(play.gap.shape, bool), lowers, uppers)


class _Iterate(NamedTuple):
    """Strategies and their slacks. On the path, A y - s and Aᵀx + t are constant vectors, and x s = y t = mu."""

    x: Array
    y: Array
    s: Array
    t: Array


def _step(A: Array, now: _Iterate, last: Array, gap: Array) -> tuple[_Iterate, Array]:
    x, y, s, t = now
    x_miss, y_miss = times(A, y) - s, -times_left(x, A) - t
    # Only the misses' differences matter, and a large common part would round them away.
    x_miss, y_miss = x_miss - total(x * x_miss), y_miss - total(y * y_miss)
    products = total(x * s) + total(y * t)
    balance = (jnp.abs(x_miss).max(0) + products) / (jnp.abs(y_miss).max(0) + products)
    proximal = linalg.ulp(A) ** 0.5 * jnp.clip(balance, 1 / PROXIMAL_RANGE, PROXIMAL_RANGE)
    solve = newton_system(A, s / x, 1 / (t / y + proximal))

    def towards(x_excess: Array, y_excess: Array) -> tuple[_Iterate, Array]:
        dx, dy = solve(-x_miss - x_excess / x, -y_miss - y_excess / y)
        move = _Iterate(dx, dy, -(x_excess + s * dx) / x, -(y_excess + t * dy) / y)
        rate = jnp.maximum(jnp.maximum(-dx / x, -move.s / s).max(0), jnp.maximum(-dy / y, -move.t / t).max(0))
        return move, 1 / jnp.maximum(rate, 0.5)

    count = len(x) + len(y)
    mu = products / count
    guess, room = towards(x * s, y * t)
    reach = jnp.minimum(room, 1)
    aim = mu * jnp.where(last < SHORT_STEP, 0.5, (1 - reach) ** 3)
    aim = jnp.maximum(aim, jnp.minimum(LEASH * gap / count, mu))
    bend = jnp.where(last < SHORT_STEP, 0, reach)
    move, room = towards(x * s + bend * guess.x * guess.s - aim, y * t + bend * guess.y * guess.t - aim)
    length = jnp.minimum(STEP_SHARE * room, 1)
    x, y, s, t = (value + length * change for value, change in zip(now, move, strict=True))
    return _Iterate(x / total(x), y / total(y), s, t), length


def _purify(x: Array, slack: Array, old_x: Array, old_slack: Array) -> Array:
    """Zero the strategies that are smaller than their slack, or that shrank faster (Tapia's indicator)."""
    return jnp.where((x < slack) | (x * old_slack < slack * old_x), 0, x)


def _pure(A: Array, flat: Array) -> Play:
    """Each player's safest pure strategy. It settles a game with a pure saddle point exactly."""

    def choose(worst: Array) -> Array:
        index = jnp.arange(len(worst), dtype=jnp.int32).reshape(-1, *(1,) * (worst.ndim - 1))
        return (index == jnp.where(worst == worst.min(0), index, len(worst)).min(0)).astype(A.dtype)

    x, y = choose(A.max(1)), choose(-A.min(0))
    lower, upper = A.min(0).max(0), A.max(1).min(0)
    doubt = ROUNDING_ULPS * linalg.ulp(A) * (upper - lower)
    return Play(x, y, lower - doubt, upper + doubt, 0 * x + flat, 0 * y + flat)


class _State(NamedTuple):
    iterate: _Iterate
    last: Array  # the last step's length
    gap: Array  # at the iterate
    outcome: Outcome  # with the best play whose unused strategies are exactly zero
    spare: Play  # the best iterate, for when no such play reaches the tolerance
    active: Array
    slot: Array


@games_last
def solve(A: Array, tolerance: Array) -> Outcome:
    flat = jnp.full((), SUPPORT_ULPS * linalg.ulp(A), A.dtype)
    x, y = jnp.ones_like(A[:, 0]) / A.shape[0], jnp.ones_like(A[0]) / A.shape[1]
    costs, gains = times(A, y), times_left(x, A)
    room = costs.max(0) - costs.min(0) + gains.max(0) - gains.min(0) + 0.1
    first = _Iterate(x, y, costs - costs.min(0) + room / 2, gains.max(0) - gains + room / 2)
    known = _pure(A, flat)
    if min(A.shape[:2]) >= first_order.LEAST_SIDE:
        x, y = first_order.solve(A, tolerance, known.gap > tolerance)
        quick = judge(A, x, y, 0 * x + flat, 0 * y + flat)
        known = select(quick.gap < known.gap, quick, known)

    def advance(state: _State) -> _State:
        old, outcome = state.iterate, state.outcome
        new, length = _step(A, old, state.last, state.gap)
        x, y = _purify(new.x, new.s, old.x, old.s), _purify(new.y, new.t, old.y, old.t)
        clean = judge(A, x, y, 0 * x + flat, 0 * y + flat)
        raw = judge(A, new.x, new.y, new.s / new.x + flat, new.t / new.y + flat)
        best = select(state.active & (clean.gap < outcome.play.gap), clean, outcome.play)
        spare = select(state.active & (raw.gap < state.spare.gap), raw, state.spare)
        shown = select((best.gap <= tolerance) | (best.gap <= spare.gap), best, spare)
        outcome = record(outcome._replace(play=best), state.slot, shown, state.active)
        alive = total(new.x * new.s) + total(new.y * new.t) > linalg.ulp(A) ** 1.75
        active = (
            state.active & alive & ~(best.gap <= tolerance) & ~(spare.gap <= tolerance / 100) & (state.slot < MAX_STEPS)
        )
        return _State(new, length, raw.gap, outcome, spare, active, state.slot + 1)

    start = _State(first, jnp.ones_like(tolerance), room, opening(known), known, known.gap > tolerance, jnp.int32(0))
    end = lax.while_loop(lambda state: state.active.any(), advance, start)
    best = end.outcome.play
    best = select((best.gap <= tolerance) | (best.gap <= end.spare.gap), best, end.spare)
    return end.outcome._replace(play=best, finished=best.gap <= tolerance)
