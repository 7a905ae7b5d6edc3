"""Halpern's steps on a matrix game, with no certificate: the matrix route has its own."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax import watching
from rfpjax.game import Game, Pair, bilinear
from rfpjax.methods.first_order import halpern, loop, regrets
from rfpjax.sets import Simplex
from rfpjax.sets.domain import prepare

# A random game needs some hundreds of steps at any size. One that needs more than this goes on to Newton's method.
MAX_STEPS, BLOCK = 1200, 16


def head_start(A: Array, tolerance: Array, active: Array, allowance: Array | None) -> Pair:
    """x and y for xᵀAy. The caller judges them: they may be far from the tolerance, or NaN."""
    rows, columns = (np.zeros(size, np.int8) for size in A.shape)
    payoff, (X, Y) = prepare(
        bilinear, "payoff", {"X": Simplex(len(rows)), "Y": Simplex(len(columns))}, (A, rows, columns)
    )
    scaled, _, first = loop.begin(Game(payoff, X, Y, "bilinear"), None, halpern, only_coupling=True)

    def block(carry: tuple[halpern.State, Array, Array]) -> tuple[halpern.State, Array, Array]:
        (state, iterate), steps = halpern.advance(scaled, carry[0], jnp.full((), BLOCK, A.dtype)), carry[1] + BLOCK
        found = regrets.measure(scaled, iterate, jnp.zeros(2, A.dtype)).proofs
        return halpern.review(scaled, state, found, steps), steps, found.sum()

    def is_open(carry: tuple[Any, Array, Array]) -> Array:
        _, steps, gap = carry
        has_time = watching.allows(allowance, steps)
        return active & (gap > loop.FINAL_SHARE * tolerance) & (steps < MAX_STEPS) & has_time

    return lax.while_loop(is_open, block, (first, jnp.zeros((), A.dtype), jnp.full((), jnp.inf, A.dtype)))[
        0
    ].image.units
