"""Draws a results file."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import Record


def draw(lines: list[Record], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rows = [{"suite": line["suite"]} | line["parameters"] | record for line in lines for record in line["records"]]
    oracle = [row for row in rows if row["suite"] == "oracle" and "gap" in row and "seconds" in row]
    matrix = [row for row in rows if row["suite"] == "matrix" and "seconds_a_game" in row]
    panels = [
        ("Simplices behind Oracle, gap 1e-2", [row for row in oracle if row["gap"] == 1e-2], "size", "seconds"),
        ("Simplices behind Oracle, 10+10", [row for row in oracle if row["size"] == 10], "gap", "seconds"),
        ("Matrix games, gap 1e-4 (dotted: under 90% solved)", matrix, "size", "seconds_a_game"),
    ]
    figure = Figure((13, 4.2), layout="constrained")
    for axes, (title, chosen, across, up) in zip(figure.subplots(1, 3), panels, strict=True):
        series = defaultdict(list)
        for row in chosen:
            series[row["contestant"]].append((row[across], row[up], row.get("solved", 1)))
        for name, points in series.items():
            x, y, solved = np.array(sorted(points)).T
            axes.loglog(x, y, "o-" if solved.min() >= 0.9 else "o:", label=name, ms=4)
            if name == "Annealed" and len(x) > 2:
                print(f"{title}: seconds grow as {across}^{np.polyfit(np.log(x), np.log(y), 1)[0]:.2f}")
        axes.set(xlabel=across, ylabel=up.replace("_", " "))
        axes.set_title(title, fontsize=10)
        if series:
            axes.legend(fontsize=7)
    figure.savefig(folder / "benchmarks.png", dpi=100)
