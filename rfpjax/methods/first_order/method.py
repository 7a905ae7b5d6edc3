"""`FirstOrder`: which games it takes, and the kind of step for each."""

from __future__ import annotations

import dataclasses
from typing import Any

from rfpjax.certify.lines import PROBES
from rfpjax.game import Game, Request
from rfpjax.methods.base import Method, Run, Surrogate, require_counts
from rfpjax.methods.first_order import condat_vu, halpern, loop, sensitivity
from rfpjax.methods.first_order.multipliers import Multipliers
from rfpjax.sets import ConvexSet
from rfpjax.solution import Solution
from rfpjax.tracing import doubts
from rfpjax.tracing.static import by_shape

# A solve that has stalled ends long before this.
MAX_STEPS = 50_000
# Up to this many numbers in a game, a step costs little more than launching its kernels.
MOST_SHARPENED = 2**15


@dataclasses.dataclass(frozen=True)
class FirstOrder(Method):
    """Projected primal-dual steps, for a smooth payoff on sets that have a projection, free ones included.

    They form no matrix, so time and memory follow the payoff's own. They find their own scaling and lengths.

    Args:
        max_steps: The most steps before the status is `MAX_ITERATIONS`. Each takes about one gradient.

    >>> import jax.numpy as jnp, rfpjax as rfp
    >>> c = jnp.linspace(-1, 1, 5000)
    >>> payoff = lambda x, y: jnp.sum((x - c) ** 2) / 2 + x @ y - y @ y / 2
    >>> solution = rfp.solve(payoff, rfp.Reals(5000), rfp.Reals(5000), method=rfp.FirstOrder())
    >>> bool(solution.certified), round(float(solution.x[-1]), 1)
    (True, 0.5)
    """

    max_steps: int | None = None

    def __post_init__(self) -> None:
        require_counts(self, "max_steps")

    @property
    def name(self) -> str:
        return "FirstOrder"

    @property
    def limits(self) -> loop.Limits:
        return loop.Limits(self.max_steps or MAX_STEPS, False)

    def refusal(self, game: Game, request: Request) -> str | None:
        if game.form == "entries":
            return "FirstOrder needs a stored matrix. Use rfp.GrigoriadisKhachiyan() for a function of (i, j)."
        if request.temperature is not None:
            return "FirstOrder has no temperature."
        return _obstacle(game)

    def footprint(self, game: Game) -> int:
        return 4 * PROBES * max(game.X.layout.size + game.Y.layout.size, game.payoff.code.longest)

    def rigid(self, game: Game) -> Any:
        return ()

    def for_derivatives(self, game: Game, request: Request) -> Method:
        return self if game.size > MOST_SHARPENED else _Sharp(self.max_steps)

    def run(self, game: Game, request: Request) -> Run:
        curved = [player.seat for player in game.players if not player.ridge.is_whole]
        steps: Any = halpern if not curved else Multipliers(curved[0]) if len(curved) == 1 else condat_vu
        return loop.run(game, request, steps, self.limits, only_coupling=not curved)

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Any) -> Surrogate:
        return sensitivity.surrogate(game, solution, memory)


@dataclasses.dataclass(frozen=True)
class _Sharp(FirstOrder):
    """Where steps are cheap, a solve that is differentiated goes past eps, to the face that the true answer is on."""

    @property
    def limits(self) -> loop.Limits:
        return super().limits._replace(is_sharp=True)


@dataclasses.dataclass(frozen=True)
class Trial(FirstOrder):
    """`FirstOrder` ahead of Newton's method. It gives up once the gap falls too slowly for `max_steps`."""

    saves_much: bool = False  # Newton's steps would take seconds

    @property
    def serves_derivatives(self) -> bool:
        return self.saves_much

    @property
    def limits(self) -> loop.Limits:
        return super().limits._replace(is_trial=True)

    def for_derivatives(self, game: Game, request: Request) -> Method:
        return self

    def refusal(self, game: Game, request: Request) -> str | None:
        return "" if doubts.has_kinks(game.payoff.code) else super().refusal(game, request)


@by_shape
def has_projection(region: ConvexSet) -> bool:
    return region.projection() is not None


@by_shape
def may_be_wide(region: ConvexSet) -> bool:
    return (own := region.projection()) is None or own.may_be_wide


def _obstacle(game: Game) -> str | None:
    if game.payoff.code.confined:
        return "FirstOrder cannot take a payoff with a while_loop or a callback."
    name = "X" if not has_projection(game.X) else "Y" if not has_projection(game.Y) else None
    return name and (
        f"FirstOrder needs sets with a cheap projection, such as balls, boxes and simplices, and {name} is not one. "
        "Move its other constraints into the payoff, with multipliers in Box(zeros(m), inf)."
    )
