"""The ways to find a popular fractional matching."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from rfpjax.game import Bilinear
from rfpjax.games.popular.market import Allocation, Market, Roommates
from rfpjax.methods.base import Method
from rfpjax.methods.double_oracle import DoubleOracle, Opponent, Outcome
from rfpjax.methods.interior.method import Barrier
from rfpjax.numerics.lp import LinearProgram
from rfpjax.sets import Oracle, Polytope
from rfpjax.solution import Solution
from rfpjax.solver import solve

# The chains and Barrier store the payoff and the facets densely. Roommates have 2ⁿ⁻¹ facets.
MAX_PAIRS_FOR_CHAINS, MAX_PAIRS_FOR_BARRIER, MAX_ROOMMATES = 64, 500, 10


def by_linear_program(market: Allocation) -> np.ndarray:
    """Minimise the margin, with the rival's best matching replaced by its dual prices.

    Running totals of each agent's probability, best level first, keep every row to a few entries.
    """
    levels, (agents, items) = market.levels, market.shape
    count = levels.shape[0]
    follows = np.flatnonzero(market.voters[1:] == market.voters[:-1])
    previous = scipy.sparse.csr_array((np.ones(len(follows)), (follows + 1, follows)), (count, count))
    last = np.setdiff1d(np.arange(count), follows)
    matched = scipy.sparse.csr_array((np.ones(len(last)), (market.voters[last], last)), (agents, count))
    own = scipy.sparse.eye_array(count)
    # The variables: x, the running totals, what each agent can win, and each item's price.
    blocks: Any = [
        [-levels, own - previous, None],
        [market.degrees[agents:], None, None],
        [None, levels.T @ (own + previous), market.degrees.T],
        [None, matched, scipy.sparse.eye_array(agents, agents + items)],
    ]
    sizes = [count, items, market.size, agents]
    lower = np.repeat([0, -np.inf, 1, 0], sizes)
    upper = np.concatenate([np.zeros(count), market.capacities[agents:], np.full(market.size + agents, np.inf)])
    cost = np.concatenate([np.zeros(market.size + count), market.capacities])
    floor = np.repeat([0, -1, 0], [market.size + count, agents, items])
    ceiling = np.repeat([np.inf, 1, np.inf], [market.size, count, agents + items])
    program = LinearProgram(cost, floor, ceiling).add_rows(scipy.sparse.block_array(blocks), lower, upper)
    return program.solve("ipm").point[: market.size]


def by_double_oracle(market: Market, method: DoubleOracle, eps: float) -> Outcome:
    lottery = Opponent(market.best_matching, market.size, market.lead_slope, market.lead_offset)
    # The vote is antisymmetric.
    rival = lottery._replace(slope=lambda y: -market.lead_slope(y), offset=lambda y: -market.lead_offset(y))
    return method.play(lottery, rival, eps)


def _is_matching(x: Array, rows: Array, limits: Array) -> Array:
    return jnp.all(x >= 0) & jnp.all(rows @ x <= limits)


def on_the_polytope(market: Market, method: Method, eps: float, key: Array) -> Solution:
    """The paper's route: the game on the matchings' hull, which the chains know by an exact membership test."""
    most = MAX_PAIRS_FOR_BARRIER if isinstance(method, Barrier) else MAX_PAIRS_FOR_CHAINS
    crowded = isinstance(market, Roommates) and len(np.unique(market.pairs)) > MAX_ROOMMATES
    if market.size > most or crowded:
        limit = f"{MAX_ROOMMATES} roommates" if crowded else f"{most} acceptable pairs, and there are {market.size}"
        default = "rfp.DoubleOracle()" if isinstance(market, Roommates) else "a sparse linear program"
        raise ValueError(f"{type(method).__name__} takes at most {limit}. Leave method out, to use {default}.")
    rows, limits = market.inequalities()
    base = market.lead_slope(np.zeros(market.size))
    payoff = Bilinear(np.array([market.lead_slope(unit) - base for unit in np.eye(market.size)]), -base, base)
    if isinstance(method, Barrier):
        return solve(payoff, *[Polytope(rows, limits, lower=0)] * 2, eps=eps, method=method)
    start = np.full(market.size, 0.5 / np.max(rows.sum(1) / limits))
    hull = Oracle(_is_matching, start, args=(rows, limits))
    return solve(payoff, hull, hull, eps=eps, key=key, method=method)
