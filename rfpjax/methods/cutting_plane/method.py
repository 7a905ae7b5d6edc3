"""`CuttingPlane`: which games it takes, and its answer."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rfpjax.certify.certificate import Answer
from rfpjax.certify.status import Findings, conclude
from rfpjax.game import Game, Request
from rfpjax.methods.base import Method, Run, require_counts
from rfpjax.methods.cutting_plane.functions import Clock
from rfpjax.methods.cutting_plane.search import Result, Search
from rfpjax.numerics.pytree import is_staged
from rfpjax.sets import ConvexSet
from rfpjax.solution import RECORDS, History, Solution, Status
from rfpjax.tracing import programs
from rfpjax.watching import Watch

# The dimensions of the two sets together, and their coordinates. A solve's time grows as the fourth power of the first.
MOST_DIMENSIONS, MOST_COORDINATES = 512, 4096
# The default cap on the steps: this many for each dimension, and as many as the second number of dimensions would add.
STEPS, HEAD_START = 100, 20


@dataclasses.dataclass(frozen=True)
class CuttingPlane(Method):
    """Analytic-centre cutting planes, which need few calls of a `BlackBox`. They are the default wherever there is one.

    They run on the host in float64, so not under `jit`, `vmap` or `grad`. The bounds are estimates.

    Args:
        max_steps: The most centres to ask about before the status is `MAX_ITERATIONS`.
    """

    max_steps: int | None = None
    outside_jit_only = True

    def __post_init__(self) -> None:
        require_counts(self, "max_steps")

    def refusal(self, game: Game, request: Request) -> str | None:
        X, Y = game.X, game.Y
        if game.form == "entries" or X.membership is None or Y.membership is None:
            return "CuttingPlane needs a payoff of two points, and sets that have a membership test."
        if request.temperature is not None:
            return "CuttingPlane has no temperature. Use rfp.Annealed()."
        if X.span + Y.span > MOST_DIMENSIONS or X.layout.size + Y.layout.size > MOST_COORDINATES:
            return (
                f"A game of {X.span:,} + {Y.span:,} dimensions is too large for CuttingPlane, whose limits are "
                f"{MOST_DIMENSIONS} dimensions and {MOST_COORDINATES:,} coordinates in all."
            )
        if is_staged(game, request):
            return "CuttingPlane runs on the host, so not under jit, vmap or grad. There, use rfp.Annealed()."
        return None

    def can_follow(self, status: Any) -> Any:
        return status in (Status.MAX_ITERATIONS, Status.PRECISION_LIMIT)

    def outside_jit(self, game: Game, request: Request, watch: Watch) -> Run:
        regions, is_traced = (game.X, game.Y), not game.black_boxes
        # A black box gets its answer in float64. Any other must pass its set's test in the game's dtype.
        dtype = game.dtype if is_traced else np.dtype(float)

        def passes(seat: int, point: np.ndarray) -> bool:
            return not is_traced or bool(_inside(None, regions[seat], point))

        search = Search(game, request, Clock(watch, self.name), dtype, passes)
        findings, result = search.run(self.max_steps or STEPS * (game.X.span + game.Y.span + HEAD_START))
        if result is None:
            points, has_value = [body.start for body in search.bodies], findings.named(np) <= Status.PRECISION_LIMIT
            is_inside = has_value and all(body.inside(body.start[None])[0] for body in search.bodies)
            value = search.payoff(*points)[0] if is_inside else np.nan
            result = Result(points, value, np.full(2, np.inf), search.budget.tolerance)
        solution = _solution(request, findings, result, search, dtype)
        return Run(jax.tree.map(jnp.asarray, solution) if is_traced else solution)


def _solution(request: Request, findings: Findings, result: Result, search: Search, dtype: np.dtype) -> Solution:
    numbers: Any = jax.tree.map(lambda own: np.asarray(own, dtype)[()], result)
    fields: Any = tuple(numbers.points), numbers.value, np.maximum(numbers.regrets, 0), np.False_
    answer = Answer(*fields)
    records = np.array([*search.history, (search.steps, *answer.bounds)])
    steps, *bounds = records[np.linspace(0, len(records) - 1, RECORDS).round().astype(int)].T
    history = History(steps.astype(np.int32), *(own.astype(dtype) for own in bounds))
    tests = sum(body.tests for body in search.bodies)
    return conclude(request, answer, findings, numbers.tolerance.eps, history.round[-1], history, tests)


@programs.jit
def _inside(_: None, region: ConvexSet, point: Any) -> Any:
    return region.inside(point)
