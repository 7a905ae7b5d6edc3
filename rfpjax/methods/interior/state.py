"""What the curved route carries from step to step."""

from __future__ import annotations

from typing import NamedTuple

from jax import Array

from rfpjax.certify.certificate import Certificate
from rfpjax.game import Pair
from rfpjax.methods.interior.constraints import ConeVector
from rfpjax.methods.interior.problem import Errors, Iterate

# A solve ends after this many steps that rounding has made useless.
PATIENCE = 8


class State(NamedTuple):
    point: Iterate
    certificate: Certificate
    mu: Array  # that the point stands at
    target: Array  # mu for the next step
    units: tuple[Array, ...]  # each kink's width for a mu of 1
    gradients: Pair
    errors: Errors  # in them
    last_steps: Pair  # the last whole Newton step
    decrement: Array  # of the last step
    unresolved: Array  # (2,) it led a player where rounding hides the curvature
    undone: Array  # rounding the point lost as much as it gained
    seen: tuple[ConeVector, ...]  # the largest slacks so far
    extremes: Array  # (2,) the least and greatest payoff seen
    checking: Array  # the next step only estimates the regrets
    arrived: Array  # whole steps no longer move the point: it is at the set temperature, or as near as rounding allows
    unsettled: Array  # a derivative needs a smaller mu, whatever the gap
    distance: Array  # how many times further out than its probes a player is
    warm_started: Array  # the solve began from a given start, and can still begin again from the middle
    lag: Array  # the share of the first residual that the steps have left
    steps: Array  # that moved
    idle: Array  # steps that gained nothing
    status: Array
