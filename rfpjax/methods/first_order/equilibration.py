"""A diagonal metric for each player, by Ruiz's iteration in the 1-norm, as Pock and Chambolle scale their steps.

With d = 1 / √weights, each pass divides d by the root of its row's sum in |diag(d) J diag(d)|, for the Jacobian J of
the gradients. That sum comes from the code of a product with J, so no matrix is formed.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Pair, is_twice_differentiable
from rfpjax.methods.first_order.scaled import ScaledGame
from rfpjax.numerics import linalg
from rfpjax.tracing.rewrites import absolute

# Each pass halves the logarithm of what is left of a bad scale.
PASSES = 6
# Those on the coupling alone end once one changes all of a player's weights alike, within this factor.
EVEN = 2.0


def metrics(scaled: ScaledGame, units: Pair, gradients: Pair, only_coupling: bool) -> Pair:
    """A step of `gradient / weights` is about the longest that is safe."""
    projections, first = scaled.projections, _crossing(scaled, gradients)
    if all(own.is_round for own in projections) or not is_twice_differentiable(scaled.game):
        return first

    def coupled(moves: Pair) -> Pair:
        own = (functools.partial(scaled.bare_gradient, seat, units[seat]) for seat in (0, 1))
        x, y = (jax.linearize(each, units[1 - seat])[1] for seat, each in enumerate(own))
        return absolute(x)(moves[1]), absolute(y)(moves[0])

    row_sums = coupled if only_coupling else absolute(jax.linearize(scaled.gradients, units)[1])

    def improve(state: tuple[Pair, Array]) -> tuple[Pair, Array]:
        weights, passes = state
        moves = [jnp.where(own.lengths > 0, lax.rsqrt(w), 0) for own, w in zip(projections, weights, strict=True)]
        found = []
        for seat, sums in enumerate(row_sums((moves[0], moves[1]))):
            # No coordinate need cross its set more than once in a step.
            new = jnp.fmax(sums / moves[seat], jnp.abs(gradients[seat]) / projections[seat].lengths)
            new = jnp.where(new > 0, new, linalg.ulp(new) * scaled.ridges[seat])
            found.append(projections[seat].metric(jnp.where((new > 0) & (new < jnp.inf), new, weights[seat])))
        ratios = [new / old for new, old in zip(found, weights, strict=True)]
        spreads = [linalg.largest(own) * linalg.largest(1 / own) for own in ratios]
        # With the coupling alone, a factor on all of a player's weights is left to the primal weight.
        is_even = only_coupling and jnp.maximum(*spreads) < EVEN
        return (found[0], found[1]), jnp.where(is_even & (passes < PASSES), 0, passes - 1)

    return lax.while_loop(lambda state: state[1] > 0, improve, (first, jnp.int32(PASSES)))[0]


def _crossing(scaled: ScaledGame, gradients: Pair) -> Pair:
    """The weights at which a step crosses the sets. Where there is no end, the width counts as 1."""
    widths = [jnp.where((own.lengths > 0) & (own.lengths < jnp.inf), own.lengths, 1) for own in scaled.projections]
    x, y = (
        linalg.rms(gradient * width) * len(width) ** 0.5 * own.radius
        for own, gradient, width in zip(scaled.projections, gradients, widths, strict=True)
    )
    gain = jnp.hypot(x, y)
    gain = jnp.where(gain > linalg.tiny(gain), gain, 1)
    x, y = (
        own.metric(jnp.maximum(gain / own.radius**2 / width / width, jnp.finfo(gain.dtype).tiny))
        for own, width in zip(scaled.projections, widths, strict=True)
    )
    return x, y
