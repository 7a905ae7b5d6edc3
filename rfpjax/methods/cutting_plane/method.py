"""`CuttingPlane`: which games it takes, and its answer."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rfpjax.certify.certificate import Answer
from rfpjax.certify.status import conclude
from rfpjax.game import Game, Request
from rfpjax.methods.base import Method, Run, require_counts
from rfpjax.methods.cutting_plane.body import Body
from rfpjax.methods.cutting_plane.functions import Clock, Stop
from rfpjax.methods.cutting_plane.search import Result, Search
from rfpjax.numerics.pytree import is_staged
from rfpjax.sets import ConvexSet
from rfpjax.solution import RECORDS, History, Status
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
        place = _Placing(game)
        search = Search(game, request, Clock(watch, self.name), place)
        findings = search.run(self.max_steps or STEPS * (game.X.span + game.Y.span + HEAD_START))
        result = search.result
        if not findings.solved and search.best and (result is None or not findings.at_floor):
            try:
                result = min(filter(None, (result, search.settle(search.best))), key=lambda own: own.gap)
            except Stop:
                result = None
        if result is None:
            result = Result([body.start for body in search.bodies], np.nan, -np.inf, np.inf, search.tolerance(0, 0))
            if findings.named(np) == Status.MAX_ITERATIONS:
                result = result._replace(value=float(search.payoff(*result.points)[0]))
        number = place.dtype.type
        value = number(result.value)
        regrets = np.maximum([value - result.lower, result.upper - value], 0).astype(place.dtype)
        answer: Any = Answer(tuple(own.astype(place.dtype) for own in result.points), value, regrets, np.False_)  # type: ignore[arg-type]
        records = np.array([*search.history, (search.steps, *answer.bounds)])
        steps, *bounds = records[np.linspace(0, len(records) - 1, RECORDS).round().astype(int)].T
        history = History(steps.astype(np.int32), *(own.astype(place.dtype) for own in bounds))
        numbers: Any = number(result.tolerance.eps), np.int32(search.steps), history
        solution = conclude(request, answer, findings, *numbers, sum(body.tests for body in search.bodies))
        return Run(solution if game.black_boxes else jax.tree.map(jnp.asarray, solution))


class _Placing:
    """An answer is in float64 if there is a black box. Otherwise it must pass its set's test in the game's dtype."""

    def __init__(self, game: Game) -> None:
        self.regions, self.is_traced = (game.X, game.Y), not game.black_boxes
        self.dtype = game.dtype if self.is_traced else np.dtype(float)

    def __call__(self, seat: int, point: np.ndarray, body: Body) -> np.ndarray | None:
        point = point.astype(self.dtype)
        is_inside = body.inside(point[None].astype(float))[0]
        return point.astype(float) if is_inside and (not self.is_traced or _inside(None, self.regions[seat], point)) else None


@programs.jit
def _inside(_: None, region: ConvexSet, point: Any) -> Any:
    return region.inside(point)
