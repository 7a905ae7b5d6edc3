"""Backtracking: a step is shortened until it stays inside, and its linear model holds."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Pair
from rfpjax.methods.interior.constraints import ConeVector
from rfpjax.methods.interior.direction import Direction
from rfpjax.methods.interior.problem import Iterate
from rfpjax.methods.interior.smoothing import Derivatives
from rfpjax.numerics.pytree import select

# A curved inequality may take all but this share of the slack that its tangent foretold.
FORETOLD_SHARE = 0.3
# The gradients may change along a step by this many times what the whole step's curvature foretold.
OVERSHOOT = 1.5
# A step that fails is shortened by this factor, and by a further one for each failure after the first few.
BACKTRACK, QUICK_AFTER, MOST_TRIES = 0.6, 3, 16


class Step(NamedTuple):
    length: Array
    point: Iterate
    slacks: tuple[ConeVector, ...]
    derivatives: Derivatives


def line_search(direction: Direction, longest: Array, before: Pair, allowance: Array) -> Step:
    """The longest step that passes, down to none. `before` holds the gradients that the last step found."""
    problem, targets = direction.kkt.problem, direction.kkt.derivatives.gradients
    X, Y = problem.models

    def attempt(length: Array) -> tuple[Step, Array]:
        point = direction.moved(length)
        x, y = (model.rounded(model.plain(vector)) for model, vector in zip((X, Y), point.vectors, strict=True))
        point, slacks = (
            point._replace(vectors=(x, y)),
            (X._replace(shear=None).slacks(x), Y._replace(shear=None).slacks(y)),
        )
        kept = [direction.scalings[seat].kept(slacks[seat], direction.changes[seat], length) for seat in (0, 1)]
        inside = jnp.all(jnp.concatenate(kept) >= FORETOLD_SHARE)
        inside &= X.contains(x) & Y.contains(y)
        # The payoff never sees a point outside the sets, where it may be NaN or may not end.
        found = problem.derivatives(select(inside, point.vectors, direction.start.vectors), point.kinks)
        turn = jnp.zeros_like(length)
        for move, new, old, target in zip(direction.moves, found.gradients, before, targets, strict=True):
            turn += jnp.sum(move.vector * (new - (old + length * (target - old) if point.kinks else target)))
        passed = inside & (turn <= OVERSHOOT * direction.decrement + allowance)
        return Step(length, point, slacks, found), passed

    def retry(state: tuple[Step, Array, Array, Array]) -> tuple[Step, Array, Array, Array]:
        _, _, length, tries = state
        step, passed = attempt(length)
        shorter = length * BACKTRACK ** jnp.maximum(tries - QUICK_AFTER + 2, 1).astype(length.dtype)
        return step, passed | (length == 0), jnp.where(tries < MOST_TRIES, shorter, 0), tries + 1

    blank, no = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, longest))
    return lax.while_loop(lambda state: ~state[1], retry, (blank, no, jnp.nan_to_num(longest), jnp.int32(0)))[0]
