"""Compiles the programs for an NVIDIA H100 with XLA's own CUDA compiler, which needs no device. Nothing is run.

It needs the `h100` extra. No kernel is autotuned, so a real card may choose others.
"""

from __future__ import annotations

import importlib.util
import os
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import rfpjax as rfp
from benchmarks import hlo
from benchmarks.games import jobs
from benchmarks.harness import Case, Record, Settings
from rfpjax.batching import blocks, dispatch
from rfpjax.numerics import backend
from rfpjax.numerics.compat import on_one_device

# The 80 GB card, in the fields of XLA's GpuTargetConfigProto. The figures are from github.com/openxla/xla/pull/25919.
MEMORY = 84_929_347_584
CARD = f"""
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version {{ major: 13 }} dnn_version_info {{ major: 9 minor: 12 }}
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }} core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: {MEMORY} memory_bandwidth: 3352320000000 l2_cache_size: 52428800
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}"""
# JAX takes this much of it by default.
USABLE = 0.75 * MEMORY
# CPU seconds that tracing and compiling a program may take, and seconds after which it is taken to have stalled.
TARGET_SECONDS, LIMIT = 90, 400
BATCH, SIZE = 10_000, 4


def _on_oracles(method: Any, **options: Any) -> Callable[[Any], rfp.Solution]:
    ball = rfp.Oracle(lambda p: p @ p <= 1, np.zeros(SIZE))
    return lambda A: rfp.solve(lambda x, y: x @ A @ y + jnp.sum((x - A[0]) ** 2), ball, ball, method=method, **options)


def _with_fallback(A: Any) -> rfp.Solution:
    """A switch could mislead Newton's method, so the default has the chains behind it."""
    box = rfp.Box(-np.ones(SIZE), 1)
    return rfp.solve(lambda x, y: x @ A @ y + jnp.sum(jnp.where(x > 0, x**2, 0)), box, box)


def _on_a_tree(A: Any) -> rfp.Solution:
    tree = jobs.poker_tree(3)
    return rfp.solve_tree(tree, payoffs=tree.payoffs + jnp.resize(A, len(tree.payoffs)))


# Each takes a square matrix.
METHODS: dict[str, Callable[[], Callable[[Any], rfp.Solution]]] = {
    "Annealed": lambda: _on_oracles(rfp.Annealed()),
    "FictitiousPlay": lambda: _on_oracles(rfp.FictitiousPlay(), eps=0.1),
    "Barrier on a curved game": lambda: _on_oracles(rfp.Barrier()),
    "Barrier on polytopes": lambda: lambda A: rfp.solve(rfp.Bilinear(A), rfp.Box(-np.ones(SIZE), 1), rfp.Simplex(SIZE)),
    "Barrier on a matrix": lambda: rfp.solve_matrix,
    "Barrier with the chains behind it": lambda: _with_fallback,
    "FirstOrder": lambda: _on_oracles(rfp.FirstOrder()),
    "RegretMatching": lambda: _on_a_tree,
    "GrigoriadisKhachiyan": lambda: lambda A: rfp.solve_matrix(A, method=rfp.GrigoriadisKhachiyan(), eps=0.1),
}


def cases(settings: Settings) -> Iterator[Case]:
    if importlib.util.find_spec("jax_cuda13_plugin") is None:
        print("h100 skipped: the CUDA compiler is not installed. It is in the `h100` extra.")
        return
    yield from (Case(job, {"name": name}, LIMIT) for name in (["poker"] if settings.quick else jobs.JOBS))
    if not settings.quick:
        yield Case(shared_data, {"games": settings.batch or BATCH, "rows": 200_000}, LIMIT)
        for name in METHODS:
            yield from (
                Case(gradient, {"method": name, "games": games}, LIMIT) for games in (1, settings.batch or BATCH)
            )


def job(name: str) -> Iterator[Record]:
    """A job of the `accelerator` suite at its full size, under `jit`."""
    _leave_gpus_alone()
    make, sizes = jobs.JOBS[name]
    chosen = make(sizes.full)
    yield from _compiled(chosen.call, chosen.arrays, chosen.games)


def shared_data(games: int, rows: int) -> Iterator[Record]:
    """Logistic regressions that share their data and differ in their ridge. Each game has a loss for every row."""
    _leave_gpus_alone()

    def solve(features: Any, ridges: Any) -> rfp.Solution:
        def payoff(w: Any, y: Any, ridge: Any) -> Any:
            return jax.nn.softplus(features @ w).mean() + ridge * w @ w + w[:2] @ y

        X, Y = rfp.Ball(np.zeros(20), 10), rfp.Ball(np.zeros(2), 1)
        return rfp.solve_batch(payoff, X, Y, args=(ridges,), method=rfp.FirstOrder())

    yield from _compiled(solve, (np.empty((rows, 20)), np.empty(games)), games)


def gradient(method: str, games: int) -> Iterator[Record]:
    """A method with its gradient, alone or under `vmap`."""
    _leave_gpus_alone()
    solve = METHODS[method]()

    def loss(A: Any) -> tuple[Any, Any]:
        solution = (jax.vmap(solve) if games > 1 else solve)(A)
        return solution.value.sum() + jnp.sum(solution.x**2), solution.status

    shape = (games, SIZE, SIZE) if games > 1 else (SIZE, SIZE)
    yield from _compiled(jax.value_and_grad(loss, has_aux=True), (np.empty(shape),), games)


def _leave_gpus_alone() -> None:
    """The plugin is loaded for its compiler alone."""
    jax.config.update("jax_platforms", "cpu")


def _cpu_seconds() -> float:
    """With those of `ptxas`, which runs as a child."""
    return sum(os.times()[:4])


def _compiled(function: Callable[..., Any], arrays: tuple[Any, ...], games: int) -> Iterator[Record]:
    (card,) = topologies.get_topology_desc(platform="cuda", target_config=CARD, topology="1x1x1").devices
    place = on_one_device(card)
    shapes = [jax.ShapeDtypeStruct(array.shape, jnp.result_type(float), sharding=place) for array in arrays]
    # A batch is cut into blocks for this card, as it would be on an idle one.
    began = _cpu_seconds()
    with (
        backend.accelerator_settings(),
        mock.patch.object(dispatch, "_homes", return_value=[card]),
        mock.patch.object(blocks, "budget", return_value=blocks.MEMORY_SHARE * USABLE),
    ):
        program = jax.jit(function).lower(*shapes).compile()
    seconds, sizes, found = _cpu_seconds() - began, program.memory_analysis(), hlo.loops(program.as_text())
    memory = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    goes_by_game = games > 1 and any((loop.turns or 0) >= games for loop in found)
    yield {
        "cpu_seconds": seconds,
        "in_time": seconds <= TARGET_SECONDS,
        "device_mib": memory / 2**20,
        "kernels": sum(loop.kernels for loop in found),
        "waiting_loops": sum(loop.turns is None for loop in found),
        "library_calls_in_loops": _listed(sum((loop.library_calls for loop in found[1:]), Counter())),
        "loops_over_games": goes_by_game,
        "correct": memory <= USABLE and not goes_by_game,
    }
    for loop in found:
        counts = {"kernels": loop.kernels, "moved_mib": loop.moved / 2**20, "branches": loop.branches}
        yield {"depth": loop.depth, "turns": loop.turns or "waits"} | counts | {"calls": _listed(loop.library_calls)}


def _listed(calls: Counter[str]) -> str:
    return ",".join(f"{count}×{name}" for name, count in sorted(calls.items())) or "none"
