"""Turns the answer to a similar game into a point that is near this game's path."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Game, Pair
from rfpjax.methods.interior import probing
from rfpjax.methods.interior.constraints import ConstraintModel
from rfpjax.methods.interior.probing import InteriorSample
from rfpjax.methods.interior.problem import BarrierProblem, seated
from rfpjax.methods.interior.smoothing import CROWDING
from rfpjax.numerics import linalg, lu
from rfpjax.numerics.interior_point import FEW_WALLS
from rfpjax.numerics.pytree import select
from rfpjax.numerics.reductions import long_total
from rfpjax.sets.base import EQUALITY_TOLERANCE, inequality_shapes

# A given start is moved this share of the way to the middle, which leaves room for the answer to have moved.
# Where kinks or many rows can come into play, it is moved by the second share.
RETREAT, CORNERED_RETREAT = 1e-3, 1e-2
# The way to a given start is searched to 2⁻¹² of itself, so that one on an inequality needs no more than that retreat.
HALVINGS = 12
# A large player's response is sought in this many tries. It is taken if it moves under this share of the way out.
TRIES, FEW_CROSSINGS = 24, 0.25


def near(
    game: Game, problem: BarrierProblem, samples: tuple[InteriorSample, InteriorSample], start: Pair, cold_mu: Array
) -> tuple[Pair, Array]:
    """The players' vectors, and the mu at which they stand."""
    crowd, triples = _crowd(problem), zip(game.players, start, samples, strict=True)
    starts = [point + player.jitter * (sample.probes[0] - point) for player, point, sample in triples]
    least, warmth = CORNERED_RETREAT if crowd > 1 else RETREAT, crowd**CROWDING
    (x, x_share), (y, y_share) = (
        _approach(*parts, least) for parts in zip(problem.models, samples, starts, strict=True)
    )
    vectors, mu, seat = (x, y), jnp.minimum(warmth * jnp.maximum(x_share, y_share), 1) * cold_mu, problem.large
    if seat is None or not game.players[seat].affine or not _is_boxed(problem.models[seat]):
        return vectors, mu
    gradient = problem.derivatives(vectors).gradients[seat]
    return seated(
        seat, _respond(problem.models[seat], samples[seat], vectors[seat], gradient, mu), vectors[1 - seat]
    ), mu


def _crowd(problem: BarrierProblem) -> int:
    """The most pieces or rows that vie for one point, or 1 if there are no kinks and few rows."""
    pieces = [kink.width for kink in problem.payoff.kinks if not kink.is_norm]
    rows = [len(model.weights.rows) for model in problem.models if len(model.weights.rows) > FEW_WALLS]
    return max(1, *pieces, *rows, *(2 * bool(len(model.region.inequalities.hosts)) for model in problem.models))


def _approach(model: ConstraintModel, sample: InteriorSample, start: Array, least: float) -> tuple[Array, Array]:
    """A vector on the way from the middle to `start` that is well inside, and the share of the way that is left."""
    region, middle = model.region, model.point(sample.vector)
    way = jnp.where(model.point(model.free), start - middle, 0)
    way, sound = jnp.nan_to_num(way, posinf=0, neginf=0), jnp.isfinite(way).all()

    def halve(index: Array, share: Array) -> Array:
        trial = share + jnp.exp2(-1 - index.astype(share.dtype))
        return jnp.where(region.inside(middle + trial * way), trial, share)

    reached = lax.fori_loop(0, HALVINGS, halve, jnp.zeros((), way.dtype)) + 2.0**-HALVINGS
    # Far off the equalities, the way back to them could lead through an inequality.
    terms = jnp.abs(model.A_eq * sample.vector).sum(1) + jnp.abs(model.A_eq[:, : len(way)] * way).sum(1)
    infeasibility = jnp.max(
        jnp.abs(model.primal_residual(linalg.pad(middle + way, model.size))) / (terms + linalg.tiny(way)), initial=0
    )
    left = jnp.where(sound, jnp.clip(jnp.maximum(2 * (1 - reached), 10 * infeasibility), least, 1), 1)
    # A coordinate with no inequality at all needs no room.
    return probing.with_epigraph(
        region, middle + (1 - (left if inequality_shapes(region) or len(terms) else 0)) * way
    ), left


def _is_boxed(model: ConstraintModel) -> bool:
    region = model.region
    return (
        not len(region.inequalities.hosts)
        and region.bounded
        and all(wall.flat for wall in region.inequalities.at(region.start))
    )


class _Search(NamedTuple):
    eq_multipliers: Array  # the multipliers of the rows that are held
    step: Array  # the next change in them to try
    miss: Array  # of those rows, as a share of their terms
    tries: Array


def _respond(model: ConstraintModel, sample: InteriorSample, vector: Array, gradient: Array, mu: Array) -> Array:
    """The player's own point on the path, with its rows and equalities held as they are. Or else `vector`.

    When the data moves, some of many weights must cross from one bound to the other, and each would block a Newton
    step. Given the rows' multipliers, each weight's place has a closed form.
    """
    slacks, rates = model.slacks(vector).bounds, model.rates(vector, jnp.ones_like(vector))
    span = jnp.abs(sample.probes - sample.vector).max(0) * len(vector) ** 0.5 + jnp.abs(vector - sample.vector)
    # The room below and above each coordinate. The set's width stands in for a bound that it lacks.
    nearness = [jnp.abs(model.from_bounds(vector, (sign * rates > 0) / slacks)) for sign in (1, -1)]
    below, above = (jnp.where(model.free, jnp.where(near > 0, 1 / near, span), 0) for near in nearness)
    width, force = below + above, mu * model.weights.bounds.max()
    rows = jnp.concatenate([model.A_eq, jax.jacrev(lambda at: model.slacks(at).rows)(vector)])
    terms = linalg.dot(jnp.abs(rows), width) + linalg.tiny(vector)

    def place(eq_multipliers: Array) -> tuple[Array, Array]:
        """The move, and its derivative in the gradient."""
        tilt = (gradient + linalg.dot(eq_multipliers, rows)) * width / force
        share = 2 / (jnp.abs(tilt) + 2 + jnp.hypot(tilt, 2))  # of the width, from the bound that it leans on
        move = jnp.where(tilt > 0, share * width - below, above - share * width)
        return move, width**2 / force / (share**-2 + (1 - share) ** -2)

    def balancing(softness: Array, excess: Array) -> Array:
        matrix = linalg.gram(rows * softness, rows)
        diagonal = jnp.diagonal(matrix)
        return lu.divide(excess, matrix + jnp.diag(jnp.where(diagonal > 0, diagonal * EQUALITY_TOLERANCE, 1)))

    def improve(old: _Search) -> _Search:
        move, softness = place(old.eq_multipliers + old.step)
        excess = long_total(rows * move)
        miss = jnp.max(jnp.abs(excess) / terms)
        new = _Search(old.eq_multipliers + old.step, balancing(softness, excess), miss, old.tries + 1)
        return select(miss < old.miss, new, old._replace(step=old.step / 4, tries=new.tries))

    eq_multipliers, miss = jnp.zeros(len(rows), vector.dtype), jnp.zeros_like(mu)
    if len(rows):
        # At first, the coordinates that are off their bounds tell the multipliers.
        softness = (below * above / jnp.where(width > 0, width, 1)) ** 2
        first = _Search(
            eq_multipliers, balancing(softness, -linalg.dot(rows, softness * gradient)), miss + jnp.inf, jnp.int32(0)
        )
        eq_multipliers, _, miss, _ = lax.while_loop(
            lambda s: ~(s.miss <= EQUALITY_TOLERANCE / 10) & (s.tries < TRIES), improve, first
        )
    move = place(eq_multipliers)[0]
    few = jnp.abs(move).sum() <= FEW_CROSSINGS * jnp.abs(vector - sample.vector).sum()
    inside = model.region.inside(vector + move) & jnp.all(model.slacks(vector + move).bounds > 0)
    return jnp.where((miss <= 10 * EQUALITY_TOLERANCE) & few & inside, vector + move, vector)
