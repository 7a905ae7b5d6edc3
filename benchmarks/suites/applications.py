"""Popular matchings and submodular cover on hard seeded instances."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings, timed


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([10] if settings.quick else [100]):
        yield Case(instances, {"size": size})


def instances(size: int) -> Iterator[Record]:
    rng = np.random.default_rng(0)
    for noise in (0.02, 0.1):
        ranks = np.linspace(0, 1, size) + noise * rng.normal(size=(size, size))
        result, seconds = timed(lambda ranks=ranks: rfp.popular_matching(ranks))
        yield {
            "task": f"{size} correlated lists, noise {noise}",
            "seconds": seconds,
            "margin": result.margin,
            "correct": result.converged,
        }
    agents = 2 * size // 5
    result, seconds = timed(lambda: rfp.popular_roommates(rng.random((agents, agents))))
    yield {"task": f"{agents} roommates", "seconds": seconds, "margin": result.margin, "correct": result.converged}

    def cover(name: str, f: object, sets: int) -> Record:
        incidence = rng.random((2 * size, sets)) < 20 / max(sets, 150)
        incidence[np.arange(2 * size), rng.integers(0, sets, 2 * size)] = True
        result, seconds = timed(lambda: rfp.submodular_cover(f, incidence))
        covers = bool((incidence @ result.cover).all())
        return {
            "task": f"{name}, {sets} sets",
            "seconds": seconds,
            "bracket": result.gap / result.upper,
            "converged": bool(result.converged),
            "correct": covers,
        }

    costs = rng.integers(1, 101, 10 * size)
    yield cover("capped groups", rfp.submodular.capped_groups(costs, np.arange(10 * size) % 10, 40), 10 * size)
    for sets in (size // 2, 2 * size):
        yield cover("root of a sum", rfp.submodular.concave_of_sum(costs[:sets]), sets)
