"""Any differentiable game on sets whose walls can be read: the path of smoothed equilibria, by Newton steps."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Game, Request
from rfpjax.methods.barrier import cooling, opening, regrets, routes, ruling, tethers
from rfpjax.methods.barrier.arena import Arena, Faces
from rfpjax.methods.barrier.course import Course
from rfpjax.methods.barrier.opening import Opening, Placement
from rfpjax.methods.barrier.state import PATIENCE, State, Verdict
from rfpjax.methods.barrier.stepping import Direction, land
from rfpjax.methods.barrier.tethers import Fog, Hold, Tether
from rfpjax.numerics import linalg, lu, spectral
from rfpjax.numerics.interior_point import follow
from rfpjax.numerics.pytree import select
from rfpjax.solution import RUNNING, History, Solution, Status, earliest, first_status

RECORDS = 32
# A path takes 5 to 50 steps. The cap is for those that break down.
MAX_STEPS = 150
# A given start is dropped if this many steps have left over this share of the way to the path.
TRIAL_STEPS, HOPELESS = 4, 0.6
# It is dropped too after this many, which is more than most games take from the middle.
LONGEST_LOAN = 40

# The best state, and the walls' weights.
Memory = tuple[State, tuple[Faces, ...]]


def run(game: Game, request: Request) -> tuple[Solution, Memory]:
    # A user's LAPACK calls must not be batched on a CPU, and a large game gains nothing by a batch there.
    alone = game.calls_lapack or routes.extent(game)[0] > lu.LAPACK_ORDER
    with jax.default_matmul_precision("highest"):
        return (spectral.one_at_a_time(_run) if alone else _run)(game, request)


def _run(game: Game, request: Request) -> tuple[Solution, Memory]:
    opened = opening.open_play(game, request, routes.large_seat(game))
    first = cold = _first(game, request, opened, opened.middle)
    if request.start is not None:
        placed, useful = opening.place_near(game, request, opened, request.start)
        first = select(useful, _first(game, request, opened, placed)._replace(borrowed=useful), cold)

    def step(old: State) -> State:
        new, length = _step(game, request, opened, old)
        if request.start is not None:
            new = select(_is_astray(opened, old, new, length), cold._replace(steps=new.steps), new)
        return new

    end = follow(
        first,
        step,
        functools.partial(ruling.error, request),
        1,
        lambda state: (state.status == RUNNING) & (state.idle < PATIENCE + state.checking),
        max_steps=MAX_STEPS,
        notes=History.empty(RECORDS, game.dtype),
        note=lambda at: at.notes.record(at.point.steps - 1, at.point.steps, *at.best.verdict.answer.bounds),
    )
    weights = tuple(arena.weights for arena in opened.course.arenas)
    return ruling.finish(game, request, opened, end), (end.best, weights)


def _is_astray(opened: Opening, old: State, new: State, length: Array) -> Array:
    """Whether to give up a given start. Far from the path a small mu makes every step short, so the middle is best."""
    unfinished = new.mu * opened.weight > new.verdict.goal + 4 * new.verdict.rounding
    slow = (new.steps >= TRIAL_STEPS) & ((new.lag > HOPELESS) | (unfinished & (length < cooling.SHORT_STEP)))
    return new.borrowed & ~old.checking & (slow | (new.steps == LONGEST_LOAN) | (new.status != RUNNING))


def _step(game: Game, request: Request, opened: Opening, state: State) -> tuple[State, Array]:
    """Move along the path and prove what can be proven. A step that is `checking` stays put, and estimates."""
    course, moving = opened.course, ~state.checking
    direction = direction_of(request, course, state, jnp.where(moving, state.aim, state.mu), moving)
    is_wild = game.can_be_endless and direction.is_wild(state.mu * opened.weight)
    longest = jnp.where(moving & ~jnp.bool_(is_wild), direction.room, 0)
    landing = land(direction, longest, state.gradients, state.mu + 4 * state.verdict.rounding)

    seen = jax.tree.map(jnp.maximum, state.seen, landing.slacks)
    reaches = [tethers.NEIGHBOURHOOD * size for size in _sizes(course, state)]
    proofs = regrets.proofs(course, landing)
    estimates = regrets.estimates(direction, landing, seen, opened.extents, reaches)
    rounding, fog = state.verdict.rounding, state.fog
    if fog is not None:
        estimates += fog.unresolved(rounding)
        fog = fog.after(direction.blurs, direction.decrement, landing.length, rounding)
    estimates = jnp.where(moving, jnp.inf, estimates)
    points = course.points(landing.point.vectors)
    verdict, extremes = ruling.judge(game, request, points, state.extremes, proofs, estimates)

    distance = ruling.distance(opened, landing.point)
    # Beyond this, the squares of lengths would soon leave the dtype's range.
    escaped = distance > linalg.tiny(distance) ** -0.6
    state = state._replace(
        point=landing.point,
        verdict=verdict,
        gradients=landing.slopes.gradients,
        seen=seen,
        extremes=extremes,
        distance=distance,
        checking=jnp.bool_(False),
        status=first_status((escaped, Status.UNBOUNDED)),
    )
    cooled = cooling.cool(request, opened, state, direction, landing, jnp.isfinite(proofs[0] + proofs[1]))
    return select(moving, cooled._replace(fog=fog), state), landing.length


def direction_of(request: Request, course: Course, state: State, aim: Array, moving: Array) -> Direction:
    least = 0 if request.temperature is None else request.temperature
    stake = jnp.abs(state.verdict.answer.value) + state.verdict.rounding / linalg.ulp(aim)

    def hold(arena: Arena, size: Array) -> Hold | None:
        if state.fog is None or not arena.region.can_be_endless:
            return None
        return Hold(tethers.pull(arena, size, aim, state.verdict.goal, moving), state.fog.haze, stake)

    held = list(map(Tether, state.damping, map(hold, course.arenas, _sizes(course, state))))
    mus, spans = (jnp.maximum(state.mu, least), jnp.maximum(aim, least)), [(state.mu * u, aim * u) for u in state.units]
    return Direction.of(course, state.point, mus, spans, held, moving)


def _sizes(course: Course, state: State) -> list[Array]:
    return [tethers.size(*parts) for parts in zip(course.arenas, state.point.vectors, state.strides, strict=True)]


def _first(game: Game, request: Request, opened: Opening, placed: Placement) -> State:
    point, mu, zero, no = placed.point, placed.mu, jnp.int32(0), jnp.bool_(False)
    return State(
        point=point,
        verdict=Verdict.blank(opened.course.points(point.vectors), placed.value),
        mu=mu,
        aim=jnp.maximum(cooling.MILD_CUT * mu, cooling.least_mu(request, opened)),
        units=placed.units,
        gradients=placed.gradients,
        strides=jax.tree.map(jnp.zeros_like, point.vectors),
        damping=jax.tree.map(jnp.zeros_like, point.vectors),
        fog=Fog.first(mu) if game.can_be_endless else None,
        seen=opened.slacks,
        extremes=opened.extremes,
        checking=no,
        arrived=no,
        distance=jnp.zeros_like(mu),
        borrowed=no,
        lag=jnp.ones_like(mu),
        steps=zero,
        idle=zero,
        status=earliest(request.fault(), opened.status),
    )
