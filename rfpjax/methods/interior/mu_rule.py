"""After each step: the next mu, and whether to estimate the regrets first."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Pair, Request
from rfpjax.methods.interior import bounds
from rfpjax.methods.interior.direction import Direction, Step
from rfpjax.methods.interior.initial import Setup
from rfpjax.methods.interior.state import State
from rfpjax.numerics import linalg

# After a long step mu falls to a share between the first two, and after a fair one to the third.
DEEPEST_CUT, CUT, MILD_CUT = 0.02, 0.12, 0.3
LONG_STEP, FAIR_STEP, SHORT_STEP = 0.8, 0.3, 0.1
# A step's decrement over the barrier's gap is its unrest. Under the first it was near the path. Over the second, a
# short step means that mu was too small, and it rises, by up to the third.
NEAR_PATH, FAR_FROM_PATH, MOST_RISE = 3.0, 30.0, 100.0
# A step that curvature cuts to under this share calls for damping, which then fades by the second share a step.
# It knows each axis's length only roughly, so any more of it holds back the long ones.
BLIND, FADING = 0.01, 0.1
# The barrier's gap is aimed at this share of the goal, and lower each time that this proves too little.
FINAL_SHARE = 0.4
# Where the terms cancel, a step or two more often gives the value to this share of itself.
VALUE_SHARE = 3e-4
# With a set temperature, the payoff's kinks are weighted at this share of it, so that they stay sharp.
KINK_SHARE = 1e-3
# The regrets are estimated at least this often, so that a solve which fails still has bounds.
CHECK_EVERY = 32


def least_mu(request: Request, setup: Setup) -> Array:
    if request.temperature is None:
        return jnp.full_like(setup.middle.mu, linalg.tiny(setup.middle.mu) ** 1.5)
    return request.temperature * (KINK_SHARE if setup.middle.units else 1)


def update_mu(request: Request, setup: Setup, old: State, direction: Direction, step: Step, provable: Array) -> State:
    length, max_step, proximity = step.length, direction.max_step, direction.decrement / (old.mu * setup.weight)
    fair = (length >= FAIR_STEP) & ((proximity < NEAR_PATH) | ((length == max_step) & (proximity < FAR_FROM_PATH)))
    cut = jnp.where(fair, MILD_CUT, jnp.ones_like(length))
    cut = jnp.where((length >= LONG_STEP) & (proximity < NEAR_PATH), jnp.clip(proximity, DEEPEST_CUT, CUT), cut)
    # Aiming at a far larger mu would only jam the next step, so the multipliers are raised with it at once.
    stalled = jnp.where((max_step < SHORT_STEP) & (proximity > FAR_FROM_PATH), proximity, 0)
    # Along a curved inequality.
    crawling = jnp.where((length < LONG_STEP) & (proximity > FAR_FROM_PATH), length * proximity, 0)
    rise = jnp.clip(jnp.sqrt(jnp.fmax(stalled, crawling) / NEAR_PATH), 1, MOST_RISE)
    mu, complementarity_gap = (
        old.mu + length * (old.target - old.mu),
        bounds.complementarity_gap(setup.problem, step).sum(),
    )
    if request.temperature is None:
        # A corrected step can leave a few products far above their aims. To go on as if it had not would jam the next.
        mu = jnp.fmax(mu, jnp.minimum(complementarity_gap / setup.weight, old.mu * jnp.sqrt(mu / old.mu)))
    mu *= rise
    state = old._replace(
        point=old.point._replace(multipliers=jax.tree.map(lambda multiplier: rise * multiplier, old.point.multipliers)),
        mu=mu,
        target=cut * mu,
        units=setup.problem.payoff.units(step.derivatives),
        last_steps=(jnp.nan_to_num(direction.moves[0].vector), jnp.nan_to_num(direction.moves[1].vector)),
        damping=_damp(setup, old, direction, length / max_step),
        lag=old.lag * (1 - length),
        steps=old.steps + 1,
        idle=old.idle + (length < linalg.ulp(mu) ** 0.5),
    )
    if request.temperature is None:
        state = _towards_goal(request, setup, state, direction.decrement, complementarity_gap, provable, length == 1)
    else:
        still = direction.decrement <= linalg.ulp(mu) ** 0.55 * request.temperature + old.certificate.rounding / 100
        arrived = (old.target <= least_mu(request, setup)) & (length == 1) & still
        state = state._replace(arrived=arrived, checking=arrived & ~provable)
    checking = state.checking | (state.idle > old.idle) | (state.steps % CHECK_EVERY == 0)
    return state._replace(target=jnp.maximum(state.target, least_mu(request, setup)), checking=checking)


def _damp(setup: Setup, old: State, direction: Direction, share: Array) -> Pair:
    """After a step of which only a small `share` passed, add the curvature that would have made it that short.

    A high power is nearly flat until just before its inequality. Without this, one such coordinate would set every
    length.
    """
    widths = [
        jnp.maximum(extent, jnp.abs(vector - sample.vector))
        for extent, vector, sample in zip(setup.extents, old.point.vectors, setup.samples, strict=True)
    ]
    units = [jnp.where(extent > 0, 1 / width, 0) for extent, width in zip(setup.extents, widths, strict=True)]
    taken = [jnp.sum((share * move.vector * unit) ** 2) for move, unit in zip(direction.moves, units, strict=True)]
    extra = jnp.where(share < BLIND, share * direction.decrement / (taken[0] + taken[1]), 0)
    extra = jnp.where(extra < jnp.inf, extra, 0)
    x, y = (FADING * damping + extra * unit**2 for damping, unit in zip(old.damping, units, strict=True))
    return x, y


def _towards_goal(
    request: Request,
    setup: Setup,
    state: State,
    decrement: Array,
    complementarity_gap: Array,
    provable: Array,
    whole: Array,
) -> State:
    """Stop the cuts a little under the goal, and ask for an estimate once the multipliers cost less than it."""
    goal, rounding, gap = state.certificate.tolerance.desired, state.certificate.rounding, state.mu * setup.weight
    wish = goal
    if request.eps is None:
        wish = jnp.minimum(jnp.maximum(VALUE_SHARE * jnp.abs(state.certificate.answer.value), 2 * rounding), goal)
    enough = jnp.maximum(FINAL_SHARE * (wish - 2 * rounding), rounding / 2) / setup.weight
    # A proof is worth a step or two more than an estimate would need, and a whole one, which leaves no gradient over.
    near = complementarity_gap <= jnp.maximum(jnp.where(provable, FINAL_SHARE / 3 * wish, 0.9 * wish), rounding)
    at_floor = (gap <= jnp.maximum(4 * rounding, goal / 100)) & (
        decrement <= FAR_FROM_PATH * jnp.maximum(goal, rounding)
    )
    return state._replace(
        target=jnp.maximum(state.target, jnp.minimum(enough, state.mu / 2)),
        checking=near & (whole | ~provable) & (decrement <= FAR_FROM_PATH * jnp.maximum(goal, gap)),
        idle=state.idle + at_floor,
        arrived=at_floor & whole & (decrement <= goal),
    )
