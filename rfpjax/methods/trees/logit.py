"""The logit equilibrium of the sequence form, in which each player also gains τ times the dilated entropy.

With ℓ the log-probabilities of the behaviour and g the gains, it is the fixed point ℓ = logit(g / τ). Mirror-prox steps
of length α move to logit((1 - α) ℓ + α g / τ), and converge linearly.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.certify.status import Findings, conclude
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import Run, Surrogate
from rfpjax.methods.derivatives import first_order_only
from rfpjax.methods.trees.sides import Side, prove, sides_of
from rfpjax.numerics import krylov, linalg
from rfpjax.numerics.pytree import select
from rfpjax.solution import RECORDS, History, Solution

# Steps between two readings of the residual, which is the most that a logit response would change a probability.
BLOCK = 16
# A residual is settled at this many ulps of the largest logit, kept between the next two numbers.
SETTLED_ULPS, LEAST_ERROR, MOST_ERROR = 16, 1e-11, 1e-4
# Once rounding keeps it from falling, this will do.
STALLED_ERROR = 3e-3
# What α is multiplied by after a step that is taken, and after one that is not. Its condition keeps the third share.
LONGER, SHORTER, MARGIN = 1.05, 0.6, 0.8
# The derivative's linear system: its residual in ulps, and the most steps.
KRYLOV_ULPS, KRYLOV_STEPS = 30, 50_000


class _State(NamedTuple):
    logs: list[Array]
    length: Array
    steps: Array
    error: Array
    tolerance: Array
    gained: tuple[Array, Array]  # the step and the error at which that last fell by half
    goes_on: Array


def _plans(sides: Sequence[Side], logs: Sequence[Array]) -> list[Array]:
    return [side.tree.realised(jnp.exp(log)) for side, log in zip(sides, logs, strict=True)]


def _logits(sides: Sequence[Side], plans: Sequence[Array], temperature: Array) -> list[Array]:
    return [side.gains(other) / temperature for side, other in zip(sides, plans[::-1], strict=True)]


def _inner(first: Sequence[Array], second: Sequence[Array], third: Sequence[Array], fourth: Sequence[Array]) -> Array:
    """(first - second) · (third - fourth), over both players."""
    x, y = (jnp.sum((a - b) * (c - d)) for a, b, c, d in zip(first, second, third, fourth, strict=True))
    return x + y


def _step(sides: Sequence[Side], temperature: Array, logs: list[Array], length: Array) -> tuple[list[Array], Array]:
    def towards(logits: list[Array]) -> list[Array]:
        triples = zip(sides, logs, logits, strict=True)
        return [side.tree.logit(log + length * (logit - log)) for side, log, logit in triples]

    logits = _logits(sides, plans := _plans(sides, logs), temperature)
    middle_logits = _logits(sides, middle_plans := _plans(sides, middle := towards(logits)), temperature)
    new_plans = _plans(sides, new := towards(middle_logits))
    # Nemirovski's condition, with each divergence taken as half of the symmetric one, which rounds far less.
    room = (1 - length) * _inner(middle_plans, plans, middle, logs) + _inner(new_plans, middle_plans, new, middle)
    blur = linalg.ulp(length) ** 2 * sum(map(jnp.sum, plans))
    is_short = length * _inner(middle_logits, logits, new_plans, middle_plans) <= MARGIN * room / 2 + blur
    return select(is_short, new, logs), jnp.minimum(jnp.where(is_short, LONGER * length, SHORTER * length), MARGIN)


def run(game: Game, request: Request, max_steps: int) -> Run:
    sides, temperature = sides_of(game), request.temperature
    assert temperature is not None

    def is_stalled(state: _State) -> Array:
        return (state.error <= STALLED_ERROR) & (state.steps > 2 * state.gained[0] + 8 * BLOCK)

    def block(state: _State) -> _State:
        logs, length = lax.fori_loop(0, BLOCK, lambda _, pair: _step(sides, temperature, *pair), state[:2])
        logits, steps = _logits(sides, _plans(sides, logs), temperature), state.steps + BLOCK
        triples = zip(sides, logs, logits, strict=True)
        moves = jnp.concatenate([jnp.exp(side.tree.logit(logit)) - jnp.exp(log) for side, log, logit in triples])
        error = jnp.where(jnp.isfinite(moves).all(), jnp.abs(moves).max(), jnp.nan)
        largest = jnp.maximum(*(jnp.abs(logit).max() for logit in logits))
        tolerance = jnp.clip(SETTLED_ULPS * linalg.ulp(error) * (1 + largest), LEAST_ERROR, MOST_ERROR)
        gained = select(error <= state.gained[1] / 2, (steps, error), state.gained)
        state = _State(logs, length, steps, error, tolerance, gained, state.goes_on)
        return state._replace(goes_on=(error > tolerance) & ~is_stalled(state) & (steps < max_steps))

    one, zero, logs = jnp.ones((), game.dtype), jnp.int32(0), [jnp.log(side.uniform()) for side in sides]
    first = _State(logs, one / 2, zero, one, one, (zero, 4 * one), temperature > 0)
    end = lax.while_loop(lambda state: state.goes_on & request.allows(state.steps), block, first)
    x, y = _plans(sides, end.logs)
    found, _ = prove(game, request, (x, y), jnp.stack([one, -one]) * jnp.inf)
    findings = Findings(non_finite=jnp.isnan(end.error), solved=(end.error <= end.tolerance) | is_stalled(end))
    history = History.empty(RECORDS, game.dtype).record(zero, end.steps, *found.answer.bounds)
    return Run(conclude(request, found.answer, findings, found.tolerance.eps, end.steps, history))


def surrogate(game: Game, request: Request, solution: Solution) -> Surrogate:
    """A change d in the logits moves a plan by C Cᵀ d, its covariance. With the plans' own moves written as C w,

    w₀ - C₀ᵀ G₀ C₁ w₁ = C₀ᵀ d₀,    C₁ᵀ G₁ C₀ w₀ - w₁ = -C₁ᵀ d₁,

    where G gives the logits from the rival's plan. That system is symmetric.
    """
    frozen, temperature, plans = lax.stop_gradient((game, request.temperature, [solution.x, solution.y]))
    assert temperature is not None
    sides = sides_of(frozen)
    behaviours = [side.tree.normalised(plan) for side, plan in zip(sides, plans, strict=True)]

    def advantages(logits: Sequence[Array]) -> Array:
        """Cᵀ, with the second player's sign turned."""
        found = []
        for side, logit, plan, behaviour, sign in zip(sides, logits, plans, behaviours, (1, -1), strict=True):
            worth = side.tree.expected(logit, behaviour)
            found.append(sign * jnp.sqrt(plan) * (worth - side.tree.totals(behaviour * worth)))
        return jnp.concatenate(found)

    def moves(vector: Array) -> list[Array]:
        """C."""
        found = []
        for side, own, plan, behaviour in zip(
            sides, jnp.split(vector, [len(plans[0])]), plans, behaviours, strict=True
        ):
            sources = jnp.sqrt(plan) * own
            found.append(side.tree.descend(behaviour, sources - behaviour * side.tree.totals(sources)))
        return found

    def product(vector: Array) -> Array:
        logits = jax.jvp(lambda both: _logits(sides, both, temperature), (plans,), (moves(vector),))[1]
        return jnp.where(jnp.arange(len(vector)) < len(plans[0]), vector, -vector) - advantages(logits)

    def invert(product: Surrogate, right: Array) -> Array:
        return krylov.minres(product, right, KRYLOV_ULPS * linalg.ulp(right), KRYLOV_STEPS)  # type: ignore[arg-type]

    def function(moved: Game, asked: Request) -> tuple[Array, Array, Array]:
        assert asked.temperature is not None
        once = first_order_only(game, request.temperature, dtype=game.dtype)
        changes = [once * (own - lax.stop_gradient(own)) for own in _logits(sides_of(moved), plans, asked.temperature)]
        shifts: Pair = moves(lax.custom_linear_solve(product, advantages(changes), invert, symmetric=True))  # type: ignore[assignment]
        x, y = solution.x + shifts[0], solution.y + shifts[1]
        return x, y, moved.payoff(x, y)

    return function
