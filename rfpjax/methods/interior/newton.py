"""One Newton step on the curved route, with the bounds at its end.

It is worked out in float64, but the point stays in the answer's dtype. So the bounds are those of the very floats that
a solve returns.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify.certificate import Evaluation
from rfpjax.game import Pair
from rfpjax.methods.interior import bounds, regularisation
from rfpjax.methods.interior.constraints import ConeVector
from rfpjax.methods.interior.direction import Direction
from rfpjax.methods.interior.line_search import line_search
from rfpjax.methods.interior.problem import BarrierProblem, Errors, Iterate
from rfpjax.methods.interior.regularisation import Proximal
from rfpjax.methods.interior.state import State
from rfpjax.numerics import linalg


class NewtonStep(NamedTuple):
    point: Iterate
    length: Array  # as a share of the whole step
    max_step: Array  # that the slacks and multipliers allowed
    moves: Pair  # of the whole step
    decrement: Array
    payoff: Evaluation  # at the point
    gradients: Pair
    errors: Errors  # in them
    units: tuple[Array, ...]  # each kink's width for a mu of 1
    seen: tuple[ConeVector, ...]  # the largest slacks so far
    complementarity: Array  # the gap if the multipliers balanced the gradients exactly
    proofs: Array  # (2,) of the regrets
    estimates: Array  # (2,) They mean something only for a step that is `checking`
    unresolved: Array  # (2,) the step led a player where rounding hides the curvature
    undone: Array  # it is so short that rounding the point loses as much as the step gains


def newton_step(
    problem: BarrierProblem,
    temperature: Array | None,
    state: State,
    proximals: Sequence[Proximal | None],
    extents: Pair,
    reaches: Sequence[Array],
) -> NewtonStep:
    """`reaches` are how far an estimate looks along each coordinate with no end."""
    game, moving, rounding = problem.game, ~state.checking, state.certificate.rounding
    direction = direction_of(problem, temperature, state, jnp.where(moving, state.target, state.mu), proximals, moving)
    step = line_search(direction, jnp.where(moving, direction.max_step, 0), state.gradients, state.mu + 4 * rounding)
    seen, moves = (
        jax.tree.map(jnp.maximum, state.seen, step.slacks),
        (direction.moves[0].vector, direction.moves[1].vector),
    )
    errors = bounds.gradient_errors(game, direction, step, extents, rounding)
    parts = zip(problem.models, direction.kkt.hessian_diagonals, moves, strict=True)
    return NewtonStep(
        point=step.point,
        length=step.length,
        max_step=direction.max_step,
        moves=moves,
        decrement=direction.decrement,
        payoff=Evaluation(
            game.payoff(*problem.points(step.point.vectors)), jnp.full_like(rounding, linalg.ulp(rounding))
        ),
        gradients=step.derivatives.gradients,
        errors=errors,
        units=problem.payoff.units(step.derivatives),
        seen=seen,
        complementarity=bounds.complementarity_gap(problem, step).sum(),
        proofs=bounds.proofs(problem, step, errors),
        estimates=bounds.estimates(direction, step, seen, extents, reaches),
        unresolved=jnp.stack([regularisation.is_unresolved(*own, rounding) for own in parts]),
        undone=_is_undone(direction, rounding),
    )


def _is_undone(direction: Direction, rounding: Array) -> Array:
    """Among nearly collinear features, even the best floats can be far from the best point."""
    loss, is_short = jnp.zeros_like(rounding), jnp.bool_(True)
    kkt, vectors = direction.kkt, direction.start.vectors
    for model, bends, vector, move in zip(
        kkt.problem.models, kkt.hessian_diagonals, vectors, direction.moves, strict=True
    ):
        loss += jnp.sum(jnp.abs(bends) * (model.resolution * vector) ** 2)
        is_short &= jnp.abs(move.vector).max() <= model.resolution**0.5 * jnp.abs(vector).max()
    return is_short & (rounding < direction.decrement) & (direction.decrement <= loss)


def direction_of(
    problem: BarrierProblem,
    temperature: Array | None,
    state: State,
    target: Array,
    proximals: Sequence[Proximal | None],
    moving: Array,
) -> Direction:
    least = 0 if temperature is None else temperature
    mus = jnp.maximum(state.mu, least), jnp.maximum(target, least)
    spans = [(state.mu * unit, target * unit) for unit in state.units]
    return Direction.of(problem, state.point, mus, spans, proximals, moving, state.errors)
