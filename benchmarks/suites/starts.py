"""Newton steps with and without `start=`, while every number in a game's data moves by 1% a step."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

import rfpjax as rfp
from benchmarks.games import named as named_games
from benchmarks.games.robust_learning import Task, synthetic
from benchmarks.harness import Case, Record, Settings

GAMES = {
    "4-norm balls": lambda: named_games.balls(4, 100),
    "200 facets": lambda: named_games.facets(50),
    "jamming": lambda: named_games.jamming(200),
    **{
        f"logistic, {kind}": lambda kind=kind: named_games.learning(Task("logistic", kind, synthetic(5000)), 1e-4)
        for kind in ("chi2", "kl", "cvar")
    },
    "hinge, cvar": lambda: named_games.learning(Task("hinge", "cvar", synthetic(5000)), 1e-3),
    "max of 200 pieces": lambda: named_games.pieces(50),
    "1-norm balls": lambda: named_games.balls(1, 100),
}


def cases(settings: Settings) -> Iterator[Case]:
    for name in list(GAMES)[: 1 if settings.quick else None]:
        yield Case(drift, {"name": name, "steps": settings.pick_seeds(10)})


def drift(name: str, steps: int) -> Iterator[Record]:
    """The data ends where it began, so that the last answer, and one from an unrelated start, can be judged."""
    game, rng, method = GAMES[name](), np.random.default_rng(0), rfp.Barrier()
    path = [game.args]
    for _ in range(steps):
        path.append(tuple((a * (1 + 0.01 * rng.normal(size=a.shape))).astype(a.dtype) for a in path[-1]))
    last, cold, warm = game.solve(args=path.pop(), method=method), [], []
    for args in reversed(path):
        last = game.solve(args=args, method=method, start=last)
        cold.append(int(game.solve(args=args, method=method).iterations))
        warm.append(int(last.iterations))
    shuffled = tuple(rng.permutation(a.ravel()).reshape(a.shape) for a in game.args)
    stranger = game.solve(method=method, start=game.solve(args=shuffled, method=method))
    correct = all(bool(found.converged) and game.judge(found) <= game.eps for found in (last, stranger))
    yield {
        "cold_steps": np.mean(cold),
        "warm_steps": np.mean(warm),
        "unrelated_steps": int(stranger.iterations),
        "correct": correct,
    }
