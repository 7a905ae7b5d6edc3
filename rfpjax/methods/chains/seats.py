"""Runs one piece of code for both players, so that the solver's own code is compiled once and not twice.

A CPU visits the two seats in a loop. An accelerator would wait for the host at
each branch on the seat, so it takes both at once under `vmap`, and a branch gives each seat's lane its own code.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from rfpjax.numerics import backend
from rfpjax.numerics.compat import open_jaxpr

T = TypeVar("T")
SEATS = (0, 1)
# The seat whose branch is being traced. A branch within it has only one way to go.
_known: ContextVar[int | None] = ContextVar("seat", default=None)


def in_turn(visit: Callable[..., T], *pairs: Sequence[Any]) -> tuple[T, T]:
    """`visit(seat, *shares)` for both seats. It may branch on the seat through `by_seat` alone."""
    # A payoff's derivative may solve a game of its own, whose seats are not those of the branch that asks for it.
    with _seated(None):
        return _both(visit, pairs)


def _both(visit: Callable[..., T], pairs: Sequence[Sequence[Any]]) -> tuple[T, T]:
    mine, theirs = ((np.int32(seat), *(pair[seat] for pair in pairs)) for seat in SEATS)
    if backend.on_accelerator():
        both = jax.vmap(visit)(*_lanes(mine, theirs))
        return _lane(both, 0), _lane(both, 1)
    visit = jax.jit(visit)  # so that it is traced once
    # Any array of the right type can stand in for a result that is not there yet, and zeros would take a kernel each.
    spare = {(leaf.shape, leaf.dtype): leaf for leaf in map(jnp.asarray, jax.tree.leaves(mine))}
    blank = jax.tree.map(lambda r: spare.get((r.shape, r.dtype), jnp.zeros_like(r)), jax.eval_shape(visit, *mine))
    # Swapping the shares compiles to less than indexing them.
    state = lax.fori_loop(0, 2, lambda _, s: (s[1], s[0], s[3], visit(*s[0])), (mine, theirs, blank, blank))
    return state[2], state[3]


def by_seat(seat: Array, branch: Callable[[int], T]) -> T:
    """`branch(seat)`, with the seat as a Python integer. Neither branch ever runs on the other seat's arrays."""
    if (known := _known.get()) is not None:
        return branch(known)
    branches = [_seated(index)(functools.partial(branch, index)) for index in SEATS]
    if not backend.on_accelerator():
        return lax.cond(seat == 0, *branches)
    # A batching rule sees only arguments, so what the branches close over is made explicit.
    (first, result), (second, _) = (jax.make_jaxpr(branch, return_shape=True)() for branch in branches)
    codes = [functools.partial(jax.core.eval_jaxpr, open_jaxpr(closed)) for closed in (first, second)]
    return jax.tree.unflatten(jax.tree.structure(result), _switch(codes, seat, [first.consts, second.consts]))


@contextlib.contextmanager
def _seated(seat: int | None) -> Iterator[None]:
    token = _known.set(seat)
    try:
        yield
    finally:
        _known.reset(token)


def _switch(codes: Sequence[Callable[[Any], Any]], seat: Array, inputs: list[Any]) -> Any:
    """`codes[seat](inputs[seat])`. Under the seats' `vmap`, each code takes its own lane."""

    @custom_vmap
    def switch(seat: Array, inputs: list[Any]) -> Any:
        return lax.cond(seat == 0, lambda: codes[0](inputs[0]), lambda: codes[1](inputs[1]))

    @switch.def_vmap
    @backend.keeping_settings
    def rule(size: int, mapped: list[Any], seat: Array, inputs: list[Any]) -> tuple[Any, Any]:
        if mapped[0]:
            own = [[a[i] if m else a for a, m in zip(inputs[i], mapped[1][i], strict=True)] for i in SEATS]
            results = _lanes(*(codes[i](own[i]) for i in SEATS))
        else:  # This `vmap` lies within the visit.
            axes = [[0 if m else None for m in flags] for flags in mapped[1]]
            results = _switch([jax.vmap(codes[i], (axes[i],), axis_size=size) for i in SEATS], seat, inputs)
        return results, jax.tree.map(lambda _: True, results)

    return switch(seat, inputs)


def _lanes(first: T, second: T) -> T:
    return jax.tree.map(lambda *both: jnp.stack(both), first, second)


def _lane(both: T, seat: int) -> T:
    return jax.tree.map(lambda array: array[seat], both)
