"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel. It takes six products, and no loop."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.numerics import linalg

PAIRS = 12


class Memory(NamedTuple):
    """A ring of the last moves, and of the changes that they made in the gradient."""

    moves: Array  # (PAIRS, n) S
    changes: Array  # (PAIRS, n) Y
    inverse: Array  # (PAIRS, PAIRS) of R, which holds sᵢ · yⱼ where i is no newer than j. It is 0 at an empty place
    weights: Array  # (PAIRS,) its diagonal
    place: Array  # that the next pair takes. It is always empty

    @staticmethod
    def empty(like: Array) -> Memory:
        zeros = jnp.zeros((PAIRS, len(like)), like.dtype)
        return Memory(zeros, zeros, jnp.zeros((PAIRS, PAIRS), like.dtype), zeros[:, 0], jnp.int32(0))

    def after(self, move: Array, change: Array, weight: Array, forgets: Array) -> Memory:
        """With one more pair, whose weight is 1 / (move · change), unless that is 0."""
        is_kept, places = (weight > 0) & (weight < jnp.inf), jnp.arange(PAIRS, dtype=jnp.int32)
        # A mask, since under `vmap` an update at an index would become a scatter.
        is_written = ((places == self.place) & is_kept)[:, None]
        moves, changes = jnp.where(is_written, move, self.moves), jnp.where(is_written, change, self.changes)
        is_new, place = places == self.place, jnp.where(is_kept, (self.place + 1) % PAIRS, self.place)
        column = weight * jnp.where(is_new, 1, -linalg.dot(self.inverse, linalg.dot(self.moves, change)))
        is_gone = (places == place) | (places == place)[:, None] | forgets
        return Memory(
            moves,
            changes,
            jnp.where(is_gone, 0, jnp.where(is_new, column[:, None], self.inverse)),
            jnp.where((places == place) | forgets, 0, jnp.where(is_new, weight, self.weights)),
            place,
        )

    def divide(self, gradient: Array, rates: Array) -> Array:
        """The inverse Hessian times a gradient, where `rates` is the diagonal guess at that inverse."""
        moves, changes, weights = (
            self.moves,
            self.changes,
            self.weights,
        )
        shares = linalg.dot(self.inverse, linalg.dot(moves, gradient))
        guess = rates * (gradient - linalg.dot(shares, changes))
        misses = jnp.where(weights > 0, shares / weights - linalg.dot(changes, guess), 0)
        return guess + linalg.dot(linalg.dot(misses, self.inverse), moves)
