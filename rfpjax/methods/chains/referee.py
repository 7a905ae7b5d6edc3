"""Rules on the evidence of each round: which answer to keep, when play ends, and why."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.certify import checks
from rfpjax.certify.certificate import Answer, Certificate
from rfpjax.certify.status import Findings, conclude
from rfpjax.certify.tolerance import Tolerance
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.chains import bounds
from rfpjax.methods.chains.ensemble import Ensemble, Match
from rfpjax.methods.chains.evidence import PROBES, Exploration, Observations, gather
from rfpjax.numerics import linalg
from rfpjax.numerics.packing import both, either, larger, summed
from rfpjax.numerics.pytree import select
from rfpjax.solution import RUNNING, History, Solution, Status, earliest

# The correlation that the chains may keep in an ordinary round, and in the round that confirms an estimate.
MEMORY, CONFIRMING_MEMORY = 0.5, 0.2
# Rounds of further play, after an estimate is confirmed, in which a proof may still arrive.
GRACE = 12
# A walk on a curved loss stops following it once rounding times beta passes this.
MAX_ROUGHNESS = 0.7
# A gap of this many times the best one has a cause other than rounding.
ASTRAY = 2.0


class Referee(NamedTuple):
    status: Array
    checks: Array  # how many times the gap has been read
    tests: Array  # of membership, that those readings took
    best: Answer
    eps: Array  # at the best answer
    history: History
    exploration: Exploration
    confirming: Array  # the estimate passed, and the next check must repeat it at the same point
    confirmed: Array  # checks since an estimate was confirmed, counting that one
    passable: Array  # readings of a gap that will do for a default eps, if play can go no further
    suspects: Array  # (2,) the players whose loss or set failed a test of convexity

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def payoff_range(self) -> Array:
        return self.exploration.payoff_range

    @property
    def content(self) -> Array:
        """Whether the best answer will do if play can go no further. As ever, one estimate is not enough."""
        return (self.confirmed > 0) | (self.passable > 1)


class Check(NamedTuple):
    """What one reading of the gap tells the method."""

    answer: Answer
    goal: Array
    estimate: Array  # of the gap. Unlike a proof, it falls steadily as the chains cool
    spreads: Array  # (2,) the standard deviation of each player's loss
    sweeps: Array  # (2,) that each player took to mix
    grain: Array  # how near rounding is to ending play, from 0 to about 1


def begin(match: Match, request: Request, records: int) -> tuple[Ensemble, Referee]:
    ensemble, status, reaches = match.begin(request.key)
    dtype, no, zero, nothing = ensemble.beta.dtype, jnp.bool_(False), jnp.int32(0), jnp.zeros((), ensemble.beta.dtype)
    best = Answer(match.unpad(ensemble.points), jnp.full((), jnp.nan, dtype), jnp.full(2, jnp.inf, dtype), no)
    status, history, exploration = (
        earliest(request.fault(), status),
        History.empty(records, dtype),
        Exploration.blank(ensemble, reaches),
    )
    return ensemble, Referee(
        status, zero, nothing, best, nothing, history, exploration, no, zero, zero, jnp.zeros(2, bool)
    )


def check(
    match: Match, request: Request, ensemble: Ensemble, referee: Referee, may_stop: Array
) -> tuple[Ensemble, Referee, Check]:
    """Mix, read the gap, and rule on it. Unless `may_stop`, a small gap does not end play."""
    game, first = match.game, referee.checks == 0
    memory = jnp.where(referee.confirming | first, CONFIRMING_MEMORY, jnp.asarray(MEMORY, game.dtype))
    ensemble, exploration, evidence = gather(
        match, request, ensemble, referee.exploration, referee.checks, memory, referee.running
    )
    desired, mixed = evidence.tolerance.desired, both(evidence.mixing.mixed)
    answer = _bound(game, evidence, match.unpad(ensemble.points), desired)
    roughness = _roughness(game, evidence, ensemble.beta)

    ruled = _hear(referee, answer, evidence.tolerance.eps, mixed, mixed & (answer.gap <= desired) & may_stop)
    if request.eps is None:
        ruled = _note_passable(ruled, answer, evidence.tolerance.acceptable, mixed & may_stop)
    findings = _findings(game, ruled, evidence, exploration, _too_coarse(referee, evidence, answer, roughness))
    ruled = ruled._replace(status=findings.status, exploration=exploration, suspects=evidence.readings.flaws > 0)
    ruled = ruled._replace(checks=referee.checks + 1, tests=referee.tests + bounds.tests(match, PROBES))
    readings, grain = evidence.readings, larger(jnp.maximum(roughness, evidence.seen.blur))
    return (
        ensemble,
        ruled,
        Check(answer, desired, summed(readings.estimate), readings.spread, evidence.mixing.sweeps, grain),
    )


def _bound(game: Game, evidence: Observations, points: Pair, desired: Array) -> Answer:
    """An estimate counts only if the chains have mixed, and if the proof is not exact."""
    proofs, estimates = evidence.readings.proof, evidence.readings.estimate
    exact = np.array(game.payoff.code.affine) & np.array(bounds.provable(game))
    estimates = jnp.where(exact | ~both(evidence.mixing.mixed), jnp.inf, estimates)
    return Answer.of(points, evidence.value, proofs, estimates, desired)


def _hear(referee: Referee, answer: Answer, eps: Array, mixed: Array, passes: Array) -> Referee:
    """Keep the best answer. One that passes is settled if it is proven or repeats an estimate, or else must repeat."""
    settled = passes & (answer.certified | referee.confirming)
    confirmed = jnp.where(settled | (referee.confirmed > 0), referee.confirmed + 1, 0)
    # An estimate that failed to repeat is withdrawn, even if it was the smallest.
    better = (referee.checks == 0) | (answer.gap <= referee.best.gap) | (referee.confirming & mixed)
    best, eps = select(settled | (better & (referee.confirmed == 0)), (answer, eps), (referee.best, referee.eps))
    return referee._replace(best=best, eps=eps, confirming=passes & (confirmed == 0), confirmed=confirmed)


def _note_passable(referee: Referee, answer: Answer, passable: Array, trusted: Array) -> Referee:
    """A proof counts as two estimates."""
    weight = jnp.where(trusted & (answer.gap <= passable), 1 + answer.certified.astype(jnp.int32), 0)
    return referee._replace(passable=referee.passable + weight)


def _roughness(game: Game, evidence: Observations, beta: Array) -> Array:
    """(2,) How far rounding in each loss hinders its walk. Past 1, cooling gains nothing."""
    affine, readings = np.array(game.payoff.code.affine), evidence.readings
    # An affine loss is walked by its slope, so its rounding matters only once it is all that is left of the gap.
    limits = jnp.where(affine, jnp.maximum(summed(evidence.seen.dimension), 1), MAX_ROUGHNESS)
    return beta * jnp.where(affine, readings.margin / 2, readings.noise) / limits


def _too_coarse(referee: Referee, evidence: Observations, answer: Answer, roughness: Array) -> Array:
    """Whether the dtype cannot hold the clouds, or the losses on them."""
    # If a constraint is missed by a hair, its multiplier's chains fly to the far wall, where rounding is large.
    astray = answer.gap > ASTRAY * referee.best.gap
    return either(evidence.mixing.blurred) | (either(roughness > 1) & ~astray)


def _findings(
    game: Game, referee: Referee, evidence: Observations, exploration: Exploration, coarse: Array
) -> Findings:
    mixing, grace = evidence.mixing, GRACE if all(bounds.provable(game)) else 0
    runaway = (referee.checks == 0) & either(mixing.runaway)
    # A settled answer ends play if it is proven, or if no proof is coming.
    won = ((referee.confirmed > 0) & referee.best.certified) | (referee.confirmed > grace)
    # The chains can cool no further. An estimate that waits to be confirmed still gets its round.
    stuck = (coarse | ~both(mixing.mixed)) & ~referee.confirming
    return Findings(
        fault=referee.status,
        non_finite=~runaway & (either(mixing.broken) | ~jnp.isfinite(summed(exploration.extremes) + evidence.value)),
        not_convex=~runaway & either(evidence.readings.flaws > 0),
        diverged=runaway,
        solved=won | (stuck & referee.content),
        at_floor=stuck & coarse,
        not_mixed=stuck,
        ended=False,
    )


def stop(referee: Referee, due: Array, *, solved: Array | bool, at_floor: Array | bool = False) -> Referee:
    """End play if it is `due`. An estimate that waits to be confirmed still gets its round."""
    ending = Findings(solved=solved, at_floor=at_floor).status
    return referee._replace(status=jnp.where(referee.running & due & ~referee.confirming, ending, referee.status))


def finish(
    game: Game, request: Request, ensemble: Ensemble, referee: Referee, rounds: Array, confirms: bool
) -> Solution:
    """The rounds test their own chords and planes, by values. What is left is the search for curvature."""
    best, (x, y) = referee.best, referee.exploration.probes
    probes = x[: game.X.layout.size, :PROBES].T, y[: game.Y.layout.size, :PROBES].T
    levels = Tolerance(referee.eps, referee.eps, jnp.maximum(referee.eps, best.gap * (request.eps is None)))
    certificate = Certificate(best, levels, linalg.ulp(best.value) * referee.payoff_range)
    # Only a fault that the rounds found comes before those of the checks.
    is_sound = (referee.status <= Status.NOT_MIXED) & (referee.checks > 0)
    evidence = [checks.Evidence(own, uses_gradients=False, needs_chords=False, confirms=confirms) for own in probes]
    answer, findings = checks.audit(game, certificate, evidence, Findings(suspects=referee.suspects), is_sound)
    findings = findings._replace(fault=jnp.where(findings.not_convex, RUNNING, referee.status))
    tests = ensemble.chains[0].tests + ensemble.chains[1].tests + referee.tests
    return conclude(request, answer, findings, referee.eps, rounds, referee.history, tests)
