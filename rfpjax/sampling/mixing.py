"""The rule that says when chains have mixed: they have forgotten where they began, and the cloud is at rest."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.sampling.frame import Frame
from rfpjax.sampling.noise import Noise

# The slowest direction may keep this much more memory than the mean one. It must still be told from 1.
SLOWEST_ALLOWANCE = 0.35
# The cloud has settled if no mean square, in the frame that it began with, has grown past this.
SETTLED = 3.0
# Past this mean square the frame is stale, and is fitted again at once.
STALE = 12.0
POWER_STEPS = 3
# A spread in `beta * energy` under this leaves the density nearly level. It may be rounding, which no walk forgets.
LEVEL = 0.25


class Origin(NamedTuple):
    """Where the chains began. Their energy is watched too, as its mean makes the bound."""

    coordinates: Array  # (d, K) whitened
    energies: Array  # (K,) less their mean, and in units of `scale`
    level: Array  # that mean
    scale: Array

    @staticmethod
    def of(frame: Frame, points: Array, energies: Array, beta: Array) -> Origin:
        centred = linalg.centred(energies)
        scale = jnp.maximum(linalg.rms(centred), LEVEL / beta)
        return Origin(frame.coordinates(points), _finite(centred / scale), energies[0] - centred[0], scale)


class Memory(NamedTuple):
    """What the chains still have of their origin."""

    forgot: Array
    slowest: Array  # (d,) the direction that remembers most
    growth: Array  # the largest mean square of a whitened coordinate

    @staticmethod
    def fresh(frame: Frame, noise: Noise) -> Memory:
        guess = noise.uniform((len(frame.axes),), frame.axes.dtype) - 0.5
        return Memory(jnp.bool_(False), guess, jnp.zeros_like(frame.blur))

    @property
    def mixed(self) -> Array:
        return self.forgot & (self.growth < SETTLED)

    @property
    def open(self) -> Array:
        """Whether more sweeps in the same frame can help."""
        return ~self.forgot & (self.growth < STALE)

    def update(self, frame: Frame, origin: Origin, points: Array, energies: Array, allowed: Array | float) -> Memory:
        """`allowed` is the correlation that the chains may keep."""
        now, count = frame.coordinates(points), points.shape[1]
        shared = linalg.gram(now, origin.coordinates)
        slowest, top = _top_eigenpair((shared + shared.T) * (0.5 / count), self.slowest)
        trace = linalg.total(linalg.total(jnp.where(jnp.eye(len(shared), dtype=bool), shared, 0))) / count
        kept = linalg.mean(_finite((energies - origin.level) / origin.scale) * origin.energies)
        forgot = (trace <= allowed * frame.dimension) & (top <= allowed + SLOWEST_ALLOWANCE) & ~(kept > allowed)
        return Memory(forgot, slowest, linalg.largest(linalg.mean(now**2)))


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _top_eigenpair(matrix: Array, guess: Array) -> tuple[Array, Array]:
    """A few power steps. A direction in which the cloud still spreads freely shows as an eigenvalue of 1."""
    for _ in range(POWER_STEPS - 1):
        guess = linalg.dot(matrix, guess)
    image = linalg.dot(matrix, guess)
    before, after = jnp.sqrt(linalg.total(jnp.stack([guess, image]) ** 2)) + linalg.tiny(guess)
    return image / after, (after - linalg.tiny(guess)) / before
