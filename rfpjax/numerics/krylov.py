"""Symmetric linear systems that are known only by their products."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg


class _State(NamedTuple):
    solution: Array
    basis: tuple[Array, Array]  # the last two Lanczos vectors, the newer first
    directions: tuple[Array, Array]
    numbers: Array  # the Lanczos coupling, the last two rotations, the residual's signed length, and the steps


def minres(product: Callable[[Array], Array], right: Array, tolerance: float, max_steps: int) -> Array:
    """Paige and Saunders's MINRES, to a residual of `tolerance` times `right`. The matrix may be indefinite."""

    def length(vector: Array) -> Array:
        return jnp.sqrt(linalg.total(vector**2))

    def advance(state: _State) -> _State:
        (vector, previous), (last, older) = state.basis, state.directions
        coupling, cos, sin, old_cos, old_sin, residual, steps = state.numbers
        image = product(vector) - coupling * previous
        own = linalg.total(image * vector)
        image -= own * vector
        onward = length(image)
        # The new column of the tridiagonal matrix, turned by the last two rotations.
        far, near = old_sin * coupling, cos * old_cos * coupling + sin * own
        diagonal = cos * own - sin * old_cos * coupling
        pivot = jnp.maximum(jnp.hypot(diagonal, onward), linalg.tiny(right))
        direction = (vector - near * last - far * older) / pivot
        turned = diagonal / pivot, onward / pivot
        return _State(
            state.solution + turned[0] * residual * direction,
            (image / jnp.maximum(onward, linalg.tiny(right)), vector),
            (direction, last),
            jnp.stack([onward, *turned, cos, sin, -turned[1] * residual, steps + 1]),
        )

    def is_open(state: _State) -> Array:
        *_, residual, steps = state.numbers
        return (jnp.abs(residual) > tolerance) & (steps < max_steps)

    size, zeros = linalg.rms(right) * len(right) ** 0.5, jnp.zeros_like(right)
    numbers = jnp.array([0, 1, 0, 1, 0, 1, 0], right.dtype).at[5].set((size != 0).astype(right.dtype))
    first = _State(zeros, (right / jnp.where(size == 0, 1, size), zeros), (zeros, zeros), numbers)
    return size * lax.while_loop(is_open, advance, first).solution
