"""`FirstOrder`: a smooth game on two sets that have a projection. A step costs two gradients, and no factorisation.

A well-conditioned game takes a few dozen steps. The inner loop takes blocks of them until the regrets meet a target.
The outer loop then certifies the point, which gives the tolerance there, and so the next target.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.certify import checks, tolerance
from rfpjax.certify.certificate import Certificate, certify, first_extremes
from rfpjax.certify.checks import Evidence
from rfpjax.certify.lines import PROBE_SHARE, PROBES
from rfpjax.certify.status import Findings, conclude
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import Method, Run, Surrogate, require_counts, unbounded_refusal
from rfpjax.methods.derivatives import first_order_only
from rfpjax.methods.first_order.steps import Iterate, ScaledGame
from rfpjax.numerics import linalg
from rfpjax.sampling.noise import irregular
from rfpjax.sets.base import start_fault
from rfpjax.sets.projections.base import Projection
from rfpjax.solution import RECORDS, RUNNING, History, Solution, Status, earliest
from rfpjax.tracing import kinks, switches
from rfpjax.tracing.graph import graph_of
from rfpjax.tracing.static import by_shape

MAX_STEPS = 10_000
# The regrets are bounded after each block of steps. Its length is the first number, or foretold between the others.
FIRST_BLOCK, BLOCKS = 4, (2, 8)
# It is this share of the steps that the last block's rate would need, as the rate often rises.
FORETOLD_SHARE = 0.7
# After this share of the steps, the gap must fall at a rate that would reach the target within them.
GRACE = 0.2
# A point keeps this many ulps inside its set, and twice as many each time that `contains` turns it down.
MARGIN_ULPS = 2.0
# The regrets are aimed at this share of what rounding leaves of the tolerance.
FINAL_SHARE = 0.95
# On a curved boundary a point is only as near to the answer as the root of the gap. So the default eps is undercut to
# the first share, if that takes under the second multiple of the steps.
POLISHED, POLISHING = 0.01, 1.5
MOST_CERTIFICATES = 10


class _Inner(NamedTuple):
    iterate: Iterate
    regrets: Array  # (2,)
    slip: Array  # the rounding in each that comes from the projections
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


@dataclasses.dataclass(frozen=True)
class FirstOrder(Method):
    """Projected primal-dual steps. They end early once the gap falls too slowly to reach eps within `max_steps`."""

    max_steps: int | None = None
    differentiates_strategies = False

    def __post_init__(self) -> None:
        require_counts(self, "max_steps")

    def refusal(self, game: Game, request: Request) -> str | None:
        if request.temperature is not None:
            return "Projected steps have no temperature."
        return unbounded_refusal(game) or _obstacle(game)

    def footprint(self, game: Game) -> int:
        return 4 * PROBES * (game.X.layout.size + game.Y.layout.size)

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: None) -> Surrogate:
        """The value's derivative is the payoff's at the answer (the envelope theorem). The strategies' is NaN."""
        once = first_order_only(game, dtype=game.dtype)

        def function(moved: Game, _: Request) -> tuple[Array, Array, Array]:
            x, y = game.X.carry(moved.X, solution.x), game.Y.carry(moved.Y, solution.y)
            unknown = first_order_only(moved, dtype=game.dtype)
            return unknown * x, unknown * y, once * moved.payoff(x, y)

        return function

    def run(self, game: Game, request: Request) -> Run:
        X, Y = game.X.projection(), game.Y.projection()
        assert X is not None and Y is not None
        fault, probes = (
            earliest(start_fault(game.X), start_fault(game.Y)),
            (X.point(_scattered(X)), Y.point(_scattered(Y))),
        )
        # Where there may be a switch, points keep their margin towards a generic point and not the middle.
        middles = [
            _generic(own) if player.jitter else own.middle for own, player in zip((X, Y), game.players, strict=True)
        ]

        def scaled(margin: Array) -> ScaledGame:
            return ScaledGame(game, (X, Y), middles, margin * linalg.ulp(margin))

        def outer_iteration(old: _Outer) -> _Outer:
            inner = self._inner_loop(scaled(old.margin), old.inner, first, old.target, request.eps is None)
            points, gap = scaled(old.margin).points(inner.iterate.units), inner.regrets.sum()
            inside = game.X.inside(points[0]) & game.Y.inside(points[1])
            proofs, unknown = jnp.where(inside, inner.regrets, jnp.inf), jnp.full_like(inner.regrets, jnp.inf)
            certificate, extremes = certify(game, request, points, old.extremes, proofs, unknown, inner.slip)
            target = _target(certificate.tolerance.desired, jnp.maximum(certificate.rounding, inner.slip))
            is_short = (gap > target) & (target < old.target)
            going = (is_short | ~inside) & (gap <= old.target) & (old.certificates < MOST_CERTIFICATES)
            margin = jnp.where(inside, old.margin, 2 * old.margin)
            return _Outer(inner, certificate, extremes, target, margin, old.certificates + 1, going)

        margin, zero = jnp.asarray(MARGIN_ULPS, game.dtype), jnp.zeros((), game.dtype)
        first = scaled(margin).first(request.start)
        inner = _Inner(first, jnp.full(2, jnp.inf, game.dtype), zero, first.gap_guess, zero)
        blank = Certificate.blank(scaled(margin).points(first.units), zero)
        target = _target(tolerance.loosest(request, first.gap_guess), zero)
        start = _Outer(inner, blank, first_extremes(game, probes), target, margin, zero, X.sound & Y.sound)
        end = lax.while_loop(lambda state: state.going & (fault == RUNNING), outer_iteration, start)
        return _finish(game, request, probes, end, fault, X.sound & Y.sound)

    def _inner_loop(self, scaled: ScaledGame, inner: _Inner, first: Iterate, target: Array, polish: bool) -> _Inner:
        """At least one block, and more until the regrets are within `target`, or fall too slowly."""
        budget = self.max_steps or MAX_STEPS

        def block(state: tuple[_Inner, Array, Array]) -> tuple[_Inner, Array, Array]:
            old, length, reached = state
            iterate = lax.fori_loop(0, length.astype(jnp.int32), lambda _, now: scaled.step(now, first), old.iterate)
            regrets, slip = scaled.regrets(iterate)
            gap, steps, enough = regrets.sum(), old.steps + length, jnp.maximum(target, slip)
            least = jnp.minimum(old.least_gap, gap)
            reached = jnp.minimum(reached, jnp.where(gap <= enough, steps, jnp.inf))
            wish = jnp.maximum(POLISHED * enough, 4 * slip) if polish else enough
            done = (gap <= enough) & ((gap <= wish) | (steps >= POLISHING * reached))
            due = first.gap_guess * (enough / first.gap_guess) ** (steps / budget - GRACE)
            needed = FORETOLD_SHARE * length * jnp.log(gap / wish) / jnp.log(old.regrets.sum() / gap)
            length = jnp.where(needed > 0, jnp.clip(jnp.ceil(needed), *BLOCKS), FIRST_BLOCK)
            going = ~done & (least <= due) & (steps < budget)
            return _Inner(iterate, regrets, slip, least, steps), jnp.where(going, length, 0), reached

        start = inner, jnp.full_like(target, FIRST_BLOCK), jnp.full_like(target, jnp.inf)
        return lax.while_loop(lambda state: state[1] > 0, block, start)[0]


@by_shape
def _obstacle(game: Game) -> str | None:
    if game.payoff.code.confined:
        return "Projected steps cannot take a payoff with a while_loop or a callback."
    graph = graph_of(game.payoff.code)
    if kinks.find(graph, [graph.result]) or switches.tests(graph, [graph.result], []):
        return "Projected steps need a smooth payoff, with no kink and no `where` on the point."
    name = "X" if game.X.projection() is None else "Y" if game.Y.projection() is None else None
    return name and f"Projected steps need sets such as balls, boxes and simplices, and {name} is not one."


def _scattered(projection: Projection) -> Array:
    draws = np.random.default_rng(0).uniform(-PROBE_SHARE, PROBE_SHARE, (PROBES // 2, len(projection.axes)))
    return projection.scatter(np.concatenate([draws, -draws[:, ::-1]]))


def _generic(projection: Projection) -> Array:
    """A point well inside, of which no coordinate is near the middle's."""
    draws = irregular(projection.axes.shape, projection.axes.dtype)
    return projection.scatter(draws[None] / (2 * np.abs(draws).max()))[0]


def _target(desired: Array, rounding: Array) -> Array:
    return jnp.maximum(FINAL_SHARE * (desired - 2 * rounding), rounding / 2)


def _finish(game: Game, request: Request, probes: Pair, end: _Outer, fault: Array, is_sound: Array) -> Run:
    certificate, steps = end.certificate, end.inner.steps.astype(jnp.int32)
    answer, levels, rounding = certificate
    at_floor = (levels.desired < 2 * rounding) & (answer.gap <= tolerance.LEAST_ACCEPTABLE * rounding)
    findings = Findings(fault, solved=levels.accepts(answer.gap, False), at_floor=at_floor)
    evidence = [Evidence(own, needs_chords=not player.affine) for player, own in zip(game.players, probes, strict=True)]
    is_sound &= jnp.isfinite(answer.gap)
    answer, findings = checks.audit(game, certificate, evidence, findings, is_sound)
    # A projection that was read from a test rests on that reading.
    answer = answer._replace(certified=answer.certified & (game.X.inequalities.concave and game.Y.inequalities.concave))
    history = History.empty(RECORDS, game.dtype).record(jnp.int32(0), steps, *answer.bounds)
    solution = conclude(request, answer, findings, levels.eps, steps, history)
    return Run(solution, None, solution.status == Status.PRECISION_LIMIT.value)
