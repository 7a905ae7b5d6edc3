"""Rounding in a gradient, which counts along the whole way to a best response.

The allowance in `certify` covers a way as long as the point is large. A multiplier in a wide box, or under a weak
ridge, can go much further, and a solver is drawn to the points at which its gradient rounds to 0.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Pair, Player
from rfpjax.numerics import linalg
from rfpjax.tracing import terms


def counts(player: Player) -> bool:
    """Only along coordinates that have no curvature but a ridge. How far any other can go is not known, and the set's
    width would be far too much."""
    return bool(player.region.span and player.ridge.straight.any())


def measure(player: Player, points: Pair) -> Array | None:
    """(n,) An ulp of the terms in each entry of the gradient, where that `counts`."""
    if not counts(player):
        return None
    gradient = jax.make_jaxpr(lambda *both: player.payoff.gradient(player.seat, *both))(*points)
    sizes = terms.of_entries(gradient, points)
    return jnp.where(~jnp.isnan(sizes) & (player.ridge.is_whole or player.ridge.straight), linalg.ulp(sizes) * sizes, 0)


def beyond(error: Array, widths: Array, allowance: Array) -> Array:
    """The share of the error that the `allowance` does not cover, across a set of those `widths`."""
    cost = linalg.total(jnp.where(error > 0, error * widths, 0))
    return error * jnp.where(cost > allowance, 1 - allowance / cost, 0)


def steepest(gradient: Array, error: Array) -> Array:
    return gradient + jnp.where(gradient < 0, -error, error)


def least_favourable(gradient: Array, error: Array) -> Array:
    """(2, n) The gradient at its steepest, and the entries of it that may have the other sign."""
    other = jnp.maximum(error - jnp.abs(gradient), 0)
    return jnp.stack([steepest(gradient, error), jnp.where(gradient < 0, other, -other)])
