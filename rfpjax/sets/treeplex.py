"""The strategies of one player in a game tree, in von Stengel's sequence form."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from rfpjax.numerics import linalg
from rfpjax.numerics.facets import Facets
from rfpjax.numerics.pytree import Layout, PyTree, default_dtype, on_host
from rfpjax.numerics.reductions import long_total
from rfpjax.numerics.sequences import Sequences
from rfpjax.sets.base import EQUALITY_TOLERANCE, ConvexSet, linear_chord
from rfpjax.sets.capabilities import Equalities, Inequalities, LinearMinimiser, LinearRows, Membership
from rfpjax.tracing.inequalities import Inequality


class Treeplex(ConvexSet):
    """Realisation plans: for each sequence of a player's own actions, the product of their probabilities.

    Entry 0 is the empty sequence, which is 1. The actions of each information set follow in turn, and add up to the
    entry of the sequence that leads to it. A `GameTree` has one for each player.

    Args:
        parents: For each information set, the entry that leads to it, which comes before its own.
        sizes: Its number of actions.

    >>> import jax.numpy as jnp, rfpjax as rfp
    >>> plans = rfp.Treeplex(parents=[0, 2], sizes=[2, 2])  # Stop, or go on and then choose again.
    >>> solution = rfp.maximize(lambda x: x @ jnp.array([0, 1, 0, 3, 2]), plans)
    >>> bool(solution.certified), solution.x.round(2).tolist()
    (True, [1.0, 0.0, 1.0, 1.0, 0.0])
    """

    static = ("dtype",)

    def __init__(self, parents: ArrayLike, sizes: ArrayLike) -> None:
        leads, counts = on_host(parents, "Treeplex's parents"), on_host(sizes, "Treeplex's sizes")
        if leads.ndim != 1 or leads.shape != counts.shape or not np.all((leads % 1 == 0) & (counts % 1 == 0)):
            raise ValueError("Treeplex needs two lists of whole numbers, each with one for each information set.")
        is_wrong = (counts < 1) | (leads < 0) | (leads > np.cumsum(counts) - counts)
        if is_wrong.any():
            raise ValueError(
                f"Treeplex's information set {is_wrong.argmax()} needs at least one action, and a parent that is 0 or "
                "an action of an earlier one."
            )
        self.tree = Sequences(leads.astype(int), counts.astype(int))
        self.dtype: np.dtype | None = None

    def prepare(self, dtype: np.dtype) -> Treeplex:
        return self.replace(dtype=dtype)

    @property
    def sequences(self) -> Sequences:
        return self.tree

    @property
    def interior(self) -> Array:
        return _uniform(self.tree, self.dtype or default_dtype())

    @property
    def layout(self) -> Layout:
        return Layout(jax.ShapeDtypeStruct((len(self.tree),), np.float32))

    @property
    def span(self) -> int:
        return len(self.tree) - self.tree.count

    @property
    def membership(self) -> Membership:
        return Membership(lambda point: jnp.all(point >= 0), lambda point, direction: linear_chord(point, -direction))

    def equalities(self) -> Equalities:
        tree, columns = self.tree, jnp.arange(len(self.tree))
        rows = jnp.zeros((tree.count, len(tree)), self.dtype).at[tree.owners, columns].set(1)
        rows = rows.at[tree.owners, tree.parents].add(-1 * (tree.is_first & (columns > 0)).astype(rows.dtype))
        return Equalities.of(self.start, (rows, jnp.zeros_like(rows[:, 0]).at[0].set(1)))

    def meets_equalities(self, point: Array) -> Array:
        inflow = point[self.tree.parents].at[0].set(1)
        allowed = EQUALITY_TOLERANCE * jnp.abs(inflow) + 4 * linalg.ulp(point) * self.tree.sizes.astype(point.dtype)
        return jnp.all(jnp.abs(self.tree.totals(point) - inflow) <= allowed)

    @property
    def inequalities(self) -> Inequalities:
        return Inequalities(lambda point: [Inequality(point, "bounds", True)], self._gap)

    @property
    def linear_minimiser(self) -> LinearMinimiser:
        return LinearMinimiser(self._gap, lambda weights: np.asarray(_vertex(self.tree, weights), float))

    def _gap(self, gradient: Array, point: Array) -> Array:
        return long_total(gradient * point) + self.tree.best(-gradient)[0]

    def facets(self) -> Facets:
        (rows, targets), zeros = self.equalities()[:2], jnp.zeros(len(self.tree), self.dtype)
        each = jnp.ones(len(rows), bool)
        return Facets(rows, targets, each, each, zeros, zeros + jnp.inf, zeros, zeros + 1, self.start)

    def linear_rows(self) -> LinearRows:
        import scipy.sparse

        tree, size = jax.device_get(self.tree), len(self.tree)
        firsts, targets = np.flatnonzero(tree.is_first)[1:], np.eye(1, tree.count)[0]
        places = np.r_[tree.owners, tree.owners[firsts]], np.r_[np.arange(size), tree.parents[firsts]]
        rows = scipy.sparse.csr_array((np.r_[np.ones(size), -np.ones(len(firsts))], places))
        return LinearRows(rows, targets, targets, np.zeros(size), np.full(size, np.inf))

    def rigid(self) -> PyTree:
        return ()


@functools.partial(jax.jit, static_argnums=1)
def _uniform(tree: Sequences, dtype: np.dtype) -> Array:
    return tree.realised(tree.normalised(jnp.ones(len(tree), dtype)))


@jax.jit
def _vertex(tree: Sequences, weights: Array) -> Array:
    return tree.realised(tree.greedy(weights))
