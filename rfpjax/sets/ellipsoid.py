"""Balls and ellipsoids."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rfpjax.numerics import linalg
from rfpjax.numerics.constraints import Walls
from rfpjax.numerics.pytree import PyTree, as_float, cast, is_traced
from rfpjax.sets.base import ConvexSet, as_arrays, require, require_point
from rfpjax.sets.capabilities import Equalities, Inequalities, LinearMinimiser, Membership
from rfpjax.sets.projections.balls import NormBall
from rfpjax.sets.projections.base import Projection
from rfpjax.solution import Status, first_status
from rfpjax.tracing.inequalities import Inequality

# An asymmetry up to this share of the diagonal is rounding, as in a computed inverse.
SYMMETRY_TOLERANCE = 1e-3


class _Round(ConvexSet):
    """The image of the unit ball under `u ↦ center + L u`."""

    center: PyTree

    def _to_unit(self, offset: Array) -> Array:
        """L⁻¹ offset."""
        raise NotImplementedError

    def _reach(self, gradient: Array) -> Array:
        """Lᵀ gradient."""
        raise NotImplementedError

    @property
    def interior(self) -> PyTree:
        return self.center

    @property
    def membership(self) -> Membership:
        return Membership(self._inside, self._chord)

    @property
    def inequalities(self) -> Inequalities:
        return Inequalities(self._quadric, self._gap, separable=not isinstance(self, _Factored))

    @property
    def linear_minimiser(self) -> LinearMinimiser:
        return LinearMinimiser(self._gap)

    def _inside(self, point: Array) -> Array:
        return linalg.total(self._to_unit(point - self.start) ** 2) <= 1

    def _quadric(self, point: Array) -> list[Inequality]:
        slack = 1 - jnp.sum(self._to_unit(point - self.start) ** 2)
        return [Inequality(jnp.where(self.equalities().fixed[0], jnp.inf, slack)[None], "rows", False)]

    def _chord(self, point: Array, direction: Array) -> tuple[Array, Array]:
        u, v = self._to_unit(point - self.start), self._to_unit(direction)
        speed = jnp.maximum(jnp.sum(v**2), linalg.tiny(v))
        middle = -jnp.sum(u * v) / speed
        half = jnp.sqrt(middle**2 + jnp.maximum(1 - jnp.sum(u**2), 0) / speed)
        return middle - half, middle + half

    def _gap(self, gradient: Array, point: Array) -> Array:
        return linalg.dot(gradient, point - self.start) + linalg.rms(self._reach(gradient)) * len(point) ** 0.5

    def rigid(self) -> PyTree:
        return ()


def _center(center: PyTree, name: str) -> PyTree:
    center = as_arrays(center, f"{name}'s center")
    require_point(center, f"{name}'s center")
    return center


class Ball(_Round):
    """The arrays, or pytrees, within Euclidean distance `radius` of `center`. A radius of zero gives one point."""

    def __init__(self, center: PyTree, radius: ArrayLike) -> None:
        self.center, self.radius = _center(center, "Ball"), as_float(radius, "Ball's radius")
        if self.radius.ndim:
            raise ValueError(
                f"Ball's radius must be a scalar, but its shape is {self.radius.shape}. "
                "For uneven axes use rfp.Ellipsoid, and for a batch of balls jax.vmap(rfp.Ball)."
            )
        require(lambda r: r >= 0, "The Ball is empty: its radius is negative or NaN.", self.radius)
        require(np.isfinite, "The Ball is unbounded: give a finite radius.", self.radius)

    def _to_unit(self, offset: Array) -> Array:
        return offset * (1 / jnp.where(self.radius > 0, self.radius, linalg.tiny(offset)))

    def _reach(self, gradient: Array) -> Array:
        return gradient * self.radius

    def equalities(self) -> Equalities:
        return Equalities.of(self.start, fixed=jnp.full(self.layout.size, self.radius == 0))

    def equality_rows(self) -> tuple[Array, Array]:
        return self.equalities().as_rows()

    def walls(self) -> Walls:
        return Walls.ball(self.start, jnp.full_like(self.start, self.radius))

    def projection(self) -> Projection:
        ball = NormBall(self.start, jnp.full_like(self.start, self.radius), 2)
        return ball.replace(sound=jnp.isfinite(ball.axes + ball.origin).all())

    def fault(self) -> Array:
        return first_status((~(self.radius >= 0), Status.START_OUTSIDE), (jnp.isinf(self.radius), Status.UNBOUNDED))

    def carry(self, moved: Ball, point: Array) -> Array:
        return point + (moved.start - self.start) + (moved.radius - self.radius) * self._to_unit(point - self.start)


class Ellipsoid(_Round):
    """The arrays x with `(x - center)ᵀ shape⁻¹ (x - center) ≤ 1`, for a positive definite `shape`.

    A vector stands for a diagonal `shape`: the squares of the half-axes.
    """

    static = ("is_diagonal",)

    def __init__(self, center: PyTree, shape: ArrayLike) -> None:
        self.center, self.shape = _center(center, "Ellipsoid"), as_float(shape, "Ellipsoid's shape")
        size = self.layout.size
        if self.shape.shape not in ((size, size), (size,)):
            raise ValueError(
                f"Ellipsoid's shape must be a {size}×{size} matrix or its diagonal, but it is {self.shape.shape}."
            )
        require(np.isfinite, "Ellipsoid's shape must be finite.", self.shape)
        require(_is_definite, "Ellipsoid's shape must be symmetric and positive definite.", self.shape)
        self.is_diagonal = not is_traced(self.shape) and np.count_nonzero(np.asarray(self.shape)) == size

    def prepare(self, dtype: np.dtype) -> _Round:
        """A traced matrix is taken whole, as the entries off its diagonal may have derivatives."""
        center, shape = cast((self.center, self.shape), dtype)
        if shape.ndim == 1 or (self.is_diagonal and not is_traced(self.shape)):
            return _Aligned(center, jnp.sqrt(shape if shape.ndim == 1 else jnp.diagonal(shape)))
        return _Factored(center, *_factorise(shape))


class _Aligned(_Round):
    """A prepared `Ellipsoid` whose shape is diagonal."""

    def __init__(self, center: PyTree, axes: Array) -> None:
        self.center, self.axes = center, axes

    def _to_unit(self, offset: Array) -> Array:
        return offset / self.axes

    def _reach(self, gradient: Array) -> Array:
        return gradient * self.axes

    def walls(self) -> Walls:
        return Walls.ball(self.start, self.axes)

    def projection(self) -> Projection:
        return NormBall(self.start, self.axes, 2)

    def fault(self) -> Array:
        return first_status((~jnp.all((self.axes > 0) & (self.axes < jnp.inf)), Status.START_OUTSIDE))

    def carry(self, moved: _Aligned, point: Array) -> Array:
        return point + (moved.start - self.start) + (moved.axes - self.axes) * self._to_unit(point - self.start)


@jax.jit
def _factorise(shape: Array) -> tuple[Array, Array]:
    """The Cholesky factor of `shape`, and its inverse."""
    size = len(shape)

    def peel(rest: Array, i: Array) -> tuple[Array, Array]:
        column = jnp.where(jnp.arange(size) >= i, rest[i] / jnp.sqrt(rest[i, i]), 0)
        return rest - column[:, None] * column, column

    factor = lax.scan(peel, (shape + shape.T) / 2, jnp.arange(size))[1].T
    return factor, linalg.invert_lower(factor)


class _Factored(_Round):
    """A prepared `Ellipsoid`."""

    def __init__(self, center: PyTree, factor: Array, inverse: Array) -> None:
        self.center, self.factor, self.inverse = center, factor, inverse

    def _to_unit(self, offset: Array) -> Array:
        return jnp.matmul(self.inverse, offset, precision=lax.Precision.HIGHEST)

    def _reach(self, gradient: Array) -> Array:
        return linalg.dot(gradient, self.factor)

    def fault(self) -> Array:
        return first_status((~jnp.all(jnp.isfinite(self.inverse)), Status.START_OUTSIDE))

    def carry(self, moved: _Factored, point: Array) -> Array:
        stretch = linalg.dot(moved.factor - self.factor, self._to_unit(point - self.start))
        return point + (moved.start - self.start) + stretch


def _is_definite(matrix: np.ndarray) -> bool:
    matrix = matrix.astype(float)
    diagonal = matrix if matrix.ndim == 1 else np.diag(matrix)
    if np.any(diagonal <= 0) or np.count_nonzero(matrix) == len(matrix):
        return bool(np.all(diagonal > 0))
    scale = np.sqrt(diagonal)
    matrix = matrix / scale / scale[:, None]
    return bool(np.abs(matrix - matrix.T).max() <= SYMMETRY_TOLERANCE and np.linalg.eigvalsh(matrix + matrix.T)[0] > 0)
