"""Proximal regularisation of the coordinates that have no end. The others have their barriers.

    δᵢ = max(ρᵢ, SHIFT_ULPS · ulp · Hᵢᵢ)

is added to the Hessian's diagonal. The first term keeps a step finite where the payoff is linear, as a Lagrangian is.
The second is the curvature that rounding hides, which is most of it among nearly collinear features.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.methods.interior.constraints import ConstraintModel
from rfpjax.numerics import linalg

# A step is held back by this share of mu, and regret is sought within this many sizes.
PROXIMAL_SHARE, NEIGHBOURHOOD = 1e-3, 4.0
# A coordinate's own curvature is trusted while it promises to gain under this many times what is at stake.
PROMISE = 10.0
# A sum of second derivatives can be wrong by this many ulps.
SHIFT_ULPS = 16.0


class Proximal(NamedTuple):
    weights: Array  # ρ, which is 0 where the coordinate has ends
    stake: Array  # about the most that a step can gain

    @staticmethod
    def of(model: ConstraintModel, sizes: Array, mu: Array, desired: Array, stake: Array, moving: Array) -> Proximal:
        """Regret is sought against a term that costs an eighth of the `desired` gap at the neighbourhood's edge."""
        cost = jnp.where(moving, PROXIMAL_SHARE * mu, desired / (4 * NEIGHBOURHOOD**2))
        return Proximal(jnp.where(model.unbounded, cost / _count(model, sizes) / sizes / sizes, 0), stake)

    def diagonal(self, hessian_diagonal: Array, gradient: Array, moving: Array) -> Array:
        """δ. A step that has curvature of its own needs no ρ, and then reaches the answer however small the point.

        But on a loss's straight tail the curvature is no guide, as it promises far more than is at stake.
        """
        hidden = jnp.where(self.weights > 0, SHIFT_ULPS * linalg.ulp(gradient) * hessian_diagonal, 0)
        is_trusted = moving & (hidden > 0) & (gradient / hessian_diagonal * gradient <= PROMISE * self.stake)
        return jnp.where(is_trusted, hidden, jnp.fmax(self.weights, hidden))


def size(model: ConstraintModel, vector: Array, last_step: Array) -> Array:
    """For each coordinate with no end, a length that stands in for the set's width. It is 0 for the others."""
    if not model.region.can_be_unbounded:
        return jnp.zeros_like(vector)
    mean = jnp.sum(jnp.abs(vector), where=model.unbounded) / _count(model, vector)
    length = jnp.abs(vector) + mean + jnp.abs(last_step)
    return jnp.where(model.unbounded, jnp.where(length > linalg.tiny(length), length, 1), 0)


def is_unresolved(model: ConstraintModel, hessian_diagonal: Array, step: Array, rounding: Array) -> Array:
    """Whether a true gradient leads where rounding hides the curvature, so that the answer may be very far off."""
    if not model.region.can_be_unbounded:
        return jnp.bool_(False)
    return SHIFT_ULPS * linalg.ulp(step) * jnp.sum(hessian_diagonal * step**2, where=model.unbounded) > rounding


def _count(model: ConstraintModel, like: Array) -> Array:
    return jnp.maximum(model.unbounded.sum(), 1).astype(like.dtype)
