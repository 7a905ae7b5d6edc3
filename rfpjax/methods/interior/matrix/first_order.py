"""A head start for large games: restarted, reflected Halpern primal-dual steps, the scheme of MPAX's r2HPDHG.

A step costs two products with the matrix, where a Newton step costs a factorisation. A well-conditioned game is solved
in a few hundred, and any other goes on to Newton's method.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Pair
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import select
from rfpjax.sampling.noise import Noise
from rfpjax.sets.projections.budgets import project_knapsack

# Below this side Newton's method is as fast.
LEAST_SIDE = 160
# A random game needs some hundreds of steps at any size. One that needs more than this goes on to Newton's method.
MAX_STEPS = 1200
CHECK_EVERY = 16
POWER_STEPS = 6
# Restart when the gap has fallen to the first share, or when the present run is the second share of all steps.
PROGRESS, LONG_RUN = 0.2, 0.36


def _project(point: Array) -> Array:
    """The nearest point of the simplex."""
    return project_knapsack(point, 1, None)[0]


def _norm(A: Array) -> Array:
    """The matrix's norm on vectors that sum to zero, from below."""

    def power(_: Array, vector: Array) -> Array:
        return linalg.centred(linalg.dot(linalg.centred(linalg.dot(A, vector / jnp.linalg.norm(vector))), A))

    start = linalg.centred(Noise(jnp.ones(2, jnp.uint32)).uniform(A.shape[1:], A.dtype))
    return jnp.sqrt(jnp.linalg.norm(lax.fori_loop(0, POWER_STEPS, power, start)))


class _State(NamedTuple):
    point: Pair
    anchor: Pair
    anchor_gap: Array
    run: Array  # steps since the anchor was set
    steps: Array
    play: Pair
    gap: Array


def solve(A: Array, tolerance: Array, active: Array) -> Pair:
    """x and y. The caller judges them: they may be far from the tolerance, or NaN."""
    rate = 0.99 / _norm(A)

    def step(_: Array, state: _State) -> _State:
        x, y = state.point
        new_x = _project(x - rate * linalg.centred(linalg.dot(A, y)))
        new_y = _project(y + rate * linalg.centred(linalg.dot(2 * new_x - x, A)))
        pull = 1 / (state.run + 2).astype(A.dtype)
        point = jax.tree.map(
            lambda new, old, anchor: (1 - pull) * (2 * new - old) + pull * anchor, (new_x, new_y), (x, y), state.anchor
        )
        return state._replace(point=point, run=state.run + 1, steps=state.steps + 1, play=(new_x, new_y))

    def block(state: _State) -> _State:
        state = lax.fori_loop(0, CHECK_EVERY, step, state)
        gap = linalg.dot(state.play[0], A).max() - linalg.dot(A, state.play[1]).min()
        restart = (gap <= PROGRESS * state.anchor_gap) | (state.run >= LONG_RUN * state.steps.astype(A.dtype))
        fresh = state._replace(point=state.play, anchor=state.play, anchor_gap=gap, run=0 * state.run)
        return select(restart, fresh, state)._replace(gap=gap)

    def unfinished(state: _State) -> Array:
        return active & (state.gap > 0.97 * tolerance) & (state.steps < MAX_STEPS)

    uniform = jnp.full(A.shape[0], 1 / A.shape[0], A.dtype), jnp.full(A.shape[1], 1 / A.shape[1], A.dtype)
    far, zero = jnp.full((), jnp.inf, A.dtype), jnp.int32(0)
    end = lax.while_loop(unfinished, block, _State(uniform, uniform, far, zero, zero, uniform, far))
    return end.play
