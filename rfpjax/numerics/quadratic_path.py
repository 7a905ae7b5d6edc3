"""Mehrotra's method, from an infeasible start, for a monotone field `M z + q` on `Walls`.

With M = 0 that is a linear program, with M symmetric a quadratic one, and with a skew part a game. Every tolerance and
regularisation is a share of an equation's own terms, so units do not matter. It is meant to run in float64.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.numerics import linalg
from rfpjax.numerics.constraints import Constraints, Walls
from rfpjax.numerics.equations import SHIFT_ULPS, Equations, Weights
from rfpjax.numerics.interior_point import STEP_SHARE, Shares, corrected
from rfpjax.numerics.pytree import joined, parted

# In the guess at the units, a row of the walls outweighs this many rows of the field or bounds.
ROW_WEIGHT = 16.0
# Powers of the arithmetic's ulp, which in float64 are about 1e-8, 1e-11 and 1e-13. A point whose gap and residuals are
# within the first, as shares of their terms, is sound. The second regularises a step, and the path ends at the third.
SOUND, REGULAR, EXACT = 0.51, 0.7, 0.83
# An equation that holds to this many ulps of the data holds: dependent ones may disagree by their rounding.
FORGIVEN_ULPS = 16
# A coordinate near 0 counts as this share of its usual size.
LEAST_SIZE = 1e-3
# The multipliers are drawn towards 0 until the gap is under this share of the stake.
FORGETTING = 1e-4
# A coordinate with one bound is pulled back by this share of mu over its unit, as in IPOPT.
DAMPING = 1e-2
# The gap is not aimed under this share of what the balls' residuals cost, or the steps could no longer follow them.
BEHIND_BALLS = 0.1
# From a given start, the first slacks and mu are this share of their usual sizes.
WARM_SHARE = 1e-2
# The share of the way to the boundary that the last steps may go.
LAST_SHARE = 0.9999


class Point(NamedTuple):
    z: Array  # (n,)
    slack: Array  # (r + 2n,) of the rows, the lower bounds and the upper bounds. It is 1 where there is no inequality
    multiplier: Array  # (r + 2n,)


class Reading(NamedTuple):
    """How far a point is from the answer."""

    normals: Array  # (r, n)
    dual: Array  # (n,) the residual of stationarity
    primal: Array  # (r + 2n,) that of each slack
    sizes: Array  # (n,) of the coordinates, never 0
    dual_terms: Array  # (n,) the size of what each equation adds up
    row_terms: Array  # (r,)
    gap: Array  # the sum of each slack times its multiplier
    stake: Array  # the size of the objective's terms


class Path(NamedTuple):
    equations: Equations
    offset: Array  # (n,) q
    units: Array  # (n,) a guess at each coordinate's size
    first_mu: Array
    least_stake: Array  # so that the path ends where the terms vanish at the answer
    curvature: Array  # (n,) the size of M's diagonal
    used: Array  # (r,) false for a row that constrains nothing
    barred: Array  # (r + 2n,) which are inequalities
    is_straight: Array  # (n,) the coordinate has no curvature, and is in no row or ball

    @staticmethod
    def of(equations: Equations, offset: Array) -> Path:
        walls, matrix, (rows, targets, equal, lower, upper) = *equations[:2], equations.walls.flat
        both = Constraints(
            jnp.concatenate([rows, matrix]), joined([targets, offset], offset.dtype), equal, lower, upper
        )
        weights = np.repeat([ROW_WEIGHT, 1], [len(rows), len(offset)]).astype(offset.dtype)
        guess = jnp.minimum(both.units(jnp, weights), upper / 2 - lower / 2)
        units = jnp.where(walls.centre == 0, guess, jnp.minimum(walls.centre - lower, upper - walls.centre))
        if len(walls.members):
            crowd = linalg.dot(walls.members.sum(1), walls.members)
            units = jnp.where(crowd > 0, walls.axes / jnp.sqrt(crowd), units)
        # A ball that does not bind may be far larger than the answer.
        scales = jnp.stack([units, jnp.minimum(units, guess)])
        sizes = scales + jnp.abs(jnp.clip(walls.centre, lower, upper))
        mus = linalg.mean(scales * (linalg.dot(sizes, jnp.abs(matrix).T) + jnp.abs(offset)))
        mu, least = jnp.where(mus > 0, mus, 1)
        curvature, used = jnp.abs(linalg.diagonal(matrix)), walls.used
        barred = joined([used & ~walls.equal, *(walls.is_free & jnp.isfinite(end) for end in (lower, upper))], bool)
        is_straight = ~walls.is_tied & ~walls.is_round & (curvature == 0)
        least *= linalg.ulp(mu) ** REGULAR
        return Path(equations, offset, units, mu, least, curvature, used, barred, is_straight)

    @property
    def walls(self) -> Walls:
        return self.equations.walls

    @property
    def matrix(self) -> Array:
        return self.equations.matrix

    @property
    def is_multiplier(self) -> Array:
        """(n,) As in a Lagrangian: the coordinate is straight and has no end, so its equation is a constraint."""
        return self.is_straight & (jnp.isinf(self.walls.flat.lower) | jnp.isinf(self.walls.flat.upper))

    def level(self, power: float) -> float:
        return linalg.ulp(self.offset) ** power

    @property
    def give(self) -> float:
        """The share of its terms by which the data's rounding may have moved an equation."""
        return max(self.equations.resolution, self.level(EXACT))

    def parts(self, vector: Array) -> list[Array]:
        """Of the rows, the lower bounds and the upper bounds."""
        return parted(vector, [self.walls.row_count, len(self.offset), len(self.offset)])

    def first(self, start: Array | None = None) -> Point:
        """Inside the bounds, near the origin or the `start`. A row's slack need not be its true one."""
        walls, share = self.walls, 1 if start is None else WARM_SHARE
        lower, upper, room = walls.flat.lower, walls.flat.upper, share * self.units
        z = jnp.clip(walls.centre if start is None else start, lower + room, upper - room)
        normals, slack = walls.linearised(z)
        slack = jnp.maximum(jnp.abs(slack), linalg.dot(jnp.abs(normals), room))
        slack = joined([slack, jnp.maximum(z - lower, room), jnp.maximum(upper - z, room)], z.dtype)
        slack = jnp.where(self.barred & (slack > 0), slack, 1)
        return Point(z, slack, jnp.where(self.barred, share * self.first_mu / slack, 0))

    def read(self, point: Point, field: Array) -> Reading:
        """`field` is Mz + q at the point."""
        walls, barred, z, tiny = self.walls, self.barred, point.z, linalg.tiny(point.z)
        (normals, room), (prices, lower, upper) = walls.linearised(z), self.parts(point.multiplier)
        field_terms = linalg.dot(jnp.abs(self.matrix), jnp.abs(z)) + jnp.abs(self.offset)
        gap = linalg.total(jnp.where(barred, point.slack * point.multiplier, 0))
        stake = linalg.total(jnp.abs(z) * field_terms) + gap + self.least_stake
        pushes = linalg.dot(jnp.abs(prices), jnp.abs(normals))
        usual = jnp.minimum(self.units * jnp.minimum(stake / self.first_mu, 1), stake / (field_terms + tiny))
        sizes = jnp.abs(z) + LEAST_SIZE * usual
        dual_terms = linalg.dot(jnp.abs(self.matrix), sizes) + jnp.abs(self.offset) + pushes
        # An equation that is a constraint is measured by its own terms alone.
        is_constraint = self.is_multiplier & (dual_terms > 0)
        dual_terms += jnp.where(is_constraint, 0, LEAST_SIZE * stake / (jnp.abs(z) + self.units + tiny))
        row_terms = linalg.dot(jnp.abs(normals), sizes) + jnp.abs(walls.limits)

        # The answer keeps this far inside, so that it passes each row's test once it is rounded.
        margin = (2 + len(z) ** 0.5 / 8) * self.give
        dual = field + linalg.dot(prices, normals) - lower + upper
        if not self.equations.is_symmetric:
            dual -= margin * dual_terms * self._leaning(z)
        room = joined(
            [room - jnp.where(walls.equal, 0, margin * row_terms), z - walls.flat.lower, walls.flat.upper - z], z.dtype
        )
        primal = jnp.where(barred, point.slack, 0) - room
        primal = jnp.where(joined([self.used, barred[walls.row_count :]], bool), primal, 0)
        return Reading(normals, jnp.where(walls.is_free, dual, 0), primal, sizes, dual_terms, row_terms, gap, stake)

    def _leaning(self, z: Array) -> Array:
        """From 1 at the lower bound to -1 at the upper, for a straight coordinate in a box. A margin keeps its
        gradient from pointing at the far side once its rival's point is rounded."""
        above, below = self.walls.flat.upper - z, z - self.walls.flat.lower
        is_boxed = self.is_straight & self.walls.is_free & ~self.is_multiplier
        return jnp.where(is_boxed, (above - below) / (above + below), 0)

    def errors(self, point: Point, now: Reading) -> Array:
        """(3,) The constraints' residuals, the other residuals and the gap, as shares of a sound point's."""
        sound, (_, lower, upper) = self.level(SOUND), self.parts(point.multiplier)
        rows = jnp.abs(self.parts(now.primal)[0]) / (now.row_terms + linalg.tiny(now.gap))
        dual = jnp.abs(now.dual) / (now.dual_terms + lower + upper)
        forgiven = max((FORGIVEN_ULPS + len(dual) ** 0.5 / 8) * self.give, sound / 10)
        constraints = linalg.largest(joined([rows, jnp.where(self.is_multiplier, dual, 0)], dual.dtype)) / forgiven
        others = linalg.largest(jnp.where(self.is_multiplier, 0, dual)) / sound
        return jnp.stack([constraints, others, now.gap / now.stake / sound])

    def hidden(self, weights: Weights, move: Array) -> Array:
        """What a move gains along directions whose curvature is lost in rounding. If it is more than rounding itself,
        the answer may be very far off, as among nearly collinear features."""
        shift = SHIFT_ULPS * linalg.ulp(move) * self.curvature
        return linalg.total(jnp.where(weights.stiffness < shift, shift * move**2, 0))

    def snapped(self, z: Array, sizes: Array) -> Array:
        """Within its bounds and balls, and exactly at a bound or at 0 where it is that to rounding."""
        walls, lower, upper = self.walls, self.walls.flat.lower, self.walls.flat.upper
        if len(walls.members):  # A path that was cut short may be outside.
            squares = linalg.dot(walls.members, ((z - walls.centre) / walls.axes) ** 2)
            excess = jnp.where(squares > 1, 1 - (1 - self.give**0.5) * lax.rsqrt(squares), 0)
            z -= linalg.dot(excess, walls.members) * (z - walls.centre)
        least = jnp.maximum(sizes - jnp.abs(z), self.level(REGULAR) * self.units)
        near = self.give / 2 * sizes + self.level(REGULAR) * least
        for goal in (0, lower, upper):
            z = jnp.where(jnp.abs(z - goal) <= near, goal, z)
        return jnp.clip(z, lower, upper)

    def _play(self, now: Reading) -> Array:
        """(r,) The rows' proximal term. At its natural multiplier, a row gives way by its own rounding."""
        return self.give * now.row_terms * (now.row_terms / now.stake)

    def weights(self, point: Point, now: Reading) -> Weights:
        """The proximal terms keep the equations regular where the answer or its multipliers are not unique."""
        walls, tiny = self.walls, linalg.tiny(point.z)
        _, lower, upper = self.parts(jnp.where(self.barred, point.multiplier / point.slack, 0))
        prices, slack = self.parts(point.multiplier)[0], self.parts(point.slack)[0]
        natural = now.dual_terms * (now.dual_terms / now.stake)
        proximal = jnp.where(self.is_multiplier, self.give * natural, self.level(REGULAR) * natural)
        stiffness = lower + upper + jnp.where(self.curvature > 0, 0, proximal)
        if len(walls.members):
            stiffness += 2 * linalg.dot(prices[len(walls.flat.rows) :], walls.members) / walls.axes**2
        compliance = jnp.where(walls.equal, 0, slack / jnp.maximum(prices, tiny)) + self._play(now)
        return Weights(stiffness, jnp.where(self.used, jnp.clip(compliance, tiny**1.8, tiny**-1.8), 1))

    def newton(
        self,
        point: Point,
        solve: Callable[[Array, Array], tuple[Array, list[Array]]],
        dual: Array,
        primal: Array,
        excess: Array,
    ) -> Point:
        """The move that cancels the residuals, and the `excess` of each `slack * multiplier` over its aim."""
        barred, count = self.barred, self.walls.row_count
        multiplier = jnp.where(barred, jnp.maximum(point.multiplier, linalg.tiny(dual)), 1)
        excess = jnp.where(barred, excess, 0)
        _, lower, upper = self.parts(jnp.where(barred, (multiplier * primal - excess) / point.slack, 0))
        z, (prices,) = solve(lower - upper - dual, self.parts(excess / multiplier - primal)[0])
        # A tight row's slack is known better from its multiplier than from a difference of large terms.
        rows = -(excess[:count] + point.slack[:count] * prices) / multiplier[:count]
        bounds = jnp.concatenate([z, -z]) - primal[count:]
        rises = -(excess[count:] + multiplier[count:] * bounds) / point.slack[count:]
        slack, rises = joined([rows, bounds], z.dtype), joined([prices, jnp.where(barred[count:], rises, 0)], z.dtype)
        return Point(z, jnp.where(barred, slack, 0), rises)

    def direction(self, point: Point, now: Reading, weights: Weights, active: Array) -> tuple[Point, Array]:
        """The move, and the length of the step along it."""
        system, barred = self.equations.system(now.normals, weights), self.barred
        prices = self.parts(point.multiplier)[0]
        products = jnp.where(barred, point.slack * point.multiplier, 0)
        # Rows that cancel would otherwise keep the huge multipliers of the first steps.
        forgotten = jnp.minimum(now.gap / now.stake / FORGETTING, 1) * self._play(now) * prices
        primal = now.primal - linalg.pad(jnp.where(prices == 0, 0, forgotten), len(barred))

        evenly = barred / jnp.maximum(linalg.tally(barred), 1).astype(products.dtype)
        # A barrier with one side would push its coordinate out without end, where that costs nothing.
        _, lower, upper = self.parts(evenly)
        dual = now.dual + DAMPING * now.gap * (lower - upper) / (self.units + linalg.tiny(lower))

        def towards(divide: Callable[[Array], Array], targets: Array) -> tuple[Point, Shares]:
            move = self.newton(
                point, lambda core, rows: system.solve(core, [rows], divide), dual, primal, products - targets
            )
            return move, Shares(
                move.slack / point.slack, jnp.where(products > 0, move.multiplier / point.multiplier, 0)
            )

        balls = slice(len(self.walls.flat.rows), self.walls.row_count)
        least = jnp.minimum(BEHIND_BALLS * jnp.abs(point.multiplier * now.primal)[balls].sum(), now.gap)
        move, shares = corrected(
            system.matrix,
            towards,
            products,
            now.gap * evenly,
            least=least * evenly,
            active=active,
            is_definite=self.equations.is_definite,
        )
        # Near the end a step goes nearer to the walls, so that the gap falls ever faster.
        return move, shares.max_step(jnp.clip(1 - jnp.sqrt(now.gap / now.stake), STEP_SHARE, LAST_SHARE))
