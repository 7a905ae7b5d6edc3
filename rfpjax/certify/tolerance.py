"""The gap to reach: the one that was asked for, or a default that is tied to the answer.

    default eps = 1e-4 × min(range, clip(4 |value|, 0.03 terms, terms))

A method measures those `Sizes` in its own units, and the rule is here.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.game import Game, Request
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import namespace
from rfpjax.sampling.noise import irregular
from rfpjax.tracing import terms
from rfpjax.tracing.terms import Terms

DEFAULT_EPS = 1e-4
# Stating the two bounds as floats can widen the gap by this many ulps of the value.
STATING_ULPS = 3
# Where the terms cancel, the scale is this many times the value, so that two answers agree to 1e-3 of it...
VALUES = 4.0
# ...but at least this share of the terms, which is about as fine as float32 resolves. A value of 0 ends there.
CANCELLED = 0.03
# The default is at least this many allowances for rounding, and once a solve has stalled the second number will do.
LEAST_DESIRED, LEAST_ACCEPTABLE = 8, 32
# Terms count as 0 under this share of what they are a step away. A weight of 1e8 on one of them then hides no other.
VANISHED = 1e-11
# Lengths of that step. The short ones keep a steep exponential from passing for a large term.
STEPS = (1.0, 3e-2, 1e-3)
# Far from the origin, the step is this share of the coordinate.
FAR = 0.1
# A constant that hides in the terms, as b·x does on a simplex, blurs the bounds by a few ulps of the value.
# That passes while the gap is within this share of the range, so that the points still mean something.
RESOLVED = 0.05


class Sizes(NamedTuple):
    """What the default eps is a share of."""

    terms: Any  # the payoff at the answer, with its sums opened and each term made positive
    value: Any  # its absolute value. A method that cannot refine where the terms cancel gives the terms again
    range: Any  # over the points seen. No share of it can say that the terms are 0: a wide box makes it any size
    rounding: Any = 0  # the allowance for it in each regret
    zero: Any = 0  # terms under this count as 0, and it is then the eps
    nearby: Any = 0  # the smallest term a unit step away


class Tolerance(NamedTuple):
    """Levels for the sum of the regrets, as in IPOPT."""

    eps: Array  # as it is reported
    desired: Array
    acceptable: Array  # enough once rounding has stalled the solve

    @staticmethod
    def stated(eps: Array, value: Array) -> Tolerance:
        """It never widens, and it must also hold for the bounds as floats."""
        ulp, xp = linalg.ulp(value), namespace(eps, value)
        desired = xp.maximum(eps * (1 - 4 * ulp) - STATING_ULPS * ulp * xp.abs(value), eps / 8)
        return Tolerance(eps, desired, desired)

    @staticmethod
    def default(sizes: Sizes, xp: Any = jnp) -> Tolerance:
        """`xp` is NumPy for a method on the host."""
        cancelled = xp.clip(VALUES * sizes.value, CANCELLED * sizes.terms, sizes.terms)
        scale = xp.where(sizes.terms > sizes.zero, cancelled, sizes.zero / DEFAULT_EPS)
        eps = DEFAULT_EPS * xp.minimum(scale, sizes.range)
        wider = DEFAULT_EPS * xp.minimum(xp.maximum(xp.maximum(sizes.terms, sizes.nearby), scale), sizes.range)
        offset = xp.minimum(LEAST_DESIRED * linalg.ulp(eps) * sizes.value, RESOLVED * sizes.range)
        acceptable = xp.maximum(xp.maximum(wider, offset), LEAST_ACCEPTABLE * sizes.rounding)
        return Tolerance(eps, xp.maximum(eps, LEAST_DESIRED * sizes.rounding), acceptable)

    @staticmethod
    def of(request: Request, value: Array, sizes: Sizes) -> Tolerance:
        return Tolerance.default(sizes) if request.eps is None else Tolerance.stated(request.eps, value)

    def accepts(self, gap: Array, stalled: Array | bool) -> Array:
        return (gap <= self.desired) | (stalled & (gap <= self.acceptable))


def loosest(request: Request, payoff_range: Array) -> Array:
    """The most that eps can be. A default comes to it only deep inside a wide set, at a point that no longer moves:
    there the gap is the rounding in a gradient times the width, however exact the point and its value."""
    return DEFAULT_EPS * payoff_range if request.eps is None else request.eps


def probes(game: Game, request: Request, points: tuple[Array, Array]) -> tuple[Array, Array]:
    """(n, P) The point, and for a default eps the origin and a step each way of each length.

    Where a set has no end, the sets' middle stands in for the origin, at which weights of 0 hide every loss.
    """
    if request.eps is not None:
        return points[0][:, None], points[1][:, None]
    lengths = np.array([0, 0, *STEPS, *(-step for step in STEPS)])
    is_origin = np.arange(len(lengths)) == 1

    def around(point: Array, start: Array) -> Array:
        if game.payoff.code.confined:  # Otherwise a probe may leave the sets, as NaN there does no harm.
            shares = np.where(is_origin, 1, np.abs(lengths)).astype(point.dtype)
            return point[:, None] + (start - point)[:, None] * shares
        step = irregular(point.shape, point.dtype) * jnp.maximum(FAR * jnp.abs(point), 1)
        origin = jnp.where(game.is_unbounded, start, 0)[:, None]
        return jnp.where(is_origin, origin, point[:, None] + step[:, None] * lengths.astype(step.dtype))

    return around(points[0], game.X.start), around(points[1], game.Y.start)


def measure(game: Game, columns: tuple[Array, Array]) -> Terms:
    return terms.measure(game.payoff.code.jaxpr, game.payoff.data, columns)


def from_terms(request: Request, found: Terms, unshifted: Array, payoff_range: Array, rounding: Any = 0) -> Tolerance:
    """From the terms at the `probes`, and the payoff at the point less its constant."""
    if request.eps is not None:
        return Tolerance.stated(request.eps, found.value[0])

    def known(size: Array) -> Array:
        return jnp.where(size < jnp.inf, size, 0)

    # The weight of a raw timestamp is tiny, so that a unit step in it would make any loss pass for 0.
    at_origin, unit = known(found.size[1]), jnp.full_like(payoff_range, jnp.inf)
    for index, step in enumerate(STEPS, 2):
        least = jnp.maximum(known(found.least[index]), known(found.least[index + len(STEPS)]))
        unit = jnp.minimum(unit, jnp.where(least > 0, least / step**2, jnp.inf))
    unit = jnp.where(at_origin > 0, jnp.minimum(known(unit), at_origin), known(unit))
    # A loss with a flat tail, such as the hinge, has no terms a step away either.
    nearby = jnp.maximum(unit, DEFAULT_EPS * jnp.minimum(at_origin, 1))
    zero = VANISHED * jnp.where(nearby > 0, jnp.minimum(nearby, payoff_range), payoff_range)
    value = jnp.minimum(jnp.abs(found.value[0]), jnp.abs(unshifted))
    return Tolerance.default(Sizes(known(found.size[0]), value, payoff_range, rounding, zero, unit))
