"""Axes that run along the walls of a set, whichever way those lie.

A cold cloud is nearly a product of exponentials in the slacks of its nearest flat walls. So those become the
coordinates, and each axis leaves one wall while it keeps its distance from the others. Walls only choose directions:
a poor choice costs time, and the membership test still decides each step.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import select
from rfpjax.sampling.frame import Frame, Moments, sparsify
from rfpjax.sets import ConvexSet
from rfpjax.sets.base import inequality_shapes
from rfpjax.tracing import jaxprs

# No wall of a convex set is much nearer to the centre than this many standard deviations. Less is rounding.
NEAREST = 0.7
# A wall this many standard deviations away is seldom hit, and is worth no more than one of the frame's own axes.
FAR = 6.0
# A wall counts as flat if it bends by under this many standard deviations. A cloud lies along a curved one as a thin
# shell, which an axis along the normal could cross only in tiny steps.
FLAT = 0.5


def count_walls(region: ConvexSet) -> int:
    """How many walls can guide the axes. None are needed if they follow the coordinates, or if there is only one."""
    if all(kind != "rows" or not shape[0] for kind, shape in inequality_shapes(region)):
        return 0
    point = jax.ShapeDtypeStruct(region.start.shape, region.start.dtype)
    try:
        closed = jax.make_jaxpr(lambda p: jax.jvp(region.inequalities.slacks, (p,), (p,))[1])(point)
    except (NotImplementedError, TypeError, ValueError):  # Some operation has no derivative.
        return 0
    (count,) = closed.out_avals[0].shape
    # A `custom_vjp` has none in forward mode, but JAX would say so only when it compiles.
    return 0 if count < 2 or jaxprs.uses(closed, {"custom_lin"}) else count


class WhitenedWalls(NamedTuple):
    """The walls as the cloud sees them. One with a zero normal is ignored."""

    slacks: Array  # (W,) at the centre
    normals: Array  # (W, d) in whitened coordinates
    bends: Array  # (W,) how far a slack falls short of its tangent plane, on average over the cloud

    @staticmethod
    def of(region: ConvexSet, center: Array, basis: Array) -> WhitenedWalls:
        def slopes(point: Array, direction: Array) -> tuple[Array, Array]:
            return jax.jvp(region.inequalities.slacks, (point,), (direction,))

        with jax.default_matmul_precision("highest"):
            slacks, normals = jax.vmap(slopes, (None, 0), (None, 1))(center, basis)
            further = jax.vmap(slopes, 0, 1)(center + basis, basis)[1]
        bends = linalg.total(jnp.abs(further - normals)) / 2
        return WhitenedWalls(*(part.astype(center.dtype) for part in (slacks, normals, bends)))


def along(walls: WhitenedWalls, frame: Frame, fit: Moments) -> Frame:
    """The frame with its axes turned along the nearest walls. Where too few are near, its own axes fill up."""
    span, size = frame.basis.shape
    spreads = linalg.rms(walls.normals) * span**0.5
    distances = jnp.maximum(walls.slacks / spreads, NEAREST)
    usable = (spreads > 0) & (spreads < jnp.inf) & (distances < jnp.inf) & (walls.bends <= FLAT * spreads)
    normals = jnp.where(usable[:, None], walls.normals / spreads[:, None], 0)
    forms = jnp.concatenate([jnp.where(frame.live[:, None], fit.duals, 0), normals])
    urgency = jnp.concatenate([jnp.full(span, FAR**-4, forms.dtype), jnp.where(usable, distances**-4, 0)])

    picks, directions = _choose(forms, urgency, frame.live)
    factor = jnp.tril(linalg.gram(linalg.dot(picks, forms), directions)) + jnp.diag(~frame.live)
    inverse = linalg.invert_factor(factor)
    turn = linalg.dot(inverse, linalg.invert_factor(sparsify(inverse, factor, fit.chains)))
    axes = linalg.dot(linalg.dot(turn.T, directions), frame.basis)
    leads = jnp.concatenate([linalg.dot(picks[:, :span], frame.leads[:, :size]), picks[:, span:]], 1)
    return select(jnp.isfinite(axes).all(), frame._replace(axes=axes, leads=leads), frame)


def _choose(forms: Array, urgency: Array, live: Array) -> tuple[Array, Array]:
    """Pivoted Gram-Schmidt on forms (m, d): one-hot picks (d, m), and the orthonormal directions (d, d) they add."""

    def take(rest: Array, wanted: Array) -> tuple[Array, tuple[Array, Array]]:
        pick = (linalg.first_max(linalg.total(rest**2) * urgency) & wanted).astype(rest.dtype)
        row = linalg.dot(pick, rest)
        direction = row / jnp.sqrt(linalg.total(row**2) + linalg.tiny(row))
        return rest - linalg.dot(rest, direction)[:, None] * direction, (pick, direction)

    return lax.scan(take, forms, live)[1]
