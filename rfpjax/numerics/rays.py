"""Farkas's lemma for a monotone field on `Walls`: a ray that shows that there is no answer.

Let d be a direction in which the walls never end, and y ≥ 0 weights on the rows. At any answer z, d · (Mz + q) ≥ 0. But
over the whole set that is at most

    q · d + b · y + the most that (Mᵀd - Aᵀy) · z can be within the bounds.

If this is negative, there is no answer, and with d = 0 there is no point at all. A step of a path that has no end comes
to point along such a ray. Each equation must hold to the rounding of its own terms, so being far out shows nothing.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.quadratic_path import EXACT, FORGIVEN_ULPS, SOUND, Path, Point, Reading

# An entry of a step under this share of the largest, in the path's units, is no part of its ray.
NOISE = 1e-7
# The ray's equations hold to this many ulps of the data, or to the second many once the path has no gap left to close.
RAY_ULPS, SPENT_ULPS = 4, 256
# A least-squares fit falls along a weak direction by the root of its curvature. A ray's slope is this many times more.
STEEPER = 10
# The ray shows that the set is empty if its d is under this share of its y.
STILL = 1e-3


class Verdict(NamedTuple):
    is_ray: Array
    is_empty: Array  # if it is one


def examine(path: Path, point: Point, now: Reading, move: Point, is_spent: Array) -> Verdict:
    walls, matrix, normals, tiny = path.walls, path.matrix, now.normals, linalg.tiny(point.z)
    floor = jnp.where(walls.is_round, walls.centre - walls.axes, walls.flat.lower)
    ceiling = jnp.where(walls.is_round, walls.centre + walls.axes, walls.flat.upper)
    d = jnp.where(jnp.isinf(jnp.where(move.z > 0, ceiling, floor)), move.z, 0)
    y = path.parts(move.multiplier)[0]
    y = jnp.where(walls.flat.equal | (y[: len(walls.flat.rows)] > 0), y[: len(walls.flat.rows)], 0)
    normals, limits, equal = normals[: len(y)], walls.limits[: len(y)], walls.flat.equal
    d_sizes = jnp.abs(d) / (path.units + tiny)
    y_sizes = jnp.abs(y) * (linalg.dot(jnp.abs(normals), path.units) + jnp.abs(limits)) / path.first_mu
    d_size, y_size = linalg.largest(d_sizes), jnp.maximum(linalg.largest(y_sizes), 0)
    rounding = path.give * jnp.where(is_spent, SPENT_ULPS, RAY_ULPS).astype(d.dtype)
    noise = jnp.maximum(NOISE, rounding) * jnp.maximum(d_size, y_size)
    d, y = jnp.where(d_sizes > noise, d, 0), jnp.where(y_sizes > noise, y, 0)

    turned = linalg.dot(d, matrix)
    slopes = turned - linalg.dot(y, normals)
    turned_terms = linalg.dot(jnp.abs(d), jnp.abs(matrix))
    terms = turned_terms + linalg.dot(jnp.abs(y), jnp.abs(normals))
    # A slope that is only rounding is left out, and the ray must then fall by more than it could gain nearby.
    corner = jnp.where(jnp.abs(slopes) <= rounding * terms, 0, jnp.where(slopes > 0, ceiling, floor))
    nearby = jnp.abs(corner) + jnp.clip(now.sizes, STILL * path.units, path.units / STILL)
    growth = linalg.dot(normals, d)
    is_blocked = jnp.where(equal, jnp.abs(growth), growth) > rounding * linalg.dot(jnp.abs(normals), jnp.abs(d))
    most, size, bend, bend_size, blocks = linalg.total(
        jnp.stack(
            [
                jnp.concatenate(pair)
                for pair in (
                    (path.offset * d + slopes * corner, limits * y),
                    (jnp.abs(path.offset * d) + terms * nearby, jnp.abs(limits * y)),
                    (turned * d, 0 * y),
                    (turned_terms * jnp.abs(d), 0 * y),
                    (0 * d, is_blocked.astype(d.dtype)),
                )
            ]
        )
    )
    fall = -most / size
    is_straight = bend <= bend_size * jnp.minimum(STEEPER * path.level(EXACT), (fall / STEEPER) ** 2)
    return Verdict(
        (fall > jnp.maximum(FORGIVEN_ULPS / RAY_ULPS * rounding, path.level(SOUND))) & is_straight & (blocks == 0),
        d_size < STILL * y_size,
    )
