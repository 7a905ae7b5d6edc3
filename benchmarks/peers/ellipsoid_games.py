"""Bilinear games as the ellipsoid method sees them: two sets with volume, of one dimension, and a field."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import linprog

from benchmarks.games.faceted import FacetedGame
from benchmarks.games.matrix import true_gaps


class Simplices(NamedTuple):
    """A square matrix game. Each simplex goes without its last coordinate."""

    A: Any

    @property
    def size(self) -> int:
        return len(self.A) - 1

    @property
    def middle(self) -> float:
        """Each coordinate of a point inside."""
        return 1 / len(self.A)

    @property
    def radius(self) -> float:
        """Each set lies within this distance of that point."""
        return 1.0

    def inside(self, seat: int, points: Array) -> Array:
        return jnp.all(points >= 0, -1) & (points.sum(-1) <= 1)

    def violated(self, seat: int, point: Array) -> Array:
        """The outward normal of a facet that the point is beyond."""
        return jnp.where(point.sum() > 1, 1, -jnp.eye(len(point))[point.argmin()])

    def field(self, x: Array, y: Array) -> Array:
        costs, gains = self.A @ jnp.append(y, 1 - y.sum()), jnp.append(x, 1 - x.sum()) @ self.A
        return jnp.concatenate([costs[:-1] - costs[-1], gains[-1] - gains[:-1]])

    def true_gap(self, x: np.ndarray, y: np.ndarray) -> float:
        return float(true_gaps(-self.A, np.append(x, 1 - x.sum()), np.append(y, 1 - y.sum())))


class Polytopes(NamedTuple):
    """A `FacetedGame`, with the methods of `Simplices`."""

    args: Any
    facets: Any
    radius: Any

    @staticmethod
    def of(game: FacetedGame) -> Polytopes:
        """The radius is that of the box around each set, or 1 for a simplex."""

        def corner(G: np.ndarray, h: np.ndarray) -> float:
            eye = np.eye(G.shape[1])
            reach = [[-linprog(-way, G, h, bounds=(None, None)).fun for way in ways] for ways in (eye, -eye)]
            return float(np.linalg.norm(np.max(reach, 0)))

        radius = 1.0 if "simplex" in game.shape else max(corner(*facets) for facets in game.facets)
        return Polytopes(game.args, game.facets, radius)

    @property
    def size(self) -> int:
        return len(self.args[0])

    @property
    def middle(self) -> float:
        return 0.0

    def inside(self, seat: int, points: Array) -> Array:
        G, h = self.facets[seat]
        return jnp.all(points @ G.T <= h, -1)

    def violated(self, seat: int, point: Array) -> Array:
        G, h = self.facets[seat]
        return G[jnp.argmax(G @ point - h)]

    def field(self, x: Array, y: Array) -> Array:
        A, b, c = self.args
        return jnp.concatenate([A @ y + b, -(x @ A + c)])

    def true_gap(self, x: np.ndarray, y: np.ndarray) -> float:
        return FacetedGame("", self.args, self.facets).true_gap(x, y)


class NormBalls(NamedTuple):
    """A bilinear game on two unit balls of the 1-norm or the 4-norm, with the same methods but `violated`."""

    args: Any
    power: Any

    @property
    def size(self) -> int:
        return len(self.args[0])

    @property
    def middle(self) -> float:
        return 0.0

    @property
    def radius(self) -> Any:
        return self.size ** jnp.maximum(1 / 2 - 1 / self.power, 0)

    def inside(self, seat: int, points: Array) -> Array:
        return jnp.where(self.power == 1, jnp.abs(points).sum(-1), jnp.sum(points**4, -1)) <= 1

    field = Polytopes.field

    def true_gap(self, x: np.ndarray, y: np.ndarray) -> float:
        (A, b, c), dual = self.args, np.inf if self.power == 1 else self.power / (self.power - 1)
        if max(np.linalg.norm(point, self.power) for point in (x, y)) > 1 + 1e-9:
            return np.inf
        return float(b @ x + np.linalg.norm(x @ A + c, dual) - c @ y + np.linalg.norm(A @ y + b, dual))


Problem = Simplices | Polytopes | NormBalls
