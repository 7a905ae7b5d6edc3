"""How a file was read. The output begins with it, so that a wrong reading is seen before the answer is."""

from __future__ import annotations

from typing import Any

from rfpjax.io import Reading
from rfpjax.io.files import few

LAYOUTS = {
    "grid": "the cells are numbers",
    "choices": "a column for each choice, whose cells name the items",
    "list": "a ranked list of items in one cell",
    "long": "a row for each agent and item",
    "array": "a NumPy array",
    "gambit": "a Gambit game, with the first player on the rows",
    "preflib": "PrefLib orders",
    "rows": "the costs, and then each element's sets",
    "columns": "each set's cost and elements",
}
SHOWN_NAMES, SHOWN_LETTERS = 6, 40


def describe(reading: Reading, **lists: list[str]) -> tuple[list[str], dict[str, Any]]:
    """Lines of text, and the same for JSON. Each of `lists` is shown by its first few names."""
    meaning = LAYOUTS[reading.layout]
    if reading.layout == "grid" and "items" in lists:
        meaning = "a row for each agent and a column for each item"
    if reading.layout in ("grid", "choices", "list", "long"):
        meaning += f", with the header on line {reading.header_line}" if reading.header_line else ", with no header"
    lines = {"layout": f"{reading.layout}: {meaning}"}
    lines |= {side: few(list(map(_short, names)), SHOWN_NAMES) for side, names in lists.items()}
    if reading.name_columns:
        lines[next(iter(lists))] += f" (from {' and '.join(map(_short, reading.name_columns))})"
    if reading.ignored_columns:
        lines["ignored"] = ", ".join(map(_short, reading.ignored_columns))
    if reading.skipped_lines:
        lines["skipped"] = f"line{'s' * (len(reading.skipped_lines) > 1)} {few(reading.skipped_lines)}"
    fields = reading._asdict() | {side: names[:SHOWN_NAMES] for side, names in lists.items()}
    return [f"{name:<8} {line}" for name, line in lines.items()] + [""], fields


def _short(name: str) -> str:
    name = name if len(name) <= SHOWN_LETTERS else name[: SHOWN_LETTERS - 1] + "…"
    return f'"{name}"' if "," in name else name
