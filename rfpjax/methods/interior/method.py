"""`Barrier`: which games it takes, and the route for each."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax

from rfpjax.game import Game, Request
from rfpjax.methods.base import Method, Surrogate
from rfpjax.methods.interior import curved, flat, routes, sensitivity
from rfpjax.methods.interior.matrix import game as matrices
from rfpjax.numerics.facets import Facets
from rfpjax.solution import Solution


@dataclasses.dataclass(frozen=True)
class Barrier(Method):
    """An interior-point method, for any differentiable payoff on sets whose inequalities can be read.

    It is the default for a `Bilinear` payoff on polytopes, for an unbounded set, and for a player with more than 30
    dimensions. With `temperature` τ it gives the logit equilibrium of a bilinear game on two simplices, and otherwise
    the equilibrium under τ times the logarithmic barrier.
    """

    takes_unbounded = True

    def check(self, game: Game, request: Request) -> None:
        if game.form == "entries":
            raise ValueError("Barrier needs a stored matrix. Use rfp.GrigoriadisKhachiyan() for a function of (i, j).")
        for name, region in (("X", game.X), ("Y", game.Y)):
            if region.unread:
                other = "rfp.Annealed()" if region.tests_membership else "rfp.DoubleOracle()"
                raise ValueError(f"Barrier cannot read the walls of {name}, which uses {region.unread}. Use {other}.")
        if not routes.is_twice_differentiable(game):
            raise ValueError(
                "Barrier needs the payoff's second derivatives, which JAX cannot give. Use rfp.Annealed()."
            )
        stored = game.form == "bilinear" or game.X.layout.size * game.Y.layout.size <= routes.MOST_ENTRIES
        if not (_is_matrix_game(game) and stored):
            routes.require_room(game)

    def rigid(self, game: Game) -> Any:
        return ()

    def footprint(self, game: Game) -> int:
        rows, columns = game.X.layout.size, game.Y.layout.size
        if _is_matrix_game(game):
            return 4 * rows * columns + 32 * (rows + columns)
        if routes.is_flat(game):
            facets = jax.eval_shape(lambda X, Y: Facets.product(X.facets(), Y.facets()), game.X, game.Y)
            return 8 * sum(facets.rows.shape) ** 2
        return 8 * routes.extent(game)[1]

    def run(self, game: Game, request: Request) -> tuple[Solution, Any]:
        if _is_matrix_game(game):
            return matrices.run(game, request)
        if routes.is_flat(game):
            return flat.run(game, request)
        return curved.run(game, request)

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Any) -> Surrogate:
        route: Any = matrices if _is_matrix_game(game) else flat if routes.is_flat(game) else sensitivity
        return route.surrogate(game, request, solution, memory)


def _is_matrix_game(game: Game) -> bool:
    return all(game.payoff.code.affine) and matrices.is_matrix_game(game)
