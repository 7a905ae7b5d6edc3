"""The memory of L-BFGS, and Nocedal's two-loop recursion."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg

PAIRS = 12


class Memory(NamedTuple):
    """A ring of the last moves, and of the changes that they made in the gradient."""

    moves: Array  # (PAIRS, n)
    changes: Array  # (PAIRS, n)
    weights: Array  # (PAIRS,) 1 / (move · change), or 0 for an empty place
    place: Array  # that the next pair takes. It is always empty

    @staticmethod
    def empty(like: Array) -> Memory:
        zeros = jnp.zeros((PAIRS, len(like)), like.dtype)
        return Memory(zeros, zeros, jnp.zeros(PAIRS, like.dtype), jnp.int32(0))

    def after(self, move: Array, change: Array, weight: Array) -> Memory:
        """With one more pair, unless its weight is 0."""
        is_kept, places = (weight > 0) & (weight < jnp.inf), jnp.arange(PAIRS, dtype=jnp.int32)
        moves, changes = (
            lax.dynamic_update_index_in_dim(ring, jnp.where(is_kept, new, 0), self.place, 0)
            for ring, new in ((self.moves, move), (self.changes, change))
        )
        place = jnp.where(is_kept, (self.place + 1) % PAIRS, self.place)
        weights = jnp.where(places == place, 0, jnp.where(places == self.place, weight, self.weights))
        return Memory(moves, changes, weights, place)

    def unless(self, forgets: Array) -> Memory:
        return self._replace(weights=jnp.where(forgets, 0, self.weights))

    def divide(self, gradient: Array, rates: Array) -> Array:
        """The inverse Hessian times a gradient, where `rates` is the diagonal guess at that inverse."""

        def back(vector: Array, index: Array) -> tuple[Array, Array]:
            share = self.weights[index] * linalg.total(self.moves[index] * vector)
            return vector - share * self.changes[index], share

        def forth(vector: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
            index, share = pair
            return vector + (share - self.weights[index] * linalg.total(self.changes[index] * vector)) * self.moves[
                index
            ], None

        order = (self.place + jnp.arange(1, PAIRS, dtype=jnp.int32)) % PAIRS
        vector, shares = lax.scan(back, gradient, order, reverse=True)
        return lax.scan(forth, rates * vector, (order, shares))[0]
