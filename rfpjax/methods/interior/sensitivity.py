"""Derivatives on the curved route: one Newton step, whose residuals carry the change in the game."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Request
from rfpjax.methods.base import Surrogate
from rfpjax.methods.derivatives import borrowed, first_order_only
from rfpjax.methods.interior import curved, routes
from rfpjax.methods.interior.constraints import ConeVector, ConstraintModel, Shear
from rfpjax.methods.interior.direction import Direction
from rfpjax.methods.interior.kkt import Unknowns
from rfpjax.methods.interior.line_search import line_search
from rfpjax.methods.interior.problem import SIGNS, BarrierProblem
from rfpjax.methods.interior.smoothing import SmoothedPayoff
from rfpjax.methods.interior.state import State
from rfpjax.numerics import linalg, lu
from rfpjax.solution import Solution, Status

T = TypeVar("T")
# Each about squares the distance from the path.
CENTRING_STEPS = 4


def _problem(
    game: Game, weights: tuple[ConeVector, ...], large: int | None, shears: Sequence[Shear | None]
) -> BarrierProblem:
    x, y = (ConstraintModel.of(*parts) for parts in zip((game.X, game.Y), weights, shears, strict=True))
    return BarrierProblem(SmoothedPayoff(game.payoff), (x, y), large)


@jax.custom_jvp
def _tangent(value: Array, factor: Array) -> Array:
    """Zeros, whose derivative is that of `value` times `factor`."""
    return jnp.zeros_like(value)


_tangent.defjvps(lambda change, _, value, factor: factor * change, None)


def _centred(request: Request, problem: BarrierProblem, state: State) -> Direction:
    """Newton's equations at the answer. A matrix inequality has its true curvature in them only on the path itself."""

    def direction(state: State) -> Direction:
        return curved.direction_of(request, problem, state, state.mu, jnp.bool_(True))

    def centre(_: Array, state: State) -> State:
        found = direction(state)
        step = line_search(found, found.max_step, state.gradients, state.mu + state.certificate.rounding)
        return state._replace(point=step.point, gradients=step.derivatives.gradients)

    if any(multipliers.matrices for multipliers in state.point.multipliers):
        state = lax.fori_loop(0, CENTRING_STEPS, centre, state)
    if request.temperature is not None:
        return direction(state)
    return direction(state).settled(state.mu, curved.proximals_of(problem, state, state.mu, jnp.bool_(True)))


def surrogate(game: Game, request: Request, solution: Solution, memory: curved.Memory) -> Surrogate:
    state, weights = lax.stop_gradient(memory)
    large, point = routes.large_seat(game), state.point
    once = first_order_only(game, request.temperature, dtype=game.dtype)
    problem = _problem(lax.stop_gradient(game), weights, large, (None, None))
    direction = _centred(request._replace(temperature=lax.stop_gradient(request.temperature)), problem, state)

    shears = [scaling.model.shear for scaling in direction.scalings]

    def change(tree: T) -> T:
        return jax.tree.map(lambda leaf: _tangent(leaf, once), tree)

    def function(game: Game, asked: Request) -> tuple[Array, Array, Array]:
        moved, rights, shifts, cost = _problem(game, weights, large, shears), [], [], jnp.zeros((), game.dtype)
        for player, vector in zip(game.players, point.vectors, strict=True):
            fixed, values = player.region.equalities()[3:]
            shifts.append(linalg.pad(change(jnp.where(fixed, values, 0)), len(vector)))
        carried = direction.start._replace(vectors=jax.tree.map(jnp.add, direction.start.vectors, tuple(shifts)))
        residuals = change(moved.residuals(carried, moved.derivatives(carried.vectors, carried.kinks)))
        for seat, (model, scaling) in enumerate(zip(moved.models, direction.scalings, strict=True)):
            slacks, primal_residual = change(
                (model.slacks(carried.vectors[seat]), model.primal_residual(carried.vectors[seat]))
            )
            # The value's derivative is taken at the answer as it is, so that it needs no Newton step.
            vector = point.vectors[seat] + shifts[seat]
            lagrangian = jnp.sum(point.eq_multipliers[seat] * model.primal_residual(vector))
            lagrangian -= point.multipliers[seat].inner(model._replace(shear=None).slacks(vector))
            cost += SIGNS[seat] * change(lagrangian)
            rise, lag = -scaling.bounds.root * (scaling.bounds.root * slacks.bounds), -scaling.scaled(slacks)
            if asked.temperature is not None:
                warming = change(scaling.asks(scaling.targets(asked.temperature), jnp.bool_(True)))
                rise, lag = rise + warming[0], lag + warming[1]
            push = jnp.where(scaling.model.free, scaling.model.from_bounds(scaling.vector, rise), 0)
            rights.append(Unknowns(push - residuals[seat], -primal_residual, lag))
        moves = direction.kkt.solve(rights, functools.partial(lu.solve, direction.kkt.system.matrix))
        held = tuple(found + shift[: len(found)] for found, shift in zip((solution.x, solution.y), shifts, strict=True))
        x, y = (found + move.vector[: len(found)] for found, move in zip(held, moves, strict=True))
        if asked.temperature is not None:
            return x, y, game.payoff(x, y)
        # On a kink, the value's gradient is that of the pieces' combination, and not of either piece.
        value = change(moved.payoff.value(held, point.kinks)[0]) if point.kinks else game.payoff(*held)
        return x, y, value + cost

    return function


def beside(game: Game, request: Request, solution: Solution) -> Surrogate:
    """The surrogate for another method's answer, from which a few steps reach the path. NaN if they do not."""
    asked = request._replace(eps=None, start=lax.stop_gradient((solution.x, solution.y)))
    near, memory, _ = curved.run(lax.stop_gradient(game), asked)
    reached = near.converged | (near.gap <= solution.gap) | (near.status == Status.PRECISION_LIMIT.value)
    return borrowed(lambda found: surrogate(game, request, found, memory), solution, near, reached)
