"""From the game to its solution."""

from __future__ import annotations

import functools

import jax.numpy as jnp
from jax import Array

from rfpjax.certify import tolerance
from rfpjax.certify.certificate import ROUNDING_ULPS, Answer, Evaluation, certify
from rfpjax.certify.duality import split
from rfpjax.certify.status import Findings, conclude
from rfpjax.game import Game, Request
from rfpjax.methods.base import Run
from rfpjax.methods.interior.quadratic import passes
from rfpjax.methods.interior.quadratic.problem import Problem
from rfpjax.methods.interior.termination import COARSE
from rfpjax.numerics import linalg, packing
from rfpjax.numerics.interior_point import MAX_STEPS
from rfpjax.sets.base import own_fault
from rfpjax.solution import RECORDS, History, earliest
from rfpjax.tracing.widened import precisely


def run(game: Game, request: Request, max_steps: int | None = None) -> Run:
    problem, ties = Problem.of(game), (game.X.equalities().A, game.Y.equalities().A)
    # Where its loss is straight, the rounding of its rival's point can send a player across its whole polytope.
    responds = bool(game.X.span and game.Y.span) and any(
        len(part.flat.rows) and player.ridge.linear.any()
        for part, player in zip(problem.parts, game.players, strict=True)
    )
    solve = functools.partial(passes.solve, passes.Options(game.dtype, max_steps or MAX_STEPS, responds))
    watched = Request(None, None, None, allowance=request.allowance)  # type: ignore[arg-type]
    found = precisely(solve, False, watched, problem, ties, request.start)

    points, regrets = split(game.payoff, found.memory.point.z), found.regrets
    precise = Evaluation(regrets.value, found.ulp)
    certificate, extremes = certify(
        game, request, points, found.extremes, regrets.proofs, regrets.estimates, precise=precise
    )
    answer, levels, rounding = certificate
    # Concavity that is only the data's rounding is not charged, but no proof stands if it could matter. Nor does one if
    # a point may have gained much by missing its rows, as the multipliers that price that are only a guess.
    charges = jnp.where(found.concavity.is_rounding, 0, found.concavity.gain)
    is_doubtful = (charges > 0) | (jnp.maximum(found.concavity.gain, regrets.slips) > levels.acceptable)
    answer = answer._replace(
        regrets=jnp.where(regrets.is_placed, answer.regrets + charges, jnp.inf),
        certified=answer.certified & ~packing.either(is_doubtful),
    )
    has_ended = found.gap <= levels.acceptable
    if request.eps is None:
        # At the path's end, what is left of the gap is the rounding of the points.
        span = jnp.where(game.is_unbounded, 0, extremes[1] - extremes[0])
        loosest = tolerance.loosest(request, jnp.fmax(span, rounding / (ROUNDING_ULPS * linalg.ulp(rounding))))
        levels = levels._replace(acceptable=jnp.maximum(levels.acceptable, loosest))
    # Far enough out, any constraint holds to the rounding of its terms, and any gap would pass for the default.
    is_lost = found.is_far & (request.eps is None) & ~(answer.gap <= COARSE * jnp.abs(answer.value))
    suspects = charges > levels.acceptable / 2
    findings = Findings(
        earliest(own_fault(game.X), own_fault(game.Y), found.fault),
        not_convex=packing.either(suspects),
        diverged=found.is_unbounded,
        solved=levels.accepts(answer.gap, has_ended) & ~is_lost,
        at_floor=~found.is_capped,
        suspects=suspects,
    )
    solution = conclude(request, answer, findings, levels.eps, found.steps, _history(game, found, answer, rounding))
    return Run(solution, found.memory, certificate.is_final(solution.gap))


def _history(game: Game, found: passes.Outcome, answer: Answer, rounding: Array) -> History:
    values = found.notes[0] + (answer.value - game.payoff.unshifted(*answer.points))
    widths = found.notes[1] + 2 * rounding
    lower, upper = (jnp.where(widths < jnp.inf, values + sign * widths, sign * jnp.inf) for sign in (-1, 1))
    history = History(jnp.arange(1, RECORDS + 1, dtype=jnp.int32), lower, upper)
    return history.record(found.steps - 1, found.steps, *answer.bounds)
