"""Do games on polytopes, as modellers write them, agree with HiGHS? Does a wide box move a bilinear answer?"""

from __future__ import annotations

import collections
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rfpjax as rfp
from benchmarks.games.polytopes import OBJECTIVES, Instance, draw, violation
from benchmarks.harness import Case, Record, Settings
from rfpjax.sets.polytope.polytope import uncounted

# How many of the 2,000 cases have each dimension.
COUNTS = {2: 400, 5: 600, 12: 600, 30: 300, 60: 100}
# DoubleOracle and the chains are slower, and take every so-manyth case. The chains take only this dimension.
ORACLE_EVERY, CHAINS_EVERY, CHAINS_SIZE = 4, 50, 5
# A point may miss a constraint by this share of its terms, which is what `contains` allows an equality.
MOST_VIOLATION = 2e-5
LEAST_CONVERGED = 0.99
# The box, and the cost on a coordinate that is not used. None of them binds, so all have the value of the first.
VARIANTS = ((-10, 10, 1), (-1e4, 1e4, 1), (0, 1e4, 1), (-10, 10, 1e5))


def cases(settings: Settings) -> Iterator[Case]:
    sizes = settings.pick_sizes([5] if settings.quick else list(COUNTS))
    counts = [settings.seeds or (20 if settings.quick else COUNTS.get(size, 100)) for size in sizes]
    yield Case(against_highs, {"sizes": sizes, "counts": counts, "chains": not settings.quick})
    yield Case(wide_boxes, {"size": 10, "games": settings.pick_seeds(100)})


def _solve(arrays: dict[str, Any], payoff: Any, method: Any = None) -> rfp.Solution:
    polytope = rfp.Polytope(**arrays)
    # For the chains, each count of equalities would compile anew.
    polytope = uncounted(polytope.prepare(payoff.dtype)) if isinstance(method, rfp.Annealed) else polytope
    return rfp.solve(rfp.Bilinear(payoff), rfp.Simplex(OBJECTIVES), polytope, method=method)


_traced = jax.jit(_solve)
ROUTES: dict[str, Callable[[Instance], rfp.Solution]] = {
    "Barrier": lambda case: _solve(case.arrays, case.payoff),
    "traced": lambda case: _traced(case.arrays, case.payoff),
    "DoubleOracle": lambda case: _solve(case.arrays, case.payoff, rfp.DoubleOracle()),
    "Annealed": lambda case: _solve(case.arrays, case.payoff, rfp.Annealed()),
}


def outcome(route: str, case: Instance) -> str:
    """'converged', 'unfinished', or the way in which the answer is false."""
    try:
        solution = jax.device_get(ROUTES[route](case))
    except ValueError:
        return "refused"
    if solution.status in (rfp.Status.START_OUTSIDE, rfp.Status.UNBOUNDED):
        return "refused"
    if solution.certified and not solution.lower - case.rounding <= case.value <= solution.upper + case.rounding:
        return "wrong_bracket"
    if solution.certified and violation(case, solution.y) > MOST_VIOLATION:
        return "outside"
    if solution.converged and abs(solution.value - case.value) > 1e-3 * case.terms + 8 * case.rounding:
        return "wrong_value"
    return "converged" if solution.converged else "unfinished"


def against_highs(sizes: list[int], counts: list[int], chains: bool) -> Iterator[Record]:
    tallies: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for size, count in zip(sizes, counts, strict=True):
        for seed in range(count):
            case = draw(seed, size, np.dtype(jnp.result_type(float)))
            routes = ["Barrier", "traced"] + ["DoubleOracle"] * (seed % ORACLE_EVERY == 0)
            for route in routes + ["Annealed"] * (chains and size == CHAINS_SIZE and seed % CHAINS_EVERY == 0):
                tallies[route][outcome(route, case)] += 1
    for route, tally in tallies.items():
        false = {kind: tally[kind] for kind in ("wrong_bracket", "wrong_value", "outside", "refused")}
        share = tally["converged"] / tally.total()
        enough = share >= LEAST_CONVERGED or route == "Annealed"
        record = {"contestant": route, "cases": tally.total(), "converged": tally["converged"]}
        yield record | false | {"correct": enough and not any(false.values())}


def wide_boxes(size: int, games: int) -> Iterator[Record]:
    """The default eps on games whose saddle point is planted, with entries of order 1."""
    for method in (rfp.Barrier(), rfp.DoubleOracle()):
        converged, worst = 0, 0.0
        for seed, (lower, upper, cost) in itertools.product(range(games), VARIANTS):
            rng = np.random.default_rng(seed)
            A, (x, y) = rng.normal(size=(size, size)), rng.uniform(0.2, 2, (2, size))
            payoff = rfp.Bilinear(np.vstack([A, np.zeros(size)]), np.r_[-A @ y, cost], -x @ A)
            X, Y = (rfp.Box(np.r_[np.full(size, float(lower)), [0] * more], upper) for more in (1, 0))
            solution = rfp.solve(payoff, X, Y, method=method)
            if solution.converged:
                converged, worst = converged + 1, max(worst, abs(float(solution.value) / (x @ A @ y) + 1))
        count = games * len(VARIANTS)
        record = {"contestant": type(method).__name__, "games": count, "converged": converged, "worst_error": worst}
        yield record | {"correct": bool(worst < 1e-3 and converged >= 0.95 * count)}
