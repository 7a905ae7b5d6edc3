"""`CuttingPlane` on NumPy black boxes: its calls beside the ellipsoid method, its honesty, and a first call."""

from __future__ import annotations

import collections
import time
import timeit
from collections.abc import Iterator
from typing import Any

import numpy as np

import rfpjax as rfp
from benchmarks.games.black_boxes import HiddenGame
from benchmarks.games.faceted import FacetedGame
from benchmarks.harness import LEDGER, Case, Record, Settings, timed
from benchmarks.ledger import entry
from benchmarks.peers.ellipsoid_games import NormBalls, Polytopes
from benchmarks.suites.shapes import GAP, SEPARATIONS, rival

# With weak linear terms the answer is near the middle of a ball, where few steps need a wall.
SHAPES = ("rotated simplex", "random facets", "1-norm", "4-norm", "1-norm, weak terms", "4-norm, weak terms")
# The ellipsoid method is run up to this size.
RIVALLED = 50


def cases(settings: Settings) -> Iterator[Case]:
    for sets in ("black boxes", "built in"):
        yield Case(first_call, {"sets": sets})
    for size in settings.sizes or ([6] if settings.quick else [50, 100]):
        yield Case(calls, {"size": size, "shapes": list(SHAPES[::5] if settings.quick else SHAPES)})
    for digits in (4,) if settings.quick else range(2, 7):
        yield Case(honesty, {"digits": digits, "seeds": settings.pick_seeds(100)})


def first_call(sets: str) -> Iterator[Record]:
    """From the making of the sets to the answer, once the library is imported."""
    A, solve = np.random.default_rng(0).normal(size=(4, 4)), rfp.solve
    began = time.perf_counter()
    if sets == "built in":
        X, Y = rfp.Simplex(4), rfp.Ball(np.zeros(4), 1)
    else:
        X = Y = rfp.Oracle(rfp.BlackBox(lambda p: p @ p <= 1), np.zeros(4))
    solution = solve(rfp.BlackBox(lambda x, y: x @ A @ y + x[0] + 2 * y[1]), X, Y)
    yield {"seconds": time.perf_counter() - began, "correct": bool(solution.converged)}


def _draw(shape: str, size: int) -> tuple[Any, list[Any]]:
    """The game as the ellipsoid method sees it, and each set's NumPy test."""
    if "norm" in shape:
        kind, pull = shape.partition(",")[0], 1 if "weak" in shape else size**0.5
        game = HiddenGame.draw(0, (kind, kind), ("linear", "linear"), (size, size), awkward=False)
        return NormBalls((game.A, pull * game.b, pull * game.c), int(shape[0])), [
            side._replace(inverse=np.eye(size)).contains for side in game.sides
        ]
    faceted = FacetedGame.draw(shape, size, 0)
    return Polytopes.of(faceted), [lambda p, G=G, h=h: (p @ G.T <= h).all(-1) for G, h in faceted.facets]


def calls(size: int, shapes: list[str]) -> Iterator[Record]:
    """The payoff is a black box too, and gives its gradients, which the ellipsoid method also has."""
    for shape in shapes:
        problem, tests = _draw(shape, size)
        A, b, c = problem.args
        payoff = rfp.BlackBox(
            lambda x, y, A, b, c: ((x @ A + c) * y).sum(-1) + x @ b,
            vectorized=True,
            gradient=lambda x, y, A, b, c: (y @ A.T + b, x @ A + c),
        )
        X, Y = (rfp.Oracle(rfp.BlackBox(test, vectorized=True), np.zeros(size)) for test in tests)
        solution, seconds = timed(lambda: rfp.solve(payoff, X, Y, args=(A, b, c), eps=GAP))  # noqa: B023
        truth = problem.true_gap(solution.x, solution.y)
        found = {"seconds": seconds, "tests": float(solution.oracle_calls), "steps": int(solution.iterations)}
        yield (
            {"shape": shape, "contestant": "CuttingPlane"}
            | found
            | {"true_gap": truth, "correct": bool(solution.converged and truth <= GAP)}
        )
        if size <= RIVALLED:
            found = rival("ellipsoid", problem, SEPARATIONS)
            if found["reached"]:
                found["numpy_seconds"] = found["tests"] * _seconds_a_point(tests[0], size)
            yield {"shape": shape} | found


def _seconds_a_point(test: Any, size: int) -> float:
    """The ellipsoid method has its test compiled in. This prices the NumPy one, on batches as large as it asks for."""
    points = np.random.default_rng(0).normal(size=(size + 1, size))
    return min(timeit.repeat(lambda: test(points), number=100)) / 100 / len(points)


def honesty(digits: int, seeds: int) -> Iterator[Record]:
    """Payoffs by their values alone. A bound is false if the true one is beyond it, whatever the status."""
    eps, statuses, worst, false, ledger = 10.0**-digits, collections.Counter[str](), 0.0, 0, []
    for seed in range(1000 * digits, 1000 * digits + seeds):
        game = HiddenGame.any(seed)
        solution = game.solve(eps=eps)
        lower, upper = game.true_bounds(solution.x, solution.y)
        statuses[rfp.Status(int(solution.status)).name] += 1
        worst = max(worst, (upper - lower) / eps * bool(solution.converged))
        false += bool(lower < solution.lower - 1e-9 or upper > solution.upper + 1e-9)
        ledger.append(entry(solution, (upper - lower) / eps))
    yield dict(statuses) | {"worst_gap_over_eps": worst, "false_bounds": false, "correct": worst <= 1, LEDGER: ledger}
