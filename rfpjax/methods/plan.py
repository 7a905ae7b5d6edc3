"""Which methods a game gets."""

from __future__ import annotations

from rfpjax.game import Game, Request
from rfpjax.methods.base import Method
from rfpjax.methods.cascade import Cascade
from rfpjax.methods.chains.annealed import Annealed
from rfpjax.methods.crossover import Crossover
from rfpjax.methods.double_oracle import DoubleOracle
from rfpjax.methods.first_order.method import FirstOrder
from rfpjax.methods.interior import routes
from rfpjax.methods.interior.method import Barrier, SmoothBarrier
from rfpjax.sets.base import is_polytope

# Past the first number of dimensions a player, the chains take seconds where Newton's method takes milliseconds.
# Past the second they take hours, so they are no fallback.
SMALL, MOST_SAMPLED = 30, 256
# The projected steps that cost about half of Newton's solve: this many, and one more for every two rows of its matrix.
BUDGET = 96


def candidates(game: Game, request: Request) -> list[Method]:
    """The methods to try, in order. Any of them may refuse the game."""
    X, Y = game.X, game.Y
    span = max(X.span, Y.span)
    if X.membership is None or Y.membership is None:
        return [DoubleOracle()]
    if not (X.bounded and Y.bounded):
        return [Barrier(), SmoothBarrier()]
    if game.form == "bilinear" and is_polytope(X) and is_polytope(Y):
        if routes.too_large(game):
            return [FirstOrder(), Barrier()]
        return [Barrier()] if routes.is_matrix_game(game) else [Barrier(), Crossover()]
    if span <= SMALL or request.temperature is not None or routes.unreadable(game):
        return [Annealed()]
    if routes.too_large(game):
        return [FirstOrder(), Barrier()]
    is_dense = not routes.is_flat(game) and routes.large_seat(game) is None  # Otherwise Newton's steps are cheap.
    first: list[Method] = [FirstOrder(BUDGET + routes.extent(game)[0] // 2)] if is_dense else []
    return [*first, Barrier(), SmoothBarrier(), *([Annealed()] if span <= MOST_SAMPLED else [])]


def plan(game: Game, request: Request, method: Method | None) -> Method:
    """The method that was asked for, or the default. Raises ValueError, with each reason, if none takes the game."""
    tried = candidates(game, request) if method is None else method.stages
    reasons = {each: each.refusal(game, request) for each in tried}
    stages = tuple(each for each, reason in reasons.items() if reason is None)
    if not stages:
        raise ValueError(" ".join(dict.fromkeys(filter(None, reasons.values()))))
    return stages[0] if len(stages) == 1 else Cascade(stages)
