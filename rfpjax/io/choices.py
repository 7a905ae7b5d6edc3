"""Preferences as lists: a row for each agent, and the items' names under headings such as `1st choice`."""

from __future__ import annotations

import re

import numpy as np

from rfpjax.io import numbers
from rfpjax.io.files import require_size
from rfpjax.io.grid import Cell, Grid
from rfpjax.io.table import Table

ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth", "tenth")
WORD = r"(?:choice|pref|preference|pick|wish)"
HEADING = re.compile(rf"(?i)(\d+)(?:st|nd|rd|th|\.)[ _]?{WORD}?|({'|'.join(ORDINALS)})[ _]{WORD}|{WORD}[ _]?#?(\d+)")


def _rank(cell: Cell) -> int | None:
    match = HEADING.fullmatch(cell.text) if cell.is_word else None
    return None if not match else ORDINALS.index(match[2].lower()) + 1 if match[2] else int(match[1] or match[3])


def interpret(grid: Grid, roommates: bool) -> Table | None:
    """The ranks, or None if no header names the choices."""
    rows = [row for row in grid.rows if any(cell.text for cell in row)]
    start = next((i for i, row in enumerate(rows) if any(_rank(cell) == 1 for cell in row)), None)
    if start is None or any(cell.is_number for row in rows[:start] for cell in row):
        return None
    ranks = {cell.column: rank for cell in rows[start] if (rank := _rank(cell))}
    body = rows[start + 1 :]
    others = sorted({cell.column for row in body for cell in row if cell.text} - ranks.keys())
    if not body or len(others) > 1 or any(column > min(ranks) for column in others):
        raise ValueError(
            f"line {rows[start][0].line} heads lists of choices. Below it keep one row for each agent, with at most "
            "one column of names before the choices."
        )
    agents = [next((cell.text for cell in row if cell.column == others[0]), "") for row in body] if others else None
    lists = [[cell for cell in row if cell.column in ranks and not numbers.is_missing(cell.text)] for row in body]
    named = list(dict.fromkeys(cell.text for cells in lists for cell in cells))
    items = (agents or [str(i + 1) for i in range(len(body))]) if roommates else named
    if len({item.casefold() for item in named}) < len(named):
        raise ValueError(
            f"choices differ only in letter case among {sorted(named, key=str.casefold)!r:.200}. Use one spelling."
        )
    require_size(len(body), len(items))
    places, values = {item: j for j, item in enumerate(items)}, np.full((len(body), len(items)), np.nan)
    for row, cells in zip(values, lists, strict=True):
        for cell in cells:
            if cell.text not in places:
                raise ValueError(f"{cell.place}: {cell.text!r} is not one of the agents. The names must match exactly.")
            if not np.isnan(row[places[cell.text]]):
                raise ValueError(f"{cell.place}: {cell.text!r} is chosen twice. Remove one.")
            row[places[cell.text]] = ranks[cell.column]
    return Table(values, agents, items)
