"""Square systems of equations. With the CPU's settings, no batched LAPACK call is made: see `linalg`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import backend
from rfpjax.numerics.linalg import dot, first_max

# Above this order a blocked factorisation wins, even when a batch has to call it one matrix at a time.
LAPACK_ORDER = 48
# This many row swaps fuse into one kernel.
SWAPS_AT_ONCE = 16


def factorise(matrix: Array, is_definite: bool = False) -> Callable[[Array], Array]:
    """A function that gives `matrix⁻¹ right`, for a vector or a matrix on the right. It has no derivative.

    A matrix that `is_definite`, and symmetric with a diagonal of 1, needs no pivoting.
    """
    if backend.on_accelerator() or len(matrix) > LAPACK_ORDER:
        return functools.partial(backend.one_at_a_time(_lu_solve), *backend.one_at_a_time(_lu)(matrix))
    # Alone, so small a matrix is factorised anew faster than a loop can replay its elimination.
    # In a batch, float64 has the digits to spare for an explicit inverse, which takes no loop to apply.
    inverse: Any = (_sweep, lambda right, table: dot(table, right)) if is_definite else (_invert, _multiply)
    eliminate, apply = inverse if matrix.dtype.itemsize > 4 else (_gauss_jordan, _replay)
    solve = backend.by_batching(
        lambda right, matrix, *_: _lu_divide(right, matrix), lambda right, _, *factors: apply(right, *factors)
    )
    factors = eliminate(matrix)
    return lambda right: solve(right, matrix, *factors)


def _lu(matrix: Array) -> tuple[Array, Array]:
    factors, swaps, order = lax.linalg.lu(matrix)
    if backend.on_accelerator():
        return factors, order

    # On a CPU, JAX's own `order` launches nine kernels for each row, which can take longer than the factors.
    def undo(rows: Array, swap: tuple[Array, Array]) -> tuple[Array, None]:
        return jnp.where(rows == swap[0], swap[1], jnp.where(rows == swap[1], swap[0], rows)), None

    rows = jnp.arange(len(matrix), dtype=swaps.dtype)
    return factors, lax.scan(undo, rows, (rows, swaps), reverse=True, unroll=SWAPS_AT_ONCE)[0]


def _lu_solve(factors: Array, order: Array, right: Array) -> Array:
    columns = (
        jnp.reshape(jnp.asarray(right), (len(right), -1)).at[order].get(mode="promise_in_bounds", unique_indices=True)
    )
    columns = lax.linalg.triangular_solve(factors, columns, left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(factors, columns, left_side=True).reshape(right.shape)


def _lu_divide(right: Array, matrix: Array) -> Array:
    # As further columns, the right side follows the row swaps and the elimination.
    upper, carried = jnp.split(lax.linalg.lu(jnp.column_stack([matrix, right]))[0], [len(matrix)], 1)
    return lax.linalg.triangular_solve(upper, carried, left_side=True).reshape(right.shape)


def _pivot(table: Array, i: Array, column: Array) -> Array:
    row = table[i] / column[i]
    return jnp.where((jnp.arange(len(table)) == i)[:, None], row, table - column[:, None] * row)


def _gauss_jordan(matrix: Array) -> tuple[Array, Array]:
    """The column and the pivot of each elimination. Choosing the pivot along each row keeps the residual small."""

    def eliminate(table: Array, i: Array) -> tuple[Array, tuple[Array, Array]]:
        pivot = first_max(jnp.abs(table[i]))
        column = dot(table, pivot.astype(table.dtype))
        return jnp.where(pivot, 0, _pivot(table, i, column)), (column, pivot)

    return lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1]


def _replay(right: Array, columns: Array, pivots: Array) -> Array:
    table = lax.fori_loop(0, len(columns), lambda i, t: _pivot(t, i, columns[i]), right.reshape(len(columns), -1))
    return dot(pivots.T.astype(columns.dtype), table).reshape(right.shape)


def _invert(matrix: Array) -> tuple[Array, Array]:
    """The same elimination in place, and the row in which each column was the pivot."""
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(state: tuple[Array, Array], i: Array) -> tuple[Array, Array]:
        table, order = state
        pivot = first_max(jnp.where(order < 0, jnp.abs(table[i]), -1))
        column = dot(table, pivot.astype(table.dtype))
        row = jnp.where(pivot, 1, table[i]) / column[i]
        table = jnp.where((places == i)[:, None], row, jnp.where(pivot, 0, table) - column[:, None] * row)
        return table, jnp.where(pivot, i, order)

    return lax.scan(lambda *step: (eliminate(*step), None), (matrix, jnp.full_like(places, -1)), places)[0]


def _sweep(matrix: Array) -> tuple[Array]:
    """The inverse, by pivots on the diagonal, which must be at most 1."""
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(table: Array, i: Array) -> tuple[Array, None]:
        return table - (table[:, i] - (places == i))[:, None] * ((table[i] + (places == i)) / table[i, i]), None

    return (lax.scan(eliminate, matrix, places)[0],)


def _multiply(right: Array, table: Array, order: Array) -> Array:
    options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
    order = jnp.maximum(order, 0)  # A matrix of NaN has no pivots.
    return dot(table, jnp.asarray(right).at[order].get(**options)).at[order].get(**options)


def divide(vector: Array, matrix: Array) -> Array:
    """`matrix⁻¹ vector`, where the factors will not be used again and no derivative is taken."""
    return backend.by_batching(_lu_divide, lambda vector, matrix: factorise(matrix)(vector))(vector, matrix)


def solve(matrix: Array, right: Array, is_definite: bool = False) -> Array:
    """`matrix⁻¹ right`, with derivatives in both modes. Nothing is factorised unless the result is used."""
    return lax.custom_linear_solve(
        lambda vector: dot(matrix, vector),
        right,
        lambda _, b: factorise(matrix, is_definite)(b),
        lambda _, b: factorise(matrix.T, is_definite)(b),
    )
