"""After each step: the next mu, and whether to estimate the regrets first.

A step of length α has a proximity π to the path, which is its decrement over the barrier's gap. The next aims at σ mu:

    σ = clip((1 - α)² + π / (π + FAR / 2), LEAST_SIGMA, 1)

So mu falls fast after a long step near the path, as in Mehrotra's rule, and waits after any other. A short step far
from the path shows that mu was too small, as on a loss's straight tail. It then rises by about √π.
"""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Request
from rfpjax.methods.interior.initial import Setup
from rfpjax.methods.interior.newton import NewtonStep
from rfpjax.methods.interior.scaling import SLACK_ULPS
from rfpjax.methods.interior.state import State
from rfpjax.numerics import linalg

FIRST_SIGMA, LEAST_SIGMA, MOST_RISE = 0.3, 0.02, 100.0
# A point is far from the path past this proximity, and a step is short under this length.
FAR, SHORT_STEP = 30.0, 0.1
# The barrier's gap is aimed at this share of the desired gap, and lower each time that this proves too little.
FINAL_SHARE = 0.4
# Where the terms cancel, a step or two more often gives the value to this share of itself.
VALUE_SHARE = 3e-4
# With a set temperature, the payoff's kinks are smoothed by this share of it, so that they stay sharp.
KINK_SHARE = 1e-3
# For a derivative, the barrier's gap goes down to this power of the arithmetic's ulp, as a share of the payoff's terms.
# A point is then within about the root of that share of the true answer.
SHARP_POWER = 0.55
# The regrets are estimated at least this often, so that a solve which fails still has bounds.
CHECK_EVERY = 32


def least_mu(request: Request, setup: Setup) -> Array:
    if request.temperature is None:
        return jnp.full_like(setup.middle.mu, linalg.tiny(setup.middle.mu) ** 1.5)
    return request.temperature * (KINK_SHARE if setup.middle.units else 1)


def update(request: Request, setup: Setup, old: State, step: NewtonStep, sharp_gap: Array | None) -> State:
    """`sharp_gap` is the barrier's gap that a derivative needs, if one is taken."""
    length, decrement, provable = step.length, step.decrement, jnp.isfinite(step.proofs[0] + step.proofs[1])
    # Rounding holds up the slacks of the active inequalities. For a derivative, mu must still fall for the others.
    held = 0 if sharp_gap is None else SLACK_ULPS * old.certificate.rounding
    proximity = decrement / (old.mu * setup.weight + held)
    sigma = jnp.fmin(jnp.maximum((1 - length) ** 2 + proximity / (proximity + FAR / 2), LEAST_SIGMA), 1)
    mu, gap = old.mu + length * (old.target - old.mu), step.complementarity
    if request.temperature is None:
        # A corrected step can leave a few products far above their targets. Ignoring that would stall the next.
        mu = jnp.fmax(mu, jnp.minimum((gap - held) / setup.weight, old.mu * jnp.sqrt(mu / old.mu)))
    # Aiming at a far larger mu would only stall the next step, so the multipliers rise with it at once.
    lag = proximity * jnp.where(step.max_step < SHORT_STEP, 1, length) * (length < 1 - 2 * SHORT_STEP)
    rise = jnp.where(proximity > FAR, jnp.clip(jnp.sqrt(lag / (SHORT_STEP * FAR)), 1, MOST_RISE), 1)
    point = old.point._replace(multipliers=jax.tree.map(lambda multiplier: rise * multiplier, old.point.multipliers))
    state = old._replace(point=point, mu=rise * mu, target=sigma * rise * mu)
    state = state._replace(idle=old.idle + (length < linalg.ulp(mu) ** 0.5))
    if request.temperature is None:
        ending = _near_the_end(request, setup, state, decrement, gap, provable, length == 1)
        if sharp_gap is not None:
            unsettled = state.mu * setup.weight > sharp_gap
            ending = ending._replace(
                target=jnp.maximum(state.target, jnp.minimum(sharp_gap / 2 / setup.weight, ending.target)),
                unsettled=unsettled,
            )
        state = ending
    else:
        still = decrement <= linalg.ulp(mu) ** 0.55 * request.temperature + old.certificate.rounding / 100
        arrived = (old.target <= least_mu(request, setup)) & (length == 1) & still
        state = state._replace(arrived=arrived, checking=arrived & ~provable)
    checking = state.checking | (state.idle > old.idle) | (state.steps % CHECK_EVERY == 0)
    if sharp_gap is not None:  # The steps go on after a proof, which needs no estimate beside it.
        checking &= ~(old.certificate.answer.gap <= old.certificate.tolerance.desired)
    return state._replace(target=jnp.maximum(state.target, least_mu(request, setup)), checking=checking)


def _near_the_end(
    request: Request, setup: Setup, state: State, decrement: Array, reached: Array, provable: Array, whole: Array
) -> State:
    """Stop a little under the desired gap, and ask for an estimate once the complementarity has `reached` it."""
    answer, (_, desired, _), rounding = state.certificate
    wish, gap = desired, state.mu * setup.weight
    if request.eps is None:
        wish = jnp.minimum(jnp.maximum(VALUE_SHARE * jnp.abs(answer.value), 2 * rounding), desired)
    enough = jnp.maximum(FINAL_SHARE * (wish - 2 * rounding), rounding / 2) / setup.weight
    # A proof is worth a step or two more than an estimate would need, and a whole one, which leaves no dual residual.
    near = reached <= jnp.maximum(jnp.where(provable, FINAL_SHARE / 3 * wish, 0.9 * wish), rounding)
    is_small = gap <= jnp.maximum(4 * rounding, desired / 100)
    at_floor = (is_small & (decrement <= FAR * jnp.maximum(desired, rounding))) | (state.undone & (gap < decrement))
    return state._replace(
        target=jnp.maximum(state.target, jnp.minimum(enough, state.mu / 2)),
        checking=near & (whole | ~provable) & (decrement <= FAR * jnp.maximum(desired, gap)),
        idle=state.idle + at_floor,
        arrived=at_floor & whole & (decrement <= desired),
    )
