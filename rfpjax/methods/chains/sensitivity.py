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

from rfpjax.game import Game, Pair, Player, Request
from rfpjax.methods.base import Surrogate
from rfpjax.methods.chains.ensemble import Ensemble, Match, Side, stack
from rfpjax.methods.chains.planes import balance
from rfpjax.methods.chains.respond import jacobian, rival_bases, tilts
from rfpjax.methods.derivatives import first_order_only
from rfpjax.numerics import linalg, lu
from rfpjax.numerics.pytree import select
from rfpjax.sampling.chains import Chains
from rfpjax.solution import Solution

# Draws in the pool, and the fewest copies of the chains that it may hold.
POOL = 2048
LEAST_SNAPSHOTS = 8
# Newton steps that sharpen the point at which the value's slope is taken, and the most that one may move it, in
# standard deviations. Sampling error is well under that.
POLISH_STEPS, POLISH_REACH = 2, 0.5


class _Pool(NamedTuple):
    points: Array  # (n, P)
    covariance: Array  # (d, P) maps a function's values on the pool to its covariance with the whitened point
    coupling: Array  # (d, d) as in the response


def _draw(side: Side, rival_basis: Array, sweeps: int) -> _Pool:
    sampler, frame, density = side.match.sampler, side.frame, side.density()
    snapshots = max(POOL // sampler.chains, LEAST_SNAPSHOTS)
    stride = max(sweeps // snapshots, 1)

    def sweep(_: Array, state: tuple[Chains, Array]) -> tuple[Chains, Array]:
        chains, _broken = sampler.sweep(density, frame, state[0], tune=False)
        cloud = jnp.concatenate([frame.coordinates(chains.points), jnp.ones_like(chains.points[:1])])
        return chains, state[1] + linalg.gram(cloud, cloud)

    def snapshot(state: tuple[Chains, Array], _: None) -> tuple[tuple[Chains, Array], Array]:
        state = lax.fori_loop(0, stride, sweep, state)
        return state, state[0].points

    start = side.chains._replace(energies=density.energies(side.chains.points))
    zeros = jnp.zeros((sampler.span + 1, sampler.span + 1), side.own.dtype)
    (_, sums), clouds = lax.scan(snapshot, (start, zeros), length=snapshots)
    moments = sums / sums[-1, -1]
    covariance = moments[:-1, :-1] - moments[:-1, -1:] * moments[-1:, :-1]

    points = clouds.transpose(1, 0, 2).reshape(len(side.own), -1)
    cloud = linalg.centred(frame.coordinates(points))
    _, whiten = linalg.orthonormalise(cloud, jnp.where(frame.live, linalg.ulp(cloud), jnp.ones((), cloud.dtype)))
    regression = linalg.dot(linalg.dot(whiten.T, whiten), cloud) / points.shape[1]
    covariance = linalg.dot(covariance, regression)
    return _Pool(points, covariance, linalg.gram(covariance, tilts(side, points, rival_basis)))


def _polish(match: Match, ensemble: Ensemble) -> Pair:
    """The beliefs, with most of their sampling error removed where a loss is curved.

    Weights that balance the chains' gradients put their mean on the best response, exactly so for a quadratic.
    """

    def linearise(side: Side, rival_basis: Array) -> tuple[Array, Array]:
        points = side.chains.points
        offsets = linalg.dot(side.frame.whiten, points - side.own[:, None])
        coupling = linalg.gram(linalg.centred(offsets), tilts(side, points, rival_basis)) / points.shape[1]
        affine = match.game.payoff.code.affine
        return side.either(affine, lambda: 0 * offsets[:, 0], lambda: linalg.dot(offsets, _balanced(side))), coupling

    def newton(_: Array, points: Pair) -> Pair:
        residuals, couplings = stack(match.each(linearise, ensemble._replace(points=points), rival_bases(ensemble)))
        moves = jnp.nan_to_num(lu.divide(residuals.ravel(), jacobian(couplings)), posinf=0, neginf=0)
        moves = moves.reshape(2, -1) * jnp.minimum(POLISH_REACH / jnp.abs(moves).max(), 1)
        x, y = (
            p + linalg.dot(move, frame.basis) for p, move, frame in zip(points, moves, ensemble.frames, strict=True)
        )
        inside = jnp.all(
            stack(match.each(lambda side: side.inside(side.own[:, None]), ensemble._replace(points=(x, y))))
        )
        return select(inside, (x, y), points)

    return lax.fori_loop(0, POLISH_STEPS, newton, ensemble.points)


def _balanced(side: Side) -> Array:
    return balance(linalg.dot(side.frame.axes, side.gradients(side.chains.points)))


def surrogate(match: Match, request: Request, solution: Solution, ensemble: Ensemble, sweeps: int) -> Surrogate:
    frozen, ensemble = Match(lax.stop_gradient(match.game), match.sampler), lax.stop_gradient(ensemble)
    pools = stack(frozen.each(lambda side, basis: _draw(side, basis, sweeps), ensemble, rival_bases(ensemble)))
    matrix = jacobian(pools.coupling)
    once = first_order_only(match.game, request.temperature, dtype=matrix.dtype)
    inverse = once * lu.factorise(matrix)(jnp.eye(len(matrix), dtype=matrix.dtype))
    weights = frozen.each(_balanced, ensemble)
    found = solution.x, solution.y
    best = found if all(match.game.payoff.code.affine) else match.unpad(_polish(frozen, ensemble))
    # Added to the solution, so that a second derivative still follows it.
    x_best, y_best = (point + lax.stop_gradient(goal - point) for point, goal in zip(found, best, strict=True))

    def function(game: Game, asked: Request) -> tuple[Array, Array, Array]:
        def carry(points: Pair) -> Pair:
            return match.game.X.carry(game.X, points[0]), match.game.Y.carry(game.Y, points[1])

        answer, beliefs = carry(found), carry(match.unpad(ensemble.points))
        clouds = jax.vmap(carry, 1, 1)(match.unpad(pools.points))
        losses = jnp.stack([player.losses(clouds[player.seat], beliefs[1 - player.seat]) for player in game.players])
        beta = ensemble.beta[:, None] if asked.temperature is None else 1 / asked.temperature
        pulls = -jax.vmap(linalg.dot)(pools.covariance, beta * linalg.centred(losses))
        moves = linalg.dot(inverse, pulls.ravel()).reshape(2, -1)
        shifts = match.unpad(jax.vmap(linalg.dot)(moves - lax.stop_gradient(moves), stack(ensemble.frames).basis))
        x, y = answer[0] + shifts[0], answer[1] + shifts[1]
        if asked.temperature is not None:
            return x, y, game.payoff(x, y)
        sharp = carry((x_best, y_best))
        value = game.payoff(*sharp)
        if not game.payoff.code.smooth:
            chains = jax.vmap(carry, 1, 1)(match.unpad((ensemble.chains[0].points, ensemble.chains[1].points)))
            for player in game.players:
                if not player.affine:
                    seat = player.seat
                    excess = _kink(player, chains[seat], once * weights[seat], sharp[seat], sharp[1 - seat])
                    value += -excess if seat else excess
        return x, y, value

    return function


def _kink(player: Player, points: Array, weights: Array, own: Array, other: Array) -> Array:
    """How far the chains' mean tangent plane is from the loss at the belief.

    On a kink, the slope in θ at any one point is not the value's slope. That of the balanced mean of planes is.
    """
    planes = jax.vmap(lambda p: player.loss(p, other) + linalg.dot(player.gradient(p, other), own - p), 1)(points)
    return linalg.dot(weights, planes - player.loss(own, other))
