"""Density matrices."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg, spectral
from rfpjax.numerics.pytree import Layout, default_dtype
from rfpjax.sets.base import EQUALITY_TOLERANCE, ConvexSet, as_count
from rfpjax.sets.capabilities import Directions, Equalities, Inequalities, LinearMinimiser, Membership
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.densities import Densities
from rfpjax.tracing.inequalities import Inequality
from rfpjax.tracing.lapack import UNROLLED_CHOLESKY


class Spectraplex(ConvexSet):
    """The symmetric positive semidefinite `n` × `n` matrices of trace 1.

    >>> import jax.numpy as jnp, rfpjax as rfp
    >>> C = jnp.array([[2.0, 1.0], [1.0, 2.0]])
    >>> least = rfp.minimize(lambda M: jnp.sum(C * M), rfp.Spectraplex(2), method=rfp.Barrier())
    >>> round(float(least.value), 2)  # the least eigenvalue
    1.0
    """

    static = ("n", "dtype")

    def __init__(self, n: int) -> None:
        self.n = as_count(n, "Spectraplex", "rows")
        self.dtype: np.dtype | None = None

    def prepare(self, dtype: np.dtype) -> Spectraplex:
        return self.replace(dtype=dtype)

    @property
    def interior(self) -> Array:
        return jnp.eye(self.n, dtype=self.dtype or default_dtype()) / self.n

    @property
    def layout(self) -> Layout:
        return Layout(jax.ShapeDtypeStruct((self.n, self.n), np.float32))

    @property
    def span(self) -> int:
        return self.n * (self.n + 1) // 2 - 1

    def _matrix(self, point: Array) -> Array:
        matrix = point.reshape(self.n, self.n)
        return (matrix + matrix.T) / 2

    def contains(self, point: Any) -> Array:
        """A singular matrix is in the set, and rounding may put its zero eigenvalues on either side."""
        matrix = jnp.asarray(point) * 1.0
        if matrix.shape == (self.n, self.n):
            rounding = self.n * linalg.ulp(matrix)
            matrix = matrix * (1 - self.n * rounding) + rounding * jnp.eye(self.n, dtype=matrix.dtype)
        return super().contains(matrix)

    @property
    def membership(self) -> Membership:
        return Membership(self._inside)

    def _inside(self, point: Array) -> Array:
        factorise: Any = jnp.linalg.cholesky if self.n > UNROLLED_CHOLESKY else linalg.cholesky
        return jnp.isfinite(factorise(self._matrix(point))[-1, -1])

    def equalities(self) -> Equalities:
        rows, columns = np.triu_indices(self.n, 1)
        entry = jnp.arange(self.n**2)
        above, below = (entry == index[:, None] for index in (rows * self.n + columns, columns * self.n + rows))
        matrix = jnp.vstack([entry % (self.n + 1) == 0, above.astype(self.dtype) - below.astype(self.dtype)])
        return Equalities.of(self.start, (matrix, (jnp.arange(len(matrix)) == 0).astype(self.dtype)))

    def meets_equalities(self, point: Array) -> Array:
        matrix = point.reshape(self.n, self.n)
        allowed = 2 * linalg.ulp(point) * jnp.abs(point).max() + 2 * EQUALITY_TOLERANCE * jnp.abs(matrix)
        miss = jnp.abs(jnp.trace(matrix) - 1)
        return jnp.all(jnp.abs(matrix - matrix.T) <= allowed) & (miss <= jnp.trace(allowed))

    def directions(self, widths: Array) -> Directions:
        """With one width for all entries, they need no matrix of equalities, which would have n⁴ / 2 entries."""
        tangent = jax.vmap(self.projection().tangent, (0, None))
        return Directions(jnp.full_like(widths, linalg.mean(widths)), lambda vectors: tangent(vectors, widths))

    @property
    def inequalities(self) -> Inequalities:
        return Inequalities(lambda point: [Inequality(self._matrix(point), "matrix", True)], self._ball_gap, False)

    @property
    def linear_minimiser(self) -> LinearMinimiser:
        return LinearMinimiser(self._gap)

    def projection(self) -> Projection:
        return Densities(self.n, jnp.ones((), self.dtype), jnp.zeros((), self.dtype), jnp.bool_(True))

    def _gap(self, gradient: Array, point: Array) -> Array:
        values = spectral.eigenvalues(self._matrix(gradient))
        rounding = self.n**0.5 * linalg.ulp(point) * jnp.abs(values).max()
        return linalg.dot(gradient, point) - values[0] + rounding

    def _ball_gap(self, gradient: Array, point: Array) -> Array:
        # No eigenvalue is further from their mean than the root of the sum of their squared distances.
        matrix = self._matrix(gradient)
        mean = jnp.trace(matrix) / self.n
        spread = linalg.rms((matrix - mean * jnp.eye(self.n, dtype=point.dtype)).ravel()) * self.n
        return linalg.dot(gradient, point) - mean + spread
