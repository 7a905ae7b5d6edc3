"""`jit` for the entry points, with a bound on the compiled programs that it keeps.

JAX keeps every program for as long as its function lives. On a CPU a solver's takes hundreds of memory maps, and Linux
allows a process 65,530. So each program has a function of its own here, and the one that was used least lately goes.
"""

from __future__ import annotations

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

import jax

from rfpjax.numerics import backend
from rfpjax.numerics.pytree import is_staged

T = TypeVar("T")
# Between the first two numbers of programs are kept: as many as leave the process under the third number of maps.
FEWEST, MOST, MOST_MAPS = 8, 64, 12_000

_kept: OrderedDict[Hashable, Any] = OrderedDict()
_memories: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
_lock = threading.Lock()


class jit(Generic[T]):
    """A function of one static argument and some pytrees. It is traced with the settings of the device that runs it."""

    def __init__(self, function: Callable[..., T]) -> None:
        def run(plan: tuple[Hashable, bool], *args: Any) -> T:
            with backend.accelerator_settings(plan[1]):
                return backend.lenient(function)(plan[0], *args)

        run.__name__ = function.__name__
        self._run, self._staged = run, jax.jit(run, static_argnums=0)

    def __call__(self, static: Hashable, *args: Any) -> T:
        """Under a transformation, the program belongs to the caller."""
        if is_staged(args):
            return self._staged((static, backend.on_accelerator(args)), *args)
        return self._own(static, args)(*args)

    def memory(self, static: Hashable, *args: Any) -> int:
        """The bytes that the program for `args` needs on a device beside those arguments. This compiles it."""
        program = self._own(static, args)
        if program not in _memories:
            found = program.lower(*args).compile().memory_analysis()
            _memories[program] = found.temp_size_in_bytes + found.output_size_in_bytes if found else 0
        return _memories[program]

    def _own(self, static: Hashable, args: tuple[Any, ...]) -> Any:
        plan = static, backend.on_accelerator(args)
        return kept(self, static, args, lambda: jax.jit(functools.partial(self._run, plan)))


def kept(owner: Hashable, static: Hashable, args: Any, make: Callable[[], T]) -> T:
    """What `make` gave for arguments of these types under the present settings. It must have a `clear_cache`."""
    leaves, structure = jax.tree.flatten(args)
    types = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
    key = owner, static, backend.on_accelerator(args), structure, types
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key]
    made = make()
    with _lock:
        while key not in _kept and len(_kept) >= FEWEST and (len(_kept) >= MOST or _maps() > MOST_MAPS):
            _kept.popitem(last=False)[1].clear_cache()
        return _kept.setdefault(key, made)


def _maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0
