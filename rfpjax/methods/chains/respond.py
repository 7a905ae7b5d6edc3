"""With the chains frozen, finds the beliefs that equal the means of their own densities at a new beta."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax import linalg
from rfpjax.methods.base import Pair
from rfpjax.methods.chains.table import Match, Side, Table

NEWTON_STEPS = 3
# One Newton step may move the log-weights by this standard deviation, within which its linear model holds.
TRUST = 1.0
# Past this standard deviation of the log-weights too few chains would survive, so the weights are flattened.
MAX_TILT = 1.5
# No chain may take more than this share of the weight.
MAX_SHARE = 0.1
# Shares of a Newton step to try, in case the whole one leaves a set.
BACKTRACKS = (1.0, 0.6, 0.3, 0.1)


class Response(NamedTuple):
    points: Pair
    weights: Pair  # (K,) of each player's chains, for the new density
    reach: Array  # the share of the last Newton step that was taken. 1 means that the equation was solved
    tests: int  # membership tests for each player


def jacobian(couplings: list[Array]) -> Array:
    """The derivative of (x - E ξ, y - E η) in whitened coordinates, from its two off-diagonal blocks."""
    eyes = [jnp.eye(len(block), dtype=block.dtype) for block in couplings]
    return jnp.block([[eyes[0], couplings[0]], [couplings[1], eyes[1]]])


def cross_slopes(side: Side, rival: Side, points: Array, other: Array) -> Array:
    """(d', K) How the loss at each point changes along the rival's whitened coordinates."""
    slopes = jax.vmap(side.player.cross_gradient, (1, None), 1)(points, other)
    slopes = jnp.nan_to_num(slopes, posinf=0, neginf=0)
    return linalg.dot(rival.chains.frame.basis, slopes - slopes[:, :1])


def respond(match: Match, table: Table, beta: Array) -> Response:
    sides = match.sides(table)
    clouds = [side.chains.frame.coordinates(side.chains.points) for side in sides]
    before = [table.beta * side.levels(side.other) for side in sides]

    def log_weights(seat: int, points: Pair) -> Array:
        return before[seat] - beta * sides[seat].levels(points[1 - seat])

    def newton(points: Pair, _: None) -> tuple[Pair, Array]:
        residuals, couplings, tilts = [], [], []
        for seat, (side, cloud) in enumerate(zip(sides, clouds, strict=True)):
            weights = jax.nn.softmax(log_weights(seat, points))
            mean = linalg.dot(cloud, weights)
            tilts.append(beta * cross_slopes(side, sides[1 - seat], side.chains.points, points[1 - seat]))
            residuals.append(mean - side.chains.frame.coordinates(points[seat][:, None])[:, 0])
            couplings.append(linalg.dot((cloud - mean[:, None]) * weights, tilts[seat].T))
        solution = linalg.factorise(jacobian(couplings))(jnp.concatenate(residuals))
        moves = jnp.split(jnp.nan_to_num(solution, posinf=0, neginf=0), [len(clouds[0])])
        tilt = jnp.maximum(*(linalg.deviation(linalg.dot(moves[1 - seat], tilts[seat])) for seat in (0, 1)))
        shares = jnp.array(BACKTRACKS, beta.dtype) * (TRUST / jnp.maximum(tilt, TRUST))
        trials = [
            side.chains.frame.plane.restore(point[:, None] + linalg.dot(move, side.chains.frame.basis)[:, None] * shares)
            for side, point, move in zip(sides, points, moves, strict=True)
        ]
        feasible = sides[0].target.inside(trials[0]) & sides[1].target.inside(trials[1])
        chosen = linalg.first_max(feasible) & feasible
        x, y = (jnp.where(chosen.any(), jnp.where(chosen, t, 0).sum(1), p) for t, p in zip(trials, points, strict=True))
        return (x, y), jnp.where(chosen, shares, 0).sum()

    points, reaches = lax.scan(newton, table.points, length=NEWTON_STEPS)
    weights = _survivable(log_weights(0, points)), _survivable(log_weights(1, points))
    return Response(points, weights, reaches[-1], NEWTON_STEPS * len(BACKTRACKS))


def _survivable(log_weights: Array) -> Array:
    """Weights that keep the cloud diverse. They only give the next mixing a head start, so they need not be exact."""
    log_weights = jnp.nan_to_num(log_weights, posinf=0, neginf=0)
    log_weights *= MAX_TILT / jnp.maximum(linalg.deviation(log_weights), MAX_TILT)
    return jnp.minimum(jax.nn.softmax(log_weights), MAX_SHARE)
