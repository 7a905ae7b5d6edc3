"""Phase I: a point off the inequalities to start from, and a few probes across the set for the checks."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.certify.lines import PROBE_SHARE, PROBES
from rfpjax.numerics import linalg, spectral
from rfpjax.numerics.pytree import joined
from rfpjax.sampling.noise import Noise
from rfpjax.sets import ConvexSet
from rfpjax.sets.base import inequality_shapes, is_polytope

# A ray's length is sought within this many powers of two of a first guess, to a few percent.
OCTAVES, HALVINGS = 48, 10
# Shares of its ray: how far the start moves off an inequality, or off a curved set's centre.
# At the centre, an inequality such as a 4-norm's has no curvature to go by.
ENTRY_SHARE, NUDGE_SHARE = 0.5, 0.25
# The weight of that push in one ray, beside its random part.
ACROSS = 4.0
# Moves off the inequalities, and tries for each at a direction that leaves all the touched inequalities at once.
ENTRIES, TURNS = 3, 24


class InteriorSample(NamedTuple):
    vector: Array  # (size,) off every inequality that can be left, with its epigraph variables
    probes: Array  # (PROBES, n) points of the set
    touching: Array  # some inequality could not be left


def _longest(holds: Callable[[Array], Array], like: Array) -> Array:
    """For each entry, nearly the longest length at which `holds` is true. It is 1 if there is no end, and 0 if none."""

    def halve(index: Array, octave: Array) -> Array:
        trial = octave + OCTAVES * jnp.exp2(-index.astype(like.dtype))
        return jnp.where(holds(jnp.exp2(trial)), trial, octave)

    octave = lax.fori_loop(0, HALVINGS, halve, jnp.full_like(like, -OCTAVES))
    return jnp.where(octave > OCTAVES - 1, 1, jnp.where(octave > -OCTAVES, jnp.exp2(octave), 0))


def _slacks_near(region: ConvexSet, point: Array) -> Callable[[Array], Array]:
    """Every slack as a function of the point, with a matrix's along its eigenvectors here."""

    def matrices(at: Array) -> list[Array]:
        with_epigraph = joined([at, region.inequalities.epigraph(at, jnp.zeros((), at.dtype))], at.dtype)
        return [wall.slack for wall in region.inequalities.at(with_epigraph) if wall.kind == "matrix"]

    axes = [spectral.decompose(matrix)[1] for matrix in matrices(point)]

    def slacks_at(at: Array) -> Array:
        diagonals = (jnp.sum(v * linalg.dot(m, v), 0) for v, m in zip(axes, matrices(at), strict=True))
        return joined([region.inequalities.slacks(at), *diagonals], at.dtype)

    return slacks_at


def _nudge(point: Array, ray: Array, jitter: float) -> Array:
    """The share of a ray that moves a point by about `jitter` of itself. The origin moves by far less than the ray, as
    a ray in the weight of an income would saturate a loss."""
    if not jitter:
        return jnp.zeros((), point.dtype)
    return jitter * jnp.clip(jnp.abs(point).max() / (jnp.abs(ray).max() + linalg.tiny(ray)), jitter**2, 1)


def phase_one(region: ConvexSet, jitter: float) -> InteriorSample:
    """With a `jitter`, the start moves to a generic point."""
    start, shapes = region.start, inequality_shapes(region)
    curved = not is_polytope(region) and any(
        not wall.flat for wall in region.inequalities.at(linalg.pad(start, len(start) + len(region.inequalities.hosts)))
    )
    noise = Noise(jnp.ones(2, jnp.uint32))
    draws = noise.uniform((PROBES // 2, len(start)), start.dtype) - 0.5
    jumble = jnp.concatenate([sign * (jnp.sign(draws) / 2 + draws) for sign in (1, -1)])

    def attempt(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        point, _, _, trips = state
        slacks_at = _slacks_near(region, point)
        slacks, pull = jax.vjp(slacks_at, point)
        touched = slacks <= 0

        def push(multipliers: Array) -> Array:
            return jnp.nan_to_num(pull(multipliers)[0], posinf=0, neginf=0)

        # The barrier's gradient under random multipliers gives each coordinate's room, with no Jacobian.
        multipliers = jnp.where(touched, 0, (noise.fork(1).uniform((PROBES, len(slacks)), start.dtype) - 0.5) / slacks)
        pushes = jax.vmap(push)(multipliers.at[0].set(jnp.where(touched, 0, 1 / slacks)))
        steepness = jnp.abs(pushes[1:]).max(0)
        known = (steepness > linalg.tiny(point)) & ~region.unbounded()
        guess = jnp.where(region.unbounded(), 1 + jnp.abs(point), jnp.min(1 / steepness, where=known, initial=jnp.inf))
        widths = jnp.where(
            region.equalities().fixed, 0, jnp.where(known, 1 / steepness, jnp.where(guess < jnp.inf, guess, 1))
        )
        project = region.equalities().projector(widths)

        def turn(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            direction = widths * project((push(state[0]) * widths)[None])[0]
            blocked = touched & (jax.jvp(slacks_at, (point,), (direction,))[1] <= 0)
            return jnp.where(blocked, 2 * state[0], state[0]), direction, blocked.any(), state[3] + 1

        # From near an inequality, most rays are short. One follows the barrier's own push, across the set.
        directions = widths * project(jumble.at[1].add(ACROSS * pushes[0] * widths))
        first = (touched.astype(point.dtype), jumble[0], touched.any(), jnp.int32(0))
        inward = lax.while_loop(lambda state: state[2] & (state[3] < TURNS), turn, first)[1]
        directions = directions.at[0].set(jnp.where(touched.any(), inward, directions[0]))
        lengths = _longest(lambda t: jax.vmap(region.inside)(point + t[:, None] * directions), jumble[:, 0])
        rays = jnp.where(region.unbounded().any(), jnp.minimum(lengths, 1), lengths)[:, None] * directions
        nudge = jnp.asarray(NUDGE_SHARE, point.dtype) if curved else _nudge(point, rays[0], jitter)
        share = jnp.where(touched.any(), ENTRY_SHARE, nudge)
        return point + share * rays[0], point + PROBE_SHARE * rays, touched.any(), trips + 1

    if not shapes and region.inequalities.unread is None and not len(region.equalities().A):
        rays = jumble * (1 + jnp.abs(start))
        return InteriorSample(start + _nudge(start, rays[0], jitter) * rays[0], start + rays, jnp.bool_(False))
    first = start, jumble, jnp.bool_(True), jnp.int32(0)
    point, probes, touching, _ = lax.while_loop(lambda state: state[2] & (state[3] <= ENTRIES), attempt, first)
    return InteriorSample(with_epigraph(region, point), probes, touching)


def with_epigraph(region: ConvexSet, point: Array) -> Array:
    """The point with its epigraph variables, which share the room that it has."""
    if not len(region.inequalities.hosts):
        return point

    def roomy(excess: Array) -> Array:
        walls = region.inequalities.at(jnp.concatenate([point, region.inequalities.epigraph(point, excess)]))
        slacks = [spectral.eigenvalues(wall.slack) if wall.kind == "matrix" else wall.slack for wall in walls]
        return jnp.all(jnp.concatenate(slacks) >= 0)

    return jnp.concatenate([point, region.inequalities.epigraph(point, _longest(roomy, point[0]) / 2)])
