"""Any differentiable game on sets whose inequalities can be read: the path of smoothed equilibria, by Newton steps."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify import gradient_error
from rfpjax.certify.certificate import Certificate, certify
from rfpjax.certify.duality import NEIGHBOURHOOD
from rfpjax.game import Game, Request
from rfpjax.methods.base import Run
from rfpjax.methods.interior import initial, mu_rule, regularisation, routes, termination
from rfpjax.methods.interior.constraints import ConeVector
from rfpjax.methods.interior.initial import InitialPoint, Setup
from rfpjax.methods.interior.newton import newton_step
from rfpjax.methods.interior.problem import BarrierProblem, in_float64
from rfpjax.methods.interior.regularisation import Proximal
from rfpjax.methods.interior.state import PATIENCE, State
from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import follow
from rfpjax.numerics.pytree import select
from rfpjax.solution import RECORDS, RUNNING, History, Status, earliest, first_status

# A path takes 5 to 50 steps. The cap is for those that break down.
MAX_STEPS = 150
# A given start is dropped if this many steps have left over this share of the way to the path, or if a step after them
# is short.
TRIAL_STEPS, HOPELESS = 4, 0.6
# It is dropped too after this many, which is more than most games take from the middle.
WARM_START_STEPS = 40

# The best state, and the inequalities' weights.
Memory = tuple[State, tuple[ConeVector, ...]]


def run(game: Game, request: Request, max_steps: int | None = None, is_sharp: bool = False) -> Run:
    """If it `is_sharp`, it goes on past eps until the active set is settled, as a derivative needs."""
    setup = initial.set_up(game, request, routes.large_seat(game))
    cold = _first(game, request, setup, setup.middle)
    # A start that was moved off 0 says nothing of the answer's size.
    x, y = (jnp.full_like(v, p.jitter > 0) for v, p in zip(cold.point.vectors, game.players, strict=True))
    first = cold = cold._replace(last_steps=(x, y))
    if request.start is not None:
        placed, useful = initial.place_near(game, request, setup, request.start)
        first = select(useful, _first(game, request, setup, placed)._replace(warm_started=useful), cold)

    def step(old: State) -> State:
        new, length = _step(game, request, setup, old, is_sharp)
        if request.start is not None:
            new = select(_rejects_start(setup, old, new, length), cold._replace(steps=new.steps), new)
        return new

    end = follow(
        first,
        step,
        functools.partial(termination.error, request),
        1,
        lambda state: (state.status == RUNNING) & (state.idle < PATIENCE + state.checking),
        max_steps=max_steps or MAX_STEPS,
        allows=lambda at: request.allows(at.point.steps, at.best.certificate.answer.gap),
        notes=History.empty(RECORDS, game.dtype),
        note=lambda at: at.notes.record(at.point.steps - 1, at.point.steps, *at.best.certificate.answer.bounds),
    )
    weights = tuple(model.weights for model in setup.problem.models)
    solution = termination.finish(game, request, setup, end)
    return Run(solution, (end.best, weights), end.best.certificate.is_final(solution.gap))


def _rejects_start(setup: Setup, old: State, new: State, length: Array) -> Array:
    """Whether to give up a given start. Far from the path a small mu makes every step short, so the middle is best."""
    unfinished = new.mu * setup.weight > new.certificate.tolerance.desired + 4 * new.certificate.rounding
    slow = (new.steps >= TRIAL_STEPS) & ((new.lag > HOPELESS) | (unfinished & (length < mu_rule.SHORT_STEP)))
    return new.warm_started & ~old.checking & (slow | (new.steps == WARM_START_STEPS) | (new.status != RUNNING))


def _step(game: Game, request: Request, setup: Setup, state: State, is_sharp: bool) -> tuple[State, Array]:
    """Move along the path and prove what can be proven. A step that is `checking` stays put, and estimates."""
    problem, moving, rounding = setup.problem, ~state.checking, state.certificate.rounding
    sizes = sizes_of(problem, state)
    proximals = proximals_of(problem, state, sizes, jnp.where(moving, state.target, state.mu), moving)
    reaches = [NEIGHBOURHOOD * size for size in sizes]
    step = in_float64(newton_step, game, [problem], request.temperature, state, proximals, setup.extents, reaches)
    # An unresolved player may gain as much as all the payoff's terms, which is the most that a loss can fall.
    estimates = jnp.where(moving, jnp.inf, step.estimates + state.unresolved * rounding / linalg.ulp(rounding))
    points = problem.points(step.point.vectors)
    certificate, extremes = certify(game, request, points, state.extremes, step.proofs, estimates, precise=step.payoff)

    distance = termination.distance(setup, step.point)
    # Beyond this, the squares of lengths would soon leave the dtype's range.
    escaped = distance > linalg.tiny(distance) ** -0.6
    state = state._replace(
        point=step.point,
        certificate=certificate,
        gradients=step.gradients,
        errors=step.errors,
        seen=step.seen,
        extremes=extremes,
        distance=distance,
        checking=jnp.bool_(False),
        status=first_status((escaped, Status.UNBOUNDED)),
    )
    moved = state._replace(
        units=step.units,
        last_steps=jax.tree.map(jnp.nan_to_num, step.moves),
        decrement=step.decrement,
        unresolved=step.unresolved,
        undone=step.undone,
        lag=state.lag * (1 - step.length),
        steps=state.steps + 1,
    )
    sharp_gap = step.payoff.ulp**mu_rule.SHARP_POWER * _stake(state) if is_sharp else None
    return select(moving, mu_rule.update(request, setup, moved, step, sharp_gap), state), step.length


def proximals_of(
    problem: BarrierProblem, state: State, sizes: Sequence[Array], target: Array, moving: Array
) -> list[Proximal | None]:
    desired = state.certificate.tolerance.desired
    return [
        Proximal.of(model, own, target, desired, _stake(state), moving) if model.region.can_be_unbounded else None
        for model, own in zip(problem.models, sizes, strict=True)
    ]


def sizes_of(problem: BarrierProblem, state: State) -> list[Array]:
    return regularisation.sizes(problem, state.point.vectors, state.last_steps, _stake(state))


def _stake(state: State) -> Array:
    """About the size of the payoff's terms."""
    return jnp.abs(state.certificate.answer.value) + state.certificate.rounding / linalg.ulp(state.mu)


def _first(game: Game, request: Request, setup: Setup, placed: InitialPoint) -> State:
    point, mu, zero, no = placed.point, placed.mu, jnp.int32(0), jnp.bool_(False)
    return State(
        point=point,
        certificate=Certificate.blank(setup.problem.points(point.vectors), placed.value),
        mu=mu,
        target=jnp.maximum(mu_rule.FIRST_SIGMA * mu, mu_rule.least_mu(request, setup)),
        units=placed.units,
        gradients=placed.gradients,
        errors=[0 * v if gradient_error.counts(p) else None for p, v in zip(game.players, point.vectors, strict=True)],
        last_steps=jax.tree.map(jnp.zeros_like, point.vectors),
        decrement=jnp.full_like(mu, jnp.inf),
        unresolved=jnp.zeros(2, bool),
        undone=no,
        seen=setup.slacks,
        extremes=setup.extremes,
        checking=no,
        arrived=no,
        unsettled=no,
        distance=jnp.zeros_like(mu),
        warm_started=no,
        lag=jnp.ones_like(mu),
        steps=zero,
        idle=zero,
        status=earliest(request.fault(), setup.status),
    )
