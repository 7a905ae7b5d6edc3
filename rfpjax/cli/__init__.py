"""The `rfpjax` command. Only the chosen subcommand imports JAX."""

from __future__ import annotations

import contextlib
import importlib
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Sequence

from rfpjax.cli.options import parser

CONVERGED, NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = parser().parse_args(arguments)
    notes: list[str] = []

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in notes:
            notes.append(str(message))
            print(f"rfpjax: note: {message}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            warnings.filterwarnings("always", module="rfpjax")
            with _progress(options.command):
                from rfpjax.cli import cache, report

                report.check_destinations(options)
                cache.configure()
                result = importlib.import_module(f"rfpjax.cli.{options.command}").run(options)
            report.deliver(result._replace(fields=result.fields | {"notes": notes}), options)
    except (ValueError, MemoryError) as error:
        print(f"rfpjax: {str(error) or 'out of memory. Try a smaller problem.'}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
    return CONVERGED if result.converged else NOT_CONVERGED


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
