"""The payoff and the parts of a set as NumPy functions, whether they are black boxes or traced."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.certify.status import Findings
from rfpjax.game import Game, is_differentiable
from rfpjax.numerics.pytree import joined
from rfpjax.sets import ConvexSet
from rfpjax.solution import RUNNING
from rfpjax.tracing import Program
from rfpjax.tracing.black_box import calls_in
from rfpjax.tracing.widened import Widened
from rfpjax.watching import Watch

ULP, TINY = float(np.finfo(float).eps), 1e-150
# Points in one call of compiled code.
BATCH = 64
# Halvings that find a boundary to the last bit, and the share of the ray beyond it at which a slack is seen to fail.
HALVINGS, BEYOND = 56, 1e-10


class Stop(Exception):
    """Ends the search with a finding."""

    def __init__(self, **findings: Any) -> None:
        self.findings = Findings(**findings)


class Clock:
    """It is read before each call of a black box, as one cut can take thousands."""

    def __init__(self, watch: Watch, text: str) -> None:
        self.watch, self.text = watch, text

    def tick(self) -> None:
        """The checks after the search are never cut short."""
        if self.watch.is_running and not self.watch.allows(self.text):
            raise Stop()


def _mapped(function: Callable[..., Array], count: Array, *points: Array) -> Array:
    """Of the first rows only, as the rest may lie anywhere."""
    function = jax.jit(function)
    blank = jnp.zeros(BATCH, jax.eval_shape(function, *(own[0] for own in points)).dtype)
    return lax.fori_loop(0, count, lambda i, found: found.at[i].set(function(*(own[i] for own in points))), blank)


def _in_batches(function: Callable[..., Array], tree: Any, sizes: Sequence[int], dtype: Any) -> Callable[..., Any]:
    types = [jax.ShapeDtypeStruct((BATCH, size), dtype) for size in sizes]
    program = Widened(function, tree, jax.ShapeDtypeStruct((), np.int32), *types)

    def batch(*points: np.ndarray) -> np.ndarray:
        padded = [np.concatenate([own, np.zeros((BATCH - len(own), own.shape[1]))]) for own in points]
        return program(np.int32(len(points[0])), *padded)[: len(points[0])]

    return lambda *all: np.concatenate(
        [batch(*(own[i : i + BATCH] for own in all)) for i in range(0, len(all[0]), BATCH)]
    )


class Payoff:
    def __init__(self, game: Game, clock: Clock) -> None:
        program, sizes = game.payoff, (game.X.layout.size, game.Y.layout.size)
        self.affine, self.clock = program.code.affine, clock
        self.ulp = ULP  # of the coarsest dtype that it is known to use
        self._gradients: Callable[..., Any] | None = None
        if call := program.code.black_box:
            args = call.bind(program.data)
            self._values = lambda *points: call.values(points, args, clock.tick)
            self._gradients = call.box.gradient and (lambda *points: call.gradients(points, args))
            return
        self._values = _in_batches(_values, program, sizes, game.dtype)
        is_wide = not program.code.has_callback
        if is_differentiable(game):
            self._gradients = Widened(_gradients, program, *(jax.ShapeDtypeStruct((n,), game.dtype) for n in sizes))
            is_wide = self._gradients.is_wide
        self.ulp = ULP if is_wide else float(np.finfo(game.dtype).eps)

    @property
    def has_gradients(self) -> bool:
        return self._gradients is not None

    def _noted(self, numbers: np.ndarray) -> np.ndarray:
        self.ulp = max(self.ulp, float(np.finfo(numbers.dtype).eps))
        return numbers.astype(float)

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(K,) At points inside the sets, of which one side may be a single point."""
        self.clock.tick()
        count = max(len(own) if own.ndim > 1 else 0 for own in (x, y)) if x.ndim + y.ndim > 2 else 1
        if not count:
            return np.zeros(0)
        return self._noted(self._values(*(np.broadcast_to(own, (count, own.shape[-1])) for own in (x, y))))

    def losses(self, seat: int, points: np.ndarray, other: np.ndarray) -> np.ndarray:
        """They must be finite."""
        losses = -self(other, points) if seat else self(points, other)
        if not np.isfinite(losses).all():
            raise Stop(non_finite=True)
        return losses

    def gradients(self, x: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
        """Of each player's loss."""
        assert self._gradients is not None
        own, other = map(self._noted, self._gradients(x, y))
        if not (np.isfinite(own).all() and np.isfinite(other).all()):
            raise Stop(bad_derivative=True, suspects=np.array([not np.isfinite(g).all() for g in (own, other)]))
        return [own, -other]


def _values(program: Program, count: Array, x: Array, y: Array) -> Array:
    return _mapped(program, count, x, y)


def _gradients(program: Program, x: Array, y: Array) -> tuple[Array, Array]:
    return program.differentiate(program.unshifted, (0, 1))(x, y)


class Part(NamedTuple):
    """A set that some of a player's coordinates must lie in."""

    indices: np.ndarray
    inside: Callable[[np.ndarray], np.ndarray]  # of points (K, len(indices))
    # Of a point inside and one outside: the last point inside between them, a slack there, and its gradient or NaN.
    wall: Callable[..., Any] | None
    is_convex: bool  # by construction
    is_black_box: bool
    rows: np.ndarray  # of its equalities
    targets: np.ndarray
    slack: np.ndarray  # of those that were only inferred
    endless: np.ndarray
    fault: int


def parts_of(region: ConvexSet, dtype: np.dtype, clock: Clock) -> tuple[list[Part], np.ndarray]:
    """The parts of a set, and its start. Only a set that holds a black box has more than one."""
    own = np.arange(region.layout.size)
    if not calls_in(region):
        start, *facts = Widened(_describe, region)()
        point, is_plain = jax.ShapeDtypeStruct(own.shape, dtype), region.inequalities.concave
        inside, wall = _in_batches(_inside, region, [len(own)], dtype), Widened(_wall, region, point, point)
        return [Part(own, inside, wall, is_plain, False, *facts)], start
    pieces = region.pieces()
    if not pieces.parts:
        (call,), (rows, targets) = calls_in(region), pieces.equalities or (np.zeros((0, len(own))), np.zeros(0))
        args, facts = call.bind(pieces.data), (rows, targets, 0 * targets, own < 0, RUNNING)
        return [Part(own, lambda p: call.values([p], args, clock.tick), None, False, True, *facts)], pieces.start
    parts, start = [], np.zeros(len(own))
    for indices, piece in pieces.parts:
        inner, start[indices] = parts_of(piece, dtype, clock)
        parts += [part._replace(indices=indices[part.indices]) for part in inner]
    return parts, start if pieces.start is None else pieces.start


def _describe(region: ConvexSet) -> tuple[Array, ...]:
    equalities = region.equalities()
    rows, targets = equalities.as_rows()
    return (
        region.start,
        rows,
        targets,
        jnp.pad(equalities.slack, (len(equalities.fixed), 0)),
        region.unbounded(),
        region.fault(),
    )


def _inside(region: ConvexSet, count: Array, points: Array) -> Array:
    return _mapped(region.inside, count, points)


def _wall(region: ConvexSet, inner: Array, outer: Array) -> tuple[Array, Array, Array]:
    def slacks(point: Array) -> Array:
        found = region.inequalities.comparisons(point)
        return joined((own if own.ndim == 1 else jnp.linalg.eigvalsh(own)[:1] for own in found), point.dtype)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_inside = region.inside(middle)
        return jnp.where(is_inside, middle, ends[0]), jnp.where(is_inside, ends[1], middle)

    if not jax.eval_shape(slacks, inner).size:
        return inner, jnp.full_like(inner[0], jnp.nan), jnp.full_like(inner, jnp.nan)
    last, first = lax.fori_loop(0, HALVINGS, halve, (inner, outer))
    before, after = slacks(last), slacks(first + BEYOND * (first - inner))
    index = jnp.argmax(~(after > 0))
    gradient = (jax.jacfwd if region.inequalities.unread else jax.grad)(lambda point: slacks(point)[index])(last)
    return last, jnp.where(after[index] > 0, jnp.nan, before[index]), gradient
