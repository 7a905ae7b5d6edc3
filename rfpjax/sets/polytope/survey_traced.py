"""Surveys a polytope whose arrays are traced, with the interior-point method in the working dtype."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import Facets, Iterate, Path
from rfpjax.sets.polytope.survey import FLAT_ULPS, Constraints, Survey, tighten, units
from rfpjax.solution import Status, first_status

# The slack of a hidden equality shrinks with the infeasibility, and stays within this factor of it.
FLAT_RATIO = 8
# The LP that sizes the polytope needs to be right to this share. Its result is then doubled.
SIZE_TOLERANCE = 1e-2


@jax.jit
def survey(given: Constraints) -> Survey:
    count, size = given.rows.shape
    scale = units(jnp, given)
    origin = jnp.clip(0, given.lower, given.upper)
    used = _independent(given, given.equal, given.lower == given.upper, scale)
    stated = Facets(given.rows, given.targets, given.equal, used, given.lower, given.upper, origin, origin, origin)
    point, tight = _feasible(stated.normalised(scale), origin / scale)

    equal = given.equal | tight[:count]
    at_lower, at_upper = tight[count : count + size] | (given.lower == given.upper), tight[count + size :]
    used = _independent(given, equal, at_lower | at_upper, scale)
    start = origin + scale * point
    found = Survey(start, equal, used, at_lower, at_upper, start, start, None)
    facets = found.facets(given)
    reach = scale * _reach(facets.normalised(scale))
    floor, ceiling = tighten(jnp, given, facets.start - reach, facets.start + reach)

    miss = linalg.dot(given.rows, facets.start) - given.targets
    terms = linalg.dot(jnp.abs(given.rows), jnp.abs(facets.start) + scale)
    feasible = jnp.all(jnp.where(equal, jnp.abs(miss), miss) <= 4 * FLAT_RATIO * FLAT_ULPS * linalg.ulp(miss) * terms)
    fault = first_status(
        (~feasible | ~jnp.all((given.lower <= facets.start) & (facets.start <= given.upper)), Status.START_OUTSIDE),
        (~jnp.all(jnp.isfinite(floor) & jnp.isfinite(ceiling)), Status.UNBOUNDED),
    )
    return found._replace(start=facets.start, floor=floor, ceiling=ceiling, fault=fault)


def _independent(given: Constraints, equal: Array, fixed: Array, scale: Array) -> Array:
    """Which rows to use: the finite inequalities, and equalities that the ones before them do not imply."""
    rows = jnp.where(equal[:, None] & ~fixed, given.rows, 0)
    pivots = linalg.echelon(rows, jnp.zeros_like(given.targets), scale).pivots
    return jnp.where(equal, pivots.sum(1) > 0, jnp.isfinite(given.targets))


def _linear(facets: Facets, cost: Array) -> Path:
    # A coordinate that no constraint holds would make the Newton matrix singular.
    return Path(facets, jnp.eye(len(cost), dtype=cost.dtype) * linalg.ulp(cost) ** 2, cost)


def _feasible(facets: Facets, origin: Array) -> tuple[Array, Array]:
    """A point in the relative interior, and which inequalities are tight there.

    With no cost, the path from an infeasible start ends where every slack that can be positive is.
    """
    path = _linear(facets, jnp.zeros_like(origin))
    slack = jnp.where(facets.barred, jnp.maximum(jnp.abs(facets.slack(facets.start)), 1), 1)

    def rounding(z: Array) -> Array:
        size = 1 + jnp.abs(z + origin)
        return linalg.ulp(z) * jnp.concatenate([linalg.dot(jnp.abs(facets.rows), size), size, size])

    def infeasibility(point: Iterate) -> Array:
        return jnp.max(jnp.abs(path.residuals(point)[1]) / jnp.maximum(rounding(point.z), linalg.tiny(origin)))

    first = Iterate(facets.start, slack, jnp.where(facets.barred, 1 / slack, 0))
    point = path.follow(
        first, lambda p: jnp.where(jnp.all(p.z == 0) & (path.mu(p) == 1), jnp.inf, infeasibility(p)), 2
    ).best
    return point.z, facets.barred & (facets.slack(point.z) <= FLAT_RATIO * 2 * rounding(point.z))


def _reach(facets: Facets) -> Array:
    """How far each coordinate can be from the start: infinite or NaN if the polytope is unbounded.

    One LP bounds the sum of the slacks, and the slacks determine the point.
    """
    eye = jnp.eye(len(facets.start), dtype=facets.start.dtype)
    rows = jnp.concatenate([facets.rows, -eye, eye])
    loose = jnp.where(facets.barred[:, None], rows, 0)
    slack = jnp.where(facets.barred, facets.slack(facets.start), 0)
    path = _linear(facets, loose.sum(0))

    def total(point: Iterate) -> Array:
        return slack.sum() - linalg.dot(path.offset, point.z)

    def error(point: Iterate) -> Array:
        unpriced = jnp.abs(path.residuals(point)[0]).sum() * (1 + jnp.abs(point.z).max())
        gap = path.mu(point) * facets.barred.sum() + unpriced
        return gap / jnp.maximum(total(point), linalg.tiny(gap))

    end = path.follow(path.first(), error, SIZE_TOLERANCE)
    point, least = end.best, end.error
    tight = jnp.concatenate([jnp.where(facets.equal[:, None], facets.rows, 0), eye * ~facets.free])
    binding = jnp.concatenate([loose, tight])
    inverse = linalg.factorise(linalg.dot(binding.T, binding))(loose.T)
    reach = jnp.abs(linalg.dot(inverse, slack)) + 2 * total(point) * jnp.abs(inverse).max(1)
    # On an unbounded polytope the LP runs off to where only the regularisation holds it.
    bounded = ((least <= SIZE_TOLERANCE) & (total(point) < 1 / linalg.ulp(least))) | ~facets.barred.any()
    return jnp.where(bounded & ~jnp.isnan(reach), reach, jnp.inf)
