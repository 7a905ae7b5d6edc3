"""The default and `Annealed` beside the ellipsoid method, on aligned, oblique and unreadable polytopes."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import rfpjax as rfp
from benchmarks.games.faceted import SHAPES, FacetedGame
from benchmarks.games.oracle import hidden
from benchmarks.harness import Case, Record, Settings, side_by_side, timed, warm
from benchmarks.peers import ellipsoid, ellipsoid_search
from benchmarks.peers.ellipsoid_games import Polytopes, Problem
from benchmarks.suites import oracle

GAP = 1e-3
# The seconds that one run of the ellipsoid method may take.
ELLIPSOID_SECONDS = 30
REPEATS = 3
# Differences across an oblique edge give a false normal, so these are finer than aligned sets need.
SEPARATIONS = (ellipsoid.Separation(36, 1e-7), ellipsoid.Separation(44, 1e-9))


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.sizes or ([10] if settings.quick else [50]):
        yield Case(race, {"size": size, "shapes": list(SHAPES[1:2] if settings.quick else SHAPES)})


def race(size: int, shapes: list[str]) -> Iterator[Record]:
    """Each solve is timed in turns with the `oracle` suite's game, whose membership test is the cheapest there is."""
    simplex, (A,) = hidden("simplex", size), oracle.draw_games(size, 1)
    easiest = functools.partial(rfp.solve, oracle.payoff, simplex, simplex, args=(A,), eps=GAP, method=rfp.Annealed())
    easiest()
    for shape in shapes:
        game, readable = FacetedGame.draw(shape, size, 0), "unreadable" not in shape
        timed(functools.partial(game.solve, eps=1e3))  # Compiles.
        (solution, ours), (_, usual) = side_by_side(
            functools.partial(game.solve, eps=GAP), easiest, repeats=REPEATS if readable else 0
        )
        truth = game.true_gap(solution.x, solution.y)
        yield {
            "shape": shape,
            "contestant": "Annealed",
            "seconds": ours["seconds"],
            "times_the_easiest": ours["seconds"] / usual["seconds"],
            "tests": float(solution.oracle_calls),
            "true_gap": truth,
            "converged": bool(solution.converged),
            "correct": truth <= 2 * GAP or not solution.converged,
        }
        solution, times = warm(functools.partial(game.solve, eps=GAP, method=None))
        truth = game.true_gap(solution.x, solution.y)
        found = {
            "tests": float(solution.oracle_calls),
            "true_gap": truth,
            "correct": solution.converged & (truth <= GAP),
        }
        yield {"shape": shape, "contestant": f"the default, {solution.method}"} | times | found
        # The first reads no more than verdicts, so its figure stands for the unreadable twin of a set too.
        if readable:
            problem = Polytopes.of(game)
            yield {"shape": shape} | rival("ellipsoid", problem, SEPARATIONS)
            yield {"shape": shape} | rival("ellipsoid given the facets", problem, [ellipsoid.EXACT])


def rival(name: str, problem: Problem, separations: Sequence[ellipsoid.Separation]) -> Record:
    with ellipsoid_search.on_host():
        arrival = ellipsoid_search.search(problem, [GAP], ELLIPSOID_SECONDS, separations).get(GAP)
    if arrival is None:
        return {"contestant": name, "reached": False, "budget_seconds": ELLIPSOID_SECONDS}
    found = {"seconds": arrival.seconds, "tests": arrival.tests, "true_gap": arrival.true_gap}
    return {"contestant": name, "reached": True} | found
