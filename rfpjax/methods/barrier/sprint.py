"""A smooth game on two shapes, by projected steps. One costs two gradients, where Newton's costs a factorisation.

A well-conditioned game takes a few dozen. Any other is soon given up, and left to Newton's method.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.game import Game, Request
from rfpjax.methods.barrier import curved, opening, routes, ruling, scouting
from rfpjax.methods.barrier.scouting import SCOUT_SHARE, SCOUTS, Camp
from rfpjax.methods.barrier.state import Verdict
from rfpjax.methods.barrier.strides import Stride, Track
from rfpjax.methods.base import Pair, conclude
from rfpjax.numerics import linalg, spectral
from rfpjax.sets.shapes import Shape, shape_of
from rfpjax.solution import RUNNING, History, Solution, Status, first_status
from rfpjax.tracing import kinks, switches
from rfpjax.tracing.graph import graph_of

# The regrets are bounded after each leg of steps. Its length is the first number, or foretold between the others.
FIRST_LEG, LEGS = 4, (2, 8)
# It is this share of the steps that the last leg's pace would need, as the pace often rises.
FORETOLD_SHARE = 0.7
# The steps that cost about half of Newton's solve: this many, and this many more for each row of its matrix.
BUDGET, BUDGET_A_ROW = 96, 0.5
# The gap must fall at the pace that reaches the target within the budget, after this share of it.
GRACE = 0.2
# A point keeps this many ulps off the walls, and this many times more each time that `contains` turns it down.
MARGIN_ULPS, WIDENING = 2.0, 2.0
# The regrets are aimed at this share of what rounding leaves of the goal.
FINAL_SHARE = 0.95
# On a curved wall a point is only as near to the answer as the root of the gap. So the default eps is undercut to
# the first share, if that takes under the second multiple of the steps.
POLISHED, POLISHING = 0.01, 1.5
# Each ruling sets the next target.
MOST_RULINGS = 10


@routes.by_shape
def applies(game: Game) -> bool:
    """Whether the game may gain by it. At a kink or a switch, JAX's gradient need not be a tangent."""
    if game.payoff.code.confined:
        return False
    graph = graph_of(game.payoff.code)
    if kinks.find(graph, [graph.result]) or switches.tests(graph, [graph.result], []):
        return False
    if routes.is_flat(game) or routes.large_seat(game) is not None:
        return False
    return shape_of(game.X) is not None and shape_of(game.Y) is not None


class _Pace(NamedTuple):
    stride: Stride
    regrets: Array  # (2,)
    doubt: Array  # the rounding in each that comes from the shapes
    least_gap: Array
    steps: Array


class _Lap(NamedTuple):
    pace: _Pace
    verdict: Verdict
    extremes: Array  # (2,) the least and greatest payoff seen
    target: Array  # for the sum of the regrets
    margin: Array  # in ulps
    rulings: Array
    going: Array


def run(game: Game, request: Request) -> Solution:
    """Only CONVERGED and PRECISION_LIMIT mean anything. After any other status, the game is still open."""
    with jax.default_matmul_precision("highest"):
        return (spectral.one_at_a_time(_run) if game.calls_lapack else _run)(game, request)


def _run(game: Game, request: Request) -> Solution:
    X, Y = shape_of(game.X), shape_of(game.Y)
    assert X is not None and Y is not None
    sound = X.sound & Y.sound & (opening.fault(game.X) == RUNNING) & (opening.fault(game.Y) == RUNNING)
    camps, budget = (_camp(X), _camp(Y)), BUDGET + BUDGET_A_ROW * routes.extent(game)[0]

    def track(margin: Array) -> Track:
        return Track(game, (X, Y), margin * linalg.ulp(margin))

    def lap(old: _Lap) -> _Lap:
        pace = _hurry(track(old.margin), old.pace, first, old.target, budget, request.eps is None)
        points = track(old.margin).points(pace.stride.units)
        inside = game.X.inside(points[0]) & game.Y.inside(points[1])
        proofs, unknown = jnp.where(inside, pace.regrets, jnp.inf), jnp.full_like(pace.regrets, jnp.inf)
        verdict, extremes = ruling.judge(game, request, points, old.extremes, proofs, unknown, pace.doubt)
        target = _target(verdict.goal, jnp.maximum(verdict.rounding, pace.doubt))
        is_short = (pace.regrets.sum() > target) & (target < old.target)
        going = (is_short | ~inside) & (pace.regrets.sum() <= old.target) & (old.rulings < MOST_RULINGS)
        margin = jnp.where(inside, old.margin, WIDENING * old.margin)
        return _Lap(pace, verdict, extremes, target, margin, old.rulings + 1, going)

    margin = jnp.asarray(MARGIN_ULPS, game.dtype)
    first = track(margin).first(_first_units(request, (X, Y)), (X.first_price(), Y.first_price()))
    seen, zero = scouting.payoffs(game, camps), jnp.zeros_like(margin)
    extremes, gap = jnp.stack([seen.min(), seen.max()]), _first_gap(first)
    pace = _Pace(first, jnp.full(2, jnp.inf, game.dtype), zero, gap, zero)
    target = _target(request.tolerance(gap), zero)
    start = _Lap(pace, Verdict.blank(track(margin).points(first.units), zero), extremes, target, margin, zero, sound)
    end = lax.while_loop(lambda state: state.going, lap, start)
    return _finish(game, request, camps, end)


def _camp(shape: Shape) -> Camp:
    draws = np.random.default_rng(0).uniform(-SCOUT_SHARE, SCOUT_SHARE, (SCOUTS // 2, len(shape.axes)))
    scouts = shape.point(shape.scatter(np.concatenate([draws, -draws[:, ::-1]])))
    return Camp(shape.point(shape.middle), scouts, jnp.bool_(False))


def _first_units(request: Request, shapes: tuple[Shape, Shape]) -> Pair:
    def near(shape: Shape, point: Array) -> Array:
        unit = (point - shape.origin) / shape.axes
        unit = jnp.where(jnp.isfinite(unit), unit, shape.middle)
        return shape.descend(unit, 0 * unit, jnp.ones((), unit.dtype), shape.first_price())[0]

    if request.start is None:
        return shapes[0].middle, shapes[1].middle
    return near(shapes[0], request.start[0]), near(shapes[1], request.start[1])


def _first_gap(first: Stride) -> Array:
    """A guess, as the first coupling is about what the slopes gain over a radius."""
    return 2 * first.met[0]


def _target(goal: Array, rounding: Array) -> Array:
    return jnp.maximum(FINAL_SHARE * (goal - 2 * rounding), rounding / 2)


def _hurry(track: Track, pace: _Pace, first: Stride, target: Array, budget: float, polish: bool) -> _Pace:
    """At least one leg, and more until the regrets are within `target`, or fall too slowly."""
    first_gap = _first_gap(first)

    def leg(state: tuple[_Pace, Array, Array]) -> tuple[_Pace, Array, Array]:
        old, length, reached = state
        stride = lax.fori_loop(0, length.astype(jnp.int32), lambda _, stride: track.step(stride, first), old.stride)
        regrets, doubt = track.regrets(stride)
        gap, steps, enough = regrets.sum(), old.steps + length, jnp.maximum(target, doubt)
        least, reached = jnp.minimum(old.least_gap, gap), jnp.minimum(reached, jnp.where(gap <= enough, steps, jnp.inf))
        wish = jnp.maximum(POLISHED * enough, 4 * doubt) if polish else enough
        done = (gap <= enough) & ((gap <= wish) | (steps >= POLISHING * reached))
        due = first_gap * (enough / first_gap) ** (steps / budget - GRACE)
        needed = FORETOLD_SHARE * length * jnp.log(gap / wish) / jnp.log(old.regrets.sum() / gap)
        length = jnp.where(needed > 0, jnp.clip(jnp.ceil(needed), *LEGS), FIRST_LEG)
        going = ~done & (least <= due) & (steps < budget)
        return _Pace(stride, regrets, doubt, least, steps), jnp.where(going, length, 0), reached

    start = pace, jnp.full_like(target, FIRST_LEG), jnp.full_like(target, jnp.inf)
    return lax.while_loop(lambda state: state[1] > 0, leg, start)[0]


def _finish(game: Game, request: Request, camps: tuple[Camp, Camp], end: _Lap) -> Solution:
    verdict, answer = end.verdict, end.verdict.answer
    trusted = end.pace.stride.met[3] <= scouting.CONVEXITY_ULPS * (verdict.rounding + end.pace.doubt)
    for player, camp in zip(game.players, camps, strict=True):
        if not player.affine:
            points = linalg.after(answer.points[0], trusted), linalg.after(answer.points[1], trusted)
            seen = scouting.inspect(player, camp, points, answer.regrets[:0], verdict.rounding, convex=True)
            trusted &= seen.defined & seen.convex & (seen.gain <= answer.regrets[player.seat])
    is_blunt = (verdict.goal < 2 * verdict.rounding) & (answer.gap <= ruling.LEAST_GOAL * verdict.rounding)
    status = first_status(
        (trusted & (answer.gap <= verdict.goal), Status.CONVERGED),
        (trusted & is_blunt, Status.PRECISION_LIMIT),
        (True, Status.MAX_ITERATIONS),
    )
    answer, none = answer._replace(certified=jnp.bool_(game.X.concave and game.Y.concave)), jnp.int32(0)
    history = History.empty(curved.RECORDS, game.dtype).record(none, none, *answer.bounds)
    return conclude(request, answer, status, verdict.scale, none, jnp.zeros_like(answer.value), history)
