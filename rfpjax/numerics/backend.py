"""Whether code is shaped for an accelerator or for a CPU. Both shapes run anywhere, and give equally good answers.

An accelerator pays for each kernel that it launches, and waits for the host at each loop test or branch that depends on
data. A CPU pays for arithmetic, and needs work-arounds for its LAPACK.
"""

from __future__ import annotations

from contextlib import AbstractContextManager

import jax

# JAX keys its caches by this, so code that was traced in one shape is never reused for the other.
_chosen = jax.make_user_context(None)


def on_accelerator() -> bool:
    """Whether the accelerator's settings are on. Read it while tracing."""
    return jax.default_backend() != "cpu" if _chosen.value is None else _chosen.value


def accelerator_settings(on: bool = True) -> AbstractContextManager[None]:
    """A context that turns the accelerator's settings on or off for this thread, whatever the device."""
    return _chosen(bool(on))
