"""The saddle point of xᵀAy on two simplices, by Mehrotra's predictor-corrector. A's entries are within [-1, 1]."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.certify.tolerance import Sizes, Tolerance
from rfpjax.game import Request
from rfpjax.methods.first_order.head_start import head_start
from rfpjax.methods.interior.matrix import twins
from rfpjax.methods.interior.matrix.algebra import newton_system, times, times_left, total
from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import MAX_STEPS, STEP_SHARE
from rfpjax.numerics.pytree import select

RECORDS = 16
# A path is spent when what the barrier adds to the gap is under this share of the tolerance.
SPENT = 1e-3
# After a step shorter than this, the next one only centres: Mehrotra's corrector can stall off the path.
SHORT_STEP = 0.1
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
# Rounding can stall the path at this many ulps of the terms of the best replies.
REPLY_ULPS = 8
# The head start aims at this share of the default for uniform play, whose terms are near to those of a dense answer.
GUESS_SHARE = 0.8
# Steps that ran out are to blame if the gap was still this many times its rounding.
UNHINDERED = 100
# From this side, projected steps go first. They solve a well-conditioned game before Newton's method could.
LEAST_SIDE = 160


class Budget(NamedTuple):
    max_steps: int | None
    request: Request
    unit: Array  # of a gap

    def is_spent(self, steps: Array, usual: int) -> Array:
        return steps >= (self.max_steps or usual)

    def has_time(self, steps: Array, gap: Array) -> Array | bool:
        return self.request.allowance is None or self.request.allows(steps, self.unit * gap)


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
    capped: Array  # it did not, for want of steps
    lowers: Array  # (RECORDS,) the lower bound after each step
    uppers: Array


def bounded(A: Array, x: Array, y: Array, x_curvature: Array, y_curvature: Array) -> Play:
    """The proven bounds at (x, y). Each allows for the rounding in its own terms, so one huge entry spoils nothing."""
    x, y, rounding = x / total(x), y / total(y), ROUNDING_ULPS * linalg.ulp(A) * jnp.abs(A)
    lower, upper = times(A - rounding, y).min(0), times_left(x, A + rounding).max(0)
    # Weights that sum to 0 have become NaN, which a reduction may drop.
    lower, upper = jnp.where(jnp.isnan(y[0]), -jnp.inf, lower), jnp.where(jnp.isnan(x[0]), jnp.inf, upper)
    return Play(x, y, lower, upper, x_curvature, y_curvature)


def record(outcome: Outcome, slot: Array, play: Play, active: Array) -> Outcome:
    later = (jnp.arange(RECORDS) >= jnp.minimum(slot, RECORDS - 1)).reshape(-1, *(1,) * active.ndim) & active
    lowers, uppers = jnp.where(later, play.lower, outcome.lowers), jnp.where(later, play.upper, outcome.uppers)
    return outcome._replace(steps=outcome.steps + active, lowers=lowers, uppers=uppers)


def first_outcome(play: Play) -> Outcome:
    lowers, uppers = (jnp.broadcast_to(bound, (RECORDS, *bound.shape)) for bound in (play.lower, play.upper))
    no = jnp.zeros(play.gap.shape, bool)
    return Outcome(play, no.astype(jnp.int32), no, no, lowers, uppers)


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
    # The term goes by the size of the entries in play, or one huge entry would freeze all the others.
    sizes = times_left(x, jnp.abs(A))
    proximal = (
        jnp.maximum(sizes, total(y * sizes))
        * 2
        * linalg.ulp(A) ** 0.5
        * jnp.clip(balance, 1 / PROXIMAL_RANGE, PROXIMAL_RANGE)
    )
    solve = newton_system(A, s / x, 1 / (t / y + proximal))

    def towards(x_excess: Array, y_excess: Array) -> tuple[_Iterate, Array]:
        dx, dy = solve(-x_miss - x_excess / x, -y_miss - y_excess / y)
        move = _Iterate(dx, dy, -(x_excess + s * dx) / x, -(y_excess + t * dy) / y)
        rate = jnp.maximum(jnp.maximum(-dx / x, -move.s / s).max(0), jnp.maximum(-dy / y, -move.t / t).max(0))
        return move, 1 / jnp.maximum(rate, 0.5)

    count = len(x) + len(y)
    mu = products / count
    guess, max_step = towards(x * s, y * t)
    reach = jnp.minimum(max_step, 1)
    target = mu * jnp.where(last < SHORT_STEP, 0.5, (1 - reach) ** 3)
    target = jnp.maximum(target, jnp.minimum(LEASH * gap / count, mu))
    bend = jnp.where(last < SHORT_STEP, 0, reach)
    move, max_step = towards(x * s + bend * guess.x * guess.s - target, y * t + bend * guess.y * guess.t - target)
    length = jnp.minimum(STEP_SHARE * max_step, 1)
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
    rounding = ROUNDING_ULPS * linalg.ulp(A) * (upper - lower)
    return Play(x, y, lower - rounding, upper + rounding, 0 * x + flat, 0 * y + flat)


def _terms(A: Array, center: Array, x: Array, y: Array) -> Array:
    """At most xᵀ|A + center|y, and at least a third of it. The value is no nearer to 0 than `center`."""
    return jnp.maximum(total(y * times_left(x, jnp.abs(A))) - jnp.abs(center), jnp.abs(center))


class _Candidate(NamedTuple):
    play: Play
    target: Array  # the gap that this play has to reach

    @property
    def good(self) -> Array:
        return self.play.gap <= self.target


class _State(NamedTuple):
    iterate: _Iterate
    last: Array  # the last step's length
    gap: Array  # at the iterate
    outcome: Outcome
    clean: _Candidate  # the best play whose unused strategies are exactly zero
    spare: _Candidate  # the best iterate, for when no such play reaches its aim
    active: Array
    slot: Array

    @property
    def best(self) -> _Candidate:
        clean, spare = self.clean, self.spare
        return select(clean.good | (~spare.good & (clean.play.gap <= spare.play.gap)), clean, spare)


def solve(budget: Budget, A: Array, tolerance: Array) -> Outcome:
    return _solve(budget, A, lambda play: tolerance, tolerance, jnp.minimum(linalg.ulp(A) ** 1.75, SPENT * tolerance))


def solve_by_default(budget: Budget, A: Array, center: Array) -> Outcome:
    """To the default share of the terms of `A + center` at the answer, or of A's range, which is 1, if that is less."""

    def levels(x: Array, y: Array, replies: Array | int) -> Tolerance:
        terms = _terms(A, center, x, y)
        return Tolerance.default(Sizes(terms, terms, 1, REPLY_ULPS * linalg.ulp(A) * replies))

    def at(play: Play) -> Tolerance:
        sizes, costs, gains = jnp.abs(A), times(A, play.y), times_left(play.x, A)
        row = jnp.where(costs == costs.min(0), times(sizes, play.y), 0).max(0)
        column = jnp.where(gains == gains.max(0), times_left(play.x, sizes), 0).max(0)
        return levels(play.x, play.y, row + column)

    uniform = levels(jnp.ones_like(A[:, 0]) / A.shape[0], jnp.ones_like(A[0]) / A.shape[1], 0)
    end = _solve(budget, A, lambda play: at(play).desired, GUESS_SHARE * uniform.eps, linalg.ulp(A) ** 4)
    return end._replace(finished=end.finished | at(end.play).accepts(end.play.gap, True))


def _solve(budget: Budget, A: Array, target: Callable[[Play], Array], guess: Array, spent: Array | float) -> Outcome:
    """`guess` is a gap that is likely to meet the `target`. The path ends when its own gap is under `spent`."""
    flat = jnp.full((), SUPPORT_ULPS * linalg.ulp(A), A.dtype)
    x, y = jnp.ones_like(A[:, 0]) / A.shape[0], jnp.ones_like(A[0]) / A.shape[1]
    costs, gains = times(A, y), times_left(x, A)
    room = costs.max(0) - costs.min(0) + gains.max(0) - gains.min(0) + 0.1
    first = _Iterate(x, y, costs - costs.min(0) + room / 2, gains.max(0) - gains + room / 2)

    def better(new: Play, old: _Candidate, active: Array) -> _Candidate:
        candidate = _Candidate(new, target(new))
        return select(linalg.stored(active & ((new.gap < old.play.gap) | (candidate.good & ~old.good))), candidate, old)

    known = _Candidate(pure := _pure(A, flat), target(pure))
    if min(A.shape[:2]) >= LEAST_SIDE:
        x, y = head_start(A, guess, ~known.good, budget.request.allowance)
        known = better(bounded(A, x, y, 0 * x + flat, 0 * y + flat), known, ~known.good)

    def advance(state: _State) -> _State:
        old, active = state.iterate, state.active
        new, length = _step(A, old, state.last, state.gap)
        x, y = _purify(new.x, new.s, old.x, old.s), _purify(new.y, new.t, old.y, old.t)
        clean = better(bounded(A, x, y, 0 * x + flat, 0 * y + flat), state.clean, active)
        raw = bounded(A, new.x, new.y, new.s / new.x + flat, new.t / new.y + flat)
        spare = better(raw, state.spare, active)
        products = total(new.x * new.s) + total(new.y * new.t)
        going = active & (products > spent) & ~clean.good & ~(spare.play.gap <= spare.target / 100)
        capped = going & budget.is_spent(state.slot + 1, MAX_STEPS)
        # The leash keeps the products at a share of a gap that rounding has stalled, so they tell a stall from a cap.
        hopeful = (
            capped & (products > 2 * LEASH * raw.gap) & (raw.gap > UNHINDERED * linalg.ulp(A) * jnp.abs(raw.upper))
        )
        state = _State(new, length, raw.gap, state.outcome, clean, spare, going & ~capped, state.slot + 1)
        outcome = record(state.outcome, state.slot - 1, state.best.play, active)
        return state._replace(outcome=outcome._replace(capped=outcome.capped | hopeful))

    start = _State(first, jnp.ones_like(room), room, first_outcome(known.play), known, known, ~known.good, jnp.int32(0))
    end = lax.while_loop(lambda state: state.active.any() & budget.has_time(state.slot, state.gap), advance, start)
    best = end.best
    x, y = twins.evened(A, best.play.x, best.play.y)
    capped = end.outcome.capped | end.active  # It is still active if the time ran out.
    return end.outcome._replace(play=best.play._replace(x=x, y=y), finished=best.good, capped=capped)
