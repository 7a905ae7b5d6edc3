"""How much each player could gain by moving alone, read from the multipliers."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify import gradient_error
from rfpjax.certify.certificate import Minorant
from rfpjax.game import Game, Pair
from rfpjax.methods.interior.constraints import ConeVector, ConstraintModel
from rfpjax.methods.interior.direction import Direction
from rfpjax.methods.interior.line_search import Step
from rfpjax.methods.interior.problem import SIGNS, BarrierProblem, Errors
from rfpjax.numerics import linalg

# A quadratic loss gains half of the decrement. The rest allows for curvature that fades along the way.
BEND_MARGIN = 2.0
# A curved inequality lends its curvature only while its multiplier keeps this share.
CURVED_SHARE = 0.5
# A slack can be this many times the largest seen, or as many times as there are inequalities.
UNSEEN_SLACK = 8
# A residual under this many times the gradient's error is rounding.
ROUNDING_ERRORS = 4


def complementarity_gap(problem: BarrierProblem, step: Step) -> Array:
    """(2,) The regrets if the multipliers balanced the gradients exactly."""
    walls = jnp.stack(
        [multipliers.inner(slacks) for multipliers, slacks in zip(step.point.multipliers, step.slacks, strict=True)]
    )
    return walls + _kinks(problem, step)


def _kinks(problem: BarrierProblem, step: Step, changes: Sequence[tuple[Array, Array]] | None = None) -> Array:
    total = jnp.zeros(2, step.length.dtype)
    for index, local in enumerate(problem.payoff.at(step.point.kinks, step.derivatives.pieces)):
        load, shortfall = (
            jnp.abs(step.derivatives.loads[index]),
            local.shortfall(None if changes is None else changes[index]),
        )
        owners = jnp.array([seat in problem.payoff.seats[index] for seat in (0, 1)])
        total += jnp.where(owners, jnp.sum(jnp.where(load > 0, load * shortfall, 0)), 0)
    return total


def _infeasibility(model: ConstraintModel, vector: Array, eq_multipliers: Array) -> Array:
    return jnp.sum(jnp.abs(eq_multipliers) * (jnp.abs(model.primal_residual(vector)) + model.region.equalities().slack))


def gradient_errors(game: Game, direction: Direction, step: Step, extents: Pair, rounding: Array) -> Errors:
    """Along a coordinate with no end and no curvature, an estimate looks no further than the `rounding` allows for."""
    problem, found = direction.kkt.problem, []
    for player, model, bends, extent in zip(
        game.players, problem.models, direction.kkt.hessian_diagonals, extents, strict=True
    ):
        if (error := gradient_error.measure(player, problem.points(step.point.vectors))) is not None:
            error = jnp.where(model.free & (~model.unbounded | (bends > 0)), linalg.pad(error, model.size), 0)
            error = gradient_error.beyond(error, jnp.where(model.unbounded, jnp.inf, extent), rounding)
        found.append(error)
    return found


def proofs(problem: BarrierProblem, step: Step, errors: Errors) -> Array:
    """(2,) By weak duality: what the multipliers cost, and the most that the dual residual gains across the set.

    It is infinite for a set whose inequalities are not known to be concave, or that has no end where the gradient
    leads.
    """
    point, found = step.point, []
    for seat, (model, residual) in enumerate(
        zip(problem.models, problem.dual_residuals(point, step.derivatives), strict=True)
    ):
        vector, multipliers, slacks = point.vectors[seat], point.multipliers[seat], step.slacks[seat]
        bound, gap = jnp.full_like(step.length, jnp.inf), model.region.inequalities.enclosing_gap
        error = errors[seat]
        if gap is not None:
            bound = Minorant(vector, residual, multipliers.inner(slacks), error).regret(gap)
        if gap is not None and len(multipliers.bounds):
            # Where the enclosing set has the same bounds it knows them better, as it sees which one is far.
            only = jax.tree.map(jnp.zeros_like, multipliers)._replace(bounds=multipliers.bounds)
            rest = multipliers._replace(bounds=0 * multipliers.bounds).inner(slacks)
            bound = jnp.minimum(bound, Minorant(vector, residual + model.push(vector, only), rest, error).regret(gap))
        level = jnp.all((step.derivatives.gradients[seat] == 0) & (error is None or error == 0))
        found.append(jnp.where(level, 0, bound + _infeasibility(model, vector, point.eq_multipliers[seat])))
    # A point that is off its equalities may have gained by it, so its rival's best response bounds the value less well.
    primal_residuals = [
        jnp.sum(jnp.abs(n * a.primal_residual(v)))
        for a, v, n in zip(problem.models, point.vectors, point.eq_multipliers, strict=True)
    ]
    proof = jnp.stack(found) + jnp.stack(primal_residuals[::-1]) + _kinks(problem, step)
    return jnp.where(_kinks_are_convex(problem, step) & ~jnp.isnan(proof), proof, jnp.inf)


def _kinks_are_convex(problem: BarrierProblem, step: Step) -> Array:
    """(2,) The pieces lie below a loss only if the loss rises with a convex kink, and falls with a concave one."""
    sound = [jnp.bool_(True)] * 2
    for kink, seats, load in zip(problem.payoff.kinks, problem.payoff.seats, step.derivatives.loads, strict=True):
        for seat in seats:
            sound[seat] &= jnp.all(SIGNS[seat] * kink.sign * load >= 0)
    return jnp.stack(sound)


def _cancelling(problem: BarrierProblem, step: Step, widths: Pair) -> Array:
    """(2,) A kink that bends a loss the wrong way must be cancelled by another. Off a single piece, the two together
    may have a gradient that the loss has not, which counts across the set."""
    total, payoff = jnp.zeros(2, step.length.dtype), problem.payoff
    parts = (
        payoff.kinks,
        payoff.seats,
        step.point.kinks,
        step.derivatives.loads,
        problem.shifts(step.point, widths),
    )
    for kink, seats, multipliers, load, shifts in zip(*parts, strict=True):
        spurious = (1 - multipliers.shares.max(0)) * (
            jnp.sqrt(jnp.abs(shifts).max()) if kink.is_norm else jnp.abs(shifts).max()
        )
        for seat in seats:
            total = total.at[seat].add(jnp.sum(jnp.maximum(-SIGNS[seat] * kink.sign * load, 0) * spurious))
    return total


def estimates(
    direction: Direction, step: Step, seen: Sequence[ConeVector], extents: Sequence[Array], reaches: Sequence[Array]
) -> Array:
    """(2,) From each player's Newton step towards its best response, with the rival standing still.

    That step finds multipliers which balance the gradient, given the curvature. If they are positive, the regret is
    what they cost plus what the step gains, exactly so where all is quadratic. `seen` holds the largest slacks so far,
    and `reaches` how far to look along a coordinate with no end.
    """
    problem, found = direction.kkt.problem, []
    x, y = (jnp.where(problem.models[seat].unbounded, reaches[seat], extents[seat]) for seat in (0, 1))
    for seat, (scaling, change, move) in enumerate(
        zip(direction.scalings, direction.changes, direction.moves, strict=True)
    ):
        model, shares = scaling.model, change.multiplier_shares
        cost = scaling.multipliers.inner(step.slacks[seat]) + change.multipliers.inner(step.slacks[seat])
        # A multiplier that falls too far is raised again, at the cost of the largest slack that it may have.
        beyond = model.rates(scaling.vector, reaches[seat])
        bounds, rows = (max(UNSEEN_SLACK, len(largest)) * largest for largest in seen[seat][:2])
        largest = jnp.where(beyond != 0, jnp.abs(beyond), bounds), rows
        for own, share, curved, most in zip(
            scaling.multipliers[:2], shares[:2], model.curved[:2], largest, strict=True
        ):
            lack = own * jnp.maximum(CURVED_SHARE * curved - 1 - share, 0)
            cost += jnp.max(jnp.where(lack > 0, lack * most, 0), initial=0)
        for share, curved in zip(shares.matrices, model.curved.matrices, strict=True):
            cost = jnp.where(1 + share[0] >= CURVED_SHARE * curved[0], cost, jnp.inf)
        # Where the equations are singular to working precision, the step leaves a dual residual, which counts across
        # the set. It cannot leave more than it found: beyond that, this sum shows only its own rounding.
        before = direction.kkt.residuals[seat]
        left = before + direction.hessian_products[seat] + linalg.dot(move.eq_multipliers, model.A_eq)
        left = jnp.where(model.free, left - model.push(scaling.vector, change.multipliers), 0)
        error = direction.kkt.errors[seat]
        across = jnp.sum(jnp.abs(jnp.stack([left, before, *([] if error is None else [error])])) * (x, y)[seat], 1)
        gain = jnp.abs(jnp.sum(move.vector * direction.hessian_products[seat]))
        regret = jnp.maximum(cost, 0) + BEND_MARGIN * gain + jnp.minimum(across[0], across[1])
        if error is not None:
            # In a wide set, the step that rounding alone asks for goes far past the walls.
            is_rounding = (across[1] < ROUNDING_ERRORS * across[2]) & ~model.unbounded.any()
            plain = scaling.multipliers.inner(step.slacks[seat]) + BEND_MARGIN * across[1]
            regret = jnp.where(is_rounding, jnp.fmin(regret, plain), regret)
        multipliers = direction.start.eq_multipliers[seat] + move.eq_multipliers
        found.append(regret + _infeasibility(model, scaling.vector, multipliers))
    estimate = jnp.stack(found) + _kinks(problem, step, direction.kink_changes) + _cancelling(problem, step, (x, y))
    return jnp.where(jnp.isnan(estimate), jnp.inf, estimate)
