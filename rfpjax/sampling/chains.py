"""An ensemble of chains, and the rule that says when it has mixed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import backend, linalg
from rfpjax.sampling import frame as frames
from rfpjax.sampling.frame import Frame
from rfpjax.sampling.noise import Noise
from rfpjax.sampling.start import Outline, Seed, seed
from rfpjax.sampling.walks import ACCEPTED, BROKEN, Density, Walk, Walkers
from rfpjax.sets.base import ConvexSet, require_membership

# A covariance needs several chains for each dimension, and a mean needs a few dozen whatever the dimension.
CHAINS_PER_DIMENSION, LEAST_CHAINS = 8, 64
# An accelerator runs this many lanes for the price of one.
LEAST_CHAINS_ON_ACCELERATOR = 256
# The slowest direction may keep this much more memory than the mean one. It must still be told from 1.
SLOWEST_ALLOWANCE = 0.35
# The cloud has settled if no mean square, in the frame that it began with, has grown past this.
SETTLED = 3.0
# Past this mean square the frame is stale, and is fitted again at once.
STALE = 12.0
# A frame serves at least this many sweeps, and then as many as have been made, before it is fitted again.
LEG_SWEEPS = 32
POWER_STEPS = 3
# A step size changes by at most e to this power in a sweep.
TUNING_GAIN = 1.5
# The longest step, in standard deviations of the cloud.
LONGEST_STEP = 20.0
# With floats spaced wider than this share of the cloud's thinnest direction, the walk is no longer continuous.
MAX_BLUR = 0.25
# A cloud that has outgrown its first chords by this factor, and cannot settle, is in an unbounded set.
RUNAWAY = 1e3
# Rounding can put a rare proposal on a boundary where the energy is infinite. More than this share is a fault.
BROKEN_SHARE = 1e-4
# Up to this many chains, comparing every pair is faster than a search.
DENSE_RESAMPLING = 64


class Chains(NamedTuple):
    points: Array  # (n, K)
    energies: Array  # (K,) valid once `mix` has run on the present density
    log_sizes: Array  # (n,) the tuned step of the axis that each coordinate leads
    noise: Noise
    tests: Array  # membership tests so far


class Mixing(NamedTuple):
    """How a call of `mix` ended."""

    mixed: Array
    sweeps: Array
    blurred: Array  # the dtype cannot resolve the cloud
    broken: Array  # the energy was a fault inside the set
    runaway: Array  # the cloud is unsettled, and far larger than the set first seemed


class _Progress(NamedTuple):
    chains: Chains
    sweeps: Array
    broken: Array  # proposals whose energy was a fault
    mixed: Array


class _Leg(NamedTuple):
    progress: _Progress
    slowest: Array  # (d,) the direction that remembers most
    growth: Array  # the largest mean square of a whitened coordinate


class Sampler(NamedTuple):
    """The static choices for an ensemble."""

    walk: Walk
    chains: int
    span: int
    max_sweeps: int  # in one call of `mix`

    @staticmethod
    def choose(
        regions: Sequence[ConvexSet], walk: Walk, count: int | None = None, max_steps: int | None = None
    ) -> Sampler:
        """A sampler that serves any of the sets."""
        for region in regions:
            require_membership(region, "A random walk")
        size, span = max(region.layout.size for region in regions), max(1, *(region.span for region in regions))
        least = LEAST_CHAINS_ON_ACCELERATOR if backend.on_accelerator() else LEAST_CHAINS
        if count is None:
            count = max(least, 32 * math.ceil(CHAINS_PER_DIMENSION * span / 32))
        elif count < max(4 * span, 32):
            raise ValueError(f"A set of {span} dimensions needs at least {max(4 * span, 32)} chains, not {count}.")
        return Sampler(walk, count, span, 1000 + 100 * size if max_steps is None else max_steps // span)

    def begin(self, outline: Outline, inside: Callable[[Array], Array], noise: Noise) -> tuple[Chains, Frame, Seed]:
        """Chains near the set's start, and a blank frame. The first `mix` spreads them out."""
        first = seed(outline, inside, self.span, self.chains, noise.fork(0))
        zeros = jnp.zeros_like(outline.start)
        rows = jnp.zeros((self.span, len(zeros)), zeros.dtype)
        blank = Frame(zeros, rows, rows, rows, rows, first.plane, outline.real, zeros[0])
        sizes, energies = zeros + math.log(self.walk.first_size), jnp.zeros(self.chains, zeros.dtype)
        return Chains(first.points, energies, sizes, noise.fork(1), zeros[0] + first.tests), blank, first

    def sweep(self, density: Density, frame: Frame, chains: Chains, tune: bool = True) -> tuple[Chains, Array]:
        """One sweep. Also gives the number of proposals whose energy was a fault."""
        steps = frame.axes * jnp.exp(linalg.dot(frame.leads, chains.log_sizes))[:, None]
        walkers, outcomes = density.sweep(
            self.walk, Walkers(chains.points, chains.energies), steps, chains.noise.fork(0)
        )
        shares = linalg.mean(jnp.concatenate([outcomes == ACCEPTED, outcomes == BROKEN]).astype(steps.dtype))
        surplus = linalg.dot(shares[: self.span] - self.walk.acceptance, frame.leads)
        # A rounded convex body has chords of about 1/√d. If shorter steps fail too, the cause is rounding in the
        # membership test, and shrinking them would only stall the walk.
        limits = -math.log(1 + self.span**0.5), math.log(LONGEST_STEP)
        log_sizes = jnp.clip(chains.log_sizes + TUNING_GAIN * surplus, *limits) if tune else chains.log_sizes
        tests = chains.tests + frame.dimension * (self.chains * self.walk.tests_per_step)
        return Chains(*walkers, log_sizes, chains.noise.fork(1), tests), shares[self.span :].sum() * self.chains

    def restore(self, density: Density, frame: Frame, chains: Chains) -> Chains:
        """Put the chains back on the equalities, off which rounding moves them, and renew their energies."""
        points, tests = chains.points, chains.tests
        if len(frame.plane.rows):
            restored = frame.plane.restore(points)
            points, tests = jnp.where(linalg.stored(density.inside(restored)), restored, points), tests + self.chains
        return chains._replace(points=points, energies=density.energies(points), tests=tests)

    def mix(
        self, density: Density, frame: Frame, chains: Chains, memory: Array | float, active: Array, reach: Array
    ) -> tuple[Chains, Frame, Mixing]:
        """Move the chains until their correlation with where they began is under `memory`, and the cloud is at rest.

        Where `active` is false nothing is swept, so a finished game does not hold up a batch.
        """

        def unfinished(state: tuple[_Progress, Frame]) -> Array:
            progress, frame = state
            return ~progress.mixed & (progress.sweeps < self.max_sweeps) & (frame.blur <= MAX_BLUR) & active

        def leg(state: tuple[_Progress, Frame]) -> tuple[_Progress, Frame]:
            frame = frames.fit(state[0].chains.points, state[1])
            return self._leg(density, frame, state[0], memory, unfinished(state) & (frame.blur <= MAX_BLUR)), frame

        start = _Progress(chains, jnp.int32(0), jnp.zeros_like(chains.tests), jnp.bool_(False))
        end, frame = lax.while_loop(unfinished, leg, (start, frame))
        broken = end.broken > BROKEN_SHARE * self.chains * frame.dimension * end.sweeps + 1.5
        runaway = ~end.mixed & ~(jnp.abs(frame.basis).max() <= RUNAWAY * reach)
        return end.chains, frame, Mixing(end.mixed, end.sweeps, ~(frame.blur <= MAX_BLUR), broken, runaway)

    def _leg(
        self, density: Density, frame: Frame, before: _Progress, memory: Array | float, active: Array
    ) -> _Progress:
        """Sweep in one frame, until the chains have forgotten the leg's start or the frame is out of date."""
        chains = self.restore(density, frame, before.chains)
        # The energy is watched as one more coordinate: it is the one whose mean makes the bound.
        first = linalg.centred(chains.energies)
        level, scale = chains.energies[0] - first[0], jnp.maximum(linalg.rms(first), jnp.finfo(first.dtype).tiny)

        def watched(chains: Chains) -> Array:
            energy = jnp.nan_to_num((chains.energies - level) / scale, posinf=0, neginf=0)
            return jnp.concatenate([frame.coordinates(chains.points), energy[None]])

        origin = watched(chains) / self.chains
        last = jnp.minimum(before.sweeps + jnp.maximum(before.sweeps, LEG_SWEEPS), self.max_sweeps)

        def unfinished(leg: _Leg) -> Array:
            return ~leg.progress.mixed & (leg.growth < STALE) & (leg.progress.sweeps < last) & active

        def advance(leg: _Leg) -> _Leg:
            moved, broken = self.sweep(density, frame, leg.progress.chains)
            now = watched(moved)
            shared = linalg.gram(now, origin)
            block = shared[:-1, :-1]
            slowest, top = _top_eigenpair((block + block.T) / 2, leg.slowest)
            forgot = (jnp.trace(block) <= memory * frame.dimension) & (top <= memory + SLOWEST_ALLOWANCE)
            forgot &= ~(shared[-1, -1] > memory)
            progress = _Progress(moved, leg.progress.sweeps + 1, leg.progress.broken + broken, forgot)
            return _Leg(progress, slowest, jnp.max(linalg.mean(now[:-1] ** 2)))

        guess = chains.noise.fork(2).uniform((self.span,), origin.dtype) - 0.5
        leg = lax.while_loop(unfinished, advance, _Leg(before._replace(chains=chains), guess, jnp.zeros_like(scale)))
        return leg.progress._replace(mixed=leg.progress.mixed & (leg.growth < SETTLED))


def _top_eigenpair(matrix: Array, guess: Array) -> tuple[Array, Array]:
    """A few power steps. A direction in which the cloud still spreads freely shows as an eigenvalue of 1."""

    def multiply(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        image = linalg.dot(matrix, state[0])
        length = jnp.sqrt(jnp.sum(image**2))
        return image / (length + linalg.tiny(guess)), length

    return lax.fori_loop(0, POWER_STEPS, multiply, (guess, jnp.zeros((), guess.dtype)))


def resample(chains: Chains, weights: Array) -> Chains:
    """Systematic resampling: each chain is copied as near to `K * weight` times as whole numbers allow."""
    count = len(weights)
    index = jnp.arange(count)
    total = (
        linalg.dot((index[:, None] >= index).astype(weights.dtype), weights)
        if count <= DENSE_RESAMPLING
        else jnp.cumsum(weights)
    )
    marks = (index.astype(weights.dtype) + chains.noise.fork(0).uniform((), weights.dtype)) * (total[-1] / count)
    picks = jnp.searchsorted(total, marks, method="compare_all" if count <= DENSE_RESAMPLING else "scan")
    return chains._replace(points=jnp.take(chains.points, picks, 1, mode="clip"), noise=chains.noise.fork(1))
