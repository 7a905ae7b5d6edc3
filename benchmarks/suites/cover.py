"""Large sparse covers, beside HiGHS on the plain LP. Each case's own process gives its peak memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import linprog

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings, timed

DENSITY = 0.02
GROUP = 10
COSTS = ("weights", "own function", "capped groups")


def cases(settings: Settings) -> Iterator[Case]:
    for sets in settings.pick_sizes([2000] if settings.quick else [8000, 50_000]):
        for cost in COSTS:
            yield Case(large, {"elements": 500 if sets > 8000 else 200, "sets": sets, "cost": cost})


def instance(elements: int, sets: int) -> tuple[np.ndarray, Any]:
    rng = np.random.default_rng(0)
    count = int(DENSITY * elements * sets)
    where = np.r_[rng.integers(0, elements, count), np.arange(elements)], rng.integers(0, sets, count + elements)
    return rng.integers(1, 101, sets).astype(float), scipy.sparse.csr_array((np.ones(count + elements), where)) > 0


def large(elements: int, sets: int, cost: str) -> Iterator[Record]:
    costs, incidence = instance(elements, sets)
    f = {
        "weights": rfp.submodular.weights(costs),
        "own function": lambda mask: mask @ costs,
        "capped groups": rfp.submodular.capped_groups(costs, np.arange(sets) // GROUP, 60),
    }[cost]
    result, seconds = timed(lambda: rfp.submodular_cover(f, incidence))
    plain, highs = timed(lambda: linprog(costs, -1.0 * incidence, -np.ones(elements), bounds=(0, 1)).fun)
    # Caps can only lower the plain LP's value.
    agrees = result.lower <= plain * (1 + 1e-7) and (cost == "capped groups" or plain <= result.upper * (1 + 1e-7))
    yield {
        "seconds": seconds,
        "highs_seconds": highs,
        "lower": result.lower,
        "cover_cost": result.cover_cost,
        "correct": bool(result.converged and agrees and (incidence @ result.cover).all()),
    }
