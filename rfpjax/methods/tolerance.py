"""The gap to reach: the one that was asked for, or a default that is tied to the answer."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.game import DEFAULT_EPS, Game, Request
from rfpjax.numerics import linalg
from rfpjax.tracing import terms
from rfpjax.tracing.terms import Terms

# Stating the two bounds as floats can widen the gap by this many ulps of the value.
STATING_ULPS = 3
# Where the terms cancel, the scale is this many times the value, so that two answers agree to 1e-3 of it...
VALUES = 4.0
# ...but at least this share of the terms, which is about as fine as float32 resolves. A value of 0 ends there.
CANCELLED = 0.03
# Terms count as 0 under this share of what they are a step away. A weight of 1e8 on one of them then hides no other.
VANISHED = 1e-11
# Lengths of that step. The short ones keep a steep exponential from passing for a large term.
STEPS = (1.0, 3e-2, 1e-3)
# Far from the origin, the step is this share of the coordinate.
FAR = 0.1
# A loss with a flat tail, such as the hinge, has no terms a step away either. This share of those at the origin serves.
FLAT_TAIL = 1e-4
# A constant that hides in the terms, as b·x does on a simplex, blurs the bounds by this many ulps of the value.
# That passes while the gap is within the second share of the range, so that the points still mean something.
OFFSET_ULPS, RESOLVED = 8, 0.05
PROBES = 2 + 2 * len(STEPS)


class Scales(NamedTuple):
    """What the default eps is a share of."""

    aim: Array  # the terms at the answer, or less where they cancel. It is never more than the payoff's range
    passable: Array  # enough once the dtype has ended play: at least the terms, and their least a step away


def scale(game: Game, points: tuple[Array, Array], payoff_range: Array) -> Array:
    """The scale to aim for at these points."""
    return scales(game, points, payoff_range).aim


def scales(game: Game, points: tuple[Array, Array], payoff_range: Array) -> Scales:
    found = terms.measure(game.payoff.code.jaxpr, game.payoff.data, probes(game, points))
    x, y = points
    return scales_from(found, game.payoff.unshifted(linalg.after(x, found.value), y), payoff_range)


def probes(game: Game, points: tuple[Array, Array]) -> tuple[Array, Array]:
    """(n, PROBES) The point, the origin, and a step each way of each length.

    Where a set has no end, the sets' middle stands in for the origin, at which weights of 0 hide every loss.
    """
    rng = np.random.default_rng(0)
    lengths = np.array([0, 0, *STEPS, *(-step for step in STEPS)])

    def around(point: Array, start: Array) -> Array:
        if game.payoff.code.confined:  # Otherwise a probe may leave the sets, as NaN there does no harm.
            shares = np.where(np.arange(PROBES) == 1, 1, np.abs(lengths)).astype(point.dtype)
            return point[:, None] + (start - point)[:, None] * shares
        # An irregular direction, along which no sum or difference of coordinates stays the same.
        direction = (rng.choice([-1, 1], len(point)) * rng.uniform(0.5, 1, len(point))).astype(point.dtype)
        step = direction * jnp.maximum(FAR * jnp.abs(point), 1)
        origin = jnp.where(game.is_unbounded, start, 0)[:, None]
        return jnp.where(np.arange(PROBES) == 1, origin, point[:, None] + step[:, None] * lengths.astype(step.dtype))

    return around(points[0], game.X.start), around(points[1], game.Y.start)


def within_origin(found: Terms) -> Terms:
    """With no term a step away larger than all those at the origin, if it has any.

    The weight of a raw timestamp is tiny, so that a unit step in it would make any loss pass for 0.
    """
    lengths = np.array([1, 1, *STEPS, *STEPS], found.size.dtype)
    return found._replace(
        least=jnp.fmin(found.least, jnp.where(found.size[1] > 0, found.size[1] * lengths**2, jnp.inf))
    )


def scales_from(found: Terms, unshifted: Array, payoff_range: Array) -> Scales:
    """The scales, from the terms at the probes and the payoff at the point less its constant.

    The range cannot say when terms are 0. In a wide box, or with an exponential, any share of it can exceed the answer.
    """

    def known(size: Array) -> Array:
        return jnp.where(size < jnp.inf, size, 0)

    size, unit = known(found.size[0]), jnp.full_like(payoff_range, jnp.inf)
    for index, step in enumerate(STEPS, 2):
        least = jnp.maximum(known(found.least[index]), known(found.least[index + len(STEPS)]))
        unit = jnp.minimum(unit, jnp.where(least > 0, least / step**2, jnp.inf))
    unit = known(unit)
    nearby = jnp.maximum(unit, FLAT_TAIL * jnp.minimum(known(found.size[1]), 1))
    zero = VANISHED * jnp.where(nearby > 0, jnp.minimum(nearby, payoff_range), payoff_range)
    value = jnp.minimum(jnp.abs(found.value[0]), jnp.abs(unshifted))
    aim = jnp.where(size > zero, jnp.clip(VALUES * value, CANCELLED * size, size), zero / DEFAULT_EPS)
    passable = jnp.minimum(jnp.maximum(jnp.maximum(size, unit), aim), payoff_range)
    offset = jnp.minimum(OFFSET_ULPS * linalg.ulp(value) * value, RESOLVED * payoff_range)
    return Scales(jnp.minimum(aim, payoff_range), jnp.maximum(passable, offset / DEFAULT_EPS))


def goal(request: Request, scale: Array, value: Array) -> Array:
    """The sum of regrets to reach. A stated eps must also hold for the bounds as floats."""
    eps = request.tolerance(scale)
    if request.eps is None:
        return eps
    return jnp.maximum(eps * (1 - 4 * linalg.ulp(value)) - STATING_ULPS * linalg.ulp(value) * jnp.abs(value), eps / 8)


def reported(request: Request, scale: Array, gap: Array, converged: Array) -> Array:
    """The solution's `eps`. A default widens to hold bounds that the dtype cannot state more finely."""
    eps = request.tolerance(scale)
    if request.eps is None or request.temperature is not None:
        return jnp.where(converged, jnp.maximum(eps, gap), eps)
    return eps
