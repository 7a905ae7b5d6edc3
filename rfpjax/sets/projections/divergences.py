"""Probability vectors within a χ² or Kullback-Leibler divergence of a base, or both, and under caps."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg, roots
from rfpjax.numerics.reductions import coarse_and_fine, long_total
from rfpjax.sets.projections.base import Projection
from rfpjax.sets.projections.budgets import NEAR_ENOUGH

# No ratio falls below e to minus this power.
DEPTH = 40.0
# Newton's steps for a ratio's logarithm. They begin within log(DEPTH) of it.
RATIO_STEPS = 8
# Under this share of its limit, a divergence says only that its multiplier is far too large.
FAR_INSIDE = 1e-4


def divergence(name: str, ratios: Array) -> Array:
    """Each term, over q. It is positive, so that rounding in the sum of p changes nothing at first order."""
    if name == "chi2":
        return (ratios - 1) ** 2
    return ratios * jnp.log(jnp.where(ratios > 0, ratios, 1)) - (ratios - 1)


def solve_ratios(linear: Array, logarithmic: Array | None, right: Array) -> Array:
    """The u with `linear * u + logarithmic * log(u) = right`."""
    if logarithmic is None:
        return right / linear
    given = linear, jnp.maximum(logarithmic, linalg.tiny(right)), right

    def step(logs: Array, a: Array, k: Array, b: Array) -> Array:
        rise = a * jnp.exp(logs)
        return jnp.clip(logs - (rise + k * logs - b) / (rise + k), -DEPTH, DEPTH)

    # The left side is convex in log u, so Newton's method comes down to the root from any bound above it.
    a, k, b = lax.stop_gradient(given)
    most = jnp.minimum(jnp.maximum(b + k * DEPTH, linalg.tiny(b)), jnp.maximum(b, a))
    logs = jnp.clip(jnp.fmin(jnp.log(most / a), b / k), -DEPTH, DEPTH)
    logs = lax.fori_loop(1, RATIO_STEPS, lambda _, logs: step(logs, a, k, b), logs)
    return jnp.exp(step(logs, *given))


class _Dual(NamedTuple):
    """The projection at some multipliers: that of the sum, and then one for each limit."""

    multipliers: Array  # (k,)
    excess: Array  # (k,) of each constraint
    gram: Array  # (k, k) how fast each excess falls as each multiplier rises


class Divergences(Projection):
    """u is p / q."""

    is_round = may_be_wide = False

    def __init__(self, base: Array, limits: dict[str, Array], cap: Array, is_fixed: Array) -> None:
        self.base, self.limits, self.cap = base, limits, cap
        self.origin, self.axes = jnp.where(is_fixed, base, 0), jnp.where(is_fixed, 0, base)
        self.middle, self.sound = jnp.ones_like(base), jnp.bool_(True)
        spread = jnp.stack([cap, *(limit * (2 if name == "kl" else 1) for name, limit in limits.items())]).min()
        self.radius = jnp.sqrt(len(base) * jnp.clip(spread, linalg.ulp(base), len(base)))

    def _ratios(self, multipliers: Array, stiffness: Array, pull: Array) -> tuple[Array, Array]:
        """The u that minimises `stiffness * u² / 2 - pull * u` and the constraints' terms, and their curvature."""
        own = dict(zip(sorted(self.limits), multipliers[1:], strict=True))
        chi2, kl = 2 * own.get("chi2", 0), own.get("kl")
        linear = stiffness + chi2
        ratios = solve_ratios(linear, kl, pull + chi2)
        held = jnp.where(ratios <= 0, 0, jnp.where(ratios >= self.cap, self.cap, ratios))
        curvature = linear if kl is None else linear + kl / ratios
        return held, jnp.where((ratios > 0) & (ratios < self.cap), curvature, jnp.inf)

    def _excess(self, unit: Array) -> Array:
        coarse, fine = linalg.total(coarse_and_fine(lax.stop_gradient(self.base * unit), 1.0))
        spent = [long_total(self.base * divergence(name, unit)) - self.limits[name] for name in sorted(self.limits)]
        return jnp.stack([roots.moving_as(coarse - 1 + fine, jnp.sum(self.base * unit)), *spent])

    def project(self, unit: Array, gradient: Array, rates: Array, multiplier: Array) -> tuple[Array, Array]:
        weights = jnp.where(self.base > 0, self.base, 1)
        # The old multiplier of the sum is taken off first, so that a long step does not round away the point.
        stiffness = 1 / (rates * weights)
        pull = unit * stiffness - (gradient / weights + multiplier[0])
        still, (still_stiffness, still_pull) = lax.stop_gradient((self, (stiffness, pull)))

        def evaluate(multipliers: Array) -> _Dual:
            ratios, curvature = still._ratios(multipliers, still_stiffness, still_pull - multipliers[0])
            slopes = [2 * (ratios - 1) if name == "chi2" else jnp.log(ratios) for name in sorted(self.limits)]
            normals = jnp.stack([jnp.ones_like(ratios), *slopes])
            gram = linalg.total(normals[:, None] * normals * (still.base / curvature))
            return _Dual(multipliers, still._excess(ratios), gram)

        limits = jnp.stack([jnp.ones_like(still.cap), *(still.limits[name] for name in sorted(self.limits))])
        guess = lax.stop_gradient(multiplier).at[0].set(0)
        found = _settle(evaluate, guess, limits, linalg.mean(still_stiffness), len(guess) - 1)
        ratios, _ = self._ratios(found, stiffness, pull - found[0])
        moved = roots.moving_as(found, _correction(evaluate(found), self._excess(ratios)))
        ratios, _ = self._ratios(moved, stiffness, pull - moved[0])
        # By convexity, a divergence falls at least in proportion on the way to the base.
        over = lax.stop_gradient(jnp.maximum(self._excess(ratios)[1:], 0))
        share = jnp.max(jnp.where(over > 0, over / (over + limits[1:]), 0))
        return ratios + share * (1 - ratios), moved.at[0].add(multiplier[0])

    def first_multiplier(self) -> Array:
        return jnp.zeros(1 + len(self.limits), self.base.dtype)

    def linear_gap(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        """By weak duality at the multipliers, or over the whole simplex if that is less."""
        costs = jnp.where(self.base > 0, gradient / self.base + multiplier[0], 0)
        spare, bounds = -self._excess(unit), multiplier.at[1:].max(linalg.tiny(unit))
        best = self._ratios(bounds, jnp.zeros_like(costs), -costs)[0]
        best = jnp.where(self.base > 0, jnp.minimum(best, 1 / self.base), 1)
        gains = costs * (unit - best)
        for name, bound in zip(sorted(self.limits), bounds[1:], strict=True):
            gains += bound * (divergence(name, unit) - divergence(name, best))
        dual = long_total(self.base * gains) + jnp.sum(bounds * spare)
        least = jnp.min(costs, where=self.base > 0, initial=jnp.inf)
        plain = long_total(self.base * (costs - least) * unit) + (multiplier[0] - least) * spare[0]
        return jnp.fmin(dual, plain)

    def tangent(self, move: Array, rates: Array) -> Array:
        return move - rates * self.base * linalg.total(self.base * move) / linalg.total(rates * self.base**2)

    def lagrangian(self, gradient: Array, unit: Array, multiplier: Array) -> Array:
        def priced(unit: Array) -> Array:
            return jnp.sum(multiplier * self._excess(unit))

        net = gradient + jax.grad(priced)(unit)
        on_cap = jnp.where(unit >= self.cap * (1 - linalg.ulp(unit) ** 0.5), jnp.minimum(net, 0), 0)
        return priced(unit) + jnp.sum(on_cap * jnp.where(self.cap < jnp.inf, self.cap - unit, 0))

    def sensitivities(self, gradient: Array, multiplier: Array) -> Array:
        return jnp.maximum(jnp.abs(gradient), jnp.abs(multiplier[0]) * self.base)

    def scatter(self, draws: Array) -> Array:
        """The Kullback-Leibler divergence is at most the χ² one."""
        room = jnp.stack([jnp.minimum(self.cap - 1, 1), *map(jnp.sqrt, self.limits.values())]).min()
        return 1 + room * (draws - linalg.total(self.base * draws)) / 2

    def margin_ulps(self) -> int:
        """A divergence is a long sum."""
        return 4


def _settle(evaluate: Callable[[Array], _Dual], guess: Array, limits: Array, unit: Array, index: int) -> Array:
    """The multipliers up to `index`, by one search inside another. Each is Newton's on the Schur complement."""

    def attempt(own: Array, others: Array) -> roots.Trial:
        others = others.at[index].set(own)
        dual = evaluate(_settle(evaluate, others, limits, unit, index - 1) if index else others)
        excess, limit, slope = dual.excess[index], limits[index], _eliminated(dual, dual.excess, index)[0][index, index]
        # The reciprocal of a divergence's root is nearly linear in its multiplier.
        step = 2 * (excess + limit) * excess / (limit + jnp.sqrt(limit * (excess + limit))) if index else excess
        is_near = jnp.abs(excess) <= NEAR_ENOUGH * linalg.ulp(own) ** 0.5 * limit
        # Far inside the limit, the excess no longer shows the divergence.
        step = (
            jnp.where(excess < (FAR_INSIDE - 1) * limit, (FAR_INSIDE**0.5 - 1) * own, step / slope)
            if index
            else step / slope
        )
        return roots.Trial(excess, step, is_near, dual.multipliers)

    own, found = roots.newton(attempt, guess[index], 0 if index else -jnp.inf, unit, guess)
    return found if index else found.at[0].set(own)


def _eliminated(dual: _Dual, right: Array, count: int) -> tuple[Array, Array]:
    """Gauss-Jordan elimination of the first multipliers, but for those that are held at 0."""
    gram = dual.gram
    for index in range(count):
        is_free = (gram[index, index] > 0) & (index == 0 or dual.multipliers[index] > 0)
        factors = jnp.where(is_free, gram[:, index] / gram[index, index], 0).at[index].set(0)
        gram, right = gram - factors[:, None] * gram[index], right - factors * right[index]
    return gram, right


def _correction(dual: _Dual, excess: Array) -> Array:
    """Newton's step for all the multipliers at once."""
    gram, right = _eliminated(dual, excess, len(excess))
    is_free = (jnp.diagonal(gram) > 0) & (dual.multipliers > 0).at[0].set(True)
    return right * jnp.where(is_free, 1 / jnp.diagonal(gram), 0)
