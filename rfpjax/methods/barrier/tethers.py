"""Coordinates with no end: what holds their steps back, and how far out their regret is sought.

Rounding hides some ulps of each one's curvature, the *haze*. Nearly collinear features leave little else.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.methods.barrier.arena import Arena
from rfpjax.numerics import linalg

# A step is held back by this share of mu, and regret is sought within this many sizes.
TETHER, NEIGHBOURHOOD = 1e-3, 4.0
# A coordinate's own curvature is trusted while it promises to gain under this many times what is at stake.
PROMISE = 10.0
# A sum of second derivatives is wrong by between these numbers of ulps.
LEAST_HAZE, MOST_HAZE = 4.0, 256.0
# Rounding in a slope gains less than this many allowances along a direction whose curvature rounding hides.
BLURRED = 16
# Only the haze held a step if it makes up this share of the decrement, and this share of the step passed.
HELD = 0.75


class Tether(NamedTuple):
    """Curvature that is added to each of a player's coordinates."""

    damping: Array
    hold: Hold | None  # None if every coordinate must have ends

    def anchor(self, bends: Array, slopes: Array, moving: Array) -> Array:
        """`bends` are the coordinates' own curvatures."""
        damping = jnp.where(moving, self.damping, 0)
        return damping if self.hold is None else damping + self.hold.anchor(bends, slopes, moving)


class Hold(NamedTuple):
    """The part of it that is for coordinates with no end."""

    pull: Array  # 0 where the coordinate has ends
    haze: Array
    stake: Array  # about the most that a step can gain

    def anchor(self, bends: Array, slopes: Array, moving: Array) -> Array:
        """A step that has curvature of its own needs no pull.

        It then reaches as far as the answer, however small the point. Its stride counts in the size. But on a loss's
        straight tail the curvature is no guide, as it promises far more than is at stake.
        """
        hidden = jnp.where(self.pull > 0, self.haze * linalg.ulp(bends) * bends, 0)
        is_loose = moving & (hidden > 0) & (slopes / bends * slopes <= PROMISE * self.stake)
        return jnp.where(is_loose, hidden, jnp.fmax(self.pull, hidden))


def size(arena: Arena, vector: Array, stride: Array) -> Array:
    """For each coordinate with no end, a length that stands in for the set's width. It is 0 for the others."""
    if not arena.region.can_be_endless:
        return jnp.zeros_like(vector)
    mean = jnp.sum(jnp.abs(vector), where=arena.endless) / _count(arena, vector)
    length = jnp.abs(vector) + mean + jnp.abs(stride)
    return jnp.where(arena.endless, jnp.where(length > linalg.tiny(length), length, 1), 0)


def pull(arena: Arena, lengths: Array, aim: Array, goal: Array, moving: Array) -> Array:
    """Regret is sought against a pull that costs an eighth of the goal at the neighbourhood's edge."""
    cost = jnp.where(moving, TETHER * aim, goal / (4 * NEIGHBOURHOOD**2))
    return jnp.where(arena.endless, cost / _count(arena, lengths) / lengths / lengths, 0)


def _count(arena: Arena, like: Array) -> Array:
    return jnp.maximum(arena.endless.sum(), 1).astype(like.dtype)


class Fog(NamedTuple):
    """What the steps have shown of rounding in the curvature."""

    haze: Array
    blurs: Array  # (2,) what each player's last step would have gained on one ulp of curvature
    lost: Array  # (2,) a true slope has led where only the haze held the step, so the answer is out of sight
    decrement: Array  # of the last step

    @staticmethod
    def first(like: Array) -> Fog:
        blurs = jnp.zeros(2, like.dtype)
        return Fog(jnp.full_like(like, LEAST_HAZE), blurs, blurs > 0, jnp.full_like(like, jnp.inf))

    def after(self, blurs: Array, decrement: Array, length: Array, rounding: Array) -> Fog:
        """Rounding can make the curvature negative. The steps then grow, until the haze covers it."""
        is_clear = (MOST_HAZE * blurs.sum() <= decrement) | (decrement < self.decrement)
        haze, gains = jnp.where(is_clear, self.haze, jnp.minimum(2 * self.haze, MOST_HAZE)), blurs * self.haze**2
        is_held = (length >= HELD) & (self.haze * blurs > HELD * decrement)
        lost = is_held & (gains > BLURRED * rounding) & (rounding > 0)
        return Fog(haze, gains, self.lost | lost, decrement)

    def unresolved(self, rounding: Array) -> Array:
        """(2,) A true slope where rounding hides the curvature may lead very far.

        It is taken to gain as much as all the payoff's terms, which is the most that a loss can fall.
        """
        return jnp.where(self.lost | (self.blurs > BLURRED * rounding), rounding / linalg.ulp(rounding), 0)
