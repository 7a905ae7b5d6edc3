"""The `rfpjax` command. Only the chosen subcommand imports JAX."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

from rfpjax.cli.options import parser

CONVERGED, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    try:
        with warnings.catch_warnings(), _progress(options.command):
            warnings.showwarning = lambda message, *_, **__: print(f"rfpjax: note: {message}", file=sys.stderr)
            from rfpjax.cli import report

            report.check_destinations(options)
            _use_compilation_cache()
            result = importlib.import_module(f"rfpjax.cli.{options.command}").run(options)
        report.deliver(result, options)
    except (ValueError, MemoryError) as error:
        print(f"rfpjax: {str(error) or 'out of memory. Try a smaller problem.'}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    return CONVERGED if result.converged else NOT_CONVERGED


def _use_compilation_cache() -> None:
    """Keep compiled programs between runs, unless the user has chosen a place for them."""
    import jax

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):  # Without a cache, a run is only slower.
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rfpjax"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@contextlib.contextmanager
def _progress(command: str) -> Iterator[None]:
    """On a terminal, show the seconds spent. A compiled solve cannot report from inside."""
    done, start = threading.Event(), time.monotonic()

    def tick() -> None:
        while not done.wait(1):
            print(
                f"rfpjax {command}: compiling and solving, {time.monotonic() - start:.0f} s\r", end="", file=sys.stderr
            )
        print("\033[K", end="", file=sys.stderr, flush=True)

    ticker = threading.Thread(target=tick if sys.stderr.isatty() else None, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
