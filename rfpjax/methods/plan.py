"""Which methods a game gets."""

from __future__ import annotations

from rfpjax.game import Game, Request
from rfpjax.methods.base import Method
from rfpjax.methods.cascade import Cascade
from rfpjax.methods.chains.annealed import Annealed
from rfpjax.methods.crossover import Crossover
from rfpjax.methods.double_oracle import DoubleOracle
from rfpjax.methods.first_order.method import MAX_STEPS, FirstOrder, Trial, may_have_kinks
from rfpjax.methods.interior import routes
from rfpjax.methods.interior.method import Barrier, SmoothBarrier
from rfpjax.sets.base import is_polytope

# Past the first number of dimensions a player, the chains take seconds where Newton's method takes milliseconds.
# Past the second they take hours, so they are no fallback.
SMALL, MOST_SAMPLED = 30, 256
# From a matrix of this order, Newton's method takes seconds.
DEAR = 1000
# Projected steps cost about half of Newton's solve if they are this many, and one more for every two rows of its matrix,
# and as many as its factorisations are worth. A step's work counts as at least the second number, for its launches.
BUDGET, LEAST_WORK = 96, 100_000


def candidates(game: Game, request: Request) -> list[Method]:
    """The methods to try, in order. Any of them may refuse the game."""
    X, Y = game.X, game.Y
    span, is_bounded = max(X.span, Y.span), X.bounded and Y.bounded
    if X.membership is None or Y.membership is None:
        return [DoubleOracle()]
    is_linear = game.form in ("bilinear", "sparse") and is_polytope(X) and is_polytope(Y)
    if is_bounded and not is_linear and (span <= SMALL or request.temperature is not None or routes.unreadable(game)):
        return [Annealed()]
    if routes.too_large(game):
        return [FirstOrder(), Barrier()]
    if game.form == "bilinear" and routes.is_matrix_game(game):
        return [Barrier()]
    is_huge = routes.hessian_entries(game) > routes.MOST_ENTRIES and not may_have_kinks(game)
    if is_huge and FirstOrder().refusal(game, request) is None:
        return [FirstOrder()]
    if is_linear:
        return [*_trial(game), Barrier(), *([] if routes.is_matrix_game(game) else [Crossover()])]
    return [*_trial(game), Barrier(), SmoothBarrier(), *([Annealed()] if is_bounded and span <= MOST_SAMPLED else [])]


def _trial(game: Game) -> list[Method]:
    """Projected steps, unless Newton's are cheap."""
    order = routes.extent(game)[0]
    is_dense = game.X.bounded and game.Y.bounded and not routes.is_flat(game) and routes.large_seat(game) is None
    steps = BUDGET + order // 2 + order**3 // (8 * (game.size + LEAST_WORK))
    return [Trial(min(steps, MAX_STEPS), order >= DEAR)] if is_dense or order >= DEAR else []


def plan(game: Game, request: Request, method: Method | None) -> Method:
    """The method that was asked for, or the default. Raises ValueError, with each reason, if none takes the game."""
    tried = candidates(game, request) if method is None else method.stages
    reasons = {each: each.refusal(game, request) for each in tried}
    stages = tuple(each for each, reason in reasons.items() if reason is None)
    if not stages:
        raise ValueError(" ".join(dict.fromkeys(filter(None, reasons.values()))))
    return stages[0] if len(stages) == 1 else Cascade(stages)
