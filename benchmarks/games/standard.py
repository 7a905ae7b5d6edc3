"""Maros and Mészáros's quadratic programs and Netlib's linear ones, read from a folder of other people's files."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import highspy
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import rfpjax as rfp


class Standard(NamedTuple):
    """Minimise xᵀPx/2 + qᵀx + constant for Ax ≤ b, A_eq x = b_eq and the bounds."""

    P: Any
    q: Any
    constant: Any
    A: Any
    b: Any
    A_eq: Any
    b_eq: Any
    lower: Any
    upper: Any
    optimum: Any  # NaN if there is no point

    @staticmethod
    def read(path: Path) -> Standard:
        """An `.npz` of these fields, or an `.mps`, whose optimum is then HiGHS's."""
        if path.suffix == ".npz":
            with np.load(path) as arrays:
                return Standard(*(arrays[name].astype(float) for name in Standard._fields))
        highs = highspy.Highs()
        highs.silent()
        highs.readModel(str(path))
        model, _ = highs.getLp(), highs.run()
        entries, least, most = model.a_matrix_, np.array(model.row_lower_), np.array(model.row_upper_)
        rows = scipy.sparse.csc_array((entries.value_, entries.index_, entries.start_), (len(most), model.num_col_))
        rows, equal = rows.toarray(), least == most
        above, below = ~equal & (most < np.inf), ~equal & (least > -np.inf)
        is_solved = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return Standard(
            *(np.zeros((model.num_col_,) * 2), np.array(model.col_cost_), model.offset_),
            *(np.vstack([rows[above], -rows[below]]), np.r_[most[above], -least[below]], rows[equal], most[equal]),
            *(
                np.array(model.col_lower_),
                np.array(model.col_upper_),
                highs.getObjectiveValue() if is_solved else np.nan,
            ),
        )

    def polytope(self) -> rfp.Polytope:
        return rfp.Polytope(self.A, self.b, A_eq=self.A_eq, b_eq=self.b_eq, lower=self.lower, upper=self.upper)

    def on(self, region: rfp.Polytope) -> rfp.Solution:
        return rfp.minimize(_objective, region, args=self[:3])

    def as_lagrangian(self) -> rfp.Solution:
        rows, limits = np.vstack([self.A, self.A_eq]), np.r_[self.b, self.b_eq]
        multipliers = rfp.Box(np.r_[0 * self.b, np.full(len(self.b_eq), -np.inf)], np.inf)
        return rfp.solve(_lagrangian, rfp.Box(self.lower, self.upper), multipliers, args=(rows, limits, *self[:3]))

    def is_right(self, solution: rfp.Solution) -> bool:
        """Its point's objective is within eps of the optimum, which is known to 1e-7, and it meets each row."""
        x = np.asarray(solution.x, float)
        rows, limits = np.vstack([self.A, self.A_eq, -self.A_eq]), np.r_[self.b, self.b_eq, -self.b_eq]
        allowed = 1e-5 * (np.abs(rows) @ (np.abs(x) + 1e-3) + np.abs(limits))
        error = abs(x @ self.P @ x / 2 + self.q @ x + self.constant - self.optimum)
        return bool(error <= solution.eps + 1e-7 * (1 + abs(self.optimum)) and np.all(rows @ x - limits <= allowed))


def occupancy(states: int, actions: int = 4, discount: float = 0.9) -> Standard:
    """A seeded Markov decision process: the most reward less a ridge, over its occupancy measures."""
    rng, size = np.random.default_rng(0), states * actions
    moves = rng.dirichlet(np.full(states, 0.05), size).T
    flows, ends = np.repeat(np.eye(states), actions, 1) - discount * moves, (np.zeros(size), np.full(size, np.inf))
    starts = np.full(states, (1 - discount) / states)
    return Standard(10 * np.eye(size), -rng.random(size), 0.0, flows[:0], starts[:0], flows, starts, *ends, np.nan)


def _objective(x: Any, P: Any, q: Any, constant: Any) -> Any:
    return x @ P @ x / 2 + jnp.dot(q, x) + constant


def _lagrangian(x: Any, y: Any, rows: Any, limits: Any, *objective: Any) -> Any:
    return _objective(x, *objective) + y @ (rows @ x - limits)
