"""Is an answer true for the payoff as it was written? Convex functions in many spellings, judged by their values."""

from __future__ import annotations

import collections
from collections.abc import Iterator

import rfpjax as rfp
from benchmarks import ledger
from benchmarks.games.spelled import SETS, SPELLINGS, SpelledGame
from benchmarks.harness import LEDGER, Case, Record, Settings
from rfpjax.methods.cascade import Cascade
from rfpjax.methods.first_order.method import FirstOrder
from rfpjax.methods.interior.method import SmoothBarrier

METHODS = {
    "Barrier": rfp.Barrier(),
    # The default, without the chains, which would take minutes over each kink that stalls Newton's method.
    "default": Cascade((FirstOrder(200), rfp.Barrier(), SmoothBarrier())),
    "Annealed": rfp.Annealed(),
    "FictitiousPlay": rfp.FictitiousPlay(rounds=4096, draws=8),
}
# The reference is trusted to this much.
REFERENCE = 1e-8


def cases(settings: Settings) -> Iterator[Case]:
    """Each spelling meets three methods, on sets and sizes that take turns."""
    sizes = settings.pick_sizes([3, 12, 48, 300])
    for index, name in enumerate(list(SPELLINGS)[: 1 if settings.quick else None]):
        chains = "FictitiousPlay" if index % 6 == 3 else "Annealed"
        plays = [
            ("Barrier", SETS[index % 6], sizes[index % len(sizes)]),
            ("default", ("1-norm", "Box", "Ball", "level", "Reals")[index % 5], sizes[-1 - index % 2 % len(sizes)]),
            (chains, ("Ball", "Box", "Simplex", "1-norm")[index % 4], min(sizes[index // 4 % 2 % len(sizes)], 8)),
        ]
        yield Case(games, {"name": name, "plays": [list(play) for play in plays], "seeds": settings.pick_seeds(31)})


def games(name: str, plays: list[tuple[str, str, int]], seeds: int) -> Iterator[Record]:
    """Half take the default eps. The loss is the maximiser's in a third of the plays."""
    for place, (label, kind, size) in enumerate(plays):
        entries, statuses = [], collections.Counter[str]()
        for seed in range(seeds):
            game = SpelledGame.draw(name, kind, size, 1000 * size + seed)
            eps = 0.05 if label == "FictitiousPlay" else None if (len(name) + place) % 2 else 3e-4 * size
            try:
                solution, x = game.solve((len(name) + place) % 3 == 0, eps=eps, key=seed, method=METHODS[label])
            except ValueError:
                statuses["refused"] += 1
                continue
            statuses[rfp.Status(int(solution.status)).name] += 1
            miss = (game.regret(x) - REFERENCE) / float(solution.eps) if solution.converged else None
            entries.append(ledger.entry(solution, miss))
        worst = max((entry.miss for entry in entries if entry.miss is not None), default=0)
        record = {"method": label, "set": kind, "size": size, **statuses, "worst_regret_over_eps": worst}
        yield record | {LEDGER: entries, "correct": worst <= 1}
