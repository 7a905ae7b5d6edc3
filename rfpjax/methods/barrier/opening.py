"""The first point on the path: near the middle of the sets, or near the answer to a similar game."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Request
from rfpjax.methods.barrier import scouting
from rfpjax.methods.barrier.arena import Arena, Faces, weigh
from rfpjax.methods.barrier.contact import centred_prices
from rfpjax.methods.barrier.course import SIGNS, Course, Point
from rfpjax.methods.barrier.scouting import Camp
from rfpjax.methods.barrier.softening import Softened
from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg
from rfpjax.sets import ConvexSet
from rfpjax.solution import RUNNING, Status, earliest, first_status

# A given start is moved this share of the way to the middle, which leaves room for the answer to have moved.
RETREAT = 1e-3
# The way to a given start is searched to 2⁻¹² of itself, so that one on a wall needs no more than that retreat.
HALVINGS = 12


class Opening(NamedTuple):
    course: Course
    camps: tuple[Camp, Camp]
    point: Point
    mu: Array
    weight: Array  # the barrier's gap for a mu of 1, or 1 if there is no barrier
    units: tuple[Array, ...]  # each kink's width for a mu of 1
    gradients: Pair
    slacks: tuple[Faces, ...]  # in the middle of the sets
    extents: Pair  # how far each coordinate was seen to reach
    value: Array
    extremes: Array  # (2,) the least and greatest payoff seen
    status: Array


def open_play(game: Game, request: Request, large: int | None) -> tuple[Opening, Opening | None]:
    """The opening in the middle of the sets, and the one near the request's start if it has one."""
    camps = scouting.pitch(game.X), scouting.pitch(game.Y)
    x, y = (
        Arena.of(region, weigh(region, camp.vector, request.temperature is not None))
        for region, camp in zip((game.X, game.Y), camps, strict=True)
    )
    course = Course(Softened(game.payoff), (x, y), large)
    cold = _open(game, request, course, camps, (camps[0].vector, camps[1].vector), None)
    if request.start is None:
        return cold, None
    (x_vector, x_share), (y_vector, y_share) = map(_approach, course.arenas, camps, request.start)
    warm = _open(game, request, course, camps, (x_vector, y_vector), jnp.maximum(x_share, y_share) * cold.mu)
    return cold, warm


def _open(
    game: Game, request: Request, course: Course, camps: tuple[Camp, Camp], vectors: Pair, mu: Array | None
) -> Opening:
    (x, y), zero = course.arenas, jnp.zeros((), game.dtype)
    points = course.points(vectors)
    slopes = course.payoff.slopes(points, None)

    # A ray in a random direction sees about 1/√n of what a slope can gain across the set.
    rays = [camp.scouts - camp.scouts.mean(0) for camp in camps]
    gains = [
        jnp.abs(linalg.dot(ray, slope)).mean() * len(slope) ** 0.5
        for ray, slope in zip(rays, slopes.gradients, strict=True)
    ]
    seen = scouting.payoffs(game, camps)
    seen = jnp.where(jnp.isfinite(seen), seen, jnp.nan)
    extremes = jnp.stack([jnp.nanmin(seen), jnp.nanmax(seen)])
    weight = sum((leaf.sum() for arena in (x, y) for leaf in jax.tree.leaves(arena.weights)), zero)
    weight = jnp.maximum(weight + len(slopes.pieces), 1)
    mu = jnp.maximum((gains[0] + gains[1]) / weight if mu is None else mu, linalg.tiny(zero) ** 1.5)
    mu = mu if request.temperature is None else jnp.maximum(mu, request.temperature)

    units = course.payoff.units(slopes)
    blends = course.payoff.centred(slopes.pieces, [mu * unit for unit in units])
    prices = centred_prices(x, vectors[0], mu), centred_prices(y, vectors[1], mu)
    point = Point(vectors, prices, (0 * x.targets, 0 * y.targets), blends)
    gradients = tuple(linalg.pad(sign * g, len(v)) for sign, g, v in zip(SIGNS, slopes.gradients, vectors, strict=True))
    extents = tuple(
        linalg.pad(jnp.abs(ray).max(0) * ray.shape[1] ** 0.5, len(v)) for ray, v in zip(rays, vectors, strict=True)
    )
    value = game.payoff(linalg.after(points[0], seen), points[1])
    status = earliest(*map(_fault, (game.X, game.Y)), first_status((~jnp.isfinite(value + mu), Status.NON_FINITE)))
    slacks = x.slacks(camps[0].vector), y.slacks(camps[1].vector)
    return Opening(course, camps, point, mu, weight, units, gradients, slacks, extents, value, extremes, status)  # type: ignore[arg-type]


def _fault(region: ConvexSet) -> Array:
    """An infinite bound is no fault here."""
    fault, start = region.fault(), region.start
    fault = jnp.where((fault == Status.UNBOUNDED) & region.endless().any(), RUNNING, fault)
    return earliest(fault, first_status((~(region.inside(start) & region.on_plane(start)), Status.START_OUTSIDE)))


def _approach(arena: Arena, camp: Camp, start: Array) -> tuple[Array, Array]:
    """A vector on the way from the middle to `start` that is well inside, and the share of the way that is left."""
    region, middle = arena.region, arena.point(camp.vector)
    way = jnp.where(arena.point(arena.free), start - middle, 0)
    way, sound = jnp.nan_to_num(way, posinf=0, neginf=0), jnp.isfinite(way).all()

    def halve(index: Array, share: Array) -> Array:
        trial = share + jnp.exp2(-1 - index.astype(share.dtype))
        return jnp.where(region.inside(middle + trial * way), trial, share)

    reached = lax.fori_loop(0, HALVINGS, halve, jnp.zeros((), way.dtype)) + 2.0**-HALVINGS
    # Far off the equalities, the way back to them could lead through a wall.
    terms = jnp.abs(arena.plane * camp.vector).sum(1) + jnp.abs(arena.plane[:, : len(way)] * way).sum(1)
    astray = jnp.max(jnp.abs(arena.drift(linalg.pad(middle + way, arena.size))) / (terms + linalg.tiny(way)), initial=0)
    left = jnp.where(sound, jnp.clip(jnp.maximum(2 * (1 - reached), 10 * astray), RETREAT, 1), 1)
    # A coordinate with no wall at all needs no room.
    return scouting.lifted(region, middle + (1 - (left if region.wall_shapes() or len(terms) else 0)) * way), left
