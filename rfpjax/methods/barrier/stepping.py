"""One Newton step along the path: its direction, and a length that keeps it inside and its model true."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.methods.barrier.arena import Faces
from rfpjax.methods.barrier.blends import Local
from rfpjax.methods.barrier.contact import Change, Contact
from rfpjax.methods.barrier.course import Course, Point
from rfpjax.methods.barrier.newton import Equations, Unknowns
from rfpjax.methods.barrier.softening import Slopes
from rfpjax.methods.barrier.tethers import Tether
from rfpjax.methods.base import Pair
from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import Shares, corrected
from rfpjax.numerics.pytree import joined, parted, select

# A step leaves each slack and price this share of itself, to first order.
BOUNDARY_SHARE = 0.02
# A curved wall may take all but this share of the slack that its tangent foretold.
FORETOLD_SHARE = 0.3
# The gradients may change along a step by this many times what the whole step's curvature foretold.
OVERSHOOT = 1.5
# A step that fails is shortened by this factor, and by a further one for each failure after the first few.
BACKTRACK, QUICK_AFTER, MOST_TRIES = 0.6, 3, 16
# A step is noise if rounding in its curvature could hide this many times all that it may gain.
WILD = 1e3


class Direction(NamedTuple):
    start: Point  # with its prices restrained
    contacts: tuple[Contact, ...]
    equations: Equations
    moves: tuple[Unknowns, ...]
    walls: tuple[Change, ...]
    kinks: tuple[tuple[Array, Array], ...]
    pulls: tuple[Array, ...]  # how each player's own move changes its gradient
    decrement: Array  # the move's squared length, in the metric of all the curvatures
    room: Array  # the longest step, up to 1, that the slacks and prices allow to first order

    @staticmethod
    def of(
        course: Course, point: Point, mus: Pair, spans: Sequence[Pair], tethers: Sequence[Tether], moving: Array
    ) -> Direction:
        """From the path at `mus[0]` to the path at `mus[1]`, while each kink's width goes across its span.

        Unless `moving`, it is instead each player's step towards its own best response, at the present products.
        """
        contacts = tuple(Contact.at(*parts, mus[0]) for parts in zip(course.arenas, *point[:2], strict=True))
        course = course._replace(arenas=(contacts[0].arena, contacts[1].arena))
        point = point._replace(prices=(contacts[0].prices, contacts[1].prices))
        pieces = course.payoff.value(course.points(point.vectors), point.blends)[1]
        locals_ = course.payoff.at(point.blends, pieces)
        point = point._replace(blends=tuple(local.restrained(s[0]) for local, s in zip(locals_, spans, strict=True)))
        locals_ = course.payoff.at(point.blends, pieces)
        widths = [jnp.where(moving, span[1], local.width) for local, span in zip(locals_, spans, strict=True)]

        equations = Equations.at(course, point, contacts, widths, tethers, moving)
        products = joined((part.products for part in (*contacts, *locals_)), mus[0].dtype)
        aims = [*(contact.aims(mus[1]) for contact in contacts), *(width.ravel() for width in widths)]

        def towards(solve: Callable[[Array], Array], raised: Array) -> tuple[_Move, Shares]:
            return _move(equations, point, contacts, parted(raised, [len(aim) for aim in aims]), moving, solve)

        (moves, walls, kinks, gradients), shares = corrected(
            equations.system.matrix, towards, products, joined(aims, products.dtype), active=moving
        )
        equations = equations._replace(
            slopes=equations.slopes._replace(gradients=gradients or equations.slopes.gradients)
        )
        pulls = tuple(equations.pull(seat, move) for seat, move in enumerate(moves))
        bends = [
            jnp.abs(jnp.sum(move.vector * pull) + w.strain) for move, pull, w in zip(moves, pulls, walls, strict=True)
        ]
        return Direction(
            point, contacts, equations, moves, walls, kinks, pulls, bends[0] + bends[1], shares.room(1 - BOUNDARY_SHARE)
        )

    @property
    def locals(self) -> list[Local]:
        return self.equations.course.payoff.at(self.start.blends, self.equations.slopes.pieces)

    @property
    def blurs(self) -> Array:
        """(2,) How much of each player's decrement is one ulp of the curvatures of its coordinates with no end."""
        parts = zip(self.equations.course.arenas, self.equations.bends, self.moves, strict=True)
        totals = [jnp.sum(bends * move.vector**2, where=arena.endless) for arena, bends, move in parts]
        return linalg.ulp(self.room) * jnp.stack(totals)

    def is_wild(self, gap: Array) -> Array:
        """Whether the step divides by a curvature that rounding has cancelled. `gap` is the barrier's."""
        x, y = (jnp.abs(m.vector * left).sum() for m, left in zip(self.moves, self.equations.residuals, strict=True))
        return self.blurs.sum() > WILD * (x + y + gap)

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


class _Move(NamedTuple):
    moves: tuple[Unknowns, ...]
    walls: tuple[Change, ...]
    kinks: tuple[tuple[Array, Array], ...]
    gradients: Pair | None  # at the aimed widths, if there are kinks


def _move(
    equations: Equations,
    point: Point,
    contacts: Sequence[Contact],
    aims: Sequence[Array],
    moving: Array,
    solve: Callable[[Array], Array],
) -> tuple[_Move, Shares]:
    """Solve the equations for `aims`: the products of each player's walls, and then of each kink."""
    course, slopes, residuals = equations.course, equations.slopes, equations.residuals
    locals_ = course.payoff.at(point.blends, slopes.pieces)
    widths = [aim.reshape(local.width.shape) for aim, local in zip(aims[2:], locals_, strict=True)]
    if widths:
        slopes = course.slopes(point.vectors, point.blends, widths)
        residuals = course.residuals(point, slopes)
    asks = [contact.asks(aim, moving) for contact, aim in zip(contacts, aims, strict=False)]
    rights = [
        Unknowns(
            jnp.where(c.arena.free, c.arena.from_bounds(c.vector, ask[0]) - residual, 0),
            -c.arena.drift(c.vector) * moving,
            ask[1],
        )
        for c, ask, residual in zip(contacts, asks, residuals, strict=True)
    ]
    moves = tuple(equations.solve(rights, solve))
    rows, creased = zip(*(equations.split(seat, move.rows) for seat, move in enumerate(moves)), strict=True)
    walls = tuple(
        c.change(move.vector, own, ask) for c, move, own, ask in zip(contacts, moves, rows, asks, strict=True)
    )
    shifts = course.shifts(point, (moves[0].vector, moves[1].vector))
    for creases, own in zip(equations.creases, creased, strict=True):
        shifts = creases.sharpened(shifts, own)
    kinks = tuple(local.change(*parts) for local, *parts in zip(locals_, widths, shifts, strict=True))
    shares = [contact.shares(change) for contact, change in zip(contacts, walls, strict=True)]
    shares += [local.shares(change) for local, change in zip(locals_, kinks, strict=True)]
    return _Move(moves, walls, kinks, slopes.gradients if widths else None), Shares.join(*shares)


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
        slopes = course.slopes(select(inside, point.vectors, direction.start.vectors), point.blends)
        turn = jnp.zeros_like(length)
        for move, new, old, aim in zip(direction.moves, slopes.gradients, before, aimed.gradients, strict=True):
            turn += jnp.sum(move.vector * (new - (old + length * (aim - old) if point.blends else aim)))
        point = point._replace(
            vectors=(course.arenas[0].plain(point.vectors[0]), course.arenas[1].plain(point.vectors[1]))
        )
        return Landing(length, point, slacks, slopes), inside & (turn <= OVERSHOOT * direction.decrement + allowance)

    def retry(state: tuple[Landing, Array, Array, Array]) -> tuple[Landing, Array, Array, Array]:
        _, _, length, tries = state
        landing, passed = attempt(length)
        shorter = length * BACKTRACK ** jnp.maximum(tries - QUICK_AFTER + 2, 1).astype(length.dtype)
        return landing, passed | (length == 0), jnp.where(tries < MOST_TRIES, shorter, 0), tries + 1

    blank, no = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, longest))
    return lax.while_loop(lambda state: ~state[1], retry, (blank, no, jnp.nan_to_num(longest), jnp.int32(0)))[0]
