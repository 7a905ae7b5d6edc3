"""The default on seeded games that are too large for Newton's method: how many converge, and whether truly."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

import rfpjax as rfp
from benchmarks import ledger
from benchmarks.games import composed
from benchmarks.harness import LEDGER, Case, Record, Settings

# The default, or a share of the value.
GAPS = (None, 1e-3, None, 1e-4)
# Seconds for a game.
PATIENCE = 2.0
PAIRS = [
    ("box", "box"),
    ("ridge", "rows"),
    ("simplex", "ball"),
    ("ridge in a box", "kl"),
    ("chi2", "ridge in an orthant"),
    ("ridge", "ridge in an orthant"),
    ("rotated", "box"),
    ("chi2", "rotated"),
    ("rotated in a box", "rows"),
    ("false ridge", "ball"),
    ("ridge", "exponential"),
    ("rotated", "exponential"),
    ("rotated in a box", "rotated in a box"),
]


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([6144]):
        for pair in PAIRS[:1] if settings.quick else PAIRS:
            whole = composed.BLOCK * max(size // composed.BLOCK, 1)
            yield Case(games, {"sides": list(pair), "size": whole, "seeds": settings.pick_seeds(80)})


def games(sides: list[str], size: int, seeds: int) -> Iterator[Record]:
    entries, ratios, statuses, steps, false_proofs = [], [], Counter[str](), [], 0
    for seed in range(seeds):
        game, share = composed.draw((sides[0], sides[1]), size, seed), GAPS[seed % len(GAPS)]
        # A moment's work gives the value well enough to set a gap.
        eps = share and share * abs(float(game.solve(time_limit=PATIENCE / 20).value))
        solution = game.solve(eps=eps or None, time_limit=PATIENCE)
        lower, upper = game.bracket(*(np.asarray(point, float) for point in (solution.x, solution.y)))
        ratio = (upper - lower) / float(solution.eps) if solution.converged else np.inf
        false_proofs += bool(solution.certified and (solution.lower > lower or solution.upper < upper))
        statuses[rfp.Status(int(solution.status)).name] += 1
        entries.append(ledger.entry(solution, ratio if solution.converged else None))
        if solution.converged:
            ratios.append(ratio)
            steps.append(int(solution.iterations))
    worst = max(ratios, default=0)
    yield dict(statuses) | {
        "games": seeds,
        "median_steps": np.median(steps or [0]),
        "worst_gap_over_eps": worst,
        "false_proofs": false_proofs,
        LEDGER: entries,
        "correct": worst <= 1 and not false_proofs,
    }
