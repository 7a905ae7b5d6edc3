"""Turns the regrets into an answer, and the end of the curved route into a status."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Game, Request
from rfpjax.methods import tolerance
from rfpjax.methods.barrier import scouting, tangents, tethers
from rfpjax.methods.barrier.course import Point
from rfpjax.methods.barrier.opening import Opening
from rfpjax.methods.barrier.state import PATIENCE, State, Verdict
from rfpjax.methods.base import Answer, Pair, conclude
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


def judge(
    game: Game, request: Request, points: Pair, extremes: Array, proofs: Array, estimates: Array, doubt: Array | int = 0
) -> tuple[Verdict, Array]:
    """The verdict on a pair of points, and the least and greatest payoff seen.

    `doubt` is rounding in the proofs that the payoff's terms may not show. It never widens the goal.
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
    proofs = jnp.where(proofs[0] + proofs[1] + doubt == 0, 0, proofs + jnp.maximum(rounding, doubt))
    estimates += rounding
    proven = (proofs <= estimates) | (proofs[0] + proofs[1] <= goal)
    placed = game.X.on_plane(points[0]) & game.Y.on_plane(points[1])
    answer = Answer(points, value, jnp.where(placed, jnp.where(proven, proofs, estimates), jnp.inf), proven.all())
    return Verdict(answer, scale, goal, passable, rounding), extremes


def error(request: Request, state: State) -> Array:
    """At most 1 when the work is done. Otherwise it ranks the states: by their gaps, and then the later the better."""
    gap, late = state.verdict.answer.gap, 1 / (2 + 2 * state.steps - state.checking).astype(state.mu.dtype)
    if request.temperature is not None:
        return jnp.where(state.arrived & ~state.checking, 0, 2 + late)
    rank = 2 + jnp.log1p(gap / linalg.tiny(gap) ** 0.5)
    # An answer that has arrived can pass for the default eps, so it comes first.
    rank += 0 if request.eps is not None else jnp.where(state.arrived, 0, jnp.full_like(gap, 1e3))
    return jnp.where(gap <= state.verdict.goal, 0, jnp.where(rank < jnp.inf, rank, 1e4 * (1 + late)))


def distance(opened: Opening, point: Point) -> Array:
    """How many times further out than its scouts a player has gone, in a set that is not known to be bounded."""
    most = jnp.zeros_like(opened.middle.mu)
    for vector, camp, arena in zip(point.vectors, opened.camps, opened.course.arenas, strict=True):
        share = jnp.abs(arena.point(vector)).max() / (1 + jnp.abs(camp.scouts).max())
        most = jnp.maximum(most, jnp.where(arena.endless.any(), share, 0) if arena.region.supports else share)
    return most


def _inspect(game: Game, opened: Opening, points: Pair, levels: Pair, rounding: Array) -> scouting.Inspection:
    first = scouting.inspect(game.players[0], opened.camps[0], points, levels[0], rounding)
    later = linalg.after(points[0], first.gain), linalg.after(points[1], first.gain)
    second = scouting.inspect(game.players[1], opened.camps[1], later, levels[1], rounding)
    return jax.tree.map(lambda *both: jnp.stack(both), first, second)


def _is_misled(opened: Opening, best: State, earlier: Array) -> Array:
    """Whether the bounds rest on a slope that the payoff does not have."""
    misled = jnp.bool_(False)
    for seat, camp in enumerate(opened.camps if best.point.blends else ()):
        earlier = tangents.dip(opened.course, camp, best.point, seat, best.verdict.rounding, earlier)
        misled |= earlier > best.verdict.answer.regrets[seat]
    return misled


def _is_done(game: Game, request: Request, end: Progress[State], span: Array) -> Array:
    """Whether the gap is within eps, or within what a default may widen to once rounding has ended play."""
    verdict = end.best.verdict
    if request.temperature is not None:
        return end.error <= 1
    # In a wide box, the gap multiplies the rounding in a slope by the width, however exact the point and its value.
    widest = jnp.where(end.best.arrived, request.tolerance(span), 0) if request.eps is None else 0
    # Where a set has no end, the range means nothing.
    passable = jnp.maximum(verdict.passable, jnp.where(game.is_endless, 0, widest))
    return (verdict.answer.gap <= verdict.goal) | ((end.point.idle >= PATIENCE) & (verdict.answer.gap <= passable))


def _has_settled(request: Request, end: Progress[State], span: Array, done: Array) -> Array:
    """Whether a point that is far out stays there. Its terms are so large that any gap would pass for the default."""
    answer, last = end.best.verdict.answer, end.point
    fine = jnp.maximum(COARSE * jnp.maximum(jnp.abs(answer.value), span), request.tolerance(0 * span))
    is_still = last.fog is not None and ~done & (last.fog.decrement <= COARSE * jnp.abs(last.verdict.answer.value))
    return (done & (answer.gap <= fine)) | ((last.idle >= PATIENCE) & ((answer.gap <= fine * COARSE) | is_still))


def finish(game: Game, request: Request, opened: Opening, end: Progress[State]) -> Solution:
    verdict, last = end.best.verdict, end.point
    answer, span = verdict.answer, opened.extremes[1] - opened.extremes[0]
    # Far out, rounding hides any bend, so the spot checks are made at home.
    far, done = ~(jnp.maximum(last.distance, end.best.distance) <= RUNAWAY), _is_done(game, request, end, span)
    ran_away = far & ~_has_settled(request, end, span, done)
    home = opened.course.points([camp.vector for camp in opened.camps])
    levels = jax.tree.map(lambda level: jnp.where(far, 0, jnp.nan_to_num(level)), end.best.point.levels)
    checks = _inspect(game, opened, select(far, home, answer.points), levels, jnp.where(far, 0, verdict.rounding))
    gains = jnp.where(far, 0, checks.gain)
    misled = _is_misled(opened, end.best, gains[1])
    blunt = ~end.capped & (last.mu * opened.weight <= NOTICEABLE_ROUNDING * last.verdict.rounding)
    if last.fog is not None:
        blunt |= (last.fog.haze > tethers.LEAST_HAZE) | last.fog.lost.any()
    status = first_status(
        (opened.status != RUNNING, opened.status),
        (~checks.defined.all(), Status.NON_FINITE),
        (~checks.convex.all() | jnp.any(gains > answer.regrets + verdict.goal), Status.NOT_CONVEX_CONCAVE),
        (ran_away | (last.status == Status.UNBOUNDED), Status.UNBOUNDED),
        (misled, Status.MAX_ITERATIONS),
        (done, Status.CONVERGED),
        (opened.camps[0].touching | opened.camps[1].touching, Status.FLAT),
        (blunt, Status.PRECISION_LIMIT),
        (True, Status.MAX_ITERATIONS),
    )
    answer = answer._replace(regrets=jnp.maximum(answer.regrets, gains))
    answer = select(misled, answer._replace(regrets=answer.regrets + jnp.inf, certified=jnp.bool_(False)), answer)
    history = end.notes.record(last.steps - 1, last.steps, *answer.bounds)
    return conclude(request, answer, status, verdict.scale, last.steps, jnp.zeros_like(answer.value), history)
