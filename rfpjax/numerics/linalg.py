"""Dense linear algebra for small matrices, mostly in plain XLA operations.

With the CPU's settings none of it makes a batched LAPACK call: two of those at once can deadlock jaxlib 0.10, and one
call for each small matrix is slow. Rows are picked by one-hot masks, because batched gathers are slow too.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.numerics import backend
from rfpjax.numerics.reductions import centred as centred
from rfpjax.numerics.reductions import largest as largest
from rfpjax.numerics.reductions import mean as mean
from rfpjax.numerics.reductions import rms as rms
from rfpjax.numerics.reductions import tally as tally
from rfpjax.numerics.reductions import total as total

# A sum of up to this many terms is written out, so that it fuses with its neighbours.
UNROLLED_SUM = 5
# Up to this many entries, a Gram matrix is several times faster as sums of terms than as a library's product.
SMALL_GRAM = 100
# An entry this many ulps of the numbers that it was computed from is rounding error, not data.
FLUSH_ULPS = 32
# A pivot gives way only to a coordinate with this many times its room, so that noise does not swap them.
WORTH_EXCHANGE = 1.25


def ulp(array: Array) -> float:
    """The spacing of the array's dtype at 1."""
    return float(jnp.finfo(array.dtype).eps)


def tiny(array: Array) -> float:
    """A positive number that is safe to divide by and to square."""
    return float(jnp.finfo(array.dtype).tiny) ** 0.5


def dot(a: Array, b: Array) -> Array:
    """`a @ b` for vectors and matrices, at full precision on every back end."""
    if 0 < a.shape[-1] <= UNROLLED_SUM:
        terms = (a[..., i] * b[i] if b.ndim == 1 else a[..., i, None] * b[i] for i in range(a.shape[-1]))
        return functools.reduce(jnp.add, terms)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def gram(a: Array, b: Array) -> Array:
    """`a @ b.T` for wide matrices, with no transposed copy."""
    if len(a) * len(b) > SMALL_GRAM or backend.on_accelerator():
        return jnp.einsum("ik,jk->ij", a, b, precision=lax.Precision.HIGHEST)

    def alone(a: Array, b: Array) -> Array:
        terms = (a[:, None] * b).reshape(len(a) * len(b), a.shape[1])
        return dot(terms, jnp.ones(a.shape[1], terms.dtype)).reshape(len(a), len(b))

    return backend.by_batching(alone, lambda a, b: (a[:, None] * b).sum(-1))(a, b)


def pad(array: Array, *shape: int) -> Array:
    """The array, with zeros appended to its leading axes to reach `shape`."""
    widths = [(0, goal - size) for goal, size in zip(shape, array.shape, strict=False)]
    return jnp.pad(array, widths + [(0, 0)] * (array.ndim - len(shape))) if any(w[1] for w in widths) else array


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` in one kernel, with no gather."""
    return largest(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, -jnp.inf))


def stored(mask: Array) -> Array:
    """`mask`, computed once. XLA repeats cheap operations for each entry that reads them, but never a square root."""
    return jnp.sqrt(mask.astype(jnp.float32)) > 0


def blend(mask: Array, yes: Array, no: Array) -> Array:
    """`jnp.where`, for a result that takes the place of `yes` or `no` in a loop.

    That would compile to masked stores, which are several times slower than plain ones on some processors.
    """
    return jnp.where(mask, yes, 0) + jnp.where(mask, 0, no)


def first_max(scores: Array) -> Array:
    """A one-hot mask of the first largest score."""
    return jnp.arange(len(scores), dtype=jnp.int32) == lax.argmax(scores, 0, jnp.int32)


class Echelon(NamedTuple):
    """Equalities `rows @ x = targets`, each solved for one coordinate. A redundant row is all zero."""

    rows: Array  # (p, n)
    targets: Array  # (p,)
    pivots: Array  # (p, n), a one-hot row that names the coordinate

    @property
    def dependent(self) -> Array:
        """(n,) Which coordinates follow from the others."""
        return self.pivots.sum(0) > 0

    def complete(self, directions: Array) -> Array:
        """Fill in the dependent coordinates of directions (k, n), so that they keep the equalities."""
        return directions - dot(dot(directions, self.rows.T), self.pivots) if len(self.rows) else directions

    def restore(self, points: Array) -> Array:
        """Recompute the dependent coordinates of points (n, k), which rounding moves off the equalities."""
        if not len(self.rows):
            return points
        solved = self.targets[:, None] - dot(self.rows - self.pivots, points)
        return jnp.where(self.dependent[:, None], dot(self.pivots.T, solved), points)

    def reduce(self, gradient: Array) -> Array:
        """The gradient in the free coordinates alone, which is blind to rounding off the equalities."""
        return gradient - dot(dot(self.pivots, gradient), self.rows) if len(self.rows) else gradient


def echelon(matrix: Array, targets: Array, scale: Array) -> Echelon:
    """Gauss-Jordan elimination that solves each row for the coordinate with the most room, `|entry| * scale`."""
    if len(matrix) == 0:
        return Echelon(matrix, targets, matrix)
    table = jnp.column_stack([matrix, targets])
    (table, _), pivots = lax.scan(
        lambda state, i: _eliminate(*state, i, scale), (table, jnp.abs(table)), jnp.arange(len(matrix))
    )
    return Echelon(table[:, :-1], table[:, -1], pivots)


def exchange(plane: Echelon, scale: Array) -> Echelon:
    """The same equalities, solved anew only where another coordinate now has clearly more room than the pivot."""
    count = len(plane.rows)
    if count <= 1:
        return echelon(plane.rows, plane.targets, scale)

    def gains(table: Array, pivots: Array) -> Array:
        return jnp.max(jnp.abs(table[:, :-1]) * scale, 1) / jnp.maximum(dot(pivots, scale), tiny(scale))

    def swap(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        table, magnitude, pivots, swaps = state
        i = jnp.argmax(gains(table, pivots))
        (table, magnitude), pivot = _eliminate(table, magnitude, i, scale)
        return table, magnitude, jnp.where((jnp.arange(count) == i)[:, None], pivot, pivots), swaps + 1

    table = jnp.column_stack([plane.rows, plane.targets])
    table, _, pivots, _ = lax.while_loop(
        lambda state: (gains(state[0], state[2]).max() > WORTH_EXCHANGE) & (state[3] < 2 * count),
        swap,
        (table, jnp.abs(table), plane.pivots, jnp.int32(0)),
    )
    return Echelon(table[:, :-1], table[:, -1], pivots)


def _eliminate(table: Array, magnitude: Array, i: Array, scale: Array) -> tuple[tuple[Array, Array], Array]:
    """Solve row i of [A b] for one coordinate. `magnitude` is the size of the numbers that each entry came from."""
    row = table[i]
    usable = row[:-1] != 0
    pivot = (first_max(jnp.where(usable, jnp.abs(row[:-1]) * scale, -1)) & usable).astype(table.dtype)
    column = dot(table[:, :-1], pivot)
    inverse = jnp.where(usable.any(), 1 / column[i], 0)
    row = jnp.where(jnp.append(pivot, 0) > 0, 1, row * inverse)
    own = (jnp.arange(len(table)) == i)[:, None]
    magnitude = jnp.where(own, magnitude[i] * jnp.abs(inverse), jnp.maximum(magnitude, jnp.abs(column[:, None] * row)))
    table = table - column[:, None] * row
    table = jnp.where(jnp.abs(table) <= FLUSH_ULPS * ulp(table) * magnitude, 0, table)
    return (jnp.where(own, row, table), magnitude), pivot


def orthonormalise(rows: Array, floor: Array) -> tuple[Array, Array]:
    """For rows (d, k), lower triangular L and its inverse, with L⁻¹ rows of unit covariance. It has no derivative.

    It works on the rows, since their covariance would square the condition number. L's diagonal may have either sign,
    and is at least `floor` in size.
    """
    return backend.by_batching(_householder, _gram_schmidt)(rows, floor, np.eye(len(rows), dtype=rows.dtype))


def _householder(rows: Array, floor: Array, identity: Array) -> tuple[Array, Array]:
    padded = jnp.concatenate([rows * rows.shape[1] ** -0.5, identity * floor], 1)
    factor = jnp.linalg.qr(padded.T, mode="r").T
    return factor, _substitute(factor, identity)


def _substitute(lower: Array, identity: Array) -> Array:
    # LAPACK goes by columns, so it reads and writes the transposes without a copy.
    return lax.linalg.triangular_solve(lower.T, identity, left_side=True, lower=False).T


def _gram_schmidt(rows: Array, floor: Array, identity: Array) -> tuple[Array, Array]:
    size, count = rows.shape

    def project(state: tuple[Array, Array], i: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rest, inverse = state
        products = dot(rest, rest[i]) / count
        length = jnp.maximum(jnp.sqrt(products[i]), floor[i])
        column = jnp.where(jnp.arange(size) > i, products / length, 0)
        shares = column[:, None] / length
        state = rest - shares * rest[i], inverse - shares * inverse[i]
        return state, (jnp.where(jnp.arange(size) == i, length, column), inverse[i] / length)

    stacks = lax.scan(project, (rows, identity), jnp.arange(size))[1]
    return stacks[0].T, stacks[1]


def invert_lower(matrix: Array) -> Array:
    """The inverse of a lower triangular matrix."""
    size = len(matrix)
    diagonal = jnp.diagonal(matrix)[:, None]
    below = jnp.tril(matrix / diagonal, -1)
    start = jnp.eye(size, dtype=matrix.dtype) / diagonal
    return lax.fori_loop(0, size, lambda i, inverse: inverse - below[:, i, None] * inverse[i], start)


def invert_factor(matrix: Array) -> Array:
    """`invert_lower` in fewer kernels, where no derivative is taken."""
    return backend.by_batching(_substitute, lambda lower, _: invert_lower(lower))(
        matrix, np.eye(len(matrix), dtype=matrix.dtype)
    )


def cholesky(matrix: Array) -> Array:
    """The lower factor of matrices (..., n, n), NaN where one is not positive definite. Unrolled: keep n small."""
    columns: list[Array] = []
    for j in range(matrix.shape[-1]):
        column = matrix[..., j:, j]
        for k, earlier in enumerate(columns):
            column -= earlier[..., j - k :] * earlier[..., j - k, None]
        # The maximum keeps this a true division. XLA stores those, and would repeat a product in every reader.
        columns.append(column / jnp.maximum(jnp.sqrt(column[..., :1]), 0))
    padded = [jnp.pad(column, [(0, 0)] * (matrix.ndim - 2) + [(j, 0)]) for j, column in enumerate(columns)]
    # A pivot that is not positive spoils every later one.
    return jnp.where(columns[-1][..., None] > 0, jnp.stack(padded, -1), jnp.nan)
