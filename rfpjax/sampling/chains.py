"""An ensemble of chains, and the rule that says when it has mixed."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax import linalg
from rfpjax.sampling import frame as frames
from rfpjax.sampling.frame import Frame
from rfpjax.sampling.noise import Noise
from rfpjax.sampling.start import seed
from rfpjax.sampling.walks import ACCEPTED, BROKEN, Target, Walk, Walkers
from rfpjax.sets import ConvexSet
from rfpjax.solution import Status, first_status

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
# With floats spaced wider than this share of the cloud's thinnest direction, the walk is no longer continuous.
MAX_BLUR = 0.25
# A cloud that has outgrown its first chords by this factor, and cannot settle, is in an unbounded set.
RUNAWAY = 1e3
# Rounding can put a rare proposal on a boundary where the energy is infinite. More than this share is a fault.
BROKEN_SHARE = 1e-4


class Chains(NamedTuple):
    points: Array  # (n, K)
    frame: Frame
    log_sizes: Array  # (n,) the tuned step of the axis that each coordinate leads
    noise: Noise
    tests: Array  # membership tests so far


class Mixing(NamedTuple):
    """How a call of `mix` ended."""

    mixed: Array
    blurred: Array  # the dtype cannot resolve the cloud
    broken: Array  # the energy was not finite inside the set


class Sampler(NamedTuple):
    """The static choices for one set."""

    walk: Walk
    count: int
    span: int
    max_sweeps: int  # in one call of `mix`

    @staticmethod
    def choose(region: ConvexSet, walk: Walk, count: int | None = None, max_steps: int | None = None) -> Sampler:
        size, span = region.layout.size, max(region.span, 1)
        least = LEAST_CHAINS if jax.default_backend() == "cpu" else LEAST_CHAINS_ON_ACCELERATOR
        if count is None:
            count = max(least, 32 * math.ceil(CHAINS_PER_DIMENSION * size / 32))
        elif count < max(4 * span, 32):
            raise ValueError(f"A set of {span} dimensions needs at least {max(4 * span, 32)} chains, not {count}.")
        return Sampler(walk, count, span, 1000 + 100 * size if max_steps is None else max_steps // span)

    def begin(self, region: ConvexSet, noise: Noise) -> tuple[Chains, Array, Array]:
        """Chains near the set's start, a status, and the longest chord. The first `mix` spreads them out."""
        first = seed(region, self.count, noise.fork(0))
        zeros, rows = jnp.zeros_like(first.points[:, 0]), jnp.zeros((self.span, len(first.points)), first.points.dtype)
        blank = Frame(zeros, rows, rows, rows, rows, first.plane, zeros[0])
        sizes = zeros + math.log(self.walk.first_size)
        return Chains(first.points, blank, sizes, noise.fork(1), zeros[0] + first.tests), first.status, first.reach

    def sweep(self, target: Target, chains: Chains, energies: Array | None, tune: bool = True) -> tuple[Chains, Array | None, Array]:
        """One sweep. Also gives the energies, and the count of proposals whose energy was not finite."""
        frame = chains.frame
        steps = frame.axes * jnp.exp(linalg.dot(frame.leads, chains.log_sizes))[:, None]
        walkers, outcomes = self.walk.sweep(target, Walkers(chains.points, energies), steps, chains.noise.fork(0))
        surplus = jnp.mean(outcomes == ACCEPTED, 1, steps.dtype) - self.walk.acceptance
        log_sizes = jnp.clip(chains.log_sizes + TUNING_GAIN * linalg.dot(surplus, frame.leads), -6, 3) if tune else chains.log_sizes
        tests = chains.tests + outcomes.size * self.walk.tests_per_step
        broken = jnp.int32(0) if energies is None else jnp.sum(outcomes == BROKEN, dtype=jnp.int32)
        return Chains(walkers.points, frame, log_sizes, chains.noise.fork(1), tests), walkers.energies, broken

    def refit(self, target: Target, chains: Chains) -> tuple[Chains, Array | None]:
        """Fit the frame to the cloud, and put the chains back on the equalities. Also gives their energies."""
        frame = frames.fit(chains.points, chains.frame.plane, self.span)
        points, tests = chains.points, chains.tests
        if len(frame.plane.rows):
            restored = frame.plane.restore(points)
            points, tests = jnp.where(target.inside(restored), restored, points), tests + self.count
        energies = target.energies(points) if target.slope is None else None
        return chains._replace(points=points, frame=frame, tests=tests), energies

    def mix(self, target: Target, chains: Chains, memory: Array | float, active: Array) -> tuple[Chains, Mixing]:
        """Move the chains until their correlation with where they began is under `memory`, and the cloud is at rest.

        Where `active` is false nothing is swept, so a finished game does not hold up a batch.
        """

        def unfinished(state: _Progress) -> Array:
            return ~state.mixed & (state.sweeps < self.max_sweeps) & (state.chains.frame.blur <= MAX_BLUR) & active

        zero = jnp.int32(0)
        start = _Progress(chains, zero, zero, jnp.bool_(False))
        end = lax.while_loop(unfinished, lambda state: self._leg(target, state, memory, unfinished(state)), start)
        broken = end.broken > BROKEN_SHARE * self.count * self.span * end.sweeps + 1
        return end.chains, Mixing(end.mixed, ~(end.chains.frame.blur <= MAX_BLUR), broken)

    def _leg(self, target: Target, before: _Progress, memory: Array | float, active: Array) -> _Progress:
        """Sweep in one frame, until the chains have forgotten the leg's start or the frame is out of date."""
        chains, energies = self.refit(target, before.chains)
        frame = chains.frame
        origin = frame.coordinates(chains.points)
        slope = None if target.slope is None else linalg.dot(frame.basis, target.slope)
        first_levels = _standardise(linalg.dot(slope, origin) if energies is None else energies)  # type: ignore[arg-type]
        last = jnp.minimum(before.sweeps + jnp.maximum(before.sweeps, LEG_SWEEPS), self.max_sweeps)

        def unfinished(leg: _Leg) -> Array:
            going = ~leg.progress.mixed & (leg.growth < STALE) & (leg.progress.sweeps < last)
            return going & (frame.blur <= MAX_BLUR) & active

        def advance(leg: _Leg) -> _Leg:
            moved, energies, broken = self.sweep(target, leg.progress.chains._replace(frame=frame), leg.energies)
            now = frame.coordinates(moved.points)
            shared = linalg.dot(now, origin.T) / self.count
            slowest, top = _top_eigenpair((shared + shared.T) / 2, leg.slowest)
            levels = _standardise(linalg.dot(slope, now) if energies is None else energies)  # type: ignore[arg-type]
            forgot = (
                (jnp.trace(shared) <= memory * frame.dimension)
                & (top <= memory + SLOWEST_ALLOWANCE)
                & ~(jnp.mean(levels * first_levels) > memory)
            )
            # The frame is constant in this loop, so it is left out of the carry.
            progress = _Progress(moved._replace(frame=None), leg.progress.sweeps + 1, leg.progress.broken + broken, forgot)  # type: ignore[arg-type]
            return _Leg(progress, energies, slowest, jnp.max(jnp.mean(now**2, 1)))

        guess = chains.noise.fork(2).uniform((self.span,), origin.dtype) - 0.5
        start = before._replace(chains=chains._replace(frame=None))  # type: ignore[arg-type]
        leg = lax.while_loop(unfinished, advance, _Leg(start, energies, guess, jnp.zeros((), origin.dtype)))
        end = leg.progress
        return end._replace(chains=end.chains._replace(frame=frame), mixed=end.mixed & (leg.growth < SETTLED))


class _Progress(NamedTuple):
    chains: Chains
    sweeps: Array
    broken: Array
    mixed: Array


class _Leg(NamedTuple):
    progress: _Progress
    energies: Array | None
    slowest: Array  # (d,) the direction that remembers most
    growth: Array  # the largest mean square of a whitened coordinate


def _standardise(values: Array) -> Array:
    values = values - values[0]
    values = values - values.mean()
    return values / jnp.maximum(linalg.rms(values), jnp.finfo(values.dtype).tiny)


def _top_eigenpair(matrix: Array, guess: Array) -> tuple[Array, Array]:
    """A few power steps. A direction in which the cloud still spreads freely shows as an eigenvalue of 1."""
    for _ in range(POWER_STEPS):
        guess = linalg.dot(matrix, guess / jnp.sqrt(jnp.sum(guess**2) + linalg.tiny(guess)))
    return guess, jnp.sqrt(jnp.sum(guess**2))


def first_mix_status(mixing: Mixing, chains: Chains, reach: Array) -> Array:
    """What the first `mix`, from the start to the uniform density, says about the set."""
    spread = linalg.deviation(chains.points).max()
    return first_status((~mixing.mixed & ~(spread <= RUNAWAY * reach), Status.UNBOUNDED))


def resample(chains: Chains, weights: Array) -> Chains:
    """Systematic resampling: each chain is copied as near to `K * weight` times as whole numbers allow."""
    count = len(weights)
    total = jnp.cumsum(weights)
    marks = (jnp.arange(count, dtype=weights.dtype) + chains.noise.fork(0).uniform((), weights.dtype)) / count
    index = jnp.searchsorted(total, marks * total[-1], method="compare_all" if count <= 256 else "scan_unrolled")
    return chains._replace(points=jnp.take(chains.points, index, 1, mode="clip"), noise=chains.noise.fork(1))
