"""Coordinates with no end: what holds their steps back, and how far out their regret is sought.

Rounding hides some ulps of each one's curvature, the *shift*. Nearly collinear features leave little else.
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
# A sum of second derivatives is wrong by between these numbers of ulps.
LEAST_SHIFT, MOST_SHIFT = 4.0, 256.0
# Rounding in a gradient gains less than this many allowances along a direction whose curvature rounding hides.
BLURRED = 16
# Only the shift held a step if it makes up this share of the decrement, and this share of the step passed.
HELD = 0.75


class Regularisation(NamedTuple):
    """Curvature that is added to each of a player's coordinates."""

    damping: Array
    proximal: Proximal | None  # None if every coordinate must have ends

    def added(self, hessian_diagonals: Array, gradients: Array, moving: Array) -> Array:
        """`hessian_diagonals` are the coordinates' own curvatures."""
        damping = jnp.where(moving, self.damping, 0)
        return damping if self.proximal is None else damping + self.proximal.added(hessian_diagonals, gradients, moving)


class Proximal(NamedTuple):
    """The part of it that is for coordinates with no end."""

    proximal_weight: Array  # 0 where the coordinate has ends
    shift: Array
    stake: Array  # about the most that a step can gain

    def added(self, hessian_diagonals: Array, gradients: Array, moving: Array) -> Array:
        """A step that has curvature of its own needs no pull.

        It then reaches as far as the answer, however small the point. Its stride counts in the size. But on a loss's
        straight tail the curvature is no guide, as it promises far more than is at stake.
        """
        hidden = jnp.where(self.proximal_weight > 0, self.shift * linalg.ulp(hessian_diagonals) * hessian_diagonals, 0)
        is_loose = moving & (hidden > 0) & (gradients / hessian_diagonals * gradients <= PROMISE * self.stake)
        return jnp.where(is_loose, hidden, jnp.fmax(self.proximal_weight, hidden))


def size(model: ConstraintModel, vector: Array, last_step: Array) -> Array:
    """For each coordinate with no end, a length that stands in for the set's width. It is 0 for the others."""
    if not model.region.can_be_unbounded:
        return jnp.zeros_like(vector)
    mean = jnp.sum(jnp.abs(vector), where=model.unbounded) / _count(model, vector)
    length = jnp.abs(vector) + mean + jnp.abs(last_step)
    return jnp.where(model.unbounded, jnp.where(length > linalg.tiny(length), length, 1), 0)


def proximal_weight(model: ConstraintModel, lengths: Array, target: Array, goal: Array, moving: Array) -> Array:
    """Regret is sought against a pull that costs an eighth of the goal at the neighbourhood's edge."""
    cost = jnp.where(moving, PROXIMAL_SHARE * target, goal / (4 * NEIGHBOURHOOD**2))
    return jnp.where(model.unbounded, cost / _count(model, lengths) / lengths / lengths, 0)


def _count(model: ConstraintModel, like: Array) -> Array:
    return jnp.maximum(model.unbounded.sum(), 1).astype(like.dtype)


class ShiftState(NamedTuple):
    """What the steps have shown of rounding in the curvature."""

    shift: Array
    ulp_gains: Array  # (2,) what each player's last step would have gained on one ulp of curvature
    lost: Array  # (2,) a true gradient has led where only the shift held the step, so the answer is out of sight
    decrement: Array  # of the last step

    @staticmethod
    def first(like: Array) -> ShiftState:
        ulp_gains = jnp.zeros(2, like.dtype)
        return ShiftState(jnp.full_like(like, LEAST_SHIFT), ulp_gains, ulp_gains > 0, jnp.full_like(like, jnp.inf))

    def after(self, ulp_gains: Array, decrement: Array, length: Array, rounding: Array) -> ShiftState:
        """Rounding can make the curvature negative. The steps then grow, until the shift covers it."""
        is_clear = (MOST_SHIFT * ulp_gains.sum() <= decrement) | (decrement < self.decrement)
        shift, gains = (
            jnp.where(is_clear, self.shift, jnp.minimum(2 * self.shift, MOST_SHIFT)),
            ulp_gains * self.shift**2,
        )
        is_held = (length >= HELD) & (self.shift * ulp_gains > HELD * decrement)
        lost = is_held & (gains > BLURRED * rounding) & (rounding > 0)
        return ShiftState(shift, gains, self.lost | lost, decrement)

    def unresolved(self, rounding: Array) -> Array:
        """(2,) A true gradient where rounding hides the curvature may lead very far.

        It is taken to gain as much as all the payoff's terms, which is the most that a loss can fall.
        """
        return jnp.where(self.lost | (self.ulp_gains > BLURRED * rounding), rounding / linalg.ulp(rounding), 0)
