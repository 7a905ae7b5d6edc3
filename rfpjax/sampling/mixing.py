"""The rule that says when chains have mixed: they have forgotten where they began, and the cloud is at rest."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg
from rfpjax.sampling.frame import Frame
from rfpjax.sampling.noise import Noise
from rfpjax.sampling.walks import Walkers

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
    energies: Array  # (K,) times beta, less their mean
    level: Array  # one of them as it was, to take from later ones so that no digits are lost

    @staticmethod
    def of(frame: Frame, points: Array, energies: Array, beta: Array) -> Origin:
        return Origin(frame.coordinates(points), _finite(beta * linalg.centred(energies)), energies[0])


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

    def update(self, frame: Frame, origin: Origin, now: Walkers, beta: Array, allowed: Array | float) -> Memory:
        """`allowed` is the correlation that the chains may keep."""
        coordinates, count = frame.coordinates(now.points), len(now.energies)
        shared = linalg.gram(coordinates, origin.coordinates)
        slowest, top = _top_eigenpair((shared + shared.T) * (0.5 / count), self.slowest)
        trace = linalg.total(linalg.total(jnp.where(np.eye(len(shared), dtype=bool), shared, 0))) / count
        energies = _finite(beta * (now.energies - origin.level))
        kept, variance = (linalg.mean(origin.energies * other) for other in (energies, origin.energies))
        forgot = (trace <= allowed * frame.dimension) & (top <= allowed + SLOWEST_ALLOWANCE)
        forgot &= ~(kept > allowed * jnp.maximum(variance, LEVEL**2))
        return Memory(forgot, slowest, linalg.largest(linalg.mean(coordinates**2)))


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0)


def _top_eigenpair(matrix: Array, guess: Array) -> tuple[Array, Array]:
    """A few power steps. A direction in which the cloud still spreads freely shows as an eigenvalue of 1."""
    for _ in range(POWER_STEPS - 1):
        guess = linalg.dot(matrix, guess)
    image = linalg.dot(matrix, guess)
    before, after = jnp.sqrt(linalg.total(jnp.stack([guess, image]) ** 2)) + linalg.tiny(guess)
    return image / after, (after - linalg.tiny(guess)) / before
