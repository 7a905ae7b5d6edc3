"""The default's projected steps: how often they finish a game, whether their gap is honest, and what they save."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

import rfpjax as rfp
from benchmarks import ledger
from benchmarks.games.shaped import BENDS, SETS, ShapedGame
from benchmarks.harness import LEDGER, Case, Record, Settings, side_by_side
from rfpjax.methods.cascade import Cascade
from rfpjax.methods.first_order.method import Trial
from rfpjax.methods.plan import trial_steps

# Shares of the payoff's scale, and the default.
GAPS = (None, 1e-3, None, 1e-4, 1e-5)
# This many games of each case are timed.
TIMED = 15


def cases(settings: Settings) -> Iterator[Case]:
    """Every set plays on each side. The built-in ones come last, and meet each other."""
    names, bends = list(SETS), list(BENDS)
    pairs = [(names[i], names[(i + 5) % 13]) for i in range(13)]
    pairs += [(names[13 + i], names[13 + (i + 2) % 5]) for i in range(5)]
    for size in settings.pick_sizes([64]):
        for index, pair in enumerate(pairs[:1] if settings.quick else pairs):
            options = {"bend": bends[index % len(bends)], "sets": list(pair), "size": round(size**0.5) ** 2}
            yield Case(games, options | {"seeds": settings.pick_seeds(120)})


def games(bend: str, sets: list[str], size: int, seeds: int) -> Iterator[Record]:
    """An answer from Newton's method is left to `curved_honesty`, as the tangents' bracket can be loose for it."""
    ratios, excluded, times = [], 0, {True: list[float](), False: list[float]()}
    # The default without the chains, which would spend a minute on some gaps that are near the limit of float32.
    entries, method = [], Cascade((Trial(trial_steps(2 * size, size**2)), rfp.Barrier()))
    for seed in range(seeds):
        game, share = ShapedGame.draw(bend, (sets[0], sets[1]), size, seed), GAPS[seed % len(GAPS)]
        solve = functools.partial(game.solve, eps=share and share * game.args[-1], method=method)
        solution = solve()
        if solution.converged and solution.method == "FirstOrder":
            lower, upper = game.bracket(solution)
            ratios.append((upper - lower) / float(solution.eps))
            if solution.certified:
                brackets = (game.bracket(solution, is_sharp) for is_sharp in (False, True))
                excluded += all(solution.lower > lower or solution.upper < upper for lower, upper in brackets)
        entries.append(
            ledger.entry(solution, ratios[-1] if solution.converged and solution.method == "FirstOrder" else None)
        )
        if seed < TIMED:
            ours, newton = side_by_side(solve, functools.partial(solve, method=rfp.Barrier()), repeats=3)
            times[bool(solution.method == "FirstOrder")].append(ours[1]["seconds"] / newton[1]["seconds"])
    worst = max(ratios, default=0)
    yield {
        "games": seeds,
        "sprinted": len(ratios),
        "worst_gap_over_eps": worst,
        LEDGER: entries,
        "false_proofs": excluded,
        "time_over_newton": np.median(times[True]) if times[True] else None,
        "time_over_newton_if_given_up": np.median(times[False]) if times[False] else None,
        "correct": worst <= 1 and not excluded,
    }
