"""One player's set as Newton's method sees it: inequalities with weights, and independent equalities."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import joined
from rfpjax.numerics.reductions import long_total
from rfpjax.sets import ConvexSet
from rfpjax.tracing.inequalities import Inequality


class ConeVector(NamedTuple):
    """One number for each inequality, such as its slack or its multiplier. A matrix inequality has a matrix."""

    bounds: Array
    rows: Array
    matrices: tuple[Array, ...]

    @staticmethod
    def gather(
        walls: Sequence[Inequality], like: Array, each: Callable[[Inequality], Any] = lambda wall: wall.slack
    ) -> ConeVector:
        bounds, rows, matrices = ([each(w) for w in walls if w.kind == kind] for kind in ("bounds", "rows", "matrix"))
        return ConeVector(joined(bounds, like.dtype), joined(rows, like.dtype), tuple(matrices))

    def inner(self, other: ConeVector) -> Array:
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True)
        return joined(((a * b).ravel() for a, b in pairs), self.bounds.dtype).sum()


class Shear(NamedTuple):
    """Coordinates in which each epigraph variable is carried along by its host."""

    origin: Array  # (size,) where they agree with the plain ones
    shear_rates: Array  # (epigraph variables,)


class ConstraintModel(NamedTuple):
    """Its vectors hold a point of the set, followed by the set's epigraph variables."""

    region: ConvexSet
    free: Array  # (size,) false where the coordinate is fixed
    unbounded: Array  # (size,)
    A_eq: Array  # (p, size) zero in the rows that others imply
    b_eq: Array  # (p,)
    # Each inequality's share of the barrier, 0 for an absent one. A matrix has one for each eigenvalue.
    weights: ConeVector
    curved: ConeVector  # 1 where an inequality is not flat
    shear: Shear | None = None  # of its vectors
    stated: ConvexSet | None = None  # the set in the dtype of the answer, if the steps are worked out in a wider one

    @staticmethod
    def of(region: ConvexSet, weights: ConeVector, shear: Shear | None = None) -> ConstraintModel:
        size = region.layout.size + len(region.inequalities.hosts)
        vector = linalg.pad(region.start, size)
        curved = ConeVector.gather(
            region.inequalities.at(vector), vector, lambda w: np.full(len(w.slack), not w.flat, vector.dtype)
        )
        matrix, b_eq, _, fixed, _ = equalities = region.equalities()
        free, used = ~linalg.pad(fixed, size), equalities.independent()
        A_eq = linalg.pad(jnp.where(used[:, None], matrix, 0), len(matrix), size)
        unbounded = linalg.pad(region.unbounded(), size) & free if region.can_be_unbounded else jnp.zeros(size, bool)
        return ConstraintModel(region, free, unbounded, A_eq, jnp.where(used, b_eq, 0), weights, curved, shear)

    @property
    def size(self) -> int:
        return len(self.free)

    def point(self, vector: Array) -> Array:
        return vector[: self.region.layout.size]

    @property
    def resolution(self) -> float:
        """The spacing, at 1, of the floats that hold a point from step to step."""
        return linalg.ulp((self.stated or self.region).start)

    def rounded(self, vector: Array) -> Array:
        """The vector as it will be held. XLA may drop a conversion there and back, but not this."""
        if self.stated is None:
            return vector
        kind = jnp.finfo(self.stated.start.dtype)
        return lax.reduce_precision(vector, kind.nexp, kind.nmant)

    def contains(self, vector: Array) -> Array:
        """By the user's own test, in its own dtype."""
        region = self.stated or self.region
        return region.inside(self.point(vector).astype(region.start.dtype))

    def plain(self, vector: Array) -> Array:
        """The vector with no shear."""
        if self.shear is None:
            return vector
        carried = self.shear.shear_rates * (vector - self.shear.origin)[self.region.inequalities.hosts]
        return vector + jnp.pad(carried, (self.region.layout.size, 0))

    @property
    def colours(self) -> list[np.ndarray]:
        """Masks that share out the coordinates, so that no bound depends on two in one mask."""
        point = np.arange(self.size) < self.region.layout.size
        return [point, ~point] if np.any(self.region.inequalities.hosts >= 0) else [np.ones(self.size, bool)]

    def slacks(self, vector: Array) -> ConeVector:
        """An absent inequality has a slack of 1."""
        found, weights = ConeVector.gather(self.region.inequalities.at(self.plain(vector)), vector), self.weights
        return found._replace(
            bounds=jnp.where(weights.bounds > 0, found.bounds, 1), rows=jnp.where(weights.rows > 0, found.rows, 1)
        )

    def rates(self, vector: Array, move: ArrayLike) -> Array:
        """How fast a move changes each bound's slack."""
        return jax.jvp(lambda at: self.slacks(at).bounds, (vector,), (jnp.asarray(move, vector.dtype),))[1]

    def from_bounds(self, vector: Array, multipliers: Array) -> Array:
        """(size,) The push of the bounds alone, at these multipliers."""
        return jax.vjp(lambda at: self.slacks(at).bounds, vector)[1](multipliers)[0]

    def stiffness(self, vector: Array, own: Array) -> list[Array]:
        """For each colour: how bounds with this stiffness of their `own` push back if its coordinates move by 1."""
        return [self.from_bounds(vector, own * self.rates(vector, mask)) for mask in self.colours]

    def sheared(self, vector: Array, stiffness: Array) -> ConstraintModel:
        """With the shear under which bounds of this stiffness no longer tie an epigraph variable to its host.

        A tight bound on the two then weighs on the epigraph variable alone. Otherwise it would round away all that is
        known of them.
        """
        if len(self.colours) == 1:
            return self
        cross, own = (push[self.region.layout.size :] for push in self.stiffness(vector, stiffness))
        return self._replace(shear=Shear(vector, jnp.where(own > 0, -cross / own, 0)))

    def push(self, vector: Array, multipliers: ConeVector) -> Array:
        """The gradient of the weighted slacks."""
        return jax.vjp(self.slacks, vector)[1](multipliers)[0]

    def primal_residual(self, vector: Array) -> Array:
        """(p,) How far the point is off the equalities."""
        return long_total(self.A_eq * vector) - self.b_eq


def weigh(region: ConvexSet, vector: Array, even: bool) -> ConeVector:
    """The inequalities' weights, from a vector inside. Unless `even`, each comparison in the source has about the same
    in all.

    One curved inequality beside hundreds of flat ones would otherwise be met far too early, and the path would crawl.
    """

    def weights(wall: Inequality) -> Array:
        if wall.kind == "matrix":
            return jnp.full(len(wall.slack), 1 if even else len(wall.slack) ** -0.5, vector.dtype)
        # An inequality that is still touched cannot be left, like a row of zeros. `contains` keeps guarding it.
        present = ((wall.slack > 0) & (wall.slack < jnp.inf)).astype(vector.dtype)
        return present if even else present / jnp.maximum(present.sum(), 1) ** (1 if wall.flat else 0.5)

    return ConeVector.gather(region.inequalities.at(vector), vector, weights)
