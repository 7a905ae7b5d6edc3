"""A large polytope as it was stated, with sparse rows and no presolve. That is all that one linear program needs."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import Layout
from rfpjax.numerics.sparse import Sparse
from rfpjax.sets.base import EQUALITY_TOLERANCE, ConvexSet
from rfpjax.sets.capabilities import LinearRows, Membership


class StatedPolytope(ConvexSet):
    """`interior` is any point of it. Which rows can only hold as equalities is not known, so all forgive rounding."""

    def __init__(self, rows: Sparse, least: Array, most: Array, lower: Array, upper: Array, interior: Array) -> None:
        self.rows, self.least, self.most, self.lower, self.upper = rows, least, most, lower, upper
        self.interior = interior

    @property
    def layout(self) -> Layout:
        return Layout(self.lower)

    @property
    def membership(self) -> Membership:
        return Membership(self._inside)

    def _inside(self, point: Array) -> Array:
        blur = linalg.ulp(point) * jnp.abs(point).max() + EQUALITY_TOLERANCE * jnp.abs(point)
        sums, allowed = self.rows @ point, self.rows.replace(entries=jnp.abs(self.rows.entries)) @ blur
        # A long row is added term by term.
        counts = self.rows.replace(entries=jnp.ones_like(self.rows.entries)) @ jnp.ones_like(point)
        allowed *= 1 + counts * (linalg.ulp(point) / 4 / EQUALITY_TOLERANCE)
        meets_rows = jnp.all((sums >= self.least - allowed) & (sums <= self.most + allowed))
        return meets_rows & jnp.all((point >= self.lower) & (point <= self.upper))

    def linear_rows(self) -> LinearRows:
        vectors: Any = (np.asarray(part, float) for part in (self.least, self.most, self.lower, self.upper))
        return LinearRows(self.rows.on_host(), *vectors)
