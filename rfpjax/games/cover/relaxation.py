"""Brackets the relaxation's value. Any fractional cover proves an upper bound, and any y in the polymatroid a lower."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.optimize import nnls

from rfpjax.certify.tolerance import DEFAULT_EPS
from rfpjax.game import Bilinear
from rfpjax.games.cover.black_box import BlackBox
from rfpjax.methods.base import Method
from rfpjax.methods.chains.method import ChainMethod
from rfpjax.numerics.lp import LinearProgram
from rfpjax.sets import Oracle, Polytope
from rfpjax.solution import Status
from rfpjax.solver import solve

# The polymatroid's membership test reads all 2ⁿ families.
MAX_SETS_FOR_CHAINS = 12
# The work allowed: rounds, and a count of the multiplications in the projections, which comes to about a minute.
MAX_ROUNDS, MAX_WORK = 5000, 4e10
# The lower bound costs an LP, so it is renewed only this often.
BOUND_EVERY = 8
# A smaller profit, as a share of a usual set's cost, may be the LP's own rounding.
LEAST_PROFIT = 1e-7


class Bracket(NamedTuple):
    x: np.ndarray
    lower: float
    upper: float
    status: Status  # why it ended


def tolerance(eps: float | None, upper: float) -> float:
    return DEFAULT_EPS * upper if eps is None else eps


def feasible(incidence: Any, x: np.ndarray) -> np.ndarray:
    """x, stretched so that it covers every element despite rounding."""
    x = np.maximum(x, 0)
    return np.minimum(x / min((incidence @ x).min(initial=1), 1), 1)


def least_cost(incidence: Any, costs: np.ndarray, prices: np.ndarray) -> float:
    """By weak duality, a lower bound on `costs · x` over the fractional covers, from any prices of the elements."""
    prices = np.maximum(prices, 0)
    return float(prices.sum() + np.minimum(costs - incidence.T @ prices, 0).sum())


class _Part:
    """Sets whose costs interact, and Wolfe's search for the point of their polymatroid's base nearest to a target."""

    def __init__(self, f: BlackBox, members: np.ndarray) -> None:
        self.members, self._f = members, f
        self.vertices = f.greedy(members)[None]
        self.nearest = self.vertices[0]

    def project(self, worth: np.ndarray, unit: float) -> None:
        count = len(self.vertices)
        table = np.vstack([(self.vertices - worth[self.members]).T / unit, np.ones(count)])
        weights, _ = nnls(table, np.arange(len(table)) == len(table) - 1, maxiter=30 * count)
        self.nearest, self.vertices = weights @ self.vertices / weights.sum(), self.vertices[weights > 0]

    def search(self, score: np.ndarray, worth: np.ndarray) -> tuple[np.ndarray, float, float]:
        """Add the vertex for the order of falling score. Gives the prefix whose worth most exceeds its cost, that
        cost, and the excess."""
        order = np.argsort(-score[self.members], kind="stable")
        sets, vertex = self.members[order], np.empty(len(order))
        vertex[order] = added = self._f.greedy(sets)
        self.vertices = np.vstack([self.vertices, vertex])
        profits = np.cumsum(worth[sets] - added)
        length = profits.argmax() + 1
        return sets[:length], float(added[:length].sum()), float(profits.max())


def by_column_generation(f: BlackBox, incidence: Any, eps: float | None) -> Bracket:
    """Cover with weighted families of sets, at f of each. The elements' prices then say what each set is worth.

    A family that costs less than its worth improves the cover. If there is none, the worths lie in the polymatroid.
    Projecting them onto it finds such a family or proves that, separately for each part of f.
    """
    (costs, groups, miss), singles = f.split, f.singles
    parts, y, part_of = [_Part(f, members) for members in groups], costs.copy(), np.full(f.size, -1)
    for number, part in enumerate(parts):
        y[part.members], part_of[part.members] = part.nearest, number
    unit = float(np.median(singles[singles > 0])) if singles.any() else 1.0
    families = scipy.sparse.vstack([scipy.sparse.eye_array(f.size), _families(groups, f.size)], format="csr")
    wholes = [part.nearest.sum() for part in parts]
    master = LinearProgram(np.r_[singles, wholes] / unit).add_rows(incidence @ families.T, lower=1)
    optimum = master.solve()
    reply = LinearProgram(np.zeros(f.size), 0, 1).add_rows(incidence, lower=1) if parts else None
    lower = least_cost(incidence, y, unit * optimum.prices) - miss
    work, distance, idle, improved = 0.0, np.inf, 0, True

    for index in range(MAX_ROUNDS if parts else 0):
        worth, upper = incidence.T @ np.maximum(unit * optimum.prices, 0), unit * optimum.cost
        # A part whose point already pays for its sets' worths holds no bargain, and needs no work.
        short = [parts[number] for number in np.unique(part_of[(worth > y) & (part_of >= 0)])]
        for part in short:
            part.project(worth, unit)
            y[part.members] = part.nearest
            work += len(part.members) * len(part.vertices) ** 2
        if reply and (index % BOUND_EVERY == 0 or not short):
            reply.set_cost(y / unit)
            bound = least_cost(incidence, y, unit * reply.solve().prices) - miss
            # The bound can stand still for long while the projections are still closing in.
            before, distance = distance, float(np.linalg.norm(worth - y))
            idle, lower = (idle + 1) * (bound <= lower and distance >= before and not improved), max(lower, bound)
            if upper - lower <= 0.9 * tolerance(eps, upper) or idle > BOUND_EVERY or work > MAX_WORK:
                break
        # Wolfe's order is exact in the end. Worth for money is a guess that is often right at once.
        scores = [worth - y, worth / np.maximum(singles, 1e-300)][: 1 + improved]
        short = [part for part in short if np.any(worth[part.members] > part.nearest)]
        found = (part.search(score, worth) for score in scores for part in short)
        bargains = [(sets, cost) for sets, cost, profit in found if profit > LEAST_PROFIT * unit]
        if improved := bool(bargains):
            new = _families([sets for sets, _ in bargains], f.size)
            master.add_columns(new @ incidence.T, np.array([cost for _, cost in bargains]) / unit)
            families, optimum = scipy.sparse.vstack([families, new], format="csr"), master.solve()
    x = feasible(incidence, optimum.point @ families)
    return Bracket(
        x, lower, f.extension(x), Status.PRECISION_LIMIT if idle > BOUND_EVERY or not parts else Status.MAX_ITERATIONS
    )


def _families(members: list[np.ndarray], size: int) -> Any:
    """A sparse row of ones for each family."""
    sets, ends = np.concatenate([np.zeros(0, int), *members]), np.cumsum([0, *map(len, members)])
    return scipy.sparse.csr_array((np.ones(len(sets)), sets, ends), (len(members), size))


def _in_polymatroid(y: Array, families: Array, values: Array) -> Array:
    return jnp.all(y >= 0) & jnp.all(families @ y <= values)


def by_sampling(f: BlackBox, incidence: Any, eps: float | None, key: Array, method: Method) -> Bracket:
    """The paper's route: the chains know the polymatroid by an exact membership test."""
    if not isinstance(method, ChainMethod):
        raise ValueError(
            "submodular_cover takes rfp.Annealed() or rfp.FictitiousPlay(). Leave method out for column generation."
        )
    if f.size > MAX_SETS_FOR_CHAINS:
        raise ValueError(
            f"{type(method).__name__} tests all 2ⁿ families, so it takes at most {MAX_SETS_FOR_CHAINS} sets, and there "
            f"are {f.size}. Leave method out, to use column generation."
        )
    families = np.array(list(itertools.product([False, True], repeat=f.size)))[1:]
    values, singles = f(families), f.singles
    free = np.eye(f.size)[singles <= 0]
    polymatroid = Oracle(
        _in_polymatroid, singles / (2 * f.size), args=(families * 1.0, values), equalities=(free, free[:, 0] * 0)
    )
    covers = Polytope(-incidence.toarray(), -np.ones(incidence.shape[0]), lower=np.zeros(f.size), upper=1)
    solution = solve(Bilinear(np.eye(f.size)), covers, polymatroid, eps=eps, key=key, method=method)
    x, y = feasible(incidence, np.asarray(solution.x, float)), np.asarray(solution.y, float) * (singles > 0)
    y /= max(np.max((families @ y)[values > 0] / values[values > 0], initial=1), 1)
    unit = y.max() or 1.0
    prices = unit * LinearProgram(y / unit, 0, 1).add_rows(incidence, lower=1).solve().prices
    return Bracket(x, least_cost(incidence, y, prices), f.extension(x), Status(int(solution.status)))
