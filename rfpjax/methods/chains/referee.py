"""Mixes the chains, bounds the gap, keeps the best round, and decides when play ends and why."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.game import Request
from rfpjax.methods.base import Answer, Pair, conclude
from rfpjax.methods.chains import bounds
from rfpjax.methods.chains.table import Match, Side, Table, by_field, stack
from rfpjax.methods.tolerance import goal
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import select
from rfpjax.sampling.chains import Chains, Mixing
from rfpjax.sampling.frame import Frame
from rfpjax.solution import RUNNING, History, Solution, Status, earliest, first_status

# The correlation that the chains may keep in an ordinary round, and in the round that confirms an estimate.
MEMORY, CONFIRMING_MEMORY = 0.5, 0.2
SCOUTS = 32
# Rounds of further play, after an estimate is confirmed, in which a proof may still arrive.
GRACE = 12
# A walk on a curved loss stops following it once rounding times beta passes this.
MAX_ROUGHNESS = 0.7


class Referee(NamedTuple):
    status: Array
    checks: Array  # how many times the gap has been read
    best: Answer
    history: History
    extremes: Array  # (2,) the least and greatest payoff seen
    scouts: Pair  # (n, SCOUTS) uniform draws from each set
    reaches: Pair  # each set's longest chord through its start
    confirming: Array  # the estimate passed, and the next check must repeat it at the same point
    confirmed: Array  # checks since an estimate was confirmed, counting that one

    @property
    def running(self) -> Array:
        return self.status == RUNNING

    @property
    def payoff_range(self) -> Array:
        return jnp.maximum(self.extremes[1] - self.extremes[0], 0)


class Check(NamedTuple):
    """What one reading of the gap tells the method."""

    answer: Answer
    goal: Array
    spreads: Array  # (2,) the standard deviation of each player's loss
    sweeps: Array  # (2,) that each player took to mix
    grain: Array  # how near rounding is to ending play, from 0 to about 1


def begin(match: Match, request: Request, records: int) -> tuple[Table, Referee]:
    table, status, reaches = match.begin(request.key)
    dtype, no, zero = table.beta.dtype, jnp.bool_(False), jnp.int32(0)
    best = Answer(match.unpad(table.points), jnp.full((), jnp.nan, dtype), jnp.full(2, jnp.inf, dtype), no)
    scouts = table.chains[0].points[:, :SCOUTS], table.chains[1].points[:, :SCOUTS]
    extremes = jnp.array([jnp.inf, -jnp.inf], dtype)
    history = History.empty(records, dtype)
    return table, Referee(earliest(request.fault(), status), zero, best, history, extremes, scouts, reaches, no, zero)


def check(
    match: Match, request: Request, table: Table, referee: Referee, may_stop: Array
) -> tuple[Table, Referee, Check]:
    """Mix, read the gap, and rule on it. Unless `may_stop`, a small gap does not end play."""
    first = referee.checks == 0
    memory = jnp.where(referee.confirming | first, CONFIRMING_MEMORY, jnp.asarray(MEMORY, table.beta.dtype))

    def visit(side: Side, scouts: Array, reach: Array) -> tuple[Chains, Frame, Mixing, Array, bounds.Reading]:
        density = side.density()
        chains, frame, mixing = match.sampler.mix(density, side.frame, side.chains, memory, referee.running, reach)
        scouts = jnp.where(first, chains.points[:, :SCOUTS], scouts)
        reading = bounds.read(side._replace(chains=chains, frame=frame), density, scouts, referee.payoff_range)
        return chains._replace(tests=chains.tests + match.sampler.chains + SCOUTS), frame, mixing, scouts, reading

    chains, frames, mixings, scouts, readings = by_field(match.each(visit, table, referee.scouts, referee.reaches))
    mixing, both = stack(mixings), stack(readings)
    table, points = table._replace(chains=chains, frames=frames), match.unpad(table.points)
    # The scouts meet in new pairs at each check. Against a central point alone, a bilinear payoff can look constant.
    x_scouts, y_scouts = match.unpad(scouts)
    pairs = jax.vmap(match.game.payoff.unshifted, 1)(x_scouts, jnp.roll(y_scouts, referee.checks, 1))
    seen = jnp.concatenate([both.extremes[0], -both.extremes[1], pairs])
    extremes = jnp.stack([jnp.minimum(referee.extremes[0], seen.min()), jnp.maximum(referee.extremes[1], seen.max())])
    referee = referee._replace(scouts=scouts, extremes=extremes, checks=referee.checks + 1)

    value = match.game.payoff(linalg.after(points[0], seen), points[1])
    aim = goal(request, referee.payoff_range, value)
    mixed, affine = mixing.mixed.all(), np.array(match.game.payoff.code.affine)
    exact = affine & np.array(bounds.provable(match.game))
    proven = exact | (both.proof <= both.estimate) | (both.proof.sum() <= aim) | ~mixed
    answer = Answer(points, value, jnp.where(proven, both.proof, both.estimate), proven.all())

    passes = mixed & (answer.gap <= aim) & may_stop
    settled = passes & (answer.certified | referee.confirming)
    confirmed = jnp.where(settled | (referee.confirmed > 0), referee.confirmed + 1, 0)
    # An estimate that failed to repeat is withdrawn, even if it was the smallest.
    better = (referee.confirmed == 0) & (first | (answer.gap <= referee.best.gap) | (referee.confirming & mixed))
    best = select(settled | better, answer, referee.best)

    # An affine loss is walked by its slope, so its rounding matters only once it is all that is left of the gap.
    limits = jnp.where(affine, jnp.maximum(frames[0].dimension + frames[1].dimension, 1), MAX_ROUGHNESS)
    roughness = jnp.max(table.beta * jnp.where(affine, both.margin / 2, both.noise) / limits)
    fault = first_status(
        (first & mixing.runaway.any(), Status.UNBOUNDED),
        (mixing.broken.any() | ~jnp.isfinite(extremes[1] - extremes[0] + value), Status.NON_FINITE),
        (~both.convex.all(), Status.NOT_CONVEX_CONCAVE),
    )
    stuck = first_status((mixing.blurred.any() | (roughness > 1), Status.PRECISION_LIMIT), (~mixed, Status.NOT_MIXED))
    grace = GRACE if all(bounds.provable(match.game)) else 0
    done = (settled & answer.certified) | (confirmed > grace) | ((confirmed > 0) & (stuck != RUNNING))
    confirming = passes & (confirmed == 0)
    status = earliest(
        referee.status, fault, first_status((done, Status.CONVERGED)), jnp.where(confirming, RUNNING, stuck)
    )
    referee = referee._replace(status=status, best=best, confirming=confirming, confirmed=confirmed)
    return (
        table,
        referee,
        Check(
            answer, aim, both.spread, mixing.sweeps, jnp.maximum(roughness, jnp.maximum(frames[0].blur, frames[1].blur))
        ),
    )


def call_time(referee: Referee, out_of_time: Array, reason: Array | int = Status.MAX_ITERATIONS.value) -> Referee:
    """End play for the method's own reason, unless an estimate waits to be confirmed."""
    ending = first_status((referee.confirmed > 0, Status.CONVERGED), (True, reason))
    return referee._replace(
        status=jnp.where(referee.running & out_of_time & ~referee.confirming, ending, referee.status)
    )


def finish(request: Request, table: Table, referee: Referee, rounds: Array) -> Solution:
    tests = table.chains[0].tests + table.chains[1].tests
    return conclude(request, referee.best, referee.status, referee.payoff_range, rounds, tests, referee.history)
