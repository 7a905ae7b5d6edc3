"""Keeps a loop's bookkeeping to a few kernels.

Each array that a loop updates costs a kernel, and so does each reduction, even over the two seats.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.numerics import backend, linalg
from rfpjax.numerics.pytree import Node, is_float

T = TypeVar("T")
# An array of up to this many entries is packed: the numbers of a game, but not its points.
SMALL = 8
# XLA fuses a concatenation with what computes its parts only if they are this few.
PARTS = 8


class Packed(Node, Generic[T]):
    """A pytree whose small arrays are joined into a few vectors."""

    static = ("structure", "groups", "types")

    def __init__(self, tree: T) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        self.types = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        kinds: dict[Any, list[int]] = {}
        for index, leaf in enumerate(leaves):
            kinds.setdefault(_carrier(leaf) if 0 < leaf.size <= SMALL else index, []).append(index)
        self.groups = tuple(tuple(kind[i : i + PARTS]) for kind in kinds.values() for i in range(0, len(kind), PARTS))
        self.arrays = [
            jnp.concatenate([leaves[i].ravel().astype(_carrier(leaves[i])) for i in group])
            if len(group) > 1
            else leaves[group[0]]
            for group in self.groups
        ]

    @backend.traced_once
    def open(self) -> T:
        leaves = {}
        for group, array in zip(self.groups, self.arrays, strict=True):
            start = 0
            for index in group:
                shape, dtype = self.types[index]
                stop = start + math.prod(shape)
                leaves[index] = array[start:stop].reshape(shape).astype(dtype) if len(group) > 1 else array
                start = stop
        return jax.tree.unflatten(self.structure, [leaves[index] for index in range(len(leaves))])


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], first: T) -> T:
    """`lax.while_loop`, with its state packed. Under `vmap`, each array of the state costs one more kernel."""
    start = backend.all_batched(_pack(first))
    return lax.while_loop(lambda state: goes_on(state.open()), lambda state: _pack(body(state.open())), start).open()


@backend.traced_once
def _pack(tree: Any) -> Packed[Any]:
    return Packed(tree)


def repeat(count: Array, body: Callable[[T], T], first: T) -> T:
    return while_loop(lambda state: state[0] > 0, lambda state: (state[0] - 1, body(state[1])), (count, first))[1]


def at_once(tree: T) -> T:
    """The tree, worked out once. XLA would repeat the work in each reader, but it never repeats a reduction."""

    def stored(array: Array) -> Array:
        least = -jnp.inf if is_float(array) else jnp.iinfo(array.dtype).min
        return jnp.stack([array, jnp.full_like(array, least)]).max(0)

    return jax.tree.map(stored, Packed(tree)).open()


def both(flags: Array) -> Array:
    return flags[0] & flags[1]


def either(flags: Array) -> Array:
    return flags[0] | flags[1]


def larger(pair: Array) -> Array:
    return jnp.maximum(pair[0], pair[1])


def summed(pair: Array) -> Array:
    return pair[0] + pair[1]


def _carrier(leaf: Any) -> np.dtype:
    return np.dtype(np.int32) if leaf.dtype == bool else leaf.dtype


def peaks(*rows: Array) -> Array:
    """The largest entry of each row. The rows may differ in length."""
    return linalg.largest(_stacked(rows, -jnp.inf))


def totals(*rows: Array) -> Array:
    return linalg.total(_stacked(rows, 0))


def _stacked(rows: tuple[Array, ...], neutral: float) -> Array:
    length, fill = max(map(len, rows)), rows[0].dtype.type(neutral)
    return jnp.stack([jnp.pad(row, (0, length - len(row)), constant_values=fill) for row in rows])
