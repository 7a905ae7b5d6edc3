"""Bilinear games on polytopes: the path of smoothed equilibria, followed by Newton steps in place of sampling."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.certify import tolerance
from rfpjax.certify.certificate import Answer
from rfpjax.certify.status import Findings, conclude
from rfpjax.certify.tolerance import Sizes, Tolerance
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import Run, Surrogate
from rfpjax.methods.derivatives import first_order_only
from rfpjax.methods.interior.flat_problem import Assessment, Problem
from rfpjax.numerics import linalg, lu
from rfpjax.numerics.flat_path import SPENT, Iterate
from rfpjax.numerics.interior_point import MAX_STEPS, Progress, follow
from rfpjax.solution import RECORDS, RUNNING, History, Solution, earliest

# A gap within this many times the allowance for rounding is as small as the dtype can be relied on to make it.
NOISE = 4
# The derivative is taken further along the path, at a gap of this many ulps, where the barrier bends it less.
POLISH_ULPS = 32
# Steps that ran out are to blame if the barrier still added this many times the rounding to the gap.
UNHINDERED = 100


class _Stop(NamedTuple):
    """A point with its reading, which is then worked out once."""

    point: Iterate
    assessment: Assessment


def _default(problem: Problem, request: Request, now: Assessment, payoff_range: Array) -> tuple[Tolerance, Pair]:
    """The default tolerance, and whether the point meets its acceptable and its desired level.

    In a wide set, rounding in the gradients keeps the proven gap above those at even the best float. The gap near the
    point must then meet them, and the proven one be down to its rounding.
    """
    ulp = linalg.ulp(now.value)
    # A side so long that its floats are a unit apart may stand for infinity. It must not set any tolerance.
    modest = problem.widths.max() * ulp < 1
    trusted, wide_rounding = (jnp.where(modest, size, 0) for size in (payoff_range, now.rounding))
    levels = Tolerance.default(Sizes(now.terms, jnp.abs(now.value), payoff_range, zero=ulp**2 * trusted))
    # A payoff with no range is solved by any point, and rounding is all that is left of its gap.
    is_level = modest & (payoff_range == 0)
    loosest = jnp.where(is_level, jnp.inf, tolerance.loosest(request, jnp.maximum(payoff_range, jnp.abs(now.value))))
    banded = jnp.minimum(NOISE * now.implied_slack, tolerance.loosest(request, now.terms))

    def meets(level: Array) -> Array:
        level = jnp.where(is_level, POLISH_ULPS * ulp * jnp.minimum(now.terms + ulp, 1), 0.9 * level)
        near = jnp.maximum(level, NOISE * now.near_rounding)
        proven = jnp.minimum(near + banded + NOISE * wide_rounding, loosest)
        return (now.gap <= level) | ((now.near_gap <= near) & (now.gap <= proven))

    # Steps are cheap here, so where the terms cancel they go on to the default's share of the value itself.
    finer = jnp.clip(tolerance.loosest(request, jnp.abs(now.value)), levels.desired / tolerance.VALUES, levels.desired)
    return levels, (meets(levels.acceptable), meets(finer))


def run(game: Game, request: Request, max_steps: int | None = None) -> Run:
    problem = Problem.of(game)
    path, size, constant = problem.path, problem.size, game.constant()
    fault, ulp = earliest(game.X.fault(), game.Y.fault()), linalg.ulp(size)
    payoff_range = problem.payoff_range() if request.eps is None else jnp.ones_like(size)
    least_mu = jnp.zeros_like(size) if request.temperature is None else request.temperature / size

    def feasible(now: Assessment) -> Array:
        x, y = problem.points(now.z)
        return game.X.inside(x) & game.X.meets_equalities(x) & game.Y.inside(y) & game.Y.meets_equalities(y)

    def compare(now: Assessment) -> tuple[Array, Pair]:
        """The eps, whether the point may be called converged, and whether no further step is worth taking."""
        if request.eps is None:
            levels, reached = _default(problem, request, now, payoff_range)
            return size * levels.eps, reached
        desired = Tolerance.stated(request.eps, constant + size * now.value).desired / size
        return request.eps, (now.gap <= desired, now.gap <= 0.9 * desired)

    def error(stop: _Stop) -> Array:
        """-inf when the work is done. A good point has a negative error, so it ranks above any other."""
        point, now = stop
        if request.temperature is None:
            good, final = compare(now)[1]
            rank = jnp.where(good, -1 / (now.near_gap + linalg.tiny(size)), now.gap)
            rank = jnp.where(final, -jnp.inf, rank)
        else:
            off_path = jnp.max(
                jnp.abs(point.slack * point.multiplier / least_mu - 1), where=path.facets.barred, initial=0
            )
            rank = jnp.maximum(
                off_path, jnp.abs(path.residuals(point)[0]).max() / (1 + jnp.abs(point.multiplier).max())
            )
            rank = jnp.where(rank <= ulp**0.6, -jnp.inf, rank)
        return jnp.where(feasible(now) & ~jnp.isnan(rank), rank, jnp.inf)

    def alive(stop: _Stop) -> Array:
        spent = SPENT * stop.assessment.near_rounding + ulp**4 if request.temperature is None else 0
        return (path.barrier_gap(stop.point) > spent) & (fault == RUNNING)

    def note(progress: Progress[_Stop]) -> History:
        best = progress.best.assessment
        lower, upper = (constant + size * end for end in (best.value - best.regrets[0], best.value + best.regrets[1]))
        return progress.notes.record(progress.steps - 1, progress.steps, lower, upper)

    def step(stop: _Stop) -> _Stop:
        point = problem.step(stop.point, least_mu)
        return _Stop(point, problem.assess(point))

    first, history = path.first(jnp.maximum(least_mu, 0.1)), History.empty(RECORDS, size.dtype)
    end = follow(
        _Stop(first, problem.assess(first)),
        step,
        error,
        -jnp.inf,
        alive,
        max_steps=max_steps or MAX_STEPS,
        notes=history,
        note=note,
        allows=lambda at: request.allows(at.steps, size * at.best.assessment.gap),
    )

    best = end.best.assessment
    x, y = problem.points(best.z)
    value, inside = game.payoff(x, y), feasible(best)
    # The value is a sum of rounded terms, and both bounds are measured from it.
    regrets = size * (best.regrets + ulp * jnp.maximum(best.terms - jnp.abs(best.value), 0) / 2)
    answer = Answer((x, y), value, regrets, inside)
    # With no inequality left, each set is a single point.
    done = (end.error < 0) | (inside & ~path.facets.barred.any())
    short = end.capped & (
        path.barrier_gap(end.point.point) > UNHINDERED * best.near_rounding + 2 * _floor(problem, least_mu)
    )
    findings = Findings(fault, solved=done, at_floor=~short)
    history = end.notes.record(end.steps - 1, end.steps, *answer.bounds)
    return Run(conclude(request, answer, findings, compare(best)[0], end.steps, history), end.best.point)


def _floor(problem: Problem, least_mu: Array) -> Array:
    """The barrier's gap at the point where the path is to end."""
    return least_mu * problem.path.facets.barred.sum()


def surrogate(game: Game, request: Request, solution: Solution, point: Iterate) -> Surrogate:
    """One Newton step on the barrier's equations, whose residuals carry the change in the problem."""
    problem, point = Problem.of(lax.stop_gradient(game)), lax.stop_gradient(point)
    path = problem.path
    if request.temperature is None:
        tolerance = NOISE * (now := problem.assess(point)).near_rounding + POLISH_ULPS * linalg.ulp(now.z) * now.terms
        point = path.follow(point, lambda p: problem.assess(p).near_gap, tolerance + linalg.ulp(now.z) ** 2).best
    system = path.system(point)
    once = first_order_only(game, request.temperature, dtype=game.dtype)
    owner = jnp.concatenate(
        [jnp.full(len(part.rows), sign, game.dtype) for part, sign in zip(problem.parts, (1, -1), strict=True)]
    )
    owner = jnp.concatenate(
        [owner, *[jnp.where(jnp.arange(len(point.z)) < len(solution.x), 1, -1).astype(game.dtype)] * 2]
    )

    def function(game: Game, asked: Request) -> tuple[Array, Array, Array]:
        moved = Problem.of(game)
        mu = 0 if asked.temperature is None else asked.temperature / problem.size
        changes = (*moved.path.residuals(point), point.slack * point.multiplier - mu)
        dual, primal, excess = (once * (change - lax.stop_gradient(change)) for change in changes)
        move = path.newton(point, system, functools.partial(lu.solve, system.matrix), dual, primal, excess)
        carried = jnp.concatenate([solution.x, solution.y]) + problem.widths * (
            moved.origin - lax.stop_gradient(moved.origin)
        )
        x, y = problem.split(carried + problem.widths * move.z)
        if asked.temperature is not None:
            return x, y, game.payoff(x, y)
        return x, y, game.payoff(*problem.split(carried)) + problem.size * jnp.sum(owner * point.multiplier * primal)

    return function
