"""Notices when the variables that a function reads from its surroundings have changed.

`jax.jit` bakes those variables in, so a notebook that rebinds a global matrix would get the old game's answer, marked
converged. A trace is therefore reused only while this snapshot is the same.
"""

from __future__ import annotations

import argparse
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

# Past this many objects, tracing again is cheaper than looking for a change.
MAX_OBJECTS = 2000
LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
TRUSTED_PACKAGES = {"jax", "jaxlib", "numpy", "scipy", "chex", "optax", "builtins", *sys.stdlib_module_names}
SCALARS = (types.NoneType, int, float, complex, str, bytes)

Snapshot = dict[tuple[Hashable, ...], Hashable]


class Identity:
    """Compares by identity, and keeps its object alive so that the identity is not reused."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def digest(array: np.ndarray | np.generic) -> Hashable:
    return array.shape, str(array.dtype), hashlib.blake2b(array.tobytes()).digest()


def snapshot(root: object) -> Snapshot | None:
    """The state of everything that `root` can reach, by path. None if it holds a tracer or is too large."""
    found: Snapshot = {}
    seen: set[int] = set()
    pending: list[tuple[tuple[Hashable, ...], Any]] = [((), root)]
    while pending:
        path, value = pending.pop()
        if isinstance(value, jax.core.Tracer) or len(found) > MAX_OBJECTS:
            return None
        if isinstance(value, SCALARS):
            found[path] = type(value).__name__, repr(value)
        elif isinstance(value, np.ndarray | np.generic):
            found[path] = digest(value)
        elif isinstance(value, jax.Array):
            found[path] = Identity(value)
        else:
            found[path] = _label(value)
            if id(value) not in seen:
                seen.add(id(value))
                pending.extend(((*path, name), part) for name, part in _parts(value))
    return found


def changes(old: Snapshot, new: Snapshot) -> set[tuple[Hashable, ...]]:
    """The paths at which two snapshots differ."""
    return {path for path in old.keys() | new.keys() if old.get(path) != new.get(path)}


def _label(value: Any) -> Hashable:
    if isinstance(value, list | tuple | dict):
        return type(value), len(value)
    if isinstance(value, set | frozenset):
        return frozenset(value)
    if isinstance(value, types.MethodType):
        return types.MethodType
    if hasattr(type(value), "__array__"):
        # A data frame or a tensor changes in place, out of sight of its attributes.
        try:
            return digest(np.asarray(value))
        except (TypeError, ValueError, RuntimeError):
            return Identity(object())
    return Identity(value)


def _parts(value: Any) -> Iterator[tuple[Hashable, Any]]:
    if isinstance(value, list | tuple):
        yield from enumerate(value)
    elif isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, functools.partial):
        yield from (("func", value.func), ("args", value.args), ("keywords", value.keywords))
    elif isinstance(value, types.MethodType):
        yield from (("func", value.__func__), ("self", value.__self__))
    elif isinstance(value, types.FunctionType):
        yield from _variables(value)
    elif isinstance(value, type):
        if not _trusted(value):
            yield from ((name, part) for name, part in vars(value).items() if name == "__call__" or name[:2] != "__")
            yield "bases", value.__bases__
    elif isinstance(value, staticmethod | classmethod):
        yield "func", value.__func__
    elif isinstance(value, property):
        yield "getter", value.fget
    elif _is_record(value):
        yield "class", type(value)
        yield from getattr(value, "__dict__", {}).items()
        yield from ((name, getattr(value, name, None)) for name in getattr(type(value), "__slots__", ()))


def _is_record(value: Any) -> bool:
    """Whether the object's attributes are the user's own state."""
    if isinstance(value, types.SimpleNamespace | argparse.Namespace):
        return True
    return not _trusted(type(value)) and not hasattr(type(value), "__array__")


def _trusted(owner: Any) -> bool:
    return str(getattr(owner, "__module__", "")).partition(".")[0] in TRUSTED_PACKAGES


def _variables(function: types.FunctionType) -> Iterator[tuple[Hashable, Any]]:
    """A function's closure, its defaults, and the globals that it names. Installed code has constant globals."""
    variables = {"defaults": function.__defaults__, "keyword defaults": function.__kwdefaults__}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            variables[name] = cell.cell_contents
        except ValueError:  # The variable has no value yet.
            continue
    if function.__code__.co_filename.startswith(LIBRARY_FOLDERS):
        if not _trusted(function):
            yield from variables.items()
        return
    names = _names(function.__code__)
    variables |= {name: function.__globals__[name] for name in sorted(names & function.__globals__.keys())}
    for name, value in variables.items():
        yield name, value
        if isinstance(value, types.ModuleType) and value.__name__.partition(".")[0] not in TRUSTED_PACKAGES:
            yield from (((name, part), vars(value)[part]) for part in sorted(names & vars(value).keys()))


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> frozenset[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
    return frozenset(code.co_names).union(*inner)
