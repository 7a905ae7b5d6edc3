"""Finds a set's shape. The code of its inequalities gives the kind, and their values give the numbers.

A projection must hold the whole set. It may be larger, since `contains` judges the answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.sets.base import ConvexSet
from rfpjax.sets.projections.balls import NormBall
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.boxes import Cube
from rfpjax.sets.projections.budgets import Budget
from rfpjax.sets.projections.densities import Densities
from rfpjax.tracing import jaxprs, powers, separable
from rfpjax.tracing.graph import Graph
from rfpjax.tracing.separable import Reach

# Two linear maps count as one if they differ by under this many ulps of their terms, on a matrix with no pattern.
SAME_ULPS = 4


def read_projection(region: ConvexSet) -> Projection | None:
    """None unless the code is that of a set with a projection. Whether the numbers are is known only when it runs."""
    inequalities = region.inequalities
    if inequalities.unread:
        return None
    traced = jax.make_jaxpr(lambda point: [s for s in inequalities.comparisons(point) if s.size])(region.start)
    if not traced.out_avals:
        return None
    graph, data, count = Graph(jaxprs.hoist(traced), 1), list(traced.consts), len(region.equalities().A)
    slacks = [slack for slack in graph.jaxpr.outvars if graph.seats(slack)]
    reaches = separable.of_every_value(graph.jaxpr, {-1: np.arange(region.layout.size)})
    degrees = jaxprs.degrees(graph.jaxpr, [jaxprs.CONSTANT] * len(data) + [jaxprs.AFFINE])

    def function(atom: Any) -> Callable[[Array], Array]:
        return lambda point: graph.run([*data, point], [atom])[0].astype(point.dtype)

    def in_base(atom: Any, bases: list[Any]) -> Callable[[Array], Array]:
        def at(u: Array) -> Array:
            rules = {b: lambda *_, b=b: u.reshape(b.aval.shape).astype(b.aval.dtype) for b in bases}
            return graph.run([*data, u], [atom], rules)[0].astype(u.dtype)

        return at

    if any(degrees[slack] > jaxprs.AFFINE for slack in slacks):
        form = powers.read(graph, slacks[0], reaches) if len(slacks) == 1 and not count else None
        return form and _ball(in_base(slacks[0], form.bases), form, *_zeros(function(form.bases[0]), region.start))
    if any(slack.aval.ndim == 2 for slack in slacks):
        return _densities(region, function(slacks[0]), slacks[0].aval.shape[0]) if len(slacks) == 1 else None
    rows = [slack for slack in slacks if reaches[slack].reach > Reach.LOCAL]
    if sum(slack.aval.size for slack in rows) + count > 1:
        return None
    bounds = [(function(slack), reaches[slack].coordinates) for slack in slacks if reaches[slack].reach == Reach.LOCAL]
    lower, upper = _box(region, bounds)
    if rows:
        return _budget(lower, upper, lambda point: function(rows[0])(point)[0])
    matrix, targets = region.equalities()[:2]
    return Budget(lower, upper, matrix[0], targets[0], None) if count else Cube(lower, upper)


def _zeros(line: Callable[[Array], Array], like: Array) -> tuple[Array, Array]:
    """For entries that are each affine in one coordinate: where they are 0, and their gradients."""
    values, slopes = jax.jvp(line, (jnp.zeros_like(like),), (jnp.ones_like(like),))
    return (-values / slopes).ravel(), slopes.ravel()


def _box(region: ConvexSet, bounds: Sequence[tuple[Callable[[Array], Array], Any]]) -> tuple[Array, Array]:
    ends = jnp.full((2, region.layout.size), -jnp.inf, region.start.dtype)  # the lower, and minus the upper
    for slack, coordinates in bounds:
        limits, slopes = _zeros(slack, ends[0])
        found = jnp.where(jnp.stack([slopes > 0, slopes < 0]), jnp.stack([limits, -limits]), -jnp.inf)
        in_order = np.array_equal(coordinates, np.arange(region.layout.size))
        ends = jnp.maximum(ends, found) if in_order else ends.at[:, coordinates].max(found)
    fixed, values = region.equalities()[3:]
    return jnp.where(fixed, values, ends[0]), jnp.where(fixed, values, -ends[1])


def _budget(lower: Array, upper: Array, slack: Callable[[Array], Array]) -> Projection:
    total, row = jax.value_and_grad(slack)(jnp.zeros_like(lower))
    return Budget(lower, upper, -row, total, slack)


def _ball(wall: Callable[[Array], Array], form: powers.PowerSum, centre: Array, stretches: Array) -> Projection:
    """`wall` takes u, which is `stretches * (x - centre)`."""
    room, ones = wall(jnp.zeros_like(centre)), jnp.ones_like(centre)

    def terms(u: Array) -> Array:
        """Each coordinate's share of the room. It is its gradient times itself, by Euler's rule for homogeneity."""
        return -jax.grad(lambda u: wall(u).sum())(u) * u / (form.degree * room)

    def lengths(u: Array, is_near_wall: bool) -> Array:
        whole = linalg.total(terms(u)) if len(room) == 1 else terms(u)
        used = 1 - wall(u) / room if is_near_wall else whole
        return u * (terms(u) / whole) ** (-1 / form.order) * used ** (-1 / form.degree)

    # The powers round least on the inequality itself, so the first result only says where to look.
    rough = lengths(ones, False)
    axes = lengths(rough * (len(room) / len(ones)) ** (1 / form.order), True) / jnp.abs(stretches)
    shape = NormBall(centre, axes, form.order) if len(room) == 1 else Cube(centre - axes, centre + axes)
    return shape.replace(sound=shape.sound & jnp.all((room > 0) & (terms(rough) > 0)))


def _densities(region: ConvexSet, wall: Callable[[Array], Array], side: int) -> Projection | None:
    """The equalities are as many as symmetry and a trace take. If they ask for nothing else, they ask for just that."""
    if region.layout.size != side**2 or region.span != math.comb(side + 1, 2) - 1:
        return None
    (rows, targets), dtype = region.equalities()[:2], region.start.dtype
    identity, draws = np.eye(side, dtype=dtype), np.random.default_rng(0).uniform(-1, 1, (side, side))
    generic = (draws + draws.T - 2 * np.trace(draws) / side * identity).astype(dtype)
    offset, linear = jax.linearize(wall, jnp.zeros(side**2, dtype))
    stretch, ulps = linear(identity.ravel())[0, 0], SAME_ULPS * linalg.ulp(rows)

    def same(found: Array, wanted: Array, size: Array) -> Array:
        return jnp.all(jnp.abs(found - wanted) <= ulps * size)

    # Each row is its trace's part plus one that no symmetric matrix notices.
    along, across = (linalg.dot(rows, jnp.asarray(matrix.ravel())) for matrix in (identity / side, generic))
    sizes, trace = linalg.dot(jnp.abs(rows), jnp.ones(side**2, dtype)), along @ targets / (along @ along)
    sound = same(across, 0 * across, sizes) & same(along * trace, targets, sizes * jnp.abs(trace) / side)
    sound &= same(linear((generic + identity).ravel()), stretch * (generic + identity), stretch) & (stretch > 0)
    sound &= same(offset, offset[0, 0] * identity, jnp.abs(offset[0, 0]))
    return Densities(side, trace, -offset[0, 0] / stretch, sound)
