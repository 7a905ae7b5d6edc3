"""The main jobs on a GPU or TPU, and then on its host's CPU, within eight minutes. It needs no peer and no network."""

from __future__ import annotations

import functools
import time
from collections.abc import Iterator

import jax
import numpy as np

from benchmarks import harness
from benchmarks.games.jobs import JOBS
from benchmarks.harness import Case, Record, Settings, timed
from rfpjax.numerics import backend

# Seconds for the whole suite, and at most for one job.
WHOLE, EACH = 450, 120
# A job always leaves this many seconds for each that follows it.
RESERVED = 15
# A warm time is the median of up to three calls, or of fewer if they pass this many seconds.
WARM_SECONDS = 3


def cases(settings: Settings) -> Iterator[Case]:
    """The device goes first, so that a slow host costs only its own figures."""
    if harness.conditions()["device"] == "cpu":
        print("No accelerator was found. Small cases run on the CPU under the accelerator's settings, to check them.")
        print("Their times say nothing of a GPU or TPU.")
        places = ["cpu with an accelerator's settings"]
    else:
        places = ["accelerator", "host"]
    names = ["matrices"] if settings.quick else list(JOBS)
    runs, began = [(place, name) for place in places for name in names], time.perf_counter()
    for index, (place, name) in enumerate(runs):
        sizes = JOBS[name][1]
        size = sizes.small if settings.quick or len(places) == 1 else sizes.on_host if place == "host" else sizes.full
        left = WHOLE - (time.perf_counter() - began) - RESERVED * (len(runs) - index - 1)
        yield Case(job, {"name": name, "size": size, "on": place}, min(EACH, left))


def job(name: str, size: int, on: str) -> Iterator[Record]:
    """The data is on the device before the clock starts. The first call is judged, and reported, before any other."""
    if on == "host":
        jax.config.update("jax_platforms", "cpu")
    with backend.accelerator_settings(on != "host"):
        chosen = JOBS[name][0](size)
        call = functools.partial(chosen.call, *jax.block_until_ready(jax.device_put(chosen.arrays)))
        result, first = timed(call)
        yield {"first_seconds": first} | chosen.judge(result)
        del result
        times = [timed(call)[1]]
        while len(times) < 3 and sum(times) < WARM_SECONDS:
            times.append(timed(call)[1])
    seconds, peak = float(np.median(times)), (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    yield {"seconds": seconds, "seconds_a_game": seconds / chosen.games} | ({"device_mib": peak >> 20} if peak else {})


def summary(lines: list[Record]) -> str:
    """A table in Markdown, with a row for each job."""
    found = {
        (line["parameters"]["name"], line["parameters"]["on"] == "host"): functools.reduce(
            dict.__or__, line["records"], line | line["parameters"]
        )
        for line in lines
    }
    rows = [["Job", "Size", "Right", "First call", "Warm", "Memory", "The host's CPU", "Times faster"], ["---"] * 8]
    for name, own in ((name, own) for (name, is_host), own in found.items() if not is_host):
        host = found.get((name, True), {})
        gain = host.get("seconds_a_game", np.nan) / own.get("seconds_a_game", np.nan)
        verdict = {True: "yes", False: "NO", None: "stopped"}[own.get("correct")]
        memory = own.get("device_mib") or own["peak_mib"] or np.nan
        seconds = (own.get("first_seconds", np.nan), own.get("seconds", np.nan), gain * own.get("seconds", np.nan))
        first, warm, on_host = (f"{each:.3g} s" for each in seconds)
        cells = [f"{own['size']:,}", verdict, first, warm, f"{memory:,.0f} MiB", on_host, f"{gain:.3g}"]
        rows.append([name, *("" if cell.startswith("nan") else cell for cell in cells)])
    where = f"On {lines[0]['device']} ({lines[0]['parameters']['on']}), beside {lines[0]['cores']} cores"
    return "\n".join([f"{where}, with JAX {lines[0]['jax']}:\n", *(f"| {' | '.join(row)} |" for row in rows)])
