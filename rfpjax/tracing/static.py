"""Remembers what is known of a pytree before it runs."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from rfpjax.numerics import meshes

S = TypeVar("S")
T = TypeVar("T")


def by_shape(function: Callable[[S], T]) -> Callable[[S], T]:
    """Remember a result that depends only on a tree's code and shapes. Finding it takes longer than a small solve."""

    @functools.lru_cache(maxsize=128)
    def remembered(structure: Any, types: tuple[Any, ...]) -> T:
        found: list[T] = []
        leaves = [jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak) for shape, dtype, is_weak in types]
        with meshes.as_run():
            jax.eval_shape(lambda tree: found.append(function(tree)), jax.tree.unflatten(structure, leaves))
        return found[0]

    @functools.wraps(function)
    def look_up(tree: S) -> T:
        leaves, structure = jax.tree.flatten(tree)
        return remembered(structure, tuple((t.shape, t.dtype, t.weak_type) for t in map(jax.typeof, leaves)))

    return look_up
