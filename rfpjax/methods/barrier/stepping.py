"""One Newton step along the path: its direction, and a length that keeps it inside and its model true."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.methods.barrier.arena import Faces
from rfpjax.methods.barrier.contact import Change, Contact
from rfpjax.methods.barrier.newton import Course, Equations, Point, Unknowns
from rfpjax.methods.barrier.softening import Local, Slopes
from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import select

# A step leaves each slack and price this share of itself, to first order.
BOUNDARY_SHARE = 0.02
# A curved wall may take all but this share of the slack that its tangent foretold.
FORETOLD_SHARE = 0.3
# The gradients may change along a step by this many times what the whole step's curvature foretold.
OVERSHOOT = 1.5
# A step that fails is shortened by this factor, and by a further one for each failure after the first few.
BACKTRACK, QUICK_AFTER, MOST_TRIES = 0.6, 3, 16


class Direction(NamedTuple):
    start: Point  # with its prices restrained
    contacts: tuple[Contact, ...]
    equations: Equations
    moves: tuple[Unknowns, ...]
    walls: tuple[Change, ...]
    kinks: tuple[tuple[Array, Array], ...]
    pulls: tuple[Array, ...]  # how each player's own move changes its gradient
    decrement: Array  # the move's squared length, in the metric of all the curvatures

    @staticmethod
    def of(
        course: Course, point: Point, mus: Pair, spans: Sequence[Pair], anchors: Sequence[Array], moving: Array
    ) -> Direction:
        """From the path at `mus[0]` to the path at `mus[1]`, while each kink's width goes across its span.

        Unless `moving`, it is instead each player's step towards its own best response, at the present products.
        """
        contacts = tuple(Contact.at(*parts, mus[0]) for parts in zip(course.arenas, *point[:2], strict=True))
        point = point._replace(prices=(contacts[0].prices, contacts[1].prices))
        pieces = course.payoff.value(course.points(point.vectors), point.blends)[1]
        locals_ = course.payoff.at(point.blends, pieces)
        point = point._replace(blends=tuple(local.restrained(s[0]) for local, s in zip(locals_, spans, strict=True)))
        locals_ = course.payoff.at(point.blends, pieces)
        widths = [jnp.where(moving, span[1], local.width) for local, span in zip(locals_, spans, strict=True)]

        equations = Equations.at(course, point, contacts, widths, anchors, moving)
        aims = [contact.aims(mus[1], moving) for contact in contacts]
        rights = [
            Unknowns(
                jnp.where(c.arena.free, c.from_bounds(aim[0]) - residual, 0), -c.arena.drift(c.vector) * moving, aim[1]
            )
            for c, aim, residual in zip(contacts, aims, equations.residuals, strict=True)
        ]
        moves = tuple(equations.solve(rights))
        walls = tuple(c.change(move.vector, move.rows, aim) for c, move, aim in zip(contacts, moves, aims, strict=True))
        shifts = jax.jvp(
            lambda vectors: course.payoff.value(course.points(vectors), point.blends)[1],
            (point.vectors,),
            ((moves[0].vector, moves[1].vector),),
        )[1]
        kinks = tuple(local.change(*parts) for local, *parts in zip(locals_, widths, shifts, strict=True))
        pulls = tuple(
            equations.pull(seat, move.vector) + anchors[seat] * move.vector for seat, move in enumerate(moves)
        )
        bends = [
            jnp.abs(jnp.sum(move.vector * pull)) + w.strain for move, pull, w in zip(moves, pulls, walls, strict=True)
        ]
        return Direction(point, contacts, equations, moves, walls, kinks, pulls, bends[0] + bends[1])

    @property
    def locals(self) -> list[Local]:
        return self.equations.course.payoff.at(self.start.blends, self.equations.slopes.pieces)

    def room(self) -> Array:
        """The longest step, up to 1, that the slacks and prices allow to first order."""
        shares = [contact.shares(change) for contact, change in zip(self.contacts, self.walls, strict=True)]
        shares += [local.shares(change) for local, change in zip(self.locals, self.kinks, strict=True)]
        return (1 - BOUNDARY_SHARE) / jnp.max(-jnp.concatenate(shares), initial=1 - BOUNDARY_SHARE)

    def moved(self, length: Array) -> Point:
        def add(old: Array, change: Array) -> Array:
            return old + jnp.where(length > 0, length * change, 0)

        start = self.start
        changes = (
            tuple(m.vector for m in self.moves),
            tuple(w.prices for w in self.walls),
            tuple(m.levels for m in self.moves),
        )
        blends = tuple(local.moved(change, length) for local, change in zip(self.locals, self.kinks, strict=True))
        vectors, prices, levels = jax.tree.map(add, start[:3], changes)
        return Point(vectors, prices, levels, select(length > 0, blends, start.blends))


class Landing(NamedTuple):
    length: Array
    point: Point
    slacks: tuple[Faces, ...]
    slopes: Slopes


def land(direction: Direction, longest: Array, before: Pair, allowance: Array) -> Landing:
    """The longest step that passes, down to none. `before` holds the gradients that the last landing found."""
    course, aimed = direction.equations.course, direction.equations.slopes

    def attempt(length: Array) -> tuple[Landing, Array]:
        point = direction.moved(length)
        slacks = tuple(arena.slacks(vector) for arena, vector in zip(course.arenas, point.vectors, strict=True))
        kept = [
            c.kept(slack, change, length)
            for c, slack, change in zip(direction.contacts, slacks, direction.walls, strict=True)
        ]
        inside = jnp.all(jnp.concatenate(kept) >= FORETOLD_SHARE)
        for arena, vector in zip(course.arenas, point.vectors, strict=True):
            inside &= arena.region.inside(
                arena.point(linalg.after(vector, inside) if arena.region.calls_lapack else vector)
            )
        # The payoff never sees a point outside the sets, where it may be NaN or may not end.
        slopes = course.slopes(point._replace(vectors=select(inside, point.vectors, direction.start.vectors)))
        turn = jnp.zeros_like(length)
        for move, new, old, aim in zip(direction.moves, slopes.gradients, before, aimed.gradients, strict=True):
            turn += jnp.sum(move.vector * (new - (old + length * (aim - old) if point.blends else aim)))
        return Landing(length, point, slacks, slopes), inside & (turn <= OVERSHOOT * direction.decrement + allowance)

    def retry(state: tuple[Landing, Array, Array, Array]) -> tuple[Landing, Array, Array, Array]:
        _, _, length, tries = state
        landing, passed = attempt(length)
        shorter = length * BACKTRACK ** jnp.maximum(tries - QUICK_AFTER + 2, 1).astype(length.dtype)
        return landing, passed | (length == 0), jnp.where(tries < MOST_TRIES, shorter, 0), tries + 1

    blank, no = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, longest))
    return lax.while_loop(lambda state: ~state[1], retry, (blank, no, jnp.nan_to_num(longest), jnp.int32(0)))[0]
