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

import jax

from rfpjax.numerics.pytree import is_staged

T = TypeVar("T")
# Between the first two numbers of programs are kept: as many as leave the process under the third number of maps.
FEWEST, MOST, MOST_MAPS = 8, 64, 12_000

_kept: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()


class jit(Generic[T]):
    """A function of one static argument and some pytrees."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._function, self._staged = function, jax.jit(function, static_argnums=0)

    def __call__(self, static: Hashable, *args: Any) -> T:
        """Under a transformation, the program belongs to the caller."""
        return self._staged(static, *args) if is_staged(args) else self._own(static, args)(*args)

    def compiled(self, static: Hashable, *args: Any) -> Callable[..., T]:
        """The program for `args`, which any thread may run."""
        return self._own(static, args).lower(*args).compile()

    def _own(self, static: Hashable, args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        key = (
            self,
            static,
            structure,
            tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves),
        )
        with _lock:
            if key not in _kept:
                while len(_kept) >= FEWEST and (len(_kept) >= MOST or _maps() > MOST_MAPS):
                    _kept.popitem(last=False)[1].clear_cache()
                _kept[key] = jax.jit(functools.partial(self._function, static))
            _kept.move_to_end(key)
            return _kept[key]


def _maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0
