"""Any differentiable game on sets whose walls can be read: the path of smoothed equilibria, by Newton steps."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Game, Request
from rfpjax.methods import tolerance
from rfpjax.methods.barrier import opening, regrets, routes, scouting
from rfpjax.methods.barrier.arena import Faces
from rfpjax.methods.barrier.newton import Course, Point
from rfpjax.methods.barrier.opening import Opening
from rfpjax.methods.barrier.stepping import Direction, Landing, land
from rfpjax.methods.base import Answer, Pair, conclude
from rfpjax.numerics import linalg, spectral
from rfpjax.numerics.interior_point import Progress, follow
from rfpjax.numerics.pytree import select
from rfpjax.solution import RUNNING, History, Solution, Status, earliest, first_status
from rfpjax.tracing import terms

RECORDS = 32
# A path takes 8 to 50 steps. The cap is for those that break down.
MAX_STEPS = 150
# After a whole step mu falls to a share between these, and after a fairly long one to the third.
DEEPEST_CUT, CUT, MILD_CUT = 0.02, 0.12, 0.3
LONG_STEP, FAIR_STEP, SHORT_STEP = 0.8, 0.3, 0.1
# A step was near the path if its decrement is under this many times the barrier's gap.
CALM = 3.0
# After a short step whose decrement is over this many times that gap, mu was too small, and rises.
LOST, MOST_RISE = 30.0, 100.0
# The barrier's gap is aimed at this share of the goal, and lower each time that this proves too little.
FINAL_SHARE = 0.4
# Play ends after this many steps that rounding has made useless.
PATIENCE = 8
# The bounds allow this many ulps of the payoff's terms for rounding, or this share of the root of a long sum's length.
ROUNDING_ULPS, LONG_SUM = 1.5, 1 / 16
# With a set temperature, the payoff's kinks are priced at this share of it, so that they stay sharp.
KINK_SHARE = 1e-3
# Where a set has no end, a step is held back by this share of mu, and regret is sought within this many sizes.
TETHER, NEIGHBOURHOOD = 1e-3, 4.0
# A point that ends this many times further out than it began, with a gap over this share of its value, ran away.
RUNAWAY, COARSE = 1e3, 1e-3


class Verdict(NamedTuple):
    answer: Answer
    scale: Array  # of the default eps
    goal: Array
    passable: Array  # the gap that will do once rounding has ended play
    rounding: Array  # in each regret


class State(NamedTuple):
    point: Point
    verdict: Verdict
    mu: Array  # that the point stands at
    aim: Array  # mu for the next step
    units: tuple[Array, ...]  # each kink's width for a mu of 1
    gradients: Pair
    strides: Pair  # the last whole Newton step
    seen: tuple[Faces, ...]  # the largest slacks so far
    extremes: Array  # (2,) the least and greatest payoff seen
    checking: Array  # the next step only estimates the regrets
    arrived: Array  # at the set temperature
    steps: Array
    idle: Array  # steps that gained nothing
    status: Array


Memory = tuple[State, tuple[Faces, ...]]


def run(game: Game, request: Request) -> tuple[Solution, Memory]:
    # A user's LAPACK calls must not be batched on a CPU, and a large game gains nothing by a batch there.
    alone = game.calls_lapack or routes.extent(game)[0] > linalg.LAPACK_ORDER
    with jax.default_matmul_precision("highest"):
        return (spectral.one_at_a_time(_run) if alone else _run)(game, request)


def _run(game: Game, request: Request) -> tuple[Solution, Memory]:
    opened = opening.open_play(game, request, routes.large_seat(game))
    end = follow(
        _first(game, request, opened),
        lambda state, _: _step(game, request, opened, state),
        functools.partial(_error, request),
        1,
        lambda state: (state.status == RUNNING) & (state.idle < PATIENCE),
        max_steps=MAX_STEPS,
        notes=History.empty(RECORDS, game.dtype),
        note=lambda at: at.notes.record(at.point.steps - 1, at.point.steps, *at.best.verdict.answer.bounds),
    )
    return _finish(game, request, opened, end), (end.best, tuple(arena.weights for arena in opened.course.arenas))


def _first(game: Game, request: Request, opened: Opening) -> State:
    point, mu, zero, no = opened.point, opened.mu, jnp.int32(0), jnp.bool_(False)
    unknown = jnp.full_like(mu, jnp.inf)
    answer = Answer(opened.course.points(point.vectors), opened.value, jnp.stack([unknown] * 2), no)
    verdict = Verdict(answer, 0 * mu, 0 * mu, 0 * mu, 0 * mu)
    strides = jax.tree.map(jnp.zeros_like, point.vectors)
    aim, status = _floor(request, opened, opened.cut * mu), earliest(request.fault(), opened.status)
    return State(
        point,
        verdict,
        mu,
        aim,
        opened.units,
        opened.gradients,
        strides,
        opened.slacks,
        opened.extremes,
        no,
        no,
        zero,
        zero,
        status,
    )


def _floor(request: Request, opened: Opening, mu: Array) -> Array:
    if request.temperature is None:
        return jnp.maximum(mu, linalg.tiny(mu) ** 1.5)
    return jnp.maximum(mu, request.temperature * (KINK_SHARE if opened.units else 1))


def _sizes(course: Course, state: State) -> list[Array]:
    """For each coordinate with no end, a length that stands in for the set's width. It is 0 for the others."""
    sizes = []
    for arena, vector, stride in zip(course.arenas, state.point.vectors, state.strides, strict=True):
        mean = jnp.sum(jnp.abs(vector), where=arena.endless) / jnp.maximum(arena.endless.sum(), 1).astype(vector.dtype)
        size = jnp.abs(vector) + mean + jnp.abs(stride)
        sizes.append(jnp.where(arena.endless, jnp.where(size > linalg.tiny(size), size, 1), 0))
    return sizes


def direction_of(request: Request, course: Course, state: State, aim: Array, moving: Array) -> Direction:
    mus = (
        (state.mu, aim)
        if request.temperature is None
        else tuple(jnp.maximum(mu, request.temperature) for mu in (state.mu, aim))
    )
    anchors = []
    for arena, size in zip(course.arenas, _sizes(course, state), strict=True):
        # Regret is sought against a pull that costs an eighth of the goal at the neighbourhood's edge.
        pull = jnp.where(moving, TETHER * aim, state.verdict.goal / (4 * NEIGHBOURHOOD**2))
        count = jnp.maximum(arena.endless.sum(), 1).astype(size.dtype)
        anchors.append(jnp.where(arena.endless, pull / count / size / size, 0))
    return Direction.of(
        course, state.point, mus, [(state.mu * unit, aim * unit) for unit in state.units], anchors, moving
    )  # type: ignore[arg-type]


def _step(game: Game, request: Request, opened: Opening, state: State) -> tuple[State, Array]:
    course, moving = opened.course, ~state.checking
    direction = direction_of(request, course, state, jnp.where(moving, state.aim, state.mu), moving)
    room = direction.room()
    landing = land(direction, jnp.where(moving, room, 0), state.gradients, state.mu + 4 * state.verdict.rounding)
    seen = jax.tree.map(jnp.maximum, state.seen, landing.slacks)

    reaches = [NEIGHBOURHOOD * size for size in _sizes(course, state)]
    proofs = regrets.proofs(course, landing)
    estimates = jnp.where(moving, jnp.inf, regrets.estimates(direction, landing, seen, opened.extents, reaches))
    verdict, extremes = _judge(game, request, course, landing, state.extremes, proofs, estimates)
    new = state._replace(
        point=landing.point, verdict=verdict, gradients=landing.slopes.gradients, seen=seen, extremes=extremes
    )
    stepped = _cool(request, opened, new, direction, landing, room, proofs)
    checked = new._replace(checking=jnp.bool_(False))
    return select(moving, stepped, checked), landing.length


def _judge(
    game: Game, request: Request, course: Course, landing: Landing, extremes: Array, proofs: Array, estimates: Array
) -> tuple[Verdict, Array]:
    points = course.points(landing.point.vectors)
    columns = tolerance.probes(game, points) if request.eps is None else (points[0][:, None], points[1][:, None])
    found = terms.measure(game.payoff.code.jaxpr, game.payoff.data, columns)
    ulps = max(ROUNDING_ULPS, LONG_SUM * max(map(len, points)) ** 0.5)
    value, rounding = found.value[0], ulps * linalg.ulp(proofs) * found.size[0]
    unshifted = game.payoff.unshifted(linalg.after(points[0], value), points[1])
    extremes = jnp.stack([jnp.fmin(extremes[0], unshifted), jnp.fmax(extremes[1], unshifted)])
    scale = passable = extremes[1] - extremes[0]
    if request.eps is None:
        scale, passable = tolerance.scales_from(found, unshifted, scale)
    goal, passable = (tolerance.goal(request, size, value) for size in (scale, passable))
    if request.eps is None:  # A payoff whose range is all rounding is solved as far as the dtype can tell.
        goal, passable = jnp.maximum(goal, 8 * rounding), jnp.maximum(passable, 32 * rounding)
    # A loss that is level at the point has no rounding to allow for.
    proofs, estimates = jnp.where(proofs == 0, 0, proofs + rounding), estimates + rounding
    proven = (proofs <= estimates) | (proofs.sum() <= goal)
    placed = game.X.on_plane(points[0]) & game.Y.on_plane(points[1])
    answer = Answer(points, value, jnp.where(placed, jnp.where(proven, proofs, estimates), jnp.inf), proven.all())
    return Verdict(answer, scale, goal, passable, rounding), extremes


def _error(request: Request, state: State) -> Array:
    """At most 1 when the work is done."""
    gap, goal = state.verdict.answer.gap, state.verdict.goal
    if request.temperature is not None:
        return jnp.where(state.arrived & ~state.checking, 0, 2 + 1 / (1 + state.steps.astype(gap.dtype)))
    # Among answers that fall short, the least gap is the best, whatever the goal was then.
    error = jnp.where(gap <= goal, 0, 2 + jnp.log1p(gap / jnp.finfo(gap.dtype).tiny ** 0.25))
    return jnp.where(error < jnp.inf, error, 1e6 - state.steps.astype(gap.dtype))


def _cool(
    request: Request, opened: Opening, state: State, direction: Direction, landing: Landing, room: Array, proofs: Array
) -> State:
    """After a step: the next mu, and whether to estimate the regrets first."""
    length, verdict = landing.length, state.verdict
    mu, gap = state.mu + length * (state.aim - state.mu), state.mu * opened.weight
    unrest = direction.decrement / gap
    cut = jnp.where((length >= FAIR_STEP) & (unrest < jnp.where(length == room, LOST, CALM)), MILD_CUT, 1)
    cut = jnp.where((length >= LONG_STEP) & (unrest < CALM), jnp.clip(unrest, DEEPEST_CUT, CUT), cut)
    # Aiming at a far larger mu would only jam the next step, so the prices are raised with it at once.
    rise = jnp.where((length < SHORT_STEP) & (unrest > LOST), jnp.minimum(jnp.sqrt(unrest / CALM), MOST_RISE), 1)
    prices = jax.tree.map(lambda price: rise * price, state.point.prices)
    state, mu = state._replace(point=state.point._replace(prices=prices)), rise * mu
    units = opened.course.payoff.units(landing.slopes)
    strides = tuple(jnp.nan_to_num(move.vector) for move in direction.moves)
    state = state._replace(mu=mu, units=units, strides=strides, steps=state.steps + 1)
    if request.temperature is not None:
        floor = _floor(request, opened, 0 * mu)
        arrived = (
            (state.aim <= floor)
            & (length == 1)
            & (direction.decrement <= linalg.ulp(mu) ** 0.55 * request.temperature + verdict.rounding / 100)
        )
        return state._replace(
            aim=_floor(request, opened, cut * mu),
            arrived=arrived,
            checking=arrived & ~jnp.isfinite(proofs.sum()),
            idle=state.idle + (length == 0),
        )

    # The last cut stops a little under the goal. Each further step there halves it.
    paid = regrets.paid(opened.course, landing).sum()
    enough = jnp.maximum(FINAL_SHARE * (verdict.goal - 2 * verdict.rounding), verdict.rounding) / opened.weight
    aim = jnp.maximum(cut * mu, jnp.minimum(enough, mu / 2))
    near = paid <= jnp.maximum(
        verdict.goal * jnp.where(jnp.isfinite(proofs.sum()), FINAL_SHARE / 3, 0.9), 4 * verdict.rounding
    )
    near &= direction.decrement <= LOST * jnp.maximum(verdict.goal, gap)
    blunt = (mu * opened.weight <= jnp.maximum(4 * verdict.rounding, verdict.goal / 100)) & (
        direction.decrement <= LOST * jnp.maximum(verdict.goal, verdict.rounding)
    )
    idle = state.idle + (blunt | (length < linalg.ulp(mu) ** 0.5))
    checking = near | (idle > state.idle) | (state.steps % 16 == 0)
    return state._replace(aim=_floor(request, opened, aim), checking=checking, idle=idle)


def _finish(game: Game, request: Request, opened: Opening, end: Progress[State]) -> Solution:
    verdict, last = end.best.verdict, end.point
    answer = verdict.answer
    x_check = scouting.inspect(game.players[0], opened.camps[0], answer.points, verdict.rounding)
    later = linalg.after(answer.points[0], x_check.gain), linalg.after(answer.points[1], x_check.gain)
    checks = jax.tree.map(
        lambda *both: jnp.stack(both),
        x_check,
        scouting.inspect(game.players[1], opened.camps[1], later, verdict.rounding),
    )
    refuted = jnp.any(checks.gain > answer.regrets + verdict.goal)
    answer = answer._replace(regrets=jnp.maximum(answer.regrets, checks.gain))
    rounded = (last.idle >= PATIENCE) & (answer.gap <= verdict.passable)
    done = end.error <= 1 if request.temperature is not None else (answer.gap <= verdict.goal) | rounded
    # Far out, the terms and their rounding are so large that any gap would pass for the default.
    far, span = _is_far(opened, last.point) | _is_far(opened, end.best.point), opened.extremes[1] - opened.extremes[0]
    coarse = ~(
        answer.gap <= jnp.maximum(COARSE * jnp.maximum(jnp.abs(answer.value), span), request.tolerance(0 * span))
    )
    status = first_status(
        (last.status != RUNNING, last.status),
        (~checks.defined.all(), Status.NON_FINITE),
        (~checks.convex.all() | refuted, Status.NOT_CONVEX_CONCAVE),
        (done & ~(far & coarse), Status.CONVERGED),
        (opened.camps[0].touching | opened.camps[1].touching, Status.FLAT),
        (far & coarse, Status.UNBOUNDED),
        (~end.capped & (last.mu * opened.weight <= 1e4 * last.verdict.rounding), Status.PRECISION_LIMIT),
        (True, Status.MAX_ITERATIONS),
    )
    history = end.notes.record(last.steps - 1, last.steps, *answer.bounds)
    return conclude(request, answer, status, verdict.scale, last.steps, jnp.zeros_like(answer.value), history)


def _is_far(opened: Opening, point: Point) -> Array:
    """Whether a player has gone far beyond its scouts, in a set that is not known to be bounded."""
    far = jnp.bool_(False)
    for vector, camp, arena in zip(point.vectors, opened.camps, opened.course.arenas, strict=True):
        if not arena.region.lists_facets:
            far |= jnp.abs(arena.point(vector)).max() > RUNAWAY * (1 + jnp.abs(camp.scouts).max())
    return far
