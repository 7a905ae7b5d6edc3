"""How much each player could gain by moving alone, read from the prices."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.methods.barrier.arena import Arena, Faces
from rfpjax.methods.barrier.course import SIGNS, Course
from rfpjax.methods.barrier.stepping import Direction, Landing
from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg

# A quadratic loss gains half of its bend. The rest allows for curvature that fades along the way.
BEND_MARGIN = 2.0
# A curved wall lends its curvature only while its price keeps this share.
CURVED_SHARE = 0.5
# A slack can be this many times the largest seen, or as many times as there are walls.
UNSEEN_SLACK = 8


def paid(course: Course, landing: Landing) -> Array:
    """(2,) The regrets if the prices balanced the gradients exactly."""
    walls = jnp.stack(
        [prices.inner(slacks) for prices, slacks in zip(landing.point.prices, landing.slacks, strict=True)]
    )
    return walls + _kinks(course, landing)


def _kinks(course: Course, landing: Landing, changes: Sequence[tuple[Array, Array]] | None = None) -> Array:
    total = jnp.zeros(2, landing.length.dtype)
    for index, local in enumerate(course.payoff.at(landing.point.blends, landing.slopes.pieces)):
        load, shortfall = (
            jnp.abs(landing.slopes.loads[index]),
            local.shortfall(None if changes is None else changes[index]),
        )
        owners = jnp.array([seat in course.payoff.seats[index] for seat in (0, 1)])
        total += jnp.where(owners, jnp.sum(jnp.where(load > 0, load * shortfall, 0)), 0)
    return total


def _off_plane(arena: Arena, vector: Array, levels: Array) -> Array:
    return jnp.sum(jnp.abs(levels) * (jnp.abs(arena.drift(vector)) + arena.region.play()))


def proofs(course: Course, landing: Landing) -> Array:
    """(2,) By weak duality: what the prices cost, and the most that the leftover slope gains across the set.

    It is infinite for a set whose walls are not known to be concave, or that has no end where the slope leads.
    """
    point, found = landing.point, []
    for seat, (arena, residual) in enumerate(zip(course.arenas, course.leftovers(point, landing.slopes), strict=True)):
        vector, prices, slacks = point.vectors[seat], point.prices[seat], landing.slacks[seat]
        bound = jnp.full_like(landing.length, jnp.inf)
        if arena.region.concave:
            bound = prices.inner(slacks) + arena.region.leftover(residual, vector)
        if arena.region.concave and len(prices.bounds):
            # Where the enclosing set has the same bounds it knows them better, as it sees which one is far.
            only = jax.tree.map(jnp.zeros_like, prices)._replace(bounds=prices.bounds)
            rest = prices._replace(bounds=0 * prices.bounds).inner(slacks)
            bound = jnp.fmin(bound, rest + arena.region.leftover(residual + arena.push(vector, only), vector))
        level = jnp.all(landing.slopes.gradients[seat] == 0)
        found.append(jnp.where(level, 0, jnp.maximum(bound, 0) + _off_plane(arena, vector, point.levels[seat])))
    # A point that is off its equalities may have gained by it, so its rival's best response bounds the value less well.
    drifts = [
        jnp.sum(jnp.abs(n * a.drift(v))) for a, v, n in zip(course.arenas, point.vectors, point.levels, strict=True)
    ]
    proof = jnp.stack(found) + jnp.stack(drifts[::-1]) + _kinks(course, landing)
    return jnp.where(_kinks_are_convex(course, landing) & ~jnp.isnan(proof), proof, jnp.inf)


def _kinks_are_convex(course: Course, landing: Landing) -> Array:
    """(2,) A blend lies below a loss only if the loss rises with a convex kink, and falls with a concave one."""
    sound = [jnp.bool_(True)] * 2
    for kink, seats, load in zip(course.payoff.kinks, course.payoff.seats, landing.slopes.loads, strict=True):
        for seat in seats:
            sound[seat] &= jnp.all(SIGNS[seat] * kink.sign * load >= 0)
    return jnp.stack(sound)


def _cancelling(course: Course, landing: Landing, widths: Pair) -> Array:
    """(2,) A kink that bends a loss the wrong way must be cancelled by another. Where it is blended, the two together
    may have a slope that the loss has not, which counts across the set."""
    total, payoff = jnp.zeros(2, landing.length.dtype), course.payoff
    parts = payoff.kinks, payoff.seats, landing.point.blends, landing.slopes.loads, course.shifts(landing.point, widths)
    for kink, seats, blend, load, shifts in zip(*parts, strict=True):
        doubt = (1 - blend.shares.max(0)) * (jnp.sqrt(jnp.abs(shifts).max()) if kink.is_norm else jnp.abs(shifts).max())
        for seat in seats:
            total = total.at[seat].add(jnp.sum(jnp.maximum(-SIGNS[seat] * kink.sign * load, 0) * doubt))
    return total


def estimates(
    direction: Direction, landing: Landing, seen: Sequence[Faces], extents: Sequence[Array], reaches: Sequence[Array]
) -> Array:
    """(2,) From each player's Newton step towards its best response, with the rival standing still.

    That step finds prices which balance the gradient, given the curvature. If they are positive, the regret is what
    they cost plus what the step gains, exactly so where all is quadratic. `seen` holds the largest slacks so far,
    and `reaches` how far to look along a coordinate with no end.
    """
    course, found = direction.equations.course, []
    x, y = (jnp.where(course.arenas[seat].endless, reaches[seat], extents[seat]) for seat in (0, 1))
    for seat, (contact, change, move) in enumerate(
        zip(direction.contacts, direction.walls, direction.moves, strict=True)
    ):
        arena, shares = contact.arena, change.price_shares
        cost = contact.prices.inner(landing.slacks[seat]) + change.prices.inner(landing.slacks[seat])
        # A price that falls too far is raised again, at the cost of the largest slack that its wall may have.
        beyond = arena.rates(contact.vector, reaches[seat])
        bounds, rows = (max(UNSEEN_SLACK, len(largest)) * largest for largest in seen[seat][:2])
        largest = jnp.where(beyond != 0, jnp.abs(beyond), bounds), rows
        for own, share, curved, most in zip(contact.prices[:2], shares[:2], arena.curved[:2], largest, strict=True):
            lack = own * jnp.maximum(CURVED_SHARE * curved - 1 - share, 0)
            cost += jnp.max(jnp.where(lack > 0, lack * most, 0), initial=0)
        for share, curved in zip(shares.matrices, arena.curved.matrices, strict=True):
            cost = jnp.where(1 + share[0] >= CURVED_SHARE * curved[0], cost, jnp.inf)
        # Where the equations are singular to working precision, the step leaves some slope. It counts across the set.
        # It cannot leave more than it found: beyond that, this sum shows only its own rounding.
        before = direction.equations.residuals[seat]
        left = before + direction.pulls[seat] + linalg.dot(move.levels, arena.plane)
        left = jnp.where(arena.free, left - arena.push(contact.vector, change.prices), 0)
        doubt = jnp.sum(jnp.abs(jnp.stack([left, before])) * (x, y)[seat], 1).min()
        drift = _off_plane(arena, contact.vector, direction.start.levels[seat] + move.levels)
        found.append(
            jnp.maximum(cost, 0) + BEND_MARGIN * jnp.abs(jnp.sum(move.vector * direction.pulls[seat])) + doubt + drift
        )
    estimate = jnp.stack(found) + _kinks(course, landing, direction.kinks) + _cancelling(course, landing, (x, y))
    return jnp.where(jnp.isnan(estimate), jnp.inf, estimate)
