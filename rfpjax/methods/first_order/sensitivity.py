"""Derivatives that form no matrix, from the fixed point z = Π(z - R T(z)) of a projected gradient step.

Let P be the projection's Jacobian and J that of the gradients T, both in the metric of the rates R. A change in the
game moves the right side by b at a fixed z. Then dz = b + P w, where

    (P - P² + P J P) w = P (b - J b).

With y's rows negated that matrix is symmetric, so MINRES solves it. P is exact on the active face, so nothing is
smoothed, whatever eps is.
"""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import Surrogate
from rfpjax.methods.derivatives import first_order_only
from rfpjax.methods.first_order.scaled import ScaledGame
from rfpjax.numerics import krylov, linalg
from rfpjax.numerics.roots import moving_as
from rfpjax.solution import Solution

# MINRES stops at this power of an ulp, or after this many steps.
RESIDUAL_POWER, MOST_STEPS = 0.75, 5000
# A proximal term of this many ulps keeps the derivative finite where the answer is not unique.
PROXIMAL_ULPS = 1


def surrogate(game: Game, solution: Solution, memory: tuple[Any, Pair]) -> Surrogate:
    (multipliers, metrics), answer = lax.stop_gradient(memory), (solution.x, solution.y)
    still, once = ScaledGame.of(lax.stop_gradient(game)), first_order_only(game, dtype=game.dtype)
    pairs = zip(still.projections, lax.stop_gradient(answer), strict=True)
    x, y = (jnp.where(own.axes == 0, own.middle, (point - own.origin) / own.axes) for own, point in pairs)
    units, roots = (x, y), jnp.sqrt(jnp.concatenate(metrics))

    def gradients(scaled: ScaledGame, units: Pair) -> Pair:
        return scaled.bare_gradient(0, *units), scaled.bare_gradient(1, *units[::-1])

    def step(scaled: ScaledGame, units: Pair, slopes: Pair) -> Pair:
        columns = zip(scaled.projections, units, slopes, metrics, multipliers, strict=True)
        x, y = (own.project(unit, slope, 1 / metric, guess)[0] for own, unit, slope, metric, guess in columns)
        return x, y

    def in_metric(linear: Any, power: int) -> Any:
        return lambda vector: jnp.concatenate(linear(tuple(jnp.split(vector / roots, [len(x)])))) * roots**power

    slopes, jacobian = jax.linearize(lambda units: gradients(still, units), units)
    J, P = in_metric(jacobian, -1), in_metric(jax.linearize(lambda units: step(still, units, slopes), units)[1], 1)
    signs = jnp.where(jnp.arange(len(roots)) < len(x), 1, -1).astype(game.dtype)

    def product(vector: Array) -> Array:
        inner = P(vector)
        return signs * (P(vector - inner + J(inner)) + PROXIMAL_ULPS * linalg.ulp(vector) * vector)

    def solve(product: Any, right: Array) -> Array:
        return krylov.minres(product, right, linalg.ulp(right) ** RESIDUAL_POWER, min(MOST_STEPS, 20 * len(right)))

    def change(value: Array) -> Array:
        return once * moving_as(jnp.zeros_like(value), value)

    def function(game: Game, _: Request) -> tuple[Array, Array, Array]:
        moved = ScaledGame.of(game)
        shift = roots * change(jnp.concatenate(step(moved, units, gradients(moved, units))))
        moves = shift + P(lax.custom_linear_solve(product, signs * P(shift - J(shift)), solve, symmetric=True))
        pairs = zip(answer, moved.projections, units, strict=True)
        held = [point + change(own.point(unit)) for point, own, unit in pairs]
        triples = zip(held, still.projections, jnp.split(moves / roots, [len(x)]), strict=True)
        new_x, new_y = (point + own.covector(move) for point, own, move in triples)
        # The value's derivative is that of the Lagrangian at the answer as it is, so that it needs no solve.
        costs = [
            own.lagrangian(*rest) for own, *rest in zip(moved.projections, slopes, units, multipliers, strict=True)
        ]
        return new_x, new_y, game.payoff(*held) + change(costs[0] - costs[1])

    return function
