"""Brackets the relaxation's value. Any fractional cover proves an upper bound, and any y in the polymatroid a lower."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.optimize import nnls

from rfpjax.game import DEFAULT_EPS, Bilinear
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

    def __init__(self, members: np.ndarray, vertex: np.ndarray) -> None:
        self.members, self.vertices = members, vertex[None, members]

    def project(self, target: np.ndarray, fresh: np.ndarray, unit: float) -> np.ndarray:
        vertices = np.vstack([self.vertices, fresh[:, self.members]])
        table = np.vstack([(vertices - target[self.members]).T / unit, np.ones(len(vertices))])
        weights, _ = nnls(table, np.arange(len(table)) == len(table) - 1, maxiter=30 * len(vertices))
        self.vertices = vertices[weights > 0]
        return weights @ vertices / weights.sum()


def by_column_generation(f: BlackBox, incidence: Any, eps: float | None) -> Bracket:
    """Cover with weighted families of sets, at f of each. The elements' prices then say what each set is worth.

    A family that costs less than its worth improves the cover. If there is none, the worths lie in the polymatroid.
    Projecting them onto it finds such a family or proves that, separately for each part of f.
    """
    costs, masks, miss = f.separate()
    size, interacting = f.size, np.flatnonzero(masks.any(0))
    singles, fresh = f(np.eye(size, dtype=bool)), f.greedy(interacting)[None]
    parts, y = [_Part(np.flatnonzero(mask), fresh[0]) for mask in masks], costs.copy()
    unit = float(np.median(singles[singles > 0])) if singles.any() else 1.0
    families = scipy.sparse.vstack([scipy.sparse.eye_array(size), scipy.sparse.csr_array(masks * 1.0)], format="csr")
    master = LinearProgram(np.r_[singles, masks @ fresh[0]] / unit).add_rows(incidence @ families.T, lower=1)
    reply = LinearProgram(np.zeros(size), 0, 1).add_rows(incidence, lower=1)
    lower, work, idle, improved = 0.0, 0.0, 0, True

    for index in range(MAX_ROUNDS):
        if improved:
            optimum = master.solve()
            worth, upper = incidence.T @ np.maximum(unit * optimum.prices, 0), unit * optimum.cost
        for part in parts:
            y[part.members] = part.project(worth, fresh, unit)
            work += len(part.members) * len(part.vertices) ** 2
        if index % BOUND_EVERY == 0 or not parts:
            reply.set_cost(y / unit)
            bound = least_cost(incidence, y, unit * reply.solve().prices) - miss
            idle, lower = (idle + 1) * (bound <= lower and not improved), max(lower, bound)
            if upper - lower <= 0.9 * tolerance(eps, upper) or idle > BOUND_EVERY or work > MAX_WORK or not parts:
                break
        # Wolfe's order is exact in the end. Worth for money is a guess that is often right at once.
        scores = [worth - y, worth / np.maximum(singles, 1e-300)][: 1 + improved]
        orders = [interacting[np.argsort(-score[interacting], kind="stable")] for score in scores]
        fresh = np.array([f.greedy(order) for order in orders])
        bargains = _bargains(masks, orders, fresh, worth, 1e-7 * unit)
        if improved := bool(bargains):
            new = scipy.sparse.csr_array(np.array([family for family, _ in bargains], float))
            master.add_columns(new @ incidence.T, np.array([cost for _, cost in bargains]) / unit)
            families = scipy.sparse.vstack([families, new], format="csr")
    x = feasible(incidence, master.solve().point @ families)
    return Bracket(
        x, lower, f.extension(x), Status.PRECISION_LIMIT if idle > BOUND_EVERY or not parts else Status.MAX_ITERATIONS
    )


def _bargains(
    masks: np.ndarray, orders: list[np.ndarray], vertices: np.ndarray, worth: np.ndarray, least: float
) -> list[tuple[np.ndarray, float]]:
    """For each order and part, the prefix whose worth most exceeds its cost, with that cost."""
    found = []
    for (order, vertex), mask in itertools.product(zip(orders, vertices, strict=True), masks):
        members = order[mask[order]]
        profits = np.cumsum((worth - vertex)[members])
        if profits.max() > least:
            prefix = members[: profits.argmax() + 1]
            found.append((np.isin(np.arange(len(mask)), prefix), float(vertex[prefix].sum())))
    return found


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
    values, singles = f(families), f(np.eye(f.size, dtype=bool))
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
