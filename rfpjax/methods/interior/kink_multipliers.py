"""One kink's multipliers, and their Newton equations.

They are the shares in a convex combination of its pieces. They follow `share * slack = width`, as the inequalities'
multipliers follow theirs.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import Shares

# Newton steps that make a kink's first shares sum to 1.
CENTRING_STEPS = 4
# The least curvature of a norm along its own ray, in ulps of that across it.
RADIAL_ULPS = 8
# A kink's shares times their slacks are kept within this factor of its width.
SHARE_RANGE = 100.0


class KinkMultipliers(NamedTuple):
    shares: Array  # (pieces, ...) For a norm: how long its gradient is thought to be, from 0 to 1
    excess: Array  # (...) the slack of the largest piece. For a norm: the width that rounds its tip
    tightening: Array | None = None  # (pieces, ...) factors on the slacks, for a derivative


def total(values: Array) -> Array:
    """Over the pieces. Written out, a sum of two fuses with its neighbours, and is many times faster."""
    return functools.reduce(jnp.add, list(values)) if len(values) <= 2 else values.sum(0)


class Largest(NamedTuple):
    """A maximum, with its multipliers, at its pieces' present values."""

    multipliers: KinkMultipliers
    pieces: Array

    @property
    def slacks(self) -> Array:
        slacks, tightening = self.pieces.max(0) - self.pieces + self.multipliers.excess, self.multipliers.tightening
        return slacks if tightening is None else slacks * tightening

    @property
    def width(self) -> Array:
        return self.multipliers.shares * self.slacks

    @property
    def complementarity(self) -> Array:
        return self.width.ravel()

    def towards(self, width: Array | None) -> tuple[Array, Array]:
        """The changes in the shares and in the slacks that would reach `width` if the pieces stood still."""
        if width is None:
            return 0 * self.multipliers.shares, 0 * self.multipliers.excess
        stiffness, rise = self.multipliers.shares / self.slacks, width / self.slacks - self.multipliers.shares
        level_change = total(rise) / total(stiffness)
        return rise - stiffness * level_change, level_change

    def leads(self, moves: Array) -> Array:
        """How far each piece moves ahead of the kink. Counting from the largest piece avoids a cancellation."""
        stiffness, top = self.multipliers.shares / self.slacks, self.pieces == self.pieces.max(0)
        moves = moves - total(jnp.where(top, moves, 0)) / total(top.astype(moves.dtype))
        return moves - total(stiffness / total(stiffness) * moves)

    def spreads(self, moves: Array) -> Array:
        """The moves' differences, in which the curvature is diagonal. Two pieces have only one."""
        return moves[:1] - moves[1:] if len(moves) == 2 else self.leads(moves)

    @property
    def roots(self) -> Array:
        """Of each spread's stiffness."""
        compliance = self.slacks / self.multipliers.shares
        return lax.rsqrt(total(compliance)[None] if len(compliance) == 2 else compliance)

    def model(self, width: Array | None, moves: Array, taken: Array | bool = False) -> Array:
        """The kink's change, to second order but for the entries that are `taken`."""
        bend = (jnp.where(taken, 0, self.roots) * self.spreads(moves)) ** 2
        return total((self.multipliers.shares + self.towards(width)[0]) * moves) + total(bend) / 2

    def change(self, width: Array | None, moves: Array) -> tuple[Array, Array]:
        """In the shares and in the slacks."""
        rise, level_change = self.towards(width)
        return rise + self.multipliers.shares / self.slacks * self.leads(moves), level_change - self.leads(moves)

    def shares(self, change: tuple[Array, Array]) -> Shares:
        return Shares((change[1] / self.slacks).ravel(), (change[0] / self.multipliers.shares).ravel())

    def moved(self, change: tuple[Array, Array], length: Array) -> KinkMultipliers:
        shares = self.multipliers.shares + length * change[0]
        return KinkMultipliers(shares / total(shares), (self.slacks + length * change[1]).min(0))

    def restrained(self, width: Array) -> KinkMultipliers:
        """A curved piece does not move as foretold, which can leave a share far from its slack."""
        excess = jnp.maximum(self.multipliers.excess, width / SHARE_RANGE)
        own = width / (self.slacks - self.multipliers.excess + excess)
        shares = jnp.clip(self.multipliers.shares, own / SHARE_RANGE, own * SHARE_RANGE)
        return KinkMultipliers(shares / total(shares), excess)

    def settled(self, change: tuple[Array, Array]) -> KinkMultipliers:
        """After the `change` of a step towards a width of 0: each piece is either on the kink or out of it."""
        factors = Shares(change[1] / self.slacks, change[0] / self.multipliers.shares).settling()
        shares = self.multipliers.shares * factors.multipliers
        return KinkMultipliers(shares / total(shares), self.multipliers.excess, factors.slacks)

    def centred(self, width: Array) -> KinkMultipliers:
        gaps, excess = self.pieces.max(0) - self.pieces, jnp.full_like(self.pieces[0], width)
        for _ in range(CENTRING_STEPS):
            shares = width / (gaps + excess)
            excess += width * total(shares) * (total(shares) - 1) / total(shares**2)
        return KinkMultipliers(shares / total(shares), excess)

    def shortfall(self, change: tuple[Array, Array] | None = None) -> Array:
        """How far the combination is below the kink. A share that a change would make negative counts against it."""
        gaps = self.pieces.max(0) - self.pieces
        if change is None:
            return total(self.multipliers.shares * gaps)
        shares = self.multipliers.shares + change[0]
        return total(shares * jnp.where(shares > 0, gaps, -jnp.abs(self.pieces).max() - gaps))


class Norm(NamedTuple):
    """The root of `pieces[0]`, with the gradient of √(pieces[0] + width²) and the curvature of Chan, Golub and
    Mulet."""

    multipliers: KinkMultipliers
    pieces: Array

    @property
    def width(self) -> Array:
        return self.multipliers.excess

    @property
    def complementarity(self) -> Array:
        """No share of a norm can block a step, so none needs a corrector."""
        return jnp.zeros(self.width.size, self.pieces.dtype)

    def _lengths(self, width: Array | None) -> tuple[Array, Array, Array]:
        """The norm, the rounded norm, and the gradient's supposed length over the norm."""
        square = jnp.maximum(self.pieces[0], 0)
        rounded = jnp.hypot(jnp.sqrt(square), self.multipliers.excess if width is None else width)
        # Along its own ray a norm has no curvature, and rounding must not make that negative.
        most = (1 - RADIAL_ULPS * linalg.ulp(square)) / rounded
        return (
            jnp.sqrt(square),
            rounded,
            jnp.minimum(self.multipliers.shares[0] / (jnp.sqrt(square) + linalg.tiny(square)), most),
        )

    def model(self, width: Array | None, moves: Array, taken: Array | bool = False) -> Array:
        _, rounded, ratio = self._lengths(width)
        return moves[0] / (2 * rounded) - ratio / 2 * (moves[0] / (2 * rounded)) ** 2

    def change(self, width: Array | None, moves: Array) -> tuple[Array, Array]:
        norm, rounded, ratio = self._lengths(width)
        growth = moves[0] / (2 * norm + linalg.tiny(norm))
        slope = (norm + (1 - ratio * norm**2 / rounded) * growth) / rounded
        return slope - self.multipliers.shares, 0 * norm if width is None else width - self.multipliers.excess

    def shares(self, change: tuple[Array, Array]) -> Shares:
        return Shares(self.complementarity, self.complementarity)

    def moved(self, change: tuple[Array, Array], length: Array) -> KinkMultipliers:
        shares, target = self.multipliers.shares + length * change[0], self.multipliers.shares + change[0]
        # A gradient longer than 1 cannot be, so the step has overshot, and the curvature must not fall.
        shares = jnp.where(target > 1, jnp.minimum(shares, (1 + self.multipliers.shares) / 2), jnp.maximum(shares, 0))
        return KinkMultipliers(shares, self.multipliers.excess + length * change[1])

    def restrained(self, width: Array) -> KinkMultipliers:
        return self.multipliers

    def settled(self, change: tuple[Array, Array]) -> KinkMultipliers:
        return self.multipliers

    def centred(self, width: Array) -> KinkMultipliers:
        norm, rounded, _ = self._lengths(width)
        return KinkMultipliers((norm / rounded)[None], jnp.full_like(norm, width))

    def shortfall(self, change: tuple[Array, Array] | None = None) -> Array:
        norm, rounded, _ = self._lengths(None)
        plain = norm * (self.multipliers.excess / rounded) * (self.multipliers.excess / (rounded + norm))
        # Near the tip the curvature lasts only while the gradient is shorter than 1.
        return (
            plain
            if change is None
            else jnp.where(jnp.abs(self.multipliers.shares + change[0])[0] > 2 - norm / rounded / 2, jnp.inf, plain)
        )


Local = Largest | Norm
