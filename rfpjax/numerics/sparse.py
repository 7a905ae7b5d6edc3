"""A sparse matrix as a list of entries. A product is a gather and a sum, which every analysis of a payoff can read."""

from __future__ import annotations

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics.pytree import Node, as_numbers
from rfpjax.numerics.reductions import coarse_and_fine

# Entries are listed row by row in strips of this many columns, so that a product finds its vector in the cache.
STRIP = 2**16


def is_sparse(value: Any) -> bool:
    """Whether it is one of SciPy's sparse matrices or JAX's. A module that is not loaded has made none."""
    scipy, jax = sys.modules.get("scipy.sparse"), sys.modules.get("jax.experimental.sparse")
    return isinstance(value, Sparse) or bool(
        (scipy and scipy.issparse(value)) or (jax and isinstance(value, jax.JAXSparse))
    )


class Sparse(Node):
    """Entries at one place add up. The leaves are in the order of the constructor's arguments."""

    static = ("shape",)
    ndim = 2

    def __init__(self, columns: Any, entries: Any, rows: Any, shape: tuple[int, int]) -> None:
        self.columns, self.entries, self.rows, self.shape = columns, entries, rows, shape

    @staticmethod
    def of(matrix: Any, name: str) -> Sparse:
        if isinstance(matrix, Sparse):
            return matrix
        if len(matrix.shape) != 2:
            raise ValueError(
                f"{name} must be one sparse matrix, but its shape is {matrix.shape}. For a batch, use jax.vmap."
            )
        shape = int(matrix.shape[0]), int(matrix.shape[1])
        if hasattr(matrix, "tocsr"):
            matrix = matrix.tocsr().tocoo()
            order = np.argsort(matrix.col // STRIP, kind="stable")
            columns, rows = (jnp.asarray(index[order], jnp.int32) for index in (matrix.col, matrix.row))
            return Sparse(columns, jnp.asarray(as_numbers(matrix.data[order], name)), rows, shape)
        from jax.experimental import sparse

        matrix = matrix.to_bcoo() if isinstance(matrix, sparse.BCSR) else matrix
        if not isinstance(matrix, sparse.BCOO):
            raise ValueError(f"{name} must be a BCOO, a BCSR or a SciPy matrix, not a {type(matrix).__name__}.")
        matrix = matrix.update_layout(n_batch=0, n_dense=0) if matrix.n_sparse < 2 else matrix
        rows, columns = jnp.unstack(jnp.asarray(matrix.indices), axis=1)
        return Sparse.padded(as_numbers(matrix.data, name), rows, columns, shape)

    @staticmethod
    def padded(entries: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Sparse:
        """As JAX stores them: an index may count from the end, and one past the end marks padding."""
        rows, columns = (
            jnp.where(index < 0, index.astype(jnp.int32) + size, index.astype(jnp.int32))
            for index, size in zip((rows, columns), shape, strict=True)
        )
        is_real = (rows < shape[0]) & (columns < shape[1])
        return Sparse(*(jnp.where(is_real, part, 0) for part in (columns, entries, rows)), shape)  # type: ignore[call-arg, arg-type]

    @property
    def T(self) -> Sparse:
        return Sparse(self.rows, self.entries, self.columns, (self.shape[1], self.shape[0]))

    def __matmul__(self, array: Array) -> Array:
        """Along the array's first axis."""
        options: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        entries = self.entries.reshape(-1, *[1] * (array.ndim - 1))
        terms = entries * array.at[self.columns].get(**options)
        return jnp.zeros((self.shape[0], *array.shape[1:]), terms.dtype).at[self.rows].add(terms, **options)

    def carefully(self, vector: Array) -> tuple[Array, Array]:
        """The product, to an ulp or so of its terms however many a row has, and the sum of those terms' sizes."""
        terms = self.entries * vector[self.columns]
        sizes = jnp.zeros(self.shape[0], terms.dtype).at[self.rows].add(jnp.abs(terms))
        parts = coarse_and_fine(terms, jnp.maximum(sizes, jnp.finfo(terms.dtype).tiny ** 0.5)[self.rows])
        coarse, fine = jnp.zeros((2, self.shape[0]), terms.dtype).at[:, self.rows].add(parts)
        return coarse + fine, sizes

    def __neg__(self) -> Sparse:
        return self.replace(entries=-1.0 * self.entries)

    def dense(self) -> Array:
        entries = 1 * jnp.asarray(self.entries)
        return jnp.zeros(self.shape, entries.dtype).at[self.rows, self.columns].add(entries)

    def on_host(self) -> Any:
        """As SciPy's, in float64."""
        import scipy.sparse

        places = np.asarray(self.rows), np.asarray(self.columns)
        return scipy.sparse.csr_array((np.asarray(self.entries, float), places), self.shape)
