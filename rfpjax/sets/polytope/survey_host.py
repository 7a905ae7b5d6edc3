"""Surveys a polytope whose arrays are known, in float64 with HiGHS."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import linprog

from rfpjax.sets.base import EQUALITY_TOLERANCE
from rfpjax.sets.polytope.survey import FLAT_ULPS, Constraints, Survey, tighten, units
from rfpjax.solution import RUNNING, Status

# The tightest tolerance that HiGHS accepts. A polytope thinner than this, after scaling, counts as flat.
LP_TOLERANCE = 1e-10
# A price below this share of the largest is rounding in the LP.
LEAST_PRICE = 1e-7
EMPTY = "The Polytope is empty: no point meets all of its constraints. Check their signs: the rows mean A x ≤ b."


def survey(constraints: Constraints, dtype: np.dtype) -> tuple[Survey, int]:
    """The survey, and the number of independent equalities. Raises ValueError if the polytope is empty."""
    given = Constraints(*(np.asarray(part, bool if part.dtype == bool else float) for part in constraints))
    size = given.rows.shape[1]
    scale = units(np, given)
    # The bounds come first, so that an equality which fixes a coordinate is kept as a bound.
    rows = np.concatenate([-np.eye(size), np.eye(size), given.rows]) * scale
    targets = np.concatenate([-given.lower, given.upper, given.targets])
    equal = np.concatenate([given.lower == given.upper, given.lower == given.upper, given.equal])
    lengths = np.linalg.norm(rows, axis=1)
    if np.any(targets == -np.inf) or np.any((lengths == 0) & ((targets < 0) | (equal & (targets != 0)))):
        raise ValueError(EMPTY)
    live = np.isfinite(targets) & (lengths > 0)
    rows, targets = rows[live] / lengths[live, None], targets[live] / lengths[live]
    bound = np.flatnonzero(live) < 2 * size
    tolerance = max(FLAT_ULPS * float(np.finfo(dtype).eps), LP_TOLERANCE)

    point, tight, kept = _deepest(rows, targets, equal[live], bound, tolerance)
    reach = _reach(rows, targets, tight, kept, point)
    equal[live], used = tight, live.copy()
    used[live] = kept | ~tight
    at_lower, at_upper = (equal & live)[:size], (equal & live)[size : 2 * size]
    start = np.where(at_lower, given.lower, np.where(at_upper, given.upper, point * scale))
    floor, ceiling = (
        (start, start) if reach is None else tighten(np, given, start - reach * scale, start + reach * scale)
    )
    fault = np.array(Status.UNBOUNDED if reach is None else RUNNING, np.int32)
    return Survey(start, equal[2 * size :], used[2 * size :], at_lower, at_upper, floor, ceiling, fault), int(
        kept.sum()
    )


def _deepest(
    rows: np.ndarray, targets: np.ndarray, tight: np.ndarray, bound: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The point whose least slack is largest, the rows that are equalities, and an independent set of those.

    While the best least slack is zero, the rows with a price in that LP are tight everywhere. They become equalities.
    """
    size = rows.shape[1]
    while True:
        kept = _independent(rows, tight, bound, tolerance)
        table = np.column_stack([rows, ~tight])
        result = _minimise(-np.eye(size + 1)[-1], table, targets, ~tight, kept, [(None, None)] * size + [(None, 1)])
        if result.status != 0:
            raise ValueError(
                f"The Polytope's constraints are too badly scaled to analyse. HiGHS says: {result.message}"
            )
        point, depth = result.x[:-1], result.x[-1]
        terms = np.abs(rows) @ np.abs(point) + np.abs(targets)
        if np.any(np.abs(rows @ point - targets)[tight] > EQUALITY_TOLERANCE * terms[tight] + LP_TOLERANCE):
            raise ValueError(EMPTY)
        prices = np.zeros(len(rows))
        prices[~tight], prices[kept] = np.abs(result.ineqlin.marginals), np.abs(result.eqlin.marginals)
        rounding = tolerance * (prices @ terms) + LP_TOLERANCE
        if depth < -rounding:
            raise ValueError(EMPTY)
        if depth > rounding or not prices[~tight].any():
            return point, tight, kept
        tight = tight | (prices > LEAST_PRICE * prices[~tight].max())


def _independent(rows: np.ndarray, tight: np.ndarray, bound: np.ndarray, tolerance: float) -> np.ndarray:
    """A mask of tight rows that imply the rest, with one bound for each fixed coordinate."""
    kept = np.zeros(len(rows), bool)
    bounds, others = np.flatnonzero(tight & bound), np.flatnonzero(tight & ~bound)
    fixed, first = np.unique(np.abs(rows[bounds]).argmax(1), return_index=True)
    kept[bounds[first]] = True
    rest = np.delete(rows[others], fixed, axis=1)
    if rest.size:
        triangle, order = scipy.linalg.qr(rest.T, mode="r", pivoting=True)
        kept[others[order[: np.sum(np.abs(np.diag(triangle)) > FLAT_ULPS * tolerance)]]] = True
    return kept


def _reach(rows: np.ndarray, targets: np.ndarray, tight: np.ndarray, kept: np.ndarray, point: np.ndarray) -> Any:
    """How far each coordinate can be from `point`, or None if the polytope is unbounded.

    One LP bounds the sum of the slacks, and the slacks determine the point.
    """
    binding = np.concatenate([rows[~tight], rows[kept]])
    if len(binding) < len(point):
        return None
    inverse, rank = scipy.linalg.pinv(binding, return_rank=True)
    result = _minimise(rows[~tight].sum(0), rows, targets, ~tight, kept, (None, None))
    if rank < len(point) or result.status != 0:
        return None
    slack = targets[~tight] - rows[~tight] @ point
    total = max(targets[~tight].sum() - result.fun, slack.sum())
    inverse = inverse[:, : len(slack)]
    return np.abs(inverse @ slack) + total * np.abs(inverse).max(1, initial=0)


def _minimise(cost: np.ndarray, rows: np.ndarray, targets: np.ndarray, loose: Any, equal: Any, bounds: Any) -> Any:
    options: Any = {"primal_feasibility_tolerance": LP_TOLERANCE, "dual_feasibility_tolerance": LP_TOLERANCE}
    sparse: Any = scipy.sparse.csr_array(rows)
    return linprog(cost, sparse[loose], targets[loose], sparse[equal], targets[equal], bounds, options=options)
