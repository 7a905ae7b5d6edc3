"""Runs cases, each in a fresh process, and appends what they measure to a file of JSON lines."""

from __future__ import annotations

import functools
import json
import multiprocessing
import statistics
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import machine

# Of a line in the results file.
FORMAT_VERSION = 1
Record = dict[str, Any]
# A record's list of games, which is stored and not printed: see `ledger`.
LEDGER = "ledger"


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


def _measure(case: Case, dtype: str) -> Record:
    import jax

    jax.config.update("jax_enable_x64", dtype == "float64")
    return {"records": list(case.function(**case.parameters)), "peak_mib": machine.peak_mib()}


def _apart(function: Callable[..., Record], *args: Any) -> Record:
    """A fresh process gives a true compile time and its own peak of memory, and leaves the device free afterwards."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


@functools.cache
def conditions() -> Record:
    return _apart(machine.describe)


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


def run(suite: str, cases: Iterable[Case], dtype: str, output: Path) -> bool:
    """Run what `output` does not hold yet, print everything, and say whether all answers were right."""
    correct = True
    for case in cases:
        identity = {"suite": suite, "case": case.function.__name__, "dtype": dtype, "parameters": case.parameters}
        stored = (old for old in load(output) if all(old.get(key) == identity[key] for key in identity))
        line = next(filter(is_current, stored), None)
        if line is None:
            line = {"version": FORMAT_VERSION} | identity | _apart(_measure, case, dtype) | conditions()
            unfinished = output.exists() and output.read_bytes()[-1:] not in (b"", b"\n")
            with output.open("a") as file:
                file.write("\n" * unfinished + json.dumps(line, default=lambda value: value.tolist()) + "\n")
        print(f"{suite} {line['case']} {show(case.parameters)} peak_mib={line['peak_mib'] or 0:.0f}")
        for record in line["records"]:
            print(f"    {show(record)}", flush=True)
            correct &= bool(record.get("correct", True))
    return correct


def show(record: Record) -> str:
    return " ".join(
        f"{key}={value:.3g}" if isinstance(value, float) else f"{key}={value}"
        for key, value in record.items()
        if key != LEDGER
    )
