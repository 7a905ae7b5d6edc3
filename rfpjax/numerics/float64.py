"""Where float64 work is done."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import jax

from rfpjax.numerics.backend import accelerator_settings
from rfpjax.numerics.compat import enable_x64


@contextlib.contextmanager
def float64_on_cpu() -> Iterator[None]:
    """TPUs and Apple's GPUs have no float64, and most other GPUs are slow at it."""
    try:
        device = jax.devices("cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out, so the user has chosen the device.
        device = None
    with enable_x64(), jax.default_device(device), accelerator_settings(device is None):
        yield
