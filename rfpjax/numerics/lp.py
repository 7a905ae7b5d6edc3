"""Linear programs on the host, through HiGHS. A program can grow, and each solve starts from the last one's basis."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

TOLERANCE = 1e-9
# HiGHS takes a smaller entry for zero. This is the least that it allows.
LEAST_ENTRY = 1e-12


class Infeasible(ValueError):
    """No point meets the rows and bounds."""


class Stopped(ValueError):
    """The caller ended the solve."""


class Optimum(NamedTuple):
    point: np.ndarray
    prices: np.ndarray  # of the rows: the rate at which the least cost grows with a row's bound
    cost: float


class LinearProgram:
    """Minimise `cost · x` for `lower ≤ x ≤ upper`, under the rows that are added."""

    def __init__(self, cost: Any, lower: Any = 0.0, upper: Any = np.inf) -> None:
        self._highs: Any = _highspy().Highs()
        self._set(output_flag=False, small_matrix_value=LEAST_ENTRY)
        self._set(primal_feasibility_tolerance=TOLERANCE, dual_feasibility_tolerance=TOLERANCE)
        self.add_columns(np.zeros((len(cost), 0)), cost, lower, upper)

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            _accepted(self._highs.setOptionValue(name, value), f"option {name}")

    def add_columns(self, columns: Any, cost: Any, lower: Any = 0.0, upper: Any = np.inf) -> None:
        """`columns` has one row for each new variable."""
        _accepted(self._highs.addCols(*_arguments(columns, cost, lower, upper)), "columns")

    def add_rows(self, rows: Any, lower: Any = -np.inf, upper: Any = np.inf) -> LinearProgram:
        _accepted(self._highs.addRows(*_arguments(rows, lower, upper)), "rows")
        return self

    def set_cost(self, cost: np.ndarray) -> None:
        indices = np.arange(len(cost), dtype=np.int32)
        _accepted(self._highs.changeColsCost(len(cost), indices, np.asarray(cost, float)), "costs")

    def solve(self, solver: str = "simplex", goes_on: Callable[[int], bool] | None = None) -> Optimum:
        """An optimum. Raises `Infeasible` if HiGHS proves that there is no point, and ValueError if it fails.

        Now and then it asks whether the caller `goes_on`, after so many steps, and raises `Stopped` if not.
        """
        highspy, statuses = _highspy(), []
        for attempt, presolve in ((solver, "choose"), ("ipm", "choose"), ("simplex", "off")):
            self._set(solver=attempt, presolve=presolve)
            ran = (self._highs.run() if goes_on is None else self._run_watched(goes_on)) != highspy.HighsStatus.kError
            statuses.append(self._highs.getModelStatus())
            if ran and statuses[-1] == highspy.HighsModelStatus.kOptimal:
                found = self._highs.getSolution()
                return Optimum(np.array(found.col_value), np.array(found.row_dual), self._highs.getObjectiveValue())
            if statuses[-1] == highspy.HighsModelStatus.kInterrupt:
                raise Stopped("The linear program was stopped.")
            self._highs.clearSolver()  # A stale basis is the usual cause.
        names = ", ".join(dict.fromkeys(map(self._highs.modelStatusToString, statuses)))
        kind = Infeasible if highspy.HighsModelStatus.kInfeasible in statuses else ValueError
        raise kind(f"HiGHS could not solve a linear program ({names}). Check the scale of the input.")

    def _run_watched(self, goes_on: Callable[[int], bool]) -> Any:
        """HiGHS runs in a thread, as it would take a Ctrl-C in its callback for a failure of its own."""
        is_abandoned, pool = threading.Event(), ThreadPoolExecutor(1)

        def ask(event: Any) -> None:
            steps = max(event.data_out.simplex_iteration_count, event.data_out.ipm_iteration_count, 0)
            event.interrupt(is_abandoned.is_set() or not goes_on(steps))

        for callback in (self._highs.cbSimplexInterrupt, self._highs.cbIpmInterrupt):
            callback.clear()
            callback.subscribe(ask)
        try:
            return pool.submit(self._highs.run).result()
        finally:
            is_abandoned.set()
            pool.shutdown(wait=False)


def _highspy() -> Any:
    """Loaded on first use, as most solves need no linear program."""
    import highspy

    return highspy


def as_rows(block: Any) -> Any:
    import scipy.sparse

    return scipy.sparse.csr_array(block, dtype=float)


def _accepted(status: Any, what: str) -> None:
    """HiGHS leaves out what it refuses, and would go on to solve another program."""
    if status == _highspy().HighsStatus.kError:
        raise ValueError(f"HiGHS refused a linear program's {what}. Check the input for NaN and for huge numbers.")


def _arguments(block: Any, *vectors: Any) -> tuple[Any, ...]:
    sparse = as_rows(block)
    count, sizes = sparse.shape[0], abs(sparse.data)
    if sizes.size and not sizes.max() < np.inf:
        raise ValueError("A linear program's entries must be finite. Check the scale of the input.")
    filled = (np.array(np.broadcast_to(vector, count), float) for vector in vectors)
    return count, *filled, sparse.nnz, sparse.indptr[:-1].astype(np.int32), sparse.indices.astype(np.int32), sparse.data
