"""The ellipsoid method for saddle points, with separation from membership queries alone. Jitted, in float64.

Each set is a simplex without its last coordinate, so that it has volume. The answer is the better of the last
feasible centre and the accuracy certificate of Nemirovski, Onn and Rothblum, found here by one backward pass.
"""

from __future__ import annotations

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

# Halvings that find the boundary along a ray, and the step of the differences that then give its normal.
BISECTIONS, STEP = 36, 1e-5


def _inside(points: Array) -> Array:
    return jnp.all(points >= 0, -1) & (points.sum(-1) <= 1)


def _whole(point: Array) -> Array:
    return jnp.append(point, 1 - point.sum())


def _separator(point: Array) -> Array:
    """The gradient of the set's gauge at an outside point, by differences."""
    size = len(point)
    center = jnp.full(size, 1 / (size + 1))
    ray = point - center
    rays = ray / jnp.linalg.norm(ray) + STEP * jnp.eye(size + 1, size)

    def halve(index: Array, low: Array) -> Array:
        trial = low + 0.5 ** (index + 1)
        return jnp.where(_inside(center + trial[:, None] * rays), trial, low)

    gauge = 1 / lax.fori_loop(0, BISECTIONS, halve, jnp.zeros(size + 1))
    return gauge[:-1] - gauge[-1]


@functools.partial(jax.jit, static_argnums=1)
def solve(A: Array, steps: int) -> tuple[Any, Any, Array]:
    """Two candidates for x, two for y, and the number of membership tests."""
    rows, size = len(A) - 1, sum(A.shape) - 2

    def field(z: Array) -> Array:
        costs, gains = A @ _whole(z[rows:]), _whole(z[:rows]) @ A
        return jnp.concatenate([costs[:-1] - costs[-1], gains[-1] - gains[:-1]])

    def cut(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Any]:
        z, shape = state
        kind = jnp.where(_inside(z[:rows]), jnp.where(_inside(z[rows:]), 0, 2), 1)
        branches = [
            field,
            lambda z: jnp.pad(_separator(z[:rows]), (0, size - rows)),
            lambda z: jnp.pad(_separator(z[rows:]), (rows, 0)),
        ]
        normal = lax.switch(kind, branches, z)
        length = jnp.linalg.norm(normal @ shape)
        direction = normal @ shape / length
        axis, wide = shape @ direction, size / (size**2 - 1) ** 0.5
        after = z - axis / (size + 1), wide * shape + (size / (size + 1) - wide) * jnp.outer(axis, direction)
        return after, (z, kind == 0, normal, axis / length)

    start = jnp.full(size, 1 / (rows + 1)), 2**0.5 * jnp.eye(size)
    (_, shape), (centers, feasible, normals, duals) = lax.scan(cut, start, length=steps)

    def unwind(forms: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = jnp.maximum(forms @ step[1], 0)
        return forms - weights[:, None] * step[0], weights.sum()

    thinnest = jnp.linalg.svd(shape)[0][:, -1]
    weights = feasible * lax.scan(unwind, jnp.stack([thinnest, -thinnest]), (normals, duals), reverse=True)[1]
    points = jnp.stack([weights @ centers / weights.sum(), centers[jnp.argmax(feasible * jnp.arange(steps))]])
    tests = 2 * steps + (~feasible).sum() * BISECTIONS * (rows + 1)
    return jax.vmap(_whole)(points[:, :rows]), jax.vmap(_whole)(points[:, rows:]), tests
