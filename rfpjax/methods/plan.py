"""Which methods a game gets."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from rfpjax.game import Game, Request
from rfpjax.methods.base import Method
from rfpjax.methods.cascade import Cascade
from rfpjax.methods.chains.annealed import Annealed
from rfpjax.methods.cutting_plane.method import CuttingPlane
from rfpjax.methods.double_oracle import DoubleOracle
from rfpjax.methods.first_order.method import MAX_STEPS, FirstOrder, Trial, has_projection, may_be_wide
from rfpjax.methods.interior import routes
from rfpjax.methods.interior.method import Barrier, SmoothBarrier
from rfpjax.methods.linear_program import LinearProgram
from rfpjax.methods.trees.method import RegretMatching
from rfpjax.numerics.pytree import is_staged
from rfpjax.sets.base import has_flat_walls, is_polytope
from rfpjax.tracing import doubts

# Past the first number of dimensions a player, the chains take seconds where Newton's method takes milliseconds.
# Past the second they take hours, so they are no fallback.
SMALL, MOST_SAMPLED = 30, 256
# From a matrix of the first order, Newton's method takes milliseconds, and from the second, seconds.
SLOW, DEAR = 128, 1000
# Projected steps cost about half of Newton's solve if they are this many, and do this much work for each entry of its
# matrix. The cost follows the entries, as a larger factorisation runs at a higher rate.
BUDGET, WORK_AN_ENTRY = 96, 500
# A step's work is the numbers in the game, and this much for its launches.
LEAST_WORK = 100_000
# On a tree of up to this many numbers, HiGHS takes seconds. It takes over from regret matching after so many rounds.
MOST_EXACT, FEW_ROUNDS = 1_000_000, 10_000


def candidates(game: Game, request: Request, wants_chains: bool, staged: bool) -> list[Method]:
    """The methods to try, in order. Any of them may refuse the game. If the solve is `staged`, all are compiled."""
    X, Y = game.X, game.Y
    span, is_bounded = max(X.span, Y.span), X.bounded and Y.bounded
    if X.membership is None or Y.membership is None:
        return [DoubleOracle()]
    if game.black_boxes:
        return [CuttingPlane()] if CuttingPlane().refusal(game, request) is None else [CuttingPlane(), Annealed()]
    if RegretMatching().refusal(game, request) is None and (game.form != "function" or span > SMALL):
        is_exact = not staged and request.temperature is None and game.form != "function" and game.size <= MOST_EXACT
        return [RegretMatching(FEW_ROUNDS), LinearProgram()] if is_exact else [RegretMatching()]
    is_linear = game.form in ("bilinear", "sparse") and is_polytope(X) and is_polytope(Y)
    if is_bounded and not is_linear:
        if span <= SMALL and wants_chains and request.temperature is None:
            return [_Chains()]
        if request.temperature is not None or (span <= SMALL and routes.unreadable(game)):
            return [Annealed()]
    if routes.unreadable(game):
        return [CuttingPlane(), Annealed()] if is_bounded else [*_trial(game, staged), Barrier(), CuttingPlane()]
    if routes.too_large(game):
        return [FirstOrder(), Barrier(), *([Annealed()] if span <= SMALL and is_bounded else [])]
    if game.form == "bilinear" and routes.is_matrix_game(game):
        return [Barrier()]
    is_huge = routes.hessian_entries(game) > routes.MOST_ENTRIES
    if (is_huge or (staged and _is_a_layer(game))) and _suits_steps(game, request):
        return [FirstOrder()]
    if is_linear:
        return [*_trial(game, staged), Barrier(), *([] if routes.is_matrix_game(game) else [LinearProgram()])]
    needs_chains = is_bounded and span <= MOST_SAMPLED and (not staged or _may_mislead(game))
    needs_cuts = X.span + Y.span <= MOST_SAMPLED and not game.payoff.code.smooth
    fallbacks = [*([CuttingPlane()] if needs_cuts else []), *([Annealed()] if needs_chains else [])]
    return [*_trial(game, staged), Barrier(), SmoothBarrier(), *fallbacks]


def _suits_steps(game: Game, request: Request) -> bool:
    return Trial().refusal(game, request) is None and not doubts.hides_derivatives(game.payoff.code)


def _is_a_layer(game: Game) -> bool:
    """Whether projected steps need no fallback. They compile in half the time of Newton's, and their derivative is
    exact. L-BFGS copes with one ill-conditioned player, if it is small, and a linear one is no trouble at any size."""
    curved = [player for player in game.players if not player.ridge.is_whole]
    is_coupled = all(player.region.span and player.region.layout.size > 1 for player in game.players)
    # A projection that is read from an Oracle can prove wrong as it runs.
    is_known = all(region.bounded and region.inequalities.concave for region in (game.X, game.Y))
    # The box of a Lagrangian's multipliers can prove too wide for the steps.
    if game.X.span and game.Y.span:
        is_known &= not any(player.ridge.linear.any() and may_be_wide(player.region) for player in game.players)
    is_small = max(game.X.span, game.Y.span) <= SMALL
    # A box with traced bounds can prove to have no end, and the steps are not made for that.
    is_known &= not (is_small and game.can_be_unbounded)
    # Newton's method compiles sooner still if the game is quadratic.
    is_known &= not (routes.is_quadratic(game) and (is_small or routes.is_linear(game)))
    return is_known and len(curved) <= 1 and (is_small or not (curved or is_coupled))


def _may_mislead(game: Game) -> bool:
    """Whether the code shows a reason for which Newton's method might fail where the chains would not."""
    is_plain = all(
        region.inequalities.concave or has_flat_walls(region) or has_projection(region) for region in (game.X, game.Y)
    )
    return not is_plain or doubts.hides_derivatives(game.payoff.code) or doubts.has_switches(game.payoff.code)


def _trial(game: Game, staged: bool) -> list[Method]:
    """Projected steps, unless Newton's are cheap. Under `jit` they must also be worth compiling."""
    order = routes.extent(game)[0]
    is_dense = game.X.bounded and game.Y.bounded and not routes.is_linear(game) and routes.large_seat(game) is None
    is_worthwhile = order >= DEAR or (is_dense and (order >= SLOW or not (staged or routes.is_quadratic(game))))
    return [Trial(trial_steps(order, game.size), order >= DEAR)] if is_worthwhile else []


def trial_steps(order: int, size: int) -> int:
    """The projected steps to try on a game of `size` numbers, ahead of Newton's on a matrix of that `order`."""
    return min(BUDGET + WORK_AN_ENTRY * order**2 // (size + LEAST_WORK), MAX_STEPS)


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Chains(Annealed):
    """The chains as the default. They make way when the solve is differentiated."""

    @property
    def name(self) -> str:
        return "Annealed"

    def for_derivatives(self, game: Game, request: Request) -> Method:
        return _taking(game, request, candidates(game, request, False, True)).traceable.for_derivatives(game, request)


def plan(game: Game, request: Request, method: Method | None, wants_chains: bool = True) -> Method:
    """The method that was asked for, or the default. Raises ValueError, with each reason, if none takes the game."""
    tried = candidates(game, request, wants_chains, is_staged(game, request)) if method is None else method.stages
    return _taking(game, request, tried)


def as_stated(game: Game, request: Request, method: Method | None) -> Method | None:
    """The method for a game whose polytopes have no presolve, or None if it needs one."""
    is_newton = method is None or isinstance(method, Barrier)
    if not is_newton or request.temperature is not None or not routes.is_quadratic(game) or routes.too_large(game):
        return None
    return _taking(game, request, [method] if method else [Barrier(), LinearProgram()])


def _taking(game: Game, request: Request, tried: Sequence[Method]) -> Method:
    reasons = {each: each.refusal(game, request) for each in tried}
    stages = tuple(each for each, reason in reasons.items() if reason is None)
    if not stages:
        raise ValueError(" ".join(dict.fromkeys(filter(None, reasons.values()))))
    return stages[0] if len(stages) == 1 else Cascade(stages)
