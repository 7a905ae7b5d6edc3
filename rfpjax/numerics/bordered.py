"""Symmetric systems with a small dense core, and long borders whose own blocks are diagonal.

A border is folded into the core, except for its heaviest entries. Folding those would round away all else in float32.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import linalg, reductions
from rfpjax.numerics.pytree import joined, parted


class Border(NamedTuple):
    coupling: Array  # (c, m) to the core
    diagonal: Array  # (m,) with no zero
    heavy: int  # how many entries can be heavy at once


class _Fold(NamedTuple):
    border: Border
    kept: Array | slice  # the entries that stay in the system
    inverse: Array | None  # (m,) of the diagonal, and 0 where kept. None if all are


class System(NamedTuple):
    matrix: Array  # of the core and the kept entries, scaled
    rows: Array  # the scale of its equations
    columns: Array  # and of its unknowns
    folds: tuple[_Fold, ...]

    @staticmethod
    def of(core: Array, signs: Array, borders: Sequence[Border]) -> System:
        """`signs` are those that the core's diagonal has where it is not 0."""
        shares = [border.coupling * lax.rsqrt(jnp.abs(border.diagonal)) for border in borders]
        sizes = _sizes(core, sum(((share**2).sum(1) for share in shares), jnp.abs(jnp.diagonal(core))))
        folds = tuple(_fold(border, share, sizes) for border, share in zip(borders, shares, strict=True))
        for border, _, inverse in folds:
            if inverse is not None:
                core -= linalg.gram(border.coupling * inverse, border.coupling)
        # A game with many solutions leaves the matrix singular.
        ulp = linalg.ulp(core)
        core += jnp.diag(signs * ulp * (jnp.abs(jnp.diagonal(core)) + ulp * sizes))
        edge = jnp.concatenate([fold.border.coupling[:, fold.kept] for fold in folds], 1)
        corner = joined((fold.border.diagonal[fold.kept] for fold in folds), core.dtype)
        columns = lax.rsqrt(jnp.concatenate([sizes, jnp.abs(corner)]))
        matrix = jnp.block([[core, edge], [edge.T, jnp.diag(corner)]]) * columns[:, None] * columns
        largest = reductions.largest(jnp.abs(matrix))
        return System(matrix / largest[:, None], columns / largest, columns, folds)

    def solve(
        self, core: Array, borders: Sequence[Array], divide: Callable[[Array, Array], Array] = linalg.divide
    ) -> tuple[Array, list[Array]]:
        """The unknowns of the core and of each border, from the right sides. `divide(vector, matrix)` does the rest."""
        pairs = list(zip(self.folds, borders, strict=True))
        for fold, right in pairs:
            if fold.inverse is not None:
                # A product would add up a long row one term after another, and lose digits that equalities need.
                core -= (fold.border.coupling * (right * fold.inverse)).sum(1)
        right = joined([core, *(right[fold.kept] for fold, right in pairs)], core.dtype)
        found = self.columns * divide(self.rows * right, self.matrix)
        core, *keeps = parted(found, [len(core), *(min(fold.border.heavy, len(right)) for fold, right in pairs)])
        results = []
        for (fold, right), kept in zip(pairs, keeps, strict=True):
            if fold.inverse is not None:
                kept = (
                    ((right - linalg.dot(core, fold.border.coupling)) * fold.inverse)
                    .at[fold.kept]
                    .set(kept, unique_indices=True)
                )
            results.append(kept)
        return core, results


def _sizes(core: Array, diagonal: Array) -> Array:
    """A scale for each unknown that does not depend on its units. One with no diagonal takes it from its neighbours."""
    known = diagonal > 0
    borrowed = reductions.total((core * jnp.where(known, lax.rsqrt(diagonal), 0)) ** 2)
    return jnp.where(known, diagonal, jnp.where(borrowed > 0, borrowed, 1))


def _fold(border: Border, shares: Array, sizes: Array) -> _Fold:
    if len(border.diagonal) <= border.heavy:
        return _Fold(border, slice(None), None)
    _, kept = lax.top_k(((shares * lax.rsqrt(sizes)[:, None]) ** 2).sum(0).astype(jnp.float32), border.heavy)
    return _Fold(border, kept, (1 / border.diagonal).at[kept].set(0, unique_indices=True))
