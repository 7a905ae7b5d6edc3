"""`solve_tree` beside OpenSpiel's CFR+ and HiGHS, judged by OpenSpiel's `nash_conv`, and a round's cost by size."""

from __future__ import annotations

import functools
import time
from collections.abc import Iterator
from typing import Any

from scipy.optimize import linprog

import rfpjax as rfp
from benchmarks.games.trees import nash_conv, sequence_form
from benchmarks.harness import Case, Record, Settings, side_by_side, timed, warm

GAP = 1e-4
GAMES = ("kuhn_poker", "leduc_poker", "liars_dice", "goofspiel(num_cards=5,imp_info=True,points_order=descending)")
SIZES = tuple(f"liars_dice(dice_sides={sides})" for sides in (5, 6, 7, 8))
# OpenSpiel runs for this long. If it has not arrived by then, its time is a lower bound.
PEER_SECONDS = 400
ROUNDS = 200
HIGHS = ("highs-ds", "highs-ipm")


def cases(settings: Settings) -> Iterator[Case]:
    for name in GAMES[:1] if settings.quick else GAMES:
        yield Case(race, {"name": name, "gap": GAP if settings.dtype == "float32" else 1e-6})
    for name in () if settings.quick else SIZES:
        yield Case(rounds, {"name": name})


def race(name: str, gap: float) -> Iterator[Record]:
    import pyspiel

    game, solve = pyspiel.load_game(name), rfp.solve_tree
    tree, reading = timed(functools.partial(rfp.io.from_open_spiel, game))
    program = sequence_form(tree)
    exact = [functools.partial(_highs, program, method) for method in HIGHS]
    (solution, ours), *others = side_by_side(functools.partial(solve, tree, eps=gap), *exact, repeats=3)
    truth = nash_conv(game, solution)
    ours |= {"read_seconds": reading, "rounds": int(solution.iterations), "true_gap": truth}
    yield {"contestant": solution.method, "leaves": len(tree.payoffs)} | ours | {"correct": truth <= gap}
    for method, (_, times) in zip(HIGHS, others, strict=True):
        yield {"contestant": method, "seconds": times["seconds"]}
    if gap == GAP and "goofspiel" not in name:
        yield {"contestant": "OpenSpiel's CFR+"} | _open_spiel(game, gap)


def _highs(program: dict[str, Any], method: str) -> float:
    return linprog(**program, method=method).fun


def _open_spiel(game: Any, gap: float) -> Record:
    """The time spent on reading its gap is not counted."""
    import pyspiel

    solver, seconds, done, found = pyspiel.CFRPlusSolver(game), 0.0, 0, float("inf")
    while found > gap and seconds < PEER_SECONDS:
        began, count = time.perf_counter(), max(done // 16, 8)
        for _ in range(count):
            solver.evaluate_and_update_policy()
        seconds, done = seconds + time.perf_counter() - began, done + count
        found = pyspiel.nash_conv(game, solver.average_policy())
    return {"seconds": seconds, "rounds": done, "true_gap": found, "reached": found <= gap}


def rounds(name: str) -> Iterator[Record]:
    tree, reading = timed(functools.partial(rfp.io.from_open_spiel, name))
    solution, ours = warm(functools.partial(rfp.solve_tree, tree, method=rfp.RegretMatching(ROUNDS)), repeats=1)
    nanoseconds = 1e9 * ours["seconds"] / int(solution.iterations) / len(tree.payoffs)
    yield {"leaves": len(tree.payoffs), "read_seconds": reading, "nanoseconds_a_leaf_and_round": nanoseconds} | ours
