"""The root of a falling function of one number, and the derivative of what a loop has found."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# From a good guess, one or two passes do. The cap is for a search that rounding keeps from ending.
MOST_PASSES = 40


class Trial(NamedTuple):
    excess: Array  # the function's value
    step: Array  # Newton's, which need not be finite
    is_near: Array  # the step will finish the search
    notes: Any = None


def newton(
    attempt: Callable[[Array, Any], Trial], guess: Array, least: Any = -jnp.inf, unit: Any = 1, notes: Any = None
) -> tuple[Array, Any]:
    """The root, or else `least`, with the last trial's notes. Each trial is given those of the one before.

    A bracket keeps Newton's method from cycling. Where the function is level, it moves by leaps that grow from `unit`.
    """

    def search(state: tuple[Array, Any]) -> tuple[Array, Any]:
        now, low, high, _, stride = state[0]
        excess, step, is_near, notes = attempt(now, state[1])
        low, high = jnp.where(excess > 0, now, low), jnp.where(excess < 0, now, high)
        leap = jnp.where(high - low < jnp.inf, (low + high) / 2, now + jnp.sign(excess) * unit * stride)
        new = now + step
        new = jnp.where((low < new) & (new < high), new, jnp.where(is_near | (new == now), now, leap))
        new = jnp.maximum(new, least)
        going = ~is_near & (new != now) & (jnp.abs(excess) < jnp.inf)
        return jnp.stack([new, low, high, going.astype(new.dtype), 2 * stride]), notes

    first = jnp.concatenate([guess[None], jnp.array([-jnp.inf, jnp.inf, 1, 1], guess.dtype)])
    end, notes = lax.while_loop(
        lambda state: (state[0][3] > 0) & (state[0][4] < 2.0**MOST_PASSES), search, (first, notes)
    )
    return end[0], notes


@jax.custom_jvp
def moving_as(value: Array, model: Array) -> Array:
    """`value`, with the derivative of `model`. Unless it is differentiated, XLA never computes the model."""
    return value


moving_as.defjvp(lambda primals, tangents: (moving_as(*primals), tangents[1]))
