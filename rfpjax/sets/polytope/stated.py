"""A polytope as it was stated, with no presolve. That is all that a quadratic game or one linear program needs."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg, lp
from rfpjax.numerics.constraints import Constraints, Walls
from rfpjax.numerics.pytree import Layout
from rfpjax.numerics.sparse import Sparse
from rfpjax.sets.base import EQUALITY_TOLERANCE, ConvexSet
from rfpjax.sets.capabilities import Equalities, Inequalities, LinearRows, Membership
from rfpjax.sets.polytope.frames import is_slim
from rfpjax.tracing.inequalities import Inequality


class StatedPolytope(ConvexSet):
    """Its rows may be sparse, and the last `ties` of them are equalities. Which others can only hold as equalities is
    not known, so all forgive rounding. Nor is a point known, so `interior` need not be one."""

    static = ("ties",)

    def __init__(self, constraints: Constraints, ties: int) -> None:
        self.constraints, self.ties = constraints, ties

    @property
    def interior(self) -> Array:
        return jnp.clip(0, self.constraints.lower, self.constraints.upper)

    @property
    def layout(self) -> Layout:
        return Layout(self.constraints.lower)

    @property
    def membership(self) -> Membership:
        return Membership(self._inside)

    def _inside(self, point: Array) -> Array:
        rows, targets, equal, lower, upper = self.constraints
        blur = linalg.ulp(point) * jnp.abs(point).max() + EQUALITY_TOLERANCE * jnp.abs(point)
        if isinstance(rows, Sparse):
            sums, allowed = rows @ point, rows.replace(entries=jnp.abs(rows.entries)) @ blur
            # A long row is added term by term.
            counts = rows.replace(entries=jnp.ones_like(rows.entries)) @ jnp.ones_like(point)
            allowed *= 1 + counts * (linalg.ulp(point) / 4 / EQUALITY_TOLERANCE)
        else:
            sums, allowed = linalg.dot(rows, point), linalg.dot(jnp.abs(rows), blur)
        meets_rows = jnp.all(jnp.where(equal, jnp.abs(sums - targets), sums - targets) <= allowed)
        return meets_rows & jnp.all((point >= lower) & (point <= upper))

    def meets_equalities(self, point: Array) -> Array:
        return jnp.bool_(True)

    def walls(self) -> Walls:
        rows = self.constraints.rows
        return Walls.of(self.constraints._replace(rows=rows.dense() if isinstance(rows, Sparse) else rows))

    def equalities(self) -> Equalities:
        rows, targets = (part[len(part) - self.ties :] for part in self.walls().flat[:2])
        return Equalities.of(self.interior, (rows, targets), self.constraints.lower == self.constraints.upper)

    @property
    def inequalities(self) -> Inequalities:
        """Its coordinates are worth eliminating only if the presolve, which that needs, forms no square array."""
        rows, size = self.constraints.rows.shape
        return Inequalities(self._slacks, separable=is_slim(2 * rows, size))

    def _slacks(self, point: Array) -> list[Inequality]:
        rows, targets, _, lower, upper = self.walls().flat
        slacks, bounds = targets - linalg.dot(rows, point), jnp.concatenate([point - lower, upper - point])
        return [Inequality(slacks[: len(rows) - self.ties], "rows", True), Inequality(bounds, "bounds", True)]

    def linear_rows(self) -> LinearRows:
        rows = self.constraints.rows
        targets, equal, lower, upper = (np.asarray(part, float) for part in self.constraints[1:])
        rows = rows.on_host() if isinstance(rows, Sparse) else lp.as_rows(np.asarray(rows, float))
        return LinearRows(rows, np.where(equal > 0, targets, -np.inf), targets, lower, upper)
