"""The payoff with prices on its kinks.

A kink is the largest of some pieces. It keeps its true value, but its slope is a blend of the pieces' slopes. The
shares in the blend are prices, which follow `share * room = width` as the walls' prices do. Any blend is a tangent
of a function that lies below the kink, so the bounds are those of the true payoff.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import Shares
from rfpjax.tracing import Program, switches
from rfpjax.tracing.graph import graph_of
from rfpjax.tracing.kinks import Kink

CENTRING_STEPS, RADIAL_ULPS = 4, 8
# A blend's shares times their rooms are kept within this factor of its width.
SHARE_RANGE = 100.0


class Blend(NamedTuple):
    shares: Array  # (pieces, ...) For a norm: how long its slope is thought to be, from 0 to 1
    excess: Array  # (...) the room of the largest piece. For a norm: the width that rounds its tip


class Slopes(NamedTuple):
    """The softened payoff at a point."""

    gradients: Pair
    pieces: tuple[Array, ...]  # of each kink
    loads: tuple[Array, ...]  # the payoff's derivative in each kink's result


def _total(values: Array) -> Array:
    """Over the pieces. Written out, a sum of two fuses with its neighbours, and is many times faster."""
    return functools.reduce(jnp.add, list(values)) if len(values) <= 2 else values.sum(0)


class Largest(NamedTuple):
    """A blend at its pieces' present values."""

    blend: Blend
    pieces: Array

    @property
    def rooms(self) -> Array:
        return self.pieces.max(0) - self.pieces + self.blend.excess

    @property
    def width(self) -> Array:
        return self.blend.shares * self.rooms

    @property
    def products(self) -> Array:
        return self.width.ravel()

    def aimed(self, width: Array | None) -> tuple[Array, Array]:
        """The changes in the shares and in the rooms that would reach `width` if the pieces stood still."""
        if width is None:
            return 0 * self.blend.shares, 0 * self.blend.excess
        stiffness, rise = self.blend.shares / self.rooms, width / self.rooms - self.blend.shares
        lift = _total(rise) / _total(stiffness)
        return rise - stiffness * lift, lift

    def leads(self, moves: Array) -> Array:
        """How far each piece moves ahead of the kink. Counting from the largest piece avoids a cancellation."""
        stiffness, top = self.blend.shares / self.rooms, self.pieces == self.pieces.max(0)
        moves = moves - _total(jnp.where(top, moves, 0)) / _total(top.astype(moves.dtype))
        return moves - _total(stiffness / _total(stiffness) * moves)

    def spreads(self, moves: Array) -> Array:
        """The moves' differences, in which the curvature is diagonal. Two pieces have only one."""
        return moves[:1] - moves[1:] if len(moves) == 2 else self.leads(moves)

    @property
    def roots(self) -> Array:
        """Of each spread's stiffness."""
        compliance = self.rooms / self.blend.shares
        return lax.rsqrt(_total(compliance)[None] if len(compliance) == 2 else compliance)

    def model(self, width: Array | None, moves: Array, taken: Array | bool = False) -> Array:
        """The kink's change, to second order but for the entries that are `taken`."""
        bend = (jnp.where(taken, 0, self.roots) * self.spreads(moves)) ** 2
        return _total((self.blend.shares + self.aimed(width)[0]) * moves) + _total(bend) / 2

    def change(self, width: Array | None, moves: Array) -> tuple[Array, Array]:
        """In the shares and in the rooms."""
        rise, lift = self.aimed(width)
        return rise + self.blend.shares / self.rooms * self.leads(moves), lift - self.leads(moves)

    def shares(self, change: tuple[Array, Array]) -> Shares:
        return Shares((change[1] / self.rooms).ravel(), (change[0] / self.blend.shares).ravel())

    def moved(self, change: tuple[Array, Array], length: Array) -> Blend:
        shares = self.blend.shares + length * change[0]
        return Blend(shares / _total(shares), (self.rooms + length * change[1]).min(0))

    def restrained(self, width: Array) -> Blend:
        """A curved piece does not move as foretold, which can leave a share far from its room."""
        excess = jnp.maximum(self.blend.excess, width / SHARE_RANGE)
        own = width / (self.rooms - self.blend.excess + excess)
        shares = jnp.clip(self.blend.shares, own / SHARE_RANGE, own * SHARE_RANGE)
        return Blend(shares / _total(shares), excess)

    def centred(self, width: Array) -> Blend:
        gaps, excess = self.pieces.max(0) - self.pieces, jnp.full_like(self.pieces[0], width)
        for _ in range(CENTRING_STEPS):
            shares = width / (gaps + excess)
            excess += width * _total(shares) * (_total(shares) - 1) / _total(shares**2)
        return Blend(shares / _total(shares), excess)

    def shortfall(self, change: tuple[Array, Array] | None = None) -> Array:
        """How far the blend is below the kink. A share that a change would make negative counts against it."""
        gaps = self.pieces.max(0) - self.pieces
        if change is None:
            return _total(self.blend.shares * gaps)
        shares = self.blend.shares + change[0]
        return _total(shares * jnp.where(shares > 0, gaps, -jnp.abs(self.pieces).max() - gaps))


class _Norm(NamedTuple):
    """The root of `pieces[0]`, with the slope of √(pieces[0] + width²) and the curvature of Chan, Golub and Mulet."""

    blend: Blend
    pieces: Array

    @property
    def width(self) -> Array:
        return self.blend.excess

    @property
    def products(self) -> Array:
        """No share of a norm can block a step, so none needs a corrector."""
        return jnp.zeros(self.width.size, self.pieces.dtype)

    def _lengths(self, width: Array | None) -> tuple[Array, Array, Array]:
        """The norm, the rounded norm, and the slope's supposed length over the norm."""
        square = jnp.maximum(self.pieces[0], 0)
        rounded = jnp.hypot(jnp.sqrt(square), self.blend.excess if width is None else width)
        # Along its own ray a norm has no curvature, and rounding must not make that negative.
        most = (1 - RADIAL_ULPS * linalg.ulp(square)) / rounded
        return (
            jnp.sqrt(square),
            rounded,
            jnp.minimum(self.blend.shares[0] / (jnp.sqrt(square) + linalg.tiny(square)), most),
        )

    def model(self, width: Array | None, moves: Array, taken: Array | bool = False) -> Array:
        _, rounded, ratio = self._lengths(width)
        return moves[0] / (2 * rounded) - ratio / 2 * (moves[0] / (2 * rounded)) ** 2

    def change(self, width: Array | None, moves: Array) -> tuple[Array, Array]:
        norm, rounded, ratio = self._lengths(width)
        growth = moves[0] / (2 * norm + linalg.tiny(norm))
        slope = (norm + (1 - ratio * norm**2 / rounded) * growth) / rounded
        return slope - self.blend.shares, 0 * norm if width is None else width - self.blend.excess

    def shares(self, change: tuple[Array, Array]) -> Shares:
        return Shares(self.products, self.products)

    def moved(self, change: tuple[Array, Array], length: Array) -> Blend:
        shares, aim = self.blend.shares + length * change[0], self.blend.shares + change[0]
        # A slope longer than 1 cannot be, so the step has overshot, and the curvature must not fall.
        shares = jnp.where(aim > 1, jnp.minimum(shares, (1 + self.blend.shares) / 2), jnp.maximum(shares, 0))
        return Blend(shares, self.blend.excess + length * change[1])

    def restrained(self, width: Array) -> Blend:
        return self.blend

    def centred(self, width: Array) -> Blend:
        norm, rounded, _ = self._lengths(width)
        return Blend((norm / rounded)[None], jnp.full_like(norm, width))

    def shortfall(self, change: tuple[Array, Array] | None = None) -> Array:
        norm, rounded, _ = self._lengths(None)
        plain = norm * (self.blend.excess / rounded) * (self.blend.excess / (rounded + norm))
        # Near the tip the curvature lasts only while the slope is shorter than 1.
        return (
            plain
            if change is None
            else jnp.where(jnp.abs(self.blend.shares + change[0])[0] > 2 - norm / rounded / 2, jnp.inf, plain)
        )


Local = Largest | _Norm


def _pieces(kink: Kink, operands: Sequence[Array], dtype: np.dtype) -> Array:
    pieces = kink.pieces(*operands).astype(dtype)
    return jnp.where(pieces == -jnp.inf, -1 / linalg.tiny(pieces), pieces)  # A limit that is switched off.


def _mean(kink: Kink, pieces: Array) -> Array:
    return kink.sign * _total(pieces) / len(pieces)


class Softened(NamedTuple):
    payoff: Program

    @property
    def kinks(self) -> list[Kink]:
        return switches.group(graph_of(self.payoff.code))[0]

    @property
    def seats(self) -> list[frozenset[int]]:
        """The players on whom each kink depends."""
        return [graph_of(self.payoff.code).seats(kink.result) for kink in self.kinks]

    def creased(self, seat: int) -> list[int]:
        """The places of the kinks that have pieces, and depend on this player alone."""
        pairs = zip(self.kinks, self.seats, strict=True)
        return [place for place, (kink, seats) in enumerate(pairs) if seats == {seat} and not kink.is_norm]

    def spreads(self, seat: int) -> int:
        """How many rows they make."""
        creased = (self.kinks[place] for place in self.creased(seat))
        return sum(math.prod(kink.shape) * (1 if kink.width == 2 else kink.width) for kink in creased)

    def at(self, blends: Sequence[Blend], pieces: Sequence[Array]) -> list[Local]:
        triples = zip(self.kinks, blends, pieces, strict=True)
        return [(_Norm if kink.is_norm else Largest)(blend, piece) for kink, blend, piece in triples]

    def centred(self, pieces: Sequence[Array], widths: Sequence[Array]) -> tuple[Blend, ...]:
        blank = self.at([Blend(piece, piece[0]) for piece in pieces], pieces)
        return tuple(local.centred(width) for local, width in zip(blank, widths, strict=True))

    def value(
        self,
        points: Pair,
        blends: Sequence[Blend] | None,
        widths: Sequence[Array] | None = None,
        taken: Mapping[int, Array] | None = None,
        bumps: Sequence[Array] = (),
    ) -> tuple[Array, tuple[Array, ...]]:
        """The payoff, and its kinks' pieces. With no blends, each is centred at a tiny width.

        With `widths`, the slopes are those that a Newton step towards them would give if the points stood still.
        The entries that are `taken` add no curvature: see `creases`.
        """
        if not self.kinks:
            return self.payoff(*points), ()
        graph, seen, bends = graph_of(self.payoff.code), [], []

        def rule(index: int, kink: Kink, *operands: Array) -> Array:
            pieces = _pieces(kink, operands, points[0].dtype)
            still, tiny = lax.stop_gradient(pieces), jnp.asarray(linalg.tiny(pieces), pieces.dtype)
            local = (_Norm if kink.is_norm else Largest)(
                Blend(still, still[0]) if blends is None else blends[index], still
            )
            if blends is None:
                local = local._replace(blend=local.centred(tiny))
            seen.append(pieces)
            # At exactly 0, a power of the result could have no derivative.
            value = jnp.where(kink.value(still) == 0, tiny, kink.value(still))
            width = None if widths is None else widths[index]
            value += kink.sign * local.model(width, pieces - still, (taken or {}).get(index, False))
            value += bumps[index] if bumps else 0
            bends.append(value - _mean(kink, pieces))
            return value.astype(kink.result.aval.dtype)

        def follow(follower: switches.Follower, *operands: Array) -> Array:
            kink, pieces = follower.kink, _pieces(follower.kink, operands, points[0].dtype)
            model = _mean(kink, pieces) + follower.ratio * bends[follower.leader]
            return (lax.stop_gradient(kink.value(pieces)) + (model - lax.stop_gradient(model))).astype(
                kink.result.aval.dtype
            )

        rules = {kink.result: functools.partial(rule, index, kink) for index, kink in enumerate(self.kinks)}
        rules |= {one.kink.result: functools.partial(follow, one) for one in switches.group(graph)[1]}
        return graph.run([*self.payoff.data, *points], [graph.result], rules)[0], tuple(seen)

    def slopes(
        self,
        points: Pair,
        blends: Sequence[Blend] | None,
        widths: Sequence[Array] | None = None,
        taken: Mapping[int, Array] | None = None,
    ) -> Slopes:
        bumps = tuple(jnp.zeros(kink.shape, points[0].dtype) for kink in self.kinks)
        differentiate = jax.grad if self.payoff.code.reversible else jax.jacfwd
        (gradients, loads), pieces = differentiate(
            lambda points, bumps: self.value(points, blends, widths, taken, bumps), (0, 1), has_aux=True
        )(points, bumps)
        return Slopes(gradients, pieces, loads)

    def units(self, slopes: Slopes) -> tuple[Array, ...]:
        """For each kink, the width at which all its entries together cost about 1."""
        totals = (jnp.abs(load).sum() * len(piece) for load, piece in zip(slopes.loads, slopes.pieces, strict=True))
        return tuple(jnp.where(total > linalg.tiny(total), 1 / total, 1) for total in totals)
