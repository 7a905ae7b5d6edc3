"""Warm throughput on random matrix games with entries in [-1, 1], at a gap of 1e-4."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

import rfpjax as rfp
from benchmarks.games.matrix import draw, true_gaps
from benchmarks.harness import Case, Record, Settings, peer, warm
from benchmarks.peers import matrix as peers

EPS = 1e-4
# For each size: our batch, the peers' batch, and the rounds that a first-order method may take. The two
# closest peers, highspy and MPAX, get more games than the rest.
LOADS = {
    3: (200_000, 200, 10**5),
    10: (50_000, 100, 10**5),
    50: (2048, 16, 10**5),
    200: (32, 2, 30_000),
    1000: (2, 1, 5000),
}


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes(list(LOADS)):
        ours, theirs, limit = LOADS[min(LOADS, key=lambda known: abs(np.log(known / size)))]
        games = settings.pick_batch(ours)
        yield Case(throughput, {"size": size, "games": games, "peer_games": min(theirs, games), "limit": limit})


def throughput(size: int, games: int, peer_games: int, limit: int) -> Iterator[Record]:
    A = draw("uniform", games, size, size, dtype=jnp.result_type(float))

    def race(count: int, solve: Callable[[np.ndarray], Any], jitted: bool = True, repeats: int = 1) -> Record:
        strategies, timing = warm(lambda: solve(A[:count]), repeats if jitted or size <= 50 else 0)
        solved = float(np.mean(true_gaps(A[:count], *strategies) <= EPS))
        return {
            "seconds_a_game": timing["seconds"] / count,
            "solved": solved,
            "compile_seconds": timing["compile_seconds"],
        }

    def tuned(solve: Callable[..., Any], *choices: tuple[Any, ...], count: int = peer_games) -> Record:
        """The setting that solves most games, and of those the fastest. It is then also tried under `vmap`."""

        def attempt(together: bool, choice: tuple[Any, ...]) -> Record:
            record = race(count, lambda A: solve(A, together, *choice))
            return record | {"vmap": together, "setting": list(choice)}

        def merit(record: Record) -> tuple[float, float]:
            return round(record["solved"], 1), -record["seconds_a_game"]

        best = max((attempt(False, choice) for choice in choices), key=merit)
        return max(best, attempt(True, best["setting"]), key=merit) if count > 1 else best

    def ours(A: np.ndarray, method: Any = None) -> Any:
        solution = rfp.solve_matrix(A, eps=EPS, method=method)
        return solution.row, solution.column

    record = peer("rfpjax", lambda: race(games, ours, repeats=5))
    yield record | {"correct": record["solved"] == 1}
    yield peer("highspy", lambda: race(min(games, 10 * peer_games - 9), peers.highspy_reused, False, 3))
    yield peer("linprog", lambda: race(peer_games, peers.scipy_linprog, False))
    yield peer("Nashpy", lambda: race(peer_games, peers.nashpy, False))
    yield peer("MPAX", lambda: tuned(peers.mpax, (1e-5,), (3e-5,), (1e-4,), count=min(games, 16 * peer_games)))
    yield peer(
        "Optax optimistic", lambda: tuned(peers.optimistic_gradient, *((EPS, limit, r) for r in (0.2, 0.4, 0.8)))
    )
    yield peer("Brown", lambda: tuned(peers.brown, (EPS, limit)))
    yield peer(
        "multiplicative weights", lambda: tuned(peers.multiplicative_weights, *((EPS, limit, r) for r in (1.0, 10.0)))
    )
    method = rfp.GrigoriadisKhachiyan(max_rounds=limit)
    yield peer("Grigoriadis-Khachiyan", lambda: race(1, lambda A: ours(A[0], method)))
