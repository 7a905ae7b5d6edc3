"""Newton's equations for an affine field on `Walls`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg
from rfpjax.numerics.bordered import DiagonalBlock, System
from rfpjax.numerics.constraints import Walls

# A sum of second derivatives can be wrong by this many ulps.
SHIFT_ULPS = 16


class Weights(NamedTuple):
    """What the walls and the proximal terms add to Newton's equations."""

    stiffness: Array  # (n,) on the diagonal
    compliance: Array  # (r,) how far each row gives way for a unit of its multiplier


class Condensed(NamedTuple):
    """A `System` with every row eliminated."""

    matrix: Array
    scale: Array
    normals: Array
    compliance: Array

    @staticmethod
    def of(core: Array, normals: Array, compliance: Array) -> Condensed:
        if len(normals):
            core += linalg.gram(normals.T / compliance, normals.T)
        scale = lax.rsqrt(jnp.abs(linalg.diagonal(core)))
        shift = SHIFT_ULPS * linalg.ulp(core) * jnp.eye(len(core), dtype=core.dtype)
        return Condensed(core * scale * scale[:, None] + shift, scale, normals, compliance)

    def solve(self, core: Array, rows: Sequence[Array], divide: Callable[[Array], Array]) -> tuple[Array, list[Array]]:
        z = self.scale * divide(self.scale * (core + linalg.dot(rows[0] / self.compliance, self.normals)))
        return z, [(linalg.dot(self.normals, z) - rows[0]) / self.compliance]


class Equations(NamedTuple):
    walls: Walls
    matrix: Array  # (n, n) M, of the field
    resolution: float  # the ulp of the dtype that holds the data and the answer
    is_linear: bool  # M is skew, or 0
    is_symmetric: bool

    @property
    def is_condensed(self) -> bool:
        """Rows that give way by float32's rounding are soft enough to be eliminated in float64. A linear program is
        degenerate so often that its tightest rows stay."""
        return not self.walls.row_count or (self.resolution**2 > linalg.ulp(self.matrix) and not self.is_linear)

    @property
    def is_definite(self) -> bool:
        return self.is_condensed and self.is_symmetric

    def system(self, normals: Array, weights: Weights) -> System | Condensed:
        """In z and the rows' multipliers."""
        free, size = self.walls.is_free, len(self.matrix)
        core = jnp.where(free & free[:, None], self.matrix, 0) + jnp.diag(jnp.where(free, weights.stiffness, 1))
        normals = jnp.where(free, normals, 0)
        if self.is_condensed:
            return Condensed.of(core, normals, weights.compliance)
        return System.of(core, jnp.ones_like(core[0]), [DiagonalBlock(normals, -weights.compliance, 2 * size)])
