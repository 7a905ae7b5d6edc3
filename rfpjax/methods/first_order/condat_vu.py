"""For two players whose losses are both curved: Condat's and Vũ's steps, which find their own lengths.

x steps along its gradient, and y along what its gradient will be if x goes as far again. A step's length is one over
the sum of the coupling and the player's own curvature, both as the last steps met them.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.game import Pair
from rfpjax.methods.first_order.scaled import Iterate, ScaledGame
from rfpjax.numerics import linalg, packing
from rfpjax.numerics.pytree import select

# The coupling is taken as this many times what a step met, since the next may turn to where it is stronger.
CAUTION = 1.5
# The coupling and the curvatures fade by these factors a step, unless they are met again.
COUPLING_FADE, CURVATURE_FADE = 0.85, 0.5
# The coupling stays above this share of its first guess. A longer step would round away the point that it began at.
LEAST_COUPLING = 1e-3
# A step is taken back if it met over this many times what its length allowed for.
OVERSHOOT = 1.4


class State(NamedTuple):
    iterate: Iterate
    gradients: Pair
    constants: Array  # (3,) estimates of the Lipschitz constants: the coupling, and each player's curvature
    least_coupling: Array


def first(scaled: ScaledGame, iterate: Iterate, gradients: Pair) -> State:
    """The first step is long enough to cross the sets."""
    gains = jnp.stack([scaled.steepness(seat, gradients[seat]) for seat in (0, 1)]) * scaled.radii()
    coupling = jnp.hypot(*gains) if scaled.game.X.bounded and scaled.game.Y.bounded else jnp.ones_like(gains[0])
    coupling = jnp.maximum(coupling, linalg.tiny(gains))
    return State(iterate, gradients, jnp.pad(coupling[None], (0, 2)), LEAST_COUPLING * coupling)


def advance(scaled: ScaledGame, state: State, count: Array) -> tuple[State, Iterate]:
    areas = scaled.radii() ** 2
    state = packing.repeat(count, lambda old: _step(scaled, areas, old), state)
    return state, state.iterate


def review(scaled: ScaledGame, state: State, regrets: Array, steps: Array) -> State:
    return state


def _step(scaled: ScaledGame, areas: Array, old: State) -> State:
    (X, Y), ((x, y), multipliers), (x_metric, y_metric) = scaled.projections, old.iterate, scaled.metrics
    inverse_steps = old.constants[0] / areas + old.constants[1:]
    new_x, multiplier_x = X.project(x, old.gradients[0], 1 / (inverse_steps[0] * x_metric), multipliers[0])
    between = scaled.gradient(1, (new_x, y))
    new_y, multiplier_y = Y.project(
        y, 2 * between - old.gradients[1], 1 / (inverse_steps[1] * y_metric), multipliers[1]
    )
    gradients, dx, dy = scaled.gradients((new_x, new_y)), new_x - x, new_y - y

    length_x, turn_x = linalg.total(dx * jnp.stack([x_metric * dx, gradients[0] - old.gradients[0]]))
    length_y, cross, turn_y = linalg.total(
        dy * jnp.stack([y_metric * dy, between - old.gradients[1], gradients[1] - between])
    )
    lengths = jnp.maximum(jnp.stack([length_x, length_y]), linalg.ulp(x) ** 2 * areas / (X.radius * Y.radius))
    turns = jnp.stack([turn_x + cross, turn_y])
    coupling = CAUTION * 2 * jnp.abs(cross) / jnp.sum(lengths / areas)
    coupling = jnp.maximum(coupling, jnp.maximum(COUPLING_FADE * old.constants[0], old.least_coupling))
    constants = jnp.concatenate([coupling[None], jnp.maximum(CURVATURE_FADE * old.constants[1:], turns / lengths)])
    # A step that overflowed says only that it was too long.
    constants = jnp.where(jnp.isfinite(constants).all(), constants, old.constants / LEAST_COUPLING**0.5)
    passed = 2 * jnp.abs(cross) + turns.sum() / 2 <= OVERSHOOT * jnp.sum(inverse_steps * lengths)
    units, gradients = select(passed, ((new_x, new_y), gradients), ((x, y), old.gradients))
    return State(Iterate(units, (multiplier_x, multiplier_y)), gradients, constants, old.least_coupling)
