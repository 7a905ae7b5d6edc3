"""A solve outside `jit`, as the host sees it: a progress line, a time limit, and Ctrl-C.

Every long loop asks between its steps whether it may go on. A loop on the host asks the `Watch` itself. A compiled one
asks `allows` in its condition, and `tracing.chunks` then runs it a few turns at a time, and asks in between.
"""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from numbers import Real
from typing import Any, Self

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import mlir

# Seconds before the progress line appears, so that a short solve shows none, and between two drawings of it.
QUIET, REDRAW = 1.0, 0.1


class Watch:
    """One call. Its clock counts running, and not compiling."""

    def __init__(self, time_limit: Any = None) -> None:
        if time_limit is not None:
            is_number = isinstance(time_limit, Real) or getattr(time_limit, "shape", None) == ()
            if not (is_number and time_limit > 0):
                raise ValueError(f"time_limit must be a positive number of seconds, but it is {time_limit!r}.")
        self._left = math.inf if time_limit is None else float(time_limit)
        self._since: float | None = None
        self._began = 0.0  # when a loop first asked
        self._line: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._line is not None:
            self._line.close()

    @property
    def left(self) -> float:
        """Seconds."""
        return self._left if self._since is None else self._left - (time.perf_counter() - self._since)

    @property
    def is_limited(self) -> bool:
        return self._left < math.inf

    @property
    def is_running(self) -> bool:
        return self._since is not None

    @property
    def is_over(self) -> bool:
        return self.left <= 0

    def require_unlimited(self, where: str = "outside jit, vmap and grad") -> None:
        if self.is_limited:
            raise ValueError(f"time_limit works only {where}. Limit the method's steps or rounds instead.")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """The clock runs in this context."""
        self._since = time.perf_counter()
        try:
            yield
        finally:
            self._left, self._since = self.left, None

    def allows(self, text: str) -> bool:
        """Show the text as the progress, and say whether there is time for another step."""
        now = time.perf_counter()
        self._began = self._began or now
        if now - self._began >= QUIET:
            from tqdm import tqdm

            if self._line is None:
                self._line = tqdm(bar_format="{desc}", disable=None, mininterval=REDRAW, leave=False)
            self._line.set_description_str(f"{text} [{tqdm.format_interval(now - self._began)}]", refresh=False)
            self._line.update(0)
        return not self.is_over


def describe(name: str, steps: float, gap: float = math.inf, eps: float = math.inf) -> str:
    known = [f"{label} {number:.2g}" for label, number in (("gap", gap), ("eps", eps)) if 0 < number < math.inf]
    return ", ".join([f"{name}: round {steps:.0f}", *known])


# It gives its first operand, and only marks a loop as watched. The second is the progress: the steps, gap and eps.
report = Primitive("report_progress")
report.def_impl(lambda allowance, _: allowance)
report.def_abstract_eval(lambda allowance, _: allowance)
mlir.register_lowering(report, lambda _, allowance, __: [allowance])


def allows(allowance: Array | None, steps: Any, gap: Any = math.inf, eps: Any = math.inf) -> Array | bool:
    """For the condition of a `while_loop`: whether there is time for another step. The first is always allowed.

    `allowance` is how many more steps the time allows, as `tracing.chunks` gives it, or None if nobody watches.
    """
    if allowance is None:
        return True
    progress = jnp.stack([jnp.asarray(number, jnp.float32) for number in (steps, gap, eps)])
    return (report.bind(allowance, progress) > 0) | (steps == 0)
