"""The derivative: one Newton step at the path's end, whose residuals carry the change in the game.

There each inequality's slack or multiplier is 0 to about twelve digits, so the step is that of the true active set.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.certify.duality import split
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import Surrogate
from rfpjax.methods.derivatives import first_order_only, tangent
from rfpjax.methods.interior.quadratic.passes import Memory
from rfpjax.methods.interior.quadratic.problem import Problem
from rfpjax.numerics import backend, linalg, lu
from rfpjax.numerics.constraints import Walls
from rfpjax.numerics.pytree import joined
from rfpjax.solution import Solution
from rfpjax.tracing.widened import precisely


def surrogate(game: Game, request: Request, solution: Solution, memory: Memory) -> Surrogate:
    solved = Problem.of(game)

    def of(function: Callable[..., Any], moved: Problem, solved: Problem, memory: Memory, *rest: Any) -> Any:
        def run(_: None, moved: Problem, solved: Problem, memory: Memory, inputs: Any, *rest: Any) -> Any:
            return function(_Step.of(moved, solved, memory, inputs), *rest)

        return precisely(run, False, None, moved, *lax.stop_gradient((solved, memory)), jax.tree.leaves(solved), *rest)

    # The value's second derivative passes through the multipliers, as it does through the answer.
    multipliers = jax.custom_jvp(lambda solved, memory: memory.point.multiplier)

    @multipliers.defjvp
    @backend.keeping_settings
    def rule(primals: tuple[Problem, Memory], tangents: Any) -> tuple[Array, Array]:
        changes = jax.jvp(lambda moved: of(_Step.multipliers, moved, *primals), primals[:1], tangents[:1])[1]
        return primals[1].point.multiplier, changes

    found = (solution.x, solution.y), multipliers(solved, memory)
    return lambda moved, _: of(_Step.answer, Problem.of(moved), solved, memory, *found)


class _Step(NamedTuple):
    """Its residuals and moves are zeros, whose derivatives are those in the `moved` problem."""

    moved: Problem
    memory: Memory
    matrix: Array
    normals: Array
    shift: Array  # of the fixed coordinates
    bounds: Array  # (2, n) the stiffness of the lower and the upper
    dual: Array
    move: Array
    prices: Array  # the move in the rows' multipliers

    @staticmethod
    def of(moved: Problem, solved: Problem, memory: Memory, inputs: Sequence[Array]) -> _Step:
        """A wrong second derivative, in the solved problem's `inputs`, is NaN."""
        equations, walls, (z, slack, multiplier) = solved.equations(0)[0], moved.walls, memory.point
        z, free, count = z + memory.rest, equations.walls.is_free, walls.row_count
        normals = equations.walls.linearised(z)[0]
        system = equations.system(normals, jax.tree.map(jnp.exp, memory.weights))
        ends = jnp.where(free, 0, walls.flat.lower / 2 + walls.flat.upper / 2)
        shift, once = ends - lax.stop_gradient(ends), first_order_only(inputs, dtype=z.dtype)
        dual = moved.evaluate(z + shift)[1] + linalg.dot(multiplier[:count], walls.linearised(z + shift)[0])
        bounds = (multiplier / jnp.maximum(slack, linalg.tiny(z)))[count:].reshape(2, -1)
        dual, room = tangent(dual, once), tangent(_room(walls, z + shift), once)
        below, above = bounds * room[count:].reshape(2, -1)
        divide = functools.partial(lu.solve, system.matrix, is_definite=equations.is_definite)
        move, (prices,) = system.solve(jnp.where(free, above - below - dual, 0), [room[:count]], divide)
        return _Step(moved, memory, equations.matrix, normals, shift, bounds, dual, move, prices)

    def answer(self, points: Pair, multipliers: Array) -> tuple[Array, Array, Array]:
        """x, y and the value. The value's derivative is that of the Lagrangian, which needs no Newton step."""
        moved, size = self.moved, len(self.shift)
        held, signs = jnp.concatenate(points)[:size] + self.shift, moved.signs(self.shift.dtype)
        signs, z = np.concatenate([signs[size:], signs[:size], signs[:size]]), held + self.memory.rest
        value = moved.payoff(*split(moved.payoff, z)) - linalg.dot(signs * multipliers, _room(moved.walls, z))
        return *split(moved.payoff, held + self.move), value

    def multipliers(self) -> Array:
        """A bound's is what stationarity leaves."""
        rest = self.dual + linalg.dot(self.matrix, self.move) + linalg.dot(self.prices, self.normals)
        lower, upper = self.bounds * rest / (self.bounds.sum(0) + linalg.tiny(rest))
        return joined([self.prices, lower, -upper], rest.dtype)


def _room(walls: Walls, z: Array) -> Array:
    """(r + 2n,) In each row and bound."""
    sides = (
        jnp.where(walls.is_free & (side < jnp.inf), side, 0) for side in (z - walls.flat.lower, walls.flat.upper - z)
    )
    return joined([walls.linearised(z)[1], *sides], z.dtype)
