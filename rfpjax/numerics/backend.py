"""Whether code is shaped for an accelerator or for a CPU. Both shapes run anywhere, and give equally good answers.

An accelerator pays for each kernel that it launches, and waits for the host at each loop test or branch that depends on
data. A CPU pays for arithmetic, and needs work-arounds for its LAPACK. Without them a large batch of factorisations
can deadlock jaxlib 0.10, so on a CPU the accelerator's settings are for small problems only.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap, sequential_vmap

P = ParamSpec("P")
T = TypeVar("T")
# JAX does not key its caches by this, so `tracing.programs` does.
_chosen: ContextVar[bool | None] = ContextVar("on_accelerator", default=None)


def on_accelerator(*arrays: Any, device: Any = None) -> bool:
    """Whether the accelerator's settings are on. Unless they were chosen, they follow the `device`, or that which holds
    the arrays, or the default one. All code that differs between a CPU and an accelerator asks here."""
    if (chosen := _chosen.get()) is not None:
        return chosen
    return platform(device or next(iter(committed_devices(arrays)), None)) != "cpu"


def platform(device: Any = None) -> str:
    """The kind of a device, or of the default one."""
    device = device or default_device()
    return getattr(device, "platform", device) or jax.default_backend()


def default_device() -> Any:
    """What `jax.default_device` was given: a device, a platform's name or None."""
    return jax.default_device.value


def committed_devices(*trees: Any) -> list[Any]:
    """Those of the first array that is known to be tied to some."""
    known = (
        leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer)
    )
    tied = next((leaf for leaf in known if leaf.committed), None)
    return [] if tied is None else sorted(tied.devices(), key=lambda device: device.id)


@contextmanager
def accelerator_settings(on: bool = True) -> Iterator[None]:
    """A context that turns the accelerator's settings on or off for this thread, whatever the device."""
    token = _chosen.set(bool(on))
    try:
        yield
    finally:
        _chosen.reset(token)


def lenient(function: Callable[P, T]) -> Callable[P, T]:
    """The function, under JAX's usual promotion of ranks and dtypes, whatever the caller's flags."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **options: P.kwargs) -> T:
        if (jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value) == ("allow", "standard"):
            return function(*args, **options)
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **options)

    return wrapped


def keeping_settings(rule: Callable[..., T]) -> Callable[..., T]:
    """For a rule that JAX may trace after the call has returned."""
    return accelerator_settings(on_accelerator())(lenient(rule))


def traced_once(function: Callable[..., T]) -> Callable[..., T]:
    """For a function of pytrees that one program calls many times. JAX then traces, batches and lowers it once."""

    def run(on: bool, *args: Any) -> T:
        with accelerator_settings(on):
            return function(*args)

    run.__name__ = function.__name__
    staged = jax.jit(run, static_argnums=0)
    return functools.wraps(function)(lambda *args: staged(on_accelerator(), *args))


def by_batching(alone: Callable[..., Any], batched: Callable[..., Any]) -> Callable[..., Any]:
    """One function in two forms, of which the second serves under `vmap` on a CPU. Reverse mode cannot pass through.

    It must take its arrays as arguments, constants too, since `tracing.lapack` may make one depend on the batch.
    """
    if on_accelerator():
        return alone
    function = custom_vmap(alone)

    @function.def_vmap
    @keeping_settings
    def rule(_: int, mapped: list[bool], *arrays: Array) -> tuple[Any, Any]:
        results = jax.vmap(batched, [0 if axis else None for axis in mapped])(*arrays)
        return results, jax.tree.map(lambda _: True, results)

    return function


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, `vmap` runs the function in a loop. It must take its arrays as arguments, and has no derivative."""
    return function if on_accelerator() else sequential_vmap(keeping_settings(function))


@custom_vmap
def anywhere(flag: Array) -> Array:
    """One flag for a whole batch, so that a branch on it stays a branch under `vmap`."""
    return flag.any()


@anywhere.def_vmap
def _anywhere_in_batch(_: int, __: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def only_where(needed: Array, function: Callable[..., T], group: int, *args: Any) -> T:
    """`function(*args)` if it is `needed`, and zeros if not. It must take its arrays as arguments.

    Under `vmap`, only the members of the batch that need it run it, `group` at a time.
    """
    function = jax.jit(keeping_settings(function))  # so that it is traced once

    def blank(args: tuple[Any, ...]) -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *args))

    @custom_vmap
    def run(needed: Array, args: tuple[Any, ...]) -> T:
        return lax.cond(needed, lambda: function(*args), lambda: blank(args))

    @run.def_vmap
    @keeping_settings
    def rule(size: int, mapped: list[Any], needed: Array, args: tuple[Any, ...]) -> tuple[T, Any]:
        needed, width = jnp.broadcast_to(needed, size), min(group, size)
        (queue,), count = jnp.nonzero(needed, size=size), needed.sum(dtype=jnp.int32)

        def member(index: Array) -> tuple[Any, ...]:
            return jax.tree.map(
                lambda leaf, is_mapped: jnp.asarray(leaf)[index] if is_mapped else leaf, args, mapped[1]
            )

        def turn(index: Array, results: T) -> T:
            # The last of them fills up the last group, as any other could take longer.
            picks = queue[jnp.minimum(index * width + jnp.arange(width, dtype=jnp.int32), count - 1)]
            found = jax.vmap(lambda own: function(*member(own)))(picks) if width > 1 else function(*member(picks[0]))
            return jax.tree.map(lambda whole, part: whole.at[picks].set(part), results, found)

        first = jax.tree.map(lambda leaf: lax.broadcast(leaf, (size,)), blank(member(jnp.int32(0))))
        results = lax.fori_loop(jnp.int32(0), (count + width - 1) // width, turn, first) if size else first
        return results, jax.tree.map(lambda _: True, results)

    return run(needed, args)


@custom_vmap
def all_batched(tree: T) -> T:
    """A loop's first state. Were only a part batched, `vmap` would go over the body again for each that joins."""
    return tree


@all_batched.def_vmap
def _all_in_batch(size: int, mapped: list[Any], tree: T) -> tuple[T, Any]:
    tree = jax.tree.map(lambda leaf, is_mapped: leaf if is_mapped else lax.broadcast(leaf, (size,)), tree, mapped[0])
    return all_batched(tree), jax.tree.map(lambda _: True, tree)
