"""A presolved polytope, and the bounds that multipliers prove on it."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from rfpjax.numerics import linalg


def power_of_two(sizes: Array) -> Array:
    """Within a factor of two below each positive size. Scaling by it rounds nothing."""
    sizes = lax.stop_gradient(sizes)
    kind = jnp.finfo(sizes.dtype)
    bits = lax.bitcast_convert_type(jnp.maximum(sizes, kind.tiny), jnp.dtype(f"int{kind.bits}"))
    return lax.bitcast_convert_type(bits >> kind.nmant << kind.nmant, sizes.dtype)


class Facets(NamedTuple):
    """A polytope with its hidden equalities made plain, and a box around it.

    A method moves on the equalities and keeps fixed coordinates fixed. Either may only be a guess at a thin band, so
    a proof goes by `implied_slack`, `floor` and `ceiling`, which hold for the whole band.
    """

    rows: Array  # (r, n)
    targets: Array  # (r,)
    equal: Array  # (r,) rows @ z == targets here, and ≤ elsewhere
    used: Array  # (r,) false for a redundant equality, and for a row that constrains nothing
    lower: Array  # (n,) may be -inf; equal to `upper` where a coordinate is fixed
    upper: Array  # (n,)
    floor: Array  # (n,) finite, and below every point
    ceiling: Array  # (n,)
    start: Array  # (n,) a point that meets every inequality strictly
    implied_slack: Array | float = 0.0  # (r,) how far a point of the polytope can be from each equality

    @staticmethod
    def product(*parts: Facets) -> Facets:
        fields = zip(
            *(part._replace(implied_slack=part.implied_slack + jnp.zeros_like(part.targets)) for part in parts),
            strict=True,
        )
        return Facets(*(block_diag(*field) if field[0].ndim == 2 else jnp.concatenate(field) for field in fields))

    @property
    def free(self) -> Array:
        return self.lower < self.upper

    @property
    def barred(self) -> Array:
        """(r + 2n,) Which of the rows, lower bounds and upper bounds are inequalities."""
        bounds = [self.free & jnp.isfinite(bound) for bound in (self.lower, self.upper)]
        return jnp.concatenate([self.used & ~self.equal, *bounds])

    @property
    def widths(self) -> Array:
        """(n,) Powers of two near the box's sides."""
        return power_of_two(jnp.where(self.ceiling > self.floor, self.ceiling - self.floor, 1))

    def slack(self, z: Array) -> Array:
        """(r + 2n,) The room left in each constraint."""
        return jnp.concatenate([self.targets - linalg.dot(self.rows, z), z - self.lower, self.upper - z])

    def terms(self, z: Array) -> Array:
        """(r,) The size of what each row adds up."""
        return linalg.dot(jnp.abs(self.rows), jnp.abs(z)) + jnp.abs(self.targets)

    def scaled(self, scale: Array) -> Facets:
        """The polytope in coordinates `z / scale`, with rows whose largest entry on a free coordinate is about 1."""
        rows = jnp.where(self.used[:, None], self.rows * scale, 0)
        length = jnp.where(self.free, jnp.abs(rows), 0).max(1, initial=0)
        used = self.used & (length > 0)
        factor = jnp.where(used, 1 / power_of_two(length), 0)
        points = (point / scale for point in (self.lower, self.upper, self.floor, self.ceiling, self.start))
        return Facets(
            rows * factor[:, None], self.targets * factor, self.equal, used, *points, self.implied_slack * factor
        )  # type: ignore[call-arg]

    def _valid(self, multipliers: Array) -> Array:
        return jnp.where(self.used, jnp.where(self.equal, multipliers, jnp.maximum(multipliers, 0)), 0)

    def _in_box(self, residual: Array, z: Array) -> Array:
        return residual * (z - jnp.where(residual > 0, self.floor, self.ceiling))

    def linear_gap(self, gradient: Array, z: Array, multipliers: Array) -> Array:
        """By weak duality, a bound on `gradient · (z - v)` over the polytope, valid for any multipliers of the rows."""
        multipliers = self._valid(multipliers)
        room = jnp.where(self.used, self.targets - linalg.dot(self.rows, z), 0)
        rest = gradient + linalg.dot(multipliers, self.rows)
        return jnp.sum(multipliers * room + jnp.abs(multipliers) * self.implied_slack) + self._in_box(rest, z).sum()

    def rounding_bound(self, gradient: Array, z: Array, multipliers: Array, terms: Array) -> Array:
        """How much rounding may have taken from `linear_gap`, for a gradient that is a sum of `terms`.

        A gradient of sure sign is only ever multiplied by the distance to the near side of the box.
        """
        multipliers, ulp = self._valid(multipliers), linalg.ulp(z)
        rest = gradient + linalg.dot(multipliers, self.rows)
        blur = ulp * (terms + linalg.dot(jnp.abs(multipliers), jnp.abs(self.rows)))
        slopes = jnp.maximum(self._in_box(rest + blur, z), self._in_box(rest - blur, z)) - self._in_box(rest, z)
        errors = jnp.concatenate([slopes, ulp * multipliers * self.terms(z)])
        # The errors are independent, so they add as squares.
        return linalg.rms(errors) * len(errors) ** 0.5
