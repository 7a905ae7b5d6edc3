"""Is the reported gap honest? Seeded games behind `Oracle`, judged by their true gaps."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Case, Record, Settings
from benchmarks.oracle_games import PAYOFFS, SHAPES, OracleGame


def cases(settings: Settings) -> Iterator[Case]:
    payoffs = list(PAYOFFS[-1:] if settings.quick else PAYOFFS)
    for size in settings.pick_sizes([2, 7, 20]):
        yield Case(games, {"size": size, "payoffs": payoffs, "seeds": settings.pick_seeds(24)})


def games(size: int, payoffs: list[str], seeds: int) -> Iterator[Record]:
    """A quarter of the games are on simplices. Half ask for eps = 1e-3, and half take the default."""
    pairs = [*itertools.product(SHAPES[:3], repeat=2), *[("simplex", "simplex")] * 3]
    for payoff in payoffs:
        ratios = []
        for seed in range(seeds):
            game = OracleGame.draw(payoff, pairs[seed // 2 % len(pairs)], (size, size), 1000 * size + seed)
            solution = game.solve(eps=None if seed % 2 else 1e-3, key=seed)
            if solution.converged:
                ratios.append(game.true_gap(solution.x, solution.y) / float(solution.eps))
        within, worst = int(np.sum(np.array(ratios) <= 1)), max(ratios, default=0)
        counts = {"games": seeds, "converged": len(ratios), "within_eps": within, "worst_gap_over_eps": worst}
        yield {"payoff": payoff, **counts, "correct": worst <= 2 and within >= 0.9 * seeds}
