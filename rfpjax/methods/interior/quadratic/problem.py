"""The game as one affine field on one set of walls."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.certify.duality import split
from rfpjax.game import Game
from rfpjax.numerics.constraints import Walls
from rfpjax.numerics.equations import Equations
from rfpjax.sets.base import walls_of
from rfpjax.tracing import Program


class Problem(NamedTuple):
    payoff: Program
    parts: tuple[Walls, Walls]

    @staticmethod
    def of(game: Game) -> Problem:
        return Problem(game.payoff, (walls_of(game.X), walls_of(game.Y)))

    @property
    def walls(self) -> Walls:
        return Walls.product(*self.parts)

    @property
    def seats(self) -> np.ndarray:
        """(2, n + r) Whose each coordinate and each row is."""
        counts = [(len(part.centre), len(part.flat.rows), len(part.members)) for part in self.parts]
        return np.repeat(np.tile([0, 1], 3), np.ravel(counts, "F")) == np.arange(2)[:, None]

    def signs(self, dtype: np.dtype) -> np.ndarray:
        """(n + r,) 1 for x's, whose loss is the payoff, and -1 for y's."""
        return np.where(self.seats[0], 1, -1).astype(dtype)

    def evaluate(self, z: Array) -> tuple[Array, Array]:
        """The payoff less its constant, and each player's gradient of its own loss."""
        value, (x, y) = jax.value_and_grad(self.payoff.unshifted, (0, 1))(*split(self.payoff, z))
        return value, jnp.concatenate([x, -y]) if len(z) > len(x) else x

    def equations(self, resolution: float) -> tuple[Equations, Array]:
        """With the field at the origin."""
        walls = self.walls
        offset, linear = jax.linearize(lambda z: self.evaluate(z)[1], jnp.zeros_like(walls.centre))
        matrix = jax.vmap(linear, out_axes=1)(jnp.eye(len(offset), dtype=offset.dtype))
        is_alone = not len(self.parts[1].centre)
        return Equations(walls, matrix, resolution, all(self.payoff.code.affine), is_alone), offset
