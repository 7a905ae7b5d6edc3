"""Seeded polytopes in the styles that modellers write, with a game on each and HiGHS's value for it.

HiGHS sees the model before it is dressed in odd units, stand-ins for infinity and the dtype's rounding.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

BODIES = ("two-sided", "budget", "box", "flow")
STYLES = ("big-M", "infinity", "row scales", "axis scales", "thin bands", "redundant", "dependent", "hidden", "large")
# The minimiser mixes this many linear objectives. In half of the games they are equal, which leaves a linear program.
OBJECTIVES = 3
EQUALITIES = 4


class Instance(NamedTuple):
    styles: tuple[str, ...]
    arrays: dict[str, np.ndarray]  # the arguments of `Polytope`. Their shapes depend on the dimension alone
    payoff: np.ndarray  # (OBJECTIVES, n), for the game against a simplex
    value: float
    rounding: float  # how far the dtype's rounding of the data, or HiGHS's tolerance, can move the value
    terms: float  # of the payoff at HiGHS's answer
    axes: np.ndarray  # (n,) the unit of each coordinate


class _Model:
    """Constraints that all hold at `centre`."""

    def __init__(self, rng: np.random.Generator, size: int, body: str) -> None:
        self.rng, self.size = rng, size
        self.centre = rng.normal(size=size) if body in ("two-sided", "box") else rng.uniform(0.2, 2, size)
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.rows: list[np.ndarray] = []
        self.limits: list[float] = []
        self.equalities = np.zeros((EQUALITIES, size))
        if body == "two-sided":
            for row in rng.normal(size=(size + 1, size)):
                self.band(row, *rng.uniform(0.2, 2, 2))
        elif body == "box":
            self.lower, self.upper = self.centre - rng.uniform(0, 2, size), self.centre + rng.uniform(0.1, 2, size)
            for _ in range(size // 2 + 1):
                self.add(self.sparse(), rng.uniform(0.1, 2))
        elif body == "budget":
            self.lower[:] = 0
            for row in [rng.uniform(0.5, 2, size), *(np.abs(self.sparse()) for _ in range(size // 2))]:
                self.add(row, rng.uniform(0.1, 1) * row @ self.centre)
        else:
            self.flow()

    def add(self, row: np.ndarray, room: float) -> None:
        self.rows.append(row)
        self.limits.append(row @ self.centre + room)

    def band(self, row: np.ndarray, above: float, below: float) -> None:
        self.add(row, above)
        self.add(-row, below)

    def sparse(self) -> np.ndarray:
        row = self.rng.normal(size=self.size) * (self.rng.random(self.size) < 4 / self.size)
        row[self.rng.integers(self.size)] = self.rng.choice([-1, 1])
        return row

    def flow(self) -> None:
        """Arcs between nodes, each of which balances exactly or within a tolerance, and a cap on the total."""
        nodes = max(self.size // 3, 2)
        tails = self.rng.integers(nodes, size=self.size)
        heads = (tails + self.rng.integers(1, nodes, self.size)) % nodes
        tolerance = self.rng.choice([0, 1e-5, 1e-4, 1e-2])
        for node in range(nodes):
            self.band(1.0 * (heads == node) - (tails == node), tolerance, tolerance)
        self.lower[:] = 0
        self.add(np.ones(self.size), self.centre.sum())

    def apply(self, style: str) -> None:
        rng, eye = self.rng, np.eye(self.size)
        if style == "big-M":
            self.add(self.sparse(), 10 ** rng.uniform(4, 10))
            for _ in range(2):
                # A switch in [0, 1] or so, which lets another coordinate be large.
                amount, switch = rng.choice(self.size, 2, replace=False)
                big, off = 10.0 ** rng.integers(3, 7), 0.0 if self.centre[switch] > 0.01 else self.centre[switch] - 1
                self.rows.append(eye[amount] - big * eye[switch])
                self.limits.append(-big * off)
        elif style == "thin bands":
            for _ in range(min(3, self.size - 1)):
                self.band(self.sparse(), *10 ** rng.uniform(-8, -2) * rng.uniform(0.5, 1, 2))
        elif style == "redundant":
            first, second = rng.integers(len(self.rows), size=2)
            self.rows += [self.rows[first], self.rows[first] + self.rows[second], 0 * eye[0]]
            self.limits += [self.limits[first], self.limits[first] + self.limits[second], rng.choice([0, 1])]
        elif style == "dependent":
            count = min(2, self.size - 1)
            self.equalities[:count] = [self.sparse() for _ in range(count)]
            self.equalities[count:] = rng.normal(size=(EQUALITIES - count, count)) @ self.equalities[:count]
        elif style == "hidden":
            first, second = self.sparse(), self.sparse() * (self.size > 2)
            for row in (first, second, -first - second):
                self.add(row, 0)
            if self.size > 4:
                pinned = rng.choice(self.size, 2, replace=False)
                self.lower[pinned] = self.centre[pinned]
                self.add(eye[pinned].sum(0), 0)


def draw(seed: int, size: int, dtype: Any) -> Instance:
    """A third of the polytopes have one style, and the rest a mixture."""
    rng = np.random.default_rng([seed, size])
    body = str(rng.choice(BODIES))
    chosen = rng.permutation(STYLES)[: 1 if rng.random() < 1 / 3 else rng.integers(2, 6)]
    styles = tuple(style for style in STYLES if style in chosen)
    model = _Model(rng, size, body)
    for style in styles:
        model.apply(style)
    payoff = rng.normal(size=(OBJECTIVES, size)) if rng.random() < 0.5 else np.tile(rng.normal(size=size), (3, 1))
    value, rounding, terms = _by_highs(model, payoff, float(np.finfo(dtype).eps))

    spare = 2 * size + 18 - len(model.rows)
    A, b = np.vstack([*model.rows, rng.normal(size=(spare, size))]), np.r_[model.limits, np.full(spare, np.inf)]
    E, e = model.equalities, model.equalities @ model.centre
    axes = 10 ** rng.uniform(-3, 3, size) if "axis scales" in styles else np.ones(size)
    axes *= 10 ** rng.uniform(2, 4) if "large" in styles else 1
    scales = 10 ** rng.uniform(-12, 15, len(A) + len(E)) if "row scales" in styles else np.ones(len(A) + len(E))
    rows, targets = np.vstack([A, E]) * scales[:, None] / axes, np.r_[b, e] * scales
    lower, upper = model.lower * axes, model.upper * axes
    if "infinity" in styles:
        huge = rng.choice([1e20, 1e30])
        lower, upper = np.maximum(lower, -huge), np.minimum(upper, huge)
        rows[: len(A)][np.isinf(b)] /= scales[: len(A)][np.isinf(b), None]
        targets[np.isinf(targets)] = huge
    order = rng.permutation(len(A))
    arrays = {"A": rows[order], "b": targets[order], "A_eq": rows[len(A) :], "b_eq": targets[len(A) :]}
    arrays = {name: array.astype(dtype) for name, array in (arrays | {"lower": lower, "upper": upper}).items()}
    return Instance((body, *styles), arrays, (payoff / axes).astype(dtype), value, rounding, terms, axes)


def _by_highs(model: _Model, payoff: np.ndarray, ulp: float) -> tuple[float, float, float]:
    """The largest t that no objective falls below. The variables are t and the move from the centre."""
    A, b, E, centre = np.array(model.rows), np.array(model.limits), model.equalities, model.centre
    table = np.block([[A, np.zeros((len(A), 1))], [-payoff, np.ones((OBJECTIVES, 1))]])
    result: Any = linprog(
        -np.eye(model.size + 1)[-1],
        table,
        np.r_[np.maximum(b - A @ centre, 0), payoff @ centre],
        np.c_[E, np.zeros(len(E))],
        np.zeros(len(E)),
        [*zip(model.lower - centre, model.upper - centre, strict=True), (None, None)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "presolve": False},
    )
    if result.status != 0:
        raise RuntimeError(f"HiGHS failed on a reference problem: {result.message}")
    sizes = np.abs(centre + result.x[:-1])
    prices = np.abs(np.r_[result.ineqlin.marginals, result.eqlin.marginals])
    terms = np.r_[np.abs(A) @ sizes + np.abs(b), np.abs(payoff) @ sizes, np.abs(E) @ (sizes + np.abs(centre))]
    priced = prices @ terms + np.abs(result.lower.marginals + result.upper.marginals)[:-1] @ sizes
    weighted = prices[len(A) : len(A) + OBJECTIVES] @ np.abs(payoff) @ sizes
    return -result.fun, 8 * ulp * priced + 1e-9 * (1 + priced), float(weighted)


def violation(case: Instance, point: Any) -> float:
    """The worst miss of a row or a bound in float64, as a share of its terms. A coordinate near 0 counts as small."""
    A, b, E, e, lower, upper = (
        case.arrays[name].astype(float) for name in ("A", "b", "A_eq", "b_eq", "lower", "upper")
    )
    x, eye = np.asarray(point, float), np.eye(len(lower))
    rows, limits = np.vstack([A, E, -E, -eye, eye]), np.r_[b, e, -e, -lower, upper]
    rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    terms = np.abs(rows) @ (np.abs(x) + 0.05 * case.axes * np.abs(x / case.axes).max()) + np.abs(limits)
    return float(np.max((rows @ x - limits) / np.where(terms > 0, terms, 1), initial=0))
