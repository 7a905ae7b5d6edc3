"""Annealed fictitious play: jump to the point that Algorithm 1 creeps towards, and cool geometrically."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Request
from rfpjax.methods.base import Pair, require_counts
from rfpjax.methods.chains import referee as referees
from rfpjax.methods.chains.method import ChainMethod
from rfpjax.methods.chains.referee import Check, Referee
from rfpjax.methods.chains.respond import respond
from rfpjax.methods.chains.table import Match, Table, stack
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import select
from rfpjax.solution import Solution, Status

# A round's cooling tilts the log-weights by this standard deviation. A larger one saves no sweeps, and from 1.5
# the beliefs can fall behind for good.
COOLING = 1.2
# Near an interior equilibrium the loss is flat, and only this limits the growth of beta in a round.
MAX_GROWTH = 3.0
# The last cooling aims at this share of eps, and a round always cools by at least the second share.
OVERSHOOT, MIN_COOLING = 0.85, 0.05
# A player waits if it needs this many times the other's sweeps, until its regret is WORTH times the other's.
STRUGGLE, WORTH = 5, 8
# Play ends after this many rounds with no better gap.
PATIENCE = 30
# With rounding this near its limit, a stall is put down to the dtype.
NOTICEABLE_GRAIN = 0.01
# At a set temperature: rounds to settle, then rounds whose beliefs are averaged to cut the sampling error.
SETTLING, AVERAGING = 8, 256


class _State(NamedTuple):
    table: Table
    referee: Referee
    reach: Array  # of the last response
    stalled: Array  # rounds since the gap last improved
    held: Array  # rounds at the set temperature
    mean: Pair  # of the beliefs in those rounds


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealed(ChainMethod):
    """Fictitious play on parallel chains, accelerated. The default for a payoff that is a plain function.

    Args:
        walk: `Metropolis()`, the default, or `HitAndRun()`.
        chains: Chains for each player. The default follows the dimension and the back end.
        max_steps: The most steps that a chain may take in one round before the status is `NOT_MIXED`.
        max_rounds: The most rounds before the status is `MAX_ITERATIONS`.
        derivative_sweeps: Sweeps spent on the derivative of x and y. Its error falls as their square root.
    """

    max_rounds: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_counts(self, "max_rounds")

    def run(self, game: Game, request: Request) -> tuple[Solution, Table]:
        match = self.match(game)
        # The gap falls tenfold in about 2 √dimension rounds. This allows for thrice that, down to the dtype's ulp.
        digits = -math.log10(jnp.finfo(game.dtype).eps)
        records = 40 + math.ceil(6 * digits * math.sqrt(max(game.X.layout.size, game.Y.layout.size)))
        limit = self.max_rounds or records + (0 if request.temperature is None else SETTLING + AVERAGING)
        table, referee = referees.begin(match, request, min(records, limit))
        zero = jnp.int32(0)
        start = _State(table, referee, jnp.ones((), game.dtype), zero, zero, table.points)
        end = lax.while_loop(lambda s: s.referee.running, lambda s: _round(match, request, limit, s), start)
        return referees.finish(request, end.table, end.referee, end.referee.checks), end.table


def _round(match: Match, request: Request, limit: int, state: _State) -> _State:
    # Mix and bound.
    smoothing = request.temperature is not None
    table, referee, check = referees.check(match, request, state.table, state.referee, jnp.bool_(not smoothing))
    history = referee.history.record(referee.checks - 2, referee.checks, *check.answer.bounds)
    stalled = jnp.where(referee.best.gap < state.referee.best.gap, 0, state.stalled + 1)
    referee = referees.call_time(referee._replace(history=history), referee.checks >= limit)

    # Cool.
    beta = _cool(table.beta, check, referee, state.reach, smoothing)
    if request.temperature is None:
        reason = jnp.where(check.grain > NOTICEABLE_GRAIN, Status.PRECISION_LIMIT.value, Status.MAX_ITERATIONS.value)
        referee = referees.call_time(referee, stalled > PATIENCE, reason)
    else:
        beta = jnp.minimum(beta, 1 / request.temperature)

    # Respond and resample.
    cooled, reach = respond(match, table, beta)
    table = select(referee.running & ~referee.confirming, cooled, table)
    state = state._replace(table=table, referee=referee, reach=reach, stalled=stalled)
    return state if request.temperature is None else _hold(match, state, check, beta[0] >= 1 / request.temperature)


def _cool(beta: Array, check: Check, referee: Referee, reach: Array, smoothing: bool) -> Array:
    """The next betas. They wait while the beliefs lag behind the chains, and do not run far past eps."""
    first = jnp.minimum(COOLING / check.spreads.max(), 4 / jnp.maximum(referee.payoff_range, linalg.tiny(beta)))
    growth = jnp.minimum(COOLING / jnp.max(beta * check.spreads), MAX_GROWTH) * jnp.maximum(reach, 0.1)
    if not smoothing:
        needed = jnp.maximum(check.answer.gap / (OVERSHOOT * check.goal) - 1, MIN_COOLING)
        growth = jnp.where((needed < growth) & (referee.confirmed == 0), needed, growth)
        # Where one player's chains struggle, as on a boundary that rounding blurs, the other closes the gap first.
        regrets = check.answer.regrets
        struggling = (check.sweeps > STRUGGLE * jnp.maximum(check.sweeps[::-1], STRUGGLE)) & (
            regrets < WORTH * regrets[::-1]
        )
        growth = jnp.where(struggling, 0, growth)
    return jnp.where(beta > 0, beta * (1 + growth), first)


def _hold(match: Match, state: _State, check: Check, arrived: Array) -> _State:
    """At the set temperature, average the beliefs. Then play the average for one round, to bound its gap."""
    table, referee = state.table, state.referee
    referee = referees.call_time(referee, state.held >= SETTLING + AVERAGING, Status.CONVERGED.value)
    referee = referee._replace(best=select(referee.status == Status.CONVERGED, check.answer, referee.best))
    held = state.held + arrived
    share = 1 / jnp.maximum(held - SETTLING, 1).astype(table.beta.dtype)
    mean = jax.tree.map(lambda old, new: old + share * (new - old), state.mean, table.points)
    inside = jnp.all(stack(match.each(lambda side, point: side.inside(point[:, None]), table, mean)))
    table = table._replace(points=select((held == SETTLING + AVERAGING) & inside & referee.running, mean, table.points))
    return state._replace(table=table, referee=referee, held=held, mean=mean)
