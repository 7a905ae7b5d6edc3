"""`rfpjax match`: a popular lottery over matchings, from a file of preferences."""

from __future__ import annotations

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np

from rfpjax.cli.options import LAYOUT_OPTIONS, PREFERENCE_OPTIONS, TABLE_OPTIONS
from rfpjax.cli.reading import describe
from rfpjax.cli.report import Report, names
from rfpjax.games.popular.api import popular_matching, popular_roommates
from rfpjax.io import read_capacities, read_preferences

# Chances below this are left out of the text, where they would print as zero.
SHOWN = 5e-5


def run(options: argparse.Namespace) -> Report:
    flags = {name: getattr(options, name) for name in (*TABLE_OPTIONS, *PREFERENCE_OPTIONS, *LAYOUT_OPTIONS)}
    table = read_preferences(options.file, **flags)
    agents, items = names(table.rows, len(table.values)), names(table.columns, table.values.shape[1])
    places = _capacities(options, items)
    if options.roommates:
        result = popular_roommates(table.values, eps=options.eps, key=options.seed)
    else:
        result = popular_matching(table.values, capacities=places, eps=options.eps, key=options.seed)
    fields: dict[str, Any] = {"status": result.status.name, "margin": result.margin, "agents": agents, "items": items}
    fields["probabilities"] = result.probabilities
    fields["lottery"] = [{"probability": chance, "partners": partners} for chance, partners in result.lottery]

    # A list of capacities goes by the items' order, which the user must be able to check.
    listed = {"places": [f"{item}: {n:g}" for item, n in zip(items, places, strict=True)]} if np.ndim(places) else {}
    lines, fields["reading"] = describe(table.reading, agents=agents, items=items, **listed)
    reading = "Lower ranks are better" if not options.scores else "Higher scores are better"
    zero = ", and 0 is unacceptable" if options.reject_zero or (options.scores and not options.accept_zero) else ""
    lines += [
        f"{len(agents)} agents rank {'each other' if options.roommates else f'{len(items)} items'}. {reading}{zero}."
    ]
    lines += [str(result).replace("PopularMatching: ", "status   ").replace("\n  ", "\n"), ""]
    width = max(map(len, agents))
    rows: list[tuple[Any, ...]]
    if options.draw:
        partners = result.draw(options.seed)
        fields["draw"] = partners
        rows = [
            ("agent", "item"),
            *((agent, items[j] if j >= 0 else "") for agent, j in zip(agents, partners, strict=True)),
        ]
        lines += [f"The assignment drawn with --seed {options.seed}"]
        lines += [f"  {agent:<{width}}  {item or '(unmatched)'}" for agent, item in rows[1:]]
    else:
        rows = [("agent", "item", "probability")]
        lines += ["Each agent's chances. Add --draw for one assignment."]
        for agent, chances in zip(agents, result.probabilities, strict=True):
            shares = [(items[j], float(chances[j])) for j in np.argsort(-chances, kind="stable") if chances[j] > 0]
            shares += [("", left)] if (left := 1 - float(chances.sum())) > 1e-9 else []
            rows += [(agent, *share) for share in shares]
            lines.append(
                f"  {agent:<{width}}  "
                + ", ".join(f"{item or '(unmatched)'}: {p:.4g}" for item, p in shares if p > SHOWN)
            )
    return Report(
        result.converged, "\n".join(lines), fields, rows, lambda plot: plot.lottery(result, labels=(agents, items))
    )


def _capacities(options: argparse.Namespace, items: list[str]) -> Any:
    text, sheet = options.capacities, options.capacities_sheet
    if sheet is not None and Path(text or "").suffix.lower() not in (".xlsx", ".xlsm"):
        raise ValueError("--capacities-sheet names a sheet of the workbook that --capacities gives. Give that too.")
    if text is None:
        return None
    if not Path(text).is_file() and re.fullmatch(r"-?\d+(\.\d*)?( *, *-?\d+(\.\d*)?)*", text.strip()):
        places = np.array(text.split(","), float)
        return places[0] if len(places) == 1 else places
    try:
        return read_capacities(text, items, encoding=options.encoding, sheet=sheet)
    except ValueError as error:  # The reader knows the flag only by its usual name.
        raise ValueError(str(error).replace("--sheet", "--capacities-sheet")) from None
