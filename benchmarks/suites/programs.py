"""Convex programs through their Lagrangians, with default settings, beside SciPy's SLSQP."""

from __future__ import annotations

import collections
from collections.abc import Iterator

import rfpjax as rfp
from benchmarks import ledger
from benchmarks.games.programs import KINDS, Program
from benchmarks.harness import LEDGER, Case, Record, Settings


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([8, 40]):
        yield Case(lagrangians, {"size": max(size, 4), "seeds": settings.pick_seeds(100)})


def lagrangians(size: int, seeds: int) -> Iterator[Record]:
    def draw(seed: int, fault: str = "") -> Program:
        return Program.draw(KINDS[seed % len(KINDS)], size, 1000 * size + seed, fault)

    solved = [(draw(seed), draw(seed).solve()) for seed in range(seeds)]
    errors = [abs(float(found.value) / program.optimum() - 1) for program, found in solved if found.converged]
    agree = sum(error <= 1e-3 for error in errors)
    yield {
        "programs": seeds,
        "converged": len(errors),
        "agree": agree,
        LEDGER: [ledger.entry(found) for _, found in solved],
        "worst": max(errors),
        "correct": agree >= 0.98 * seeds,
    }
    for fault in ("infeasible", "unbounded"):
        statuses = collections.Counter(rfp.Status(int(draw(seed, fault).solve().status)).name for seed in range(seeds))
        yield {"fault": fault, **statuses, "correct": "CONVERGED" not in statuses}
