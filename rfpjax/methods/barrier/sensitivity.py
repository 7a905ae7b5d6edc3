"""Derivatives on the curved route: one Newton step, whose residuals carry the change in the game."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Request
from rfpjax.methods.barrier import curved, routes
from rfpjax.methods.barrier.arena import Arena, Faces, Shear
from rfpjax.methods.barrier.course import SIGNS, Course
from rfpjax.methods.barrier.newton import Unknowns
from rfpjax.methods.barrier.softening import Softened
from rfpjax.methods.barrier.state import State
from rfpjax.methods.barrier.stepping import Direction, land
from rfpjax.methods.base import Surrogate
from rfpjax.methods.derivatives import borrowed, first_order_only
from rfpjax.numerics import linalg, lu
from rfpjax.solution import Solution, Status

T = TypeVar("T")
# Each about squares the distance from the path.
CENTRING_STEPS = 4


def _course(game: Game, weights: tuple[Faces, ...], large: int | None, shears: Sequence[Shear | None]) -> Course:
    x, y = (Arena.of(*parts) for parts in zip((game.X, game.Y), weights, shears, strict=True))
    return Course(Softened(game.payoff), (x, y), large)


@jax.custom_jvp
def _tangent(value: Array, factor: Array) -> Array:
    """Zeros, whose derivative is that of `value` times `factor`."""
    return jnp.zeros_like(value)


_tangent.defjvps(lambda change, _, value, factor: factor * change, None)


def _centred(request: Request, course: Course, state: State) -> Direction:
    """Newton's equations at the answer. A matrix wall has its true curvature in them only on the path itself."""

    def direction(state: State) -> Direction:
        return curved.direction_of(request, course, state, state.mu, jnp.bool_(True))

    def centre(_: Array, state: State) -> State:
        found = direction(state)
        landing = land(found, found.room, state.gradients, state.mu + state.verdict.rounding)
        return state._replace(point=landing.point, gradients=landing.slopes.gradients)

    state = state._replace(damping=jax.tree.map(jnp.zeros_like, state.damping))
    if any(prices.matrices for prices in state.point.prices):
        state = lax.fori_loop(0, CENTRING_STEPS, centre, state)
    return direction(state)


def surrogate(game: Game, request: Request, solution: Solution, memory: curved.Memory) -> Surrogate:
    state, weights = lax.stop_gradient(memory)
    large, point = routes.large_seat(game), state.point
    once = first_order_only(game, request.temperature, dtype=game.dtype)
    course = _course(lax.stop_gradient(game), weights, large, (None, None))
    direction = _centred(request._replace(temperature=lax.stop_gradient(request.temperature)), course, state)

    shears = [contact.arena.shear for contact in direction.contacts]

    def change(tree: T) -> T:
        return jax.tree.map(lambda leaf: _tangent(leaf, once), tree)

    def function(game: Game, asked: Request) -> tuple[Array, Array, Array]:
        moved, rights, shifts, cost = _course(game, weights, large, shears), [], [], jnp.zeros((), game.dtype)
        for player, vector in zip(game.players, point.vectors, strict=True):
            pinned, values = player.region.pinned()
            shifts.append(linalg.pad(change(jnp.where(pinned, values, 0)), len(vector)))
        carried = direction.start._replace(vectors=jax.tree.map(jnp.add, direction.start.vectors, tuple(shifts)))
        residuals = change(moved.residuals(carried, moved.slopes(carried.vectors, carried.blends)))
        for seat, (arena, contact) in enumerate(zip(moved.arenas, direction.contacts, strict=True)):
            slacks, drift = change((arena.slacks(carried.vectors[seat]), arena.drift(carried.vectors[seat])))
            # The value's derivative is taken at the answer as it is, so that it needs no Newton step.
            vector = point.vectors[seat] + shifts[seat]
            priced = jnp.sum(point.levels[seat] * arena.drift(vector))
            priced -= point.prices[seat].inner(arena._replace(shear=None).slacks(vector))
            cost += SIGNS[seat] * change(priced)
            rise, lag = -contact.bounds.root * (contact.bounds.root * slacks.bounds), -contact.scaled(slacks)
            if asked.temperature is not None:
                warming = change(contact.asks(contact.aims(asked.temperature), jnp.bool_(True)))
                rise, lag = rise + warming[0], lag + warming[1]
            push = jnp.where(contact.arena.free, contact.arena.from_bounds(contact.vector, rise), 0)
            rights.append(Unknowns(push - residuals[seat], -drift, lag))
        moves = direction.equations.solve(rights, functools.partial(lu.solve, direction.equations.system.matrix))
        held = tuple(found + shift[: len(found)] for found, shift in zip((solution.x, solution.y), shifts, strict=True))
        x, y = (found + move.vector[: len(found)] for found, move in zip(held, moves, strict=True))
        if asked.temperature is not None:
            return x, y, game.payoff(x, y)
        # On a kink, the value's slope is that of the blend, and not of either piece.
        value = change(moved.payoff.value(held, point.blends)[0]) if point.blends else game.payoff(*held)
        return x, y, value + cost

    return function


def beside(game: Game, request: Request, solution: Solution) -> Surrogate:
    """The surrogate for another method's answer, from which a few steps reach the path. NaN if they do not."""
    asked = request._replace(eps=None, start=lax.stop_gradient((solution.x, solution.y)))
    near, memory = curved.run(lax.stop_gradient(game), asked)
    reached = near.converged | (near.gap <= solution.gap) | (near.status == Status.PRECISION_LIMIT.value)
    return borrowed(lambda found: surrogate(game, request, found, memory), solution, near, reached)
