"""Proximal regularisation of the coordinates that have no end. The others have their barriers.

    δᵢ = max(ρᵢ, SHIFT_ULPS · ulp · Hᵢᵢ)

is added to the Hessian's diagonal. The first term keeps a step finite where the payoff is linear, as a Lagrangian is.
The second is the curvature that rounding hides, which is most of it among nearly collinear features.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify.duality import NEIGHBOURHOOD
from rfpjax.game import Pair, Player
from rfpjax.methods.interior.constraints import ConstraintModel
from rfpjax.methods.interior.problem import BarrierProblem
from rfpjax.numerics import linalg
from rfpjax.numerics.equations import SHIFT_ULPS
from rfpjax.tracing.rewrites import absolute

# A step is held back by this share of mu.
PROXIMAL_SHARE = 1e-3
# A coordinate's own curvature is trusted while it promises to gain under this many times what is at stake.
PROMISE = 10.0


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


def sizes(problem: BarrierProblem, vectors: Pair, last_steps: Pair, stake: Array) -> list[Array]:
    """For each coordinate with no end, a length that stands in for the set's width. It is 0 for the others.

    A multiplier's length must not depend on its constraint's units. So a coordinate in which the payoff is linear may
    always go far enough for its term to be an equal share of the `stake`.
    """
    models, points, found = problem.models, problem.points(vectors), []
    spans = [
        jnp.abs(v) + jnp.sum(jnp.abs(v), where=m.unbounded) / _count(m, v) for m, v in zip(models, vectors, strict=True)
    ]
    for seat, (model, span, last_step) in enumerate(zip(models, spans, last_steps, strict=True)):
        if not model.region.can_be_unbounded:
            found.append(jnp.zeros_like(span))
            continue
        player, length = Player(problem.payoff.payoff, model.region, seat), span + jnp.abs(last_step)
        length = jnp.where(length > linalg.tiny(length), length, 1)
        if not model.region.bounded and player.ridge.linear.any():
            slope, coupling = jax.linearize(functools.partial(player.gradient, points[seat]), points[1 - seat])
            terms = jnp.abs(slope) + absolute(coupling)(models[1 - seat].point(spans[1 - seat]))
            share = jnp.where(player.ridge.linear & (terms > 0), stake / _count(model, span) / terms, 0)
            length = jnp.fmax(length, linalg.pad(jnp.minimum(share, linalg.tiny(share) ** -0.9), model.size))
        found.append(jnp.where(model.unbounded, length, 0))
    return found


def is_unresolved(model: ConstraintModel, hessian_diagonal: Array, step: Array, rounding: Array) -> Array:
    """Whether a true gradient leads where rounding hides the curvature, so that the answer may be very far off."""
    if not model.region.can_be_unbounded:
        return jnp.bool_(False)
    return SHIFT_ULPS * linalg.ulp(step) * jnp.sum(hessian_diagonal * step**2, where=model.unbounded) > rounding


def _count(model: ConstraintModel, like: Array) -> Array:
    return jnp.maximum(model.unbounded.sum(), 1).astype(like.dtype)
