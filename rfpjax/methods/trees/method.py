"""`RegretMatching`: which games it takes, and its derivatives."""

from __future__ import annotations

import dataclasses
from typing import ClassVar

from jax import Array

from rfpjax.game import Game, Request
from rfpjax.methods.base import Method, Run, Surrogate, require_counts
from rfpjax.methods.derivatives import first_order_only
from rfpjax.methods.trees import logit, regrets
from rfpjax.solution import Solution

MAX_STEPS = 200_000
# With fewer numbers than this in a game, even that many rounds take seconds.
LEAST_WATCHED = 2**16


@dataclasses.dataclass(frozen=True)
class RegretMatching(Method):
    """Predictive CFR+, for a bilinear payoff on two `Treeplex` sets. It is the default for `solve_tree`.

    With `temperature` it takes mirror-prox steps to the logit equilibrium of the sequence form.

    Args:
        max_steps: The most rounds before the status is `MAX_ITERATIONS`. Each reads every leaf twice.
    """

    max_steps: int | None = None
    is_sharp: ClassVar[bool] = False

    def __post_init__(self) -> None:
        require_counts(self, "max_steps")

    @property
    def name(self) -> str:
        return "RegretMatching"

    def refusal(self, game: Game, request: Request) -> str | None:
        if game.X.sequences is None or game.Y.sequences is None or not all(game.payoff.code.affine):
            return "RegretMatching needs two Treeplex sets, and a payoff that is affine in x and in y."
        return None

    def footprint(self, game: Game) -> int:
        return 4 * game.size

    def is_slow(self, game: Game) -> bool:
        return game.size >= LEAST_WATCHED

    def for_derivatives(self, game: Game, request: Request) -> Method:
        return _Sharp(self.max_steps)

    def run(self, game: Game, request: Request) -> Run:
        if request.temperature is not None:
            return logit.run(game, request, self.max_steps or MAX_STEPS)
        return regrets.run(game, request, self.max_steps or MAX_STEPS, self.is_sharp)

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: None) -> Surrogate:
        if request.temperature is not None:
            return logit.surrogate(game, request, solution)

        def function(moved: Game, _: Request) -> tuple[Array, Array, Array]:
            """A tree seldom has just one equilibrium, so the strategies' derivative is NaN."""
            unknown = first_order_only(moved, dtype=game.dtype)
            return unknown * solution.x, unknown * solution.y, moved.payoff(solution.x, solution.y)

        return function


@dataclasses.dataclass(frozen=True)
class _Sharp(RegretMatching):
    """The value's gradient is only as good as the strategies, which lag behind the gap."""

    is_sharp = True
