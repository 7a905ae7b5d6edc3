"""Regrets by weak duality, on sets that are `Walls`. The payoff is evaluated here, at the points as they are returned.

For any anchor w and multipliers λ ≥ 0, a convex loss f has, on the whole set,

    f(v) ≥ f(w) - λ · slack(w) + r · (v - w),   with r = ∇f(w) + Jᵀλ.

The last term is bounded coordinate by coordinate. So a bad anchor or multiplier can loosen a proof, but cannot falsify
one. The hints' sizes and terms are trusted: they say which residuals are 0 to rounding.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.equations import Equations
from rfpjax.numerics.quadratic_path import REGULAR
from rfpjax.sets.base import EQUALITY_TOLERANCE
from rfpjax.tracing import Program

# An estimate looks this many times a coordinate's size along it.
NEIGHBOURHOOD = 4.0
# A bound that is this many times a coordinate's size away may stand for none.
ENDLESS = 1e9
# A residual may be wrong by this many ulps of its terms.
RESIDUAL_ULPS = 4


class Hints(NamedTuple):
    """For both players in one vector."""

    anchor: Array  # (n,)
    multipliers: Array  # (r,)
    sizes: Array  # (n,) of the anchor's coordinates, never 0
    terms: Array  # (n,) of each residual
    reach: Array  # (n,) about how far a best response can be from the anchor, along a coordinate with curvature


class Regrets(NamedTuple):
    value: Array  # of the payoff at the points
    proofs: Array  # (2,)
    estimates: Array  # (2,) They mean something only if the residuals are about 0
    slips: Array  # (2,) what each player's point may have gained by missing its rows. It counts for the rival
    is_placed: Array  # the points meet their rows, up to rounding
    corner: Array  # (n,) the far end of each coordinate that its residual points to, or the anchor


def split(payoff: Program, z: Array) -> tuple[Array, Array]:
    """Both points, from one vector. A rival who is not there has no entry in it."""
    rows, columns = (atom.aval.size for atom in payoff.code.jaxpr.invars[-2:])
    return z[:rows], z[rows:] if len(z) > rows else jnp.zeros(columns, z.dtype)


def regrets(payoff: Program, equations: Equations, seats: np.ndarray, z: Array, hints: Hints) -> Regrets:
    """`z` holds both points, and `seats` (2, n + r) says whose each coordinate and each row is. The matrix of the
    `equations` has each loss's second derivatives in its own point."""
    walls, hessian, resolution, size, anchor = *equations[:3], len(z), hints.anchor
    is_x = seats[0, :size]

    def evaluated(both: Array) -> Array:
        return payoff.unshifted(*split(payoff, both))

    trials = jnp.stack([jnp.where(is_x, anchor, z), jnp.where(is_x, z, anchor), z])
    values, gradients = jax.vmap(jax.value_and_grad(evaluated))(trials)
    (normals, slack), missed = walls.linearised(anchor), -walls.linearised(z)[1]
    prices = jnp.where(walls.equal, hints.multipliers, jnp.maximum(hints.multipliers, 0))
    residual = jnp.where(is_x, gradients[0], -gradients[1]) + linalg.dot(prices, normals)

    # Down, and then up.
    ends, slopes = jnp.stack(walls.box()), jnp.stack([residual, -residual])
    room = jnp.stack([anchor - ends[0], ends[1] - anchor])
    curvature, is_tied = linalg.diagonal(hessian), walls.is_tied
    # Along a straight coordinate, the rounding of the data counts across the whole box.
    is_straight = (curvature == 0) & ~is_tied & ~walls.is_round
    blur = jnp.where(is_straight, resolution / 2 * hints.terms, 0) + RESIDUAL_ULPS * linalg.ulp(z) * hints.terms
    pulls = jnp.maximum(slopes + blur, 0)
    is_ridge = (curvature > 0) & (linalg.tally(hessian != 0) == 1)
    is_endless, near = room > ENDLESS * hints.sizes, jnp.minimum(room, NEIGHBOURHOOD * hints.sizes)

    def gains(pulls: Array, lengths: Array) -> Array:
        found = jnp.where(pulls > 0, pulls * jnp.maximum(lengths, 0), 0)
        return jnp.where(is_ridge, jnp.minimum(found, pulls**2 / (2 * curvature)), found).max(0)

    # Where rows bound a coordinate, a residual that is 0 to rounding needs no box.
    is_balanced = is_tied & is_endless & (pulls <= linalg.ulp(z) ** REGULAR * hints.terms)
    proven = gains(pulls, jnp.where(is_balanced, near, room))
    reach = jnp.minimum(room, NEIGHBOURHOOD * jnp.where(curvature > 0, hints.reach, hints.sizes))
    is_held = ~is_ridge & ((curvature > 0) | jnp.isinf(room) | (is_tied & is_endless))
    estimated = gains(jnp.where(is_held, slopes, pulls), jnp.where(is_held, reach, room))
    # Rows that rounding has made disagree must not raise the bound.
    costs = jnp.where(walls.equal, jnp.abs(prices * slack), prices * jnp.maximum(slack, 0))
    columns = [(proven, costs), (estimated, costs), (0 * z, prices * missed)]
    parts = jnp.stack([jnp.concatenate(pair) for pair in columns])
    proofs, estimates, slips = linalg.total(jnp.where(seats, parts[:, None], 0))
    depths = jnp.stack([values[2] - values[0], values[1] - values[2]])
    # A convex loss is least where it is level.
    is_level = linalg.total(jnp.where(seats[:, :size], jnp.abs(gradients[2]), 0)) == 0
    proofs, slips = jnp.where(is_level, -depths, proofs), jnp.where(is_level, 0, slips)
    allowed = EQUALITY_TOLERANCE * (linalg.dot(jnp.abs(normals), hints.sizes) + jnp.abs(walls.limits))
    allowed = allowed.at[len(walls.flat.rows) :].set(0)  # A ball forgives nothing.
    corner = jnp.where(residual > 0, ends[0], ends[1])
    return Regrets(
        payoff(*split(payoff, z)),
        jnp.where(jnp.isnan(proofs), jnp.inf, jnp.maximum(depths + proofs, 0)),
        jnp.where(jnp.isnan(estimates), jnp.inf, jnp.maximum(depths + estimates, 0)),
        jnp.maximum(slips, 0),
        jnp.all(jnp.where(walls.equal, jnp.abs(missed), missed) <= allowed),
        jnp.where(is_tied | walls.is_round, anchor, corner),
    )
