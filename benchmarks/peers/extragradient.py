"""Korpelevich's extragradient method, jitted, with exact projections written for each set.

It is granted the best of many step sizes, and the number of steps that turned out enough.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from benchmarks.harness import Record, side_by_side, timed

# The search gives up once a run takes this many times as long as the time to beat.
PATIENCE = 3.0
# A race that is over in milliseconds is run again for about this many seconds.
RACE_SECONDS = 0.5
RATES = tuple(2.0**power for power in range(4, -9, -1))
Projection = Callable[[Array], Array]


def onto_simplex(point: Array, total: float = 1.0) -> Array:
    levels = (jnp.cumsum(jnp.sort(point)[::-1]) - total) / jnp.arange(1, len(point) + 1)
    return jnp.maximum(point - levels.max(), 0)


def onto_budget(point: Array, total: float) -> Array:
    clipped = jnp.maximum(point, 0)
    return jnp.where(clipped.sum() <= total, clipped, onto_simplex(point, total))


def onto_diamond(point: Array) -> Array:
    return jnp.sign(point) * onto_budget(jnp.abs(point), 1)


def onto_ball(point: Array) -> Array:
    return point / jnp.maximum(jnp.linalg.norm(point), 1)


def onto_densities(matrix: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * onto_simplex(values) @ vectors.T


def _root(excess: Callable[[Array], Array], low: Any, high: Any, halvings: int = 24) -> Array:
    """Of a falling function, by bisection. It errs on the side where the function is not positive."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = excess(middle) > 0
        return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

    return lax.fori_loop(0, halvings, halve, (jnp.asarray(low), jnp.asarray(high)))[1]


def onto_norm_ball(point: Array, order: float) -> Array:
    """Each size solves v + price v^(order - 1) = |point|, by Newton's method in a variable in which that is convex."""
    sizes, power = jnp.abs(point), max(order - 1, 1 / (order - 1))

    def shrunk(price: Array) -> Array:
        curved, flat = (price, 1) if order > 2 else (1, price)
        u = jnp.minimum(sizes / flat, (sizes / curved) ** (1 / power))
        for _ in range(4):
            u -= (curved * u**power + flat * u - sizes) / (power * curved * u ** (power - 1) + flat)
        return u if order > 2 else u**power

    octave = _root(lambda octave: jnp.sum(shrunk(2**octave) ** order) - 1, -16.0, 16.0)
    return jnp.sign(point) * shrunk(2**octave)


def onto_caps(point: Array, cap: float) -> Array:
    level = _root(lambda level: jnp.clip(point - level, 0, cap).sum() - 1, point.min() - cap, point.max())
    return jnp.clip(point - level, 0, cap)


def onto_kl(point: Array, limit: float) -> Array:
    """For log-weights. Projecting in the KL divergence only flattens them, which makes the method mirror prox."""

    def divergence(share: Array) -> Array:
        logs = jax.nn.log_softmax(share * point)
        return jnp.exp(logs) @ logs + np.log(len(point))

    return jax.nn.softmax((1 - _root(lambda cut: divergence(1 - cut) - limit, 0.0, 1.0)) * point)


def onto_chi2(point: Array, limit: float) -> Array:
    """The answer keeps the largest entries, shifted and scaled. Every number of them is tried at once."""
    count, ranked = len(point), jnp.sort(point - point.max())[::-1]
    sizes = jnp.arange(1, count + 1)
    means = jnp.cumsum(ranked) / sizes
    squares = jnp.maximum(jnp.cumsum(ranked**2) - sizes * means**2, 1e-30)
    room = (1 + limit) / count - 1 / sizes
    scales = jnp.minimum(jnp.sqrt(jnp.maximum(room, 0) / squares), 1)
    k = jnp.where((room > 0) & (scales * (ranked - means) + 1 / sizes >= 0), sizes, 0).max() - 1
    return jnp.maximum(scales[k] * (point - point.max() - means[k]) + 1 / sizes[k], 0)


def race(named: Any, gap: float, to_beat: float) -> Record:
    """Every setting plays twice as long in each heat, and the better half goes on, until one reaches the gap.

    The winner is then timed in turns with our solve, which is jitted too.
    """

    def field(x: Array, y: Array, args: Any) -> tuple[Array, Array]:
        return jax.grad(named.payoff, (0, 1))(x, y, *args)

    @jax.jit
    def play(rates: Array, steps: Array, args: Any) -> tuple[Any, Any]:
        def move(points: Any, slopes: Any) -> Any:
            (x, y), (project_x, project_y) = points, named.projections
            return project_x(x - rates[0] * slopes[0]), project_y(
                (jnp.log(y) if named.entropic else y) + rates[1] * slopes[1]
            )

        def step(index: Array, state: Any) -> Any:
            points, mean = state
            ahead = move(points, field(*points, args))
            mean = jax.tree.map(lambda old, new: old + 2 * (new - old) / (index + 2), mean, ahead)
            return move(points, field(*ahead, args)), mean

        start = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), (named.X.interior, named.Y.interior))
        return lax.fori_loop(0, steps, step, (start, start))

    def true_gap(rates: tuple[float, float], steps: int) -> float:
        answers = [
            jax.tree.map(lambda leaf: np.asarray(leaf, float), pair) for pair in play(np.array(rates), steps, args)
        ]
        return min(
            (named.true_gap(*pair) for pair in answers if all(np.isfinite(p).all() for p in pair)), default=np.inf
        )

    args, steps = jax.tree.map(jnp.asarray, named.args), 32
    settings = [(rate, rate * ratio) for rate in RATES for ratio in named.rate_ratios]
    while True:
        gaps = {rates: true_gap(rates, steps) for rates in settings}
        settings = sorted(settings, key=gaps.__getitem__)[: max(len(settings) // 2, 3)]
        seconds = timed(functools.partial(play, np.array(settings[0]), steps, args))[1]
        if gaps[settings[0]] <= gap or seconds > PATIENCE * to_beat:
            break
        steps *= 2
    best, reached = settings[0], gaps[settings[0]] <= gap
    if reached:
        counts = range(steps // 32, steps + 1, steps // 32)
        steps, best = next((n, rates) for n in counts for rates in settings if true_gap(rates, n) <= gap)

    @jax.jit
    def solve(args: Any) -> tuple[Array, ...]:
        """Each side hands back four arrays. In a short race, handing them back is much of the time."""
        solution = named.solve(eps=gap, args=args)
        return solution.x, solution.y, solution.gap, solution.status

    calls = functools.partial(play, jnp.array(best), jnp.array(steps), args), functools.partial(solve, args)
    repeats = max(int(RACE_SECONDS / max(seconds, to_beat)), 3 if reached else 1)
    (_, timing), (_, ours) = side_by_side(*calls, repeats=repeats)
    return {
        "eps": gap,
        "reached": reached,
        "steps": steps,
        "true_gap": true_gap(best, steps),
        "seconds": timing["seconds"],
        "our_seconds": ours["seconds"],
    }
