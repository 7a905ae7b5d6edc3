"""An ensemble of chains, and the loop that mixes it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import backend, linalg
from rfpjax.sampling import frame as frames
from rfpjax.sampling.frame import Frame
from rfpjax.sampling.mixing import Memory, Origin
from rfpjax.sampling.noise import Noise
from rfpjax.sampling.start import Outline, Seed, seed
from rfpjax.sampling.target import Density
from rfpjax.sampling.walks import ACCEPTED, BROKEN, Walk, Walkers
from rfpjax.sampling.wall_frame import count_walls
from rfpjax.sets.base import ConvexSet, require_membership

# A covariance needs several chains for each dimension, and a mean needs a few dozen whatever the dimension.
CHAINS_PER_DIMENSION, LEAST_CHAINS = 8, 64
# An accelerator runs this many lanes for the price of one.
LEAST_CHAINS_ON_ACCELERATOR = 256
# A frame serves at least this many sweeps, and then as many as have been made, before it is fitted again.
LEG_SWEEPS = 32
# An accelerator waits for the host at each test of mixing, so it makes this many sweeps between them.
BLOCK_SWEEPS = 2
# A step size changes by at most e to this power in a sweep.
TUNING_GAIN = 1.5
# The longest step, in standard deviations of the cloud.
LONGEST_STEP = 20.0
# With floats spaced wider than this share of the cloud's thinnest direction, the walk is no longer continuous.
MAX_BLUR = 0.25
# Chains that fail to mix at this blur are held back by rounding, and more steps would not help.
HAMPERING_BLUR = 0.05
# A membership test can magnify the rounding off the equalities. If this share of the chains is inside only thanks to
# that, it counts as the most blur that is allowed.
MAX_STRAYS = 0.99
# A cloud that has outgrown its first chords by this factor, and cannot settle, is in an unbounded set.
RUNAWAY = 1e3
# Rounding can put a rare proposal on a boundary where the energy is infinite. More than this share is a fault.
BROKEN_SHARE = 1e-4
# Up to this many chains, comparing every pair costs little beside a sweep, and takes fewer kernels than a search.
# That is on a CPU. For a large batch, a GPU's compiler makes one huge kernel of it, and may never finish.
DENSE_RESAMPLING = 512


class Chains(NamedTuple):
    points: Array  # (n, K)
    energies: Array  # (K,) valid once `mix` has run on the present density
    log_sizes: Array  # (n + W,) the tuned step of the axis that each coordinate or wall leads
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
    frame: Frame
    sweeps: Array
    broken: Array  # proposals whose energy was a fault
    strays: Array  # the share of the chains that left the set when they were last put back on the equalities
    mixed: Array

    @property
    def blur(self) -> Array:
        return jnp.maximum(self.frame.blur, self.strays * (MAX_BLUR / MAX_STRAYS))


class _Leg(NamedTuple):
    """A run of sweeps in one frame."""

    progress: _Progress
    origin: Origin
    memory: Memory
    last: Array  # the sweep at which it ends, at the latest

    @property
    def open(self) -> Array:
        return self.memory.open & (self.progress.sweeps < self.last) & (self.progress.blur <= MAX_BLUR)


class Sampler(NamedTuple):
    """The static choices for an ensemble."""

    walk: Walk
    chains: int
    span: int
    max_sweeps: int  # in one call of `mix`
    walls: int  # W, the most walls that guide the axes in any of the sets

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
        max_sweeps = 1000 + 100 * size if max_steps is None else max_steps // span
        return Sampler(walk, count, span, max_sweeps, max(map(count_walls, regions)))

    def begin(self, outline: Outline, inside: Callable[[Array], Array], noise: Noise) -> tuple[Chains, Frame, Seed]:
        """Chains near the set's start, and a blank frame. The first `mix` spreads them out."""
        first = seed(outline, inside, self.span, self.chains, noise.fork(0))
        size, dtype = len(outline.start), outline.start.dtype
        rows, leads = jnp.zeros((self.span, size), dtype), jnp.zeros((self.span, size + self.walls), dtype)
        blank = Frame(first.center, rows, rows, rows, leads, first.plane, outline.real, jnp.zeros((), dtype))
        sizes, energies = jnp.full(size + self.walls, math.log(self.walk.first_size), dtype), first.points[0]
        return Chains(first.points, energies, sizes, noise.fork(1), jnp.asarray(first.tests, dtype)), blank, first

    def sweep(
        self, density: Density, frame: Frame, chains: Chains, tune: bool = True, laps: int = 1
    ) -> tuple[Chains, Array]:
        """`laps` sweeps with one tuning of the steps. Also gives the number of proposals whose energy was a fault."""
        steps = frame.axes * jnp.exp(linalg.dot(frame.leads, chains.log_sizes))[:, None]
        moved = density.sweep(self.walk, Walkers(chains.points, chains.energies), steps, chains.noise, laps)
        accepted, broken = (linalg.tally(moved.outcomes == kind).astype(steps.dtype) for kind in (ACCEPTED, BROKEN))
        surplus = linalg.dot(accepted / (laps * self.chains) - self.walk.acceptance, frame.leads)
        # A rounded convex body has chords of about 1/√d. If shorter steps fail too, the cause is rounding in the
        # membership test, and shrinking them would only stall the walk.
        limits = -math.log(1 + self.span**0.5), math.log(LONGEST_STEP)
        log_sizes = jnp.clip(chains.log_sizes + TUNING_GAIN * surplus, *limits) if tune else chains.log_sizes
        tests = chains.tests + self.chains * (laps * frame.dimension * self.walk.tests_per_step + moved.checks)
        return Chains(moved.points, moved.energies, log_sizes, chains.noise.fork(1), tests), linalg.total(broken)

    def restore(self, density: Density, frame: Frame, chains: Chains) -> tuple[Chains, Array]:
        """Put the chains back on the equalities, off which rounding moves them, and renew their energies.

        Also gives the share that this would put outside, which stay where they are.
        """
        points, tests, strays = chains.points, chains.tests, jnp.zeros_like(chains.tests)
        if len(frame.plane.rows):
            restored = frame.plane.restore(points)
            kept = linalg.stored(density.inside(restored))
            points, tests = jnp.where(kept, restored, points), tests + self.chains
            strays = linalg.mean((~kept).astype(points.dtype))
        return chains._replace(points=points, energies=density.energies(points), tests=tests), strays

    def mix(
        self,
        density: Density,
        frame: Frame,
        chains: Chains,
        memory: Array | float,
        active: Array,
        reach: Array,
        allows: Callable[[Array], Array | bool] = lambda sweeps: True,
    ) -> tuple[Chains, Frame, Mixing]:
        """Move the chains until their correlation with where they began is under `memory`, and the cloud is at rest.

        Where `active` is false nothing is swept, so a finished game does not hold up a batch. It ends early
        once the caller no longer `allows` a sweep.
        """

        def unfinished(progress: _Progress) -> Array:
            return (
                ~progress.mixed
                & (progress.sweeps < self.max_sweeps)
                & (progress.blur <= MAX_BLUR)
                & active
                & allows(progress.sweeps)
            )

        def whole_leg(progress: _Progress) -> _Progress:
            wanted, leg = unfinished(progress), self._open(density, progress)
            return lax.while_loop(
                lambda leg: leg.open & wanted & allows(leg.progress.sweeps),
                lambda leg: self._advance(density, memory, leg),
                leg,
            )[0]

        zero = jnp.zeros_like(chains.tests)
        end = lax.while_loop(
            unfinished, whole_leg, _Progress(chains, frame, jnp.int32(0), zero, zero, jnp.bool_(False))
        )
        return end.chains, *self._judge(end, reach)

    def _judge(self, end: _Progress, reach: Array) -> tuple[Frame, Mixing]:
        frame = end.frame
        # Within a blur of the boundary, carried values may hand the energy a point that its own rounding puts outside.
        broken = end.broken > (BROKEN_SHARE + frame.blur) * self.chains * frame.dimension * end.sweeps + 1.5
        runaway = ~end.mixed & ~(linalg.largest(linalg.largest(jnp.abs(frame.basis))) <= RUNAWAY * reach)
        blurred = ~(end.blur <= MAX_BLUR) | (~end.mixed & (end.blur > HAMPERING_BLUR))
        return frame._replace(blur=end.blur), Mixing(end.mixed, end.sweeps, blurred, broken, runaway)

    def _open(self, density: Density, before: _Progress) -> _Leg:
        """Fit a frame to the chains, and note where they are."""
        frame = density.orient(*frames.fit(before.chains.points, before.frame))
        chains, strays = self.restore(density, frame, before.chains)
        return _Leg(
            before._replace(chains=chains, frame=frame, strays=strays),
            Origin.of(frame, chains.points, chains.energies, density.beta),
            Memory.fresh(frame, chains.noise.fork(2)),
            jnp.minimum(before.sweeps + jnp.maximum(before.sweeps, LEG_SWEEPS), self.max_sweeps),
        )

    def _advance(self, density: Density, allowed: Array | float, leg: _Leg) -> _Leg:
        """Sweep, and then test what the chains remember of the leg's start."""
        before, sweeps = leg.progress, BLOCK_SWEEPS if backend.on_accelerator() else 1
        chains, faults = self.sweep(density, before.frame, before.chains, laps=sweeps)
        broken = before.broken + faults
        now = Walkers(chains.points, chains.energies)
        memory = leg.memory.update(before.frame, leg.origin, now, density.beta, allowed)
        mixed = memory.mixed & (before.blur <= MAX_BLUR)
        progress = before._replace(chains=chains, sweeps=before.sweeps + sweeps, broken=broken, mixed=mixed)
        return leg._replace(progress=progress, memory=memory)


def resample(chains: Chains, weights: Array) -> Chains:
    """Systematic resampling: each chain is copied as near to `K * weight` times as whole numbers allow."""
    count, dtype = len(weights), weights.dtype
    index = jnp.arange(count, dtype=dtype)
    dense = count <= DENSE_RESAMPLING and not backend.on_accelerator()
    running = linalg.dot((index[:, None] >= index).astype(dtype), weights) if dense else jnp.cumsum(weights)
    marks = (index + chains.noise.fork(0).uniform((), dtype)) * (running[-1] / count)
    picks = (
        linalg.tally(running < marks[:, None]) if dense else jnp.searchsorted(running, marks, method="scan_unrolled")
    )
    points = jnp.take(chains.points, picks, 1, mode="clip")
    return chains._replace(points=points, noise=chains.noise.fork(1))
