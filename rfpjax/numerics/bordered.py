"""Systems with a small dense core, and long symmetric borders whose own blocks are diagonal.

A border is folded into the core, except for its heaviest entries. Folding those would round away all else in float32.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import backend, linalg, reductions
from rfpjax.numerics.pytree import joined, parted

# Past this many entries, a border's sums are no longer exact enough in float32.
LONG = 2048
# The entries of a border that are folded at once, and how many such blocks outgrow the cache.
BLOCK, MANY_BLOCKS = 8192, 8


class Border(NamedTuple):
    coupling: Array  # (m, c) to the core, laid out as data points are
    diagonal: Array  # (m,) all positive, or all negative
    heavy: int  # how many entries can be heavy at once
    ties: slice | None = None  # equations of the core that hold nothing but this border, and must be met exactly
    exact: Array | None = None  # (m,) entries whose diagonal is 0, whatever is given. They are the heaviest

    def where_exact(self, value: Array | float, others: Array) -> Array:
        return others if self.exact is None else jnp.where(self.exact, value, others)


class _Fold(NamedTuple):
    border: Border
    kept: Array | slice  # the entries that stay in the system
    inverse: Array | None  # (m,) of the diagonal, and 0 where kept. None if all are


class System(NamedTuple):
    matrix: Array  # of the core and the kept entries, scaled
    scale: Array  # of its equations and its unknowns
    folds: tuple[_Fold, ...]
    core: Array  # as it was given

    @staticmethod
    def of(core: Array, signs: Array, borders: Sequence[Border]) -> System:
        """`signs` are those that the core's diagonal has where it is not 0."""
        roots = [border.where_exact(0, lax.rsqrt(jnp.abs(border.diagonal))) for border in borders]
        squares = [(border.coupling * root[:, None]) ** 2 for border, root in zip(borders, roots, strict=True)]
        sizes = _sizes(
            core, sum((linalg.dot(jnp.ones(len(s), s.dtype), s) for s in squares), jnp.abs(jnp.diagonal(core)))
        )
        folds = tuple(_fold(border, square, sizes) for border, square in zip(borders, squares, strict=True))
        whole = core
        for (border, kept, inverse), root in zip(folds, roots, strict=True):
            if inverse is not None:
                light = root.at[kept].set(0, unique_indices=True)
                core -= jnp.sign(border.diagonal[0]) * _gram(border.coupling, light)
        # A game with many solutions leaves the matrix singular.
        ulp = linalg.ulp(core)
        core += jnp.diag(signs * ulp * (jnp.abs(jnp.diagonal(core)) + ulp * sizes))
        edge = jnp.concatenate([fold.border.coupling[fold.kept] for fold in folds]).T
        own = jnp.abs(jnp.diagonal(core)) + ulp * sizes
        corner = joined((_corner(fold, own) for fold in folds), core.dtype)
        # The tightest rows then become the first pivots, so that the two sides of a thin band cancel cleanly.
        scale = lax.rsqrt(jnp.concatenate([own, jnp.abs(corner)]))
        return System(
            jnp.block([[core, edge], [edge.T, jnp.diag(corner)]]) * scale[:, None] * scale, scale, folds, whole
        )

    def solve(
        self, core: Array, borders: Sequence[Array], divide: Callable[[Array], Array]
    ) -> tuple[Array, list[Array]]:
        """The unknowns of the core and of each border, from the right sides. `divide` divides by `matrix`."""
        found, results = self._solve(core, borders, divide)
        for index, (border, _, _) in enumerate(self.folds):
            if border.ties is not None and len(border.diagonal) > LONG:
                # Folding a long border loses digits. Solving again for what is left restores them.
                left = core[border.ties] - linalg.dot(self.core[border.ties], found)
                left -= reductions.long_total(border.coupling[:, border.ties].T * results[index])
                more, extras = self._solve(jnp.zeros_like(core).at[border.ties].set(left), None, divide)
                found, results = found + more, [old + extra for old, extra in zip(results, extras, strict=True)]
        return found, results

    def _solve(
        self, core: Array, borders: Sequence[Array] | None, divide: Callable[[Array], Array]
    ) -> tuple[Array, list[Array]]:
        """None stands for right sides of 0."""
        rights = borders or [jnp.zeros_like(fold.border.diagonal) for fold in self.folds]
        pairs = list(zip(self.folds, rights, strict=True))
        for fold, right in pairs:
            if fold.inverse is not None and borders:
                core -= linalg.dot(right * fold.inverse, fold.border.coupling)
        right = joined([core, *(right[fold.kept] for fold, right in pairs)], core.dtype)
        found = self.scale * divide(self.scale * right)
        core, *keeps = parted(found, [len(core), *(min(fold.border.heavy, len(right)) for fold, right in pairs)])
        results = []
        for (fold, right), kept in zip(pairs, keeps, strict=True):
            if fold.inverse is not None:
                kept = (
                    ((right - linalg.dot(fold.border.coupling, core)) * fold.inverse)
                    .at[fold.kept]
                    .set(kept, unique_indices=True)
                )
            results.append(kept)
        return core, results


def _gram(coupling: Array, roots: Array) -> Array:
    """Of the rows, each times its root. A CPU takes many of them in blocks that stay in its cache."""

    def of(rows: Array, factors: Array) -> Array:
        return linalg.gram(*[(rows * factors[:, None]).T] * 2)

    def add(index: Array, total: Array) -> Array:
        return total + of(*(lax.dynamic_slice_in_dim(part, index * BLOCK, BLOCK) for part in (coupling, roots)))

    blocks = (len(roots) - 1) // BLOCK
    if blocks < MANY_BLOCKS or backend.on_accelerator():
        return of(coupling, roots)
    return lax.fori_loop(0, blocks, add, of(coupling[blocks * BLOCK :], roots[blocks * BLOCK :]))


def _sizes(core: Array, diagonal: Array) -> Array:
    """A scale for each unknown that does not depend on its units. One with no diagonal takes it from its neighbours."""
    known = diagonal > 0
    borrowed = reductions.total((core * jnp.where(known, lax.rsqrt(diagonal), 0)) ** 2)
    return jnp.where(known, diagonal, jnp.where(borrowed > 0, borrowed, 1))


def _corner(fold: _Fold, sizes: Array) -> Array:
    """The diagonal of the kept entries. An exact one is given a little play, as it may repeat others."""
    border, kept, _ = fold
    play = jnp.maximum(linalg.ulp(sizes) ** 2 * (border.coupling**2 / sizes).sum(1), linalg.tiny(sizes) ** 2)
    return border.where_exact(jnp.sign(border.diagonal) * play, border.diagonal)[kept]


def _fold(border: Border, squares: Array, sizes: Array) -> _Fold:
    if len(border.diagonal) <= border.heavy:
        return _Fold(border, slice(None), None)
    weights = linalg.dot(squares, 1 / sizes).astype(jnp.float32)
    _, kept = lax.top_k(border.where_exact(jnp.inf, weights), border.heavy)
    return _Fold(border, kept, (1 / border.diagonal).at[kept].set(0, unique_indices=True))
