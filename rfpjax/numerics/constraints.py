"""Linear constraints and balls as they were stated, with no presolve."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import joined

# A limit beyond the second may stand for infinity, and one under the first for 0. Neither says how large a point is.
LEAST_GUIDE, LARGEST_GUIDE = 1e-10, 1e12
# Nor does an entry whose share of its row is under this share of the largest in its column.
NEGLIGIBLE = 1e-3
SCALING_PASSES = 8


def _total(values: Any) -> Any:
    return values.sum(-1) if isinstance(values, np.ndarray) else linalg.total(values)


class Constraints(NamedTuple):
    """`rows @ z ≤ targets`, with equality where `equal`, and `lower ≤ z ≤ upper`. `xp` is NumPy or `jax.numpy`."""

    rows: Any  # (r, n)
    targets: Any  # (r,)
    equal: Any  # (r,)
    lower: Any  # (n,)
    upper: Any  # (n,)

    @staticmethod
    def box(lower: Array, upper: Array) -> Constraints:
        return Constraints(jnp.zeros((0, len(lower)), lower.dtype), lower[:0], jnp.zeros(0, bool), lower, upper)

    def boxed(self, xp: Any, reach: Any) -> Constraints:
        """The part within `reach` of the bounds' nearest point to the origin."""
        origin = xp.clip(0, self.lower, self.upper)
        return self._replace(lower=xp.maximum(self.lower, origin - reach), upper=xp.minimum(self.upper, origin + reach))

    def impossible(self, xp: Any) -> Any:
        """Whether a single constraint leaves no point."""
        sizes = _total(abs(self.rows))
        blank = (sizes == 0) & xp.where(self.equal, self.targets != 0, self.targets < 0)
        broken = ~(sizes < xp.inf) | ~(self.targets > -xp.inf) | (self.equal & (self.targets == xp.inf))
        ends = (self.lower == xp.inf) | (self.upper == -xp.inf) | ~(self.lower <= self.upper)
        return xp.concatenate([blank | broken, ends]).any()

    def units(self, xp: Any, weights: Any = 1.0) -> Any:
        """A guess at each coordinate's size, which brings the rows, their targets and the bounds near to 1.

        It is the geometric scaling of Curtis and Reid. Each row has one of the `weights`, and each bound a weight of 1.
        """
        largest, ends = abs(self.rows).max(1, initial=0), abs(xp.stack([self.lower, self.upper]))
        is_near = abs(self.targets) / LARGEST_GUIDE < largest
        stated = is_near & (abs(self.targets) > LEAST_GUIDE * largest)
        shares = xp.where(is_near[:, None], abs(self.rows) / xp.where(is_near, largest, 1)[:, None], 0)
        present, bounded = shares > NEGLIGIBLE * shares.max(0, initial=0), (ends > LEAST_GUIDE) & (ends < LARGEST_GUIDE)
        entries, targets, ends = (
            xp.log(abs(xp.where(known, values, 1)))
            for known, values in ((present, self.rows), (stated, self.targets), (bounded, ends))
        )

        counts = xp.maximum(_total(present.astype(entries.dtype)), 1)

        def scaled(index: Any, scale: Any) -> Any:
            # A row with a target gives each of its coordinates a size. A row without one only relates them.
            means = _total(present * (entries + scale)) / counts
            votes = present * (weights * (stated | (index > 0)).astype(scale.dtype))[:, None]
            total = _total((votes * (xp.where(stated, targets, means)[:, None] - entries)).T) + ends[0] + ends[1]
            return total / xp.maximum(_total(votes.T) + bounded[0] + bounded[1], 1)

        scale = xp.zeros_like(self.lower)
        if xp is jnp:
            return jnp.exp(lax.fori_loop(0, SCALING_PASSES, scaled, scale))
        for index in range(SCALING_PASSES):
            scale = scaled(index, scale)
        return np.exp(scale)


class Walls(NamedTuple):
    """Linear constraints, and balls that share no coordinate. A ball's row follows the linear ones."""

    flat: Constraints
    members: Array  # (k, n) 1 on each ball's coordinates
    centre: Array  # (n,) of the balls. Elsewhere it is a point that is known to be inside, or 0
    axes: Array  # (n,) the half-axes, and 1 outside the balls

    @staticmethod
    def of(flat: Constraints, inside: Array | None = None) -> Walls:
        zeros = jnp.zeros_like(flat.lower)
        return Walls(flat, jnp.zeros((0, len(zeros)), zeros.dtype), zeros if inside is None else inside, zeros + 1)

    @staticmethod
    def ball(centre: Array, axes: Array) -> Walls:
        """With half-axes of 0 it is one point."""
        reach = jnp.where(axes > 0, jnp.full_like(centre, jnp.inf), 0)
        members = (axes > 0).astype(centre.dtype)[None]
        return Walls(Constraints.box(centre - reach, centre + reach), members, centre, jnp.where(axes > 0, axes, 1))

    @staticmethod
    def product(*parts: Walls) -> Walls:
        def stacked(*fields: Array) -> Array:
            return block_diag(*fields) if fields[0].ndim == 2 else joined(fields, fields[0].dtype)

        filled = [part for part in parts if len(part.centre)]
        return filled[0] if len(filled) == 1 else jax.tree.map(stacked, *filled)

    @property
    def row_count(self) -> int:
        return len(self.flat.rows) + len(self.members)

    @property
    def equal(self) -> Array:
        return linalg.pad(self.flat.equal, self.row_count)

    @property
    def limits(self) -> Array:
        """(r + k,) 0 for a row with no limit."""
        targets = jnp.where(self.flat.targets < jnp.inf, self.flat.targets, 0)
        return joined([targets, jnp.ones(len(self.members), targets.dtype)], targets.dtype)

    @property
    def used(self) -> Array:
        """(r + k,) False for a row that constrains nothing."""
        is_limited = (self.flat.targets < jnp.inf) & (linalg.total(jnp.abs(self.flat.rows)) > 0)
        return joined([is_limited, linalg.total(self.members) > 0], bool)

    @property
    def is_round(self) -> Array:
        """(n,) Whether a coordinate is in a ball."""
        return (self.members > 0).any(0)

    @property
    def is_tied(self) -> Array:
        """(n,) Whether it is in a linear row."""
        return ((self.flat.rows != 0) & (self.flat.targets < jnp.inf)[:, None]).any(0)

    @property
    def is_free(self) -> Array:
        return self.flat.lower < self.flat.upper

    def linearised(self, z: Array) -> tuple[Array, Array]:
        """Each row's normal (r + k, n) and slack (r + k,). Both are 0 where it has no limit."""
        is_limited = self.flat.targets < jnp.inf
        normals = jnp.where(is_limited[:, None], self.flat.rows, 0)
        slack = jnp.where(is_limited, self.flat.targets, 0) - linalg.dot(normals, z)
        if not len(self.members):
            return normals, slack
        unit = (z - self.centre) / self.axes
        normals = jnp.concatenate([normals, 2 * self.members * (unit / self.axes)])
        return normals, joined([slack, 1 - linalg.dot(self.members, unit**2)], z.dtype)

    def box(self) -> tuple[Array, Array]:
        """Bounds on each coordinate, from its own, its ball and each single row. They may be infinite."""
        rows, _, _, lower, upper = self.flat
        lower = jnp.where(self.is_round, self.centre - self.axes, lower)
        upper = jnp.where(self.is_round, self.centre + self.axes, upper)
        if not len(rows):
            return lower, upper
        least = jnp.where(rows == 0, 0, rows * jnp.where(rows > 0, lower, upper))
        # Rounding must not shrink the room, where a loose bound is most of a sum.
        room = self.flat.targets - linalg.total(least - 4 * linalg.ulp(rows) * jnp.abs(least))
        reach = jnp.maximum(room, 0)[:, None] / jnp.abs(rows)
        up, down = (jnp.where(side, reach, jnp.inf).min(0) for side in (rows > 0, rows < 0))
        return jnp.fmax(lower, upper - down), jnp.fmin(upper, lower + up)
