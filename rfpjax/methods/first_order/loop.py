"""Runs steps in blocks. The regrets are read after each block, and the best point is certified now and then.

A certificate gives the tolerance at that point, and so the target for the blocks that follow.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.certify import checks, tolerance
from rfpjax.certify.certificate import Certificate, certify, first_extremes
from rfpjax.certify.checks import Evidence
from rfpjax.certify.lines import PROBE_SHARE, PROBES
from rfpjax.certify.status import Findings, conclude
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import Run
from rfpjax.methods.first_order import endless, equilibration, regrets
from rfpjax.methods.first_order.endless import Travel
from rfpjax.methods.first_order.regrets import Regrets
from rfpjax.methods.first_order.scaled import Iterate, ScaledGame, Steps
from rfpjax.numerics import linalg, packing
from rfpjax.numerics.pytree import select
from rfpjax.sampling.noise import Noise
from rfpjax.sets.base import ConvexSet, start_fault
from rfpjax.solution import RECORDS, RUNNING, History, Status, earliest, first_status

# A block is this share of the steps so far, between the first two numbers. Near the target it may fall to the third.
BLOCK_SHARE, USUAL_BLOCK, LONGEST_BLOCK, SHORTEST_BLOCK = 0.3, 8, 64, 2
FIRST_BLOCK = 4
# It is then this share of the steps that the last block's rate would need, as the rate often rises.
FORETOLD_SHARE = 0.7
# The tolerance is measured again each time that the gap has fallen to this share.
RECHECK = 1e-3
MOST_CERTIFICATES = RECORDS
# The gap makes progress when it falls to this share. Without any, play ends once the steps have grown by a factor, and
# by a number: the first pair if rounding is to blame, and otherwise the second.
PROGRESS, AT_FLOOR, STALLED = 0.7, (1.25, 16), (4.0, 1000)
# A point within this many ulps of the best one no longer moves.
STILL_ULPS = 8
# After this share of a trial's steps, the gap must fall at a rate that would reach the target within them.
GRACE = 0.2
# The regrets are aimed at this share of what rounding leaves of the tolerance.
FINAL_SHARE = 0.95
# On a curved boundary a point is only as near to the answer as the root of the gap. So the default eps is undercut to
# the first share, if that takes under the second multiple of the steps, and under one more block.
POLISHED, POLISHING = 0.01, 1.5
# For a derivative, the steps may grow by this factor.
SHARPENING = 4.0
# Neither aims under this many allowances for rounding.
FLOOR = 4.0


class Limits(NamedTuple):
    max_steps: int
    is_trial: bool  # it ends early once the gap falls too slowly to reach eps within those steps
    is_sharp: bool = False  # it goes on towards the dtype's limit, to settle the active set for a derivative


class _Search(NamedTuple):
    state: Any  # of the steps
    best: Iterate
    regrets: Regrets  # of the best
    steps: Array
    gaps: Array  # (2,) after the first block and the last, whether or not the points had settled
    progress: Array  # (2,) the gap and the steps at the last progress
    travel: Travel
    stalled: Array
    at_floor: Array  # rounding is why
    escaped: Array
    ended: Array


class _Outer(NamedTuple):
    search: _Search
    certificate: Certificate
    extremes: Array  # (2,) the least and greatest payoff seen
    margin: Array
    trusts_ridge: Array  # (2,)
    history: History
    certificates: Array
    far: Array  # (2,) what the errors in the gradients may hide
    going: Array

    @property
    def near_rounding(self) -> Array:
        """That which another method's estimate would bear too."""
        return jnp.maximum(self.certificate.rounding, self.search.regrets.slip)

    @property
    def rounding(self) -> Array:
        allowances = jnp.maximum(self.near_rounding, self.far)
        return (allowances[0] + allowances[1]) / 2

    def near_gap(self, regrets: Array) -> Array:
        """The part of the regrets (2,) that far rounding cannot explain."""
        return packing.summed(jnp.maximum(regrets - tolerance.LEAST_DESIRED * self.far, 0))

    @property
    def target(self) -> Array:
        """For the sum of the regrets. Where far rounding leaves nothing of eps, the point can still be made exact."""
        left = self.certificate.tolerance.desired - 2 * self.rounding
        return jnp.maximum(FINAL_SHARE * left, self.near_rounding / 2)


class Loop(NamedTuple):
    scaled: ScaledGame
    steps: Steps
    limits: Limits
    request: Request
    origin: Pair  # the first u

    def search(self, outer: _Outer) -> _Search:
        """At least one block, and more until a certificate is due."""
        scaled, target = self.scaled._replace(margin=outer.margin), outer.target
        recheck = jnp.where(
            outer.certificates > 0, RECHECK * outer.search.gaps[1] * (not self.limits.is_sharp), jnp.inf
        )
        share = 0 if self.limits.is_sharp else POLISHED if self.request.eps is None else 1
        wish = jnp.minimum(jnp.maximum(share * target, FLOOR * outer.rounding), target)

        def block(carry: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
            old, length, reached = carry
            length = self.in_time(length, least=1)
            new = self.block(scaled, outer, old, length)
            gap, steps, rough = new.regrets.gap(outer.trusts_ridge), new.steps, new.gaps[1]
            reached = jnp.minimum(reached, jnp.where(gap <= target, steps, jnp.inf))
            last = (
                SHARPENING * (reached + USUAL_BLOCK)
                if self.limits.is_sharp
                else jnp.minimum(POLISHING * reached, reached + LONGEST_BLOCK)
            )
            is_polished = (gap <= wish) | (steps >= last)
            is_due = jnp.where(gap <= target, is_polished, (rough <= recheck) & (rough > target))
            needed = FORETOLD_SHARE * length * jnp.log(rough / wish) / jnp.log(old.gaps[1] / rough)
            usual = jnp.clip(jnp.ceil(BLOCK_SHARE * steps), USUAL_BLOCK, LONGEST_BLOCK)
            length = jnp.where(needed > 0, jnp.clip(jnp.ceil(needed), SHORTEST_BLOCK, usual), usual)
            length = jnp.minimum(length, self.limits.max_steps - steps)
            new = new._replace(ended=new.ended | (length <= 0))
            return new, jnp.where(is_due | new.ended, 0, length), reached

        def goes_on(carry: tuple[_Search, Array, Array]) -> Array:
            now, length, _ = carry
            has_time = self.request.allows(now.steps, now.gaps[1], outer.certificate.tolerance.eps)
            return (length > 0) & (has_time is True or has_time | (now.steps == steps))

        steps = outer.search.steps
        length = jnp.minimum(self.limits.max_steps - steps, jnp.where(steps > 0, USUAL_BLOCK, FIRST_BLOCK))
        first = outer.search, length.astype(steps.dtype), jnp.full_like(target, jnp.inf)
        end, untaken, _ = packing.while_loop(goes_on, block, first)
        return end if self.request.allowance is None else end._replace(ended=end.ended | (untaken > 0))

    def in_time(self, steps: Array, least: int = 0) -> Array:
        """As many of the steps as a time limit allows."""
        allowed = self.request.allowance
        return steps if allowed is None else jnp.minimum(steps, jnp.maximum(allowed, least).astype(steps.dtype))

    def block(self, scaled: ScaledGame, outer: _Outer, old: _Search, length: Array) -> _Search:
        state, iterate = self.steps.advance(scaled, old.state, length)
        steps, units, trust = old.steps + length, iterate.units, outer.trusts_ridge
        travel = old.travel.to(scaled, units, self.origin, steps)
        sizes, is_settled = travel.sizes, travel.is_settled
        found = regrets.measure(scaled, iterate, sizes)
        state, rough = self.steps.review(scaled, state, found.least(trust), steps), found.gap(trust)
        found = found._replace(
            by_ridge=jnp.where(is_settled, found.by_ridge, jnp.inf),
            by_reach=jnp.where(is_settled, found.by_reach, jnp.inf),
        )
        is_best = (found.gap(trust) <= old.regrets.gap(trust)) & ((rough < jnp.inf) | (old.steps == 0))
        best, kept = select(is_best, (iterate, found), (old.best, old.regrets))
        # An estimate grows with its point, so a point that is still on its way makes progress too.
        is_progress = (rough < PROGRESS * old.progress[0]) | (~is_settled.all() & (rough < jnp.inf))
        progress = jnp.where(is_progress, jnp.stack([rough, steps]), old.progress)

        moved, size = (
            jnp.stack([scaled.length(seat, pair[seat]) for seat in (0, 1)])
            for pair in (jax.tree.map(jnp.subtract, units, old.best.units), units)
        )
        is_still = jnp.all(moved <= STILL_ULPS * linalg.ulp(size) * size)
        at_floor = is_still | (outer.near_gap(kept.least(trust)) <= tolerance.LEAST_ACCEPTABLE * outer.near_rounding)
        factor, more = select(at_floor, jnp.array(AT_FLOOR, steps.dtype), jnp.array(STALLED, steps.dtype))
        stalled = steps > factor * progress[1] + more
        # Beyond this, the squares of lengths would soon leave the dtype's range.
        escaped = sizes.max() > linalg.tiny(sizes) ** -0.6 * jnp.maximum(jnp.sqrt(old.gaps[0]), 1)
        ended, first = stalled | escaped | (progress[0] == jnp.inf), jnp.where(old.steps == 0, rough, old.gaps[0])
        if self.limits.is_trial:
            due = first * (outer.target / first) ** (steps / self.limits.max_steps - GRACE)
            ended |= (outer.certificates > 0) & (PROGRESS * progress[0] > jnp.maximum(due, outer.target))
        return _Search(
            state,
            best,
            kept,
            steps,
            jnp.stack([first, rough]),
            progress,
            travel,
            stalled,
            at_floor & stalled,
            escaped,
            ended,
        )

    def certified(self, old: _Outer) -> _Outer:
        game, search = self.scaled.game, self.search(old)
        points, found = self.scaled._replace(margin=old.margin).points(search.best.units), search.regrets
        inside = game.X.inside(points[0]) & game.Y.inside(points[1])
        is_last = (found.gap(old.trusts_ridge) <= old.target) | search.ended
        units = search.best.units
        trusts = jnp.stack([endless.trusts_ridge(self.scaled, seat, units, found, is_last) for seat in (0, 1)])
        trusts &= old.trusts_ridge
        proofs, estimates = jnp.where(inside, jnp.stack([found.proofs, found.estimates(trusts)]), jnp.inf)
        extremes = old.extremes
        if self.request.eps is None and not (game.X.bounded and game.Y.bounded):
            seen = first_extremes(game, self.probes(units))
            extremes = jnp.stack([jnp.fmin(extremes[0], seen[0]), jnp.fmax(extremes[1], seen[1])])
        far = jnp.stack([regrets.hidden(self.scaled, seat, search.best, found.least(trusts)[seat]) for seat in (0, 1)])
        certificate, extremes = certify(
            game, self.request, points, extremes, proofs, estimates, found.slip, is_long=True, far=far
        )
        history = old.history.record(old.certificates, search.steps.astype(jnp.int32), *certificate.answer.bounds)
        # The point was outside, so its regrets mean nothing. With a wider margin, one more block gives one inside.
        search = search._replace(regrets=select(inside, found, _unknown(found.slip)))
        margin = jnp.where(inside, old.margin, 2 * old.margin)
        new = _Outer(search, certificate, extremes, margin, trusts, history, old.certificates + 1, far, old.going)
        is_open = (
            (search.regrets.gap(trusts) > new.target)
            & (~search.ended | ~inside)
            & jnp.isfinite(certificate.answer.value)
        )
        # A gap that passed a rough tolerance by chance has not been polished, and its ridge has not been tested.
        is_open |= ~is_last & ~(search.regrets.gap(trusts) > new.target)
        return new._replace(going=is_open & (new.certificates < MOST_CERTIFICATES))

    def refined(self, end: _Outer) -> Certificate:
        """After a stall, a curved player's estimate is worth as many steps again as it took to get there."""
        search, (answer, _, rounding) = end.search, end.certificate
        is_short = search.stalled & search.travel.is_settled & (answer.regrets > end.target / 2 + end.rounding)
        is_short &= ~end.certificate.tolerance.accepts(answer.gap, False) & jnp.isfinite(answer.gap)
        allowed = self.in_time(self.limits.max_steps - search.steps)
        steps, scaled = (
            jnp.where(is_short, jnp.minimum(search.progress[1], allowed), 0),
            self.scaled._replace(margin=end.margin),
        )
        finer = jnp.stack([endless.decrement(scaled, seat, search.best, steps[seat]) for seat in (0, 1)])
        finer += jnp.maximum(rounding, end.far)
        certified = answer.certified & ~jnp.any(finer < answer.regrets)
        return end.certificate._replace(
            answer=answer._replace(regrets=jnp.fmin(answer.regrets, finer), certified=certified)
        )

    def probes(self, units: Pair) -> Pair:
        """(P, n) Points across each set. Where it has no end, they are about as far out as the answer."""
        found = []
        for seat, (own, unit) in enumerate(zip(self.scaled.projections, units, strict=True)):
            draws = PROBE_SHARE * (2 * Noise(jnp.ones(2, jnp.uint32)).uniform((PROBES // 2, len(unit)), unit.dtype) - 1)
            scattered = jax.vmap(own.scatter)(jnp.concatenate([draws, -draws[:, ::-1]]))
            if not self.scaled.game.players[seat].region.bounded:
                reach = self.scaled.length(seat, unit - own.middle) * lax.rsqrt(len(unit) * self.scaled.metrics[seat])
                is_free = (own.recession(jnp.ones_like(unit)) != 0) & (own.recession(-jnp.ones_like(unit)) != 0)
                scattered = jnp.where(is_free & (reach > 0), unit + reach * (scattered - own.middle), scattered)
            found.append(jax.vmap(own.point)(scattered))
        return found[0], found[1]


def _fault(region: ConvexSet) -> Array:
    """A traced bound that is infinite passes for a finite one, and the steps are then not made for it."""
    return earliest(start_fault(region), first_status((region.bounded and region.unbounded().any(), Status.UNBOUNDED)))


def _unknown(slip: Array) -> Regrets:
    far = jnp.full(2, jnp.inf, slip.dtype)
    return Regrets(far, far, far, slip)


def begin(game: Game, start: Pair | None, steps: Steps, only_coupling: bool) -> tuple[ScaledGame, Iterate, Any]:
    scaled = ScaledGame.of(game)
    first = scaled.first(start)
    gradients = scaled.gradients(first.units)
    scaled = scaled._replace(metrics=equilibration.metrics(scaled, first.units, gradients, only_coupling))
    return scaled, first, steps.first(scaled, first, gradients)


def run(game: Game, request: Request, steps: Steps, limits: Limits, only_coupling: bool) -> Run:
    """Its memory is the best iterate, and the metrics."""
    scaled, first, state = begin(game, request.start, steps, only_coupling)
    loop, fault = Loop(scaled, steps, limits, request, first.units), earliest(_fault(game.X), _fault(game.Y))
    zero, no, far = jnp.zeros((), game.dtype), jnp.bool_(False), jnp.full(2, jnp.inf, game.dtype)
    search = _Search(state, first, _unknown(zero), zero, far, far.at[1].set(0), Travel.none(game.dtype), no, no, no, no)
    points = scaled.points(first.units)
    blank, history = Certificate.blank(points, zero), History.empty(RECORDS, game.dtype)
    extremes = first_extremes(game, loop.probes(first.units)) if request.eps is None else far
    start = _Outer(
        search,
        blank,
        extremes,
        scaled.margin,
        jnp.ones(2, bool),
        history,
        jnp.int32(0),
        jnp.zeros_like(far),
        scaled.sound,
    )
    end = packing.while_loop(lambda state: state.going & (fault == RUNNING), loop.certified, start)

    answer, levels, _ = certificate = loop.refined(end)
    is_final, is_blurred = (
        (levels.desired < 2 * rounding) & (answer.gap <= tolerance.LEAST_ACCEPTABLE * rounding)
        for rounding in (end.near_rounding, end.rounding)
    )
    at_floor = is_final | is_blurred | end.search.at_floor
    if request.eps is None and game.X.bounded and game.Y.bounded:
        is_exact = end.near_gap(answer.regrets) <= levels.acceptable
        widest = tolerance.loosest(request, jnp.where(is_exact, end.extremes[1] - end.extremes[0], 0))
        certificate = certificate._replace(tolerance=levels._replace(acceptable=jnp.fmax(levels.acceptable, widest)))
    solved = certificate.tolerance.accepts(answer.gap, at_floor & (not limits.is_trial))
    findings = Findings(fault, diverged=end.search.escaped & ~solved, solved=solved, at_floor=at_floor)
    evidence = [
        Evidence(own, needs_chords=not player.ridge.is_whole, uses_gradients=not player.ridge.is_whole)
        for player, own in zip(game.players, loop.probes(end.search.best.units), strict=True)
    ]
    answer, findings = checks.audit(game, certificate, evidence, findings, scaled.sound & jnp.isfinite(answer.gap))
    # A projection that was read from a test rests on that reading.
    answer = answer._replace(certified=answer.certified & (game.X.inequalities.concave and game.Y.inequalities.concave))
    count = end.search.steps.astype(jnp.int32)
    history = end.history.record(end.certificates - 1, count, *answer.bounds)
    solution = conclude(request, answer, findings, levels.eps, count, history)
    return Run(solution, (end.search.best.multipliers, scaled.metrics), is_final)
