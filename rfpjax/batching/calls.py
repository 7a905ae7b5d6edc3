"""A batch outside `jit`: calls of one program, side by side on a CPU's cores, whose results are gathered in order."""

from __future__ import annotations

import collections
import math
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rfpjax.batching import blocks
from rfpjax.batching.program import GAMES, Plan, chunk_of, run_blocks
from rfpjax.numerics import backend
from rfpjax.numerics.compat import enable_x64
from rfpjax.numerics.pytree import PyTree

# Blocks in one call of a long batch on a CPU. Results come back to the host, and progress shows, in between.
BLOCKS_PER_CALL = 8
# XLA spreads a block's small kernels badly over a CPU's cores. Whole calls side by side are three times faster.
CALLS_PER_CORE = 2


def in_calls(plan: Plan, leaves: list[Any], count: int, chunk_size: int | None, devices: list[Any]) -> Iterator[PyTree]:
    """The results of calls of one shape, in order. Those of one accelerator stay on it, and others come to the host."""
    mesh, accelerator, x64 = plan.mesh, backend.on_accelerator(), jnp.result_type(float) == np.float64
    share, room = math.ceil(count / len(devices)), blocks.budget(devices)
    # Another shape compiles to other rounding, which a random walk would amplify. So a CPU keeps to one.
    is_fixed = plan.task.chaotic and not accelerator
    if not accelerator:  # On a CPU a NumPy view costs nothing, and is much quicker to slice.
        leaves = [_on_host(leaf) if batched else leaf for leaf, batched in zip(leaves, plan.batched, strict=True)]

    def block_for(most: int) -> int:
        if is_fixed:
            return most
        most = min(most, chunk_size or most)
        # On a CPU, short batches of nearby sizes share a program. Its block is at most one that the cache holds.
        return blocks.evenly(share, most) if accelerator else min(most, 2 ** math.ceil(math.log2(share)))

    def size_of(block: int) -> int:
        """The games in a call. A short batch goes a block at a time, so that little of the work is padding."""
        is_long = not (accelerator or is_fixed) and share >= BLOCKS_PER_CALL**2 * block
        return len(devices) * block * (min(BLOCKS_PER_CALL, (chunk_size or share) // block) if is_long else 1)

    def inputs(block: int, start: int) -> list[Any]:
        chunk = chunk_of(plan, leaves, start, size_of(block))
        return chunk if mesh is None else [_place(*pair, mesh) for pair in zip(chunk, plan.batched, strict=True)]

    def memory(block: int) -> float:
        """It also compiles the program once, here, and not in every thread."""
        if is_fixed and mesh is not None:
            return run_blocks.memory(plan._replace(block=block, mesh=None), _shards(inputs(block, 0))[0])
        return run_blocks.memory(plan._replace(block=block), inputs(block, 0))

    def call(start: int) -> PyTree:
        with enable_x64(x64), backend.accelerator_settings(accelerator):  # The caller's do not reach another thread.
            part = (_run_by_shard if is_fixed and mesh is not None else run_blocks)(plan, inputs(plan.block, start))
        if mesh is not None and len(mesh.local_devices) < mesh.size:
            from jax.experimental import multihost_utils

            return multihost_utils.process_allgather(part, tiled=True)
        return jax.block_until_ready(part) if accelerator and mesh is None else jax.device_get(part)

    plan = plan._replace(block=blocks.choose(plan.task.footprint, room, block_for, memory))
    starts = range(0, count, size_of(plan.block))
    if accelerator or mesh is not None or not plan.task.concurrent or len(starts) == 1:
        yield from map(call, starts)
        return
    workers = int(max(min(CALLS_PER_CORE * (os.cpu_count() or 1), room / max(memory(plan.block), 1)), 1))
    with ThreadPoolExecutor(workers) as pool:
        pending: collections.deque[Future[PyTree]] = collections.deque()
        for start in starts:
            pending.append(pool.submit(call, start))
            if len(pending) > workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def gather(parts: Iterator[PyTree], count: int, progress: bool | None) -> PyTree:
    from tqdm import tqdm

    fields: list[Any] = []  # each an array on the host, or a list of pieces on the device
    hidden = (None if progress is None else not progress) if jax.process_index() == 0 else True
    with tqdm(total=count, unit="game", disable=hidden, delay=0 if progress else 1, leave=bool(progress)) as bar:
        start = 0
        for part in parts:
            pieces, structure = jax.tree.flatten(part)
            stays, taken = isinstance(pieces[0], Array), min(len(pieces[0]), count - start)
            fields = fields or [[] if stays else np.empty((count, *own.shape[1:]), own.dtype) for own in pieces]
            for field, piece in zip(fields, pieces, strict=True):
                if stays:
                    field.append(piece if taken == len(piece) else piece[:taken])
                else:
                    field[start : start + taken] = piece[:taken]
            start += taken
            bar.update(taken)
    # One field at a time, so that the results are never held twice.
    join = jnp.concatenate if stays else jnp.asarray
    return jax.tree.unflatten(structure, [join(fields.pop(0)) for _ in range(len(fields))])


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _on_host(leaf: Any) -> Any:
    return leaf if _is_key(leaf) else np.asarray(leaf)


def _place(leaf: Any, batched: bool, mesh: Mesh) -> Array:
    if _is_key(leaf):
        return jax.random.wrap_key_data(
            _place(jax.random.key_data(leaf), batched, mesh), impl=jax.random.key_impl(leaf)
        )
    sharding = NamedSharding(mesh, GAMES if batched else PartitionSpec())
    if sharding.is_fully_addressable:
        return jax.device_put(leaf, sharding)
    host = np.asarray(leaf, jnp.result_type(leaf))
    return jax.make_array_from_callback(host.shape, sharding, host.__getitem__)


def _shards(leaves: list[Any]) -> list[list[Any]]:
    """The leaves as each of this process's devices holds them."""
    return [[shard.data for shard in own] for own in zip(*(leaf.addressable_shards for leaf in leaves), strict=True)]


def _run_by_shard(plan: Plan, leaves: list[Any]) -> PyTree:
    """Give each shard the program of a single device. A partitioned program would round differently."""
    assert plan.mesh is not None
    sharding, count = NamedSharding(plan.mesh, GAMES), plan.mesh.size
    parts = [run_blocks(plan._replace(mesh=None), own) for own in _shards(leaves)]

    def join(*pieces: Array) -> Array:
        return jax.make_array_from_single_device_arrays(
            (count * len(pieces[0]), *pieces[0].shape[1:]), sharding, pieces
        )

    return jax.tree.map(join, *parts)
