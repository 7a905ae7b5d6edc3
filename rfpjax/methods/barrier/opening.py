"""The first point on the path: near the middle of the sets, or near the answer to a similar game."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Game, Request
from rfpjax.methods.barrier import scouting, warm_start
from rfpjax.methods.barrier.arena import Arena, Faces, weigh
from rfpjax.methods.barrier.contact import centred_prices
from rfpjax.methods.barrier.course import Course, Point
from rfpjax.methods.barrier.scouting import Camp
from rfpjax.methods.barrier.softening import Slopes, Softened
from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg
from rfpjax.sets import ConvexSet
from rfpjax.solution import RUNNING, Status, earliest, first_status


class Placement(NamedTuple):
    """A first point, with its prices."""

    point: Point
    mu: Array
    units: tuple[Array, ...]  # each kink's width for a mu of 1
    gradients: Pair
    value: Array


class Opening(NamedTuple):
    course: Course
    camps: tuple[Camp, Camp]
    middle: Placement
    weight: Array  # the barrier's gap for a mu of 1, or 1 if there is no barrier
    slacks: tuple[Faces, ...]  # in the middle of the sets
    extents: Pair  # how far each coordinate was seen to reach
    extremes: Array  # (2,) the least and greatest payoff seen
    status: Array


def open_play(game: Game, request: Request, large: int | None) -> Opening:
    camps = scouting.pitch(game.X), scouting.pitch(game.Y)
    x, y = (
        Arena.of(region, weigh(region, camp.vector, request.temperature is not None))
        for region, camp in zip((game.X, game.Y), camps, strict=True)
    )
    course, vectors = Course(Softened(game.payoff), (x, y), large), (camps[0].vector, camps[1].vector)
    slopes = course.slopes(vectors)

    # A ray in a random direction sees about 1/√n of what a slope can gain across the set.
    rays = [camp.scouts - camp.scouts.mean(0) for camp in camps]
    gains = [
        jnp.abs(linalg.dot(ray, slope[: ray.shape[1]])).mean() * ray.shape[1] ** 0.5
        for ray, slope in zip(rays, slopes.gradients, strict=True)
    ]
    seen = scouting.payoffs(game, camps)
    seen = jnp.where(jnp.isfinite(seen), seen, jnp.nan)
    weights = (leaf.sum() for arena in (x, y) for leaf in jax.tree.leaves(arena.weights))
    weight = jnp.maximum(sum(weights, jnp.zeros((), game.dtype)) + sum(course.payoff.weights), 1)
    middle = _place(request, course, vectors, slopes, (gains[0] + gains[1]) / weight, seen)
    status = earliest(fault(game.X), fault(game.Y), first_status((~_is_finite(middle), Status.NON_FINITE)))
    return Opening(
        course,
        camps,
        middle,
        weight,
        (x.slacks(vectors[0]), y.slacks(vectors[1])),
        (_extent(rays[0], x), _extent(rays[1], y)),
        jnp.stack([jnp.nanmin(seen), jnp.nanmax(seen)]),
        status,
    )


def place_near(game: Game, request: Request, opened: Opening, start: Pair) -> tuple[Placement, Array]:
    """The first point near a given start, and whether it is of any use."""
    vectors, mu = warm_start.near(game, opened.course, opened.camps, start, opened.middle.mu)
    placed = _place(request, opened.course, vectors, opened.course.slopes(vectors), mu, opened.middle.value)
    return placed, _is_finite(placed) & (mu < opened.middle.mu)


def _place(request: Request, course: Course, vectors: Pair, slopes: Slopes, mu: Array, earlier: Array) -> Placement:
    """The payoff is evaluated after `earlier`, as a user's LAPACK calls must not run at once."""
    (x, y), points = course.arenas, course.points(vectors)
    mu = jnp.maximum(mu, linalg.tiny(mu) ** 1.5)
    mu = mu if request.temperature is None else jnp.maximum(mu, request.temperature)
    units = course.payoff.units(slopes)
    blends = course.payoff.centred(slopes.pieces, [mu * unit for unit in units])
    prices = centred_prices(x, vectors[0], mu), centred_prices(y, vectors[1], mu)
    value = course.payoff.payoff(linalg.after(points[0], earlier), points[1])
    return Placement(Point(vectors, prices, (0 * x.targets, 0 * y.targets), blends), mu, units, slopes.gradients, value)


def _is_finite(placed: Placement) -> Array:
    return jnp.isfinite(placed.value + placed.mu)


def _extent(rays: Array, arena: Arena) -> Array:
    return linalg.pad(jnp.abs(rays).max(0) * rays.shape[1] ** 0.5, arena.size)


def fault(region: ConvexSet) -> Array:
    """An infinite bound is no fault here."""
    own, start = region.fault(), region.start
    own = jnp.where((own == Status.UNBOUNDED) & region.endless().any(), RUNNING, own)
    return earliest(own, first_status((~(region.inside(start) & region.on_plane(start)), Status.START_OUTSIDE)))
