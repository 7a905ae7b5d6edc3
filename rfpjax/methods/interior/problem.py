"""A game and a point on its path, as Newton's method sees them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Pair
from rfpjax.methods.interior.constraints import ConeVector, ConstraintModel
from rfpjax.methods.interior.kink_multipliers import KinkMultipliers
from rfpjax.methods.interior.smoothing import Derivatives, SmoothedPayoff
from rfpjax.numerics import linalg
from rfpjax.sets import ConvexSet
from rfpjax.tracing.rewrites import in_forward_mode
from rfpjax.tracing.widened import precisely

T = TypeVar("T")
# x's loss is the payoff, and y's is minus the payoff.
SIGNS = (1, -1)
# The rounding in each player's gradient that the bounds must count, or None.
Errors = Sequence[Array | None]


class Iterate(NamedTuple):
    vectors: Pair
    multipliers: tuple[ConeVector, ConeVector]
    eq_multipliers: Pair  # the multipliers of the equalities
    kinks: tuple[KinkMultipliers, ...]


class BarrierProblem(NamedTuple):
    payoff: SmoothedPayoff
    models: tuple[ConstraintModel, ConstraintModel]
    large: int | None  # the seat of the player who is eliminated

    @property
    def game(self) -> Game:
        return Game(self.payoff.payoff, self.models[0].region, self.models[1].region)

    def points(self, vectors: Sequence[Array]) -> Pair:
        return self.models[0].point(vectors[0]), self.models[1].point(vectors[1])

    def derivatives(
        self,
        vectors: Pair,
        kinks: Sequence[KinkMultipliers] | None = None,
        widths: Sequence[Array] | None = None,
        taken: Mapping[int, Array] | None = None,
    ) -> Derivatives:
        """With each gradient that of the player's own loss, in its whole vector."""
        found = self.payoff.derivatives(self.points(vectors), kinks, widths, taken)
        x, y = (
            linalg.pad(sign * g, model.size) for sign, g, model in zip(SIGNS, found.gradients, self.models, strict=True)
        )
        # A coordinate may be fixed where its slope is infinite, as an entropy's is at 0.
        x, y = (jnp.where(m.free | jnp.isfinite(g), g, 0) for g, m in zip((x, y), self.models, strict=True))
        return found._replace(gradients=(x, y))

    def shifts(self, point: Iterate, moves: Pair) -> tuple[Array, ...]:
        """How the players' moves change each kink's pieces, to first order."""

        def pieces(vectors: Pair) -> tuple[Array, ...]:
            return self.payoff.value(self.points(vectors), point.kinks)[1]

        return jax.jvp(in_forward_mode(pieces, self.payoff.payoff.code.jaxpr), (point.vectors,), (moves,))[1]

    def dual_residuals(self, point: Iterate, derivatives: Derivatives) -> list[Array]:
        """What the multipliers leave of each player's gradient."""
        return [
            gradient - model.push(vector, multipliers) + linalg.dot(eq_multipliers, model.A_eq)
            for model, gradient, vector, multipliers, eq_multipliers in zip(
                self.models, derivatives.gradients, *point[:3], strict=True
            )
        ]

    def residuals(self, point: Iterate, derivatives: Derivatives) -> Pair:
        """The same, in the coordinates that can move."""
        x, y = self.dual_residuals(point, derivatives)
        return jnp.where(self.models[0].free, x, 0), jnp.where(self.models[1].free, y, 0)


def in_float64(function: Callable[..., T], game: Game, problems: Sequence[BarrierProblem], *args: Any) -> T:
    """`function(*problems, *args)`, worked out in float64 where it can be. Its results have the game's dtype."""
    large = problems[0].large

    def run(stated: tuple[ConvexSet, ConvexSet], wide: Sequence[BarrierProblem], *args: Any) -> T:
        def restored(problem: BarrierProblem) -> BarrierProblem:
            x, y = (model._replace(stated=region) for model, region in zip(problem.models, stated, strict=True))
            return BarrierProblem(problem.payoff, (x, y), large)

        return function(*map(restored, wide), *args)

    arrays = [problem._replace(large=None) for problem in problems]
    return precisely(run, game.calls_lapack, lax.stop_gradient((game.X, game.Y)), arrays, *args)


def seated(seat: int, own: Array, other: Array) -> Pair:
    return (other, own) if seat else (own, other)
