"""The ellipsoid method for saddle points, with separation from membership queries alone. Jitted, in float64.

The answer is the better of the last feasible centre and the accuracy certificate of Nemirovski, Onn and Rothblum, found
here by one backward pass.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from benchmarks.peers.ellipsoid_games import Problem


class Separation(NamedTuple):
    bisections: int  # halvings that find the boundary along a ray
    step: float  # of the differences that then give its normal


# No search: the cut is a violated facet, for a game that lists them.
EXACT = Separation(0, 0.0)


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


def _separator(game: Problem, seat: int, point: Array, separation: Separation) -> Array:
    """The gradient of the set's gauge at an outside point, by differences."""
    if separation == EXACT:
        return game.violated(seat, point)
    size = len(point)
    center = jnp.full(size, game.middle)
    ray = point - center
    rays = game.radius * (ray / jnp.linalg.norm(ray) + separation.step * jnp.eye(size + 1, size))

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        low, width = state
        return jnp.where(game.inside(seat, center + (low + width)[:, None] * rays), low + width, low), width / 2

    gauge = 1 / lax.fori_loop(0, separation.bisections, halve, (jnp.zeros(size + 1), jnp.array(0.5)))[0]
    return gauge[:-1] - gauge[-1]


def begin(game: Problem) -> Ellipsoid:
    return Ellipsoid(jnp.full(2 * game.size, game.middle), 2**0.5 * game.radius * jnp.eye(2 * game.size))


@functools.partial(jax.jit, static_argnums=(2, 3))
def advance(game: Problem, start: Ellipsoid, steps: int, separation: Separation) -> tuple[Ellipsoid, Cuts]:
    rows, size = game.size, len(start.center)

    def cut(ellipsoid: Ellipsoid, _: None) -> tuple[Ellipsoid, Cuts]:
        z, shape = ellipsoid
        kind = jnp.where(game.inside(0, z[:rows]), jnp.where(game.inside(1, z[rows:]), 0, 2), 1)
        branches = [
            lambda z: game.field(z[:rows], z[rows:]),
            lambda z: jnp.pad(_separator(game, 0, z[:rows], separation), (0, size - rows)),
            lambda z: jnp.pad(_separator(game, 1, z[rows:], separation), (rows, 0)),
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


def answer(game: Problem, end: Ellipsoid, stages: Sequence[Cuts]) -> tuple[Array, Array]:
    """Two candidates for x and two for y, from the cuts of successive calls of `advance`."""
    thinnest, zeros = jnp.linalg.svd(end.shape)[0][:, -1], jnp.zeros_like(end.center)
    certificate = _Certificate(jnp.stack([thinnest, -thinnest]), zeros, zeros[0], zeros + jnp.nan)
    certificate = functools.reduce(_unwind, reversed(stages), certificate)
    points = jnp.stack([certificate.total / certificate.weight, certificate.last])
    return points[:, : game.size], points[:, game.size :]


def tests(game: Problem, cuts: Cuts, separation: Separation) -> int:
    """The membership tests that the cuts took."""
    return 2 * len(cuts.feasible) + int((~cuts.feasible).sum()) * separation.bisections * (game.size + 1)


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve(game: Problem, steps: int, separation: Separation) -> tuple[Array, Array]:
    end, cuts = advance(game, begin(game), steps, separation)
    return answer(game, end, [cuts])
