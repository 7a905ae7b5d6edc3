"""Does the default eps follow the answer? Each game is solved with a modest number in it, and again with a huge one."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import rfpjax as rfp
from benchmarks import ledger
from benchmarks.games.wide import KINDS
from benchmarks.harness import LEDGER, Case, Record, Settings

# A converged value may move by this share of itself, and at least the second share of the games must converge.
MOST_MOVE, LEAST_CONVERGED = 1e-3, 0.95


def cases(settings: Settings) -> Iterator[Case]:
    kinds = [kind.__name__ for kind in KINDS]
    for size in settings.pick_sizes([8]):
        yield Case(
            games, {"size": size, "kinds": kinds[1:2] if settings.quick else kinds, "seeds": settings.pick_seeds(40)}
        )


def games(size: int, kinds: list[str], seeds: int) -> Iterator[Record]:
    """The number is a box that does not bind, from 10 to 1e4, or a cost on an unused coordinate, from 10 to 1e5."""
    for kind, numbers in KINDS.items():
        if kind.__name__ not in kinds:
            continue
        moves, errors, entries, rounds = [], [], [], np.zeros(2)
        for seed in range(seeds):
            pair = [kind(np.random.default_rng(seed), size, number) for number in numbers]
            modest, huge = (game.solve(key=seed, method=rfp.Annealed()) for game in pair)
            rounds += int(modest.iterations), int(huge.iterations)
            entries += map(ledger.entry, (modest, huge))
            if modest.converged and huge.converged:
                moves.append(abs(float(huge.value) / float(modest.value) - 1))
                errors.append(abs(float(huge.value) / pair[1].value - 1))
        move, error = max(moves, default=0), max(errors, default=0)
        counts = {"kind": kind.__name__, "games": seeds, "converged": len(moves), LEDGER: entries}
        figures = {
            "worst_move": move,
            "worst_error": error,
            "rounds": rounds[0] / seeds,
            "wide_rounds": rounds[1] / seeds,
        }
        yield counts | figures | {"correct": max(move, error) < MOST_MOVE and len(moves) >= LEAST_CONVERGED * seeds}
