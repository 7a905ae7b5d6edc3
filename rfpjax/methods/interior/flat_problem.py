"""A bilinear game on polytopes as the path of one affine field, and what a point on that path proves."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Pair
from rfpjax.numerics import linalg
from rfpjax.numerics.facets import Facets, power_of_two
from rfpjax.numerics.flat_path import Iterate, Path
from rfpjax.sampling.noise import Noise
from rfpjax.sets.base import facets_of

# Steps of each of the three linear programs that look for the payoff's range. Each gains a factor of about ten.
RANGE_STEPS = 3
# A range under this many ulps of the payoff's coefficients is rounding.
LEVEL_ULPS = 32
# The path keeps this many ulps of a row's terms away from it, so that its points pass the row's test as floats.
MARGIN_ULPS = 2


class Assessment(NamedTuple):
    """One point of the path, in the problem's units."""

    z: Array  # both players' points, as the floats that would be returned
    value: Array  # less the payoff's constant
    regrets: Array  # (2,) proven, with rounding allowed for
    terms: Array  # |x|ᵀ|A||y| + |b|ᵀ|x| + |c|ᵀ|y|
    rounding: Array  # what the dtype adds to the regrets, where a gradient's rounding counts across the whole set
    near_gap: Array  # the gap among points of this one's size, which bounds the value's error
    near_rounding: Array  # what the dtype adds to that
    implied_slack: Array  # what the regrets allow for bands that are too thin for the dtype

    @property
    def gap(self) -> Array:
        return self.regrets.sum()


class Problem(NamedTuple):
    """The game in units where the sets have a width of about 1, and so has the payoff's largest coefficient.

    The units are powers of two, so `field` and `parts` are the user's game exactly. Only `path` is also shifted.
    """

    path: Path
    field: Path
    parts: tuple[Facets, Facets]
    origin: Array  # of the path's coordinates
    widths: Array
    size: Array  # of the payoff

    @staticmethod
    def of(game: Game) -> Problem:
        A, b, c = game.coefficients()
        x, y = facets_of(game.X), facets_of(game.Y)
        parts = x.scaled(x.widths), y.scaled(y.widths)
        facets, widths = Facets.product(*parts), jnp.concatenate([x.widths, y.widths])
        origin, moves = facets.origin, facets.ceiling > facets.floor
        zeros = [jnp.zeros((size, size), A.dtype) for size in A.shape]
        coupling = jnp.block([[zeros[0], A], [-A.T, zeros[1]]]) * widths * widths[:, None]
        offset = jnp.concatenate([b, -c]) * widths
        shifted = linalg.dot(coupling, origin) + offset
        largest = jnp.maximum(jnp.max(jnp.abs(coupling), 1, where=moves, initial=0), jnp.abs(shifted))
        size = jnp.max(largest, where=moves, initial=0)
        size = power_of_two(jnp.where(size == 0, 1, size))
        path = Path(facets.shifted(origin), coupling / size, shifted / size)
        return Problem(path, Path(facets, coupling / size, offset / size), parts, origin, widths, size)

    def split(self, vector: Array) -> Pair:
        return vector[: len(self.parts[0].start)], vector[len(self.parts[0].start) :]

    def points(self, z: Array) -> Pair:
        return self.split(z * self.widths)

    def step(self, point: Iterate, least_mu: Array | float = 0.0) -> Iterate:
        facets = self.path.facets
        margin = MARGIN_ULPS * linalg.ulp(point.z) * self.field.facets.terms(point.z + self.origin)
        margin = jnp.where(facets.equal, 0, jnp.clip(facets.slack(facets.start)[: len(margin)] / 2, 0, margin))
        return self.path._replace(facets=facets._replace(targets=facets.targets - margin)).step(point, least_mu)

    def assess(self, point: Iterate) -> Assessment:
        field, facets, ulp = self.field, self.field.facets, linalg.ulp(point.z)
        z = jnp.clip(point.z + self.origin, facets.lower, facets.upper)
        gradients, multipliers = field.field(z), point.multiplier[: len(facets.rows)]
        coupled = linalg.dot(jnp.abs(field.coupling), jnp.abs(z))
        terms = coupled + jnp.abs(field.offset)
        # A point that rounding has put off its equalities may have gained by it, which the bound on its rival pays for.
        slack = facets.slack(z)[: len(multipliers)]
        infeasibility = jnp.where(facets.used, jnp.abs(multipliers) * jnp.where(facets.equal, jnp.abs(slack), 0), 0)

        own_multipliers, infeasibilities = (
            jnp.split(vector, [len(self.parts[0].rows)]) for vector in (multipliers, infeasibility)
        )
        regrets = []
        for part, gradient, own, sizes, multiplier, off in zip(
            self.parts, *map(self.split, (gradients, z, terms)), own_multipliers, infeasibilities[::-1], strict=True
        ):
            rounding_bound = part.rounding_bound(gradient, own, multiplier, sizes)
            regrets.append(jnp.maximum(part.linear_gap(gradient, own, multiplier), 0) + off.sum() + rounding_bound)

        total = linalg.dot(coupled / 2 + jnp.abs(field.offset), jnp.abs(z))
        near_rounding = ulp * (total + jnp.sum(jnp.abs(multipliers) * facets.terms(z), where=facets.used))
        near_gap = self.path.barrier_gap(point) + linalg.dot(jnp.abs(self.path.residuals(point)[0]), jnp.abs(point.z))
        # An interior optimum is not a float. Its gradients are off by their own rounding, in either direction.
        noise = ulp * (terms + linalg.dot(jnp.abs(multipliers), jnp.abs(facets.rows)))
        rest = jnp.abs(gradients + linalg.dot(multipliers, facets.rows))
        level = rest <= LEVEL_ULPS * noise
        rounding = near_rounding + jnp.sum(noise * (facets.ceiling - facets.floor), where=level)
        held = rest * (facets.ceiling - facets.floor)
        implied_slack = jnp.sum(jnp.abs(multipliers) * facets.implied_slack) + jnp.sum(held, where=~facets.free)
        value = _payoff(field, *self.split(z))
        return Assessment(z, value, jnp.stack(regrets), total, rounding, near_gap, near_rounding, implied_slack)

    def payoff_range(self) -> Array:
        """A lower bound on the range, from points that best responses reach."""
        path, start = self.path._replace(coupling=jnp.zeros_like(self.path.coupling)), self.path.facets.start
        # Where the start is already the equilibrium there is no gradient to follow, so a fixed jumble breaks the tie.
        jumble = Noise(jnp.ones(2, jnp.uint32)).uniform(start.shape, start.dtype) - 0.5

        def respond(anchor: Array, sign: Array) -> tuple[Array, Array]:
            gradient = jnp.where(path.facets.free, self.path.field(anchor), 0)
            cost = jnp.where(sign == 0, gradient + 1e-3 * jumble, sign * gradient)
            program = path._replace(offset=cost / jnp.maximum(jnp.abs(cost).max(), linalg.tiny(cost)))
            first = program.first(0.1, 0)
            z = lax.fori_loop(0, RANGE_STEPS, lambda _, point: program.step(point), first).z
            z = jnp.where(jnp.isfinite(z).all(), z, start)
            return jnp.where(sign == 0, z, anchor), z

        _, points = lax.scan(respond, start, jnp.array([0, 1, -1], jumble.dtype))
        xs, ys = jax.vmap(self.split)(jnp.concatenate([points, start[None]]))
        seen = jnp.ptp(jax.vmap(jax.vmap(lambda x, y: _payoff(self.path, x, y), (None, 0)), (0, None))(xs, ys))
        # Where the equalities leave the payoff constant, only rounding is seen.
        return jnp.where(seen > LEVEL_ULPS * linalg.ulp(seen), seen, 0)


def _payoff(path: Path, x: Array, y: Array) -> Array:
    """The payoff whose field is the path's, and which is 0 at its origin."""
    b, c = path.offset[: len(x)], path.offset[len(x) :]
    return linalg.dot(x, linalg.dot(path.coupling[: len(x), len(x) :], y) + b) - linalg.dot(c, y)
