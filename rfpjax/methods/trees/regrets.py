"""Counterfactual regret minimisation with regret matching+ (CFR+), in which the players take turns:

    r = (each action's worth) - (its information set's),    R ← d max(R + r, 0),    behaviour ∝ max(R + p r, 0).

The answer is a mean of the realisation plans, in which round t weighs a power of t. Plain play has p = 0, and Brown
and Sandholm's discount d, which forgets the first rounds. It is the fastest to a coarse gap on poker and its like.
For a fine one, or if it slows down, play begins again with d = 1, and the last regret as a prediction of the next.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.certify.certificate import Certificate
from rfpjax.certify.status import Findings, conclude
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import Run
from rfpjax.methods.trees.sides import prove, sides_of
from rfpjax.numerics.pytree import select
from rfpjax.solution import RECORDS, History

# p, and the power of t, in plain play and then in predictive play. A whole prediction would overshoot.
PLAIN, PREDICTIVE = (0, 2), (1 / 3, 5)
# The discount is 1 / (1 + t ** -this).
FADING = 1.5
# Plain play is slow if the gap has not halved while the rounds grew by the first factor. An eps is fine under the
# second share of the first gap.
SLOW, FINE = 2, 1e-5
# A reading of the gap costs about ten rounds. The next comes when the gap would reach eps if it fell as 1/t², but after
# at least the first number of rounds, and after a share of those so far that is between the other two.
BLOCK, LEAST_GROWTH, MOST_GROWTH = 8, 1 / 24, 1 / 3
# Rounding has stalled a solve if its gap is within this many allowances, and has not halved in the second factor.
NOTICEABLE_ROUNDING, PATIENCE = 100, 4
# A solve that is differentiated goes on to this share of eps, for up to the second factor in rounds.
SHARP, LINGER = 1e-2, 4


class _Play(NamedTuple):
    """Each field is a pair."""

    regrets: Pair
    behaviours: Pair
    plans: Pair
    drifts: Pair  # what this block adds to the means. Added round by round, it would be lost to rounding


class _State(NamedTuple):
    play: _Play
    means: Pair
    rounds: Array
    best: Certificate
    extremes: Array
    history: History
    halved: tuple[Array, Array]  # the round and the gap at which that last happened
    predicts: Array
    began: Array  # the round at which play last began
    solved: Array  # the first round that was within eps, or -1
    goes_on: Array


def _round(game: Game, state: _State, last: Array, t: Array, play: _Play) -> _Play:
    regrets, behaviours, plans, drifts = map(list, play)
    now, end = ((own - state.began).astype(game.dtype) for own in (t + 1, last))
    prediction, power = jnp.where(state.predicts, *(jnp.array(own, game.dtype) for own in (PREDICTIVE, PLAIN)))
    weight = (now / end) ** (power + 1) - ((now - 1) / end) ** (power + 1)
    discount = jnp.where(state.predicts, 1, 1 / (1 + now**-FADING))
    for seat, side in enumerate(sides_of(game)):
        worth = side.tree.expected(side.gains(plans[1 - seat]), behaviours[seat])
        regret = worth - side.tree.totals(worth * behaviours[seat])
        regrets[seat] = discount * jnp.maximum(regrets[seat] + regret, 0)
        behaviours[seat] = side.tree.normalised(jnp.maximum(regrets[seat] + prediction * regret, 0))
        plans[seat] = side.tree.realised(behaviours[seat])
        drifts[seat] += weight * (plans[seat] - state.means[seat])
    return _Play(*((x, y) for x, y in (regrets, behaviours, plans, drifts)))


def run(game: Game, request: Request, max_rounds: int, is_sharp: bool) -> Run:
    sides = sides_of(game)

    def accepts(found: Certificate, share: float = 1) -> Array:
        """Regret matching is too slow to refine a default eps where the terms cancel."""
        return found.answer.gap <= share * found.tolerance.acceptable

    def block(state: _State) -> _State:
        """The first has no rounds. It reads the gap of uniform play, which may be 0, and gives the payoff's range."""
        share, is_first = SHARP if is_sharp else 1, state.solved < -1
        growth = jnp.sqrt(state.best.answer.gap / (share * state.best.tolerance.acceptable)) - 1
        count = jnp.where(growth > LEAST_GROWTH, jnp.minimum(growth, MOST_GROWTH), LEAST_GROWTH) * (
            state.rounds - state.began
        ).astype(game.dtype)
        rounds = jnp.minimum(
            state.rounds + jnp.where(is_first, 0, jnp.maximum(count.astype(jnp.int32), BLOCK)), max_rounds
        )
        play = lax.fori_loop(state.rounds, rounds, lambda t, play: _round(game, state, rounds, t, play), state.play)
        means = jax.tree.map(lambda mean, drift: jnp.maximum(mean + drift, 0), state.means, play.drifts)
        x, y = (side.tree.realised(side.tree.normalised(mean)) for side, mean in zip(sides, means, strict=True))
        found, extremes = prove(game, request, (x, y), state.extremes)
        best = select(state.best.answer.gap < found.answer.gap, state.best, found)
        gap, slot = best.answer.gap, (2 * jnp.log2(1 + rounds / BLOCK)).astype(jnp.int32)
        halved = select(gap <= state.halved[1] / 2, (rounds, gap), state.halved)
        is_fine = is_first & (share * best.tolerance.acceptable < FINE * gap)
        restarts = ~state.predicts & (is_fine | (rounds > SLOW * (halved[0] + BLOCK**2)))
        play, began = select(restarts, (opening, rounds), (play._replace(drifts=zeros), state.began))
        solved = jnp.where(state.solved >= 0, state.solved, jnp.where(accepts(best), rounds, -1))
        is_done = accepts(best, share) | ((solved >= 0) & (rounds >= LINGER * solved))
        goes_on = ~is_done & ~_is_at_floor(best, rounds, halved[0]) & jnp.isfinite(gap) & (rounds < max_rounds)
        history, predicts = state.history.record(slot, rounds, *best.answer.bounds), state.predicts | restarts
        return _State(play, means, rounds, best, extremes, history, halved, predicts, began, solved, goes_on)

    def is_open(state: _State) -> Array:
        return state.goes_on & request.allows(state.rounds, state.best.answer.gap, state.best.tolerance.eps)

    behaviours = sides[0].uniform(), sides[1].uniform()
    plans, zeros = (game.X.start, game.Y.start), jax.tree.map(jnp.zeros_like, behaviours)
    zero, infinity, yes = jnp.int32(0), jnp.full((), jnp.inf, game.dtype), jnp.bool_(True)
    blank, extremes = Certificate.blank(plans, infinity), jnp.stack([infinity, -infinity])
    history, opening = History.empty(RECORDS, game.dtype), _Play(zeros, behaviours, plans, zeros)
    first = _State(opening, plans, zero, blank, extremes, history, (zero, infinity), ~yes, zero, zero - 2, yes)
    end = lax.while_loop(is_open, block, first)
    best = end.best
    findings = Findings(
        non_finite=~jnp.isfinite(best.answer.gap),
        solved=accepts(best),
        at_floor=_is_at_floor(best, end.rounds, end.halved[0]),
    )
    solution = conclude(request, best.answer, findings, best.tolerance.eps, end.rounds, end.history)
    return Run(solution)


def _is_at_floor(best: Certificate, rounds: Array, halved: Array) -> Array:
    is_near = (best.answer.gap <= NOTICEABLE_ROUNDING * best.rounding) | best.is_final(best.answer.gap)
    return is_near & (rounds > PATIENCE * (halved + BLOCK**2))
