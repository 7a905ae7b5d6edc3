"""Whether code is shaped for an accelerator or for a CPU. Both shapes run anywhere, and give equally good answers.

An accelerator pays for each kernel that it launches, and waits for the host at each loop test or branch that depends on
data. A CPU pays for arithmetic, and needs work-arounds for its LAPACK. Without them a large batch of factorisations
can deadlock jaxlib 0.10, so on a CPU the accelerator's settings are for small problems only.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap

# JAX keys its caches by this, so code that was traced in one shape is never reused for the other.
_chosen = jax.make_user_context(None)


def on_accelerator() -> bool:
    """Whether the accelerator's settings are on. Read it while tracing."""
    return jax.default_backend() != "cpu" if _chosen.value is None else _chosen.value


def accelerator_settings(on: bool = True) -> AbstractContextManager[None]:
    """A context that turns the accelerator's settings on or off for this thread, whatever the device."""
    return _chosen(bool(on))


def by_batching(alone: Callable[..., Any], batched: Callable[..., Any]) -> Callable[..., Any]:
    """One function in two forms, of which the second serves under `vmap` on a CPU. Reverse mode cannot pass through.

    It must take its arrays as arguments, constants too, since `tracing.lapack` may make one depend on the batch.
    """
    if on_accelerator():
        return alone
    function = custom_vmap(alone)

    @function.def_vmap
    def rule(_: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        results = jax.vmap(batched, [0 if axis else None for axis in mapped])(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return function


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, `vmap` runs the function in a loop. It must take its arrays as arguments, and has no derivative."""
    return function if on_accelerator() else sequential_vmap(function)


@custom_vmap
def anywhere(flag: Array) -> Array:
    """One flag for a whole batch, so that a branch on it stays a branch under `vmap`."""
    return flag.any()


@anywhere.def_vmap
def _anywhere_in_batch(_: int, __: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False
