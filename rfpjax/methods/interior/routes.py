"""Which of Barrier's routes a game takes, and which games are beyond all of them. All of it is known before running."""

from __future__ import annotations

import math

import jax

from rfpjax.game import Game, is_twice_differentiable
from rfpjax.methods.interior.kkt import heavy_rows
from rfpjax.methods.interior.smoothing import SmoothedPayoff
from rfpjax.sets import ConvexSet
from rfpjax.sets.base import has_flat_walls, has_walls, inequality_shapes
from rfpjax.tracing.graph import graph_of
from rfpjax.tracing.static import by_shape

# A separable player is eliminated if it has this many coordinates, and this many times its rival's.
LEAST_LARGE, LARGE_RATIO = 64, 2
# The order of the matrix that a step factorises, and the entries of the longest array that it forms.
# By extrapolation, a step then takes about a minute on two cores, and the whole needs up to 16 GiB.
MOST_DENSE, MOST_ENTRIES = 12_000, 200_000_000
# Up to this many coordinates and rows, a bilinear game on polytopes is quickest as one dense system.
MOST_FLAT = 600


def _size(region: ConvexSet) -> int:
    return region.layout.size + len(region.inequalities.hosts)


def _ties(region: ConvexSet) -> tuple[int, int]:
    """How many rows and equalities a set has. Bounds on single coordinates are not rows."""
    rows = sum(
        shape[0] if kind == "rows" else math.comb(shape[0] + 1, 2)
        for kind, shape in inequality_shapes(region)
        if kind != "bounds"
    )
    return rows, len(jax.eval_shape(lambda own: own.equalities().b, region))


def _obstacle(game: Game, seat: int) -> str | None:
    """Why a player cannot be eliminated, or None."""
    region, name = game.players[seat].region, "xy"[seat]
    if not game.players[seat].separable:
        return f"the payoff is not a sum of terms that each have one coordinate of {name}"
    if not region.inequalities.separable or any(kind == "matrix" for kind, _ in inequality_shapes(region)):
        return f"a wall of {name}'s set is not a sum of terms that each have one coordinate, or it bends a kink"
    if LARGE_RATIO * sum(_ties(region)) > _size(region):
        return f"{name}'s set has too many walls and equalities that join several coordinates"
    return None


@by_shape
def large_seat(game: Game) -> int | None:
    """The player who is eliminated, if any."""
    sizes = _size(game.X), _size(game.Y)
    seat = int(sizes[1] >= sizes[0])
    worthwhile = sizes[seat] >= max(LEAST_LARGE, LARGE_RATIO * sizes[1 - seat])
    return seat if worthwhile and _obstacle(game, seat) is None else None


@by_shape
def unreadable(game: Game) -> str | None:
    """Why no KKT system can be formed, or None."""
    for name, region in (("X", game.X), ("Y", game.Y)):
        if unread := region.inequalities.unread:
            other = "rfp.DoubleOracle()" if region.membership is None else "rfp.CuttingPlane() or rfp.Annealed()"
            return f"Barrier cannot read the walls of {name}, which uses {unread}. Use {other}."
    if not is_twice_differentiable(game):
        return "Barrier needs second derivatives, which this payoff lacks. Use rfp.CuttingPlane() or rfp.Annealed()."
    return None


def is_matrix_game(game: Game) -> bool:
    return all(game.payoff.code.affine) and game.X.is_simplex and game.Y.is_simplex


@by_shape
def is_quadratic(game: Game) -> bool:
    """Whether the game is quadratic on flat walls and balls, and gains nothing by an elimination."""
    if not (game.payoff.code.quadratic and has_walls(game.X) and has_walls(game.Y)):
        return False
    is_small = _size(game.X) + _size(game.Y) <= (MOST_FLAT if is_linear(game) else 2 * LEAST_LARGE)
    return is_small or large_seat(game) is None


def is_linear(game: Game) -> bool:
    """Whether it is bilinear on polytopes."""
    return all(game.payoff.code.affine) and has_flat_walls(game.X) and has_flat_walls(game.Y)


@by_shape
def extent(game: Game) -> tuple[int, int]:
    """The order of the matrix that a step factorises, and the entries of the largest array that it forms."""
    large, core, kept, longest = large_seat(game), 0, 0, 0
    for seat, region in enumerate((game.X, game.Y)):
        size, (rows, equalities) = _size(region), _ties(region)
        if seat != large:
            rows += SmoothedPayoff(game.payoff).spreads(seat)
        core += equalities + (rows if seat == large else size)
        kept += 0 if seat == large else min(rows, heavy_rows(region))
        longest = max(longest, size if seat == large else rows)
    order = core + kept + (0 if large is None else core)
    return order, max(order**2, core * longest)


@by_shape
def hessian_entries(game: Game) -> int:
    """The numbers that forming the Hessian takes at once: the payoff's longest array, for each of its columns."""
    graph, large = graph_of(game.payoff.code), large_seat(game)
    longest = max((atom.aval.size for each in graph.equations for atom in each.outvars if graph.seats(atom)), default=1)
    return longest * sum(player.region.layout.size for player in game.players if player.seat != large)


@by_shape
def too_large(game: Game) -> str | None:
    """Why a step would not fit, or None."""
    if is_matrix_game(game) and (game.form == "bilinear" or _size(game.X) * _size(game.Y) <= MOST_ENTRIES):
        return None
    order, entries = extent(game)
    if order <= MOST_DENSE and entries <= MOST_ENTRIES:
        return None
    sizes = _size(game.X), _size(game.Y)
    seat = int(sizes[1] >= sizes[0])
    reason = "only one player can be large"
    if large_seat(game) is not None:
        reason = "the smaller player's coordinates are too many beside the larger one's"
    elif LARGE_RATIO * sizes[1 - seat] <= sizes[seat]:
        reason = _obstacle(game, seat) or reason
    return (
        f"A game of {sizes[0]:,} + {sizes[1]:,} coordinates is too large for Barrier, because {reason}. A step would "
        f"factorise a matrix of order {order:,} and form {entries:,} numbers at once. The limits are "
        f"{MOST_DENSE:,} and {MOST_ENTRIES:,}."
    )
