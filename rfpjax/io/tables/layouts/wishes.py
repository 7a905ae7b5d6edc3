"""What the layouts whose cells name items have in common: from wishes to a table of ranks."""

from __future__ import annotations

import difflib
import re
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from rfpjax.io.files import few, note, require_size
from rfpjax.io.table import Table
from rfpjax.io.tables.cells import SEPARATORS, Cell, Kind, gist, label
from rfpjax.io.tables.flags import Flags

# One wrong letter in seven passes this likeness. Every pair is compared, so only among this many items.
ALIKE, MOST_COMPARED = 0.85, 500


class Wish(NamedTuple):
    agent: int
    item: Cell
    rank: float


def without_blanks(wishes: list[Wish], agents: list[str] | None, flags: Flags) -> list[Wish]:
    """`Nan` may be a roommate, and `INF` a course."""
    names = {"inf", "infinity", *(name.lower() for name in agents or () if flags.roommates)}
    return [wish for wish in wishes if wish.item.kind != Kind.BLANK or wish.item.text.lower() in names]


def cut(cell: Cell, mark: str) -> list[Cell]:
    texts = (cell.lines or cell.text).split(mark) if mark == "\n" else cell.text.split(mark)
    return [Cell.of(text, cell.line, cell.column) for text in texts if text.strip()]


def known_parts(cell: Cell, known: Container[str]) -> list[Cell]:
    """The cell's parts, if it joins several items that are known by themselves. Otherwise the cell."""
    for mark in SEPARATORS:
        if mark in (cell.lines or cell.text) and all(part.text in known for part in cut(cell, mark)):
            return cut(cell, mark)
    return [cell]


def table(wishes: list[Wish], count: int, agents: list[str] | None, flags: Flags) -> Table:
    """Items come in the order of their first mention. Roommates without names are known by their numbers."""
    if not wishes:
        raise ValueError("no agent names any item.")
    cells = {wish.item.text: wish.item for wish in reversed(wishes)}
    # Next to 2.1, the name 2.0 is not 2.
    decimals = any(cell.kind == Kind.NUMBER and cell.rough % 1 for cell in cells.values())
    names = {text: text if decimals else label(cell) for text, cell in cells.items()}
    items = list(dict.fromkeys(names[wish.item.text] for wish in wishes))
    if flags.roommates:
        items = agents or [str(k + 1) for k in range(count)]
    require_size(count, len(items))
    check_spelling({names[text]: cell for text, cell in cells.items()})
    places, ranks, repeats = {item: j for j, item in enumerate(items)}, np.full((count, len(items)), np.nan), []
    for agent, cell, rank in wishes:
        if (j := places.get(names[cell.text])) is None:
            raise ValueError(f"{cell.place}: {cell.text!r} is not one of the agents. The names must match exactly.")
        if not np.isnan(ranks[agent, j]):
            repeats.append(f"{cell.text!r:.40} at {cell.place}")
        ranks[agent, j] = np.fmin(ranks[agent, j], rank)
    if repeats:
        note(f"an item that is chosen twice keeps its better rank. These are repeats: {few(repeats, 3, '; ')}.")
    if not flags.roommates:
        _note_slips(items, np.sum(~np.isnan(ranks), 0))
    return Table(ranks, agents, items)


def check_spelling(names: dict[str, Cell]) -> None:
    """Stop where a name that many cells repeat is written in two ways."""
    seen: dict[str, str] = {}
    for name, cell in names.items():
        if re.fullmatch(r"#(REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|ERROR!|SPILL!)", name):
            raise ValueError(f"{cell.place}: {name!r} is a spreadsheet's error. Mend its formula.")
        if (other := seen.setdefault(gist(name), name)) != name:
            raise ValueError(
                f"{cell.place} has {name!r}, and {names[other].place} has {other!r}. They differ only in letter case "
                "or in form. Use one spelling, or names that differ more."
            )


def _note_slips(items: list[str], counts: np.ndarray) -> None:
    """An item that one agent alone names, and that looks like a commoner one, may be a typing error."""
    common = [item for item, count in zip(items, counts, strict=True) if count > 1]
    slips = []
    for item in (item for item, count in zip(items, counts, strict=True) if count == 1 and len(items) <= MOST_COMPARED):
        # `Room 1` and `Lab B` are meant to look like `Room 2` and `Lab A`.
        alike = [x for x in difflib.get_close_matches(item, common, cutoff=ALIKE) if _series(x) != _series(item)]
        alike += [number for number in re.findall(r"\d+", item) if number in common and number != item]
        slips += [f"{item!r} is not {other!r}" for other in alike[:1]]
    if slips:
        note(f"these are read as different items: {few(slips, 3, '; ')}. Mend any typing error.")


def _series(name: str) -> str:
    return re.sub(r"\d+[a-z]?|\b\w\b|\b[IVX]+\b", "#", name)
