"""Total-variation denoising as one would write it by hand: Chambolle and Pock's accelerated loop, tuned."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from benchmarks.games.large import differences

ACCELERATIONS, FIRST_RATES, BLOCK, MOST_STEPS = (0.35, 0.5, 0.7, 1.0), (1.0, 10.0), 5, 5000


def _pull(field: Array) -> Array:
    down, right = jnp.pad(field[0, :-1], ((1, 1), (0, 0))), jnp.pad(field[1, :, :-1], ((0, 0), (1, 1)))
    return -(jnp.diff(down, axis=0) + jnp.diff(right, axis=1))


@jax.jit
def _steps(noisy: Array, weight: Array, acceleration: Array, state: Any, count: Array) -> Any:
    def step(_: Array, state: Any) -> Any:
        image, field, rate = state
        new, theta = (image + rate * (noisy - _pull(field))) / (1 + rate), lax.rsqrt(1 + 2 * acceleration * rate)
        field += differences(new + theta * (new - image), axis=0) / (8 * rate * theta)
        return new, field / jnp.maximum(jnp.sqrt(field[0] ** 2 + field[1] ** 2) / weight, 1), rate * theta

    return lax.fori_loop(0, count, step, state)


@jax.jit
def _gap(noisy: Array, weight: Array, state: Any) -> Array:
    image, field, _ = state
    slopes = differences(image, axis=0)
    slack = weight * jnp.linalg.norm(slopes, axis=0) - (slopes * field).sum(0)
    return jnp.sum((image - noisy + _pull(field)) ** 2) / 2 + slack.sum()


def tuned(noisy: Array, weight: Array, eps: float) -> tuple[Callable[[], Any], int]:
    """The call with the best settings and the least steps that turned out enough, and those steps. It reads no gap."""
    best, fewest = None, MOST_STEPS
    for acceleration, rate in itertools.product(ACCELERATIONS, FIRST_RATES):
        first = state = noisy, jnp.zeros((2, *noisy.shape), noisy.dtype), jnp.asarray(rate, noisy.dtype)
        for steps in range(BLOCK, fewest, BLOCK):
            state = _steps(noisy, weight, acceleration, state, BLOCK)
            if _gap(noisy, weight, state) <= eps:
                best, fewest = functools.partial(_steps, noisy, weight, acceleration, first, steps), steps
                break
    assert best is not None
    return best, fewest
