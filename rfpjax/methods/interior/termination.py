"""Turns the regrets into an answer, and the end of the curved route into a status."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from rfpjax.certify import checks, tolerance
from rfpjax.certify.certificate import Certificate
from rfpjax.certify.checks import Evidence
from rfpjax.certify.derivatives import Tangent
from rfpjax.certify.status import Findings, conclude
from rfpjax.game import Game, Request
from rfpjax.methods.interior.initial import Setup
from rfpjax.methods.interior.problem import SIGNS, BarrierProblem, Iterate, seated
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
    solved = jnp.where(state.unsettled, 1 + late, 0)
    return jnp.where(
        gap <= state.certificate.tolerance.desired, solved, jnp.where(rank < jnp.inf, rank, 1e4 * (1 + late))
    )


def distance(setup: Setup, point: Iterate) -> Array:
    """How many times further out than its probes a player has gone, in a set that is not known to be bounded."""
    most = jnp.zeros_like(setup.middle.mu)
    for vector, sample, model in zip(point.vectors, setup.samples, setup.problem.models, strict=True):
        share = jnp.abs(model.point(vector)).max() / (1 + jnp.abs(sample.probes).max())
        most = jnp.maximum(
            most, jnp.where(model.unbounded.any(), share, 0) if model.region.linear_minimiser is not None else share
        )
    return most


def _tangent(problem: BarrierProblem, point: Iterate, seat: int) -> Tangent | None:
    """The loss less its kinks' heights above their multipliers' mixtures, of which the gradient is a tangent.

    It is, unless something that is not seen as a kink, such as a `sort` or a `where`, cancels one that is.
    """
    payoff, points = problem.payoff, problem.points(point.vectors)
    places = [i for i, kink in enumerate(payoff.kinks) if seat in payoff.seats[i] and not kink.is_norm]
    if not places:
        return None
    found = payoff.derivatives(points, point.kinks)

    def function(own: Array) -> Array:
        value, pieces = payoff.value(seated(seat, own, points[1 - seat]), point.kinks)
        kinks = payoff.at(point.kinks, pieces)
        return SIGNS[seat] * (
            value - sum(payoff.kinks[i].sign * jnp.sum(found.loads[i] * kinks[i].shortfall()) for i in places)
        )

    def gradient(own: Array) -> Array:
        return SIGNS[seat] * payoff.derivatives(seated(seat, own, points[1 - seat]), point.kinks).gradients[seat]

    return Tangent(function, gradient)


def _is_done(game: Game, request: Request, end: Progress[State], span: Array) -> Array:
    """Whether the gap is within eps, or within what a default may widen to once rounding has ended the solve."""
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
    is_still = ~done & (last.undone | (last.decrement <= COARSE * jnp.abs(last.certificate.answer.value)))
    return (done & (answer.gap <= fine)) | ((last.idle >= PATIENCE) & ((answer.gap <= fine * COARSE) | is_still))


def finish(game: Game, request: Request, setup: Setup, end: Progress[State]) -> Solution:
    certificate, last = end.best.certificate, end.point
    answer, span = certificate.answer, setup.extremes[1] - setup.extremes[0]
    far, done = ~(jnp.maximum(last.distance, end.best.distance) <= RUNAWAY), _is_done(game, request, end, span)
    at_floor = ~end.capped & (last.mu * setup.weight <= NOTICEABLE_ROUNDING * last.certificate.rounding)
    # A stall on a kink that has no multipliers also drives mu down, but it leaves the gap far above its rounding.
    at_floor &= game.payoff.code.smooth or answer.gap <= NOTICEABLE_ROUNDING * certificate.rounding
    findings = Findings(
        fault=setup.status,
        diverged=(far & ~_has_settled(request, end, span, done)) | (last.status == Status.UNBOUNDED),
        solved=done,
        no_interior=setup.samples[0].touching | setup.samples[1].touching,
        at_floor=at_floor | ((last.unresolved.any() | last.undone) & ~end.capped),
    )
    # Far out, rounding hides any bend, so the checks are made at the first point.
    point = select(far, setup.middle.point, end.best.point)
    at_home = Certificate.blank(setup.problem.points(setup.middle.point.vectors), answer.value)
    evidence = [
        Evidence(
            sample.probes,
            tangent=_tangent(setup.problem, point, seat),
            tests_set=~sample.touching,
            uses_slacks=True,
            has_hessian=seat != setup.problem.large,
            eq_multipliers=jnp.nan_to_num(point.eq_multipliers[seat]),
        )
        for seat, sample in enumerate(setup.samples)
    ]
    audited, findings = checks.audit(game, select(far, at_home, certificate), evidence, findings)
    answer = select(far, answer, audited)
    history = end.notes.record(last.steps - 1, last.steps, *answer.bounds)
    return conclude(request, answer, findings, certificate.tolerance.eps, last.steps, history)
