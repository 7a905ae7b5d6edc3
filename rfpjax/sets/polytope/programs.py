"""Linear programs on a polytope as the user gave it, in units that HiGHS can take."""

from __future__ import annotations

import numpy as np

from rfpjax.numerics.constraints import Constraints
from rfpjax.numerics.lp import Infeasible, LinearProgram
from rfpjax.sets.base import EQUALITY_TOLERANCE
from rfpjax.sets.polytope.centre import ROUNDING_ULPS
from rfpjax.sets.polytope.presolve import Presolve

# HiGHS's tolerances are absolute. With widths and costs of this size they are about 1e-12 of both.
MAGNIFY = 2.0**10
# In those units, HiGHS is not shown a limit beyond this.
ENDLESS = 1e15


def on_host(constraints: Constraints) -> Constraints:
    return Constraints(*(np.asarray(part, bool if part.dtype == bool else float) for part in constraints))


def meets(given: Constraints, point: np.ndarray, blur: np.ndarray, share: float) -> bool:
    """Whether the point meets each row to a share of its terms, if each coordinate may be off by `blur`."""
    miss, sizes = given.rows @ point - given.targets, np.abs(given.rows)
    allowed = share * (sizes @ np.abs(point) + np.abs(given.targets)) + sizes @ blur
    return bool(np.all(np.where(given.equal, np.abs(miss), miss) <= allowed))


def _program(given: Constraints, cost: np.ndarray, origin: np.ndarray, scale: np.ndarray) -> LinearProgram:
    """In coordinates `(x - origin) / scale`, with rows whose largest entry is 1."""
    rows = given.rows * scale * (given.lower < given.upper)
    lengths = np.abs(rows).max(1)
    targets = (given.targets - given.rows @ origin) / np.where(lengths > 0, lengths, 1)
    kept = (lengths > 0) & (given.equal | (targets < ENDLESS))
    lower, upper = (given.lower - origin) / scale, (given.upper - origin) / scale
    program = LinearProgram(cost, np.where(lower > -ENDLESS, lower, -np.inf), np.where(upper < ENDLESS, upper, np.inf))
    return program.add_rows(
        rows[kept] / lengths[kept, None], np.where(given.equal, targets, -np.inf)[kept], targets[kept]
    )


def any_point(given: Constraints, scale: np.ndarray) -> np.ndarray | None:
    """A point of the polytope, or None if HiGHS proves that there is none."""
    origin = np.clip(0, given.lower, given.upper)
    try:
        point = origin + scale * _program(given, 0 * scale, origin, scale).solve().point
    except Infeasible:
        return None
    return np.clip(point, given.lower, given.upper)


def recedes(given: Constraints, scale: np.ndarray) -> bool:
    """Whether some direction meets no inequality."""
    finite = np.isfinite(given.targets) & given.rows.any(1)
    rows, equal = given.rows[finite] * scale, given.equal[finite]
    rows /= np.abs(rows).max(1, keepdims=True)
    below, above = np.isfinite(given.lower), np.isfinite(given.upper)
    free = ~below & ~above
    if free.any() and (not len(rows) or np.linalg.matrix_rank(rows[:, free]) < free.sum()):
        return True
    # Any other such direction leaves some inequality behind. Stretched until it leaves one by 1, it costs -1 or less.
    program = LinearProgram(
        rows[~equal].sum(0) + above - below,
        np.where(below, 0, np.where(above, -1, -np.inf)),
        np.where(above, 0, np.where(below, 1, np.inf)),
    )
    return program.add_rows(rows, np.where(equal, 0, -1), 0).solve().cost < -0.5


def vertex(constraints: Constraints, presolve: Presolve, weights: np.ndarray) -> np.ndarray:
    """A point that maximises `weights · v`. No inequality is taken for an equality, and the point is checked."""
    given = on_host(constraints)
    floor, ceiling = np.asarray(presolve.floor, float), np.asarray(presolve.ceiling, float)
    widths, ulp = ceiling - floor, float(np.finfo(presolve.floor.dtype).eps)
    # A tolerance that followed a very short side would ask for more than float64 has.
    sides = np.maximum(widths, np.maximum(np.abs(floor), np.abs(ceiling)) / MAGNIFY)
    posed = _consistent(given, presolve, widths, sides)
    cost = -weights * sides * (widths > 0)
    cost /= np.abs(cost).max() or 1
    origin, failure = np.clip(0, floor, ceiling), "its answer is outside the Polytope"
    for magnify in (MAGNIFY, 1, 1 / MAGNIFY):
        scale = np.where(sides > 0, sides, 1) / magnify
        try:
            point = origin + scale * _program(posed, magnify * cost, origin, scale).solve().point
        except ValueError as error:
            failure = str(error)
            continue
        point = np.clip(point, given.lower, given.upper)
        if meets(
            given,
            point,
            ROUNDING_ULPS * ulp * np.minimum(sides, np.abs(point).max()) + 1e-13 * widths,
            EQUALITY_TOLERANCE,
        ):
            return point
    raise ValueError(f"HiGHS found no best response on a Polytope: {failure}. Rescale it, or use rfp.Barrier().")


def _consistent(given: Constraints, presolve: Presolve, widths: np.ndarray, sides: np.ndarray) -> Constraints:
    """The constraints, loosened only as far as rounding has made those that meet in a flat disagree."""
    equal, used, start = np.asarray(presolve.equal), np.asarray(presolve.used), np.asarray(presolve.start, float)
    held = np.asarray(presolve.at_lower | presolve.at_upper)
    implied, targets = equal & ~used, given.targets.copy()
    if implied.any():
        rows = given.rows * np.where(held, 0, sides)
        lengths = np.abs(rows[equal & used]).max(1, keepdims=True, initial=np.finfo(float).tiny)
        basis = rows[equal & used] / lengths
        weights = np.linalg.lstsq(basis.T, rows[implied].T, rcond=None)[0].T
        shifts = (given.targets - np.asarray(presolve.inset) - given.rows @ start)[equal & used] / lengths[:, 0]
        tilt = np.abs(rows[implied] - weights @ basis) @ (widths / np.where(sides > 0, sides, 1))
        highest = given.rows[implied] @ start + weights @ shifts + tilt
        targets[implied] = np.where(given.equal[implied], np.inf, np.maximum(targets[implied], highest))
    # A flat coordinate has no width, and would otherwise be scaled as if it had.
    lower, upper = np.where(widths > 0, given.lower, start), np.where(widths > 0, given.upper, start)
    return Constraints(given.rows, targets, given.equal & used, lower, upper)
