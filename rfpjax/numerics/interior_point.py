"""The interior-point core: one loop that follows any central path, and the path of an affine field on a polytope.

The field is `M z + q`, and monotone. With M = 0 that is a linear program, and with M skew a bilinear game.
The central path has `slack * price = mu`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg
from rfpjax.numerics.facets import Facets as Facets
from rfpjax.numerics.pytree import joined, select

# The share of the way to the boundary that one step may go.
STEP_SHARE = 0.99
# After a step shorter than this, the next one only centres: Mehrotra's corrector can stall off the path.
SHORT_STEP = 0.1
# A path takes 5 to 40 steps. The cap is for those that break down.
MAX_STEPS = 100
# The two sides of a thinner band would start with huge prices that cancel, and round away the rest.
LEAST_SLACK = 1e-2
# A path is spent when what the barrier adds to the gap is under this share of the rounding in it.
SPENT = 1e-3
# A gap within this many times the allowance for rounding is as small as the dtype can be relied on to make it.
NOISE = 4

# A step is corrected up to this many times, until this share of it is free. Each try looks this much further.
CORRECTIONS, LONG_ENOUGH, AMBITION = 3, 0.9, 0.3
# A correction leaves alone the products that would land within this factor of their aims.
NEAR_PATH = 2.0
# With no more walls than this, one is seldom in another's way, and correctors are not worth compiling.
FEW_WALLS = 8

Point = TypeVar("Point")
Move = TypeVar("Move")


class Progress(NamedTuple, Generic[Point]):
    """Where `follow` stands."""

    point: Point  # the newest
    last: Array  # the length of the step that led to it
    best: Point
    error: Array  # of the best
    steps: Array
    capped: Array  # the steps ran out while the path went on
    notes: Any


def follow(
    first: Point,
    step: Callable[[Point, Array], tuple[Point, Array]],
    error: Callable[[Point], Array],
    tolerance: Array | float,
    alive: Callable[[Point], Array],
    *,
    max_steps: int = MAX_STEPS,
    notes: Any = None,
    note: Callable[[Progress[Point]], Any] = lambda progress: None,
) -> Progress[Point]:
    """Step along a path until the least `error` is within `tolerance`, the point is not `alive`, or the steps run out.

    `step(point, last)` gives the next point and the step's length, from the last step's. A point is any pytree.
    After each step, `note(progress)` replaces the `notes`.
    """

    def unfinished(progress: Progress[Point]) -> Array:
        return (progress.error > tolerance) & alive(progress.point)

    def advance(old: Progress[Point]) -> Progress[Point]:
        point, last = step(old.point, old.last)
        now = error(point)
        best, least = select(now < old.error, (point, now), (old.best, old.error))
        new = old._replace(point=point, last=last, best=best, error=least, steps=old.steps + 1)
        return new._replace(notes=note(new))

    least = error(first)
    start = Progress(first, jnp.ones_like(least), first, least, jnp.int32(0), jnp.bool_(False), notes)
    end = lax.while_loop(lambda progress: unfinished(progress) & (progress.steps < max_steps), advance, start)
    return end._replace(capped=unfinished(end))


class Shares(NamedTuple):
    """How a whole step changes each wall's slack and price, as shares of themselves."""

    slacks: Array
    prices: Array

    @staticmethod
    def join(*parts: Shares) -> Shares:
        return Shares(*(joined(column, column[0].dtype) for column in zip(*parts, strict=True)))

    def room(self, share: float = 1.0) -> Array:
        """The longest step, up to 1, that goes this share of the way to the first slack or price that would vanish."""
        return share / jnp.max(-jnp.minimum(self.slacks, self.prices), initial=share)


def corrected(
    matrix: Array,
    towards: Callable[[Callable[[Array], Array], Array], tuple[Move, Shares]],
    products: Array,
    aims: Array,
    active: Array | bool = True,
) -> tuple[Move, Shares]:
    """Newton's move from the walls' `products` to their `aims`, lengthened by Gondzio's correctors if `active`.

    `towards(solve, extra)` gives the move that aims each product higher by `extra`, where `solve` divides by `matrix`.
    A few walls that block a step are aimed so that they would not, for the price of a solve with the same factors.
    One whose product is given as 0 is never corrected.
    """
    if len(products) <= FEW_WALLS:
        return towards(lambda right: linalg.divide(right, matrix), jnp.zeros_like(products))
    solve = linalg.factorise(matrix)

    def attempt(old: _Correcting[Move]) -> _Correcting[Move]:
        move, shares = towards(solve, old.extra)
        room = shares.room()
        length = jnp.minimum(room + room / 2 + AMBITION, 1)
        landed = products * (1 + length * shares.slacks) * (1 + length * shares.prices)
        extra = jnp.maximum(jnp.clip(landed, aims / NEAR_PATH, aims * NEAR_PATH) - landed, -NEAR_PATH * aims)
        extra = old.extra + jnp.where(products > 0, extra, 0)
        better = (old.tries == 0) | (room > old.room)
        going = better & (room < LONG_ENOUGH) & (old.tries < CORRECTIONS) & active
        return _Correcting(select(better, (move, shares), old.best), room, extra, old.tries + 1, going)

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: towards(solve, products)))
    first = _Correcting(blank, jnp.zeros((), aims.dtype), jnp.zeros_like(aims), jnp.int32(0), jnp.bool_(True))
    return lax.while_loop(lambda state: state.going, attempt, first).best


class _Correcting(NamedTuple, Generic[Move]):
    best: tuple[Move, Shares]
    room: Array
    extra: Array
    tries: Array
    going: Array


class Iterate(NamedTuple):
    z: Array  # (n,)
    slack: Array  # (r + 2n,) 1 where the constraint is no inequality
    price: Array  # (r + 2n,)

    def moved(self, direction: Iterate, length: Array) -> Iterate:
        return jax.tree.map(lambda a, b: a + length * b, self, direction)


class Path(NamedTuple):
    """The central path of one problem."""

    facets: Facets
    coupling: Array  # (n, n) M
    offset: Array  # (n,) q

    def field(self, z: Array) -> Array:
        return linalg.dot(self.coupling, z) + self.offset

    def first(self, mu: Array | float = 1.0, least: float = LEAST_SLACK) -> Iterate:
        """The start. A row with less slack than `least` is loosened, and the steps take that back."""
        facets = self.facets
        slack = jnp.maximum(facets.slack(facets.start), linalg.ulp(self.offset) ** 2)
        slack = jnp.where(facets.barred, slack.at[: len(facets.rows)].max(least), 1)
        return Iterate(facets.start, slack, jnp.where(facets.barred, mu / slack, 0))

    def mu(self, point: Iterate) -> Array:
        return self.barrier_gap(point) / jnp.maximum(self.facets.barred.sum(), 1)

    def barrier_gap(self, point: Iterate) -> Array:
        """The duality gap, if the point met its equations."""
        return jnp.sum(point.slack * point.price, where=self.facets.barred)

    def residuals(self, point: Iterate) -> tuple[Array, Array]:
        """How far the point is from stationarity (n,), and from its constraints (r + 2n,)."""
        facets = self.facets
        rows, lower, upper = self._parts(point.price)
        dual = self.field(point.z) + linalg.dot(rows, facets.rows) - lower + upper
        holds = facets.barred.at[: len(rows)].set(facets.used)
        primal = jnp.where(facets.barred, point.slack, 0) - facets.slack(point.z)
        return jnp.where(facets.free, dual, 0), jnp.where(holds, primal, 0)

    def _parts(self, vector: Array) -> list[Array]:
        count, size = self.facets.rows.shape
        return jnp.split(vector, [count, count + size])

    def system(self, point: Iterate) -> tuple[Array, Array]:
        """The Newton matrix in (z, row prices), and a scale for both its sides that makes the pivots sound.

        The rows stay in the system. Folding them into `Gᵀ D G` would round away everything else in float32. The
        scale makes the tightest rows the first pivots, so that the two sides of a thin band cancel each other cleanly.
        """
        facets = self.facets
        ratio, lower, upper = self._parts(jnp.where(facets.barred, point.price / point.slack, 0))
        least = jnp.finfo(ratio.dtype).tiny * 16
        loose = jnp.where(facets.used, jnp.where(facets.equal, 0, 1 / jnp.maximum(ratio, least)), 1)
        diagonal = jnp.concatenate([jnp.where(facets.free, lower + upper, 1), -loose])
        live = jnp.concatenate([facets.free, facets.used])
        zeros = jnp.zeros((len(ratio), len(ratio)), ratio.dtype)
        matrix = jnp.block([[self.coupling, facets.rows.T], [facets.rows, zeros]])
        # A free coordinate counts as if its bounds were a width away, and no row is raised so far that its rounding
        # could be taken for a pivot.
        mu = jnp.where(facets.barred.any(), jnp.maximum(self.mu(point), linalg.ulp(ratio) ** 4), 1)
        floors = jnp.where(jnp.arange(len(live)) < len(point.z), mu, linalg.ulp(ratio) / mu)
        scale = lax.rsqrt(jnp.where(live, jnp.maximum(jnp.abs(diagonal), floors), 1))
        return jnp.where(live & live[:, None], matrix, 0) + jnp.diag(diagonal), scale

    def newton(
        self, point: Iterate, solve: Callable[[Array], Array], dual: Array, primal: Array, excess: Array
    ) -> Iterate:
        """The move that cancels the residuals, and the `excess` of each `slack * price` over its aim."""
        facets, barred = self.facets, self.facets.barred
        price = jnp.where(barred, point.price, 1)
        excess = jnp.where(barred, excess, 0)
        _, lower, upper = self._parts(jnp.where(barred, (price * primal - excess) / point.slack, 0))
        right = jnp.concatenate([lower - upper - dual, self._parts(excess / price - primal)[0]])
        z, row_price = jnp.split(solve(right), [len(dual)])
        slack = -primal - jnp.concatenate([linalg.dot(facets.rows, z), -z, z])
        new_price = jnp.where(barred, -(excess + price * slack) / point.slack, 0).at[: len(row_price)].set(row_price)
        # A nearly tight row's slack is known better from its price than from a difference of large terms.
        tight = (jnp.arange(len(slack)) < len(row_price)) & (point.slack < price)
        slack = jnp.where(tight, -(excess + point.slack * new_price) / price, slack)
        return Iterate(z, jnp.where(barred, slack, 0), new_price)

    def room(self, point: Iterate, direction: Iterate) -> Array:
        """The longest step that keeps slacks and prices positive."""
        rates = jnp.maximum(-direction.slack / point.slack, -direction.price / point.price)
        return 1 / jnp.max(rates, where=self.facets.barred, initial=linalg.tiny(rates))

    def step(self, point: Iterate, last: Array, least_mu: Array | float = 0.0) -> tuple[Iterate, Array]:
        """One step of Mehrotra's predictor-corrector, and its length. It aims no lower than `least_mu`."""
        matrix, scale = self.system(point)
        scaled = linalg.factorise(matrix * scale * scale[:, None])

        def towards(excess: Array) -> Iterate:
            return self.newton(point, lambda right: scale * scaled(scale * right), *self.residuals(point), excess)

        products, mu = point.slack * point.price, self.mu(point)
        guess = towards(products)
        reach = jnp.minimum(self.room(point, guess), 1)
        aim = mu * (self.mu(point.moved(guess, reach)) / jnp.maximum(mu, jnp.finfo(mu.dtype).tiny)) ** 3
        aim = jnp.where(last < SHORT_STEP, jnp.maximum(aim, mu / 2), aim)
        bend = jnp.where((last < SHORT_STEP) | (aim < least_mu), 0, reach * guess.slack * guess.price)
        direction = towards(products + bend - jnp.maximum(aim, least_mu))
        length = jnp.minimum(STEP_SHARE * self.room(point, direction), 1)
        return point.moved(direction, length), length

    def follow(self, first: Iterate, error: Callable[[Iterate], Array], tolerance: Array | float) -> Progress[Iterate]:
        """Follow this path until `error` is within `tolerance`, or the barrier adds next to nothing to it."""
        return follow(first, self.step, error, tolerance, lambda point: self.barrier_gap(point) > SPENT * tolerance)


def descent(facets: Facets, gradient: Array, point: Array) -> Array:
    """A proven and nearly exact bound on `gradient · (point - v)` over the polytope."""
    widths = facets.widths
    unit, origin = facets.scaled(widths), facets.origin / widths
    slope = jnp.where(facets.ceiling > facets.floor, gradient * widths, 0)
    size = jnp.maximum(jnp.abs(slope).max(), linalg.tiny(slope))
    path = Path(unit.shifted(origin), jnp.zeros((len(point), len(point)), point.dtype), slope / size)

    def bound(iterate: Iterate) -> Array:
        given = path.offset, point / widths, iterate.price[: len(unit.rows)]
        return unit.descent(*given) + unit.doubt(*given, jnp.abs(path.offset))

    def alive(iterate: Iterate) -> Array:
        """The bound cannot fall by more than the barrier's gap, which soon drops below its rounding."""
        terms = linalg.dot(jnp.abs(path.offset), jnp.abs(point / widths))
        return path.barrier_gap(iterate) > linalg.ulp(point) * (bound(iterate) + terms + linalg.ulp(point) ** 1.5)

    return size * follow(path.first(), path.step, bound, -jnp.inf, alive).error
