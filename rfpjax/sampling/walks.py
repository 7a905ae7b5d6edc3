"""The two walks. A sweep moves every chain once along each axis of the frame, all chains along the same one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg
from rfpjax.sampling.noise import Noise
from rfpjax.sets import ConvexSet
from rfpjax.tracing import over_columns

REJECTED, ACCEPTED, BROKEN = 0, 1, 2


class Walkers(NamedTuple):
    points: Array  # (n, K)
    energies: Array  # (K,)


class Density(Protocol):
    """What the chains need of the density that they sample."""

    def inside(self, points: Array) -> Array:
        """(K,) The membership test of points (n, K)."""

    def energies(self, points: Array) -> Array:
        """(K,) Their energies, up to a constant."""

    def sweep(self, walk: Walk, walkers: Walkers, steps: Array, noise: Noise) -> tuple[Walkers, Array]:
        """`walk.sweep` on this density."""


class Target(NamedTuple):
    """The density ∝ exp(-beta * energy) on a set."""

    region: ConvexSet
    energy: Callable[[Array], Array]  # of one flat point. +inf is a density of zero, and NaN or -inf is a fault
    beta: Array
    slope: Array | None = None  # (n,) the gradient, if the energy is affine: a step then never calls `energy`

    def inside(self, points: Array) -> Array:
        return over_columns(self.region.inside, points)

    def energies(self, points: Array) -> Array:
        return over_columns(self.energy, points)

    def rises(self, steps: Array) -> Array | None:
        """(d,) How much each of the steps (d, n) raises `beta * energy`, if that is the same everywhere."""
        return None if self.slope is None else self.beta * linalg.dot(steps, self.slope)

    def sweep(self, walk: Walk, walkers: Walkers, steps: Array, noise: Noise) -> tuple[Walkers, Array]:
        walkers, outcomes = walk.sweep(self, walkers, steps, noise)
        return walkers if self.slope is None else Walkers(walkers.points, self.energies(walkers.points)), outcomes


class Walk:
    """A way to move chains along a line that leaves the target's density unchanged."""

    tests_per_step: ClassVar[int]
    first_size: ClassVar[float]  # of a step, in standard deviations of the cloud
    acceptance: ClassVar[float]  # the share of first tries that the step size is tuned to accept

    def sweep(self, target: Target, walkers: Walkers, steps: Array, noise: Noise) -> tuple[Walkers, Array]:
        """Move along each of `steps` (d, n). Also gives the outcome (d, K) of each first try."""
        raise NotImplementedError


class _Trial(NamedTuple):
    """A proposal for each chain, and its verdict.

    A loop settles it in its next turn. In the same turn, XLA would work the verdict out again for every coordinate.
    """

    before: Array  # (n, K)
    proposal: Array  # (n, K)
    energies: Array  # (K,) after the verdict
    outcome: Array  # (K,)

    @staticmethod
    def blank(walkers: Walkers) -> _Trial:
        return _Trial(walkers.points, *walkers, jnp.full(walkers.energies.shape, REJECTED, jnp.int8))

    def settled(self) -> Walkers:
        return Walkers(linalg.blend(self.outcome == ACCEPTED, self.proposal, self.before), self.energies)


def _try(target: Target, walkers: Walkers, step: Array, rise: Array | None, t: Array, allowance: Array) -> _Trial:
    """Accept a move by `t * step` if it stays inside and raises `beta * energy` by less than the chain's allowance."""
    proposal = walkers.points + step[:, None] * t
    inside = target.inside(proposal)
    if rise is not None:
        accept = inside & (t * rise < allowance)
        return _Trial(walkers.points, proposal, walkers.energies, accept.astype(jnp.int8))
    inside = linalg.stored(inside)
    # The energy never sees a point outside the set, where it may be NaN or may not end.
    energies = target.energies(jnp.where(inside, proposal, walkers.points))
    # A chain that starts where the density is zero wanders until it finds the rest.
    accept = inside & ((target.beta * (energies - walkers.energies) < allowance) | ~jnp.isfinite(walkers.energies))
    broken = inside & ~(energies > -jnp.inf)
    outcome = jnp.where(broken, BROKEN, accept).astype(jnp.int8)
    return _Trial(walkers.points, proposal, jnp.where(accept & ~broken, energies, walkers.energies), outcome)


@dataclasses.dataclass(frozen=True)
class Metropolis(Walk):
    """Propose a step along the line, and accept it with Metropolis's rule. One membership test a step."""

    tests_per_step = 1
    first_size = 1.6
    acceptance = 0.38

    def sweep(self, target: Target, walkers: Walkers, steps: Array, noise: Noise) -> tuple[Walkers, Array]:
        side, level = (noise.fork(i).uniform((len(steps), walkers.points.shape[1]), steps.dtype) for i in (0, 1))
        # A very short step is accepted but goes nowhere, so lengths stay within half of the tuned size.
        t = 2 * side - 0.5 - (side < 0.5).astype(side.dtype)

        def move(last: _Trial, line: tuple[Array, Array | None, Array, Array]) -> tuple[_Trial, Array]:
            trial = _try(target, last.settled(), *line)
            return trial, trial.outcome

        last, outcomes = lax.scan(move, _Trial.blank(walkers), (steps, target.rises(steps), t, -jnp.log(level)))
        return last.settled(), outcomes


class _Search(NamedTuple):
    last: _Trial
    done: Array  # (K,) a try before the last was accepted
    low: Array  # (K,) the window's ends
    high: Array


@dataclasses.dataclass(frozen=True)
class HitAndRun(Walk):
    """Draw from the density on the line, by slice sampling.

    The search starts from a window cut to the set's chord, where the set knows it, and shrinks at each miss. All
    chains take the same few tries and a chain that misses every time stays, which keeps the draw exact.
    """

    tests_per_step = 3
    first_size = 5.0
    acceptance = 0.5

    def sweep(self, target: Target, walkers: Walkers, steps: Array, noise: Noise) -> tuple[Walkers, Array]:
        count = walkers.points.shape[1]

        def move(start: Walkers, line: tuple[Array, Array | None, Array]) -> tuple[Walkers, Array]:
            step, rise, variates = line
            low, high, allowance = -variates[0], 1 - variates[0], -jnp.log(variates[1])
            chord = jax.vmap(target.region.chord, (1, None))(start.points, step)
            clipped = jnp.zeros(count, bool)
            if chord is not None:
                clipped = (chord[0] > low) & (chord[1] < high)
                low, high = jnp.maximum(low, chord[0]), jnp.minimum(high, chord[1])

            def shrink(search: _Search, u: Array) -> tuple[_Search, Array]:
                last, done, low, high = search
                found, done, t = last.settled(), done | (last.outcome == ACCEPTED), low + u * (high - low)
                trial = _try(target, start, step, rise, t, allowance)
                energies = jnp.where(done, found.energies, trial.energies)
                last = _Trial(found.points, trial.proposal, energies, jnp.where(done, REJECTED, trial.outcome))
                return _Search(last, done, jnp.where(t < 0, t, low), jnp.where(t < 0, high, t)), last.outcome

            search = _Search(_Trial.blank(start), jnp.zeros(count, bool), low, high)
            search, outcomes = lax.scan(shrink, search, variates[2:])
            # A window that already holds the whole chord gains nothing by growing, so it does not count as a hit.
            return search.last.settled(), jnp.where(clipped & (outcomes[0] == ACCEPTED), REJECTED, outcomes[0])

        variates = noise.uniform((len(steps), 2 + self.tests_per_step, count), steps.dtype)
        return lax.scan(move, walkers, (steps, target.rises(steps), variates))


WALKS = {"metropolis": Metropolis(), "hit_and_run": HitAndRun()}


def as_walk(walk: Walk | str | None) -> Walk:
    if walk is None:
        return Metropolis()
    if isinstance(walk, Walk):
        return walk
    if isinstance(walk, str) and (name := walk.lower().replace("-", "_")) in WALKS:
        return WALKS[name]
    raise ValueError(f"walk must be rfp.Metropolis(), rfp.HitAndRun() or one of {list(WALKS)}, not {walk!r}.")
