"""A solve outside `jit`, as the host sees it: a progress line, a time limit, and Ctrl-C.

A long compiled loop asks the host, by a callback, how many more steps it may take. It runs in another thread, so that
the caller's can draw the line and hear Ctrl-C.
"""

from __future__ import annotations

import itertools
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from numbers import Real
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")
# Seconds before the progress line appears, so that a short solve shows none, and between two drawings of it.
QUIET, REDRAW = 1.0, 0.1
UNLIMITED = 2**24
# A report takes about a millisecond. So one is made for this many numbers read, or else for this many steps.
REPORT_WORK, LONGEST_STRIDE = 2**26, 1024

_running: dict[int, Watch] = {}
_tokens = itertools.count()


class Watch:
    """One call. Its clock counts running, and not compiling."""

    def __init__(self, time_limit: Any = None) -> None:
        if time_limit is not None:
            is_number = isinstance(time_limit, Real) or getattr(time_limit, "shape", None) == ()
            if not (is_number and time_limit > 0):
                raise ValueError(f"time_limit must be a positive number of seconds, but it is {time_limit!r}.")
            time_limit = float(time_limit)
        self.left: float = math.inf if time_limit is None else time_limit  # seconds
        self.token = np.int32(next(_tokens) % 2**31)
        self._name = self._text = ""
        self._line: Any = None
        self._began = self._asked = self._steps = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        if self._line is not None:
            self._line.close()

    @property
    def is_limited(self) -> bool:
        return self.left < math.inf

    @property
    def is_over(self) -> bool:
        return self.left <= 0

    def require_unlimited(self) -> None:
        if self.is_limited:
            raise ValueError(
                "time_limit works only outside jit, vmap and grad. Limit the method's steps or rounds instead."
            )

    def show(self, text: str) -> None:
        if self._line is None:
            from tqdm import tqdm

            self._line = tqdm(
                bar_format="{desc} [{elapsed}]", disable=None, delay=QUIET, mininterval=REDRAW, leave=False
            )
        self._line.set_description_str(text, refresh=False)
        self._line.update(0)

    def lap(self, began: float, text: str) -> bool:
        """For a loop on the host: count the time since `began`, show the text, and say whether to go on."""
        self.left -= time.perf_counter() - began
        self.show(text)
        return not self.is_over

    def run(self, name: str, program: Callable[..., T], *args: Any) -> T:
        """Run a program whose loops call `allowance`, or `ask`, with this watch's token."""
        self._name, self._text, self._steps = name, name, 0.0
        self._began = self._asked = time.perf_counter()
        future: Future[T] = Future()
        placed = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else jnp.asarray(leaf), args)

        def work() -> None:
            try:
                future.set_result(jax.block_until_ready(program(*placed)))
            except BaseException as error:
                future.set_exception(error)

        _running[int(self.token)] = self
        try:
            threading.Thread(target=work).start()
            while not wait([future], REDRAW).done:
                self.show(self._text)
            if time.perf_counter() - self._began >= QUIET:
                self.show(self._text)
            return future.result()
        finally:  # After Ctrl-C the loop finds no watch, and ends.
            del _running[int(self.token)]
            self.left -= time.perf_counter() - self._began

    def _allow(self, steps: float, gap: float, eps: float) -> int:
        now = time.perf_counter()
        self._text = describe(self._name, steps, gap, eps)
        left, pace = self.left - (now - self._began), (now - self._asked) / max(steps - self._steps, 1)
        self._asked, self._steps = now, steps
        return math.ceil(min(max(left, 0) / max(pace, 1e-9), UNLIMITED))


def describe(name: str, steps: float, gap: float, eps: float) -> str:
    known = [f"{label} {number:.2g}" for label, number in (("gap", gap), ("eps", eps)) if 0 < number < math.inf]
    return ", ".join([f"{name}: round {steps:.0f}", *known])


def allowance(token: Array | None, steps: Any, gap: Any = math.inf, eps: Any = math.inf) -> Array:
    """In a compiled loop: report its progress, and learn how many more steps the time allows. 0 means stop."""
    if token is None:
        return jnp.int32(UNLIMITED)
    news = jnp.stack([jnp.asarray(number, jnp.float32) for number in (steps, gap, eps)])
    return jax.pure_callback(_answer, jax.ShapeDtypeStruct((), np.int32), token, news, vmap_method="sequential")


def now_and_then(token: Array | None, before: Array, work: int, steps: Array, *news: Array) -> Array:
    """The same for steps that each read only `work` numbers, of which a loop had taken some `before`."""
    if token is None:
        return allowance(None, steps)
    stride = min(max(REPORT_WORK // work, 1), LONGEST_STRIDE)
    is_due = (before == 0) | (steps // stride > before // stride)
    return lax.cond(is_due, lambda: allowance(token, steps, *news), lambda: allowance(None, steps))


def ask(token: Any, steps: float, gap: float = math.inf, eps: float = math.inf) -> int:
    """The same on the host."""
    watch = _running.get(int(token))
    return 0 if watch is None else watch._allow(steps, gap, eps)


def _answer(token: Array, news: Array) -> np.ndarray:
    return np.asarray(ask(np.asarray(token), *np.asarray(news).tolist()), np.int32)
