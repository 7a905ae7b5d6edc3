"""With the chains frozen, finds the beliefs that equal the means of their own densities at a new beta."""

from __future__ import annotations

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Pair, is_differentiable
from rfpjax.methods.chains.ensemble import Ensemble, Match, Side, stack
from rfpjax.numerics import backend, linalg, lu
from rfpjax.numerics.packing import larger
from rfpjax.numerics.pytree import select
from rfpjax.sampling.chains import resample
from rfpjax.tracing import over_columns

# The most Newton steps in a round. An accelerator cannot stop early without a wait, so it takes the second number.
NEWTON_STEPS, FIXED_STEPS = 3, 2
# After a whole step that moves the log-weights by less than this standard deviation, another would save no sweeps.
SOLVED = 0.6
# One Newton step may move the log-weights by this standard deviation, within which its linear model holds.
TRUST = 1.0
# Past this standard deviation of the log-weights too few chains would survive, so the weights are flattened.
MAX_TILT = 1.5
# No chain may weigh more than e to this power times a typical one.
MAX_LOG_WEIGHT = 2.5
# Shares of a Newton step to try, in case the whole one leaves a set.
BACKTRACKS = (1.0, 0.6, 0.3, 0.1)


class _Linearised(NamedTuple):
    """One player's half of the equation, in whitened coordinates."""

    log_weights: Array  # (K,)
    residual: Array  # (d,) the weighted mean of the chains, less the belief
    tilts: Array  # (d, K) how the log-weights fall as the rival's belief moves
    coupling: Array  # (d, d) how the mean falls


class _Newton(NamedTuple):
    points: Pair
    log_weights: Array  # (2, K)
    share: Array  # of the last step that was taken
    tilt: Array  # the standard deviation by which the whole of that step would move the log-weights
    steps: Array


def jacobian(couplings: Array) -> Array:
    """The derivative of (x - E ξ, y - E η) in whitened coordinates, from its off-diagonal blocks (2, d, d)."""
    eye = jnp.eye(couplings.shape[1], dtype=couplings.dtype)
    return jnp.block([[eye, couplings[0]], [couplings[1], eye]])


def tilts(side: Side, points: Array, rival_basis: Array) -> Array:
    """(d, K) How `beta * loss` at each point changes along the rival's whitened coordinates."""
    if not is_differentiable(side.match.game):
        return side.beta * linalg.centred(jnp.nan_to_num(side.cross_secants(points, rival_basis), posinf=0, neginf=0))
    slopes = jnp.nan_to_num(side.cross_gradients(points), posinf=0, neginf=0)
    return linalg.dot(side.beta * rival_basis, linalg.centred(slopes))


def respond(match: Match, ensemble: Ensemble, beta: Array, active: Array) -> tuple[Ensemble, Array]:
    """The ensemble at `beta`, and the share of the last Newton step that was taken: 1 if the equation was solved.

    Unless `active`, the ensemble stays as it is.
    """

    def linearise(side: Side, rival_basis: Array) -> _Linearised:
        points = side.chains.points
        energies = side.density().energies(points)
        before = side.chains.energies
        log_weights = ensemble.beta[side.seat] * (before - before[0]) - side.beta * (energies - energies[0])
        weights = jnp.exp(log_weights - linalg.largest(log_weights))
        weights /= linalg.total(weights)
        offsets = linalg.dot(side.frame.whiten, points - side.own[:, None])
        residual = linalg.dot(offsets, weights)
        slopes = tilts(side, points, rival_basis)
        return _Linearised(log_weights, residual, slopes, linalg.gram((offsets - residual[:, None]) * weights, slopes))

    def newton(state: _Newton) -> _Newton:
        now = ensemble._replace(points=state.points, beta=beta)
        both = stack(match.each(linearise, now, rival_bases(ensemble)))
        moves = lu.divide(both.residual.ravel(), jacobian(both.coupling))
        moves = jnp.nan_to_num(moves, posinf=0, neginf=0).reshape(2, -1)
        falls = jax.vmap(linalg.dot)(moves[::-1], both.tilts)
        tilt = jnp.sqrt(larger(linalg.mean(falls**2)))
        shares = jnp.array(BACKTRACKS, beta.dtype) * (TRUST / jnp.maximum(tilt, TRUST))
        share, points = _advance(match, now, moves, shares)
        return _Newton(points, both.log_weights - share * falls, share, tilt, state.steps + 1)

    def unsolved(state: _Newton) -> Array:
        return active & (state.steps < NEWTON_STEPS) & ((state.share < 1) | (state.tilt > SOLVED))

    def masked(_: Array, state: _Newton) -> _Newton:
        return select(unsolved(state), newton(state), state)

    zero = jnp.zeros_like(beta[0])
    start = _Newton(ensemble.points, jnp.zeros((2, match.sampler.chains), beta.dtype), zero, zero, jnp.int32(0))
    if backend.on_accelerator():
        end = lax.fori_loop(0, FIXED_STEPS, masked, start)
    else:
        end = lax.while_loop(unsolved, newton, start)
    # Equal weights leave the chains as they are.
    drawn = jax.vmap(resample)(stack(ensemble.chains), _survivable(end.log_weights))
    x, y = (
        chains._replace(
            points=drawn.points[seat],
            noise=select(active, jax.tree.map(operator.itemgetter(seat), drawn.noise), chains.noise),
        )
        for seat, chains in enumerate(ensemble.chains)
    )
    x = x._replace(tests=x.tests + end.steps.astype(beta.dtype) * (2 * len(BACKTRACKS)))  # Only the total is reported.
    cooled = Ensemble(end.points, (x, y), ensemble.frames, jnp.where(active, beta, ensemble.beta))
    return cooled, jnp.where(active, end.share, 1)


def _advance(match: Match, ensemble: Ensemble, moves: Array, shares: Array) -> tuple[Array, Pair]:
    """The first of the shares of the moves that keeps both beliefs inside, or 0, and the beliefs there."""
    trials, inside = [], jnp.ones(len(shares), bool)
    for player, point, frame, move in zip(match.game.players, ensemble.points, ensemble.frames, moves, strict=True):
        trials.append(frame.plane.restore(point[:, None] + linalg.dot(move, frame.basis)[:, None] * shares))
        inside &= over_columns(player.region.inside, trials[-1][: player.region.layout.size])
    chosen = jnp.zeros_like(shares[0]), ensemble.points
    for index in reversed(range(len(shares))):
        chosen = select(inside[index], (shares[index], (trials[0][:, index], trials[1][:, index])), chosen)
    return chosen


def rival_bases(ensemble: Ensemble) -> Pair:
    return ensemble.frames[1].basis, ensemble.frames[0].basis


def _survivable(log_weights: Array) -> Array:
    """Weights that keep the cloud diverse. They only give the next mixing a head start, so they need not be exact."""
    log_weights = linalg.centred(jnp.nan_to_num(log_weights, posinf=0, neginf=0))
    spread = jnp.sqrt(linalg.mean(log_weights**2))[:, None]
    return jnp.exp(jnp.minimum(log_weights * (MAX_TILT / jnp.maximum(spread, MAX_TILT)), MAX_LOG_WEIGHT))
