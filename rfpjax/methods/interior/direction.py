"""One Newton step along the path: its direction, and a length that keeps it inside and its model true."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.game import Pair
from rfpjax.methods.interior.constraints import ConeVector
from rfpjax.methods.interior.kink_multipliers import Local
from rfpjax.methods.interior.kkt import KKTSystem, Unknowns
from rfpjax.methods.interior.problem import BarrierProblem, Iterate
from rfpjax.methods.interior.regularisation import Regularisation
from rfpjax.methods.interior.scaling import Change, Scaling
from rfpjax.methods.interior.smoothing import Derivatives
from rfpjax.numerics import linalg
from rfpjax.numerics.interior_point import Shares, corrected
from rfpjax.numerics.pytree import joined, parted, select

# A step leaves each slack and multiplier this share of itself, to first order.
BOUNDARY_SHARE = 0.02
# A curved inequality may take all but this share of the slack that its tangent foretold.
FORETOLD_SHARE = 0.3
# The gradients may change along a step by this many times what the whole step's curvature foretold.
OVERSHOOT = 1.5
# A step that fails is shortened by this factor, and by a further one for each failure after the first few.
BACKTRACK, QUICK_AFTER, MOST_TRIES = 0.6, 3, 16
# A step is noise if rounding in its curvature could hide this many times all that it may gain.
NOISE_DOMINATES = 1e3


class Direction(NamedTuple):
    start: Iterate  # with its multipliers restrained
    scalings: tuple[Scaling, ...]
    kkt: KKTSystem
    moves: tuple[Unknowns, ...]
    walls: tuple[Change, ...]
    kinks: tuple[tuple[Array, Array], ...]
    hessian_products: tuple[Array, ...]  # how each player's own move changes its gradient
    decrement: Array  # the move's squared length, in the metric of all the curvatures
    max_step: Array  # the longest step, up to 1, that the slacks and multipliers allow to first order

    @staticmethod
    def of(
        problem: BarrierProblem,
        point: Iterate,
        mus: Pair,
        spans: Sequence[Pair],
        regularisation: Sequence[Regularisation],
        moving: Array,
    ) -> Direction:
        """From the path at `mus[0]` to the path at `mus[1]`, while each kink's width goes across its span.

        Unless `moving`, it is instead each player's step towards its own best response, at the present products.
        """
        scalings = tuple(Scaling.at(*parts, mus[0]) for parts in zip(problem.models, *point[:2], strict=True))
        problem = problem._replace(models=(scalings[0].model, scalings[1].model))
        point = point._replace(multipliers=(scalings[0].multipliers, scalings[1].multipliers))
        pieces = problem.payoff.value(problem.points(point.vectors), point.kink_multipliers)[1]
        locals_ = problem.payoff.at(point.kink_multipliers, pieces)
        point = point._replace(
            kink_multipliers=tuple(local.restrained(s[0]) for local, s in zip(locals_, spans, strict=True))
        )
        locals_ = problem.payoff.at(point.kink_multipliers, pieces)
        widths = [jnp.where(moving, span[1], local.width) for local, span in zip(locals_, spans, strict=True)]

        kkt = KKTSystem.at(problem, point, scalings, widths, regularisation, moving)
        complementarity = joined((part.complementarity for part in (*scalings, *locals_)), mus[0].dtype)
        targets = [*(scaling.targets(mus[1]) for scaling in scalings), *(width.ravel() for width in widths)]

        def towards(solve: Callable[[Array], Array], raised: Array) -> tuple[_Move, Shares]:
            return _move(kkt, point, scalings, parted(raised, [len(target) for target in targets]), moving, solve)

        (moves, walls, kinks, gradients), shares = corrected(
            kkt.system.matrix, towards, complementarity, joined(targets, complementarity.dtype), active=moving
        )
        kkt = kkt._replace(derivatives=kkt.derivatives._replace(gradients=gradients or kkt.derivatives.gradients))
        hessian_products = tuple(kkt.hessian_product(seat, move) for seat, move in enumerate(moves))
        decrements = [
            jnp.abs(jnp.sum(move.vector * hv) + w.local_norm)
            for move, hv, w in zip(moves, hessian_products, walls, strict=True)
        ]
        return Direction(
            point,
            scalings,
            kkt,
            moves,
            walls,
            kinks,
            hessian_products,
            decrements[0] + decrements[1],
            shares.max_step(1 - BOUNDARY_SHARE),
        )

    @property
    def locals(self) -> list[Local]:
        return self.kkt.problem.payoff.at(self.start.kink_multipliers, self.kkt.derivatives.pieces)

    @property
    def ulp_gains(self) -> Array:
        """(2,) How much of each player's decrement is one ulp of the curvatures of its coordinates with no end."""
        parts = zip(self.kkt.problem.models, self.kkt.hessian_diagonals, self.moves, strict=True)
        totals = [jnp.sum(decrements * move.vector**2, where=model.unbounded) for model, decrements, move in parts]
        return linalg.ulp(self.max_step) * jnp.stack(totals)

    def is_noise(self, gap: Array) -> Array:
        """Whether the step divides by a curvature that rounding has cancelled. `gap` is the barrier's."""
        x, y = (jnp.abs(m.vector * left).sum() for m, left in zip(self.moves, self.kkt.residuals, strict=True))
        return self.ulp_gains.sum() > NOISE_DOMINATES * (x + y + gap)

    def moved(self, length: Array) -> Iterate:
        def add(old: Array, change: Array) -> Array:
            return old + jnp.where(length > 0, length * change, 0)

        start = self.start
        changes = (
            tuple(m.vector for m in self.moves),
            tuple(w.multipliers for w in self.walls),
            tuple(m.eq_multipliers for m in self.moves),
        )
        kink_multipliers = tuple(
            local.moved(change, length) for local, change in zip(self.locals, self.kinks, strict=True)
        )
        vectors, multipliers, eq_multipliers = jax.tree.map(add, start[:3], changes)
        return Iterate(
            vectors, multipliers, eq_multipliers, select(length > 0, kink_multipliers, start.kink_multipliers)
        )


class _Move(NamedTuple):
    moves: tuple[Unknowns, ...]
    walls: tuple[Change, ...]
    kinks: tuple[tuple[Array, Array], ...]
    gradients: Pair | None  # at the aimed widths, if there are kinks


def _move(
    kkt: KKTSystem,
    point: Iterate,
    scalings: Sequence[Scaling],
    targets: Sequence[Array],
    moving: Array,
    solve: Callable[[Array], Array],
) -> tuple[_Move, Shares]:
    """Solve the equations for `targets`: the products of each player's inequalities, and then of each kink."""
    problem, derivatives, residuals = kkt.problem, kkt.derivatives, kkt.residuals
    locals_ = problem.payoff.at(point.kink_multipliers, derivatives.pieces)
    widths = [target.reshape(local.width.shape) for target, local in zip(targets[2:], locals_, strict=True)]
    if widths:
        derivatives = problem.derivatives(point.vectors, point.kink_multipliers, widths)
        residuals = problem.residuals(point, derivatives)
    asks = [scaling.asks(target, moving) for scaling, target in zip(scalings, targets, strict=False)]
    rights = [
        Unknowns(
            jnp.where(c.model.free, c.model.from_bounds(c.vector, ask[0]) - residual, 0),
            -c.model.primal_residual(c.vector) * moving,
            ask[1],
        )
        for c, ask, residual in zip(scalings, asks, residuals, strict=True)
    ]
    moves = tuple(kkt.solve(rights, solve))
    rows, with_rows = zip(*(kkt.split(seat, move.rows) for seat, move in enumerate(moves)), strict=True)
    walls = tuple(
        c.change(move.vector, own, ask) for c, move, own, ask in zip(scalings, moves, rows, asks, strict=True)
    )
    shifts = problem.shifts(point, (moves[0].vector, moves[1].vector))
    for kink_rows, own in zip(kkt.kink_rows, with_rows, strict=True):
        shifts = kink_rows.sharpened(shifts, own)
    kinks = tuple(local.change(*parts) for local, *parts in zip(locals_, widths, shifts, strict=True))
    shares = [scaling.shares(change) for scaling, change in zip(scalings, walls, strict=True)]
    shares += [local.shares(change) for local, change in zip(locals_, kinks, strict=True)]
    return _Move(moves, walls, kinks, derivatives.gradients if widths else None), Shares.join(*shares)


class Step(NamedTuple):
    length: Array
    point: Iterate
    slacks: tuple[ConeVector, ...]
    derivatives: Derivatives


def line_search(direction: Direction, longest: Array, before: Pair, allowance: Array) -> Step:
    """The longest step that passes, down to none. `before` holds the gradients that the last step found."""
    problem, targeted = direction.kkt.problem, direction.kkt.derivatives

    def attempt(length: Array) -> tuple[Step, Array]:
        point = direction.moved(length)
        slacks = tuple(model.slacks(vector) for model, vector in zip(problem.models, point.vectors, strict=True))
        kept = [
            c.kept(slack, change, length)
            for c, slack, change in zip(direction.scalings, slacks, direction.walls, strict=True)
        ]
        inside = jnp.all(jnp.concatenate(kept) >= FORETOLD_SHARE)
        for model, vector in zip(problem.models, point.vectors, strict=True):
            inside &= model.region.inside(model.point(vector))
        # The payoff never sees a point outside the sets, where it may be NaN or may not end.
        derivatives = problem.derivatives(
            select(inside, point.vectors, direction.start.vectors), point.kink_multipliers
        )
        turn = jnp.zeros_like(length)
        for move, new, old, target in zip(
            direction.moves, derivatives.gradients, before, targeted.gradients, strict=True
        ):
            turn += jnp.sum(move.vector * (new - (old + length * (target - old) if point.kink_multipliers else target)))
        point = point._replace(
            vectors=(problem.models[0].plain(point.vectors[0]), problem.models[1].plain(point.vectors[1]))
        )
        return Step(length, point, slacks, derivatives), inside & (turn <= OVERSHOOT * direction.decrement + allowance)

    def retry(state: tuple[Step, Array, Array, Array]) -> tuple[Step, Array, Array, Array]:
        _, _, length, tries = state
        step, passed = attempt(length)
        shorter = length * BACKTRACK ** jnp.maximum(tries - QUICK_AFTER + 2, 1).astype(length.dtype)
        return step, passed | (length == 0), jnp.where(tries < MOST_TRIES, shorter, 0), tries + 1

    blank, no = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, longest))
    return lax.while_loop(lambda state: ~state[1], retry, (blank, no, jnp.nan_to_num(longest), jnp.int32(0)))[0]
