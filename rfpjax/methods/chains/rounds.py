"""What the two sampling methods share around their rounds."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

import jax
from jax import Array

from rfpjax.game import Game, Request
from rfpjax.methods.base import Run
from rfpjax.methods.chains.ensemble import Match
from rfpjax.methods.chains.method import ChainMethod
from rfpjax.solution import Solution, Status
from rfpjax.tracing import chunks, jaxprs, lapack, programs
from rfpjax.watching import Watch

# Optimising gains about a tenth up to so many coordinates, chains, and entries in an array of the user's functions.
TINY_POINT, TINY_CLOUD, TINY_ARRAY = 4, 64, 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class RoundMethod(ChainMethod):
    """A method whose state has an `ensemble` and a `referee`."""

    is_brief = False  # it solves a tiny game in milliseconds, so that compiling is nearly all of the wait

    def begin(self, match: Match, request: Request) -> Any:
        """The state before the first round."""
        raise NotImplementedError

    def play(self, match: Match, request: Request, state: Any) -> Any:
        """The state once play has ended."""
        raise NotImplementedError

    def finish(self, game: Game, request: Request, state: Any, confirms: bool = True) -> Solution:
        """Unless it `confirms`, any hint of wrong curvature counts as a fault."""
        raise NotImplementedError

    def run(self, game: Game, request: Request) -> Run:
        match = self.match(game)
        end = self.play(match, request, self.begin(match, request))
        return Run(self.finish(game, request, end), end.ensemble)

    def outside_jit(self, game: Game, request: Request, watch: Watch) -> Run:
        """`run`, watched. The search that confirms wrong curvature is compiled only for a game that shows a hint."""
        solution, is_suspect, end = _play(watch, self.name, self, game, request)
        return Run(_confirm(self, game, request, end) if is_suspect else solution)

    def is_slow(self, game: Game) -> bool:
        """Even a small game can take a million rounds."""
        return True


def _is_tiny(method: RoundMethod, game: Game, _: Request) -> bool:
    match = method.match(game)
    if not method.is_brief or match.size > TINY_POINT or match.sampler.chains > TINY_CLOUD:
        return False
    tests = jax.make_jaxpr(lambda *regions: [region.inside(region.start) for region in regions])(game.X, game.Y)
    return max(map(jaxprs.largest_array, (game.payoff.code.jaxpr, tests))) <= TINY_ARRAY


@functools.partial(chunks.watched, is_tiny=_is_tiny)
def _play(method: RoundMethod, allowance: Array | None, game: Game, request: Request) -> tuple[Solution, Array, Any]:
    match, request = method.match(game), request._replace(allowance=allowance)

    def play() -> tuple[Solution, Array, Any]:
        end = method.play(match, request, method.begin(match, request))
        solution = method.finish(game, request, end, confirms=False)
        return solution, (solution.status == Status.NOT_CONVEX_CONCAVE) & (solution.status != end.referee.status), end

    return lapack.in_order(play, game.calls_lapack)()


@programs.jit
def _confirm(method: RoundMethod, game: Game, request: Request, end: Any) -> Solution:
    return lapack.in_order(method.finish, game.calls_lapack)(game, request, end)
