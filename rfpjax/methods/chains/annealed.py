"""Annealed fictitious play: jump to the point that Algorithm 1 creeps towards, and cool geometrically."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import require_counts
from rfpjax.methods.chains import referee as referees
from rfpjax.methods.chains.ensemble import Ensemble, Match, stack
from rfpjax.methods.chains.referee import Check, Referee
from rfpjax.methods.chains.respond import respond
from rfpjax.methods.chains.rounds import RoundMethod
from rfpjax.numerics import backend, linalg
from rfpjax.numerics.packing import Packed, at_once, larger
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
# Play ends after this many rounds with no better gap: the first if the answer will already do, and else the second.
PATIENCE = 8, 30
# A response that multiplies the gap by this is taken back, in the first few rounds that gain nothing.
SETBACK, RETRIES = 2.5, 6
# Rounds in one `lax.scan` on an accelerator. A round leaves a finished game as it is, which costs less there than
# waiting to ask whether it has finished.
BLOCK = 4
# In a wide box, or with an exponential, the gap can have this many times the dtype's digits to fall.
DEPTH = 3
# With rounding this near its limit, a stall is put down to the dtype.
NOTICEABLE_GRAIN = 0.01
# At a set temperature: rounds to settle, then rounds whose beliefs are averaged to cut the sampling error.
SETTLING, AVERAGING = 8, 256


class _Hold(NamedTuple):
    rounds: Array  # at the set temperature
    mean: Pair  # of the beliefs in those rounds


class _Position(NamedTuple):
    """As much of an ensemble as it takes to return to it, with an axis for the seats. Mixing renews the rest."""

    points: Array
    clouds: Array
    beta: Array

    @staticmethod
    def of(ensemble: Ensemble) -> _Position:
        return _Position(stack(ensemble.points), stack([chains.points for chains in ensemble.chains]), ensemble.beta)

    def onto(self, ensemble: Ensemble) -> Ensemble:
        x, y = (chains._replace(points=self.clouds[seat]) for seat, chains in enumerate(ensemble.chains))
        return ensemble._replace(points=(self.points[0], self.points[1]), chains=(x, y), beta=self.beta)


class _State(NamedTuple):
    ensemble: Ensemble
    before: _Position  # the last response
    referee: Referee
    reach: Array  # of the last response
    estimate: Array  # the least so far
    stalled: Array  # rounds since that, or the best gap, last fell
    hold: _Hold | None


class _Carry(NamedTuple):
    """A state between rounds. The ensemble goes straight into the seats' loop, which would have to unpack it."""

    ensemble: Ensemble
    rest: Packed[tuple[Any, ...]]

    @staticmethod
    def of(state: _State) -> _Carry:
        return _Carry(state.ensemble, Packed(state[1:]))

    def open(self) -> _State:
        return _State(self.ensemble, *self.rest.open())

    @property
    def referee(self) -> Referee:
        return self.open().referee


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealed(RoundMethod):
    """Fictitious play on parallel chains, accelerated. The default for a payoff that is a plain function.

    Args:
        walk: `Metropolis()`, the default, or `HitAndRun()`.
        chains: Chains for each player. The default follows the dimension and the back end.
        max_steps: The most steps that a chain may take in one round before the status is `NOT_MIXED`.
        max_rounds: The most rounds before the status is `MAX_ITERATIONS`.
        derivative_sweeps: Sweeps spent on the derivative of x and y. Its error falls as their square root.
    """

    max_rounds: int | None = None
    is_brief = True

    def __post_init__(self) -> None:
        super().__post_init__()
        require_counts(self, "max_rounds")

    def begin(self, match: Match, request: Request) -> _Carry:
        ensemble, referee = referees.begin(match, request, self.records(match.game, request))
        zero, one = jnp.int32(0), jnp.ones((), match.game.dtype)
        hold = None if request.temperature is None else _Hold(zero, ensemble.points)
        return _Carry.of(_State(ensemble, _Position.of(ensemble), referee, one, one * jnp.inf, zero, hold))

    def play(self, match: Match, request: Request, state: _Carry) -> _Carry:
        limit, block = self._limit(match.game, request), BLOCK if backend.on_accelerator() else 1

        def due(carry: _Carry) -> Array:
            referee = carry.referee
            return backend.anywhere(referee.running) & request.allows(referee.checks, referee.best.gap, referee.eps)

        def play_round(carry: _Carry, _: None) -> tuple[_Carry, None]:
            return _Carry.of(_round(match, request, limit, carry.open())), None

        return lax.while_loop(due, lambda carry: lax.scan(play_round, carry, length=block)[0], state)

    def finish(self, game: Game, request: Request, state: _Carry, confirms: bool = True) -> Solution:
        referee = state.referee
        return referees.finish(game, request, state.ensemble, referee, referee.checks, confirms)

    def records(self, game: Game, request: Request) -> int:
        return min(_records(game), self._limit(game, request))

    def _limit(self, game: Game, request: Request) -> int:
        return self.max_rounds or DEPTH * _records(game) + (0 if request.temperature is None else SETTLING + AVERAGING)


def _records(game: Game) -> int:
    """The gap falls tenfold in about 2 √dimension rounds. This allows for thrice that, down to the dtype's ulp."""
    digits = -math.log10(jnp.finfo(game.dtype).eps)
    return 40 + math.ceil(6 * digits * math.sqrt(max(game.X.layout.size, game.Y.layout.size)))


def _round(match: Match, request: Request, limit: int, state: _State) -> _State:
    # Mix and bound.
    smoothing = request.temperature is not None
    ensemble, referee, check = referees.check(match, request, state.ensemble, state.referee, jnp.bool_(not smoothing))
    history = referee.history.record(referee.checks - 2, referee.checks, *check.answer.bounds)
    gained = (referee.best.gap < state.referee.best.gap) | (check.estimate < state.estimate)
    stalled = jnp.where(gained, 0, state.stalled + 1)
    referee = referees.stop(referee._replace(history=history), referee.checks >= limit, solved=referee.confirmed > 0)

    # Cool.
    beta = _cool(ensemble.beta, check, referee, state.reach, smoothing)
    if request.temperature is None:
        is_stalled = stalled > jnp.where(referee.content, *PATIENCE)
        referee = referees.stop(referee, is_stalled, solved=referee.content, at_floor=check.grain > NOTICEABLE_GRAIN)
    else:
        beta = jnp.minimum(beta, 1 / request.temperature)

    # A response can overshoot, and turn the slope that held a cloud. The beliefs could not follow it, so take it back.
    astray = (check.estimate > SETBACK * state.estimate) & (stalled <= RETRIES) & referee.running & (not smoothing)
    estimate = jnp.fmin(check.estimate, state.estimate)
    astray, responding = at_once((astray, referee.running & ~referee.confirming & ~astray))

    # Respond and resample.
    before = select(astray, state.before, _Position.of(ensemble))
    ensemble, reach = respond(match, ensemble, beta, responding)
    played = _State(
        select(astray, before.onto(ensemble), ensemble), before, referee, reach, estimate, stalled, state.hold
    )
    if request.temperature is not None:
        played = _hold(match, played, check, beta[0] >= 1 / request.temperature)
    kept = select(state.referee.running, played.referee, state.referee)
    return played._replace(referee=kept._replace(exploration=referee.exploration))


def _cool(beta: Array, check: Check, referee: Referee, reach: Array, smoothing: bool) -> Array:
    """The next betas. They wait while the beliefs lag behind the chains, and do not run far past eps."""
    first = jnp.minimum(COOLING / larger(check.spreads), 4 / jnp.maximum(referee.payoff_range, linalg.tiny(beta)))
    growth = jnp.minimum(COOLING / larger(beta * check.spreads), MAX_GROWTH) * jnp.maximum(reach, 0.1)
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
    ensemble, referee, hold = state.ensemble, state.referee, state.hold
    assert hold is not None
    referee = referees.stop(referee, hold.rounds >= SETTLING + AVERAGING, solved=True)
    referee = referee._replace(best=select(referee.status == Status.CONVERGED, check.answer, referee.best))
    held = hold.rounds + arrived
    share = 1 / jnp.maximum(held - SETTLING, 1).astype(ensemble.beta.dtype)
    mean = jax.tree.map(lambda old, new: old + share * (new - old), hold.mean, ensemble.points)
    inside = jnp.all(stack(match.each(lambda side, point: side.inside(point[:, None]), ensemble, mean)))
    ensemble = ensemble._replace(
        points=select((held == SETTLING + AVERAGING) & inside & referee.running, mean, ensemble.points)
    )
    return state._replace(ensemble=ensemble, referee=referee, hold=_Hold(held, mean))
