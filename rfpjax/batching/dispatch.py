"""Runs many games: cut into blocks that fit the cache or the memory, and spread over every core and device."""

from __future__ import annotations

import collections
import functools
import math
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from rfpjax.numerics import backend, meshes
from rfpjax.numerics.compat import enable_x64
from rfpjax.numerics.pytree import PyTree, is_staged
from rfpjax.tracing import programs

# Numbers in use by the games that run side by side. A CPU wants them in its cache, and an accelerator wants many.
BLOCK_ON_CPU, BLOCK_ON_ACCELERATOR = 2**18, 2**27
# Blocks in one call of a long batch. Results come back to the host, and progress shows, between calls.
BLOCKS_PER_CALL = 8
# XLA spreads a block's small kernels badly over a CPU's cores. Whole calls side by side are three times faster.
CALLS_PER_CORE = 2
GAMES = PartitionSpec("games")


class Task(NamedTuple):
    """`function(static, *inputs)` solves one game."""

    function: Callable[..., Any]
    static: Any
    footprint: int  # numbers that one game keeps in use
    chaotic: bool  # a random walk, which turns a change in rounding into another answer within eps
    concurrent: bool = True  # false if two calls at once could deadlock in LAPACK


class _Plan(NamedTuple):
    task: Task
    structure: Any
    batched: tuple[bool, ...]
    block: int
    mesh: Mesh | None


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
    on_cpu = devices[0].platform == "cpu"
    block = 2 ** max(int(math.log2((BLOCK_ON_CPU if on_cpu else BLOCK_ON_ACCELERATOR) / task.footprint)), 0)
    if traced or not on_cpu:
        block = min(operator.index(chunk_size or block), max(math.ceil(count / len(devices)), 1))
    leaves, structure = jax.tree.flatten(inputs)
    mesh = (
        None
        if is_left or (devices == jax.devices()[:1] and meshes.mesh_of(inputs) is None)
        else Mesh(np.array(devices), ("games",))
    )
    plan = _Plan(task, structure, tuple(jax.tree.leaves(axes)), block, mesh)
    if count == 0:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(functools.partial(_run_all, plan), leaves))
    width = block * len(devices)
    if traced:
        results = meshes.locally(
            functools.partial(_run, plan), _chunk(plan, leaves, 0, width * math.ceil(count / width))
        )
        return jax.tree.map(lambda result: result[:count], results)
    if on_cpu:  # On a CPU a NumPy view costs nothing, and is much quicker to slice.
        leaves = [_on_host(leaf) if batched else leaf for leaf, batched in zip(leaves, plan.batched, strict=True)]
    # A short batch goes a block at a time, so that little of the work is padding.
    blocks = BLOCKS_PER_CALL if on_cpu and count >= BLOCKS_PER_CALL**2 * width else 1
    size = width * (blocks if chunk_size is None else math.ceil(min(chunk_size, count) / block))
    if on_cpu and task.chaotic:  # Another shape compiles to other rounding, so a CPU keeps to one.
        size = width
    workers = CALLS_PER_CORE * (os.cpu_count() or 1) if on_cpu and mesh is None and task.concurrent else 1
    results = _gather(_stream(plan, leaves, count, size, workers), count, progress)
    return jax.device_put(results, homes[0]) if len(homes) == 1 else results


def _homes(inputs: Any) -> list[Any]:
    """The devices that the caller has chosen: by committing the data, or as the default."""
    if found := backend.committed_devices(inputs):
        return found
    device = backend.default_device()
    return jax.devices(device) if isinstance(device, str) else [device] if device else []


def _on_own_mesh(task: Task, inputs: tuple[Any, ...], axes: tuple[Any, ...]) -> PyTree:
    """One `vmap`, which keeps each game where its data is."""
    leaves, structure = jax.tree.flatten(inputs)
    plan = _Plan(task, structure, tuple(jax.tree.leaves(axes)), 0, None)
    return _run_all(plan, leaves)


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _on_host(leaf: Any) -> Any:
    return leaf if _is_key(leaf) else np.asarray(leaf)


def _chunk(plan: _Plan, leaves: list[Any], start: int, size: int) -> list[Any]:
    return [_rows(leaf, start, size) if batched else leaf for leaf, batched in zip(leaves, plan.batched, strict=True)]


def _rows(array: Any, start: int, size: int) -> Any:
    """`size` rows from `start`. The last game fills in past the end, as it costs no more rounds than a real one."""
    if start + size <= len(array):
        return array[start : start + size]
    return array[np.minimum(np.arange(start, start + size), len(array) - 1)]


def _stream(plan: _Plan, leaves: list[Any], count: int, size: int, workers: int) -> Iterator[PyTree]:
    """The results of calls of one shape, in order, on the host."""
    mesh, x64 = plan.mesh, jnp.result_type(float) == np.float64
    by_shard = mesh is not None and plan.task.chaotic and mesh.devices.flat[0].platform == "cpu"

    accelerator = backend.on_accelerator() if mesh is None else mesh.devices.flat[0].platform != "cpu"

    @contextmanager
    def settings() -> Iterator[None]:
        """The caller's do not reach another thread."""
        with enable_x64(x64), backend.accelerator_settings(accelerator):
            yield

    def inputs(start: int) -> list[Any]:
        chunk = _chunk(plan, leaves, start, size)
        return chunk if mesh is None else [_place(*pair, mesh) for pair in zip(chunk, plan.batched, strict=True)]

    def call(start: int) -> PyTree:
        with settings():
            part = (_run_by_shard if by_shard else _run)(plan, inputs(start))
            if mesh is not None and len(mesh.local_devices) < mesh.size:
                from jax.experimental import multihost_utils

                return multihost_utils.process_allgather(part, tiled=True)
            return jax.device_get(part)

    starts = range(0, count, size)
    if workers == 1 or len(starts) == 1:
        yield from map(call, starts)
        return
    # Compile once, here, and not in every thread.
    with settings():
        _run.compiled(plan, inputs(0))
    with ThreadPoolExecutor(workers) as pool:
        pending: collections.deque[Future[PyTree]] = collections.deque()
        for start in starts:
            pending.append(pool.submit(call, start))
            if len(pending) > workers:
                yield pending.popleft().result()
        yield from (future.result() for future in pending)


def _gather(parts: Iterator[PyTree], count: int, progress: bool | None) -> PyTree:
    from tqdm import tqdm

    fields: list[np.ndarray] = []
    hidden = (None if progress is None else not progress) if jax.process_index() == 0 else True
    with tqdm(total=count, unit="game", disable=hidden, delay=0 if progress else 1, leave=bool(progress)) as bar:
        start = 0
        for part in parts:
            pieces, structure = jax.tree.flatten(part)
            fields = fields or [np.empty((count, *piece.shape[1:]), piece.dtype) for piece in pieces]
            taken = min(len(pieces[0]), count - start)
            for index, piece in enumerate(pieces):
                fields[index][start : start + taken] = piece[:taken]
            start += taken
            bar.update(taken)
    # One field at a time, so that the results are never held twice.
    return jax.tree.unflatten(structure, [jnp.asarray(fields.pop(0)) for _ in range(len(fields))])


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


def _run_by_shard(plan: _Plan, leaves: list[Any]) -> PyTree:
    """Give each shard the program of a single device. A partitioned program would round differently."""
    assert plan.mesh is not None
    sharding, count = NamedSharding(plan.mesh, GAMES), plan.mesh.size
    shards = zip(*(leaf.addressable_shards for leaf in leaves), strict=True)
    parts = [_run(plan._replace(mesh=None), [shard.data for shard in own]) for own in shards]

    def join(*pieces: Array) -> Array:
        return jax.make_array_from_single_device_arrays(
            (count * len(pieces[0]), *pieces[0].shape[1:]), sharding, pieces
        )

    return jax.tree.map(join, *parts)


def _run_one(plan: _Plan, *leaves: Any) -> PyTree:
    return plan.task.function(plan.task.static, *jax.tree.unflatten(plan.structure, leaves))


def _run_all(plan: _Plan, leaves: list[Any]) -> PyTree:
    return jax.vmap(functools.partial(_run_one, plan), [0 if batched else None for batched in plan.batched])(*leaves)


def _run_block(plan: _Plan, leaves: list[Any]) -> PyTree:
    if plan.block == 1:  # Under `vmap`, each pass of a loop would copy its whole state.
        alone = (leaf[0] if batched else leaf for leaf, batched in zip(leaves, plan.batched, strict=True))
        return jax.tree.map(lambda result: result[None], _run_one(plan, *alone))
    return _run_all(plan, leaves)


@programs.jit
def _run(plan: _Plan, leaves: list[Any]) -> PyTree:
    """Solve a whole number of blocks on each device."""

    def on_device(leaves: list[Any]) -> PyTree:
        blocks = {i: leaf.reshape(-1, plan.block, *leaf.shape[1:]) for i, leaf in enumerate(leaves) if plan.batched[i]}
        results = lax.map(lambda block: _run_block(plan, [block.get(i, leaf) for i, leaf in enumerate(leaves)]), blocks)
        return jax.tree.map(lambda result: result.reshape(-1, *result.shape[2:]), results)

    if plan.mesh is None:
        return on_device(leaves)
    specs = [GAMES if batched else PartitionSpec() for batched in plan.batched]
    return jax.shard_map(on_device, mesh=plan.mesh, in_specs=(specs,), out_specs=GAMES, check_vma=False)(leaves)
