"""Runs cases, each in a fresh process, and appends what they measure to a file of JSON lines."""

from __future__ import annotations

import functools
import json
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import machine

# Of a line in the results file.
FORMAT_VERSION = 1
Record = dict[str, Any]
# A record's list of games, which is stored and not printed: see `ledger`.
LEDGER = "ledger"
# The most that a process may take to find its devices, and to give them back.
START_SECONDS, EXIT_SECONDS = 120, 5


class Settings(NamedTuple):
    """The flags. None leaves the choice to the suite."""

    sizes: list[int] | None
    batch: int | None
    dtype: str
    seeds: int | None
    quick: bool

    def pick_sizes(self, usual: list[int]) -> list[int]:
        return self.sizes or (usual[:1] if self.quick else usual)

    def pick_batch(self, usual: int) -> int:
        return self.batch or (min(usual, 8) if self.quick else usual)

    def pick_seeds(self, usual: int) -> int:
        return self.seeds or (min(usual, 2) if self.quick else usual)


class Case(NamedTuple):
    """`function(**parameters)` gives records. One with `"correct": False` fails the run."""

    function: Callable[..., Iterable[Record]]
    parameters: Record
    limit: float | None = None  # seconds, after which it is stopped, and fails the run


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    import jax

    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def warm(call: Callable[[], Any], repeats: int = 3) -> tuple[Any, Record]:
    """The result, the median warm time, and what the first call took beyond that. With no repeats, its own time."""
    return side_by_side(call, repeats=repeats)[0]


def side_by_side(*calls: Callable[[], Any], repeats: int) -> list[tuple[Any, Record]]:
    """`warm` for each call. They take turns, so that a change in the machine's load falls on all alike."""
    firsts = [timed(call) for call in calls]
    rounds = [[timed(call)[1] for call in calls] for _ in range(repeats)] or [[first for _, first in firsts]]
    medians = map(statistics.median, zip(*rounds, strict=True))
    return [
        (result, {"seconds": seconds, "compile_seconds": max(first - seconds, 0)})
        for (result, first), seconds in zip(firsts, medians, strict=True)
    ]


def peer(name: str, measure: Callable[[], Record]) -> Record:
    """A contestant's record. One that is not installed is reported as skipped."""
    try:
        return {"contestant": name} | measure()
    except ImportError as error:
        return {"contestant": name, "skipped": f"{error.name} is not installed"}


def _send(connection: Any, case: Case, dtype: str) -> None:
    import jax

    jax.config.update("jax_enable_x64", dtype == "float64")
    for record in case.function(**case.parameters):
        connection.send(json.dumps(record, default=lambda value: value.tolist()))
    connection.send(json.dumps(machine.peak_mib()))


def _apart(case: Case, dtype: str) -> Record:
    """A fresh process gives a true compile time and its own peak of memory, and leaves the device free afterwards.

    If it fails or passes its limit, the records that it had given are kept, and `stopped` says why.
    """
    context, records, began = multiprocessing.get_context("spawn"), [], time.perf_counter()
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(theirs, case, dtype))
    process.start()
    theirs.close()
    try:
        while ours.poll(None if case.limit is None else max(case.limit - (time.perf_counter() - began), 0)):
            if not isinstance(message := json.loads(ours.recv()), dict):
                process.join(EXIT_SECONDS)
                return {"records": records, "peak_mib": message}
            records.append(message)
        cause = f"it passed its limit of {case.limit:.0f} s"
    except EOFError:
        process.join()
        cause = f"its process ended with the code {process.exitcode}"
    finally:
        process.kill()
        process.join()
    return {"records": records, "peak_mib": None, "stopped": cause}


def _describe() -> Iterator[Record]:
    yield machine.describe()


@functools.cache
def conditions() -> Record:
    found = _apart(Case(_describe, {}, START_SECONDS), "float32")
    if "stopped" in found:
        raise SystemExit(f"JAX could not be started: {found['stopped']}.")
    return found["records"][0]


def is_current(line: Record) -> bool:
    """Whether a line was measured on this device with this code, as far as the line says."""
    return all(line.get(key, value) == value for key, value in conditions().items())


def load(path: Path) -> list[Record]:
    """The finished cases. A line that an interruption cut short is left out."""
    lines = []
    for text in path.read_text().splitlines() if path.exists() else []:
        try:
            lines.append(json.loads(text))
        except ValueError:
            continue
    return lines


def run(suite: str, cases: Iterable[Case], dtype: str, output: Path) -> list[Record]:
    """Run what `output` does not hold yet, print everything, and give a line for each case."""
    lines = []
    for case in cases:
        identity = {"suite": suite, "case": case.function.__name__, "dtype": dtype, "parameters": case.parameters}
        stored = (old for old in load(output) if all(old.get(key) == identity[key] for key in identity))
        line = next((old for old in stored if is_current(old) and "stopped" not in old), None)
        if line is None:
            line = {"version": FORMAT_VERSION} | identity | _apart(case, dtype) | conditions()
            unfinished = output.exists() and output.read_bytes()[-1:] not in (b"", b"\n")
            with output.open("a") as file:
                file.write("\n" * unfinished + json.dumps(line, default=lambda value: value.tolist()) + "\n")
        print(f"{suite} {line['case']} {show(case.parameters)} peak_mib={line['peak_mib'] or 0:.0f}")
        for record in line["records"]:
            print(f"    {show(record)}", flush=True)
        if "stopped" in line:
            print(f"    STOPPED: {line['stopped']}", flush=True)
        lines.append(line)
    return lines


def is_correct(line: Record) -> bool:
    return "stopped" not in line and all(record.get("correct", True) for record in line["records"])


def show(record: Record) -> str:
    return " ".join(
        f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in record.items()
        if key != LEDGER
    )
