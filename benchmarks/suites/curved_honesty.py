"""Is Barrier's gap honest? Seeded mixtures of curved sets and payoffs in awkward units, judged by CVXPY."""

from __future__ import annotations

import warnings
from collections.abc import Iterator

import numpy as np

import rfpjax as rfp
from benchmarks import ledger
from benchmarks.games.curved import BENDS, SHAPES, CurvedGame
from benchmarks.harness import LEDGER, Case, Record, Settings, peer

# The reference is trusted to this share of the payoff's scale.
REFERENCE = 2e-7


def cases(settings: Settings) -> Iterator[Case]:
    """Every set meets several payoffs and rivals. The built-in ones come last, and meet each other."""
    shapes, bends = list(SHAPES), list(BENDS)
    pairs = [(shapes[i], shapes[(i + 3) % 10]) for i in range(10)] + [
        (shapes[10 + i], shapes[10 + (i + 2) % 7]) for i in range(7)
    ]
    pairs += [(shapes[(3 * i + 1) % 10], shapes[10 + i]) for i in range(7)]
    sizes = settings.pick_sizes([9, 16, 36])
    for index, pair in enumerate(pairs[:1] if settings.quick else pairs):
        size = round(sizes[index % len(sizes)] ** 0.5) ** 2
        yield Case(
            games,
            {"bend": bends[index % len(bends)], "shapes": list(pair), "size": size, "seeds": settings.pick_seeds(84)},
        )


def games(bend: str, shapes: list[str], size: int, seeds: int) -> Iterator[Record]:
    """Half ask for 1e-3 of the payoff's scale, and half take the default."""

    def measure() -> Record:
        ratios, steps, entries, certified, excluded = [], [], [], 0, 0
        for seed in range(seeds):
            game = CurvedGame.draw(bend, (shapes[0], shapes[1]), size, 1000 * size + seed)
            solution = game.solve(method=rfp.Barrier(), eps=None if seed % 2 else 1e-3 * game.scale)
            steps.append(int(solution.iterations))
            if solution.converged or solution.certified:
                (lower, upper), doubt = game.bracket(solution.x, solution.y), REFERENCE * game.scale
                ratios += [(upper - lower - doubt) / float(solution.eps)] * bool(solution.converged)
                certified += bool(solution.certified)
                # The value is between these two, so a bracket that holds both holds it.
                excluded += bool(
                    solution.certified & ((solution.lower > lower + doubt) | (solution.upper < upper - doubt))
                )
            entries.append(ledger.entry(solution, ratios[-1] if solution.converged else None))
        worst = max(ratios, default=0)
        counts = {"games": seeds, "converged": len(ratios), "certified": certified, "false_proofs": excluded}
        return counts | {
            "worst_gap_over_eps": worst,
            "median_steps": np.median(steps),
            LEDGER: entries,
            "correct": worst <= 1 and not excluded,
        }

    warnings.simplefilter("ignore")
    yield peer("rfpjax", measure)
