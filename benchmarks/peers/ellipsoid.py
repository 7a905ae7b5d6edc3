"""The ellipsoid method for saddle points, with separation from membership queries alone. Jitted, in float64.

Each set is a simplex without its last coordinate, so that it has volume. The answer is the better of the last
feasible centre and the accuracy certificate of Nemirovski, Onn and Rothblum, found here by one backward pass.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Separation(NamedTuple):
    bisections: int  # halvings that find the boundary along a ray
    step: float  # of the differences that then give its normal


class Ellipsoid(NamedTuple):
    center: Array  # (n,) both players' points, joined
    shape: Array  # (n, n) maps the unit ball onto it


class Cuts(NamedTuple):
    centers: Array  # (T, n)
    feasible: Array  # (T,)
    normals: Array  # (T, n)
    duals: Array  # (T, n) a linear form's product with one is the weight that it puts on the cut


class _Certificate(NamedTuple):
    forms: Array  # (2, n) what is left to explain of the ellipsoid's thinnest direction, and of its opposite
    total: Array  # (n,) the weighted sum of feasible centres
    weight: Array
    last: Array  # (n,) the last feasible centre, or NaN


def _inside(points: Array) -> Array:
    return jnp.all(points >= 0, -1) & (points.sum(-1) <= 1)


def _whole(point: Array) -> Array:
    return jnp.append(point, 1 - point.sum())


def _separator(point: Array, separation: Separation) -> Array:
    """The gradient of the set's gauge at an outside point, by differences."""
    size = len(point)
    center = jnp.full(size, 1 / (size + 1))
    ray = point - center
    rays = ray / jnp.linalg.norm(ray) + separation.step * jnp.eye(size + 1, size)

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = state
        return jnp.where(_inside(center + (low + width)[:, None] * rays), low + width, low), width / 2

    gauge = 1 / lax.fori_loop(0, separation.bisections, halve, (jnp.zeros(size + 1), jnp.array(0.5)))[0]
    return gauge[:-1] - gauge[-1]


def begin(A: Array) -> Ellipsoid:
    size = sum(A.shape) - 2
    return Ellipsoid(jnp.full(size, 1 / len(A)), 2**0.5 * jnp.eye(size))


@functools.partial(jax.jit, static_argnums=(2, 3))
def advance(A: Array, start: Ellipsoid, steps: int, separation: Separation) -> tuple[Ellipsoid, Cuts]:
    rows, size = len(A) - 1, len(start.center)

    def field(z: Array) -> Array:
        costs, gains = A @ _whole(z[rows:]), _whole(z[:rows]) @ A
        return jnp.concatenate([costs[:-1] - costs[-1], gains[-1] - gains[:-1]])

    def cut(ellipsoid: Ellipsoid, _: None) -> tuple[Ellipsoid, Cuts]:
        z, shape = ellipsoid
        kind = jnp.where(_inside(z[:rows]), jnp.where(_inside(z[rows:]), 0, 2), 1)
        branches = [
            field,
            lambda z: jnp.pad(_separator(z[:rows], separation), (0, size - rows)),
            lambda z: jnp.pad(_separator(z[rows:], separation), (rows, 0)),
        ]
        normal = lax.switch(kind, branches, z)
        length = jnp.linalg.norm(normal @ shape)
        direction = normal @ shape / length
        axis, wide = shape @ direction, size / (size**2 - 1) ** 0.5
        shape = wide * shape + (size / (size + 1) - wide) * jnp.outer(axis, direction)
        return Ellipsoid(z - axis / (size + 1), shape), Cuts(z, kind == 0, normal, axis / length)

    return lax.scan(cut, start, length=steps)


@jax.jit
def _unwind(certificate: _Certificate, cuts: Cuts) -> _Certificate:
    def explain(forms: Array, cut: tuple[Array, Array]) -> tuple[Array, Array]:
        weights = jnp.maximum(forms @ cut[1], 0)
        return forms - weights[:, None] * cut[0], weights.sum()

    forms, weights = lax.scan(explain, certificate.forms, (cuts.normals, cuts.duals), reverse=True)
    weights *= cuts.feasible
    latest = cuts.centers[jnp.argmax(cuts.feasible * jnp.arange(len(weights)))]
    last = jnp.where(jnp.isnan(certificate.last) & cuts.feasible.any(), latest, certificate.last)
    return _Certificate(forms, certificate.total + weights @ cuts.centers, certificate.weight + weights.sum(), last)


def answer(A: Array, end: Ellipsoid, stages: Sequence[Cuts]) -> tuple[Array, Array]:
    """Two candidates for x and two for y, from the cuts of successive calls of `advance`."""
    thinnest, zeros = jnp.linalg.svd(end.shape)[0][:, -1], jnp.zeros_like(end.center)
    certificate = _Certificate(jnp.stack([thinnest, -thinnest]), zeros, zeros[0], zeros + jnp.nan)
    certificate = functools.reduce(_unwind, reversed(stages), certificate)
    points = jnp.stack([certificate.total / certificate.weight, certificate.last])
    return jax.vmap(_whole)(points[:, : len(A) - 1]), jax.vmap(_whole)(points[:, len(A) - 1 :])


def tests(A: Array, cuts: Cuts, separation: Separation) -> int:
    """The membership tests that the cuts took."""
    return 2 * len(cuts.feasible) + int((~cuts.feasible).sum()) * separation.bisections * len(A)


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve(A: Array, steps: int, separation: Separation) -> tuple[Array, Array]:
    end, cuts = advance(A, begin(A), steps, separation)
    return answer(A, end, [cuts])
