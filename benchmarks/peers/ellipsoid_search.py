"""Sets the ellipsoid method up at its best: the fewest steps, and the cheapest separation, that reach each gap.

It has no stopping rule here. It is stopped by its true gap, and the time spent on watching that is not counted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import timed
from benchmarks.matrix_games import true_gaps
from benchmarks.peers import ellipsoid
from benchmarks.peers.ellipsoid import Separation

# Fewer bisections are cheaper, and give normals too rough for a small gap.
SEPARATIONS = (Separation(20, 1e-3), Separation(26, 1e-4), Separation(30, 1e-5), Separation(36, 1e-5))
# The gap is read once in this many times n² steps. A gap of 1e-4 takes about 12 n².
STAGE = 0.25
MAX_STAGES = 120


class Arrival(NamedTuple):
    """The first time that a run was within a gap."""

    seconds: float  # of the stages so far, and of one answer
    steps: int
    tests: int
    true_gap: float
    separation: Separation


def true_gap(A: np.ndarray, candidates: tuple[Any, Any]) -> float:
    return float(np.nan_to_num(true_gaps(-A, *candidates), nan=np.inf).min())


def _run(A: Any, separation: Separation, budget: float) -> Iterator[Arrival]:
    state, stages, seconds, tests = ellipsoid.begin(A), [], 0.0, 0
    steps = math.ceil(STAGE * len(state.center) ** 2)
    end, cuts = ellipsoid.advance(A, state, steps, separation)
    timed(lambda: ellipsoid.answer(A, end, [cuts]))  # Compiles.
    while len(stages) < MAX_STAGES and seconds < budget and np.isfinite(state.center).all():
        (state, cuts), spent = timed(lambda state=state: ellipsoid.advance(A, state, steps, separation))
        stages.append(cuts)
        seconds, tests = seconds + spent, tests + ellipsoid.tests(A, cuts, separation)
        candidates, closing = timed(lambda state=state: ellipsoid.answer(A, state, stages))
        yield Arrival(seconds + closing, steps * len(stages), tests, true_gap(A, candidates), separation)


def search(A: np.ndarray, gaps: Sequence[float], budget: float) -> dict[float, Arrival]:
    """For each gap that a run of `budget` seconds reaches, the arrival that took the fewest membership tests."""
    best: dict[float, Arrival] = {}
    for separation in SEPARATIONS:
        for arrival in _run(A, separation, budget):
            open_gaps = [gap for gap in gaps if gap not in best or arrival.tests < best[gap].tests]
            best |= {gap: arrival for gap in open_gaps if arrival.true_gap <= gap}
            if arrival.true_gap <= min(open_gaps, default=math.inf):
                break
    return best
