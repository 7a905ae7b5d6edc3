"""Counterfactual regret minimisation with predictive regret matching+, in which the players take turns:

    r = (each action's worth) - (its information set's),    R ← max(R + r, 0),    behaviour ∝ max(R + r / 3, 0).

The answer is the mean of the realisation plans, weighted by t⁵.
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

# The weight of the last regret as a prediction of the next. With 0 Goofspiel stalls, and with 1 poker is slow.
PREDICTION = 1 / 3
# Round t weighs t to the first power in the mean, and keeps 1 / (1 + t to minus the second) of its regrets.
AVERAGING, DISCOUNT = 5, 2.5
# Between two readings of the gap come at least the first number of rounds, and the second share of those so far.
BLOCK, GROWTH = 8, 8
# Rounding has stalled a solve if its gap is within this many allowances, and has not halved in the second factor.
NOTICEABLE_ROUNDING, PATIENCE = 1e3, 3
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
    solved: Array  # the first round that was within eps, or -1
    goes_on: Array


def _round(game: Game, means: Pair, last: Array, t: Array, play: _Play) -> _Play:
    regrets, behaviours, plans, drifts = map(list, play)
    now, end = (t + 1).astype(game.dtype), last.astype(game.dtype)
    weight = (now / end) ** (AVERAGING + 1) - ((now - 1) / end) ** (AVERAGING + 1)
    for seat, side in enumerate(sides_of(game)):
        worth = side.tree.expected(side.gains(plans[1 - seat]), behaviours[seat])
        regret = worth - side.tree.totals(worth * behaviours[seat])
        regrets[seat] = jnp.maximum(regrets[seat] + regret, 0) / (1 + now**-DISCOUNT)
        behaviours[seat] = side.tree.normalised(jnp.maximum(regrets[seat] + PREDICTION * regret, 0))
        plans[seat] = side.tree.realised(behaviours[seat])
        drifts[seat] += weight * (plans[seat] - means[seat])
    return _Play(*((x, y) for x, y in (regrets, behaviours, plans, drifts)))


def run(game: Game, request: Request, max_rounds: int, is_sharp: bool) -> Run:
    sides = sides_of(game)

    def accepts(found: Certificate, share: float = 1) -> Array:
        """Regret matching is too slow to refine a default eps where the terms cancel."""
        return found.answer.gap <= share * found.tolerance.acceptable

    def block(state: _State) -> _State:
        """The first has no rounds. It reads the gap of uniform play, which may be 0, and gives the payoff's range."""
        count = jnp.where(state.solved < -1, 0, jnp.maximum(state.rounds // GROWTH, BLOCK))
        rounds, play = jnp.minimum(state.rounds + count, max_rounds), state.play._replace(drifts=zeros)
        play = lax.fori_loop(state.rounds, rounds, lambda t, play: _round(game, state.means, rounds, t, play), play)
        means = jax.tree.map(lambda mean, drift: jnp.maximum(mean + drift, 0), state.means, play.drifts)
        x, y = (side.tree.realised(side.tree.normalised(mean)) for side, mean in zip(sides, means, strict=True))
        found, extremes = prove(game, request, (x, y), state.extremes)
        best = select(state.best.answer.gap < found.answer.gap, state.best, found)
        gap, slot = best.answer.gap, (2 * jnp.log2(1 + rounds / BLOCK)).astype(jnp.int32)
        halved = select(gap <= state.halved[1] / 2, (rounds, gap), state.halved)
        solved = jnp.where(state.solved >= 0, state.solved, jnp.where(accepts(best), rounds, -1))
        is_done = accepts(best, SHARP) | ((solved >= 0) & (rounds >= LINGER * solved)) if is_sharp else accepts(best)
        goes_on = ~is_done & ~_is_at_floor(best, rounds, halved[0]) & jnp.isfinite(gap) & (rounds < max_rounds)
        history = state.history.record(slot, rounds, *best.answer.bounds)
        return _State(
            play, means, rounds, best, extremes, history, halved, solved, goes_on & request.allows(rounds, gap)
        )

    behaviours = sides[0].uniform(), sides[1].uniform()
    plans, zeros = (game.X.start, game.Y.start), jax.tree.map(jnp.zeros_like, behaviours)
    zero, infinity = jnp.int32(0), jnp.full((), jnp.inf, game.dtype)
    blank, extremes = Certificate.blank(plans, infinity), jnp.stack([infinity, -infinity])
    history, play = History.empty(RECORDS, game.dtype), _Play(zeros, behaviours, plans, zeros)
    first = _State(play, plans, zero, blank, extremes, history, (zero, infinity), zero - 2, jnp.bool_(True))
    end = lax.while_loop(lambda state: state.goes_on, block, first)
    best = end.best
    findings = Findings(
        non_finite=~jnp.isfinite(best.answer.gap),
        solved=accepts(best),
        at_floor=_is_at_floor(best, end.rounds, end.halved[0]),
    )
    solution = conclude(request, best.answer, findings, best.tolerance.eps, end.rounds, end.history)
    return Run(solution, is_final=best.is_final(best.answer.gap))


def _is_at_floor(best: Certificate, rounds: Array, halved: Array) -> Array:
    return (best.answer.gap <= NOTICEABLE_ROUNDING * best.rounding) & (rounds > PATIENCE * (halved + BLOCK**2))
