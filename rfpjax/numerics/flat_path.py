"""The flat case of the interior-point core: the central path of an affine field on a polytope.

The field is `M z + q`, and monotone. With M = 0 that is a linear program, and with M skew a bilinear game.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.numerics.bordered import DiagonalBlock, System
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.interior_point import Progress, Shares, corrected, follow
from rfpjax.numerics.pytree import parted

# The share of the way to the boundary that one step may go.
STEP_SHARE = 0.99
# The two sides of a thinner band would start with huge multipliers that cancel, and round away the rest.
LEAST_SLACK = 1e-2
# A path is spent when what the barrier adds to the gap is under this share of the rounding in it.
SPENT = 1e-3


class Iterate(NamedTuple):
    z: Array  # (n,)
    slack: Array  # (r + 2n,) 1 where the constraint is no inequality
    multiplier: Array  # (r + 2n,)

    def moved(self, direction: Iterate, length: Array) -> Iterate:
        return jax.tree.map(lambda a, b: a + length * b, self, direction)


class Path(NamedTuple):
    """The central path of one problem."""

    facets: Facets
    coupling: Array  # (n, n) M
    offset: Array  # (n,) q

    def field(self, z: Array) -> Array:
        return linalg.dot(self.coupling, z) + self.offset

    def first(self, mu: Array | float = 1.0, least: float = LEAST_SLACK) -> Iterate:
        """The start. A row with less slack than `least` is loosened, and the steps take that back."""
        facets = self.facets
        slack = jnp.maximum(facets.slack(facets.start), linalg.ulp(self.offset) ** 2)
        slack = jnp.where(facets.barred, slack.at[: len(facets.rows)].max(least), 1)
        return Iterate(facets.start, slack, jnp.where(facets.barred, mu / slack, 0))

    def mu(self, point: Iterate) -> Array:
        return self.barrier_gap(point) / jnp.maximum(self.facets.barred.sum(), 1)

    def barrier_gap(self, point: Iterate) -> Array:
        """The duality gap, if the point met its equations."""
        return jnp.sum(point.slack * point.multiplier, where=self.facets.barred)

    def residuals(self, point: Iterate) -> tuple[Array, Array]:
        """How far the point is from stationarity (n,), and from its constraints (r + 2n,)."""
        facets = self.facets
        rows, lower, upper = self._parts(point.multiplier)
        dual = self.field(point.z) + linalg.dot(rows, facets.rows) - lower + upper
        holds = facets.barred.at[: len(rows)].set(facets.used)
        primal = jnp.where(facets.barred, point.slack, 0) - facets.slack(point.z)
        return jnp.where(facets.free, dual, 0), jnp.where(holds, primal, 0)

    def _parts(self, vector: Array) -> list[Array]:
        count, size = self.facets.rows.shape
        return parted(vector, [count, size, size])

    def system(self, point: Iterate) -> System:
        """Newton's equations in z and the rows' multipliers. Both sides of a thin band can be heavy."""
        facets = self.facets
        ratio, lower, upper = self._parts(jnp.where(facets.barred, point.multiplier / point.slack, 0))
        loose = jnp.where(facets.barred[: len(ratio)], 1 / jnp.maximum(ratio, jnp.finfo(ratio.dtype).tiny * 16), 1)
        own = jnp.where(facets.free & facets.free[:, None], self.coupling, 0)
        rows = jnp.where(facets.used[:, None] & facets.free, facets.rows, 0)
        border = DiagonalBlock(rows, -loose, 2 * len(own), exact=facets.equal & facets.used)
        return System.of(own + jnp.diag(jnp.where(facets.free, lower + upper, 1)), jnp.ones_like(lower), [border])

    def newton(
        self, point: Iterate, system: System, solve: Callable[[Array], Array], dual: Array, primal: Array, excess: Array
    ) -> Iterate:
        """The move that cancels the residuals, and the `excess` of each `slack * multiplier` over its aim."""
        facets, barred = self.facets, self.facets.barred
        multiplier = jnp.where(barred, point.multiplier, 1)
        excess = jnp.where(barred, excess, 0)
        _, lower, upper = self._parts(jnp.where(barred, (multiplier * primal - excess) / point.slack, 0))
        z, (row_multiplier,) = system.solve(lower - upper - dual, self._parts(excess / multiplier - primal)[:1], solve)
        slack = -primal - jnp.concatenate([linalg.dot(facets.rows, z), -z, z])
        new_multiplier = (
            jnp.where(barred, -(excess + multiplier * slack) / point.slack, 0)
            .at[: len(row_multiplier)]
            .set(row_multiplier)
        )
        # A nearly tight row's slack is known better from its multiplier than from a difference of large terms.
        tight = (jnp.arange(len(slack)) < len(row_multiplier)) & (point.slack < multiplier)
        slack = jnp.where(tight, -(excess + point.slack * new_multiplier) / multiplier, slack)
        return Iterate(z, jnp.where(barred, slack, 0), new_multiplier)

    def step(self, point: Iterate, least_mu: Array | float = 0.0) -> Iterate:
        """It aims no lower than `least_mu`."""
        system, barred, residuals = self.system(point), self.facets.barred, self.residuals(point)
        complementarity = jnp.where(barred, point.slack * point.multiplier, 0)

        def towards(solve: Callable[[Array], Array], targets: Array) -> tuple[Iterate, Shares]:
            move = self.newton(point, system, solve, *residuals, complementarity - targets)
            return move, Shares(move.slack / point.slack, jnp.where(barred, move.multiplier / point.multiplier, 0))

        on_path = barred.astype(complementarity.dtype)
        move, shares = corrected(
            system.matrix, towards, complementarity, self.mu(point) * on_path, least=least_mu * on_path
        )
        return point.moved(move, shares.max_step(STEP_SHARE))

    def follow(self, first: Iterate, error: Callable[[Iterate], Array], tolerance: Array | float) -> Progress[Iterate]:
        """Follow this path until `error` is within `tolerance`, or the barrier adds next to nothing to it."""
        return follow(first, self.step, error, tolerance, lambda point: self.barrier_gap(point) > SPENT * tolerance)


def linear_gap(facets: Facets, gradient: Array, point: Array) -> Array:
    """A proven and nearly exact bound on `gradient · (point - v)` over the polytope."""
    widths = facets.widths
    unit, origin = facets.scaled(widths), facets.origin / widths
    slope = jnp.where(facets.ceiling > facets.floor, gradient * widths, 0)
    size = jnp.maximum(jnp.abs(slope).max(), linalg.tiny(slope))
    path = Path(unit.shifted(origin), jnp.zeros((len(point), len(point)), point.dtype), slope / size)

    def bound(iterate: Iterate) -> Array:
        given = path.offset, point / widths, iterate.multiplier[: len(unit.rows)]
        return unit.linear_gap(*given) + unit.rounding_bound(*given, jnp.abs(path.offset))

    def alive(iterate: Iterate) -> Array:
        """The bound cannot fall by more than the barrier's gap, which soon drops below its rounding."""
        terms = linalg.dot(jnp.abs(path.offset), jnp.abs(point / widths))
        return path.barrier_gap(iterate) > linalg.ulp(point) * (bound(iterate) + terms + linalg.ulp(point) ** 1.5)

    return size * follow(path.first(), path.step, bound, -jnp.inf, alive).error
