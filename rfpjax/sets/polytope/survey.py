"""What must be found out about a polytope before use, and the steps that both ways of finding it share.

The functions take `xp`, which is numpy for known arrays and jax.numpy for traced ones.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.numerics.interior_point import Facets

# A slack under this many ulps of its terms is rounding, so the inequality is an equality.
FLAT_ULPS = 8
SCALING_PASSES = 8
TIGHTENING_PASSES = 3


class Constraints(NamedTuple):
    """A polytope as the user gave it."""

    rows: Any  # (r, n)
    targets: Any  # (r,)
    equal: Any  # (r,)
    lower: Any  # (n,)
    upper: Any  # (n,)


class Survey(NamedTuple):
    start: Any  # (n,) strictly inside every inequality that allows it
    equal: Any  # (r,) stated and hidden equalities
    used: Any  # (r,)
    at_lower: Any  # (n,) the coordinate is fixed at its lower bound
    at_upper: Any  # (n,)
    floor: Any  # (n,)
    ceiling: Any  # (n,)
    fault: Any  # a status, or RUNNING

    def facets(self, given: Constraints) -> Facets:
        lower: Array = jnp.where(self.at_upper & ~self.at_lower, given.upper, given.lower)
        upper: Array = jnp.where(self.at_lower, given.lower, given.upper)
        targets = jnp.where(self.used, given.targets, 0)
        fixed = self.at_lower | self.at_upper
        floor, ceiling, start = (jnp.where(fixed, lower, point) for point in (self.floor, self.ceiling, self.start))
        return Facets(given.rows, targets, self.equal, self.used, lower, upper, floor, ceiling, start)


def units(xp: Any, given: Constraints) -> Any:
    """A scale for each coordinate that brings the rows, their targets and the bounds near to 1."""

    def logs(values: Any) -> tuple[Any, Any]:
        known = xp.isfinite(values) & (values != 0)
        return xp.log(xp.abs(xp.where(known, values, 1))), known

    def mean(values: Any, known: Any, axis: int) -> Any:
        return xp.where(known, values, 0).sum(axis) / xp.maximum(known.sum(axis), 1)

    entries, present = logs(xp.where(xp.isfinite(given.targets)[:, None], given.rows, 0))
    targets, stated = logs(given.targets)
    bounds, bounded = logs(xp.stack([given.lower, given.upper]))
    scale = xp.zeros_like(given.lower)
    for index in range(SCALING_PASSES):
        # A row with a target gives each of its coordinates a size. A row without one only relates them.
        size = xp.where(stated, targets, mean(entries + scale, present, 1))
        voting = present & (stated[:, None] | (index > 0))
        scale = mean(xp.concatenate([size[:, None] - entries, bounds]), xp.concatenate([voting, bounded]), 0)
    return xp.exp(scale)


def tighten(xp: Any, given: Constraints, floor: Any, ceiling: Any) -> tuple[Any, Any]:
    """Shrink a finite box around the polytope by what each single row implies."""
    finite = xp.isfinite(given.targets)
    rows = xp.concatenate([xp.where(finite[:, None], given.rows, 0), xp.where(given.equal[:, None], -given.rows, 0)])
    targets = xp.concatenate([xp.where(finite, given.targets, 0), xp.where(given.equal, -given.targets, 0)])
    floor, ceiling = xp.maximum(floor, given.lower), xp.minimum(ceiling, given.upper)
    for _ in range(TIGHTENING_PASSES):
        terms = rows * xp.where(rows > 0, floor, ceiling)
        rounding = FLAT_ULPS * xp.finfo(floor.dtype).eps * (xp.abs(terms).sum(1) + xp.abs(targets))
        reach = (xp.maximum(targets - terms.sum(1), 0) + rounding)[:, None] / xp.where(rows == 0, 1, xp.abs(rows))
        up, down = (xp.where(side, reach, xp.inf).min(0, initial=xp.inf) for side in (rows > 0, rows < 0))
        floor, ceiling = xp.maximum(floor, ceiling - down), xp.minimum(ceiling, floor + up)
    return floor, ceiling
