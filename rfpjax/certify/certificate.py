"""From minorants to bounds on the game's value.

A player's *regret* is what it could gain by moving alone, and the two regrets add up to the duality gap. If an affine
function lies below the player's loss on the whole set, its least value there bounds the regret.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify import tolerance
from rfpjax.certify.gradient_error import least_favourable
from rfpjax.certify.tolerance import LEAST_ACCEPTABLE, Tolerance
from rfpjax.game import Game, Pair, Request
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import mapped, namespace
from rfpjax.sets.capabilities import LinearGap
from rfpjax.tracing import terms

# The bounds allow this many ulps of the payoff's terms for rounding.
ROUNDING_ULPS = 1.5


class Minorant(NamedTuple):
    """v ↦ loss(point) - depth + gradient · (v - point), which is at most loss(v) on the set."""

    point: Array
    gradient: Array
    depth: Array | int = 0
    error: Array | None = None  # in the gradient

    def regret(self, linear_gap: LinearGap) -> Array:
        """A proven bound, before rounding. It is infinite if it is not known."""
        if self.error is None:
            bound = self.depth + linear_gap(self.gradient, self.point)
        else:
            gaps = jax.vmap(linear_gap, (0, None))(least_favourable(self.gradient, self.error), self.point)
            bound = self.depth + jnp.maximum(gaps[0], gaps[1])
        return jnp.where(jnp.isfinite(bound), jnp.maximum(bound, 0), jnp.inf)


class Answer(NamedTuple):
    """A pair of points, and how much each player could gain by moving alone."""

    points: Pair
    value: Array
    regrets: Array  # (2,)
    certified: Array

    @staticmethod
    def of(points: Pair, value: Array, proofs: Array, estimates: Array, desired: Array) -> Answer:
        """It takes a player's proof wherever that is good enough, and the estimate elsewhere."""
        proven = (proofs <= estimates) | (proofs[0] + proofs[1] <= desired)
        return Answer(points, value, jnp.where(proven, proofs, estimates), proven[0] & proven[1])

    @property
    def gap(self) -> Array:
        return self.regrets[0] + self.regrets[1]

    @property
    def bounds(self) -> Pair:
        """(lower, upper), rounded outwards."""
        xp = namespace(self)
        room = self.regrets + xp.where(self.regrets > 0, linalg.ulp(self.value) * xp.abs(self.value), 0)
        known = xp.isfinite(room)
        return xp.where(known[0], self.value - room[0], -xp.inf), xp.where(known[1], self.value + room[1], xp.inf)


class Certificate(NamedTuple):
    answer: Answer
    tolerance: Tolerance
    rounding: Array  # the allowance for it in each regret

    @staticmethod
    def blank(points: Pair, value: Array) -> Certificate:
        """On points of which nothing else is known."""
        answer, zero = Answer(points, value, jnp.full(2, jnp.inf, value.dtype), jnp.bool_(False)), jnp.zeros_like(value)
        return Certificate(answer, Tolerance(zero, zero, zero), zero)

    def is_final(self, gap: Array) -> Array:
        """Whether rounding leaves no method room to do better: it is most of the gap, or more than all of eps."""
        rounding = self.rounding + linalg.ulp(self.rounding) * jnp.abs(self.answer.value)
        is_beyond = (self.tolerance.eps < 2 * rounding) & jnp.isfinite(gap)
        return is_beyond | (gap <= LEAST_ACCEPTABLE * rounding)


class Evaluation(NamedTuple):
    """The payoff at some points, from arithmetic that may be finer than their dtype."""

    value: Array
    ulp: Array  # of that arithmetic


def certify(
    game: Game,
    request: Request,
    points: Pair,
    extremes: Array,
    proofs: Array,
    estimates: Array,
    slip: Array | int = 0,
    is_long: bool = False,
    far: Array | None = None,
    precise: Evaluation | None = None,
) -> tuple[Certificate, Array]:
    """Add rounding to bounds on the regrets, and the payoff here to the `extremes` (2,) that have been seen.

    `slip` is rounding in the proofs that the payoff's terms may not show. It never widens the tolerance. If the points
    may be `long`, the payoff is evaluated once more, in a way whose rounding does not grow with their length.
    `far` (2,) is what each player's `gradient_error` may hide, if the bounds leave that out. With a `precise`
    value, the bounds were worked out in the same arithmetic as it was.
    """
    found = tolerance.measure(game, tolerance.probes(game, request, points))
    size = max(ROUNDING_ULPS, terms.LONG_SUM * max(map(len, points)) ** 0.5) * found.size[0]
    if is_long:
        value, size, _ = terms.carefully(game.payoff.code.jaxpr, game.payoff.data, points)
        size = ROUNDING_ULPS * size
        found = found._replace(value=value[None])
    if precise is not None:
        found = found._replace(value=precise.value[None])
    rounding, unshifted = linalg.ulp(proofs) * size, game.payoff.unshifted(*points)
    extremes = jnp.stack([jnp.fmin(extremes[0], unshifted), jnp.fmax(extremes[1], unshifted)])
    levels = tolerance.from_terms(request, found, unshifted, extremes[1] - extremes[0], rounding)
    allowances = slight = rounding if far is None else jnp.maximum(rounding, far)
    if precise is not None:
        # A proof still allows for the code's constants, which were rounded to the dtype. An estimate need not.
        slight = jnp.clip(levels.eps / (2 * tolerance.LEAST_DESIRED), precise.ulp * size, rounding)
        levels = levels._replace(
            desired=jnp.minimum(levels.desired, jnp.maximum(levels.eps, tolerance.LEAST_DESIRED * slight))
        )
    # Where both losses are level at the point, it is a saddle point whatever the rounding.
    proofs = jnp.where(proofs[0] + proofs[1] + slip == 0, 0, proofs + jnp.maximum(allowances, slip))
    answer = Answer.of(points, found.value[0], proofs, estimates + slight, levels.desired)
    placed = game.X.meets_equalities(points[0]) & game.Y.meets_equalities(points[1])
    return Certificate(answer._replace(regrets=jnp.where(placed, answer.regrets, jnp.inf)), levels, rounding), extremes


def first_extremes(game: Game, probes: Pair) -> Array:
    """(2,) The least and greatest payoff, up to a constant, where the two players' probes (P, n) meet."""
    pairs, size = (probes[0], jnp.roll(probes[1], 1, 0)), probes[0].shape[1] + probes[1].shape[1]
    seen = mapped(lambda pair: game.payoff.unshifted(*pair), pairs, size)
    seen = jnp.where(jnp.isfinite(seen), seen, jnp.nan)
    return jnp.stack([jnp.nanmin(seen), jnp.nanmax(seen)])
