"""The gap to reach: the one that was asked for, or a default that is tied to the answer."""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array

from rfpjax.game import Game, Request
from rfpjax.numerics import linalg
from rfpjax.tracing import terms

# Stating the two bounds as floats can widen the gap by this many ulps of the value.
STATING_ULPS = 3


def scale(game: Game, points: tuple[Array, Array], payoff_range: Array) -> Array:
    """What the default eps is a share of: the payoff's terms at the points, or its range if that is less."""
    size = terms.total(game.payoff.code.unshifted.jaxpr, game.payoff.data, points)
    return jnp.minimum(payoff_range, jnp.maximum(size, linalg.ulp(size) ** 1.5 * payoff_range))


def goal(request: Request, scale: Array, value: Array) -> Array:
    """The sum of regrets to reach. A stated eps must also hold for the bounds as floats."""
    eps = request.tolerance(scale)
    if request.eps is None:
        return eps
    return jnp.maximum(eps * (1 - 4 * linalg.ulp(value)) - STATING_ULPS * linalg.ulp(value) * jnp.abs(value), eps / 8)


def reported(request: Request, scale: Array, gap: Array, converged: Array) -> Array:
    """The solution's `eps`. A default widens to hold bounds that the dtype cannot state more finely."""
    eps = request.tolerance(scale)
    if request.eps is None or request.temperature is not None:
        return jnp.where(converged, jnp.maximum(eps, gap), eps)
    return eps
