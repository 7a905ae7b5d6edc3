"""What moved between JAX 0.7.2, the oldest that is supported, and the newest."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any


def _find(name: str, *modules: str) -> Any:
    """The attribute, from the first module that has it."""
    return next(getattr(module, name) for module in map(importlib.import_module, modules) if hasattr(module, name))


# `with enable_x64():` or `with enable_x64(False):`
enable_x64: Callable[..., AbstractContextManager[Any]] = _find("enable_x64", "jax", "jax.experimental")
# The jaxprs among an equation's parameters.
jaxprs_in_params: Callable[[Mapping[str, Any]], Iterator[Any]] = _find(
    "jaxprs_in_params", "jax.extend.core", "jax.core"
)
