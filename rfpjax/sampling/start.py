"""Grows the first cloud of chains from one point, and finds out if the set is unbounded or flat."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax import linalg
from rfpjax.linalg import Echelon
from rfpjax.sampling.frame import pick
from rfpjax.sampling.noise import Noise
from rfpjax.sets import ConvexSet
from rfpjax.solution import Status, earliest, first_status

# Halvings of the range of exponents. They give each chord to a few percent.
BISECTIONS = 12
# Each pass moves the point to the mean of its chords' midpoints, which takes it off a facet or a corner.
PASSES = 3
# A chord shorter than this many ulps of its point has no room for a walk.
FLAT_ULPS = 4


class Seed(NamedTuple):
    points: Array  # (n, K) inside the set, but not yet uniform
    plane: Echelon
    reach: Array  # the longest chord found
    tests: int  # membership tests spent
    status: Array


def seed(region: ConvexSet, count: int, noise: Noise) -> Seed:
    start, span = region.start, max(region.span, 1)
    plane = linalg.echelon(*region.equalities(), jnp.maximum(jnp.abs(start), linalg.tiny(start)))
    leads = pick(jnp.zeros_like(start), ~plane.dependent, span, start.dtype)
    directions, live = plane.complete(leads), leads.sum(1) > 0
    inside = jax.vmap(region.inside)

    # Squares of these lengths still fit the dtype.
    shortest, longest = linalg.tiny(start) * 2**8, 2**-8 / linalg.tiny(start)
    inner, outer = region.radii()
    least = jnp.log2(shortest if inner is None else jnp.maximum(inner * linalg.ulp(start), shortest))
    most = jnp.log2(longest if outer is None else jnp.minimum(2 * outer, longest))
    rays = jnp.concatenate([directions, -directions])

    def recentre(point: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        def halve(index: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = bracket
            middle = jnp.where(index == 0, high, (low + high) / 2)
            found = inside(point + jnp.exp2(middle)[:, None] * rays)
            return jnp.where(found, middle, low), jnp.where(found, high, middle)

        ends = tuple(jnp.full(len(rays), end, start.dtype) for end in (least, most))
        low, _high = lax.fori_loop(0, BISECTIONS + 1, halve, ends)
        ahead, behind = jnp.where(low > ends[0], jnp.exp2(low), 0).reshape(2, span) * live
        middle = point + linalg.dot((ahead - behind) / 2, directions) / span
        return middle, (point, jnp.stack([behind, ahead]), jnp.any((low >= ends[1]) & jnp.tile(live, 2)))

    _, (centers, chords, endless) = lax.scan(recentre, start, length=PASSES)
    center, (behind, ahead) = centers[-1], chords[-1]
    # A mean of points on the chords is inside, by convexity.
    moves = noise.uniform((count, span), start.dtype) * (behind + ahead) - behind
    points = center + linalg.dot(moves, directions) / span
    verdicts = inside(jnp.concatenate([start[None], points]) + 0 * behind.min())
    points = jnp.where(verdicts[1:, None], points, start)

    cramped = behind + ahead <= FLAT_ULPS * linalg.ulp(start) * linalg.dot(leads, jnp.abs(center))
    status = first_status(
        (~verdicts[0] | ~region.on_plane(start), Status.START_OUTSIDE),
        (endless.any(), Status.UNBOUNDED),
        (jnp.any(cramped & live), Status.FLAT),
    )
    tests = PASSES * (BISECTIONS + 1) * len(rays) + count + 1
    return Seed(points.T, plane, jnp.max(behind + ahead), tests, earliest(region.fault(), status))
