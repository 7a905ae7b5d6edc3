"""The first point on the path: near the middle of the sets, or near the answer to a similar game."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify.certificate import first_extremes
from rfpjax.certify.status import Findings
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.interior import probing, warm_start
from rfpjax.methods.interior.constraints import ConeVector, ConstraintModel, weigh
from rfpjax.methods.interior.probing import InteriorSample
from rfpjax.methods.interior.problem import BarrierProblem, Iterate
from rfpjax.methods.interior.scaling import centred_multipliers
from rfpjax.methods.interior.smoothing import Derivatives, SmoothedPayoff
from rfpjax.numerics import linalg
from rfpjax.sets.base import start_fault
from rfpjax.solution import earliest


class InitialPoint(NamedTuple):
    """A first point, with its multipliers."""

    point: Iterate
    mu: Array
    units: tuple[Array, ...]  # each kink's width for a mu of 1
    gradients: Pair
    value: Array


class Setup(NamedTuple):
    problem: BarrierProblem
    samples: tuple[InteriorSample, InteriorSample]
    middle: InitialPoint
    weight: Array  # the barrier's gap for a mu of 1, or 1 if there is no barrier
    slacks: tuple[ConeVector, ...]  # in the middle of the sets
    extents: Pair  # how far each coordinate was seen to reach
    extremes: Array  # (2,) the least and greatest payoff seen
    status: Array


def set_up(game: Game, request: Request, large: int | None) -> Setup:
    samples = probing.phase_one(game.X, game.players[0].jitter), probing.phase_one(game.Y, game.players[1].jitter)
    x, y = (
        ConstraintModel.of(region, weigh(region, sample.vector, request.temperature is not None))
        for region, sample in zip((game.X, game.Y), samples, strict=True)
    )
    problem, vectors = (
        BarrierProblem(SmoothedPayoff(game.payoff), (x, y), large),
        (samples[0].vector, samples[1].vector),
    )
    derivatives = problem.derivatives(vectors)

    # A ray in a random direction sees about 1/√n of what a gradient can gain across the set.
    rays = [sample.probes - sample.probes.mean(0) for sample in samples]
    gains = [
        jnp.abs(linalg.dot(ray, gradient[: ray.shape[1]])).mean() * ray.shape[1] ** 0.5
        for ray, gradient in zip(rays, derivatives.gradients, strict=True)
    ]
    weights = (leaf.sum() for model in (x, y) for leaf in jax.tree.leaves(model.weights))
    weight = jnp.maximum(sum(weights, jnp.zeros((), game.dtype)) + sum(problem.payoff.weights), 1)
    middle = _place(request, problem, vectors, derivatives, (gains[0] + gains[1]) / weight)
    status = earliest(start_fault(game.X), start_fault(game.Y))
    findings = Findings(status, non_finite=~jnp.isfinite(middle.value), bad_derivative=~_is_finite(middle), ended=False)
    return Setup(
        problem,
        samples,
        middle,
        weight,
        (x.slacks(vectors[0]), y.slacks(vectors[1])),
        (_extent(rays[0], x), _extent(rays[1], y)),
        first_extremes(game, (samples[0].probes, samples[1].probes)),
        findings.status,
    )


def place_near(game: Game, request: Request, setup: Setup, start: Pair) -> tuple[InitialPoint, Array]:
    """The first point near a given start, and whether it is of any use."""
    vectors, mu = warm_start.near(game, setup.problem, setup.samples, start, setup.middle.mu)
    placed = _place(request, setup.problem, vectors, setup.problem.derivatives(vectors), mu)
    return placed, _is_finite(placed) & (mu < setup.middle.mu)


def _place(
    request: Request, problem: BarrierProblem, vectors: Pair, derivatives: Derivatives, mu: Array
) -> InitialPoint:
    (x, y), points = problem.models, problem.points(vectors)
    mu = jnp.maximum(mu, linalg.tiny(mu) ** 1.5)
    mu = mu if request.temperature is None else jnp.maximum(mu, request.temperature)
    units = problem.payoff.units(derivatives)
    kinks = problem.payoff.centred(derivatives.pieces, [mu * unit for unit in units])
    multipliers = centred_multipliers(x, vectors[0], mu), centred_multipliers(y, vectors[1], mu)
    value = problem.payoff.payoff(points[0], points[1])
    return InitialPoint(
        Iterate(vectors, multipliers, (0 * x.b_eq, 0 * y.b_eq), kinks),
        mu,
        units,
        derivatives.gradients,
        value,
    )


def _is_finite(placed: InitialPoint) -> Array:
    return jnp.isfinite(placed.value + placed.mu)


def _extent(rays: Array, model: ConstraintModel) -> Array:
    return linalg.pad(jnp.abs(rays).max(0) * rays.shape[1] ** 0.5, model.size)
