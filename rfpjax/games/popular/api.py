"""`popular_matching` and `popular_roommates`: their checks and their result."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rfpjax.certify.tolerance import DEFAULT_EPS
from rfpjax.game import positive
from rfpjax.games.popular import lottery as lotteries
from rfpjax.games.popular import routes
from rfpjax.games.popular.market import Allocation, Market, Roommates
from rfpjax.methods.base import Method
from rfpjax.methods.double_oracle import DoubleOracle
from rfpjax.numerics.pytree import on_host
from rfpjax.sampling.noise import as_one_key, host_generator
from rfpjax.solution import Status
from rfpjax.solver import require_method


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PopularMatching:
    """A lottery over matchings, and how near it is to being popular."""

    probabilities: np.ndarray  # [agent, item], or [agent, agent] for roommates. A row sums to at most 1
    lottery: list[tuple[float, np.ndarray]]  # (probability, each agent's partner or -1), likeliest first
    margin: float  # the largest expected lead of any matching over the lottery, as a share of all agents
    status: Status

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    def draw(self, key: Array | int) -> np.ndarray:
        """One matching from the lottery: each agent's partner, or -1."""
        rng = host_generator(key)
        return self.lottery[rng.choice(len(self.lottery), p=[chance for chance, _ in self.lottery])][1].copy()

    def __repr__(self) -> str:
        advice = "No matching leads it by more than eps." if self.converged else self.status.advice
        return (
            f"PopularMatching: {self.status.name}. {advice}\n"
            f"  margin   {round(self.margin, 9):.2g}: the best rival's lead in a vote, as a share of the agents\n"
            f"  lottery  {len(self.lottery)} matching{'s' * (len(self.lottery) != 1)}\n"
            f"  matched  {self.probabilities.sum():.6g} of {len(self.probabilities)} agents, on average"
        )


def popular_matching(
    ranks: ArrayLike,
    *,
    capacities: ArrayLike | None = None,
    eps: float | None = None,
    key: Array | int | None = None,
    method: Method | None = None,
) -> PopularMatching:
    """A lottery over assignments of agents to items that no assignment beats in the agents' vote.

    Args:
        ranks: `ranks[agent, item]`. Lower is better, equal is a tie, and NaN or inf is unacceptable. Being unmatched
            is worse than any acceptable item.
        capacities: The places that each item has, or one number for all. The default is 1.
        eps: The margin to reach. The default is 1e-4.
        key: For a method that samples.
        method: The default is a sparse linear program. `DoubleOracle()` also works, and on small instances so do
            `Barrier()`, `Annealed()` and `FictitiousPlay()`.

    >>> import rfpjax as rfp
    >>> rfp.popular_matching([[1, 2], [2, 1], [1, float("nan")]], capacities=[2, 1]).draw(0).tolist()
    [0, 1, 0]
    """
    table = _ranks(ranks)
    places = on_host(1 if capacities is None else capacities, "capacities")
    if places.shape not in ((), table.shape[1:]):
        raise ValueError(f"capacities needs one number for each of the {table.shape[1]} items, not {places.shape}.")
    places = np.broadcast_to(places, table.shape[1:])
    if (bad := np.flatnonzero(~(places >= 0) | (places != np.floor(places)))).size:
        raise ValueError(
            f"capacities must be whole numbers and not negative, but item {bad[0]} has {places[bad[0]]:g}."
        )
    return _solve(Allocation(table, places), eps, key, method)


def popular_roommates(
    ranks: ArrayLike, *, eps: float | None = None, key: Array | int | None = None, method: Method | None = None
) -> PopularMatching:
    """A lottery over ways to pair up agents that no pairing beats in their vote.

    Args:
        ranks: `ranks[i, j]`, the rank that i gives j, read as in `popular_matching`. The diagonal is ignored, and a
            pair needs both to accept.
        eps, key: As for `popular_matching`.
        method: The default is `DoubleOracle()`. Small instances also take `Barrier()`, `Annealed()` and
            `FictitiousPlay()`.
    """
    table = on_host(ranks, "ranks")
    if table.ndim != 2 or table.shape[0] != table.shape[1]:
        raise ValueError(f"Roommates rank each other, so ranks must be square, but its shape is {table.shape}.")
    return _solve(Roommates(_ranks(np.where(np.eye(len(table)), np.nan, table))), eps, key, method or DoubleOracle())


def _ranks(ranks: Any) -> np.ndarray:
    table = on_host(ranks, "ranks")
    if table.ndim != 2 or not len(table):
        raise ValueError(f"ranks must be a table with a row for each agent, but its shape is {table.shape}.")
    if (best := np.argwhere(table == -np.inf)).size:
        raise ValueError(f"ranks[{best[0, 0]}, {best[0, 1]}] is -inf. Mark what is unacceptable with NaN or +inf.")
    return table


def _solve(market: Market, eps: Any, key: Any, method: Method | None) -> PopularMatching:
    eps, key = float(positive(DEFAULT_EPS if eps is None else eps, "eps", np.dtype(float))), as_one_key(key)
    if method is not None:
        require_method(method)
    if market.size == 0:
        return PopularMatching(np.zeros(market.shape), [(1.0, np.full(market.shape[0], -1))], 0.0, Status.CONVERGED)
    status = Status.CONVERGED
    if method is None:
        assert isinstance(market, Allocation)
        lottery = lotteries.birkhoff(market, market.equalise(routes.by_linear_program(market)))
    elif isinstance(method, DoubleOracle):
        outcome = routes.by_double_oracle(market, method, eps)
        lottery, status = [(p, market.partners(member)) for p, member in outcome.play.x_lottery], outcome.status
    else:
        solution = routes.on_the_polytope(market, method, eps, key)
        lottery, status = lotteries.nearest(market, np.asarray(solution.x, float)), Status(int(solution.status))

    # Everything that is reported comes from the lottery itself.
    probabilities = np.zeros(market.shape)
    for probability, partners in lottery:
        probabilities[partners >= 0, partners[partners >= 0]] += probability
    margin = market.margin(probabilities[market.pairs[0], market.pairs[1]])
    return PopularMatching(probabilities, lottery, margin, status.checked(margin <= eps))
