"""Derivatives on the curved route: one Newton step, whose residuals carry the change in the game."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import Surrogate
from rfpjax.methods.derivatives import borrowed, first_order_only, tangent
from rfpjax.methods.interior import curved, newton, routes
from rfpjax.methods.interior.constraints import ConeVector, ConstraintModel
from rfpjax.methods.interior.direction import Direction
from rfpjax.methods.interior.kkt import Unknowns
from rfpjax.methods.interior.line_search import line_search
from rfpjax.methods.interior.problem import SIGNS, BarrierProblem, in_float64
from rfpjax.methods.interior.regularisation import Proximal
from rfpjax.methods.interior.smoothing import SmoothedPayoff
from rfpjax.methods.interior.state import State
from rfpjax.numerics import linalg, lu
from rfpjax.solution import Solution, Status

T = TypeVar("T")
Proximals = Sequence[Proximal | None]
# Each about squares the distance from the path.
CENTRING_STEPS = 4


def _problem(game: Game, weights: tuple[ConeVector, ...]) -> BarrierProblem:
    x, y = (ConstraintModel.of(*parts) for parts in zip((game.X, game.Y), weights, strict=True))
    return BarrierProblem(SmoothedPayoff(game.payoff), (x, y), routes.large_seat(game))


def _centred(problem: BarrierProblem, temperature: Array | None, state: State, proximals: Proximals) -> Direction:
    """Newton's equations at the answer. A matrix inequality has its true curvature in them only on the path itself."""

    def direction(state: State) -> Direction:
        return newton.direction_of(problem, temperature, state, state.mu, proximals, jnp.bool_(True))

    def centre(_: Array, state: State) -> State:
        found = direction(state)
        step = line_search(found, found.max_step, state.gradients, state.mu + state.certificate.rounding)
        return state._replace(point=step.point, gradients=step.derivatives.gradients)

    if any(multipliers.matrices for multipliers in state.point.multipliers):
        state = lax.fori_loop(0, CENTRING_STEPS, centre, state)
    return direction(state) if temperature is not None else direction(state).settled(state.mu, proximals)


def surrogate(game: Game, request: Request, solution: Solution, memory: curved.Memory) -> Surrogate:
    state, weights = lax.stop_gradient(memory)
    problem, heat = _problem(lax.stop_gradient(game), weights), lax.stop_gradient(request.temperature)
    proximals = curved.proximals_of(problem, state, curved.sizes_of(problem, state), state.mu, jnp.bool_(True))
    still = (
        heat,
        state,
        proximals,
        (solution.x, solution.y),
        jax.tree.leaves((game, request.temperature)),
    )
    return lambda moved, asked: in_float64(
        _moved_answer, game, [problem, _problem(moved, weights)], asked.temperature, *still
    )


def _moved_answer(
    problem: BarrierProblem,
    moved: BarrierProblem,
    moved_temperature: Array | None,
    temperature: Array | None,
    state: State,
    proximals: Proximals,
    answer: Pair,
    inputs: Sequence[Array],
) -> tuple[Array, Array, Array]:
    """x, y and the value for the `moved` problem, to first order. A wrong second derivative, in the solved
    problem's `inputs`, is NaN."""
    once = first_order_only(inputs, dtype=state.mu.dtype)
    direction, point, payoff = _centred(problem, temperature, state, proximals), state.point, moved.payoff.payoff
    x, y = (own._replace(shear=c.model.shear) for own, c in zip(moved.models, direction.scalings, strict=True))
    moved, rights, shifts, cost = moved._replace(models=(x, y)), [], [], jnp.zeros_like(once)

    def change(tree: T) -> T:
        return jax.tree.map(lambda leaf: tangent(leaf, once), tree)

    for model, vector in zip(moved.models, point.vectors, strict=True):
        fixed, values = model.region.equalities()[3:]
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
        if moved_temperature is not None:
            warming = change(scaling.asks(scaling.targets(moved_temperature), jnp.bool_(True)))
            rise, lag = rise + warming[0], lag + warming[1]
        push = jnp.where(scaling.model.free, scaling.model.from_bounds(scaling.vector, rise), 0)
        rights.append(Unknowns(push - residuals[seat], -primal_residual, lag))
    moves = direction.kkt.solve(rights, functools.partial(lu.solve, direction.kkt.system.matrix))
    held = answer[0] + shifts[0][: len(answer[0])], answer[1] + shifts[1][: len(answer[1])]
    new_x, new_y = (found + move.vector[: len(found)] for found, move in zip(held, moves, strict=True))
    if temperature is not None:
        return new_x, new_y, payoff(new_x, new_y)
    # On a kink, the value's gradient is that of the pieces' combination, and not of either piece.
    value = change(moved.payoff.value(held, point.kinks)[0]) if point.kinks else payoff(*held)
    return new_x, new_y, value + cost


def beside(game: Game, request: Request, solution: Solution) -> Surrogate:
    """The surrogate for another method's answer, from which a few steps reach the path. NaN if they do not."""
    asked = request._replace(eps=None, start=lax.stop_gradient((solution.x, solution.y)))
    near, memory, _ = curved.run(lax.stop_gradient(game), asked, is_sharp=True)
    reached = near.converged | (near.gap <= solution.gap) | (near.status == Status.PRECISION_LIMIT.value)
    return borrowed(lambda found: surrogate(game, request, found, memory), solution, near, reached)
