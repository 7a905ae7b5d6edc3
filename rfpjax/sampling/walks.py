"""The two walks. A sweep moves every chain once along each axis of the frame, all chains along the same one."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import backend, linalg
from rfpjax.sampling.noise import Noise

REJECTED, ACCEPTED, BROKEN = 0, 1, 2
# On an accelerator a turn of a sweep's loop holds up to this many tries, which share the loop's own kernels.
UNROLLED_TRIES = 8
# A step, its rise, the multiple of it that each chain tries, and each chain's allowance.
_Line = tuple[Array, Array | None, Array, Array]


class Walkers(NamedTuple):
    points: Array  # (n, K)
    energies: Array  # (K,)


class Swept(NamedTuple):
    walkers: Walkers
    outcomes: Array  # (d, K) of each first try
    moves: Array  # (d, K) how many of each step the chains took


class Terrain(Protocol):
    """What a walk needs of the density ∝ exp(-beta * energy) on a set."""

    @property
    def beta(self) -> Array: ...

    @property
    def checked(self) -> bool:
        """Whether the points are tested after the sweep, so that a move need not match its proposal to the bit."""

    def inside(self, points: Array) -> Array:
        """(K,) The membership test of points (n, K)."""

    def energies(self, points: Array) -> Array:
        """(K,) Their energies, up to a constant."""

    def rises(self, steps: Array) -> Array | None:
        """(d,) How much each of the steps (d, n) raises `beta * energy`, if that is the same everywhere."""

    def chords(self, points: Array, step: Array) -> tuple[Array, Array] | None:
        """For each point, an interval that holds every t with `point + t * step` in the set, if that is known."""


class Walk:
    """A way to move chains along a line that leaves the target's density unchanged."""

    tests_per_step: ClassVar[int]
    first_size: ClassVar[float]  # of a step, in standard deviations of the cloud
    acceptance: ClassVar[float]  # the share of first tries that the step size is tuned to accept

    def sweep(self, target: Terrain, walkers: Walkers, steps: Array, noise: Noise) -> Swept:
        """Move along each of `steps` (d, n)."""
        raise NotImplementedError


def _along(move: Callable[..., Any], state: Any, lines: tuple[Any, ...], tries: int) -> Any:
    """`lax.scan` over the lines of a sweep, each of which takes `tries` membership tests."""
    if not backend.on_accelerator():
        return lax.scan(move, state, lines)
    count = len(lines[0])
    turns = math.ceil(count / max(UNROLLED_TRIES // tries, 1))
    unroll = math.ceil(count / turns)
    # Steps of zero fill the last turn, which would otherwise be compiled apart.
    lines = jax.tree.map(lambda part: linalg.pad(part, turns * unroll), lines)
    state, records = lax.scan(move, state, lines, unroll=unroll)
    return state, jax.tree.map(lambda part: part[:count], records)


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


def _try(target: Terrain, walkers: Walkers, step: Array, rise: Array | None, t: Array, allowance: Array) -> _Trial:
    """Accept a move by `t * step` if it stays inside and raises `beta * energy` by less than the chain's allowance."""
    proposal = walkers.points + step[:, None] * t
    inside = target.inside(proposal)
    if rise is not None:
        accept = inside & (t * rise < allowance)
        return _Trial(walkers.points, proposal, walkers.energies, accept.astype(jnp.int8))
    inside = linalg.stored(inside)
    # The energy never sees a point outside the set, where it may be NaN or may not end.
    energies = target.energies(jnp.where(inside, proposal, walkers.points))
    if target.checked:
        # XLA stores a quotient. If it worked the energies out again after an update in place, it would copy the points.
        energies /= inside.astype(energies.dtype)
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

    def sweep(self, target: Terrain, walkers: Walkers, steps: Array, noise: Noise) -> Swept:
        shape, dtype = (len(steps), len(walkers.energies)), walkers.energies.dtype
        side, level = (noise.uniform(shape, dtype, start) for start in (0, math.prod(shape)))
        # A very short step is accepted but goes nowhere, so lengths stay within half of the tuned size.
        t = 2 * side - 0.5 - (side < 0.5).astype(side.dtype)

        lines = steps, target.rises(steps), t, -jnp.log(level)
        walkers, outcomes = (_in_place if target.checked else _by_trials)(target, walkers, lines)
        return Swept(walkers, outcomes, jnp.where(outcomes == ACCEPTED, t, 0))


def _by_trials(target: Terrain, walkers: Walkers, lines: _Line) -> tuple[Walkers, Array]:
    def move(last: _Trial, line: _Line) -> tuple[_Trial, Array]:
        trial = _try(target, last.settled(), *line)
        return trial, trial.outcome

    last, outcomes = _along(move, _Trial.blank(walkers), lines, 1)
    return last.settled(), outcomes


def _in_place(target: Terrain, walkers: Walkers, lines: _Line) -> tuple[Walkers, Array]:
    """The same moves with no array of proposals, which halves what a step writes."""

    def move(state: tuple[Walkers, _Line], ahead: _Line) -> tuple[tuple[Walkers, _Line], Array]:
        walkers, (step, rise, t, allowance) = state
        trial = _try(target, walkers, step, rise, t, allowance)
        # XLA stores a quotient, and would work a product's verdict out again for each row.
        taken = t / jnp.where(trial.outcome == ACCEPTED, jnp.ones_like(t), jnp.inf)
        outcome = trial.outcome if rise is None else (taken != 0).astype(jnp.int8)
        return (Walkers(walkers.points + step[:, None] * taken, trial.energies), ahead), outcome

    # Each line is fetched a turn early: a test that also slices its line out of the stack is not vectorised.
    first, later = (jax.tree.map(part, lines) for part in (lambda a: a[0], lambda a: linalg.pad(a[1:], len(a))))
    (walkers, _), outcomes = _along(move, (walkers, first), later, 1)
    return walkers, outcomes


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

    def sweep(self, target: Terrain, walkers: Walkers, steps: Array, noise: Noise) -> Swept:
        count = walkers.points.shape[1]

        def move(start: Walkers, line: tuple[Array, Array | None, Array]) -> tuple[Walkers, tuple[Array, Array]]:
            step, rise, variates = line
            low, high, allowance = -variates[0], 1 - variates[0], -jnp.log(variates[1])
            chord = target.chords(start.points, step)
            clipped = jnp.zeros(count, bool)
            if chord is not None:
                clipped = (chord[0] > low) & (chord[1] < high)
                low, high = jnp.maximum(low, chord[0]), jnp.minimum(high, chord[1])

            def shrink(search: _Search, u: Array) -> tuple[_Search, tuple[Array, Array]]:
                last, done, low, high = search
                found, done, t = last.settled(), done | (last.outcome == ACCEPTED), low + u * (high - low)
                trial = _try(target, start, step, rise, t, allowance)
                energies = jnp.where(done, found.energies, trial.energies)
                last = _Trial(found.points, trial.proposal, energies, jnp.where(done, REJECTED, trial.outcome))
                return _Search(last, done, jnp.where(t < 0, t, low), jnp.where(t < 0, high, t)), (last.outcome, t)

            search = _Search(_Trial.blank(start), jnp.zeros(count, bool), low, high)
            search, records = lax.scan(shrink, search, variates[2:], unroll=backend.on_accelerator())
            outcomes, tries = records
            # A window that already holds the whole chord gains nothing by growing, so it does not count as a hit.
            first = jnp.where(clipped & (outcomes[0] == ACCEPTED), REJECTED, outcomes[0])
            return search.last.settled(), (first, jnp.where(outcomes == ACCEPTED, tries, 0).sum(0))

        variates = noise.uniform((len(steps), 2 + self.tests_per_step, count), walkers.energies.dtype)
        lines = steps, target.rises(steps), variates
        walkers, records = _along(move, walkers, lines, self.tests_per_step)
        return Swept(walkers, *records)


WALKS = {"metropolis": Metropolis(), "hit_and_run": HitAndRun()}


def as_walk(walk: Walk | str | None) -> Walk:
    if walk is None:
        return Metropolis()
    if isinstance(walk, Walk):
        return walk
    if isinstance(walk, str) and (name := walk.lower().replace("-", "_")) in WALKS:
        return WALKS[name]
    raise ValueError(f"walk must be rfp.Metropolis(), rfp.HitAndRun() or one of {list(WALKS)}, not {walk!r}.")
