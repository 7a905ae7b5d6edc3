"""What moved between JAX 0.7.2, the oldest that is supported, and the newest."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

import jax
import jaxlib
from jax import lax
from jax.extend.core import Jaxpr


def _find(name: str, *modules: str) -> Any:
    """The attribute, from the first module that has it."""
    return next(getattr(module, name) for module in map(importlib.import_module, modules) if hasattr(module, name))


# `with enable_x64():` or `with enable_x64(False):`
enable_x64: Callable[..., AbstractContextManager[Any]] = _find("enable_x64", "jax", "jax.experimental")
# The sharding of an array that one device holds whole.
on_one_device: Callable[[Any], Any] = getattr(jax.sharding, "make_single_device_sharding", None) or _find(
    "SingleDeviceSharding", "jax.sharding"
)
# The jaxprs among an equation's parameters.
jaxprs_in_params: Callable[[Mapping[str, Any]], Iterator[Any]] = _find(
    "jaxprs_in_params", "jax.extend.core", "jax.core"
)
# XLA's options for a CPU program that is worth little optimising. They halve its compiling, or less from jaxlib 0.11.
QUICK_COMPILE: dict[str, Any] = {"xla_backend_optimization_level": 1}
if tuple(map(int, jaxlib.__version__.split(".")[:2])) < (0, 11):
    QUICK_COMPILE["xla_cpu_use_fusion_emitters"] = False


def open_jaxpr(code: Any) -> Any:
    """The code without its constants' values. From JAX 0.12 the two are one class."""
    return code if isinstance(code, Jaxpr) else code.jaxpr


def varying_axes(aval: Any) -> frozenset[str]:
    """Inside `shard_map`, the axes of the mesh over which a value differs."""
    kind = getattr(aval, "manual_axis_type", None)
    return getattr(aval, "vma", frozenset()) if kind is None else kind.varying


def with_varying_axes(aval: Any, axes: frozenset[str]) -> Any:
    kind = getattr(aval, "manual_axis_type", None)
    return aval.update(vma=axes) if kind is None else aval.update(manual_axis_type=kind.update(varying=axes))


def no_check_of_varying() -> AbstractContextManager[Any]:
    """What `shard_map(check_vma=False)` sets, which has no public name."""
    return importlib.import_module("jax._src.config")._check_vma(False)


def vary(array: Any, axes: tuple[str, ...]) -> Any:
    if not axes:
        return array
    return lax.pcast(array, axes, to="varying") if hasattr(lax, "pcast") else lax.pvary(array, axes)  # type: ignore[attr-defined]
