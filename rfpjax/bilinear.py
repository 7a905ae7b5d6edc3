"""A payoff whose structure the solver can see."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rfpjax.pytree import Node, PyTree, as_numbers, ravel


class Bilinear(Node):
    """The payoff xᵀAy + bᵀx + cᵀy, on the flattened points.

    For `solve_batch`, any of the arrays may have a leading game axis.

    >>> import rfpjax as rfp
    >>> solution = rfp.solve(rfp.Bilinear([[1, 0], [0, 3]]), rfp.Simplex(2), rfp.Box([0, 0], [1, 1]))
    >>> bool(solution.certified), round(float(solution.value), 3)
    (True, 1.0)
    """

    def __init__(self, A: ArrayLike, b: ArrayLike | None = None, c: ArrayLike | None = None) -> None:
        self.A = as_numbers(A, "Bilinear's A")
        if self.A.ndim not in (2, 3) or 0 in self.A.shape[-2:]:
            raise ValueError(f"Bilinear's A must be a matrix with entries, but its shape is {self.A.shape}.")
        self.b, self.c = (
            None if v is None else as_numbers(v, f"Bilinear's {name}") for name, v in (("b", b), ("c", c))
        )
        for name, vector, size in zip("bc", (self.b, self.c), self.A.shape[-2:], strict=True):
            if vector is not None and (vector.ndim > 2 or vector.shape[-1:] != (size,)):
                raise ValueError(f"Bilinear's {name} needs {size} entries to match A, but its shape is {vector.shape}.")

    def __call__(self, x: PyTree, y: PyTree) -> Array:
        with jax.default_matmul_precision("highest"):
            return evaluate(x, y, *self.arrays())

    def arrays(self) -> tuple[Any, Any, Any]:
        """A, b and c. A missing vector is zeros that leave the dtype alone."""
        b, c = (
            np.zeros(size, np.int8) if v is None else v
            for v, size in zip((self.b, self.c), self.A.shape[-2:], strict=True)
        )
        return self.A, b, c


def evaluate(x: PyTree, y: PyTree, A: Array, b: Array, c: Array) -> Array:
    x, y = ravel(x), ravel(y)
    if A.shape != (len(x), len(y)) or b.ndim != 1 or c.ndim != 1:
        raise ValueError(
            f"Bilinear's A, b and c have shapes {A.shape}, {b.shape} and {c.shape}, but the points of X have {len(x)} "
            f"entries and those of Y have {len(y)}. For a batch of games, use rfp.solve_batch or jax.vmap."
        )
    return jnp.dot(x, A @ y + b) + jnp.dot(c, y)
