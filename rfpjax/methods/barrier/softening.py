"""The payoff with prices on its kinks.

A kink is the largest of some pieces. It keeps its true value, but its slope is a blend of the pieces' slopes. Any
blend is a tangent of a function that lies below the kink, so the bounds are those of the true payoff.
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

from rfpjax.methods.barrier.blends import Blend, Largest, Local, Norm, total
from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg
from rfpjax.tracing import Program, switches
from rfpjax.tracing.graph import graph_of
from rfpjax.tracing.kinks import Kink

# The room that pieces or rows need, if they vie for one point, grows as this power of their number.
CROWDING = 0.25


class Slopes(NamedTuple):
    """The softened payoff at a point."""

    gradients: Pair
    pieces: tuple[Array, ...]  # of each kink
    loads: tuple[Array, ...]  # the payoff's derivative in each kink's result


def _pieces(kink: Kink, operands: Sequence[Array], dtype: np.dtype) -> Array:
    pieces = kink.pieces(*operands).astype(dtype)
    return jnp.where(pieces == -jnp.inf, -1 / linalg.tiny(pieces), pieces)  # A limit that is switched off.


def _mean(kink: Kink, pieces: Array) -> Array:
    return kink.sign * total(pieces) / len(pieces)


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
        return [(Norm if kink.is_norm else Largest)(blend, piece) for kink, blend, piece in triples]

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
            local = (Norm if kink.is_norm else Largest)(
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

    @property
    def weights(self) -> list[float]:
        """Each kink's share of the barrier's gap. One of many pieces has more, or each would be met too sharply."""
        return [max(kink.width / 2, 1) ** CROWDING for kink in self.kinks]

    def units(self, slopes: Slopes) -> tuple[Array, ...]:
        """For each kink, the width at which all its entries together cost about its weight."""
        costs = (jnp.abs(load).sum() * len(piece) for load, piece in zip(slopes.loads, slopes.pieces, strict=True))
        pairs = zip(self.weights, costs, strict=True)
        return tuple(jnp.where(cost > linalg.tiny(cost), weight / cost, 1) for weight, cost in pairs)
