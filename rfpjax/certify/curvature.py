"""The search for curvature of the wrong sign. Random chords would miss one bad direction in forty.

The least eigenvalue of the loss's Hessian, along the set's own directions, gives a line. It counts only as far as the
loss's values on that line bear it out, since rounding can make either of the two look concave, but seldom both.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.certify import lines
from rfpjax.certify.lines import MARGIN, Site
from rfpjax.game import Player
from rfpjax.numerics import backend, linalg, spectral
from rfpjax.sampling.noise import irregular

# The Hessian is formed up to this order. Past it, it is formed only if the method has paid for that anyway.
DENSE = 256
# Past this order, a Cholesky factorisation shows in a tenth of the time that no eigenvalue is worth finding.
SCREENED = 32
# Enough, in thousands of dimensions, for an eigenvalue of minus a hundredth of the largest.
LANCZOS_STEPS = 64
# A box is about this many of its `widths` across along each coordinate.
ACROSS = 4.0

Product = Callable[[Array], Array]  # of the Hessian with vectors (k, n)


class Bend(NamedTuple):
    direction: Array  # in units of the widths
    curvature: Array  # minus the second derivative along it, less what rounding could explain


def charge(player: Player, other: Array, site: Site, is_formed: bool, confirms: bool) -> Array:
    """What the player might gain across its set from concavity. It is infinite along a direction with no end."""
    size = len(site.widths)
    # With equalities, a negative entry of a diagonal Hessian need not show the worst direction.
    is_diagonal = player.separable and (size > DENSE or not len(site.region.equalities().A))
    search = _diagonal if is_diagonal else _dense if is_formed or size <= DENSE else lanczos

    def at(base: Array) -> Array:
        _, linear = jax.linearize(lambda point: player.gradient(point, other), base)

        def product(vectors: Array) -> Array:
            found = site.widths * jax.vmap(linear)(site.widths * (vectors if is_diagonal else site.tangent(vectors)))
            return jnp.nan_to_num(found if is_diagonal else site.tangent(found), posinf=0, neginf=0)

        bend = search(product, base)
        if not confirms:
            return jnp.where(bend.curvature > 0, jnp.inf, jnp.zeros_like(bend.curvature))
        return lines.only_if(bend.curvature > 0, lambda: _confirm(player, other, site, base, bend), bend.curvature)

    both = lax.map(at, site.bases)
    return jnp.maximum(both[0], both[1])


def _confirm(player: Player, other: Array, site: Site, base: Array, bend: Bend) -> Array:
    """The concavity that both witnesses show, times half the square of the set's diameter."""
    unit, axis = site.tangent(jnp.stack([bend.direction, linalg.first_max(site.widths).astype(base.dtype)]))
    unit = lines.normalised(unit)
    line, stretch = site.line(lambda point: player.loss(point, other), base, unit), linalg.total(unit**2)
    (ahead, behind), near, far = line.values, line.values[:, :-2], line.values[:, 2:]
    # Chords across the base, and from it to either side, as it may have room on one side alone. A second witness needs
    # no margin.
    across = lines.bulge(ahead, line.here, behind) - (line.noise[0] + line.noise[1]) / 2
    aside = lines.bulge(line.here, near, far) - line.noise[:, 2:]
    halves = np.concatenate([line.lengths, line.lengths[:-2], line.lengths[:-2]])
    shown = 2 * jnp.concatenate([across, aside.ravel()]) / halves**2
    curvature = jnp.minimum(shown, bend.curvature * stretch / linalg.total(bend.direction**2))
    gain = lines.worst(curvature * jnp.maximum(_squared_diameter(site, axis) / stretch, 4 * halves**2) / 2)
    return jnp.where((gain > 0) & site.region.unbounded().any(), jnp.inf, gain)


def _squared_diameter(site: Site, axis: Array) -> Array:
    """In widths, roughly. A box is longest along its diagonal, and a simplex or a 1-norm ball along an `axis`."""
    inside = site.along(site.region.inside, site.bases[1], axis)[1:]
    return jnp.maximum(ACROSS**2 * len(axis), 4 * lines.worst(inside * np.tile(site.lengths, 2) ** 2))


def _diagonal(product: Product, like: Array) -> Bend:
    """Each entry is rounded by itself, so a large one hides no other."""
    entries = product(jnp.ones_like(like)[None])[0]
    depth = linalg.largest(-entries)
    return Bend(linalg.first_max(-entries).astype(like.dtype), depth)


def _dense(product: Product, like: Array) -> Bend:
    """With Jacobi's scaling, so that a stiff coordinate does not hide a soft one."""
    matrix = product(jnp.eye(len(like), dtype=like.dtype))
    sizes = jnp.abs(jnp.diagonal(matrix))
    scale = lax.rsqrt(sizes + linalg.ulp(like) ** 0.75 * linalg.largest(jnp.abs(matrix).ravel()) + linalg.tiny(like))
    vector, curvature = _eigenpair(matrix * scale * scale[:, None])
    return Bend(scale * vector, curvature)


def lanczos(product: Product, like: Array, steps: int = LANCZOS_STEPS) -> Bend:
    """An extreme eigenvalue needs no reorthogonalisation."""

    def step(state: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], tuple[Array, ...]]:
        vector, previous, coupling = state
        image = product(vector[None])[0] - coupling * previous
        own = linalg.total(image * vector)
        image -= own * vector
        coupling = linalg.rms(image) * len(image) ** 0.5
        return (image / jnp.maximum(coupling, jnp.finfo(like.dtype).tiny), vector, coupling), (vector, own, coupling)

    draws = irregular(like.shape, like.dtype)
    first = jnp.asarray(draws / np.linalg.norm(draws)), jnp.zeros_like(like), jnp.zeros_like(like[0])
    basis, diagonal, couplings = lax.scan(step, first, length=steps)[1]
    vector, curvature = _eigenpair(jnp.diag(diagonal) + jnp.diag(couplings[:-1], 1) + jnp.diag(couplings[:-1], -1))
    return Bend(linalg.dot(vector, basis), curvature)


def _eigenpair(matrix: Array) -> tuple[Array, Array]:
    """The least eigenvalue's vector, and how far that value is below what rounding could explain."""
    # The length of a row is at most the largest eigenvalue in size, and is within a root of the order of it.
    floor = MARGIN * linalg.ulp(matrix) * linalg.largest(linalg.rms(matrix)) * len(matrix) ** 0.5

    def least() -> Array:
        values, vectors = spectral.decompose(matrix)
        return jnp.append(vectors[:, 0], -values[0] - floor)

    if len(matrix) <= SCREENED:
        found = least()
    else:
        shifted = matrix + floor * jnp.eye(len(matrix), dtype=matrix.dtype)
        is_definite = backend.one_at_a_time(lambda one: jnp.isfinite(lax.linalg.cholesky(one)[-1, -1]))(shifted)
        found = lines.only_if(~is_definite & (floor > 0), least, linalg.pad(matrix[0], len(matrix) + 1))
    return found[:-1], found[-1]
