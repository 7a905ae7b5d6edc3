"""Derivatives of a sampled solution, by the implicit function theorem on x = E ξ and y = E η.

A change in the problem tilts each density, and moves its mean by `-beta Cov(ξ, change in the loss)`. That covariance
comes from regressing the change on a pool of draws, and multiplying by the covariance of many more. The result is
exact for a change that is linear in ξ, and the pool, which reverse mode must keep, stays small.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax import linalg
from rfpjax.derivatives import first_order_only
from rfpjax.game import Game, Request
from rfpjax.methods.base import Surrogate
from rfpjax.methods.chains.respond import cross_slopes, jacobian
from rfpjax.methods.chains.table import Match, Side, Table
from rfpjax.solution import Solution

POOL = 2048
LEAST_SNAPSHOTS = 8


class _Pool(NamedTuple):
    points: Array  # (n, P)
    covariance: Array  # (d, P) maps a function's values on the pool to its covariance with the whitened point
    mean: Array  # (P,) maps them to its mean


def _draw(side: Side, sweeps: int) -> _Pool:
    sampler, target = side.sampler, side.target
    frame = side.chains.frame
    snapshots = max(POOL // sampler.count, LEAST_SNAPSHOTS)
    stride = max(sweeps // snapshots, 1)

    def sweep(_: Array, state: tuple) -> tuple:
        chains, energies, first, second = state
        chains, energies, _broken = sampler.sweep(target, chains._replace(frame=frame), energies, tune=False)
        cloud = frame.coordinates(chains.points)
        return chains._replace(frame=None), energies, first + cloud.mean(1), second + linalg.dot(cloud, cloud.T)  # type: ignore[arg-type]

    def snapshot(state: tuple, _: None) -> tuple[tuple, Array]:
        state = lax.fori_loop(0, stride, sweep, state)
        return state, frame.plane.restore(state[0].points)

    energies = target.energies(side.chains.points) if target.slope is None else None
    zeros = jnp.zeros((sampler.span, sampler.span), side.own.dtype)
    start = side.chains._replace(frame=None), energies, zeros[0], zeros  # type: ignore[arg-type]
    (_, _, first, second), clouds = lax.scan(snapshot, start, length=snapshots)
    first = first / (snapshots * stride)
    covariance = second / (snapshots * stride * sampler.count) - first * first[:, None]

    points = clouds.transpose(1, 0, 2).reshape(len(side.own), -1)
    cloud = frame.coordinates(points)
    center = cloud.mean(1, keepdims=True)
    _, whiten = linalg.orthonormalise(cloud - center, jnp.where(frame.live, linalg.ulp(cloud), 1).astype(cloud.dtype))
    regression = linalg.dot(linalg.dot(whiten.T, whiten), cloud - center) / points.shape[1]
    offset = frame.coordinates(side.own[:, None]) - center
    return _Pool(points, linalg.dot(covariance, regression), 1 / points.shape[1] + linalg.dot(offset[:, 0], regression))


def surrogate(match: Match, request: Request, solution: Solution, table: Table, sweeps: int) -> Surrogate:
    base = lax.stop_gradient(match.game)
    table = lax.stop_gradient(table)
    sides = Match(base, match.samplers).sides(table)
    pools = [_draw(side, sweeps) for side in sides]
    couplings = [
        linalg.dot(pool.covariance, table.beta * cross_slopes(side, rival, pool.points, side.other).T)
        for side, rival, pool in zip(sides, sides[::-1], pools, strict=True)
    ]
    matrix = jacobian(couplings)
    once = first_order_only(match.game, request.temperature, dtype=matrix.dtype)
    inverse = once * linalg.factorise(matrix)(jnp.eye(len(matrix), dtype=matrix.dtype))
    anchors = match.game.players

    def function(game: Game, asked: Request) -> tuple[Array, Array, Array]:
        players = game.players
        carried = [a.region.carry(p.region, own) for a, p, own in zip(anchors, players, (solution.x, solution.y), strict=True)]
        beta = table.beta if asked.temperature is None else 1 / asked.temperature
        losses = []
        for side, player, pool in zip(sides, players, pools, strict=True):
            points = jax.vmap(side.player.region.carry, (None, 1), 1)(player.region, pool.points)
            losses.append(player.losses(points, sides[1 - player.seat].player.region.carry(players[1 - player.seat].region, side.other)))
        pulls = [-linalg.dot(pool.covariance, beta * (loss - loss.mean())) for pool, loss in zip(pools, losses, strict=True)]
        moves = jnp.split(linalg.dot(inverse, jnp.concatenate(pulls)), [len(pulls[0])])
        x, y = (
            point + linalg.dot(move - lax.stop_gradient(move), side.chains.frame.basis)
            for point, move, side in zip(carried, moves, sides, strict=True)
        )
        if asked.temperature is not None:
            return x, y, game.payoff(x, y)
        value = game.payoff(*carried)
        if not game.payoff.code.smooth:
            # At a kink the slope at one point is not the value's slope, but its mean over the density is.
            for player, pool, loss in zip(players, pools, losses, strict=True):
                if not player.affine:
                    excess = linalg.dot(once * pool.mean, loss) - player.loss(carried[player.seat], carried[1 - player.seat])
                    value += -excess if player.seat else excess
        return x, y, value

    return function
