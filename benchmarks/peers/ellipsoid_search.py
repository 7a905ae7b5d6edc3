"""Sets the ellipsoid method up at its best: the fewest steps, and the cheapest separation, that reach each gap.

It has no stopping rule here. It is stopped by its true gap, and the time spent on watching that is not counted.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from benchmarks.harness import timed
from benchmarks.peers import ellipsoid
from benchmarks.peers.ellipsoid import Separation
from benchmarks.peers.ellipsoid_games import Problem
from rfpjax.numerics.compat import enable_x64

# Fewer bisections are cheaper, and give normals too rough for a small gap.
SEPARATIONS = (Separation(20, 1e-3), Separation(26, 1e-4), Separation(30, 1e-5), Separation(36, 1e-5))
# The gap is read once in this many times n² steps. A gap of 1e-4 takes about 12 n².
STAGE = 0.25
MAX_STAGES = 120
# A run has stalled unless its last quarter cut the gap to this share.
GAINING = 0.9


class Arrival(NamedTuple):
    """The first time that a run was within a gap."""

    seconds: float  # of the stages so far, and of one answer
    steps: int
    tests: int
    true_gap: float
    separation: Separation


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """The ellipsoid method takes small steps in turn and needs float64, so a CPU suits it best."""
    with enable_x64(), jax.default_device(jax.devices("cpu")[0]):
        yield


def _true_gap(game: Problem, xs: Array, ys: Array) -> float:
    pairs = zip(np.asarray(xs), np.asarray(ys), strict=True)
    return min((game.true_gap(x, y) for x, y in pairs if np.isfinite([x, y]).all()), default=math.inf)


def _run(game: Problem, separation: Separation, budget: float) -> Iterator[Arrival]:
    state, stages, seconds, tests = ellipsoid.begin(game), [], 0.0, 0
    steps = math.ceil(STAGE * len(state.center) ** 2)
    end, cuts = ellipsoid.advance(game, state, steps, separation)
    timed(lambda: ellipsoid.answer(game, end, [cuts]))  # Compiles.
    while len(stages) < MAX_STAGES and seconds < budget and np.isfinite(state.center).all():
        (state, cuts), spent = timed(lambda state=state: ellipsoid.advance(game, state, steps, separation))
        stages.append(cuts)
        seconds, tests = seconds + spent, tests + ellipsoid.tests(game, cuts, separation)
        candidates, closing = timed(lambda state=state: ellipsoid.answer(game, state, stages))
        yield Arrival(seconds + closing, steps * len(stages), tests, _true_gap(game, *candidates), separation)


def search(
    game: Problem, gaps: Sequence[float], budget: float, separations: Sequence[Separation] = SEPARATIONS
) -> dict[float, Arrival]:
    """For each gap that a run of `budget` seconds reaches, the arrival that took the fewest membership tests."""
    best: dict[float, Arrival] = {}
    for separation in separations:
        seen, spent = [], 0.0
        for arrival in _run(game, separation, budget):
            seen, spent = [*seen, arrival.true_gap], arrival.seconds
            open_gaps = [gap for gap in gaps if gap not in best or arrival.tests < best[gap].tests]
            best |= {gap: arrival for gap in open_gaps if arrival.true_gap <= gap}
            if arrival.true_gap <= min(open_gaps, default=math.inf):
                break
        # A finer separation is slower, so it can only help a run that stalled.
        if len(best) == len(gaps) or (spent >= budget and min(seen) < GAINING * min(seen[: -len(seen) // 4] or seen)):
            break
    return best
