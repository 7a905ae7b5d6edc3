"""The default method."""

from __future__ import annotations

from rfpjax.game import Game, Request
from rfpjax.methods.base import Method
from rfpjax.methods.chains.annealed import Annealed
from rfpjax.methods.chains.method import ChainMethod
from rfpjax.methods.double_oracle import DoubleOracle
from rfpjax.methods.interior import routes, sprint
from rfpjax.methods.interior.method import Barrier
from rfpjax.methods.rescue import Rescued
from rfpjax.methods.shortcut import Shortcut

# Past this many dimensions a player, the chains take seconds where Newton's method takes milliseconds.
SMALL = 30
# Past this many they would take hours, so they rescue nothing. Past the second, their clouds need gigabytes.
MOST_RESCUED, MOST_SAMPLED = 256, 3000


def default(game: Game, request: Request) -> Method:
    X, Y = game.X, game.Y
    if not (X.tests_membership and Y.tests_membership):
        return DoubleOracle()
    if not (X.bounded and Y.bounded) or (game.form == "bilinear" and X.lists_facets and Y.lists_facets):
        return Barrier()
    span = max(X.span, Y.span)
    if span <= SMALL or request.temperature is not None or X.unread or Y.unread:
        return Annealed()
    if not routes.is_twice_differentiable(game):
        return Annealed()
    newton = Rescued() if span <= MOST_RESCUED else Barrier()
    return Shortcut(newton) if sprint.applies(game) else newton


def require_room(method: Method, game: Game) -> None:
    size = max(game.X.layout.size, game.Y.layout.size)
    if isinstance(method, ChainMethod) and size > MOST_SAMPLED:
        unread = game.X.unread or game.Y.unread
        remedy = (
            f"Barrier cannot read a set that uses {unread}: write it without that" if unread else "Use rfp.Barrier()"
        )
        raise ValueError(
            f"A player with {size:,} coordinates is too large for the chains, whose limit is {MOST_SAMPLED:,}: their "
            f"memory grows as its square. {remedy}."
        )
