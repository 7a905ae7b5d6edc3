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
from rfpjax.methods.base import Pair, conclude
from rfpjax.methods.interior import curved, initial, probing, routes, termination
from rfpjax.methods.interior.probing import PROBE_SHARE, PROBES, InteriorSample
from rfpjax.methods.interior.state import Certificate
from rfpjax.methods.interior.strides import Iterate, ScaledGame
from rfpjax.numerics import linalg, spectral
from rfpjax.sets.projections import Projection, projection_of
from rfpjax.solution import RUNNING, History, Solution, Status, first_status
from rfpjax.tracing import kinks, switches
from rfpjax.tracing.graph import graph_of

# The regrets are bounded after each block of steps. Its length is the first number, or foretold between the others.
FIRST_BLOCK, BLOCKS = 4, (2, 8)
# It is this share of the steps that the last block's rate would need, as the rate often rises.
FORETOLD_SHARE = 0.7
# The steps that cost about half of Newton's solve: this many, and this many more for each row of its matrix.
BUDGET, BUDGET_A_ROW = 96, 0.5
# The gap must fall at the rate that reaches the target within the budget, after this share of it.
GRACE = 0.2
# A point keeps this many ulps off the inequalities, and this many times more each time that `contains` turns it down.
MARGIN_ULPS, WIDENING = 2.0, 2.0
# The regrets are aimed at this share of what rounding leaves of the goal.
FINAL_SHARE = 0.95
# On a curved inequality a point is only as near to the answer as the root of the gap. So the default eps is undercut to
# the first share, if that takes under the second multiple of the steps.
POLISHED, POLISHING = 0.01, 1.5
# Each certificate sets the next target.
MOST_CERTIFICATES = 10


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
    return projection_of(game.X) is not None and projection_of(game.Y) is not None


class _Inner(NamedTuple):
    iterate: Iterate
    regrets: Array  # (2,)
    rounding_bound: Array  # the rounding in each that comes from the shapes
    least_gap: Array
    steps: Array


class _Outer(NamedTuple):
    inner: _Inner
    certificate: Certificate
    extremes: Array  # (2,) the least and greatest payoff seen
    target: Array  # for the sum of the regrets
    margin: Array  # in ulps
    certificates: Array
    going: Array


def run(game: Game, request: Request) -> Solution:
    """Only CONVERGED and PRECISION_LIMIT mean anything. After any other status, the game is still open."""
    with jax.default_matmul_precision("highest"):
        return (spectral.one_at_a_time(_run) if game.calls_lapack else _run)(game, request)


def _run(game: Game, request: Request) -> Solution:
    X, Y = projection_of(game.X), projection_of(game.Y)
    assert X is not None and Y is not None
    sound = X.sound & Y.sound & (initial.fault(game.X) == RUNNING) & (initial.fault(game.Y) == RUNNING)
    samples, budget = (_sample(X), _sample(Y)), BUDGET + BUDGET_A_ROW * routes.extent(game)[0]

    def scaled(margin: Array) -> ScaledGame:
        return ScaledGame(game, (X, Y), margin * linalg.ulp(margin))

    def outer_iteration(old: _Outer) -> _Outer:
        inner = _inner_loop(scaled(old.margin), old.inner, first, old.target, budget, request.eps is None)
        points = scaled(old.margin).points(inner.iterate.units)
        inside = game.X.inside(points[0]) & game.Y.inside(points[1])
        proofs, unknown = jnp.where(inside, inner.regrets, jnp.inf), jnp.full_like(inner.regrets, jnp.inf)
        certificate, extremes = termination.certify(
            game, request, points, old.extremes, proofs, unknown, inner.rounding_bound
        )
        target = _target(certificate.goal, jnp.maximum(certificate.rounding, inner.rounding_bound))
        is_short = (inner.regrets.sum() > target) & (target < old.target)
        going = (is_short | ~inside) & (inner.regrets.sum() <= old.target) & (old.certificates < MOST_CERTIFICATES)
        margin = jnp.where(inside, old.margin, WIDENING * old.margin)
        return _Outer(inner, certificate, extremes, target, margin, old.certificates + 1, going)

    margin = jnp.asarray(MARGIN_ULPS, game.dtype)
    first = scaled(margin).first(_first_units(request, (X, Y)), (X.first_multiplier(), Y.first_multiplier()))
    seen, zero = probing.payoffs(game, samples), jnp.zeros_like(margin)
    extremes, gap = jnp.stack([seen.min(), seen.max()]), _first_gap(first)
    inner = _Inner(first, jnp.full(2, jnp.inf, game.dtype), zero, gap, zero)
    target = _target(request.tolerance(gap), zero)
    start = _Outer(
        inner, Certificate.blank(scaled(margin).points(first.units), zero), extremes, target, margin, zero, sound
    )
    end = lax.while_loop(lambda state: state.going, outer_iteration, start)
    return _finish(game, request, samples, end)


def _sample(shape: Projection) -> InteriorSample:
    draws = np.random.default_rng(0).uniform(-PROBE_SHARE, PROBE_SHARE, (PROBES // 2, len(shape.axes)))
    probes = shape.point(shape.scatter(np.concatenate([draws, -draws[:, ::-1]])))
    return InteriorSample(shape.point(shape.middle), probes, jnp.bool_(False))


def _first_units(request: Request, shapes: tuple[Projection, Projection]) -> Pair:
    def near(shape: Projection, point: Array) -> Array:
        unit = (point - shape.origin) / shape.axes
        unit = jnp.where(jnp.isfinite(unit), unit, shape.middle)
        return shape.project(unit, 0 * unit, jnp.ones((), unit.dtype), shape.first_multiplier())[0]

    if request.start is None:
        return shapes[0].middle, shapes[1].middle
    return near(shapes[0], request.start[0]), near(shapes[1], request.start[1])


def _first_gap(first: Iterate) -> Array:
    """A guess, as the first coupling is about what the gradients gain over a radius."""
    return 2 * first.constants[0]


def _target(goal: Array, rounding: Array) -> Array:
    return jnp.maximum(FINAL_SHARE * (goal - 2 * rounding), rounding / 2)


def _inner_loop(
    scaled: ScaledGame, inner: _Inner, first: Iterate, target: Array, budget: float, polish: bool
) -> _Inner:
    """At least one block, and more until the regrets are within `target`, or fall too slowly."""
    first_gap = _first_gap(first)

    def block(state: tuple[_Inner, Array, Array]) -> tuple[_Inner, Array, Array]:
        old, length, reached = state
        iterate = lax.fori_loop(
            0, length.astype(jnp.int32), lambda _, iterate: scaled.step(iterate, first), old.iterate
        )
        regrets, rounding_bound = scaled.regrets(iterate)
        gap, steps, enough = regrets.sum(), old.steps + length, jnp.maximum(target, rounding_bound)
        least, reached = jnp.minimum(old.least_gap, gap), jnp.minimum(reached, jnp.where(gap <= enough, steps, jnp.inf))
        wish = jnp.maximum(POLISHED * enough, 4 * rounding_bound) if polish else enough
        done = (gap <= enough) & ((gap <= wish) | (steps >= POLISHING * reached))
        due = first_gap * (enough / first_gap) ** (steps / budget - GRACE)
        needed = FORETOLD_SHARE * length * jnp.log(gap / wish) / jnp.log(old.regrets.sum() / gap)
        length = jnp.where(needed > 0, jnp.clip(jnp.ceil(needed), *BLOCKS), FIRST_BLOCK)
        going = ~done & (least <= due) & (steps < budget)
        return _Inner(iterate, regrets, rounding_bound, least, steps), jnp.where(going, length, 0), reached

    start = inner, jnp.full_like(target, FIRST_BLOCK), jnp.full_like(target, jnp.inf)
    return lax.while_loop(lambda state: state[1] > 0, block, start)[0]


def _finish(game: Game, request: Request, samples: tuple[InteriorSample, InteriorSample], end: _Outer) -> Solution:
    certificate, answer = end.certificate, end.certificate.answer
    trusted = end.inner.iterate.constants[3] <= probing.CONVEXITY_ULPS * (
        certificate.rounding + end.inner.rounding_bound
    )
    for player, sample in zip(game.players, samples, strict=True):
        if not player.affine:
            points = linalg.after(answer.points[0], trusted), linalg.after(answer.points[1], trusted)
            seen = probing.inspect(player, sample, points, answer.regrets[:0], certificate.rounding, convex=True)
            trusted &= seen.defined & seen.convex & (seen.gain <= answer.regrets[player.seat])
    is_blunt = (certificate.goal < 2 * certificate.rounding) & (
        answer.gap <= termination.LEAST_GOAL * certificate.rounding
    )
    status = first_status(
        (trusted & (answer.gap <= certificate.goal), Status.CONVERGED),
        (trusted & is_blunt, Status.PRECISION_LIMIT),
        (True, Status.MAX_ITERATIONS),
    )
    answer, none = answer._replace(certified=jnp.bool_(game.X.concave and game.Y.concave)), jnp.int32(0)
    history = History.empty(curved.RECORDS, game.dtype).record(none, none, *answer.bounds)
    return conclude(request, answer, status, certificate.scale, none, jnp.zeros_like(answer.value), history)
