"""Who may be matched with whom, and how the agents vote between two fractional matchings.

A point has one entry for each acceptable pair, called an edge. An end is an edge as one voting agent sees it.
"""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
import rustworkx
import scipy.sparse

from rfpjax.numerics.lp import LinearProgram

# The blossom algorithm takes integers. This keeps every digit of a float64 weight that matters.
INTEGER_SCALE = 2**50


class Market:
    shape: tuple[int, int]  # of the table of probabilities
    pairs: np.ndarray  # (2, edges) the two sides of each edge
    degrees: Any  # (vertices, edges) sparse: which edges meet each vertex
    capacities: np.ndarray  # (vertices,)

    def _count_votes(self, voters: np.ndarray, edges: np.ndarray, ranks: np.ndarray) -> None:
        """Group the ends into levels: one agent's tied edges. An agent's levels are consecutive, best first."""
        levels, level_of_end = np.unique(np.column_stack([voters, ranks]), axis=0, return_inverse=True)
        self.voters = levels[:, 0].astype(int)
        self.levels = scipy.sparse.csr_array(
            (np.ones(len(edges)), (level_of_end.ravel(), edges)), (len(levels), self.size)
        )

    @property
    def size(self) -> int:
        return self.pairs.shape[1]

    def lead_slope(self, x: np.ndarray) -> np.ndarray:
        """A matching y leads x by `lead_slope(x) · y + lead_offset(x)`, as a share of all agents. It costs O(edges)."""
        mass = self.levels @ x
        running, first = np.cumsum(mass) - mass, np.searchsorted(self.voters, self.voters)
        better = running - running[first]
        matched = np.bincount(self.voters, mass)[self.voters]
        # On this level an agent wins 1 - 2 better - mass, where unmatched it would have won -matched.
        return self.levels.T @ (1 - 2 * better - mass + matched) / self.shape[0]

    def lead_offset(self, x: np.ndarray) -> float:
        return -float((self.levels @ x).sum()) / self.shape[0]

    def margin(self, x: np.ndarray) -> float:
        """The largest lead of any matching over x."""
        slope = self.lead_slope(x)
        return max(float(slope @ self.best_matching(slope)) + self.lead_offset(x), 0.0)

    def best_matching(self, weights: np.ndarray) -> np.ndarray:
        """The 0/1 vector of a matching with the greatest weight."""
        raise NotImplementedError

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """With x ≥ 0, the dense `A x ≤ b` that describe the matchings' hull exactly."""
        return self.degrees.toarray(), self.capacities

    def partners(self, matching: np.ndarray) -> np.ndarray:
        """Each agent's partner, or -1."""
        partners = np.full(self.shape[0], -1)
        agents, others = self.pairs[:, matching > 0]
        partners[agents] = others
        return partners

    def _incidence(self, first: np.ndarray, second: np.ndarray, vertices: int) -> Any:
        where = np.concatenate([first, second]), np.tile(np.arange(self.size), 2)
        return scipy.sparse.csr_array((np.ones(2 * self.size), where), (vertices, self.size))


class Allocation(Market):
    """Agents rank items, and only the agents vote."""

    def __init__(self, ranks: np.ndarray, capacities: np.ndarray) -> None:
        self.shape = ranks.shape
        self.pairs = np.array(np.nonzero(np.isfinite(ranks) & (capacities > 0)))
        agents, items = self.pairs
        self.degrees = self._incidence(agents, len(ranks) + items, sum(ranks.shape))
        self.capacities = np.concatenate([np.ones(len(ranks)), np.clip(capacities, 1, len(ranks))])
        self._count_votes(agents, np.arange(self.size), ranks[agents, items])

    def equalise(self, x: np.ndarray) -> np.ndarray:
        """Give agents with the same list the same chances. By symmetry and convexity, the margin cannot grow."""
        level = self.levels.T @ (np.arange(len(self.voters)) - np.searchsorted(self.voters, self.voters))
        agents, items = self.pairs
        ends = np.searchsorted(agents, np.arange(self.shape[0] + 1))
        kinds: dict[bytes, int] = {}
        lists = (items[a:b].tobytes() + level[a:b].tobytes() for a, b in itertools.pairwise(ends))
        kind = np.array([kinds.setdefault(own, len(kinds)) for own in lists])
        _, group = np.unique(kind[agents] * self.shape[1] + items, return_inverse=True)
        return (np.bincount(group, x) / np.bincount(group))[group]

    @functools.cached_property
    def _transport(self) -> LinearProgram:
        return LinearProgram(np.zeros(self.size)).add_rows(self.degrees, upper=self.capacities)

    def best_matching(self, weights: np.ndarray) -> np.ndarray:
        self._transport.set_cost(-weights / (np.abs(weights).max() or 1))
        return np.round(self._transport.solve().point)  # A vertex of this polytope is a matching.


class Roommates(Market):
    """Agents rank each other, and both ends of a pair vote."""

    def __init__(self, ranks: np.ndarray) -> None:
        self.shape = ranks.shape
        self.pairs = np.array(np.nonzero(np.triu(np.isfinite(ranks) & np.isfinite(ranks.T), 1)))
        self.degrees, self.capacities = self._incidence(self.pairs[0], self.pairs[1], len(ranks)), np.ones(len(ranks))
        voters, others = self.pairs.ravel(), self.pairs[::-1].ravel()
        self._count_votes(voters, np.tile(np.arange(self.size), 2), ranks[voters, others])

    def best_matching(self, weights: np.ndarray) -> np.ndarray:
        graph: Any = rustworkx.PyGraph()
        graph.add_nodes_from(range(self.shape[0]))
        scaled = (weights / (np.abs(weights).max() or 1) * INTEGER_SCALE).astype(np.int64).tolist()
        graph.add_edges_from([(i, j, edge) for edge, (i, j) in enumerate(self.pairs.T.tolist()) if scaled[edge] > 0])
        matching = np.zeros(self.size)
        matching[
            [graph.get_edge_data(*pair) for pair in rustworkx.max_weight_matching(graph, weight_fn=scaled.__getitem__)]
        ] = 1
        return matching

    def inequalities(self) -> tuple[np.ndarray, np.ndarray]:
        """Edmonds's description: a group of 2k + 1 agents holds at most k pairs."""
        agents = np.unique(self.pairs)
        groups = [group for size in range(3, len(agents) + 1, 2) for group in itertools.combinations(agents, size)]
        within = [np.isin(self.pairs, group).all(0) for group in groups]
        rows, limits = super().inequalities()
        return np.vstack([rows, *within]), np.concatenate([limits, [len(group) // 2 for group in groups]])

    def partners(self, matching: np.ndarray) -> np.ndarray:
        partners = super().partners(matching)
        agents, others = self.pairs[:, matching > 0]
        partners[others] = agents
        return partners
