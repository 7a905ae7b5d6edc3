"""Runs many games: chooses their devices, and cuts them into blocks that fit the cache or the memory."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from rfpjax.batching import blocks
from rfpjax.batching.calls import gather, in_calls
from rfpjax.batching.program import Plan, Task, chunk_of, run_all, run_block, run_blocks
from rfpjax.numerics import backend, meshes
from rfpjax.numerics.compat import on_one_device
from rfpjax.numerics.pytree import PyTree, is_staged
from rfpjax.tracing import jaxprs

# A program is taken to hold at most this many copies of its largest array at once.
MOST_COPIES = 64


def spread(
    task: Task,
    inputs: tuple[Any, ...],
    axes: tuple[Any, ...],
    count: int,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> PyTree:
    """Run a task on `count` games. `axes` mirrors `inputs`, and is true where a leaf has the game axis."""
    if chunk_size is not None and (not hasattr(chunk_size, "__index__") or chunk_size < 1):
        raise ValueError(f"chunk_size must be a positive integer, not {chunk_size!r}.")
    chunk_size = chunk_size and operator.index(chunk_size)
    traced = is_staged(inputs)  # The whole batch must then be one computation.
    own = meshes.mesh_of(inputs if traced and devices is None else ())
    if own is not None and devices is not None:
        raise ValueError("Under a mesh of your own, each game is solved where its data is. Leave devices out.")
    if own is not None and count and len(own.manual_axes) < len(own.shape):
        return _on_own_mesh(task, inputs, axes)
    # Under `jit` the data's place is not known, and a mesh could only contradict it.
    homes = [] if devices is not None else _homes(inputs)
    is_left = traced and devices is None
    devices = list((homes or jax.devices())[: 1 if is_left else None] if devices is None else devices)
    if not devices:
        raise ValueError("devices is empty. Leave it out to use all of them.")
    leaves, structure = jax.tree.flatten(inputs)
    is_plain = is_left or (devices == jax.devices()[:1] and meshes.mesh_of(inputs) is None)
    plan = Plan(
        task, structure, tuple(jax.tree.leaves(axes)), 1, None if is_plain else Mesh(np.array(devices), ("games",))
    )
    with backend.accelerator_settings(backend.on_accelerator(device=devices[0])):
        if count == 0:
            one = jax.eval_shape(functools.partial(run_block, plan), _types(plan, leaves, 1))
            return jax.tree.map(lambda field: jnp.zeros((0, *field.shape[1:]), field.dtype), one)
        if traced:
            return _as_one_call(plan, leaves, count, chunk_size or count, devices)
        results = gather(in_calls(plan, leaves, count, chunk_size, devices), count, progress)
    return jax.device_put(results, homes[0]) if len(homes) == 1 else results


def _as_one_call(plan: Plan, leaves: list[Any], count: int, chunk_size: int, devices: list[Any]) -> PyTree:
    """Under a transformation, where the program is the caller's. A block is compiled apart only if it may not fit."""
    share, room, types = math.ceil(count / len(devices)), blocks.budget(devices), _types(plan, leaves, 1)
    is_meshed = meshes.mesh_of(leaves) is not None  # Inside `shard_map`, no program can be compiled apart.
    largest = 0 if is_meshed else jaxprs.largest_array(jax.make_jaxpr(functools.partial(run_block, plan))(types))

    def memory(block: int) -> float:
        bound = block * largest * MOST_COPIES * jnp.result_type(float).itemsize
        if bound <= room:
            return bound
        return run_blocks.memory(
            plan._replace(block=block, mesh=None), _types(plan, leaves, block, on_one_device(devices[0]))
        )

    block = blocks.choose(plan.task.footprint, room, lambda most: blocks.evenly(share, min(most, chunk_size)), memory)
    plan, width = plan._replace(block=block), block * len(devices)
    results = meshes.locally(
        functools.partial(run_blocks, plan), chunk_of(plan, leaves, 0, width * math.ceil(count / width))
    )
    return jax.tree.map(lambda result: result[:count], results)


def _types(plan: Plan, leaves: list[Any], games: int, sharding: Any = None) -> list[jax.ShapeDtypeStruct]:
    return [
        jax.ShapeDtypeStruct(
            (games, *own.shape[1:]) if batched else own.shape, own.dtype, sharding=sharding, weak_type=own.weak_type
        )
        for own, batched in zip(map(jax.typeof, leaves), plan.batched, strict=True)
    ]


def _homes(inputs: Any) -> list[Any]:
    """The devices that the caller has chosen: by committing the data, or as the default."""
    if found := backend.committed_devices(inputs):
        return found
    device = backend.default_device()
    return jax.devices(device) if isinstance(device, str) else [device] if device else []


def _on_own_mesh(task: Task, inputs: tuple[Any, ...], axes: tuple[Any, ...]) -> PyTree:
    """One `vmap`, which keeps each game where its data is."""
    leaves, structure = jax.tree.flatten(inputs)
    plan = Plan(task, structure, tuple(jax.tree.leaves(axes)), 0, None)
    return run_all(plan, leaves)
