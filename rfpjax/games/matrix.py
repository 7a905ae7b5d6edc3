"""Matrix games, in the convention of Nashpy, Gambit and OpenSpiel: A pays the row player, who maximises."""

from __future__ import annotations

import dataclasses
import math
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rfpjax import solver
from rfpjax.batching.dispatch import spread
from rfpjax.batching.program import Task
from rfpjax.game import Bilinear, Game, Request
from rfpjax.methods.base import Method
from rfpjax.methods.grigoriadis_khachiyan import GrigoriadisKhachiyan
from rfpjax.methods.plan import plan
from rfpjax.numerics import backend
from rfpjax.numerics.pytree import Layout, as_numbers, default_dtype, is_staged, is_traced, working_dtype
from rfpjax.numerics.sparse import Sparse, is_sparse
from rfpjax.sampling.noise import as_key, as_one_key
from rfpjax.sets import Simplex
from rfpjax.solution import Solution, negated
from rfpjax.tracing import Arguments, capture, programs
from rfpjax.tracing.program import as_scalar
from rfpjax.watching import Watch


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class MatrixSolution(Solution):
    """A `Solution` whose value and bounds are the row player's winnings. `x` is `row` and `y` is `column`."""

    labels: tuple[tuple[Any, ...], tuple[Any, ...]] | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def row(self) -> Any:
        """The row player's probabilities: an array, or a pandas Series if the game was a DataFrame."""
        return self._labelled(self.x, 0)

    @property
    def column(self) -> Any:
        """The column player's probabilities."""
        return self._labelled(self.y, 1)

    def _labelled(self, strategy: Array, axis: int) -> Any:
        if self.labels is None or is_traced(strategy) or strategy.ndim != 1:
            return strategy
        import pandas

        return pandas.Series(np.asarray(strategy), pandas.Index(list(self.labels[axis])))

    def _strategies(self) -> dict[str, Any]:
        if self.labels is None:
            return {"row": self.x, "column": self.y}
        played = (
            zip(names, np.asarray(p), strict=True) for names, p in zip(self.labels, (self.x, self.y), strict=True)
        )
        row, column = (", ".join(f"{name}: {p:.4g}" for name, p in pairs if p > 0) for pairs in played)
        return {"row": row, "column": column}


@backend.lenient
def solve_matrix(
    A: ArrayLike | Callable[[Array, Array], Any],
    *,
    eps: ArrayLike | None = None,
    key: Array | int | None = None,
    method: Method | None = None,
    temperature: ArrayLike | None = None,
    shape: tuple[int, int] | None = None,
    progress: bool | None = None,
) -> MatrixSolution:
    """Solve the zero-sum game in which the row player wins `A[i, j]`.

    Args:
        A: A matrix or a pandas DataFrame. Leading axes are a batch, which is spread over all devices. It may also be
            one sparse matrix, or a JAX function of two integers (i, j), whose matrix is never stored.
        eps, key, temperature: As for `solve`. In a batch, each may also have the batch's shape. With `temperature`
            the result is the logit quantal response equilibrium.
        method: The default is `Barrier()`, or `GrigoriadisKhachiyan()` for a function.
        shape: The numbers of rows and columns, for a function.
        progress: Whether a batch shows a progress bar. The default is to show one on a terminal.

    >>> import rfpjax as rfp
    >>> solution = rfp.solve_matrix([[3, -1], [-1, 1], [-2, -2]])
    >>> [round(float(p), 2) for p in solution.row], round(float(solution.value), 2)
    ([0.33, 0.67, 0.0], 0.33)
    """
    if callable(A):
        return _solve_function(A, shape, eps, key, method or GrigoriadisKhachiyan(), temperature)
    if is_sparse(A):
        costs = -Sparse.of(A, "A")
        _require_shape(costs, shape)
        return _solve_costs(costs, eps=eps, key=key, method=method, temperature=temperature)
    labels = None
    if "pandas" in sys.modules and isinstance(A, sys.modules["pandas"].DataFrame):
        labels, A = (tuple(A.index), tuple(A.columns)), _frame_values(A)
    matrix = as_numbers(A, "A")
    _require_shape(matrix, shape)
    batch, count = matrix.shape[:-2], math.prod(matrix.shape[:-2])

    def flat(value: Any) -> Any:
        value = value if value is None or isinstance(value, jax.Array) else np.asarray(value)
        return value.reshape(count) if batch and value is not None and value.shape == batch else value

    blank = np.broadcast_to(np.zeros((), working_dtype(matrix) or default_dtype()), matrix.shape[-2:])
    X, Y = (Simplex(size) for size in blank.shape)
    options = (None, as_key(None), None if temperature is None else 1) if batch else (eps, as_one_key(key), temperature)
    method, game, request = solver.pose(Bilinear(blank), X, Y, (), *options[:2], method, options[2])
    if method.outside_jit_only:
        raise ValueError(f"A stored matrix needs no best responses or cuts. Leave {method.name} out, to use Barrier.")
    game = game.replace(payoff=game.payoff.replace(data=[None, *game.payoff.data[1:]]))
    if not batch and method.is_slow(game) and not is_staged(matrix, request):
        with Watch() as watch:
            return dataclasses.replace(
                _for_rows(solver.answer(method, _with_rows(game, matrix), request, watch)), labels=labels
            )
    if not batch:
        return dataclasses.replace(_solve_rows(method, matrix, game, request), labels=labels)
    request = Request.of(flat(eps), flat(temperature), flat(as_key(key)), game.dtype, count)
    inputs = matrix.reshape(count, *blank.shape), game, request
    axes = True, jax.tree.map(lambda _: False, game), request.axes
    solutions = spread(
        Task(_solve_rows, method, method.footprint(game), method.chaotic), inputs, axes, count, progress=progress
    )
    return solutions if len(batch) == 1 else jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), solutions)


def _require_shape(matrix: Any, shape: Any) -> None:
    if matrix.ndim < 2 or 0 in matrix.shape[-2:] or shape not in (None, matrix.shape[-2:]):
        wanted = "a matrix with at least one row and one column" if shape is None else f"of shape {shape}"
        raise ValueError(f"A must be {wanted}, but its shape is {matrix.shape}.")


def _solve_costs(costs: Sparse, **options: Any) -> MatrixSolution:
    return _for_rows(solver.solve(Bilinear(costs), *map(Simplex, costs.shape), **options))


def _frame_values(frame: Any) -> np.ndarray:
    for name, kind in frame.dtypes.items():
        if kind.kind not in "biuf":
            raise ValueError(
                f"Column {name!r} does not hold numbers. If it holds the rows' names, use set_index({name!r})."
            )
    return frame.to_numpy(np.float32 if all(kind == np.float32 for kind in frame.dtypes) else float, na_value=np.nan)


@programs.jit
def _solve_rows(method: Method, A: Array, game: Game, request: Request) -> MatrixSolution:
    return _for_rows(solver.run(method, _with_rows(game, A), request))


def _with_rows(game: Game, A: Array) -> Game:
    """`game` lacks only its matrix. In it the rows minimise, so they are paid -A."""
    return game.replace(payoff=game.payoff.replace(data=[-jnp.asarray(A, game.dtype), *game.payoff.data[1:]]))


def _for_rows(solution: Solution) -> MatrixSolution:
    return MatrixSolution(**vars(negated(solution)))


def _as_cost(name: str, result: Any, dtype: np.dtype) -> Array:
    result = 1 * result if isinstance(result, jax.Array) else result
    return -as_scalar(name, result, working_dtype(result) or default_dtype())


def _solve_function(
    entry: Callable[..., Any], shape: Any, eps: Any, key: Any, method: Method, temperature: Any
) -> MatrixSolution:
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise ValueError("A matrix given as a function of (i, j) needs shape=(rows, columns).")
    if not isinstance(method, GrigoriadisKhachiyan):
        raise ValueError(
            "A matrix given as a function needs method=rfp.GrigoriadisKhachiyan(). Other methods store it."
        )
    index = Layout(np.zeros(()))
    program = capture(entry, "A", [index, index], np.dtype(np.int32), Arguments(()), _as_cost)
    X, Y = (Simplex(size).prepare(program.code.dtype) for size in shape)
    game = Game(program, X, Y, "entries")
    request = Request.of(eps, temperature, as_one_key(key), game.dtype)
    method = plan(game, request, method)
    with Watch() as watch:
        return _for_rows(solver.answer(method, game, request, watch))
