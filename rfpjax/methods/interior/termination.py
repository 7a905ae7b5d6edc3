"""Turns the regrets into an answer, and the end of the curved route into a status."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify import checks, tolerance
from rfpjax.certify.status import Findings, conclude
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.interior import regularisation, tangents
from rfpjax.methods.interior.initial import Setup
from rfpjax.methods.interior.problem import Iterate
from rfpjax.methods.interior.state import PATIENCE, State
from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import Progress
from rfpjax.numerics.pytree import select
from rfpjax.solution import Solution, Status

# A point that ends this many times further out than it began, with a gap over this share of its value, ran away.
RUNAWAY, COARSE = 1e3, 1e-3
# A stall is put down to the dtype if the barrier's gap is within this many allowances.
NOTICEABLE_ROUNDING = 1e3


def error(request: Request, state: State) -> Array:
    """At most 1 when the work is done. Otherwise it ranks the states: by their gaps, and then the later the better."""
    gap, late = state.certificate.answer.gap, 1 / (2 + 2 * state.steps - state.checking).astype(state.mu.dtype)
    if request.temperature is not None:
        return jnp.where(state.arrived & ~state.checking, 0, 2 + late)
    rank = 2 + jnp.log1p(gap / linalg.tiny(gap) ** 0.5)
    # An answer that has arrived can pass for the default eps, so it comes first.
    rank += 0 if request.eps is not None else jnp.where(state.arrived, 0, jnp.full_like(gap, 1e3))
    return jnp.where(gap <= state.certificate.tolerance.desired, 0, jnp.where(rank < jnp.inf, rank, 1e4 * (1 + late)))


def distance(setup: Setup, point: Iterate) -> Array:
    """How many times further out than its probes a player has gone, in a set that is not known to be bounded."""
    most = jnp.zeros_like(setup.middle.mu)
    for vector, sample, model in zip(point.vectors, setup.samples, setup.problem.models, strict=True):
        share = jnp.abs(model.point(vector)).max() / (1 + jnp.abs(sample.probes).max())
        most = jnp.maximum(
            most, jnp.where(model.unbounded.any(), share, 0) if model.region.linear_minimiser is not None else share
        )
    return most


def _inspect(game: Game, setup: Setup, points: Pair, eq_multipliers: Pair, rounding: Array) -> checks.Inspection:
    triples = zip(game.players, setup.samples, eq_multipliers, strict=True)
    both = (checks.inspect(p, s.probes, points, nu, rounding, touching=s.touching) for p, s, nu in triples)
    return jax.tree.map(lambda *both: jnp.stack(both), *both)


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
    # Where a set has no end, the range means nothing.
    widest = jnp.where(end.best.arrived & ~jnp.bool_(game.is_unbounded), tolerance.loosest(request, span), 0)
    levels = certificate.tolerance
    if request.eps is None:
        levels = levels._replace(acceptable=jnp.maximum(levels.acceptable, widest))
    return levels.accepts(certificate.answer.gap, end.point.idle >= PATIENCE)


def _has_settled(request: Request, end: Progress[State], span: Array, done: Array) -> Array:
    """Whether a point that is far out stays there. Its terms are so large that any gap would pass for the default."""
    answer, last = end.best.certificate.answer, end.point
    fine = jnp.maximum(COARSE * jnp.maximum(jnp.abs(answer.value), span), tolerance.loosest(request, 0 * span))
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
    seen = _inspect(
        game, setup, select(far, home, answer.points), eq_multipliers, jnp.where(far, 0, certificate.rounding)
    )
    gains = jnp.where(far, 0, seen.gain)
    misled = _is_misled(setup, end.best, gains[1])
    at_floor = ~end.capped & (last.mu * setup.weight <= NOTICEABLE_ROUNDING * last.certificate.rounding)
    if last.shift_state is not None:
        at_floor |= (last.shift_state.shift > regularisation.LEAST_SHIFT) | last.shift_state.lost.any()
    status = Findings(
        fault=setup.status,
        non_finite=~seen.defined.all(),
        not_convex=~seen.convex.all() | jnp.any(gains > answer.regrets + certificate.tolerance.desired),
        diverged=ran_away | (last.status == Status.UNBOUNDED),
        solved=done & ~misled,
        no_interior=setup.samples[0].touching | setup.samples[1].touching,
        at_floor=at_floor & ~misled,
    ).status
    answer = answer._replace(regrets=jnp.maximum(answer.regrets, gains))
    answer = select(misled, answer._replace(regrets=answer.regrets + jnp.inf, certified=jnp.bool_(False)), answer)
    history = end.notes.record(last.steps - 1, last.steps, *answer.bounds)
    return conclude(request, answer, status, certificate.tolerance.eps, last.steps, history)
