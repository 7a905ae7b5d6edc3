"""Turns the regrets into an answer, and the end of the curved route into a status."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Game, Request
from rfpjax.methods import tolerance
from rfpjax.methods.base import Answer, Pair, conclude
from rfpjax.methods.interior import probing, regularisation, tangents
from rfpjax.methods.interior.initial import Setup
from rfpjax.methods.interior.problem import Iterate
from rfpjax.methods.interior.state import PATIENCE, Certificate, State
from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import Progress
from rfpjax.numerics.pytree import select
from rfpjax.solution import RUNNING, Solution, Status, first_status
from rfpjax.tracing import terms

# The bounds allow this many ulps of the payoff's terms for rounding, or this share of the root of a long sum's length.
ROUNDING_ULPS, LONG_SUM = 1.5, 1 / 16
# The default eps is at least this many allowances, and once rounding has ended play the second will do.
LEAST_GOAL, LEAST_PASSABLE = 8, 32
# A point that ends this many times further out than it began, with a gap over this share of its value, ran away.
RUNAWAY, COARSE = 1e3, 1e-3
# A stall is put down to the dtype if the barrier's gap is within this many allowances.
NOTICEABLE_ROUNDING = 1e3


def certify(
    game: Game,
    request: Request,
    points: Pair,
    extremes: Array,
    proofs: Array,
    estimates: Array,
    rounding_bound: Array | int = 0,
) -> tuple[Certificate, Array]:
    """The verdict on a pair of points, and the least and greatest payoff seen.

    `rounding_bound` is rounding in the proofs that the payoff's terms may not show. It never widens the goal.
    """
    columns = tolerance.probes(game, points) if request.eps is None else (points[0][:, None], points[1][:, None])
    found = terms.measure(game.payoff.code.jaxpr, game.payoff.data, columns)
    ulps = max(ROUNDING_ULPS, LONG_SUM * max(map(len, points)) ** 0.5)
    value, rounding = found.value[0], ulps * linalg.ulp(proofs) * found.size[0]
    unshifted = game.payoff.unshifted(linalg.after(points[0], value), points[1])
    extremes = jnp.stack([jnp.fmin(extremes[0], unshifted), jnp.fmax(extremes[1], unshifted)])
    scale = enough = extremes[1] - extremes[0]
    if request.eps is None:
        scale, enough = tolerance.scales_from(tolerance.within_origin(found), unshifted, scale)
    goal, passable = tolerance.goal(request, scale, value), tolerance.goal(request, enough, value)
    if request.eps is None:
        goal, passable = jnp.maximum(goal, LEAST_GOAL * rounding), jnp.maximum(passable, LEAST_PASSABLE * rounding)
    # Where both losses are level at the point, it is a saddle point whatever the rounding.
    proofs = jnp.where(proofs[0] + proofs[1] + rounding_bound == 0, 0, proofs + jnp.maximum(rounding, rounding_bound))
    estimates += rounding
    proven = (proofs <= estimates) | (proofs[0] + proofs[1] <= goal)
    placed = game.X.meets_equalities(points[0]) & game.Y.meets_equalities(points[1])
    answer = Answer(points, value, jnp.where(placed, jnp.where(proven, proofs, estimates), jnp.inf), proven.all())
    return Certificate(answer, scale, goal, passable, rounding), extremes


def error(request: Request, state: State) -> Array:
    """At most 1 when the work is done. Otherwise it ranks the states: by their gaps, and then the later the better."""
    gap, late = state.certificate.answer.gap, 1 / (2 + 2 * state.steps - state.checking).astype(state.mu.dtype)
    if request.temperature is not None:
        return jnp.where(state.arrived & ~state.checking, 0, 2 + late)
    rank = 2 + jnp.log1p(gap / linalg.tiny(gap) ** 0.5)
    # An answer that has arrived can pass for the default eps, so it comes first.
    rank += 0 if request.eps is not None else jnp.where(state.arrived, 0, jnp.full_like(gap, 1e3))
    return jnp.where(gap <= state.certificate.goal, 0, jnp.where(rank < jnp.inf, rank, 1e4 * (1 + late)))


def distance(setup: Setup, point: Iterate) -> Array:
    """How many times further out than its probes a player has gone, in a set that is not known to be bounded."""
    most = jnp.zeros_like(setup.middle.mu)
    for vector, sample, model in zip(point.vectors, setup.samples, setup.problem.models, strict=True):
        share = jnp.abs(model.point(vector)).max() / (1 + jnp.abs(sample.probes).max())
        most = jnp.maximum(most, jnp.where(model.unbounded.any(), share, 0) if model.region.supports else share)
    return most


def _inspect(game: Game, setup: Setup, points: Pair, eq_multipliers: Pair, rounding: Array) -> probing.Inspection:
    first = probing.inspect(game.players[0], setup.samples[0], points, eq_multipliers[0], rounding)
    later = linalg.after(points[0], first.gain), linalg.after(points[1], first.gain)
    second = probing.inspect(game.players[1], setup.samples[1], later, eq_multipliers[1], rounding)
    return jax.tree.map(lambda *both: jnp.stack(both), first, second)


def _is_misled(setup: Setup, best: State, earlier: Array) -> Array:
    """Whether the bounds rest on a gradient that the payoff does not have."""
    misled = jnp.bool_(False)
    for seat, sample in enumerate(setup.samples if best.point.kink_multipliers else ()):
        earlier = tangents.dip(setup.problem, sample, best.point, seat, best.certificate.rounding, earlier)
        misled |= earlier > best.certificate.answer.regrets[seat]
    return misled


def _is_done(game: Game, request: Request, end: Progress[State], span: Array) -> Array:
    """Whether the gap is within eps, or within what a default may widen to once rounding has ended play."""
    certificate = end.best.certificate
    if request.temperature is not None:
        return end.error <= 1
    # In a wide box, the gap multiplies the rounding in a gradient by the width, however exact the point and its value.
    widest = jnp.where(end.best.arrived, request.tolerance(span), 0) if request.eps is None else 0
    # Where a set has no end, the range means nothing.
    passable = jnp.maximum(certificate.passable, jnp.where(game.is_unbounded, 0, widest))
    return (certificate.answer.gap <= certificate.goal) | (
        (end.point.idle >= PATIENCE) & (certificate.answer.gap <= passable)
    )


def _has_settled(request: Request, end: Progress[State], span: Array, done: Array) -> Array:
    """Whether a point that is far out stays there. Its terms are so large that any gap would pass for the default."""
    answer, last = end.best.certificate.answer, end.point
    fine = jnp.maximum(COARSE * jnp.maximum(jnp.abs(answer.value), span), request.tolerance(0 * span))
    is_still = last.shift_state is not None and ~done & (
        last.shift_state.decrement <= COARSE * jnp.abs(last.certificate.answer.value)
    )
    return (done & (answer.gap <= fine)) | ((last.idle >= PATIENCE) & ((answer.gap <= fine * COARSE) | is_still))


def finish(game: Game, request: Request, setup: Setup, end: Progress[State]) -> Solution:
    certificate, last = end.best.certificate, end.point
    answer, span = certificate.answer, setup.extremes[1] - setup.extremes[0]
    # Far out, rounding hides any bend, so the spot checks are made at home.
    far, done = ~(jnp.maximum(last.distance, end.best.distance) <= RUNAWAY), _is_done(game, request, end, span)
    ran_away = far & ~_has_settled(request, end, span, done)
    home = setup.problem.points([sample.vector for sample in setup.samples])
    eq_multipliers = jax.tree.map(lambda level: jnp.where(far, 0, jnp.nan_to_num(level)), end.best.point.eq_multipliers)
    checks = _inspect(
        game, setup, select(far, home, answer.points), eq_multipliers, jnp.where(far, 0, certificate.rounding)
    )
    gains = jnp.where(far, 0, checks.gain)
    misled = _is_misled(setup, end.best, gains[1])
    at_floor = ~end.capped & (last.mu * setup.weight <= NOTICEABLE_ROUNDING * last.certificate.rounding)
    if last.shift_state is not None:
        at_floor |= (last.shift_state.shift > regularisation.LEAST_SHIFT) | last.shift_state.lost.any()
    status = first_status(
        (setup.status != RUNNING, setup.status),
        (~checks.defined.all(), Status.NON_FINITE),
        (~checks.convex.all() | jnp.any(gains > answer.regrets + certificate.goal), Status.NOT_CONVEX_CONCAVE),
        (ran_away | (last.status == Status.UNBOUNDED), Status.UNBOUNDED),
        (misled, Status.MAX_ITERATIONS),
        (done, Status.CONVERGED),
        (setup.samples[0].touching | setup.samples[1].touching, Status.FLAT),
        (at_floor, Status.PRECISION_LIMIT),
        (True, Status.MAX_ITERATIONS),
    )
    answer = answer._replace(regrets=jnp.maximum(answer.regrets, gains))
    answer = select(misled, answer._replace(regrets=answer.regrets + jnp.inf, certified=jnp.bool_(False)), answer)
    history = end.notes.record(last.steps - 1, last.steps, *answer.bounds)
    return conclude(request, answer, status, certificate.scale, last.steps, jnp.zeros_like(answer.value), history)
