"""`Barrier`: which games it takes, and the route for each."""

from __future__ import annotations

import dataclasses
from typing import Any

import jax

from rfpjax.game import Game, Request
from rfpjax.methods.barrier import flat
from rfpjax.methods.barrier.matrix import game as matrices
from rfpjax.methods.base import Method, Surrogate
from rfpjax.numerics.interior_point import Facets
from rfpjax.solution import Solution


@dataclasses.dataclass(frozen=True)
class Barrier(Method):
    """An interior-point method with proven bounds, for a bilinear payoff on boxes, simplices and polytopes.

    It is the default for a `Bilinear` payoff on those sets and their products. With `temperature` τ it gives the
    logit equilibrium on two simplices, and otherwise the equilibrium under τ times the logarithmic barrier.
    """

    def check(self, game: Game, request: Request) -> None:
        if not all(game.payoff.code.affine) or game.form == "entries":
            raise ValueError(
                "Barrier needs a payoff that is affine in x and in y, such as rfp.Bilinear. Use rfp.Annealed()."
            )
        if not (game.X.lists_facets and game.Y.lists_facets):
            raise ValueError(
                "Barrier needs a Box, Simplex, Polytope or Product of them on each side. Use rfp.Annealed()."
            )

    def rigid(self, game: Game) -> Any:
        return ()

    def footprint(self, game: Game) -> int:
        rows, columns = game.X.layout.size, game.Y.layout.size
        if matrices.is_matrix_game(game):
            return 4 * rows * columns + 32 * (rows + columns)
        facets = jax.eval_shape(lambda X, Y: Facets.product(X.facets(), Y.facets()), game.X, game.Y)
        return 8 * sum(facets.rows.shape) ** 2

    def run(self, game: Game, request: Request) -> tuple[Solution, Any]:
        return matrices.run(game, request) if matrices.is_matrix_game(game) else flat.run(game, request)

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Any) -> Surrogate:
        return (matrices.surrogate if matrices.is_matrix_game(game) else flat.surrogate)(
            game, request, solution, memory
        )
