"""Is the reported gap honest? Seeded games behind `Oracle`, solved by the chains and judged by their true gaps."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

import rfpjax as rfp
from benchmarks import ledger
from benchmarks.games.oblique import POLYTOPES, ObliqueGame
from benchmarks.games.oracle import PAYOFFS, SHAPES, STEEP_PAYOFFS, OracleGame
from benchmarks.harness import LEDGER, Case, Record, Settings

BALLS = list(itertools.product(SHAPES[:3], repeat=2))


def cases(settings: Settings) -> Iterator[Case]:
    payoffs, sizes = list(PAYOFFS[-1:] if settings.quick else PAYOFFS), settings.pick_sizes([2, 7, 20])
    for size in sizes:
        yield Case(games, {"size": size, "payoffs": payoffs, "seeds": settings.pick_seeds(24)})
    for size in sizes[-2:]:
        yield Case(
            steep, {"size": size, "payoffs": list(STEEP_PAYOFFS[settings.quick :]), "seeds": settings.pick_seeds(18)}
        )
        yield Case(oblique, {"size": size, "payoffs": payoffs, "seeds": settings.pick_seeds(6)})
    if not settings.quick:
        yield Case(unreadable, {"size": sizes[len(sizes) // 2], "payoffs": payoffs, "seeds": settings.pick_seeds(6)})


def games(size: int, payoffs: list[str], seeds: int) -> Iterator[Record]:
    """A quarter of the games are on simplices. Half ask for eps = 1e-3, and half take the default."""
    pairs = [*BALLS, *[("simplex", "simplex")] * 3]
    for payoff in payoffs:
        drawn = (
            OracleGame.draw(payoff, pairs[s // 2 % len(pairs)], (size, size), 1000 * size + s) for s in range(seeds)
        )
        yield {"payoff": payoff} | _judge(drawn, (1e-3, None))


def steep(size: int, payoffs: list[str], seeds: int) -> Iterator[Record]:
    """Payoffs whose range says little about the answer, with the default eps."""
    for payoff in payoffs:
        drawn = (OracleGame.draw(payoff, BALLS[s % len(BALLS)], (size, size), 1000 * size + s) for s in range(seeds))
        yield {"payoff": payoff} | _judge(drawn)


def oblique(size: int, payoffs: list[str], seeds: int, readable: bool = True) -> Iterator[Record]:
    """Polytopes behind `all(G @ x <= h)`, with the default eps."""
    for payoff, kind in itertools.product(payoffs, POLYTOPES):
        drawn = (ObliqueGame.draw(payoff, kind, size, 1000 * size + seed, readable) for seed in range(seeds))
        yield {"payoff": payoff, "set": kind} | _judge(drawn)


def unreadable(size: int, payoffs: list[str], seeds: int) -> Iterator[Record]:
    """The same polytopes, behind a loop."""
    return oblique(size, payoffs, seeds, readable=False)


def _judge(drawn: Iterable[OracleGame | ObliqueGame], asked: tuple[float | None, ...] = (None,)) -> Record:
    """The games take turns at the `asked` values of eps."""
    ratios, rounds, entries, default_rounds = [], [], [], 0
    for key, (game, eps) in enumerate(zip(drawn, itertools.cycle(asked))):
        solution = game.solve(eps=eps, key=key, method=rfp.Annealed())
        rounds.append(int(solution.iterations))
        default_rounds += rounds[-1] * (eps is None)
        if solution.converged:
            ratios.append(game.true_gap(solution.x, solution.y) / float(solution.eps))
        entries.append(ledger.entry(solution, ratios[-1] if solution.converged else None))
    within, worst = int(np.sum(np.array(ratios) <= 1)), max(ratios, default=0)
    counts = {"games": len(rounds), "converged": len(ratios), "within_eps": within, "worst_gap_over_eps": worst}
    work = {"rounds": sum(rounds), "rounds_at_default_eps": default_rounds, LEDGER: entries}
    return counts | work | {"correct": worst <= 2 and within >= 0.9 * len(rounds)}
