"""Remembers what is known of a pytree before it runs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

S = TypeVar("S")
T = TypeVar("T")


def by_shape(function: Callable[[S], T]) -> Callable[[S], T]:
    """Remember a result that depends only on a tree's code and shapes. Finding it takes longer than a small solve."""

    @functools.lru_cache(maxsize=128)
    def remembered(structure: Any, types: tuple[Any, ...]) -> T:
        found: list[T] = []
        leaves = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        jax.eval_shape(lambda tree: found.append(function(tree)), jax.tree.unflatten(structure, leaves))
        return found[0]

    @functools.wraps(function)
    def look_up(tree: S) -> T:
        leaves, structure = jax.tree.flatten(tree)
        return remembered(structure, tuple(map(jax.typeof, leaves)))

    return look_up
