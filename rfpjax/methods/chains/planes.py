"""Proves a regret: any average of the loss's tangent planes lies below it, and the set can minimise that average."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Player
from rfpjax.methods.chains.ensemble import Side
from rfpjax.numerics import linalg, lu
from rfpjax.numerics.pytree import select
from rfpjax.sets.base import facets_of, is_polytope

# A mean gradient within this many standard errors of zero marks a direction in which no facet holds the cloud.
LOOSE = 4.0
BALANCING_STEPS = 6
# The linear program for the best average: its steps, the cut in its gap at each, and its last gap over the regret.
PROGRAM_STEPS, PROGRAM_CUT, PROGRAM_GAP = 14, 0.2, 0.05
# The share of the way to the boundary that one of those steps may go.
STEP_SHARE = 0.95


def prove(side: Side, here: Array, near: Array) -> tuple[Array, Array]:
    """From the loss at the belief and the chains: a bound on the regret, and how far planes pass above the loss."""
    game, points, own = side.match.game, side.chains.points, side.own[:, None]
    if not game.payoff.code.smooth:
        # The chains can all miss a piece of little weight. They then spread far from it, so their mirror images hit it.
        mirrored = side.frame.plane.restore(2 * own - points)
        mirrored = jnp.where(side.inside(mirrored), mirrored, points)
        points, near = jnp.concatenate([points, mirrored], 1), jnp.concatenate([near, side.losses(mirrored)])
    gains, slopes = here - near, side.gradients(points)
    # How far each plane is below the loss at the belief, and at the next point.
    at_own = gains + jnp.sum(slopes * (points - own), 0)
    at_next = gains - jnp.roll(gains, 1) + jnp.sum(slopes * (points - jnp.roll(points, 1, 1)), 0)
    # Across a kink the slopes vary so much that their mean cannot show which facets hold the cloud.
    walled = [not (game.payoff.code.smooth or p.affine) and is_polytope(p.region) for p in game.players]
    weights = side.either(
        walled,
        lambda: _best_average(linalg.dot(side.frame.basis, slopes), at_own, _facets(side, walled)),
        lambda: balance(linalg.dot(side.frame.axes, slopes)),
    )
    overshoots = -jnp.minimum(at_own, at_next).reshape(-1, side.chains.points.shape[1]).min(0)
    return side.regret(linalg.dot(slopes, weights), linalg.dot(at_own, weights)), overshoots


def _facets(side: Side, walled: list[bool]) -> Array:
    """(d, W) Each facet's normal in whitened coordinates, over its slack at the belief."""
    players = side.match.game.players
    facets = {p.seat: facets_of(p.region) for p in players if walled[p.seat]}
    most = max(len(found.barred) for found in facets.values())

    def normals(player: Player) -> Array:
        if player.seat not in facets:
            return jnp.zeros((len(side.frame.basis), most), side.own.dtype)
        found, size = facets[player.seat], player.region.layout.size
        basis, slack = side.frame.basis[:, :size], found.slack(side.own[:size])
        rates = jnp.concatenate([linalg.dot(basis, found.rows.T), -basis, basis], 1)
        least = linalg.ulp(rates) * jnp.abs(rates).max(0) + linalg.tiny(rates)
        return linalg.pad(jnp.where(found.barred, rates / jnp.maximum(slack, least), 0), len(basis), most)

    return side.match.branch(side.seat, normals)


def _best_average(slopes: Array, depths: Array, normals: Array) -> Array:
    """Weights (P,) for planes of these slopes (d, P), which lie `depths` below the loss.

    They are the multipliers of: minimise t over moves u, with `u @ slopes - depths ≤ t` and `u @ normals ≤ 1`.
    """
    count, unit = len(depths), jnp.maximum(jnp.abs(depths).mean(), linalg.tiny(depths))
    levels = jnp.concatenate([-jnp.ones_like(depths), jnp.zeros_like(normals[0])])
    rows = jnp.concatenate([jnp.concatenate([slopes / unit, normals], 1), levels[None]])
    cost = (jnp.arange(len(rows)) == len(slopes)).astype(rows.dtype)
    slack = jnp.concatenate([jnp.maximum(depths / unit, 0) + 1, jnp.ones_like(normals[0])])

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        slack, multiplier = state
        target = jnp.maximum(PROGRAM_CUT * linalg.dot(slack, multiplier), PROGRAM_GAP) / len(slack)
        matrix = linalg.gram(rows * (multiplier / slack), rows)
        # Rows beyond the set's dimension are zero.
        matrix += jnp.diag(jnp.where(jnp.diag(matrix) > 0, 0, jnp.ones_like(cost)))
        growth = -linalg.dot(lu.divide(-cost - linalg.dot(rows, target / slack), matrix), rows) / slack
        rise = target / (slack * multiplier) - 1 - growth
        lengths = [STEP_SHARE / jnp.maximum(jnp.max(-rate), STEP_SHARE) for rate in (growth, rise)]
        moved = slack * (1 + lengths[0] * growth), multiplier * (1 + lengths[1] * rise)
        return select(jnp.isfinite(growth + rise).all(), moved, state)

    weights = lax.fori_loop(0, PROGRAM_STEPS, step, (slack, jnp.full_like(slack, 1 / count)))[1][:count]
    return weights / weights.sum()


def balance(slopes: Array) -> Array:
    """Weights (K,) under which the slopes (d, K) average to zero wherever their true mean is zero.

    Sampling error in such a direction would be multiplied by the whole width of the set.
    """
    count = slopes.shape[1]
    centred = linalg.centred(slopes)
    mean, spread = slopes[:, 0] - centred[:, 0], linalg.rms(centred)
    shrink = jnp.where(jnp.abs(mean) * count**0.5 < LOOSE * spread, 1 / spread, 0)
    _, inverse = linalg.orthonormalise(centred * shrink[:, None], jnp.full_like(mean, linalg.ulp(mean) ** 0.5))
    mean, centred = linalg.dot(inverse, mean * shrink), linalg.dot(inverse * shrink, centred)

    def project(_: Array, weights: Array) -> Array:
        weights = jnp.maximum(weights - linalg.dot(mean + linalg.dot(centred, weights), centred) / count, 0)
        return weights / weights.sum()

    return lax.fori_loop(0, BALANCING_STEPS, project, jnp.full(count, 1 / count, slopes.dtype))
