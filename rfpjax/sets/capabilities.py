"""What a set may be able to do. Each works on flat vectors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import joined
from rfpjax.numerics.reductions import long_total
from rfpjax.tracing.inequalities import Inequality

# Of a gradient g and a point z: a proven upper bound on g · (z - v) over a set, the Frank-Wolfe gap.
LinearGap = Callable[[Array, Array], Array]
# Up to this many vectors are projected by sums that are added in a tree, which a long vector needs.
FEW = 8


class Membership(NamedTuple):
    inside: Callable[[Array], Array]  # for a point that meets the equalities
    # Of a point and a direction: an interval that holds every t with `point + t * direction` in the set.
    chord: Callable[[Array, Array], tuple[Array, Array]] | None = None
    inner_radius: Array | None = None  # all within this distance of the start is inside
    outer_radius: Array | None = None  # and all beyond this is outside


class LinearMinimiser(NamedTuple):
    gap: LinearGap
    # On the host: one of finitely many points, which maximises `weights · v` over the set.
    vertex: Callable[[np.ndarray], np.ndarray] | None = None


class Pieces(NamedTuple):
    """On the host: a set that holds a black box, as the sets that some coordinates must lie in, or as that box."""

    parts: Sequence[tuple[np.ndarray, Any]] = ()
    start: Any = None  # flat, if it is not that of the parts
    equalities: tuple[np.ndarray, np.ndarray] | None = None
    data: Sequence[Any] = ()  # of the black box's `Program`


class LinearRows(NamedTuple):
    """On the host: `least ≤ rows @ x ≤ most`, with one of SciPy's sparse matrices, and `lower ≤ x ≤ upper`."""

    rows: Any
    least: np.ndarray
    most: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @staticmethod
    def product(parts: Sequence[LinearRows]) -> LinearRows:
        import scipy.sparse

        rows, *vectors = zip(*parts, strict=True)
        return LinearRows(scipy.sparse.block_diag(rows, "csr"), *map(np.concatenate, vectors))


class Directions(NamedTuple):
    """Those that keep the equalities."""

    widths: Array  # (n,) 0 where a coordinate is fixed
    project: Callable[[Array], Array]  # takes vectors (k, n), in units of the widths, to the nearest such directions


class Equalities(NamedTuple):
    """A x = b, and x = `values` where it is `fixed`."""

    A: Array  # (p, n) rows may be redundant or zero
    b: Array  # (p,)
    slack: Array  # (p,) how far a point of the set can be from a row that was only inferred
    fixed: Array  # (n,)
    values: Array  # (n,)

    @staticmethod
    def of(like: Array, rows: tuple[Array, Array] | None = None, fixed: Array | None = None) -> Equalities:
        """Stated equalities. A fixed coordinate has its value in `like`."""
        A, b = rows or (jnp.zeros((0, len(like)), like.dtype), jnp.zeros(0, like.dtype))
        return Equalities(A, b, jnp.zeros_like(b), jnp.zeros(len(like), bool) if fixed is None else fixed, like)

    def as_rows(self) -> tuple[Array, Array]:
        """(A, b) with a row for each coordinate, which is zero unless it is fixed."""
        units, values = jnp.diag(self.fixed.astype(self.values.dtype)), jnp.where(self.fixed, self.values, 0)
        return jnp.concatenate([units, self.A]), jnp.concatenate([values, self.b])

    def independent(self) -> Array:
        """(p,) Which rows are not implied by those before them."""
        matrix = lax.stop_gradient(jnp.where(self.fixed, 0, self.A))
        if len(matrix) <= 1:
            return jnp.any(matrix != 0, 1)
        return linalg.echelon(matrix, 0 * matrix[:, 0], jnp.ones_like(matrix[0])).pivots.sum(1) > 0

    def projector(self, widths: Array) -> Callable[[Array], Array]:
        """The orthogonal projection of vectors (k, n), in units of the `widths`, onto the directions that keep A x."""
        if not len(self.A):
            return lambda vectors: vectors
        rows = jnp.where(self.independent()[:, None], self.A * widths, 0)
        rows /= jnp.maximum(jnp.abs(rows).max(1, keepdims=True), jnp.finfo(rows.dtype).tiny)
        if len(rows) == 1:
            axes = rows * lax.rsqrt(jnp.maximum(linalg.mean(rows**2), linalg.tiny(rows)))
        else:
            axes = linalg.dot(linalg.orthonormalise(rows, jnp.full_like(rows[:, 0], linalg.ulp(rows)))[1], rows)

        def project(vectors: Array) -> Array:
            before = after = jnp.where(widths > 0, vectors, 0)
            for _ in range(2):  # The second pass removes what rounding left of the first.
                sums = long_total(after[:, None] * axes) if len(after) <= FEW else linalg.gram(after, axes)
                after -= linalg.dot(sums, axes) / len(widths)
            # Where the equalities leave no direction, what remains is rounding, and a ray along it would leave them.
            return jnp.where(
                (jnp.abs(after).max(1) > linalg.ulp(after) ** 0.5 * jnp.abs(before).max(1))[:, None], after, 0
            )

        return project


class Inequalities(NamedTuple):
    """Slacks s(x) ≥ 0, smooth in a point that is followed by its epigraph variables: see `tracing.inequalities`."""

    at: Callable[[Array], list[Inequality]]
    # The gap over a simple set around this one. It is given only if every slack is concave, so that multipliers prove.
    enclosing_gap: LinearGap | None = None
    separable: bool = True  # the Hessian of every slack is diagonal, and 0 for the epigraph variables
    unread: str | None = None  # what keeps these from being all of the set's inequalities
    hosts: np.ndarray = np.zeros(0, int)  # the one coordinate that each epigraph variable depends on, or -1
    # Of a point and an excess: epigraph variables that leave that much to their own inequalities.
    epigraph: Callable[[Array, Array], Array] = lambda point, excess: jnp.zeros(0, point.dtype)
    with_kinks: Callable[[Array], list[Array]] | None = None  # the slacks of the point alone, if they differ

    @property
    def concave(self) -> bool:
        return self.enclosing_gap is not None

    def comparisons(self, point: Array) -> list[Array]:
        """The slacks as functions of the point alone."""
        return [each.slack for each in self.at(point)] if self.with_kinks is None else self.with_kinks(point)

    def slacks(self, point: Array) -> Array:
        """Those of them that are not matrices."""
        return joined((slack for slack in self.comparisons(point) if slack.ndim == 1), point.dtype)
