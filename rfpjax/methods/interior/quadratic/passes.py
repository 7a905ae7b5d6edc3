"""The float64 part of a solve: the game's path, and then, if its proof is loose, that of both best responses."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.certify import definite, duality
from rfpjax.certify.definite import Concavity
from rfpjax.certify.duality import Hints, Regrets, split
from rfpjax.game import Pair, Request
from rfpjax.methods.interior.quadratic.problem import Problem
from rfpjax.numerics import following, linalg, packing
from rfpjax.numerics.equations import Weights
from rfpjax.numerics.following import End
from rfpjax.numerics.pytree import joined, select
from rfpjax.numerics.quadratic_path import Path, Point, Reading
from rfpjax.sampling.noise import irregular
from rfpjax.solution import RECORDS, RUNNING, Status, earliest, first_status

# A proof is loose from this many ulps of the terms.
LOOSE_ULPS = 16
# A best response that is this many times further out than the answer has no end, and so may an answer whose terms are.
RUNAWAY = 1e6


class Options(NamedTuple):
    dtype: np.dtype  # of the data and the answer
    max_steps: int
    responds: bool  # the best responses may be needed


class Memory(NamedTuple):
    """The path's end, for its derivative."""

    point: Point  # with z as it is returned
    rest: Array  # what that drops
    weights: Weights  # as logarithms, for their range


class Outcome(NamedTuple):
    memory: Memory
    regrets: Regrets
    ulp: Array  # of the arithmetic
    extremes: Array  # (2,) of the payoff less its constant
    concavity: Concavity
    fault: Array
    is_unbounded: Array
    is_far: Array  # the terms are far larger than the first guess at them
    gap: Array  # the path's own, which is infinite unless its end is sound
    is_capped: Array
    steps: Array
    notes: Array  # (2, RECORDS) after each step, the payoff less its constant, and the gap if the point was feasible


class _Passes(NamedTuple):
    end: End  # of the game's own path
    regrets: Regrets
    is_first: Array
    goes_on: Array


def solve(options: Options, request: Request, problem: Problem, ties: Pair, start: Pair | None) -> Outcome:
    """`ties` are the rows of each player's stated equalities."""
    path = Path.of(*problem.equations(float(np.finfo(options.dtype).eps)))
    is_finite = jnp.isfinite(linalg.total(linalg.total(jnp.abs(path.matrix)) + jnp.abs(path.offset)))
    fault = first_status((path.walls.flat.impossible(jnp), Status.START_OUTSIDE), (~is_finite, Status.NON_FINITE))
    near = None if start is None else jnp.nan_to_num(jnp.concatenate(start)[: len(path.offset)], posinf=0, neginf=0)
    solver = _Solver(options, request, problem, path, near)
    if options.responds:
        end, regrets = solver.with_responses(fault == RUNNING)
    else:
        end = solver.follow(path, fault == RUNNING)
        regrets = solver.judged(end, end)

    z, slips, (is_ray, is_empty) = solver.rounded(end), regrets.slips[::-1], end.verdict
    estimates = jnp.where(end.is_sound, regrets.estimates + slips, jnp.inf)
    seen = jax.vmap(solver.value)(_probes(path, end, regrets.corner))
    return Outcome(
        Memory(end.point._replace(z=z), end.point.z - z, jax.tree.map(jnp.log, end.weights)),
        regrets._replace(proofs=regrets.proofs + slips, estimates=estimates),
        jnp.asarray(linalg.ulp(z), z.dtype),
        jnp.stack([-linalg.largest(-seen), linalg.largest(seen)]),
        _concavity(problem, path, ties),
        earliest(fault, first_status((is_ray & is_empty, Status.START_OUTSIDE))),
        is_ray,
        linalg.mean(jnp.abs(z) * end.dual_terms) > RUNAWAY * path.first_mu,
        jnp.where(end.is_sound, linalg.total(path.barred * end.point.slack * end.point.multiplier), jnp.inf),
        end.is_capped,
        jnp.maximum(end.steps, 0),
        end.notes,
    )


class _Solver(NamedTuple):
    options: Options
    request: Request
    problem: Problem
    path: Path
    start: Array | None

    @property
    def hessian(self) -> Array:
        """Of each loss in its own point."""
        is_x = self.problem.seats[0, : len(self.path.offset)]
        return jnp.where(is_x == is_x[:, None], self.path.matrix, 0) if not is_x.all() else self.path.matrix

    def value(self, z: Array) -> Array:
        """The payoff less its constant."""
        origin = self.problem.payoff.unshifted(*split(self.problem.payoff, jnp.zeros(len(z), z.dtype)))
        slopes = linalg.dot(self.path.matrix, z) / 2 + self.path.offset
        return origin + linalg.total(self.problem.signs(z.dtype)[: len(z)] * z * slopes)

    def follow(self, path: Path, is_due: Array) -> End:
        def note(notes: Array, steps: Array, point: Point, now: Reading, is_feasible: Array) -> Array:
            entry = jnp.stack([self.value(point.z), jnp.where(is_feasible, now.gap, jnp.inf)])
            return jnp.where(jnp.arange(RECORDS) == steps - 1, entry[:, None], notes)

        return following.follow(
            path,
            path.first(self.start),
            evaluate=None if self.options.responds else self.problem.evaluate,
            max_steps=jnp.where(is_due, jnp.int32(self.options.max_steps), -1),
            allows=self.request.allows,
            notes=jnp.full((2, RECORDS), jnp.inf, path.offset.dtype),
            note=note,
        )

    def rounded(self, end: End) -> Array:
        """The points as they are returned. XLA may drop a conversion there and back, but not this."""
        kind = jnp.finfo(self.options.dtype)
        return lax.reduce_precision(self.path.snapped(end.point.z, end.sizes), kind.nexp, kind.nmant)

    def judged(self, end: End, answer: End) -> Regrets:
        """The regrets of the `answer`, with this end for the hints."""
        path, problem, z = self.path, self.problem, self.rounded(answer)
        terms = jnp.maximum(end.dual_terms, answer.dual_terms)
        # With no rival, Newton's next move leads to the best response.
        reach = jnp.abs(end.move) if path.equations.is_symmetric else end.sizes
        hints = Hints(end.point.z, path.parts(end.point.multiplier)[0], end.sizes, terms, reach)
        return duality.regrets(problem.payoff, path.equations._replace(matrix=self.hessian), problem.seats, z, hints)

    def with_responses(self, is_due: Array) -> tuple[End, Regrets]:
        """One compiled loop follows both paths."""
        path, size = self.path, len(self.path.offset)
        has_rows = self.problem.seats[:, size : size + len(path.walls.flat.rows)].any(1)

        def again(old: _Passes) -> _Passes:
            own = _responses(path, self.hessian, self.rounded(old.end), old.end.point.z, ~old.is_first)
            end = self.follow(own, old.goes_on & is_due)
            kept = select(old.is_first, end, old.end)
            new, sizes = self.judged(end, kept), jnp.abs(end.point.z)
            has_end = ~end.verdict.is_ray & jnp.all(sizes <= RUNAWAY * (old.end.sizes + path.units))
            better = old.regrets._replace(
                proofs=jnp.minimum(old.regrets.proofs, new.proofs),
                estimates=jnp.where(has_end, new.estimates, old.regrets.estimates),
                corner=jnp.where(path.walls.is_tied & end.is_sound & has_end, end.point.z, old.regrets.corner),
            )
            tight = LOOSE_ULPS * path.equations.resolution * linalg.total(sizes * end.dual_terms)
            goes_on = old.is_first & end.is_sound & packing.either((new.proofs > tight) & has_rows)
            return _Passes(kept, select(old.is_first, new, better), jnp.bool_(False), goes_on)

        pair, yes = jnp.zeros(2, path.offset.dtype), jnp.bool_(True)
        blank = End.blank(path, jnp.zeros((2, RECORDS), pair.dtype))
        first = _Passes(blank, Regrets(pair[0], pair, pair, pair, yes, blank.point.z), yes, yes)
        return packing.while_loop(lambda state: state.goes_on, again, first)[:2]


def _responses(path: Path, hessian: Array, z: Array, anchor: Array, is_due: Array) -> Path:
    """If it `is_due`, the path with each rival standing at `z`. A coordinate in no row then stays at the `anchor`."""
    walls, moves = path.walls, path.walls.is_tied | path.walls.is_round | ~is_due
    lower, upper = (jnp.where(moves, bound, anchor) for bound in (walls.flat.lower, walls.flat.upper))
    walls = walls._replace(flat=walls.flat._replace(lower=lower, upper=upper))
    matrix = jnp.where(is_due, hessian, path.matrix)
    return path._replace(
        equations=path.equations._replace(walls=walls, matrix=matrix),
        offset=path.offset + linalg.dot(path.matrix - matrix, z),
        units=jnp.where(moves, path.units, 0),
        barred=path.barred & joined([path.used, moves, moves], bool),
    )


def _probes(path: Path, end: End, corner: Array) -> Array:
    """(3, n) Points across the sets, for the payoff's range. A side so long that its floats are as far apart as the
    answer is large may stand for infinity, so it must not set any tolerance."""
    z, usual = end.point.z, end.sizes + jnp.minimum(path.units, 1)
    step = irregular(z.shape, z.dtype) * jnp.minimum(path.units, usual) / 2
    corner = jnp.where(jnp.abs(corner) * path.equations.resolution < usual, corner, z)
    return jnp.clip(jnp.stack([z + step, z - step, corner]), *path.walls.box())


def _concavity(problem: Problem, path: Path, ties: Pair) -> Concavity:
    """Of each player along its equalities. Each field is (2,)."""
    (floor, ceiling), size, zero = path.walls.box(), ties[0].shape[1], jnp.zeros_like(path.first_mu)
    found = [Concavity(zero, jnp.bool_(True))] * 2
    for seat, own in enumerate((slice(size), slice(size, None))):
        if not problem.payoff.code.affine[seat]:
            arrays = path.matrix[own, own], ties[seat], path.walls.is_free[own], (ceiling - floor)[own]
            found[seat] = definite.concavity(*arrays, path.equations.resolution)
    return jax.tree.map(lambda *both: jnp.stack(both), *found)
