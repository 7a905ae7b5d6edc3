"""Grows the first cloud of chains from one point, and finds out if the set is unbounded or flat."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg
from rfpjax.numerics.linalg import Echelon
from rfpjax.sampling.frame import pick
from rfpjax.sampling.noise import Noise
from rfpjax.sets import ConvexSet
from rfpjax.sets.base import require_membership
from rfpjax.solution import RUNNING, Status, earliest, first_status

# Halvings of the range of exponents. They give each chord to a few percent.
BISECTIONS = 12
# Each pass moves the point to the mean of its chords' midpoints, which takes it off a facet or a corner.
PASSES = 3
# A chord shorter than this many ulps of its point has no room for a walk.
FLAT_ULPS = 4


class Outline(NamedTuple):
    """What the search needs to know of a set, as arrays that may be padded to a common size."""

    start: Array  # (n,)
    real: Array  # (n,) false on the padding
    rows: Array  # (p, n) the equalities
    targets: Array  # (p,)
    bracket: Array  # (2,) base-2 logarithms of the shortest and longest chord to look for
    fault: Array

    @staticmethod
    def of(region: ConvexSet) -> Outline:
        start = region.start
        # Squares of these lengths still fit the dtype.
        shortest, longest = linalg.tiny(start) * 2**8, 2**-8 / linalg.tiny(start)
        inner, outer = require_membership(region, "Sampling")[2:]
        least = shortest if inner is None else jnp.maximum(inner * linalg.ulp(start), shortest)
        most = longest if outer is None else jnp.minimum(2 * outer, longest)
        fault = earliest(region.fault(), first_status((~region.meets_equalities(start), Status.START_OUTSIDE)))
        bracket = jnp.log2(jnp.array([least, most], start.dtype))
        return Outline(start, jnp.ones(len(start), bool), *region.equality_rows(), bracket, fault)


class Seed(NamedTuple):
    points: Array  # (n, K) inside the set, but not yet uniform
    center: Array  # (n,) inside the set, and off its boundary
    plane: Echelon
    reach: Array  # the longest chord found
    tests: int  # membership tests spent
    status: Array


def seed(outline: Outline, inside: Callable[[Array], Array], span: int, count: int, noise: Noise) -> Seed:
    """`inside` tests points (n, k)."""
    start = outline.start
    plane = linalg.echelon(outline.rows, outline.targets, jnp.maximum(jnp.abs(start), linalg.tiny(start)))
    leads = pick(jnp.zeros_like(start), outline.real & ~plane.dependent, span, start.dtype)
    directions, live = plane.complete(leads), linalg.total(leads) > 0
    rays = jnp.concatenate([directions, -directions]).T
    shortest, longest = outline.bracket

    def chords(exponents: Array) -> Array:
        """(2, d) How far the set reaches ahead and behind."""
        return jnp.where(exponents > shortest, jnp.exp2(exponents), 0).reshape(2, span) * live

    def search(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """One halving. A pass begins by moving the point, and by trying the longest chord."""
        point, low = state
        depth = turn % (BISECTIONS + 1)
        ahead, behind = jnp.where(depth == 0, chords(low), 0)
        point += linalg.dot((ahead - behind) / 2, directions) / span
        low = jnp.where((depth == 0) & (low < longest), shortest, low)  # A ray that had no end is remembered.
        tried = jnp.minimum(low + (longest - shortest) * jnp.exp2(-depth.astype(low.dtype)), longest)
        tried = jnp.where(depth == 0, longest, tried)
        return point, jnp.where(inside(point[:, None] + jnp.exp2(tried) * rays), tried, low)

    center, low = lax.fori_loop(0, PASSES * (BISECTIONS + 1), search, (start, jnp.full(2 * span, shortest)))
    ahead, behind = chords(low)
    # A mean of points on the chords is inside, by convexity.
    moves = noise.uniform((span, count), start.dtype) * (behind + ahead)[:, None] - behind[:, None]
    points = jnp.column_stack([start, center, center[:, None] + linalg.dot(directions.T, moves) / span])
    verdicts = inside(points)
    points = jnp.where(verdicts, points, start[:, None])

    cramped = behind + ahead <= FLAT_ULPS * linalg.ulp(start) * linalg.dot(leads, jnp.abs(center))
    # Far from the origin a roomy set looks the same. The first mixing then reports the dtype as the cause.
    cramped &= linalg.dot(leads, jnp.abs(center)) < linalg.ulp(start) ** -0.5
    status = first_status(
        (outline.fault != RUNNING, outline.fault),
        (~verdicts[0], Status.START_OUTSIDE),
        (jnp.any((low.reshape(2, span) >= longest) & live), Status.UNBOUNDED),
        (jnp.any(cramped & live), Status.FLAT),
    )
    tests = PASSES * (BISECTIONS + 1) * 2 * span + len(verdicts)
    return Seed(points[:, 2:], points[:, 1], plane, jnp.max(behind + ahead), tests, status)
