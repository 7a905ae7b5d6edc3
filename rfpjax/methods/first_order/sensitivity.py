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
from rfpjax.methods.first_order.scaled import Iterate, ScaledGame
from rfpjax.numerics import krylov, linalg
from rfpjax.numerics.pytree import parted
from rfpjax.numerics.roots import moving_as
from rfpjax.solution import Solution

# MINRES stops at this power of an ulp, or after this many steps.
RESIDUAL_POWER, MOST_STEPS = 0.75, 5000
# A proximal term of this many ulps keeps the derivative finite where the answer is not unique.
PROXIMAL_ULPS = 1


def surrogate(game: Game, solution: Solution, memory: tuple[Any, Pair]) -> Surrogate:
    (multipliers, metrics), answer = lax.stop_gradient(memory), (solution.x, solution.y)
    base, once = ScaledGame.of(game), first_order_only(game, dtype=game.dtype)
    x, y = (own.unit(point) for own, point in zip(base.projections, answer, strict=True))
    (still, units), roots = lax.stop_gradient((base, (x, y))), jnp.sqrt(jnp.concatenate(metrics))

    sizes = len(x), len(y)  # For `parted`. Inside `shard_map`, JAX 0.7.2 cannot transpose a `split`.

    def gradients(scaled: ScaledGame, units: Pair) -> Pair:
        return scaled.bare_gradient(0, *units), scaled.bare_gradient(1, *units[::-1])

    def step(scaled: ScaledGame, units: Pair, slopes: Pair) -> Iterate:
        columns = zip(scaled.projections, units, slopes, metrics, multipliers, strict=True)
        found = (own.project(unit, slope, 1 / metric, guess) for own, unit, slope, metric, guess in columns)
        return Iterate(*zip(*found, strict=True))

    def in_metric(linear: Any, power: int) -> Any:
        return lambda vector: jnp.concatenate(linear(tuple(parted(vector / roots, sizes)))) * roots**power

    slopes, jacobian = jax.linearize(lambda units: gradients(still, units), units)
    J, P = (
        in_metric(jacobian, -1),
        in_metric(jax.linearize(lambda units: step(still, units, slopes).units, units)[1], 1),
    )
    signs = jnp.where(jnp.arange(len(roots)) < len(x), 1, -1).astype(game.dtype)

    def product(vector: Array) -> Array:
        inner = P(vector)
        return signs * (P(vector - inner + J(inner)) + PROXIMAL_ULPS * linalg.ulp(vector) * vector)

    def solve(product: Any, right: Array) -> Array:
        return krylov.minres(product, right, linalg.ulp(right) ** RESIDUAL_POWER, min(MOST_STEPS, 20 * len(right)))

    def change(value: Array) -> Array:
        return moving_as(jnp.zeros_like(value), value)

    def function(game: Game, _: Request) -> tuple[Array, Array, Array]:
        moved = ScaledGame.of(game)
        shift = once * roots * change(jnp.concatenate(step(moved, units, gradients(moved, units)).units))
        moves = shift + P(lax.custom_linear_solve(product, signs * P(shift - J(shift)), solve, symmetric=True))
        triples = zip(moved.projections, base.projections, (x, y), strict=True)
        carried = [new.point(unit) - old.point(unit) for new, old, unit in triples]
        parts = zip(answer, carried, still.projections, parted(moves / roots, sizes), strict=True)
        new_x, new_y = (point + once * carry + own.vector(move) for point, carry, own, move in parts)
        # The value's derivative is the Lagrangian's at the answer, so it needs no solve. Nothing in it is held still,
        # so that its own derivative is right too.
        found = gradients(base, (x, y))
        rows = zip(moved.projections, found, (x, y), step(base, (x, y), found).multipliers, strict=True)
        costs = [own.lagrangian(*rest) for own, *rest in rows]
        return new_x, new_y, game.payoff(answer[0] + carried[0], answer[1] + carried[1]) + change(costs[0] - costs[1])

    return function
