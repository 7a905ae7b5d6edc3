"""Systems with a small dense core, and long symmetric blocks whose own blocks are diagonal.

A block is eliminated into the core, except for its heaviest entries. Eliminating those would round away all else in
float32.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rfpjax.numerics import backend, linalg, reductions
from rfpjax.numerics.pytree import joined, parted

# Past this many entries, a block's sums are no longer exact enough in float32.
LONG = 2048
# The entries of a block that are eliminated at once, and how many such blocks outgrow the cache.
BLOCK, MANY_BLOCKS = 8192, 8


class DiagonalBlock(NamedTuple):
    coupling: Array  # (m, c) to the core, laid out as data points are
    diagonal: Array  # (m,) all positive, or all negative
    heavy: int  # how many entries can be heavy at once
    ties: slice | None = None  # equations of the core that hold nothing but this block, and must be met exactly


class _Elimination(NamedTuple):
    block: DiagonalBlock
    kept: Array | slice  # the entries that stay in the system
    inverse: Array | None  # (m,) of the diagonal, and 0 where kept. None if all are


class System(NamedTuple):
    matrix: Array  # of the core and the kept entries, scaled
    scale: Array  # of its equations and its unknowns
    eliminations: tuple[_Elimination, ...]
    core: Array  # as it was given

    @staticmethod
    def of(core: Array, signs: Array, blocks: Sequence[DiagonalBlock]) -> System:
        """`signs` are those that the core's diagonal has where it is not 0."""
        roots = [lax.rsqrt(jnp.abs(block.diagonal)) for block in blocks]
        squares = [(block.coupling * root[:, None]) ** 2 for block, root in zip(blocks, roots, strict=True)]
        sizes = _sizes(
            core, sum((linalg.dot(jnp.ones(len(s), s.dtype), s) for s in squares), jnp.abs(jnp.diagonal(core)))
        )
        eliminations = tuple(_eliminate(block, square, sizes) for block, square in zip(blocks, squares, strict=True))
        whole = core
        for (block, kept, inverse), root in zip(eliminations, roots, strict=True):
            if inverse is not None:
                light = root.at[kept].set(0, unique_indices=True)
                core -= jnp.sign(block.diagonal[0]) * _gram(block.coupling, light)
        # A game with many solutions leaves the matrix singular.
        ulp = linalg.ulp(core)
        core += jnp.diag(signs * ulp * (jnp.abs(jnp.diagonal(core)) + ulp * sizes))
        edge = jnp.concatenate([elimination.block.coupling[elimination.kept] for elimination in eliminations]).T
        own = jnp.abs(jnp.diagonal(core)) + ulp * sizes
        corner = joined((block.diagonal[kept] for block, kept, _ in eliminations), core.dtype)
        # The tightest rows then become the first pivots, so that the two sides of a thin band cancel cleanly.
        scale = lax.rsqrt(jnp.concatenate([own, jnp.abs(corner)]))
        return System(
            jnp.block([[core, edge], [edge.T, jnp.diag(corner)]]) * scale[:, None] * scale, scale, eliminations, whole
        )

    def solve(
        self, core: Array, blocks: Sequence[Array], divide: Callable[[Array], Array]
    ) -> tuple[Array, list[Array]]:
        """The unknowns of the core and of each block, from the right sides. `divide` divides by `matrix`."""
        found, results = self._solve(core, blocks, divide)
        for index, (block, _, _) in enumerate(self.eliminations):
            if block.ties is not None and len(block.diagonal) > LONG:
                # Eliminating a long block loses digits. Solving again for what is left restores them.
                left = core[block.ties] - linalg.dot(self.core[block.ties], found)
                left -= reductions.long_total(block.coupling[:, block.ties].T * results[index])
                more, extras = self._solve(jnp.zeros_like(core).at[block.ties].set(left), None, divide)
                found, results = found + more, [old + extra for old, extra in zip(results, extras, strict=True)]
        return found, results

    def _solve(
        self, core: Array, blocks: Sequence[Array] | None, divide: Callable[[Array], Array]
    ) -> tuple[Array, list[Array]]:
        """None stands for right sides of 0."""
        rights = blocks or [jnp.zeros_like(elimination.block.diagonal) for elimination in self.eliminations]
        pairs = list(zip(self.eliminations, rights, strict=True))
        for elimination, right in pairs:
            if elimination.inverse is not None and blocks:
                core -= linalg.dot(right * elimination.inverse, elimination.block.coupling)
        right = joined([core, *(right[elimination.kept] for elimination, right in pairs)], core.dtype)
        found = self.scale * divide(self.scale * right)
        core, *keeps = parted(
            found, [len(core), *(min(elimination.block.heavy, len(right)) for elimination, right in pairs)]
        )
        results = []
        for (elimination, right), kept in zip(pairs, keeps, strict=True):
            if elimination.inverse is not None:
                kept = (
                    ((right - linalg.dot(elimination.block.coupling, core)) * elimination.inverse)
                    .at[elimination.kept]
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

    count = (len(roots) - 1) // BLOCK
    if count < MANY_BLOCKS or backend.on_accelerator():
        return of(coupling, roots)
    return lax.fori_loop(0, count, add, of(coupling[count * BLOCK :], roots[count * BLOCK :]))


def _sizes(core: Array, diagonal: Array) -> Array:
    """A scale for each unknown that does not depend on its units. One with no diagonal takes it from its neighbours."""
    known = diagonal > 0
    borrowed = reductions.total((core * jnp.where(known, lax.rsqrt(diagonal), 0)) ** 2)
    return jnp.where(known, diagonal, jnp.where(borrowed > 0, borrowed, 1))


def _eliminate(block: DiagonalBlock, squares: Array, sizes: Array) -> _Elimination:
    if len(block.diagonal) <= block.heavy:
        return _Elimination(block, slice(None), None)
    weights = linalg.dot(squares, 1 / sizes).astype(jnp.float32)
    _, kept = lax.top_k(weights, block.heavy)
    return _Elimination(block, kept, (1 / block.diagonal).at[kept].set(0, unique_indices=True))
