"""The payoff with multipliers on its kinks.

A kink is the largest of some pieces. It keeps its true value, but its gradient is that of a convex combination of the
pieces. Any such combination lies below the kink, so the bounds are those of the true payoff.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.game import Pair
from rfpjax.methods.interior.kink_multipliers import KinkMultipliers, Largest, Local, Norm, total
from rfpjax.numerics import linalg
from rfpjax.tracing import Program, switches
from rfpjax.tracing.graph import graph_of
from rfpjax.tracing.kinks import Kink

# The room that pieces or rows need, if they vie for one point, grows as this power of their number.
CROWDING = 0.25


class Derivatives(NamedTuple):
    """The smoothed payoff at a point."""

    gradients: Pair
    pieces: tuple[Array, ...]  # of each kink
    loads: tuple[Array, ...]  # the payoff's derivative in each kink's result


def _pieces(kink: Kink, operands: Sequence[Array], dtype: np.dtype) -> Array:
    pieces = kink.pieces(*operands).astype(dtype)
    return jnp.where(pieces == -jnp.inf, -1 / linalg.tiny(pieces), pieces)  # A limit that is switched off.


def _mean(kink: Kink, pieces: Array) -> Array:
    return kink.sign * total(pieces) / len(pieces)


class SmoothedPayoff(NamedTuple):
    payoff: Program

    @property
    def kinks(self) -> list[Kink]:
        return switches.group(graph_of(self.payoff.code))[0] if self.payoff.code.shows_kinks else []

    @property
    def seats(self) -> list[frozenset[int]]:
        """The players on whom each kink depends."""
        return [graph_of(self.payoff.code).seats(kink.result) for kink in self.kinks]

    def with_rows(self, seat: int) -> list[int]:
        """The places of the kinks that have pieces, and depend on this player alone."""
        pairs = zip(self.kinks, self.seats, strict=True)
        return [place for place, (kink, seats) in enumerate(pairs) if seats == {seat} and not kink.is_norm]

    def spreads(self, seat: int) -> int:
        """How many rows they make."""
        with_rows = (self.kinks[place] for place in self.with_rows(seat))
        return sum(math.prod(kink.shape) * (1 if kink.width == 2 else kink.width) for kink in with_rows)

    def at(self, shares: Sequence[KinkMultipliers], pieces: Sequence[Array]) -> list[Local]:
        triples = zip(self.kinks, shares, pieces, strict=True)
        return [(Norm if kink.is_norm else Largest)(multipliers, piece) for kink, multipliers, piece in triples]

    def centred(self, pieces: Sequence[Array], widths: Sequence[Array]) -> tuple[KinkMultipliers, ...]:
        blank = self.at([KinkMultipliers(piece, piece[0]) for piece in pieces], pieces)
        return tuple(local.centred(width) for local, width in zip(blank, widths, strict=True))

    def value(
        self,
        points: Pair,
        shares: Sequence[KinkMultipliers] | None,
        widths: Sequence[Array] | None = None,
        taken: Mapping[int, Array] | None = None,
        bumps: Sequence[Array] = (),
    ) -> tuple[Array, tuple[Array, ...]]:
        """The payoff, and its kinks' pieces. With no multipliers, each is centred at a tiny width.

        With `widths`, the gradients are those that a Newton step towards them would give if the points stood still.
        The entries that are `taken` add no curvature: see `kink_rows`.
        """
        if not self.kinks:
            return self.payoff(*points), ()
        graph, seen, kink_parts = graph_of(self.payoff.code), [], []

        def rule(index: int, kink: Kink, *operands: Array) -> Array:
            pieces = _pieces(kink, operands, points[0].dtype)
            still, tiny = lax.stop_gradient(pieces), jnp.asarray(linalg.tiny(pieces), pieces.dtype)
            local = (Norm if kink.is_norm else Largest)(
                KinkMultipliers(still, still[0]) if shares is None else shares[index], still
            )
            if shares is None:
                local = local._replace(multipliers=local.centred(tiny))
            seen.append(pieces)
            # At exactly 0, a power of the result could have no derivative.
            value = jnp.where(kink.value(still) == 0, tiny, kink.value(still))
            width = None if widths is None else widths[index]
            value += kink.sign * local.model(width, pieces - still, (taken or {}).get(index, False))
            value += bumps[index] if bumps else 0
            kink_parts.append(value - _mean(kink, pieces))
            return value.astype(kink.result.aval.dtype)

        def follow(follower: switches.Follower, *operands: Array) -> Array:
            kink, pieces = follower.kink, _pieces(follower.kink, operands, points[0].dtype)
            model = _mean(kink, pieces) + follower.ratio * kink_parts[follower.leader]
            return (lax.stop_gradient(kink.value(pieces)) + (model - lax.stop_gradient(model))).astype(
                kink.result.aval.dtype
            )

        rules = {kink.result: functools.partial(rule, index, kink) for index, kink in enumerate(self.kinks)}
        rules |= {one.kink.result: functools.partial(follow, one) for one in switches.group(graph)[1]}
        return graph.run([*self.payoff.data, *points], [graph.result], rules)[0], tuple(seen)

    def derivatives(
        self,
        points: Pair,
        shares: Sequence[KinkMultipliers] | None,
        widths: Sequence[Array] | None = None,
        taken: Mapping[int, Array] | None = None,
    ) -> Derivatives:
        bumps = tuple(jnp.zeros(kink.shape, points[0].dtype) for kink in self.kinks)
        (gradients, loads), pieces = self.payoff.differentiate(
            lambda points, bumps: self.value(points, shares, widths, taken, bumps), (0, 1), has_aux=True
        )(points, bumps)
        return Derivatives(gradients, pieces, loads)

    @property
    def weights(self) -> list[float]:
        """Each kink's share of the barrier's gap. One of many pieces has more, or each would be met too sharply."""
        return [max(kink.width / 2, 1) ** CROWDING for kink in self.kinks]

    def units(self, derivatives: Derivatives) -> tuple[Array, ...]:
        """For each kink, the width at which all its entries together cost about its weight."""
        costs = (
            jnp.abs(load).sum() * len(piece) for load, piece in zip(derivatives.loads, derivatives.pieces, strict=True)
        )
        pairs = zip(self.weights, costs, strict=True)
        return tuple(jnp.where(cost > linalg.tiny(cost), weight / cost, 1) for weight, cost in pairs)
