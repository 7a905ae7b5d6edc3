"""The options and the derivative that both sampling methods have."""

from __future__ import annotations

import dataclasses
from typing import Any

from rfpjax.game import Game, Request
from rfpjax.methods.base import Method, Surrogate, require_counts, unbounded_refusal
from rfpjax.methods.chains import sensitivity
from rfpjax.methods.chains.ensemble import Ensemble, Match
from rfpjax.sampling.chains import Sampler
from rfpjax.sampling.walks import Walk, as_walk
from rfpjax.solution import Solution

# A round keeps about this many copies of the chains in use.
WORKING_COPIES = 16
# Past this many coordinates a player, the clouds need gigabytes.
MOST_COORDINATES = 3000


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChainMethod(Method):
    walk: Walk | str | None = None
    chains: int | None = None
    max_steps: int | None = None
    derivative_sweeps: int = 1024
    chaotic = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "walk", as_walk(self.walk))
        require_counts(self, "chains", "max_steps", "derivative_sweeps")

    def refusal(self, game: Game, request: Request) -> str | None:
        if (size := max(game.X.layout.size, game.Y.layout.size)) <= MOST_COORDINATES:
            return unbounded_refusal(game)
        unread = game.X.inequalities.unread or game.Y.inequalities.unread
        remedy = (
            f"Barrier cannot read a set that uses {unread}: write it without that" if unread else "Use rfp.Barrier()"
        )
        return (
            f"A player with {size:,} coordinates is too large for the chains, whose limit is {MOST_COORDINATES:,}: "
            f"their memory grows as its square. {remedy}."
        )

    def can_follow(self, status: Any) -> bool:
        """The chains go by values."""
        return True

    def match(self, game: Game) -> Match:
        return Match(game, Sampler.choose((game.X, game.Y), as_walk(self.walk), self.chains, self.max_steps))

    def footprint(self, game: Game) -> int:
        match = self.match(game)
        return 2 * match.sampler.chains * max(WORKING_COPIES * match.size, game.payoff.code.longest)

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Ensemble) -> Surrogate:
        return sensitivity.surrogate(self.match(game), request, solution, memory, self.derivative_sweeps)
