"""Draws a results file, and fits how the time grows."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import Record

# From this size up, the work outweighs the fixed cost of a call.
LARGE = 20
# A contestant that solves fewer of its games than this is drawn hollow: its time is a lower bound.
SOLVED = 0.9


def draw(lines: list[Record], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    oracle, matrix = _rows(lines, "oracle", "seconds"), _rows(lines, "matrix", "seconds_a_game")
    panels = [
        ("Simplices behind Oracle, gap 1e-4", _with(oracle, gap=1e-4), "size", "seconds"),
        ("Simplices behind Oracle, 10+10", _with(oracle, size=10), "gap", "seconds"),
        ("Matrix games, gap 1e-4", matrix, "size", "seconds_a_game"),
    ]
    figure = Figure((13, 4.6), layout="constrained")
    for axes, (title, rows, across, up) in zip(figure.subplots(1, 3), panels, strict=True):
        _panel(axes, rows, across, up)
        axes.set_title(title, fontsize=10)
    figure.supxlabel("Hollow: the gap was not reached in that time", fontsize=8)
    figure.savefig(folder / "benchmarks.png", dpi=100)
    for sentence in growth(oracle):
        print(sentence)


def _rows(lines: list[Record], suite: str, field: str) -> list[Record]:
    """The suite's records that hold the field. Of two that measure the same thing, the later counts."""
    rows = [line["parameters"] | record for line in lines if line["suite"] == suite for record in line["records"]]
    return list({(row["contestant"], row["size"], row.get("gap")): row for row in rows if field in row}.values())


def _with(rows: list[Record], **wanted: Any) -> list[Record]:
    return [row for row in rows if all(row.get(key) == value for key, value in wanted.items())]


def _reached(row: Record) -> bool:
    return row.get("reached", True) and row.get("solved", 1) >= SOLVED


def _panel(axes: Any, rows: list[Record], across: str, up: str) -> None:
    series = defaultdict(list)
    for row in rows:
        series[row["contestant"]].append((row[across], row[up], _reached(row)))
    for name, points in series.items():
        x, y, reached = np.array(sorted(points)).T
        (line,) = axes.loglog(x, y, "o-", label=name, ms=5)
        axes.plot(x[reached == 0], y[reached == 0], "o", color=line.get_color(), mfc="white", ms=5)
    axes.set(xlabel=across, ylabel=up.replace("_", " "))
    axes.tick_params(which="minor", labelbottom=False)
    if series:
        axes.legend(fontsize=7, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, frameon=False)


def growth(oracle: list[Record]) -> list[str]:
    """Least-squares exponents on log-log axes: in the dimension at a gap of 1e-4, and in 1/gap at each size."""
    sentences = []
    for name in ("Annealed", "ellipsoid"):
        rows = [row for row in _with(oracle, contestant=name) if _reached(row)]
        fine = _with(rows, gap=1e-4)
        fits = [("all sizes", "size", fine), (f"sizes from {LARGE}", "size", [r for r in fine if r["size"] >= LARGE])]
        fits += [(f"size {size}", "gap", _with(rows, size=size)) for size in sorted({row["size"] for row in rows})]
        for where, across, chosen in fits:
            if len(chosen) > 1:
                slope = np.polyfit(*np.log([(row[across], row["seconds"]) for row in chosen]).T, 1)[0]
                power = f"dimension^{slope:.2f}" if across == "size" else f"(1/gap)^{-slope:.2f}"
                sentences.append(f"{name}, {where}: seconds grow as {power}")
    return sentences
