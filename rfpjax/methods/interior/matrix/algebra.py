"""The linear algebra of a step, for one game or for many small ones with the games on the last axis.

A matrix is (m, n) or (m, n, games). With the games last, every operation is elementwise across them and fills the
vector lanes. A library call for each small matrix would cost more than the arithmetic.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from rfpjax.numerics import backend, linalg

# Matrices with no side above this are batched on the last axis.
SMALL = 24
# Added to the normal matrix, in ulps of its diagonal. It damps the directions that a degenerate game leaves free.
DAMPING_ULPS = 4


def add_up(count: int, term: Callable[[Any], Array]) -> Array:
    """A short sum written out, which XLA vectorises across the games where it would not a reduction.

    On a CPU it is a loop of two trips, because XLA would compute a plain sum afresh for each entry that uses it.
    """
    if backend.on_accelerator():
        return functools.reduce(jnp.add, map(term, range(count)))
    half = count // 2
    start = term(count - 1) if count % 2 else jnp.zeros_like(term(0))
    return lax.fori_loop(0, 2 * half, lambda i, partial: partial + term(i), start, unroll=half) if half else start


def at(array: Array, index: Any, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def total(terms: Array) -> Array:
    """The sum over the first axis."""
    return terms.sum(0)


def times(A: Array, y: Array) -> Array:
    return linalg.dot(A, y) if A.ndim == 2 else add_up(len(y), lambda j: at(A, j, 1) * at(y, j))


def times_left(x: Array, A: Array) -> Array:
    return linalg.dot(x, A) if A.ndim == 2 else add_up(len(x), lambda i: at(x, i) * at(A, i))


def _mask(values: Array, like: Array) -> Array:
    return values.reshape(values.shape + (1,) * (like.ndim - 2))


def _diagonal(matrix: Array) -> Array:
    return matrix.reshape(-1, *matrix.shape[2:])[:: len(matrix) + 1]


def _eliminate(matrix: Array) -> Callable[[Array], Array]:
    """LDLᵀ, with L⁻¹ built in the lower triangle as it empties, so that a solve is two products."""
    index = jnp.arange(len(matrix))
    floor = DAMPING_ULPS * linalg.ulp(matrix)

    def pivot(row: Array, i: Array | int) -> tuple[Array, Array, Array]:
        shares = jnp.where(_mask(index > i, matrix), row * (1 / jnp.maximum(row[i], floor)), 0)
        # Column i is cleared below the diagonal, and takes the multipliers.
        keep = ((index != i) | (index[:, None] <= i)).astype(matrix.dtype)
        return shares, jnp.where(_mask(index == i, matrix), 1, row), keep

    # The pivot row is prepared a step ahead, which leaves the update a bare multiply-add.
    def step(i: Array, state: tuple[Array, tuple[Array, Array, Array]]) -> tuple[Array, tuple[Array, Array, Array]]:
        table, (shares, row, keep) = state
        table = table * _mask(keep, matrix) - shares[:, None] * row
        return table, pivot(at(table, i + 1), i + 1)

    table, _ = lax.fori_loop(0, len(matrix) - 1, step, (matrix, pivot(matrix[0], 0)))
    diagonal, below = _mask(index[:, None] == index, matrix), _mask(index[:, None] > index, matrix)
    inverse, pivots = (
        jnp.where(below, table, diagonal),
        jnp.maximum(_diagonal(table), floor),
    )
    return lambda right: times_left(times(inverse, right) / pivots, inverse)


def _cholesky(matrix: Array) -> Callable[[Array], Array]:
    """LAPACK. If rounding makes the matrix indefinite, it tries again with more damping."""

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        damped = matrix + state[1] * jnp.eye(len(matrix), dtype=matrix.dtype)
        return lax.linalg.cholesky(damped.T, symmetrize_input=False), 8 * state[1]

    # LAPACK stores columns first. The matrix is symmetric, so handing over its transpose saves a copy.
    start = (
        lax.linalg.cholesky(matrix.T, symmetrize_input=False),
        jnp.asarray(8 * DAMPING_ULPS * linalg.ulp(matrix), matrix.dtype),
    )
    factor, _ = lax.while_loop(lambda state: jnp.isnan(state[0][-1, -1]) & (state[1] < 1), retry, start)
    return functools.partial(jax.scipy.linalg.cho_solve, (factor, True))


def newton_system(A: Array, x_stiffness: Array, y_weight: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
    """A function from (f, g) to the (dx, dy) that each sum to zero, and for some numbers a and b solve

    x_stiffness * dx + A dy = f + a,    dy / y_weight - Aᵀ dx = g + b.
    """
    share = y_weight / total(y_weight)
    # Centring the rows under the weights eliminates b without the cancellation of a rank-one correction.
    centred = A - times(A, share)[:, None]
    weighted = centred * y_weight
    size = len(A)
    if A.ndim == 2:
        normal = linalg.gram(weighted, centred)
    else:
        normal = add_up(A.shape[1], lambda j: at(weighted, j, 1)[:, None] * at(centred, j, 1))
    own = _diagonal(normal)
    # The matrix is nearly singular along x. As dx sums to zero, a constant may be added to every entry to cure that.
    lift = 1 / total(1 / (own + x_stiffness))
    scale = lax.rsqrt(own + x_stiffness + lift)
    diagonal = _mask(jnp.eye(size, dtype=bool), A)
    normal = jnp.where(diagonal, 1 + DAMPING_ULPS * linalg.ulp(A), (normal + lift) * scale * scale[:, None])
    scaled = (_eliminate if size <= SMALL else _cholesky)(normal)
    ones = scale * scaled(scale)

    def solve(f: Array, g: Array) -> tuple[Array, Array]:
        g = g - total(share * g)
        dx = scale * scaled(scale * (f - times(weighted, g)))
        dx = dx - ones * (total(dx) / total(ones))
        return dx, y_weight * (g + times_left(dx, centred))

    return solve


def games_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make `vmap` hand `function` its batch on the last axis, if the matrix, its first argument, is small."""
    mapped = custom_vmap(function)

    @mapped.def_vmap
    @backend.keeping_settings
    def rule(count: int, batched: list[bool], *arrays: Array) -> tuple[Any, Any]:
        arrays = tuple(
            a if has else jnp.broadcast_to(a, (count, *a.shape)) for a, has in zip(arrays, batched, strict=True)
        )
        if arrays[0].ndim == 3:
            results = jax.tree.map(lambda r: jnp.moveaxis(r, -1, 0), mapped(*(jnp.moveaxis(a, 0, -1) for a in arrays)))
        else:  # A second vmap joins its axis to the first.
            inner = arrays[0].shape[-1]
            joined = mapped(*(jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], count * inner) for a in arrays))
            results = jax.tree.map(lambda r: jnp.moveaxis(r.reshape(*r.shape[:-1], count, inner), -2, 0), joined)
        return results, jax.tree.map(lambda _: True, results)

    def dispatch(A: Array, *rest: Array) -> Any:
        if max(A.shape) <= SMALL:
            return mapped(A, *rest)
        # A CPU takes larger games one at a time: each then stops at its own last step, and LAPACK is never batched.
        return backend.one_at_a_time(function)(A, *rest)

    return dispatch
