"""Presolves a polytope whose arrays are known, in float64. HiGHS must agree before one is called empty or unbounded."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from rfpjax.numerics.constraints import Constraints
from rfpjax.sets.base import EQUALITY_TOLERANCE
from rfpjax.sets.polytope import centre, programs
from rfpjax.sets.polytope.centre import Findings, LoosenedRows
from rfpjax.sets.polytope.frames import Algebra
from rfpjax.sets.polytope.presolve import ARTIFICIAL_BOUNDS, Presolve, summarise, walls, within
from rfpjax.solution import RUNNING, Status

# The methods need a few floats across a band, and data that was rounded to the dtype needs as many to stay feasible.
GIVE_ULPS = 8
# Steps are cheap near the centre, and a precise one lets simple polytopes have exact starts.
POLISHED = 1e-3
# Limits that disagree by this share of themselves do not do so by rounding.
PLAIN_SHARE = 1e-3
# HiGHS meets a row to this share of its terms.
MET_SHARE = 1e-7
EMPTY = "The Polytope is empty: no point meets all of its constraints. Check their signs: the rows mean A x ≤ b."
UNCLEAR = (
    "The Polytope is too badly scaled to analyse: no centre was found, yet HiGHS does not find it {}. "
    "Rescale its coordinates, or state nearly opposite rows as equalities."
)


def _orthonormal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size, filled = matrix.shape[1], matrix.any(1)
    if 0 < size <= filled.sum() and np.isfinite(matrix).all():
        basis = np.zeros_like(matrix)
        basis[filled], triangle = scipy.linalg.qr(matrix[filled], mode="economic", check_finite=False)
        inverse, singular = scipy.linalg.lapack.dtrtri(triangle)
        if not singular:
            return basis, inverse
    return np.full_like(matrix, np.nan), np.full((size, size), np.nan)


def _span(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    basis, triangle = scipy.linalg.qr(matrix.T, mode="economic", check_finite=False)
    return triangle.T, basis.T


def _independent(rows: np.ndarray, tolerance: float) -> np.ndarray:
    kept, filled = np.zeros(len(rows), bool), np.flatnonzero(rows.any(1))
    if len(filled):
        triangle, order = scipy.linalg.qr(rows[filled].T, mode="r", pivoting=True)
        kept[filled[order[: np.sum(np.abs(np.diag(triangle)) > tolerance)]]] = True
    return kept


ALGEBRA = Algebra(np, np.matmul, _orthonormal, _span, _independent, np.flatnonzero)


class _Result(NamedTuple):
    walls: LoosenedRows
    found: Findings
    bounded: bool


def presolve(constraints: Constraints, dtype: np.dtype) -> Presolve:
    """Raises ValueError if the polytope is empty."""
    given, ulp = programs.on_host(constraints), float(np.finfo(dtype).eps)
    if given.impossible(np):
        raise ValueError(EMPTY)
    guess, origin = given.units(np), np.clip(0, given.lower, given.upper)
    # Overflow and NaN are how a search runs off an unbounded polytope.
    with np.errstate(all="ignore"):
        result = _search(given, origin, guess, ulp) or _second_opinion(given, guess, ulp)
        if _contradicts(result, guess):
            raise ValueError(EMPTY)
        if not result.bounded and not programs.recedes(given, guess):
            raise ValueError(UNCLEAR.format("unbounded"))
        fault = np.array(RUNNING if result.bounded else Status.UNBOUNDED, np.int32)
        done = summarise(given, result.walls, result.found, result.bounded, fault)
    return done._replace(floor=-_round_up(-done.floor, dtype), ceiling=_round_up(done.ceiling, dtype))


def has_point(constraints: Constraints) -> bool:
    """Whether HiGHS finds a point that plainly meets them. If not, only the presolve can tell rounding from a fault."""
    given = programs.on_host(constraints)
    try:
        with np.errstate(all="ignore"):
            point = None if given.impossible(np) else programs.any_point(given, given.units(np))
            return point is not None and programs.meets(given, point, 0 * point, MET_SHARE)
    except ValueError:
        return False


def _round_up(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    rounded = values.astype(dtype)
    return np.where(rounded < values, np.nextafter(rounded, np.inf, dtype=dtype), rounded)


def _search(given: Constraints, origin: np.ndarray, guess: np.ndarray, ulp: float) -> _Result | None:
    for artificial_bound in ARTIFICIAL_BOUNDS:
        boxed = given.boxed(np, artificial_bound * (guess + np.abs(origin)))
        here = walls(ALGEBRA, boxed, guess, GIVE_ULPS, ulp)
        if (found := _centre(here, origin, guess)).sound:
            return _Result(here, found, bool(within(found, given, boxed)))
    return None


def _centre(here: LoosenedRows, origin: np.ndarray, guess: np.ndarray) -> Findings:
    point = here.first(origin, guess)
    for _ in range(centre.MAX_STEPS):
        if point.motion <= POLISHED or not here.alive(point):
            break
        point = here.step(point)
    return here.examine(point)


def _contradicts(result: _Result, guess: np.ndarray) -> bool:
    """Whether the flat inequalities plainly disagree. Far from the origin, their give would hide that."""
    here, flat, size = result.walls, result.found.flat, np.minimum(guess, 1)
    extra = PLAIN_SHARE * np.abs(here.limits) + here.share * here.swing(size)
    if np.all((here.room(result.found.start) + extra)[flat] >= 0):
        return False
    limits, count = np.where(flat, here.limits + extra, np.inf), len(here.rows)
    lower, upper = limits[count:].reshape(2, -1)
    return (
        programs.any_point(Constraints(here.rows, limits[:count], np.zeros(count, bool), -lower, upper), size) is None
    )


def _second_opinion(given: Constraints, guess: np.ndarray, ulp: float) -> _Result:
    """Search again from a point that HiGHS finds. Dependent equalities may disagree as far as `contains` allows."""
    rows = np.where(given.equal[:, None], given.rows * guess, 0)
    lengths = np.abs(rows).max(1, keepdims=True)
    implied = given.equal & ~_independent(rows / np.where(lengths > 0, lengths, 1), GIVE_ULPS**2 * ulp)
    fewer = given._replace(targets=np.where(implied, np.inf, given.targets), equal=given.equal & ~implied)
    point = programs.any_point(fewer, guess)
    if point is None:
        raise ValueError(EMPTY)
    result = _search(fewer, point, np.maximum(guess, np.abs(point)), ulp)
    point = point if result is None else result.found.start
    # HiGHS forgives a miss that is small beside 1. Only a miss that is small beside the row's own terms is rounding.
    if not programs.meets(given, point, 0 * guess, ulp if result is None else EQUALITY_TOLERANCE):
        raise ValueError(EMPTY)
    if result is None:
        raise ValueError(UNCLEAR.format("empty"))
    return result
