"""Counts what a program asks of a device: the kernels that it compiles to, and those that one call runs."""

from __future__ import annotations

import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import jax

from benchmarks.harness import Record

# A CPU would run a whole small loop as one kernel, which an accelerator cannot.
EVERY_KERNEL = {"xla_disable_hlo_passes": "small-while-loop-hoisting"}
CONTROL = {"while", "conditional", "call"}
INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = .*? ([a-z][a-z-]*)\((.*)")


def fused(compiled: Any) -> int:
    """The fused kernels in the compiled text. The time to compile follows their number."""
    return compiled.as_text().count("fusion(")


def runs(compiled: Any, *args: Any) -> Counter[str]:
    """How often one call runs each instruction, from the CPU's profile. Nothing else may be running."""
    with tempfile.TemporaryDirectory() as folder:
        options = jax.profiler.ProfileOptions()
        options.python_tracer_level = 0
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(compiled(*args))
        (path,) = Path(folder).rglob("*.xplane.pb")
        profile = jax.profiler.ProfileData.from_file(str(path))
        return Counter(event.name for plane in profile.planes for line in plane.lines for event in line.events)


def executed(compiled: Any, *args: Any) -> Record:
    """The kernels and copies that one call runs, and its waits: the branches and loop tests that depend on data."""
    counts, totals = runs(compiled, *args), Counter[str]()
    tests: dict[str, int] = {}  # how often each computation ran, judged by its root
    open_loops, computation = [], ""
    for line in compiled.as_text().splitlines():
        if line.endswith("{") and not line.startswith(" "):
            computation = line.removeprefix("ENTRY ").split()[0]
        if not (match := INSTRUCTION.match(line)):
            continue
        name, operation, rest = match.groups()
        if operation not in CONTROL:
            totals["copies" if operation == "copy" else "kernels"] += counts[name]
        if operation == "conditional":
            totals["waits"] += counts[name]
        if operation == "while" and "known_trip_count" not in rest:
            open_loops += re.findall(r"condition=(%[^,\s]+)", rest)
        if line.lstrip().startswith("ROOT"):
            tests[computation] = counts[name]
    totals["waits"] += sum(tests[condition] for condition in open_loops)
    return {kind: totals[kind] for kind in ("kernels", "copies", "waits")}
