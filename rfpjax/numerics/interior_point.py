"""The interior-point core: the loop that follows a central path, and the step along it.

On the path, each inequality's `slack * multiplier` is a multiple of mu. A problem brings its derivatives, as a
`bordered.System`. In `quadratic_path` they are constants, and in `methods.interior` they come from JAX.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg, lu
from rfpjax.numerics.pytree import joined, select

# A path takes 5 to 40 steps. The cap is for those that break down.
MAX_STEPS = 100
# The share of the way to the boundary that a step of Mehrotra's may go.
STEP_SHARE = 0.99
# A step is corrected up to this many times, until this share of it is free. Each try looks this much further.
CORRECTIONS, LONG_ENOUGH, AMBITION = 5, 0.9, 0.3
# It never looks beyond this many times the free share, where huge corrections could turn the move round.
MOST_GAIN = 5.0
# A correction leaves alone the products that would land within this factor of their targets.
NEAR_PATH = 2.0
# With no more inequalities than this, one is seldom in another's way, and correctors are not worth compiling.
FEW_WALLS = 8
# In a derivative, an inequality gives way, or resists, by this share of what it would if its state were in doubt.
SETTLED = 1e-4

Point = TypeVar("Point")
Move = TypeVar("Move")


class Progress(NamedTuple, Generic[Point]):
    """Where `follow` stands."""

    point: Point  # the newest
    best: Point
    error: Array  # of the best
    steps: Array
    capped: Array  # the steps ran out while the path went on
    notes: Any


def follow(
    first: Point,
    step: Callable[[Point], Point],
    error: Callable[[Point], Array],
    tolerance: Array | float,
    alive: Callable[[Point], Array],
    *,
    max_steps: int = MAX_STEPS,
    notes: Any = None,
    note: Callable[[Progress[Point]], Any] = lambda progress: None,
    allows: Callable[[Progress[Point]], Array | bool] = lambda progress: True,
) -> Progress[Point]:
    """Step along a path until the least `error` is within `tolerance`, the point is not `alive`, or the steps run out.

    A point is any pytree. After each step, `note(progress)` replaces the `notes`. The steps also run out when the
    caller no longer `allows` one.
    """

    def unfinished(progress: Progress[Point]) -> Array:
        return (progress.error > tolerance) & alive(progress.point)

    def advance(old: Progress[Point]) -> Progress[Point]:
        point = step(old.point)
        now = error(point)
        best, least = select(now < old.error, (point, now), (old.best, old.error))
        new = old._replace(point=point, best=best, error=least, steps=old.steps + 1)
        return new._replace(notes=note(new))

    least = error(first)
    start = Progress(first, first, least, jnp.int32(0), jnp.bool_(False), notes)
    end = lax.while_loop(
        lambda progress: unfinished(progress) & (progress.steps < max_steps) & allows(progress), advance, start
    )
    return end._replace(capped=unfinished(end))


class Shares(NamedTuple):
    """How a whole step changes each inequality's slack and multiplier, as shares of themselves."""

    slacks: Array
    multipliers: Array

    @staticmethod
    def join(*parts: Shares) -> Shares:
        return Shares(*(joined(column, column[0].dtype) for column in zip(*parts, strict=True)))

    def growth(self, length: Array) -> Array:
        """The factor by which a step of this length changes each product."""
        return (1 + length * self.slacks) * (1 + length * self.multipliers)

    def settling(self) -> Shares:
        """From a step towards products of 0: factors that shrink whichever of each pair falls faster, and so belongs
        at 0 (Tapia's indicator). The other's share says how far from that the pair still is."""
        is_active = self.slacks < self.multipliers
        factor = jnp.minimum(SETTLED / jnp.clip(jnp.abs(jnp.maximum(self.slacks, self.multipliers)), SETTLED, 1), 1)
        return Shares(jnp.where(is_active, factor, 1), jnp.where(is_active, 1, factor))

    def max_step(self, share: Array | float = 1.0) -> Array:
        """The longest step, up to 1, that goes this share of the way to the first slack or multiplier that would
        vanish."""
        return share / jnp.maximum(linalg.largest(-jnp.minimum(self.slacks, self.multipliers)), share)


class _Correcting(NamedTuple, Generic[Move]):
    best: tuple[Move, Shares]
    max_step: Array  # of the best
    targets: Array
    extra: Array  # what the next try adds to the targets
    tries: Array  # -1 before a predictor
    going: Array


def corrected(
    matrix: Array,
    towards: Callable[[Callable[[Array], Array], Array], tuple[Move, Shares]],
    complementarity: Array,
    targets: Array,
    *,
    least: Array | None = None,
    active: Array | bool = True,
    is_definite: bool = False,
) -> tuple[Move, Shares]:
    """Newton's move from the inequalities' `complementarity` to their `targets`, lengthened by Gondzio's correctors if
    `active`.

    `towards(solve, targets)` gives a plain move, where `solve` divides by `matrix`. A corrector aims the few
    inequalities that block it so that they would not, for the multiplier of one more solve. A product that is given as
    0 is left alone.

    With `least`, Mehrotra's predictor first lowers the targets as far as a step can follow, but not below that.
    """
    if least is None and len(complementarity) <= FEW_WALLS:
        return towards(lambda right: lu.divide(right, matrix), targets)
    solve = lu.factorise(matrix, is_definite)

    def attempt(old: _Correcting[Move]) -> _Correcting[Move]:
        move, shares = towards(solve, old.targets + old.extra)
        max_step = shares.max_step()
        landed = complementarity * shares.growth(
            jnp.minimum(jnp.minimum(max_step + max_step / 2 + AMBITION, MOST_GAIN * max_step), 1)
        )
        near = jnp.clip(landed, old.targets / NEAR_PATH, old.targets * NEAR_PATH)
        extra = old.extra + jnp.where(complementarity > 0, jnp.maximum(near - landed, -NEAR_PATH * old.targets), 0)
        # A try that is worse than the last is still a good one to correct: the next is often the best.
        best, most = select(
            (old.tries <= 0) | (max_step > old.max_step), ((move, shares), max_step), (old.best, old.max_step)
        )
        going = (max_step < LONG_ENOUGH) & (old.tries < CORRECTIONS) & active
        new = _Correcting(best, most, old.targets, extra, old.tries + 1, going)
        if least is None:
            return new
        targets, extra = select(
            old.tries < 0, _predicted(complementarity, old.targets, least, shares), (old.targets, extra)
        )
        return new._replace(targets=targets, extra=extra, going=going | (old.tries < 0))

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: towards(solve, targets)))
    extra, tries = (jnp.zeros_like(targets), 0) if least is None else (-targets, -1)
    first = _Correcting(blank, jnp.zeros((), targets.dtype), targets, extra, jnp.int32(tries), jnp.bool_(True))
    return lax.while_loop(lambda state: state.going, attempt, first).best


def _predicted(complementarity: Array, targets: Array, least: Array, shares: Shares) -> tuple[Array, Array]:
    """From the move towards products of 0: the targets, and the term of second order that a move to them would miss."""
    max_step = shares.max_step()
    left = linalg.total(complementarity * shares.growth(max_step)) / jnp.maximum(
        linalg.total(complementarity), jnp.finfo(max_step.dtype).tiny
    )
    targets = targets * left**3
    return jnp.maximum(targets, least), jnp.where(
        targets < least, 0, -max_step * complementarity * shares.slacks * shares.multipliers
    )
