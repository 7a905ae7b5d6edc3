"""Presolves a polytope whose arrays are traced, in the working dtype."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg
from rfpjax.numerics.constraints import Constraints
from rfpjax.numerics.interior_point import follow
from rfpjax.sets.polytope import centre
from rfpjax.sets.polytope.centre import LoosenedRows, Point
from rfpjax.sets.polytope.frames import Algebra
from rfpjax.sets.polytope.presolve import ARTIFICIAL_BOUNDS, Presolve, summarise, walls, within
from rfpjax.solution import Status, first_status

# Newton's method must see a slack of one give clearly, through the rounding of its own arithmetic.
GIVE_ULPS = 32
# XLA adds terms in a row, which rounds by more than the give beyond this many. They are then added so many at a time.
LONG_SUM, FAN = 256, 8


def _dot(a: Array, b: Array) -> Array:
    if b.ndim == 1 and len(b) > LONG_SUM:
        terms = a * b
        while terms.shape[-1] > 1:
            terms = jnp.pad(terms, [(0, 0)] * (a.ndim - 1) + [(0, -terms.shape[-1] % FAN)])
            terms = functools.reduce(jnp.add, jnp.split(terms, FAN, -1))
        return terms[..., 0]
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _orthonormal(matrix: Array) -> tuple[Array, Array]:
    """Gram-Schmidt, twice over. An identity below the matrix follows the column operations."""
    count, size = matrix.shape
    columns = jnp.concatenate([matrix.T, jnp.eye(size, dtype=matrix.dtype)], 1)

    def add(index: Array, done: Array) -> Array:
        column = lax.fori_loop(0, 2, lambda _, c: c - _dot(_dot(done[:, :count], c[:count]), done), columns[index])
        return done.at[index].set(column / jnp.linalg.norm(column[:count]))

    done = lax.fori_loop(0, size, add, jnp.zeros_like(columns)) if size else columns
    return done[:, :count].T, done[:, count:].T


def _independent(rows: Array, tolerance: float) -> Array:
    """Gram-Schmidt that takes the longest remainder first."""

    def take(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, kept = state
        lengths = jnp.where(kept, 0, jnp.linalg.norm(rest, axis=1))
        pick = linalg.first_max(lengths) & (lengths > tolerance)
        direction = _dot(jnp.where(pick, 1 / lengths, 0), rest)
        return rest - _dot(rest, direction)[:, None] * direction, kept | pick

    none = jnp.zeros(len(rows), bool)
    return lax.fori_loop(0, min(rows.shape), take, (rows, none))[1] if len(rows) else none


def _span(matrix: Array) -> tuple[Array, Array]:
    """Gram-Schmidt on the rows, which drops what rounding leaves of a dependent one."""

    def add(index: Array, done: Array) -> Array:
        row = matrix[index] / jnp.abs(matrix[index]).max()
        rest = lax.fori_loop(0, 2, lambda _, r: r - _dot(_dot(done, r), done), row)
        length = jnp.sqrt(_dot(rest, rest))
        return done.at[index].set(jnp.where(length > 4 * linalg.ulp(row) * jnp.linalg.norm(row), rest / length, 0))

    axes = lax.fori_loop(0, len(matrix), add, jnp.zeros_like(matrix)) if len(matrix) else matrix
    return lax.map(lambda row: _dot(axes, row), matrix), axes


ALGEBRA = Algebra(jnp, _dot, _orthonormal, _span, _independent, lambda mask: jnp.arange(len(mask)))


class _Search(NamedTuple):
    point: Point
    attempts: Array


@jax.jit
def presolve(given: Constraints) -> Presolve:
    guess, origin = given.units(jnp), jnp.clip(0, given.lower, given.upper)
    impossible = given.impossible(jnp)

    def boxed(attempt: Array) -> Constraints:
        return given.boxed(jnp, jnp.array(ARTIFICIAL_BOUNDS, guess.dtype)[attempt] * (guess + jnp.abs(origin)))

    def walls_of(constraints: Constraints) -> LoosenedRows:
        return walls(ALGEBRA, constraints, guess, GIVE_ULPS, linalg.ulp(guess))

    def unfinished(search: _Search) -> Array:
        return ~(search.point.motion <= centre.SETTLED) & (search.attempts < len(ARTIFICIAL_BOUNDS))

    def attempt(search: _Search) -> _Search:
        here = walls_of(boxed(search.attempts))
        end = follow(
            here.first(origin, guess),
            here.step,
            lambda point: point.motion,
            centre.SETTLED,
            here.alive,
            max_steps=centre.MAX_STEPS,
        )
        return _Search(end.best, search.attempts + 1)

    search = lax.while_loop(unfinished, attempt, _Search(walls_of(given).first(origin, guess), jnp.int32(0)))
    last = boxed(search.attempts - 1)
    final = walls_of(last)
    found = final.examine(search.point)
    bounded = within(found, given, last)
    fault = first_status((impossible | ~found.sound, Status.START_OUTSIDE), (~bounded, Status.UNBOUNDED))
    return summarise(given, final, found, bounded, fault)
