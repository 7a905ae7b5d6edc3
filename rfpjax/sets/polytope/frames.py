"""Least squares on a polytope's weighted inequalities: its rows, then its lower bounds, then its upper bounds.

With the inequalities as the rows of M, a move d takes `M d` from their slacks. Weights v ≥ 0 with `vᵀM = 0` are a
certificate: they sum the slacks to the same total everywhere. All that the presolve proves, it proves with those.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

# A polytope with this many coordinates, and this many for each row, is treated without any n × n array.
SLIM_SIZE, SLIM_RATIO = 256, 4


class Algebra(NamedTuple):
    """NumPy for known arrays, or JAX for traced ones."""

    xp: Any
    dot: Callable[[Any, Any], Any]
    orthonormal: Callable[[Any], tuple[Any, Any]]  # from M to (Q, X), where Q = M X has orthonormal columns
    span: Callable[[Any], tuple[Any, Any]]  # from wide B to (L, V), where B = L V and V's rows are orthonormal or 0
    independent: Callable[[Any, float], Any]  # a mask of rows that span the rest, up to a tolerance
    among: Callable[[Any], Any]  # indices that include those of a mask's true entries


class Ledger(NamedTuple):
    """What a frame needs to make certificates, in units of the inequalities' slacks."""

    flat: Any  # (m,)
    owed: Any  # (m,) sums the inequalities to 0, and is large on the flat ones alone
    even: Any  # (m,) sums the inequalities to 0, and is positive
    left: Any  # (m,) at least each inequality's true slack at the point

    def positive(self, xp: Any, weights: Any) -> Any:
        """The columns, with sums of inequalities added until no weight is negative. That of the flat inequalities costs
        least."""
        for where, cure in ((self.flat, self.owed), (self.even > 0, self.even)):
            need = xp.where(where[:, None], -weights / xp.where(where, cure, 1)[:, None], 0)
            weights = weights + cure[:, None] * need.max(0, initial=0)
        return weights


class Dense:
    def __init__(self, algebra: Algebra, rows: Any, weights: Any) -> None:
        xp, self.algebra = algebra.xp, algebra
        eye = xp.eye(rows.shape[1], dtype=rows.dtype)
        matrix = xp.concatenate([rows, -eye, eye]) * weights[:, None]
        sizes = abs(matrix).max(0)
        self.basis, inverse = algebra.orthonormal(matrix / sizes)
        self.inverse, self.count = inverse / sizes[:, None], len(rows)
        # How far each coordinate moves within the largest ellipsoid that the slacks guarantee, roughly.
        self.spread = abs(self.inverse).max(1)

    def fit(self, wanted: Any) -> tuple[Any, Any]:
        """`M d` and d, for the d that brings `M d` nearest to `wanted`."""
        dot = self.algebra.dot
        shares = dot(wanted, self.basis)
        return dot(self.basis, shares), dot(self.inverse, shares)

    def by_rows(self) -> Any:
        """(rows, n) The move that fits a unit taken from each row."""
        return self.algebra.dot(self.basis[: self.count], self.inverse.T)

    def reach(self, ledger: Ledger) -> tuple[Any, Any]:
        """How far each coordinate can go down and up."""
        along = self.algebra.dot(self.basis, self.inverse.T)
        down, up = (self.algebra.dot(ledger.left, ledger.positive(self.algebra.xp, s * along)) for s in (-1, 1))
        return down, up

    def implied_slack(self, ledger: Ledger) -> Any:
        """(m,) The most slack that each flat inequality can have. Each gets its own certificate, from the inequalities
        opposite."""
        xp, dot, chosen = self.algebra.xp, self.algebra.dot, self.algebra.among(ledger.flat)
        own = xp.arange(len(self.basis))[:, None] == chosen
        weights = ledger.positive(xp, own.astype(self.basis.dtype) - dot(self.basis, self.basis[chosen].T))
        return xp.where(own, dot(ledger.left, weights) / xp.where(own, weights, 0).sum(0), 0).sum(1)


class Slim:
    """The same for few rows, where every coordinate has a bound. What it proves is looser."""

    def __init__(self, algebra: Algebra, rows: Any, weights: Any) -> None:
        xp, self.algebra = algebra.xp, algebra
        lower, upper = weights[len(rows) :].reshape(2, -1)
        # In these units the bounds alone give the identity, which the rows change in only a few directions.
        self.units = 1 / xp.hypot(lower, upper)
        self.sides = xp.stack([-lower, upper]) * self.units
        inner, self.axes = algebra.span(rows * weights[: len(rows), None] * self.units)
        self.small, self.inverse = algebra.orthonormal(xp.concatenate([inner, xp.eye(len(rows), dtype=rows.dtype)]))
        kept = xp.maximum(1 - (self.axes**2).sum(0), 0) + (algebra.dot(self.inverse.T, self.axes) ** 2).sum(0)
        self.spread = self.units * xp.sqrt(kept + 4 * xp.finfo(rows.dtype).eps)

    def fit(self, wanted: Any) -> tuple[Any, Any]:
        xp, dot, count = self.algebra.xp, self.algebra.dot, len(self.axes)
        free = (self.sides * wanted[count:].reshape(2, -1)).sum(0)
        along = dot(self.axes, free)
        shares = dot(xp.concatenate([wanted[:count], along]), self.small)
        move = free + dot(dot(self.inverse, shares) - along, self.axes)
        return xp.concatenate([dot(self.small[:count], shares), (self.sides * move).ravel()]), move * self.units

    def by_rows(self) -> Any:
        dot = self.algebra.dot
        return dot(dot(self.small[: len(self.axes)], self.inverse.T), self.axes) * self.units

    def reach(self, ledger: Ledger) -> tuple[Any, Any]:
        # No slack can fall by more than it has, so by `even` none can grow by more than all have together.
        xp, even = self.algebra.xp, ledger.even
        most = 2 * self.spread * (even * (abs(ledger.left) + 1)).sum() / xp.where(even > 0, even, xp.inf).min()
        return most, most

    def implied_slack(self, ledger: Ledger) -> Any:
        weights = ledger.positive(self.algebra.xp, ledger.owed[:, None])[:, 0]
        return (weights * ledger.left).sum() / weights


def is_slim(rows: int, size: int) -> bool:
    return size >= max(SLIM_SIZE, SLIM_RATIO * rows)


def frame(algebra: Algebra, rows: Any, weights: Any) -> Dense | Slim:
    return (Slim if is_slim(*rows.shape) else Dense)(algebra, rows, weights)
