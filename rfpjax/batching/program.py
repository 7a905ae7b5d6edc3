"""The compiled part of a batch: `vmap` within a block, a loop over the blocks, and `shard_map` over the devices."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from rfpjax.numerics.pytree import PyTree
from rfpjax.tracing import programs

GAMES = PartitionSpec("games")


class Task(NamedTuple):
    """`function(static, *inputs)` solves one game."""

    function: Callable[..., Any]
    static: Any
    footprint: int  # numbers that one game keeps in use
    chaotic: bool  # a random walk, which turns a change in rounding into another answer within eps
    concurrent: bool = True  # false if two calls at once could deadlock in LAPACK


class Plan(NamedTuple):
    task: Task
    structure: Any
    batched: tuple[bool, ...]
    block: int
    mesh: Mesh | None


def chunk_of(plan: Plan, leaves: list[Any], start: int, size: int) -> list[Any]:
    return [_rows(leaf, start, size) if batched else leaf for leaf, batched in zip(leaves, plan.batched, strict=True)]


def _rows(array: Any, start: int, size: int) -> Any:
    """`size` rows from `start`. The last game fills in past the end, as it costs no more rounds than a real one."""
    if start + size <= len(array):
        return array[start : start + size]
    return array[np.minimum(np.arange(start, start + size), len(array) - 1)]


def _run_one(plan: Plan, *leaves: Any) -> PyTree:
    return plan.task.function(plan.task.static, *jax.tree.unflatten(plan.structure, leaves))


def run_all(plan: Plan, leaves: list[Any]) -> PyTree:
    return jax.vmap(functools.partial(_run_one, plan), [0 if batched else None for batched in plan.batched])(*leaves)


def run_block(plan: Plan, leaves: list[Any]) -> PyTree:
    if plan.block == 1:  # Under `vmap`, each pass of a loop would copy its whole state.
        alone = (leaf[0] if batched else leaf for leaf, batched in zip(leaves, plan.batched, strict=True))
        return jax.tree.map(lambda result: result[None], _run_one(plan, *alone))
    return run_all(plan, leaves)


@programs.jit
def run_blocks(plan: Plan, leaves: list[Any]) -> PyTree:
    """Solve a whole number of blocks on each device."""

    def on_device(leaves: list[Any]) -> PyTree:
        blocks = {i: leaf.reshape(-1, plan.block, *leaf.shape[1:]) for i, leaf in enumerate(leaves) if plan.batched[i]}
        results = lax.map(lambda block: run_block(plan, [block.get(i, leaf) for i, leaf in enumerate(leaves)]), blocks)
        return jax.tree.map(lambda result: result.reshape(-1, *result.shape[2:]), results)

    if plan.mesh is None:
        return on_device(leaves)
    specs = [GAMES if batched else PartitionSpec() for batched in plan.batched]
    return jax.shard_map(on_device, mesh=plan.mesh, in_specs=(specs,), out_specs=GAMES, check_vma=False)(leaves)
