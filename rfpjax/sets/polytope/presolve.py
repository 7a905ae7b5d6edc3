"""What must be found out about a polytope before use, and the steps that both ways of finding it share.

The functions take `xp`, which is numpy for known arrays and jax.numpy for traced ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.numerics.constraints import Constraints
from rfpjax.numerics.facets import Facets
from rfpjax.sets.polytope.centre import Findings, LoosenedRows
from rfpjax.sets.polytope.frames import Algebra

# An inequality gives way by no less than this share of its terms, so that float64 data may carry a calculation's
# errors.
LEAST_GIVE = 1e-11
# A coordinate that can only be 0 is measured against this share of its guessed size.
LEAST_SIZE = 1e-7
# An unbounded polytope has no centre, so it is cut off at the first of these many guessed sizes that leaves a point.
ARTIFICIAL_BOUNDS = (float("inf"), 1e1, 1e4, 1e8)
# An inequality that is this many widths of the polytope away has no effect on it, or on its barrier.
FAR = 1e5
# An equality follows from others if they leave under this many gives of it.
DEPENDENT_GIVES = 4


class Presolve(NamedTuple):
    start: Any  # (n,) central, and strictly inside every inequality that allows it
    equal: Any  # (r,) stated equalities, and inequalities with too little room for the dtype
    used: Any  # (r,)
    inset: Any  # (r,) how far inside its limit such an inequality is held
    implied_slack: Any  # (r,) how far from there it can be
    at_lower: Any  # (n,) the coordinate is held at its lower bound
    at_upper: Any  # (n,)
    far: Any  # (2, n) the lower or the upper bound is too far away to matter
    floor: Any  # (n,) below every point that meets the constraints as given
    ceiling: Any  # (n,)
    fault: Any  # a status, or RUNNING

    def facets(self, given: Constraints) -> Facets:
        fixed = self.at_lower | self.at_upper
        start: Array = jnp.where(self.at_lower, given.lower, jnp.where(self.at_upper, given.upper, self.start))
        lower = jnp.where(fixed, start, jnp.where(self.far[0], -jnp.inf, given.lower))
        upper = jnp.where(fixed, start, jnp.where(self.far[1], jnp.inf, given.upper))
        targets = jnp.where(self.used, given.targets - self.inset, 0)
        return Facets(
            given.rows,
            targets,
            self.equal,
            self.used,
            lower,
            upper,
            self.floor,
            self.ceiling,
            start,
            self.implied_slack,
        )


def _lengths(xp: Any, rows: Any) -> Any:
    """Powers of two near the rows' largest entries. Dividing by them rounds nothing."""
    return xp.ldexp(xp.ones_like(rows[:, 0]), xp.frexp(xp.abs(rows).max(1))[1] - 1)


def walls(algebra: Algebra, given: Constraints, guess: Any, give_ulps: int, ulp: float) -> LoosenedRows:
    """The rows, the equalities' other sides, the lower bounds and the upper bounds, in that order."""
    xp = algebra.xp
    lengths = _lengths(xp, given.rows)
    rows, targets = given.rows / lengths[:, None], given.targets / lengths
    rows = xp.concatenate([rows, -rows])
    limits = xp.concatenate([targets, xp.where(given.equal, -targets, xp.inf), -given.lower, given.upper])
    # Sums with a limit near the largest float would overflow.
    filled = xp.concatenate([(rows != 0).any(1), xp.ones(2 * len(guess), bool)])
    present = filled & (limits < xp.finfo(guess.dtype).max / 16)
    rows, limits = xp.where(present[: len(rows), None], rows, 0), xp.where(present, limits, 0)
    least = LEAST_SIZE * xp.minimum(guess, 1)
    return LoosenedRows(algebra, rows, limits, present, least, max(give_ulps * ulp, LEAST_GIVE), ulp)


def summarise(given: Constraints, walls: LoosenedRows, found: Findings, bounded: Any, fault: Any) -> Presolve:
    """The findings on the inequalities, in terms of the constraints."""
    xp, (count, size) = walls.algebra.xp, given.rows.shape

    def split(vector: Any) -> list[Any]:
        return [vector[:count], *vector[2 * count :].reshape(2, size)]

    (flat, at_lower, at_upper), (implied_slack, above, below) = split(found.flat), split(found.implied_slack)
    at_lower = at_lower | (given.lower == given.upper)
    floor = xp.maximum(found.floor, xp.where(at_upper, given.upper - below, given.lower))
    ceiling = xp.minimum(found.ceiling, xp.where(at_lower, given.lower + above, given.upper))
    start = xp.where(at_lower, given.lower, xp.where(at_upper, given.upper, found.start))
    # The box also gives the methods their units, and a side of next to nothing would hide a coordinate from its rows.
    leverage = xp.where(at_lower | at_upper, 0, found.leverage)
    floor = xp.maximum(xp.minimum(floor, start - leverage), given.lower)
    ceiling = xp.minimum(xp.maximum(ceiling, start + leverage), given.upper)

    far = split(bounded & (walls.room(start) / FAR > walls.swing(ceiling - floor)))
    equal, present = given.equal | flat, walls.present[:count]
    # A row's whole size sets its rounding, but only the coordinates that can move make it independent.
    sized = walls.rows[:count] * (xp.maximum(abs(floor), abs(ceiling)) + walls.least)
    sized = xp.where(equal[:, None] & ~(at_lower | at_upper), sized, 0)
    # A stated equality is preferred to a guessed one, as it has no slack.
    sized = sized / _lengths(xp, sized)[:, None]
    sized = xp.where(given.equal[:, None], 2 * sized, sized)
    used = present & xp.where(equal, walls.algebra.independent(sized, DEPENDENT_GIVES * walls.share), ~far[0])
    lengths = xp.where(given.equal, 0, _lengths(xp, given.rows))
    inset, implied_slack = found.inset[:count] * lengths, implied_slack * lengths
    return Presolve(
        start, equal, used, inset, implied_slack - inset, at_lower, at_upper, xp.stack(far[1:]), floor, ceiling, fault
    )


def within(found: Findings, given: Constraints, boxed: Constraints) -> Any:
    """Whether the polytope stops short of its artificial bound, which then changed nothing."""
    below = (boxed.lower == given.lower) | (found.floor > boxed.lower)
    return (below & ((boxed.upper == given.upper) | (found.ceiling < boxed.upper))).all()
