"""`Barrier`: which games it takes, and the route for each."""

from __future__ import annotations

import dataclasses
from typing import Any

from jax import Array

from rfpjax.game import Game, Request
from rfpjax.methods.base import Method, Run, Surrogate, require_counts
from rfpjax.methods.interior import curved, routes, sensitivity
from rfpjax.methods.interior.matrix import game as matrices
from rfpjax.methods.interior.quadratic import derivative as quadratic_derivative
from rfpjax.methods.interior.quadratic import route as quadratic
from rfpjax.methods.interior.smoothing import SmoothedPayoff
from rfpjax.numerics import lu
from rfpjax.solution import Solution, Status
from rfpjax.tracing.program import Code


@dataclasses.dataclass(frozen=True)
class Barrier(Method):
    """A primal-dual interior-point method, for any differentiable payoff on sets whose walls can be read.

    It is the default for a `Bilinear` payoff on polytopes, for an unbounded set, and for a player with more than 30
    dimensions. With `temperature` τ it gives the logit equilibrium of a bilinear game on two simplices, and otherwise
    the equilibrium under τ times the logarithmic barrier.

    Args:
        max_steps: The most Newton steps before the status is `MAX_ITERATIONS`.
    """

    max_steps: int | None = None
    # On the curved route it then goes on past eps, until the active set is settled.
    is_sharp: bool = dataclasses.field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        require_counts(self, "max_steps")

    def refusal(self, game: Game, request: Request) -> str | None:
        if game.form == "entries":
            return "Barrier needs a stored matrix. Use rfp.GrigoriadisKhachiyan() for a function of (i, j)."
        return routes.unreadable(game) or routes.too_large(game)

    def rigid(self, game: Game) -> Any:
        return ()

    def footprint(self, game: Game) -> int:
        rows, columns = game.X.layout.size, game.Y.layout.size
        if routes.is_matrix_game(game):
            return 4 * rows * columns + 32 * (rows + columns)
        return max(8 * routes.extent(game)[1], routes.hessian_entries(game))

    def runs_alone(self, game: Game) -> bool:
        return routes.extent(game)[0] > lu.LAPACK_ORDER and not routes.is_matrix_game(game)

    def for_derivatives(self, game: Game, request: Request) -> Method:
        return dataclasses.replace(self, is_sharp=True)

    def run(self, game: Game, request: Request) -> Run:
        if routes.is_matrix_game(game):
            return matrices.run(game, request, self.max_steps)
        if _is_quadratic(game, request):
            return quadratic.run(game, request, self.max_steps)
        return curved.run(game, request, self.max_steps, self.is_sharp)

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Any) -> Surrogate:
        route: Any = quadratic_derivative if _is_quadratic(game, request) else sensitivity
        return (matrices if routes.is_matrix_game(game) else route).surrogate(game, request, solution, memory)


def _is_quadratic(game: Game, request: Request) -> bool:
    """A set temperature is a point on the path inside the sets, which the curved route follows."""
    return request.temperature is None and routes.is_quadratic(game)


@dataclasses.dataclass(frozen=True)
class SmoothBarrier(Barrier):
    """`Barrier` with no multipliers on the payoff's kinks. They mislead it if they cancel in a way that it cannot see,
    and the payoff may then be smooth. Under `jit` it would double the program of every game with a kink."""

    outside_jit_only = True

    @property
    def name(self) -> str:
        return "Barrier"

    def refusal(self, game: Game, request: Request) -> str | None:
        return super().refusal(game, request) if SmoothedPayoff(game.payoff).kinks else ""

    def can_follow(self, status: Array) -> Array:
        return (status == Status.BAD_DERIVATIVE.value) | (status == Status.MAX_ITERATIONS.value)

    def run(self, game: Game, request: Request) -> Run:
        code = Code(game.payoff.code.jaxpr, game.payoff.code.points, shows_kinks=False)
        return super().run(game.replace(payoff=game.payoff.replace(code=code)), request)
