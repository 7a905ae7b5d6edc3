"""Linear programs on the host, through HiGHS. A program can grow, and each solve starts from the last one's basis."""

from __future__ import annotations

from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse

TOLERANCE = 1e-9


class Optimum(NamedTuple):
    point: np.ndarray
    prices: np.ndarray  # of the rows: the rate at which the least cost grows with a row's bound
    cost: float


class LinearProgram:
    """Minimise `cost · x` for `lower ≤ x ≤ upper`, under the rows that are added."""

    def __init__(self, cost: Any, lower: Any = 0.0, upper: Any = np.inf) -> None:
        self._highs: Any = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        for name in ("primal_feasibility_tolerance", "dual_feasibility_tolerance"):
            self._highs.setOptionValue(name, TOLERANCE)
        self.add_columns(np.zeros((len(cost), 0)), cost, lower, upper)

    def add_columns(self, columns: Any, cost: Any, lower: Any = 0.0, upper: Any = np.inf) -> None:
        """`columns` has one row for each new variable."""
        self._highs.addCols(*_arguments(columns, cost, lower, upper))

    def add_rows(self, rows: Any, lower: Any = -np.inf, upper: Any = np.inf) -> LinearProgram:
        self._highs.addRows(*_arguments(rows, lower, upper))
        return self

    def set_cost(self, cost: np.ndarray) -> None:
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), np.asarray(cost, float))

    def solve(self, solver: str = "simplex") -> Optimum:
        for attempt in (solver, "ipm", "simplex"):
            self._highs.setOptionValue("solver", attempt)
            self._highs.run()
            if self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                found = self._highs.getSolution()
                return Optimum(np.array(found.col_value), np.array(found.row_dual), self._highs.getObjectiveValue())
            status = self._highs.modelStatusToString(self._highs.getModelStatus())
            self._highs.clearSolver()  # A stale basis is the usual cause.
        raise ValueError(f"HiGHS could not solve a linear program ({status}). Check the scale of the input.")


def _arguments(block: Any, *vectors: Any) -> tuple[Any, ...]:
    sparse = scipy.sparse.csr_array(block, dtype=float)
    count = sparse.shape[0]
    filled = (np.array(np.broadcast_to(vector, count), float) for vector in vectors)
    return count, *filled, sparse.nnz, sparse.indptr[:-1].astype(np.int32), sparse.indices.astype(np.int32), sparse.data
