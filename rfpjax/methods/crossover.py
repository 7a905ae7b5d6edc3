"""A vertex of the answers to a bilinear game on polytopes, for when their centre is too far out for the dtype.

An interior-point method ends in the middle of the optimal face. On a long face, the floats there can be too coarse for
eps while those at a vertex are exact.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rfpjax.game import Game, Request
from rfpjax.methods import double_oracle
from rfpjax.methods.base import Run
from rfpjax.methods.double_oracle import DoubleOracle, Play
from rfpjax.sets import ConvexSet
from rfpjax.solution import Status
from rfpjax.watching import Watch


@dataclasses.dataclass(frozen=True, kw_only=True)
class Crossover(DoubleOracle):
    """`DoubleOracle`, judged at the floats that it returns. They pass `contains`, as `Barrier`'s do."""

    max_rounds: int = 50

    @property
    def name(self) -> str:
        return "DoubleOracle"

    def outside_jit(self, game: Game, request: Request, watch: Watch) -> Run:
        outcome, sides = self.outcome(game, request, watch)
        lotteries = outcome.play.x_lottery, outcome.play.y_lottery
        x, y = (_inside(p.region, double_oracle.mean(own)) for p, own in zip(game.players, lotteries, strict=True))
        value = sides[0].slope(x) @ y + sides[0].offset(x)
        lower = sides[1].slope(y) @ sides[0].vertex(-sides[1].slope(y)) + sides[1].offset(y)
        upper = sides[0].slope(x) @ sides[1].vertex(sides[0].slope(x)) + sides[0].offset(x)
        # A point that rounding has put off its equalities may have gained by it, so the exact bounds count too.
        play = Play([(1.0, x)], [(1.0, y)], value, min(lower, outcome.play.lower), max(upper, outcome.play.upper))
        slip = np.finfo(game.dtype).eps * abs(value)
        is_lost = outcome.status == Status.CONVERGED and not play.upper - play.lower <= outcome.eps + slip
        status = Status.PRECISION_LIMIT if is_lost else outcome.status
        return Run(double_oracle.plain_solution(outcome._replace(play=play, status=status), request, game.dtype))


def _inside(region: ConvexSet, point: np.ndarray) -> np.ndarray:
    """The point as floats, moved towards the set's centre no further than they need to pass its test."""
    start = np.asarray(region.start)
    shares = np.append(0, np.geomspace(np.finfo(start.dtype).eps, 1, 24))[:, None]
    trials = ((1 - shares) * point + shares * start).astype(start.dtype)
    return trials[np.argmax(np.append(_passes(region, trials)[:-1], True))].astype(float)


@jax.jit
def _passes(region: ConvexSet, points: Any) -> jax.Array:
    return jax.vmap(lambda point: jnp.logical_and(region.inside(point), region.meets_equalities(point)))(points)
