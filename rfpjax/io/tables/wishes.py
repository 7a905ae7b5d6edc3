"""Reads cells that name items: columns of choices, lists in one cell, and the long layout."""

from __future__ import annotations

import difflib
import graphlib
import itertools
import re
from typing import NamedTuple

import numpy as np

from rfpjax.io.files import few, note, require_size
from rfpjax.io.table import Table
from rfpjax.io.tables import grid, words
from rfpjax.io.tables.cells import SEPARATORS, Cell, Kind, gist, label
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts.fit import Candidate

# One wrong letter in seven passes this likeness. Every pair is compared, so only among this many items.
ALIKE, MOST_COMPARED = 0.85, 500
# This many different lists that all keep one order look like ticked boxes, which a form lists in its own order.
ALIKE_LISTS = 5


class Wish(NamedTuple):
    agent: int
    item: Cell
    rank: float


def read_choices(sheet: Sheet, fit: Candidate, names: list[str] | None, flags: Flags) -> Table:
    """The headings give the ranks if they all can, and the order of the columns if not."""
    headed = [column.heading.choice or 0 for column in fit.choices]
    ranks = headed if all(headed) and flags.choices is None else range(1, len(headed) + 1)
    rows = list(zip(*(column.cells for column in fit.choices), strict=True))
    found = [Wish(agent, *pair) for agent, cells in enumerate(rows) for pair in zip(cells, ranks, strict=True)]
    found = _without_blanks(found, names, flags)

    # A form writes the boxes that are ticked for one choice in one cell.
    known = {wish.item.text for wish in found}
    parts = [_cut(wish.item, flags.mark) if flags.mark else _known_parts(wish.item, known) for wish in found]
    if tied := [own[0].place for own in parts if len(own) > 1]:
        note(f"several items in one cell are read as a tie, at {few(tied, 3, '; ')}.")
    found = [wish._replace(item=item) for wish, own in zip(found, parts, strict=True) for item in own]
    return _table(found, len(rows), names, flags)


def read_lists(sheet: Sheet, fit: Candidate, names: list[str] | None, flags: Flags) -> Table:
    """Items may be numbered. Between `>` signs, `=` is a tie."""
    cells = fit.choices[0].cells
    mark, found = flags.mark or find_mark(cells), []
    for agent, cell in enumerate(cells):
        if cell.stored is not None and cell.stored % 1:
            raise ValueError(f"{cell.place}: a list seems to have become the number {cell.text}. Retype it as text.")
        # Programs write a list as ['a', 'b'].
        cell = cell._replace(text=re.sub(r"^\[([^\[\]]*)\]$", r"\1", cell.text))
        entries = [entry for entry in _cut(cell, mark) if not re.fullmatch(r"\d+[.)]", entry.text)]
        for rank, entry in enumerate(entries or _cut(cell, mark), 1):
            entry = entry._replace(text=re.sub(rf"""^{rank}[.):] +|^(['"])(.*)\1$""", r"\2", entry.text))
            found += [Wish(agent, item, rank) for item in (_cut(entry, "=") if mark == ">" else [entry])]
    found = _without_blanks(found, names, flags)
    if not flags.mark:
        _check_whole({wish.item.text: wish.item for wish in found}, mark)
    _note_one_order(found)
    return _table(found, len(cells), names, flags)


def read_long(sheet: Sheet, fit: Candidate, names: list[str] | None, flags: Flags) -> Table:
    if not names:
        raise ValueError("the long layout needs a column of agents. Pick it with --names.")
    (items,) = fit.choices
    _check_spelling({name: f"line {cell.line}" for name, cell in zip(names, items.cells, strict=True)})
    places, found = {name: k for k, name in enumerate(dict.fromkeys(names))}, []
    for name, cell, (rank,) in zip(names, items.cells, grid.values(sheet, fit.ranks, names, flags), strict=True):
        if not cell.text and not np.isnan(rank):
            raise ValueError(f"{cell.place}: the item is missing. Write it, or delete that row.")
        if cell.kind != Kind.BLANK or not np.isnan(rank):
            found.append(Wish(places[name], cell, rank))
    return _table(found, len(places), list(places), flags)


def find_mark(cells: list[Cell]) -> str:
    texts = {cell.lines or cell.text: cell for cell in cells if cell.kind != Kind.BLANK}
    marks = [mark for mark in SEPARATORS if any(mark in text for text in texts)]
    if not marks:
        return " " if any(cell.kind == Kind.NUMBERS for cell in cells) else SEPARATORS[0]
    listed = {part.strip() for text in texts if marks[0] in text for part in text.split(marks[0])}
    for text, cell in texts.items():
        # A lone item may hold a comma, if it is found in other lists as well.
        if marks[0] not in text and any(mark in text for mark in marks) and text not in listed:
            raise ValueError(
                f"{cell.place}: this list is not parted by {marks[0]!r}, as others are. Mend it, or give "
                f"--separator {marks[0]!r} if it is one item."
            )
    return marks[0]


def _without_blanks(wishes: list[Wish], agents: list[str] | None, flags: Flags) -> list[Wish]:
    """`Nan` may be a roommate, and `INF` a course."""
    names = {"inf", "infinity", *(name.lower() for name in agents or () if flags.roommates)}
    return [wish for wish in wishes if wish.item.kind != Kind.BLANK or wish.item.text.lower() in names]


def _cut(cell: Cell, mark: str) -> list[Cell]:
    texts = (cell.lines or cell.text).split(mark) if mark == "\n" else cell.text.split(mark)
    return [Cell.of(text, cell.line, cell.column) for text in texts if text.strip()]


def _known_parts(cell: Cell, known: set[str]) -> list[Cell]:
    """The cell's parts, if it joins several items that are known by themselves. Otherwise the cell."""
    cuts = (_cut(cell, mark) for mark in SEPARATORS if mark in (cell.lines or cell.text))
    return next((parts for parts in cuts if parts and all(part.text in known for part in parts)), [cell])


def _table(wishes: list[Wish], count: int, agents: list[str] | None, flags: Flags) -> Table:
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
    _check_spelling({names[text]: cell.place for text, cell in cells.items()})
    places, ranks, repeats = {item: j for j, item in enumerate(items)}, np.full((count, len(items)), np.nan), []
    for agent, cell, rank in wishes:
        if (j := places.get(names[cell.text])) is None:
            raise ValueError(f"{cell.place}: {cell.text!r} is not one of the agents. The names must match exactly.")
        if not np.isnan(ranks[agent, j]):
            repeats.append(f"{cell.text!r:.40} at {cell.place}")
        ranks[agent, j] = np.fmin(ranks[agent, j], rank)
    if repeats:
        note(f"an item that is chosen twice keeps its better rank. These are repeats: {few(repeats, 3, '; ')}.")
    if not flags.roommates and len(items) <= MOST_COMPARED:
        _note_slips(dict(zip(items, np.sum(~np.isnan(ranks), 0), strict=True)))
    return Table(ranks, agents, items)


def _check_whole(items: dict[str, Cell], mark: str) -> None:
    """Stop at an entry such as `Lab and Field`, where those are items by themselves."""
    known = set(items)
    for text, cell in items.items():
        pieces = re.split(r" *[;>|,=/&] *| and | or | ", text)
        joins = len(pieces) > 1 and (cell.kind == Kind.NUMBERS or known.issuperset(pieces))
        if joins or len(_known_parts(cell, known)) > 1 or re.search(r"[{(\[][^})\]]*$", text):
            raise ValueError(
                f"{cell.place}: {text!r:.40} may not be one whole item. Part all items by {mark!r}, or write ties "
                f"as `a > b = c`. If it is one item, give --separator {mark!r}."
            )


def _check_spelling(places: dict[str, str]) -> None:
    """Stop where a name that many cells repeat is written in two ways."""
    seen: dict[str, str] = {}
    for name, place in places.items():
        if words.SPREADSHEET_ERROR.fullmatch(name):
            raise ValueError(f"{place}: {name!r} is a spreadsheet's error. Mend its formula.")
        if (other := seen.setdefault(gist(name), name)) != name:
            raise ValueError(
                f"{place} has {name!r}, and {places[other]} has {other!r}. They differ only in letter case "
                "or in form. Use one spelling, or names that differ more."
            )


def _note_slips(counts: dict[str, int]) -> None:
    """An item that one agent alone names, and that looks like a commoner one, may be a typing error."""

    def series(name: str) -> str:  # `Room 1` and `Lab B` are meant to look like `Room 2` and `Lab A`.
        return re.sub(r"\d+[a-z]?|\b\w\b|\b[IVX]+\b", "#", name)

    common, slips = [item for item, count in counts.items() if count > 1], []
    for item in (item for item, count in counts.items() if count == 1):
        alike = [x for x in difflib.get_close_matches(item, common, cutoff=ALIKE) if series(x) != series(item)]
        alike += [number for number in re.findall(r"\d+", item) if number in common and number != item]
        slips += [f"{item!r} is not {other!r}" for other in alike[:1]]
    if slips:
        note(f"these are read as different items: {few(slips, 3, '; ')}. Mend any typing error.")


def _note_one_order(found: list[Wish]) -> None:
    lists = {tuple(wish.item.text for wish in own) for _, own in itertools.groupby(found, lambda wish: wish.agent)}
    order: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for better, worse in itertools.chain.from_iterable(map(itertools.pairwise, lists)):
        order.add(worse, better)
    try:
        order.prepare()
    except graphlib.CycleError:
        return
    if sum(len(own) > 1 for own in lists) >= ALIKE_LISTS:
        note("all lists keep one order, as ticked boxes would. They are read as rankings, best first.")
