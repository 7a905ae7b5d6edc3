"""Newton's direction towards the path at a smaller mu, with Gondzio's correctors, and its longest step."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.game import Pair
from rfpjax.methods.interior.kink_multipliers import Local, Norm
from rfpjax.methods.interior.kkt import KKTSystem, Unknowns, steepest
from rfpjax.methods.interior.problem import BarrierProblem, Errors, Iterate
from rfpjax.methods.interior.regularisation import Proximal
from rfpjax.methods.interior.scaling import Change, Scaling
from rfpjax.numerics import lu
from rfpjax.numerics.interior_point import Shares, corrected
from rfpjax.numerics.pytree import joined, parted, select

# A step leaves each slack and multiplier this share of itself, to first order.
BOUNDARY_SHARE = 0.02


class Direction(NamedTuple):
    start: Iterate  # with its multipliers restrained
    scalings: tuple[Scaling, ...]
    kkt: KKTSystem
    moves: tuple[Unknowns, ...]
    changes: tuple[Change, ...]
    kink_changes: tuple[tuple[Array, Array], ...]
    hessian_products: tuple[Array, ...]  # how each player's own move changes its gradient
    decrement: Array  # the move's squared length, in the metric of all the curvatures
    max_step: Array  # the longest step, up to 1, that the slacks and multipliers allow to first order

    @staticmethod
    def of(
        problem: BarrierProblem,
        point: Iterate,
        mus: Pair,
        spans: Sequence[Pair],
        proximals: Sequence[Proximal | None],
        moving: Array,
        errors: Errors,
    ) -> Direction:
        """From the path at `mus[0]` to the path at `mus[1]`, while each kink's width goes across its span.

        Unless `moving`, it is instead each player's step towards its own best response, at the present products, with
        the `errors` added to its residual.
        """
        scalings = tuple(Scaling.at(*parts, mus[0]) for parts in zip(problem.models, *point[:2], strict=True))
        problem = problem._replace(models=(scalings[0].model, scalings[1].model))
        point = point._replace(multipliers=(scalings[0].multipliers, scalings[1].multipliers))
        pieces = problem.payoff.value(problem.points(point.vectors), point.kinks)[1]
        locals_ = problem.payoff.at(point.kinks, pieces)
        point = point._replace(kinks=tuple(local.restrained(s[0]) for local, s in zip(locals_, spans, strict=True)))
        locals_ = problem.payoff.at(point.kinks, pieces)
        widths = [jnp.where(moving, span[1], local.width) for local, span in zip(locals_, spans, strict=True)]

        kkt = KKTSystem.at(problem, point, scalings, widths, proximals, moving, errors)
        complementarity = joined((part.complementarity for part in (*scalings, *locals_)), mus[0].dtype)
        targets = [*(scaling.targets(mus[1]) for scaling in scalings), *(width.ravel() for width in widths)]

        def towards(solve: Callable[[Array], Array], raised: Array) -> tuple[_Move, Shares]:
            return _move(kkt, point, scalings, parted(raised, [len(target) for target in targets]), moving, solve)

        (moves, changes, kink_changes, gradients), shares = corrected(
            kkt.system.matrix, towards, complementarity, joined(targets, complementarity.dtype), active=moving
        )
        kkt = kkt._replace(derivatives=kkt.derivatives._replace(gradients=gradients or kkt.derivatives.gradients))
        hessian_products = tuple(kkt.hessian_product(seat, move) for seat, move in enumerate(moves))
        decrements = [
            jnp.abs(jnp.sum(move.vector * hv) + w.local_norm)
            for move, hv, w in zip(moves, hessian_products, changes, strict=True)
        ]
        return Direction(
            point,
            scalings,
            kkt,
            moves,
            changes,
            kink_changes,
            hessian_products,
            decrements[0] + decrements[1],
            shares.max_step(1 - BOUNDARY_SHARE),
        )

    def settled(self, mu: Array, proximals: Sequence[Proximal | None]) -> Direction:
        """With the equations of the true answer: on its active set, and not smoothed by the barrier."""
        problem, point, yes = self.kkt.problem, self.start, jnp.bool_(True)
        zeros = [jnp.zeros_like(part.complementarity) for part in (*self.scalings, *self.locals)]
        # A norm has no active set, and keeps its width.
        zeros[2:] = [
            local.width.ravel() if isinstance(local, Norm) else 0 * local.width.ravel() for local in self.locals
        ]
        move, _ = _move(
            self.kkt, point, self.scalings, zeros, yes, lambda right: lu.divide(right, self.kkt.system.matrix)
        )
        models = (model._replace(shear=None) for model in problem.models)
        scalings = tuple(
            Scaling.at(*parts[:3], mu, parts[3]) for parts in zip(models, *point[:2], move.changes, strict=True)
        )
        kinks = tuple(local.settled(change) for local, change in zip(self.locals, move.kink_changes, strict=True))
        point = point._replace(multipliers=(scalings[0].multipliers, scalings[1].multipliers), kinks=kinks)
        problem = problem._replace(models=(scalings[0].model, scalings[1].model))
        return self._replace(
            start=point, scalings=scalings, kkt=KKTSystem.at(problem, point, scalings, None, proximals, yes)
        )

    @property
    def locals(self) -> list[Local]:
        return self.kkt.problem.payoff.at(self.start.kinks, self.kkt.derivatives.pieces)

    def moved(self, length: Array) -> Iterate:
        def add(old: Array, change: Array) -> Array:
            return old + jnp.where(length > 0, length * change, 0)

        start = self.start
        increments = (
            tuple(m.vector for m in self.moves),
            tuple(w.multipliers for w in self.changes),
            tuple(m.eq_multipliers for m in self.moves),
        )
        kinks = tuple(local.moved(change, length) for local, change in zip(self.locals, self.kink_changes, strict=True))
        vectors, multipliers, eq_multipliers = jax.tree.map(add, start[:3], increments)
        return Iterate(vectors, multipliers, eq_multipliers, select(length > 0, kinks, start.kinks))


class _Move(NamedTuple):
    moves: tuple[Unknowns, ...]
    changes: tuple[Change, ...]
    kink_changes: tuple[tuple[Array, Array], ...]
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
    locals_ = problem.payoff.at(point.kinks, derivatives.pieces)
    widths = [target.reshape(local.width.shape) for target, local in zip(targets[2:], locals_, strict=True)]
    if widths:
        derivatives = problem.derivatives(point.vectors, point.kinks, widths)
        residuals = steepest(problem.residuals(point, derivatives), kkt.errors)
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
    rows, of_kinks = zip(*(kkt.split(seat, move.rows) for seat, move in enumerate(moves)), strict=True)
    changes = tuple(
        c.change(move.vector, own, ask) for c, move, own, ask in zip(scalings, moves, rows, asks, strict=True)
    )
    shifts = problem.shifts(point, (moves[0].vector, moves[1].vector))
    for kink_rows, own in zip(kkt.kink_rows, of_kinks, strict=True):
        shifts = kink_rows.sharpened(shifts, own)
    kink_changes = tuple(local.change(*parts) for local, *parts in zip(locals_, widths, shifts, strict=True))
    shares = [scaling.shares(change) for scaling, change in zip(scalings, changes, strict=True)]
    shares += [local.shares(change) for local, change in zip(locals_, kink_changes, strict=True)]
    return _Move(moves, changes, kink_changes, derivatives.gradients if widths else None), Shares.join(*shares)
