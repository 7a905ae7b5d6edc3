"""A bilinear game on two polytopes as one linear program, for HiGHS. The maximiser's reply enters by its dual:

min  bᵀx + (the support function of Y at Aᵀx + c)   over x in X.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from rfpjax.certify.tolerance import Sizes, Tolerance
from rfpjax.game import Game, Request
from rfpjax.methods import double_oracle
from rfpjax.methods.base import Method, Run
from rfpjax.methods.double_oracle import Outcome, Play
from rfpjax.numerics import lp
from rfpjax.numerics.pytree import is_staged
from rfpjax.sets.base import has_flat_walls, has_walls
from rfpjax.sets.capabilities import LinearRows
from rfpjax.solution import Status
from rfpjax.watching import Watch, describe

# A payoff that is a function has its matrix read as a dense one, up to this many entries.
MOST_READ = 25_000_000
# From this many entries, HiGHS's interior-point method is sooner done than its simplex method.
MANY_ENTRIES = 50_000
# A reduced cost that rounding has left on a coordinate with no bound is charged over this many times the reply's size.
REACH = 1e3


@dataclasses.dataclass(frozen=True)
class LinearProgram(Method):
    outside_jit_only = True

    def refusal(self, game: Game, request: Request) -> str | None:
        is_read = game.form != "function" or game.X.layout.size * game.Y.layout.size <= MOST_READ
        takes = is_read and all(game.payoff.code.affine) and request.temperature is None and not is_staged(game)
        takes = takes and all(own.bounded and has_walls(own) and has_flat_walls(own) for own in (game.X, game.Y))
        return None if takes else "One linear program needs a bilinear payoff on polytopes, with no temperature."

    def can_follow(self, status: Any) -> Any:
        """A vertex can be exact where the middle of a long face is not."""
        return status in (Status.MAX_ITERATIONS, Status.PRECISION_LIMIT)

    def outside_jit(self, game: Game, request: Request, watch: Watch) -> Run:
        matrix: Any
        b: Any
        c: Any
        matrix, b, c = game.sparse_coefficients() if game.form == "sparse" else game.coefficients()
        A = matrix.on_host() if game.form == "sparse" else lp.as_rows(np.asarray(matrix, float))
        b, c, constant = np.asarray(b, float), np.asarray(c, float), float(game.constant())
        X, Y, starts = game.X.linear_rows(), game.Y.linear_rows(), (game.X.start, game.Y.start)
        assert X is not None and Y is not None

        def outcome() -> Outcome:
            status, points = Status.NON_FINITE, starts
            if all(np.isfinite(part).all() for part in (A.data, b, c, constant)):
                try:
                    points = _solve(A, b, c, X, Y, lambda steps: watch.allows(describe(self.name, steps)))
                    status = Status.CONVERGED
                except lp.Stopped:
                    status = Status.MAX_ITERATIONS
            x, y = (np.asarray(point, game.dtype).astype(float) for point in points)
            value, bounds = x @ (A @ y + b) + c @ y + constant, (-np.inf, np.inf)
            if status == Status.CONVERGED:
                bounds = c @ y + constant + _least(A @ y + b, X), b @ x + constant - _least(-(A.T @ x + c), Y)
            # A point that rounding has put off its rows may have gained by it.
            terms = np.abs(x) @ (abs(A) @ np.abs(y) + np.abs(b)) + np.abs(c) @ np.abs(y)
            rounding = np.finfo(game.dtype).eps * terms / 2
            play = Play(
                [(1.0, x)], [(1.0, y)], value, min(bounds[0], value) - rounding, max(bounds[1], value) + rounding
            )
            sizes = Sizes(*np.array([terms, abs(value - constant), np.inf, rounding]))
            eps = Tolerance.default(sizes, np).desired if request.eps is None else request.eps
            is_short = status == Status.CONVERGED and not play.upper - play.lower <= eps
            return Outcome(play, Status.PRECISION_LIMIT if is_short else status, float(eps), [], 0)

        with watch.running():
            found = double_oracle.plain_solution(outcome(), request, game.dtype)
        is_inside = all(region.contains(point) for region, point in ((game.X, found.x), (game.Y, found.y)))
        return Run(
            found
            if is_inside
            else dataclasses.replace(found, status=jnp.maximum(found.status, Status.PRECISION_LIMIT.value))
        )


def _solve(A: Any, b: Any, c: Any, X: LinearRows, Y: LinearRows, goes_on: Callable[[int], bool]) -> tuple[Any, Any]:
    """The variables are x and a multiplier for each finite limit of Y. The answer's y is the multiplier of Aᵀx + c."""
    import scipy.sparse

    size = max(np.abs(part).max(initial=0) for part in (A.data, b, c)) or 1.0
    rows = scipy.sparse.vstack([Y.rows, scipy.sparse.eye_array(len(c))]).tocsr()
    least, most = np.r_[Y.least, Y.lower], np.r_[Y.most, Y.upper]
    above, below = np.flatnonzero(most < np.inf), np.flatnonzero((least > -np.inf) & (least != most))
    lower = np.r_[X.lower, np.where(least[above] == most[above], -np.inf, 0), np.zeros(len(below))]
    upper = np.r_[X.upper, np.full(len(above) + len(below), np.inf)]
    program = lp.LinearProgram(np.r_[b / size, most[above], -least[below]], lower, upper)
    program.add_rows(scipy.sparse.hstack([-A.T / size, rows[above].T, -rows[below].T]), c / size, c / size)
    program.add_rows(X.rows, X.least, X.most)
    optimum = program.solve("ipm" if A.nnz + rows.nnz + X.rows.nnz > MANY_ENTRIES else "simplex", goes_on)
    return np.clip(optimum.point[: len(b)], X.lower, X.upper), np.clip(optimum.prices[: len(c)], Y.lower, Y.upper)


def _least(cost: np.ndarray, region: LinearRows) -> float:
    """A lower bound on a linear function, by weak duality, so that HiGHS's tolerances cannot raise it."""
    size = np.abs(cost).max() or 1.0
    program = lp.LinearProgram(cost / size, region.lower, region.upper)
    optimum = program.add_rows(region.rows, region.least, region.most).solve()
    limits = np.where(optimum.prices > 0, region.least, region.most)
    prices, limits = np.where(np.isfinite(limits), [size * optimum.prices, limits], 0)
    reduced, reach = cost - region.rows.T @ prices, REACH * np.abs(optimum.point).max()
    corner = np.where(reduced > 0, region.lower, region.upper)
    return prices @ limits + reduced @ np.where(np.isfinite(corner), corner, np.sign(corner) * reach)
