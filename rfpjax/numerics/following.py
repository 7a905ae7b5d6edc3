"""The loop that follows a quadratic path to its end, or to a ray."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics import linalg, packing, rays
from rfpjax.numerics.equations import Weights
from rfpjax.numerics.interior_point import MAX_STEPS
from rfpjax.numerics.pytree import joined, parted
from rfpjax.numerics.quadratic_path import EXACT, REGULAR, SOUND, Path, Point, Reading

# The path is given up after this many steps that have not halved the error, once its gap is that of a sound point.
PATIENCE = 10
# Constraints are met once their error is this share of what is forgiven.
MET = 1e-3


class End(NamedTuple):
    point: Point  # the best since the gap closed, and before that the last
    move: Array  # Newton's next, in z
    sizes: Array  # of its `Reading`
    dual_terms: Array
    weights: Weights  # for a derivative, in which no equation gives way by the data's rounding
    is_sound: Array
    steps: Array
    is_capped: Array  # the steps ran out
    verdict: rays.Verdict
    notes: Any

    @staticmethod
    def blank(path: Path, notes: Any) -> End:
        """Of the right shapes."""
        z, no, zero = jnp.zeros_like(path.offset), jnp.bool_(False), jnp.int32(0)
        pairs = jnp.zeros(len(path.barred), z.dtype)
        weights = Weights(z, path.parts(pairs)[0])
        return End(Point(z, pairs, pairs), z, z, z, weights, no, zero, no, rays.Verdict(no, no), notes)


class _State(NamedTuple):
    point: Array  # each is one vector, as each array of a loop costs kernels
    best: Array
    error: Array  # of the best. It is at most 1 if that is sound
    last_errors: Array  # (2,) at the last point, and that of its constraints
    readings: Array
    idle: Array
    goes_on: Array
    verdict: rays.Verdict
    notes: Any


def follow(
    path: Path,
    first: Point,
    *,
    evaluate: Callable[[Array], tuple[Array, Array]] | None = None,
    max_steps: Array | int = MAX_STEPS,
    allows: Callable[[Array], Array | bool] = lambda steps: True,
    notes: Any = None,
    note: Callable[[Any, Array, Point, Reading, Array], Any] = lambda *_: None,
) -> End:
    """`evaluate` gives the objective and the field from their own code, which keeps digits that M has lost.

    `note(notes, steps, point, reading, is_feasible)` gives the new notes at each point. With a `max_steps` under 0
    no point is read."""
    lengths, size = [len(part) for part in first], len(first.z)
    sharp = path._replace(equations=path.equations._replace(resolution=path.level(REGULAR)))
    # The answer's dtype must hold the objective.
    most = float(np.finfo(np.float32 if path.equations.resolution > np.finfo(float).eps else float).max)

    def advance(old: _State) -> _State:
        point = Point(*parted(old.point, lengths))
        scale, field = evaluate(point.z) if evaluate else (None, linalg.dot(path.matrix, point.z) + path.offset)
        now = path.read(point, field)
        (constraints, others, gap), weights = path.errors(point, now), path.weights(point, now)
        move, length = path.direction(point, now, weights, gap > path.level(EXACT - SOUND))
        if scale is not None:
            hidden = path.hidden(weights, move.z) / (jnp.abs(scale) + path.level(REGULAR) * now.stake)
            constraints = jnp.maximum(constraints, hidden / path.level(EXACT))
        error = jnp.maximum(jnp.maximum(others, gap), jnp.where(constraints <= 1, 0, constraints))
        is_finite, is_exact = (
            jnp.isfinite(constraints + others + gap) & (now.stake < most),
            error <= path.level(EXACT - SOUND),
        )
        is_taken = is_finite & ((error < old.error) | ((old.error > 1) & (gap > 1)) | is_exact)
        idle = old.idle + ((gap <= 1) & (error > old.last_errors[0] / 2))
        # Constraints that agree are met far better than those that are only forgiven.
        is_tightening = (constraints > MET) & (constraints < old.last_errors[1] / 2)
        verdict = rays.examine(path, point, now, move, gap <= 1)
        verdict = verdict._replace(is_ray=verdict.is_ray & (error > 1) & (old.error > 1))
        found = joined([old.point, move.z, now.sizes, now.dual_terms, *sharp.weights(point, now)], error.dtype)
        return _State(
            old.point + length * jnp.concatenate(move),
            jnp.where(is_taken, found, old.best),
            jnp.where(is_taken, error, old.error),
            jnp.stack([error, constraints]),
            old.readings + 1,
            idle,
            is_finite & (~is_exact | is_tightening) & (idle < PATIENCE) & ~verdict.is_ray,
            verdict,
            note(old.notes, old.readings, point, now, jnp.maximum(constraints, others) <= 1),
        )

    vector, far, zero, no = jnp.concatenate(first), jnp.full((), jnp.inf, first.z.dtype), jnp.int32(0), jnp.bool_(False)
    best = jnp.pad(vector, (0, 4 * size + path.walls.row_count))
    state = _State(vector, best, far, jnp.stack([far, far]), zero, zero, ~no, rays.Verdict(no, no), notes)
    end = packing.while_loop(
        lambda state: state.goes_on & (state.readings <= max_steps) & allows(jnp.maximum(state.readings - 1, 0)),
        advance,
        state,
    )
    *kept, move, sizes, terms, stiffness, compliance = parted(end.best, [*lengths, *[size] * 4, path.walls.row_count])
    point, weights, is_sound = Point(*kept), Weights(stiffness, compliance), end.error <= 1
    return End(point, move, sizes, terms, weights, is_sound, end.readings - 1, end.goes_on, end.verdict, end.notes)
