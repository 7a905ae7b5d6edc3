"""`rfpjax cover`: a set cover and its bound, from an OR-Library file."""

from __future__ import annotations

import argparse
import textwrap
from typing import Any

import numpy as np

from rfpjax import submodular
from rfpjax.cli.reading import LAYOUTS
from rfpjax.cli.report import Report
from rfpjax.games.cover.api import submodular_cover
from rfpjax.io import orlibrary


def run(options: argparse.Namespace) -> Report:
    costs, incidence, layout = orlibrary.parse(options.file, options.encoding, options.layout)
    result = submodular_cover(submodular.weights(costs), incidence, eps=options.eps, key=options.seed)
    chosen = np.flatnonzero(result.cover) + 1
    lines = [
        f"layout  {layout}: {LAYOUTS[layout]}",
        f"{incidence.shape[0]} elements and {len(costs)} sets.",
        f"status  {result.status.name}. {result.status.advice}",
        f"value   {result.upper:.9g} for the relaxation, proven to lie in [{result.lower:.9g}, {result.upper:.9g}]",
        f"cover   {len(chosen)} sets at a cost of {result.cover_cost:.9g}. None costs less than {result.lower:.9g}.",
        textwrap.fill(" ".join(map(str, chosen)), 100, initial_indent="sets    ", subsequent_indent=" " * 8),
    ]
    fields: dict[str, Any] = {
        "status": result.status.name,
        "value": result.upper,
        "lower": result.lower,
        "upper": result.upper,
    }
    fields |= {"gap": result.gap, "x": result.x, "cover": chosen, "cover_cost": result.cover_cost}
    fields["reading"] = {"layout": layout, "elements": incidence.shape[0], "sets": len(costs)}
    columns = range(1, len(costs) + 1), costs.tolist(), result.x.tolist(), result.cover.astype(int).tolist()
    rows = [("set", "cost", "fraction", "chosen"), *zip(*columns, strict=True)]
    return Report(result.converged, "\n".join(lines), fields, rows, lambda plot: plot.cover(result))
