"""Each item's number of places."""

from __future__ import annotations

import numpy as np

from rfpjax.io.files import few, note
from rfpjax.io.tables.cells import Cell, Grid, Kind, label, rectangle
from rfpjax.io.tables.grid import decimal_mark
from rfpjax.io.tables.words import PLACES


def by_name(grid: Grid, items: list[str], decimal: str | None) -> np.ndarray | None:
    """Find the column, or else the row, that names the items, and the one beside it with their places.

    None if the file is one line of numbers, or names no item.
    """
    rows, _ = rectangle(grid.rows)
    wanted, sides = set(items), [list(map(list, zip(*rows, strict=True))), rows]
    found = [(lines, line) for lines in sides for line in lines if _beside(lines, line, wanted)]
    if not found:
        return None
    lines, line = max(found, key=lambda pair: len(wanted & set(map(label, pair[1]))))
    counts = _beside(lines, line, wanted)
    headed = [own for own in counts if any(cell.is_word and PLACES.search(cell.text) for cell in own)]
    if len(headed or counts) > 1:
        raise ValueError("several columns could hold the places. Head one of them `Places`, or delete the others.")
    pairs = [pair for pair in zip(line, (headed or counts)[0], strict=True) if pair[0].text]
    mark = decimal or decimal_mark((cell for _, cell in pairs), grid.delimiter)
    places, unchosen = {}, []
    for name, cell in pairs:
        item = name.text if name.text in wanted else label(name)
        count = cell.number(mark)
        if item in places:
            raise ValueError(f"{name.place}: {item!r} has a capacity twice. Remove one.")
        if item in wanted and count is None:
            raise ValueError(f"{cell.place}: {cell.text!r:.40} is not a number of places for {item!r}.")
        if item in wanted:
            places[item] = count
        elif count is not None:
            unchosen.append(item)
    if missing := [repr(item) for item in items if item not in places]:
        others = f" It does list {few(list(map(repr, unchosen)))}." * bool(unchosen)
        raise ValueError(f"there is no capacity for {few(missing)}. The names must match exactly.{others}")
    if unchosen:
        note(f"nobody chose {few(unchosen)}, whose places stay empty.")
    return np.array([places[item] for item in items], float)


def _beside(lines: list[list[Cell]], line: list[Cell], items: set[str]) -> list[list[Cell]]:
    """The other lines that have numbers where this one names items."""
    named = [k for k, cell in enumerate(line) if cell.text in items or label(cell) in items]
    # Numbers name the items only if they name most of them.
    if all(line[k].kind == Kind.NUMBER for k in named) and 2 * len(named) <= len(items):
        return []
    return [
        own for own in lines if own is not line and 2 * sum(own[k].kind == Kind.NUMBER for k in named) >= len(named)
    ]
