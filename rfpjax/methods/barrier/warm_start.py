"""Turns the answer to a similar game into a point that is near this game's path."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game
from rfpjax.methods.barrier import scouting
from rfpjax.methods.barrier.arena import Arena
from rfpjax.methods.barrier.course import Course, seated
from rfpjax.methods.barrier.scouting import Camp
from rfpjax.methods.barrier.softening import CROWDING
from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg, lu
from rfpjax.numerics.interior_point import FEW_WALLS
from rfpjax.numerics.pytree import select
from rfpjax.numerics.reductions import long_total
from rfpjax.sets.base import EQUALITY_TOLERANCE

# A given start is moved this share of the way to the middle, which leaves room for the answer to have moved.
# Where kinks or many rows can come into play, it is moved by the second share.
RETREAT, CORNERED_RETREAT = 1e-3, 1e-2
# The way to a given start is searched to 2⁻¹² of itself, so that one on a wall needs no more than that retreat.
HALVINGS = 12
# A large player's response is sought in this many tries. It is taken if it moves under this share of the way out.
TRIES, FEW_CROSSINGS = 24, 0.25


def near(game: Game, course: Course, camps: tuple[Camp, Camp], start: Pair, cold_mu: Array) -> tuple[Pair, Array]:
    """The players' vectors, and the mu at which they stand."""
    crowd = _crowd(course)
    least, warmth = CORNERED_RETREAT if crowd > 1 else RETREAT, crowd**CROWDING
    (x, x_share), (y, y_share) = (_approach(*parts, least) for parts in zip(course.arenas, camps, start, strict=True))
    vectors, mu, seat = (x, y), jnp.minimum(warmth * jnp.maximum(x_share, y_share), 1) * cold_mu, course.large
    if seat is None or not game.players[seat].affine or not _is_boxed(course.arenas[seat]):
        return vectors, mu
    gradient = course.slopes(vectors).gradients[seat]
    return seated(seat, _respond(course.arenas[seat], camps[seat], vectors[seat], gradient, mu), vectors[1 - seat]), mu


def _crowd(course: Course) -> int:
    """The most pieces or rows that vie for one point, or 1 if there are no kinks and few rows."""
    pieces = [kink.width for kink in course.payoff.kinks if not kink.is_norm]
    rows = [len(arena.weights.rows) for arena in course.arenas if len(arena.weights.rows) > FEW_WALLS]
    return max(1, *pieces, *rows, *(2 * bool(arena.region.lifts) for arena in course.arenas))


def _approach(arena: Arena, camp: Camp, start: Array, least: float) -> tuple[Array, Array]:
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
    left = jnp.where(sound, jnp.clip(jnp.maximum(2 * (1 - reached), 10 * astray), least, 1), 1)
    # A coordinate with no wall at all needs no room.
    return scouting.lifted(region, middle + (1 - (left if region.wall_shapes() or len(terms) else 0)) * way), left


def _is_boxed(arena: Arena) -> bool:
    region = arena.region
    return not region.lifts and region.bounded and all(wall.flat for wall in region.walls(region.start))


class _Search(NamedTuple):
    levels: Array  # the prices of the rows that are held
    step: Array  # the next change in them to try
    miss: Array  # of those rows, as a share of their terms
    tries: Array


def _respond(arena: Arena, camp: Camp, vector: Array, gradient: Array, mu: Array) -> Array:
    """The player's own point on the path, with its rows and equalities held as they are. Or else `vector`.

    When the data moves, some of many weights must cross from one bound to the other, and each would block a Newton
    step. Given the rows' prices, each weight's place has a closed form.
    """
    slacks, rates = arena.slacks(vector).bounds, arena.rates(vector, jnp.ones_like(vector))
    span = jnp.abs(camp.scouts - camp.vector).max(0) * len(vector) ** 0.5 + jnp.abs(vector - camp.vector)
    # The room below and above each coordinate. The set's width stands in for a bound that it lacks.
    nearness = [jnp.abs(arena.from_bounds(vector, (sign * rates > 0) / slacks)) for sign in (1, -1)]
    below, above = (jnp.where(arena.free, jnp.where(near > 0, 1 / near, span), 0) for near in nearness)
    width, force = below + above, mu * arena.weights.bounds.max()
    rows = jnp.concatenate([arena.plane, jax.jacrev(lambda at: arena.slacks(at).rows)(vector)])
    terms = linalg.dot(jnp.abs(rows), width) + linalg.tiny(vector)

    def place(levels: Array) -> tuple[Array, Array]:
        """The move, and its derivative in the slope."""
        slope = (gradient + linalg.dot(levels, rows)) * width / force
        share = 2 / (jnp.abs(slope) + 2 + jnp.hypot(slope, 2))  # of the width, from the bound that it leans on
        move = jnp.where(slope > 0, share * width - below, above - share * width)
        return move, width**2 / force / (share**-2 + (1 - share) ** -2)

    def balancing(softness: Array, excess: Array) -> Array:
        matrix = linalg.gram(rows * softness, rows)
        diagonal = jnp.diagonal(matrix)
        return lu.divide(excess, matrix + jnp.diag(jnp.where(diagonal > 0, diagonal * EQUALITY_TOLERANCE, 1)))

    def improve(old: _Search) -> _Search:
        move, softness = place(old.levels + old.step)
        excess = long_total(rows * move)
        miss = jnp.max(jnp.abs(excess) / terms)
        new = _Search(old.levels + old.step, balancing(softness, excess), miss, old.tries + 1)
        return select(miss < old.miss, new, old._replace(step=old.step / 4, tries=new.tries))

    levels, miss = jnp.zeros(len(rows), vector.dtype), jnp.zeros_like(mu)
    if len(rows):
        # At first, the coordinates that are off their bounds tell the prices.
        softness = (below * above / jnp.where(width > 0, width, 1)) ** 2
        first = _Search(
            levels, balancing(softness, -linalg.dot(rows, softness * gradient)), miss + jnp.inf, jnp.int32(0)
        )
        levels, _, miss, _ = lax.while_loop(
            lambda s: ~(s.miss <= EQUALITY_TOLERANCE / 10) & (s.tries < TRIES), improve, first
        )
    move = place(levels)[0]
    few = jnp.abs(move).sum() <= FEW_CROSSINGS * jnp.abs(vector - camp.vector).sum()
    inside = arena.region.inside(vector + move) & jnp.all(arena.slacks(vector + move).bounds > 0)
    return jnp.where((miss <= 10 * EQUALITY_TOLERANCE) & few & inside, vector + move, vector)
