"""What a measurement depends on, beside its case: the device, the versions and the code."""

from __future__ import annotations

import hashlib
import importlib.metadata
import os
import platform
import sys
from pathlib import Path
from typing import Any

PACKAGES = ("jax", "jaxlib", "numpy", "scipy", "highspy", "optax", "blackjax", "hopsy", "mpax", "nashpy", "dsp-cvxpy")


def describe() -> dict[str, Any]:
    """A package that is not installed has the version None."""
    import jax

    import rfpjax

    sources = sorted(Path(rfpjax.__file__).parent.rglob("*.py"))
    return {
        "device": jax.devices()[0].device_kind,
        "devices": jax.device_count(),
        "processor": _processor(),
        "cores": os.cpu_count(),
        "python": platform.python_version(),
        "rfpjax": rfpjax.__version__,
        "source": hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12],
        **{name: _version(name) for name in PACKAGES},
    }


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor() or platform.machine())


def peak_mib() -> float | None:
    """The most memory that this process has held."""
    if sys.platform == "win32":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
