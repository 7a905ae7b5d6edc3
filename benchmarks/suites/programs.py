"""Convex programs through their Lagrangians, with default settings, beside SciPy's SLSQP, and fits in natural units."""

from __future__ import annotations

import collections
from collections.abc import Iterator

import rfpjax as rfp
from benchmarks import ledger
from benchmarks.games import fits
from benchmarks.games.programs import KINDS, Program
from benchmarks.harness import LEDGER, Case, Record, Settings


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([8, 40]):
        yield Case(lagrangians, {"size": max(size, 4), "seeds": settings.pick_seeds(100)})
    for kind in list(fits.KINDS)[: 1 if settings.quick else None]:
        yield Case(regressions, {"kind": kind, "seeds": settings.pick_seeds(60)})


def regressions(kind: str, seeds: int) -> Iterator[Record]:
    solved = [(fit, fit.solve()) for fit in (fits.Fit.draw(kind, seed) for seed in range(seeds))]
    errors = [(fit.loss(found.x) - fit.loss(fit.best())) / float(found.eps) for fit, found in solved if found.converged]
    yield {"fits": seeds, "converged": len(errors), "worst_gap_over_eps": max(errors), "correct": max(errors) <= 1}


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
