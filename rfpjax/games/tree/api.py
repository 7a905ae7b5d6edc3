"""`solve_tree`, and its strategies under the game's own labels."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rfpjax import solver
from rfpjax.game import Bilinear
from rfpjax.games.tree.model import GameTree, Labels
from rfpjax.methods.base import Method
from rfpjax.numerics import backend
from rfpjax.numerics.pytree import Node, as_numbers, default_dtype, is_traced, working_dtype
from rfpjax.numerics.sparse import Sparse
from rfpjax.solution import Solution, negated
from rfpjax.tracing import programs

# Information sets of each player that a solution prints.
SHOWN = 3


class _Behaviour(Node, Mapping[Hashable, dict[Hashable, Any]]):
    """One player's strategy. Under `jit`, only the information sets that are looked up cost anything."""

    static = ("labels", "player")

    def __init__(self, probabilities: Any, labels: Labels, player: int) -> None:
        self.probabilities, self.labels, self.player = probabilities, labels, player

    def __getitem__(self, key: Hashable) -> dict[Hashable, Any]:
        first, actions = self.labels.sets[self.player][key]
        own = self.probabilities[..., first : first + len(actions)]
        if isinstance(own, np.ndarray) and own.ndim == 1:
            return dict(zip(actions, own.tolist(), strict=True))
        return {action: own[..., index] for index, action in enumerate(actions)}

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.labels.sets[self.player])

    def __len__(self) -> int:
        return len(self.labels.sets[self.player])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class TreeSolution(Solution):
    """A `Solution` whose value and bounds are the first player's winnings. `x` and `y` are realisation plans."""

    # For each player, every action's probability, in the order of a plan: see `GameTree.sequence`.
    behaviours: tuple[Array, Array]
    labels: Labels = dataclasses.field(metadata={"static": True})

    @functools.cached_property
    def strategies(self) -> tuple[Mapping[Hashable, dict[Hashable, Any]], ...]:
        """`strategies[player][information set][action]` is a probability. The players are 0 and 1."""
        if is_traced(self.behaviours):
            return tuple(_Behaviour(own, self.labels, player) for player, own in enumerate(self.behaviours))
        return tuple(dict(_Behaviour(np.asarray(own), self.labels, i)) for i, own in enumerate(self.behaviours))

    def _strategies(self) -> dict[str, Any]:
        def brief(player: int) -> str:
            own = _Behaviour(np.asarray(self.behaviours[player]), self.labels, player)
            shown = [
                f"{key!r:.30}: " + ", ".join(f"{action} {chance:.3g}" for action, chance in own[key].items())
                for key, _ in zip(own, range(SHOWN), strict=False)
            ]
            return "; ".join(shown + [f"and {len(own) - SHOWN:,} more"] * (len(own) > SHOWN))

        return {"first": brief(0), "second": brief(1)}


@backend.lenient
def solve_tree(
    tree: GameTree,
    *,
    payoffs: ArrayLike | None = None,
    eps: ArrayLike | None = None,
    temperature: ArrayLike | None = None,
    method: Method | None = None,
    time_limit: float | None = None,
) -> TreeSolution:
    """Solve a game tree, in which the first player maximises.

    Args:
        tree: From `rfp.io.read_efg` or `rfp.io.from_open_spiel`.
        payoffs: The first player's at each leaf, in place of `tree.payoffs`. They may be traced, mapped and
            differentiated.
        eps: The gap to reach, which OpenSpiel calls NashConv. The default is 1e-4 of the mean size of a payoff.
        temperature: Gives the logit equilibrium of the sequence form, whose strategies have derivatives.
        method: The default is `RegretMatching()`.
        time_limit: As for `solve`.

    >>> import rfpjax as rfp
    >>> solution = rfp.solve_tree(rfp.io.from_open_spiel("kuhn_poker"))
    >>> round(float(solution.value), 3), round(solution.strategies[1]["1b"][1], 2)
    (-0.056, 0.33)
    """
    if not isinstance(tree, GameTree):
        raise ValueError(
            f"tree must come from rfp.io.read_efg or rfp.io.from_open_spiel, not be a {type(tree).__name__}."
        )
    leaves = as_numbers(tree.payoffs if payoffs is None else payoffs, "payoffs")
    if leaves.shape != tree.chances.shape:
        raise ValueError(
            f"payoffs needs one number for each of the {len(tree.chances):,} leaves, but its shape is {leaves.shape}. "
            "For a batch, use jax.vmap."
        )
    dtype, (X, Y), (rows, columns) = working_dtype(leaves) or default_dtype(), tree.sets, tree.sequences
    # In `solve` the first player minimises.
    costs = Sparse(columns, -tree.chances.astype(dtype) * leaves.astype(dtype), rows, (X.layout.size, Y.layout.size))
    options: dict[str, Any] = {"eps": eps, "temperature": temperature, "method": method, "time_limit": time_limit}
    solution = solver.solve(Bilinear(costs), X, Y, **options)
    heat = None if temperature is None or solution.method != "RegretMatching" else jnp.asarray(temperature, dtype)
    solution, behaviours = _for_first(None, solution, costs, tree.sets, heat)
    fields = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}
    return TreeSolution(**fields, behaviours=behaviours, labels=tree.labels)


@programs.jit
def _for_first(_: None, solution: Solution, costs: Sparse, sets: Any, temperature: Any) -> tuple[Solution, Any]:
    """At a temperature, even an information set whose reach underflows has its logit response."""
    x, y = solution.x, solution.y
    if temperature is None:
        return negated(solution), tuple(own.sequences.normalised(plan) for own, plan in zip(sets, (x, y), strict=True))

    def behaviour(own: Any, plan: Array, gains: Array) -> Array:
        is_reached = own.sequences.totals(plan) > jnp.finfo(plan.dtype).tiny ** 0.25
        response = jnp.exp(own.sequences.logit(gains / temperature))
        return jnp.where(is_reached, own.sequences.normalised(jnp.where(is_reached, plan, 1)), response)

    return negated(solution), (behaviour(sets[0], x, -(costs @ y)), behaviour(sets[1], y, costs.T @ x))
