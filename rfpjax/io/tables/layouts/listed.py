"""A row for each agent, with a ranked list of items in one cell."""

from __future__ import annotations

import collections
import graphlib
import itertools
import re

from rfpjax.io.files import note
from rfpjax.io.table import Table
from rfpjax.io.tables import words
from rfpjax.io.tables.cells import RANKS, SEPARATORS, Cell, Column, Kind
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts import wishes
from rfpjax.io.tables.layouts.fit import Fit
from rfpjax.io.tables.layouts.wishes import Wish
from rfpjax.io.tables.roles import Roles

MEANING = "each cell lists items, best first"
# This many different lists that all keep one order look like ticked boxes, which a form lists in its own order.
ALIKE_LISTS = 5


def fits(roles: Roles, flags: Flags) -> list[Fit]:
    free = [c for c in roles.open if c.kinds and c not in roles.choices and not c.meaning]
    free = [column for column in free if column.question is None]
    asked = [column for column in free if words.ASKS_FOR_ORDER.search(column.heading)]
    # Many columns of `4,7` are decimals. A remark may hold a comma too, but only lists hold the same entries again.
    decimals = [column for column in free if column.lists and column.kind == Kind.NUMBER]
    parted = [column for column in free if column.lists and (column not in decimals or len(decimals) == 1)]
    likely = [column for column in parted if len(free) == 1 or _recurs(column)]
    named = [column for column in asked if column in parted and (not roles.choices or _recurs(column))]
    named = [column for column in named if not words.ASKS_FOR_TICKS.search(column.heading)]
    unparted = [column for column in asked if len(free) == 1 or column.kind not in RANKS]
    columns = named or likely or unparted or (free if flags.layout else [])

    def doubt(column: Column) -> str:
        if len(columns) > 1 or (not named and any(c.kind not in RANKS or c.lists for c in free if c is not column)):
            return "several columns could hold the lists"
        if not column.lists and not flags.mark and not all(map(str.isalnum, column.values)):
            return f"nothing known parts the items of {column.title!r}. Add --separator, such as `space` or `/`"
        return ""

    return [Fit("list", [column], [], bool(named), doubt(column)) for column in columns]


def _recurs(column: Column) -> bool:
    """Whether most entries of its lists are found in another list too."""
    lists = {cell.lines or cell.text for cell in column.cells if cell.text}
    marks = r"[;>|,\n ]" if column.kind == Kind.NUMBERS else r"[;>|,\n]"
    seen = collections.Counter(part.strip() for text in lists for part in re.split(marks, text) if part.strip())
    return len(lists) == 1 or 2 * sum(count for count in seen.values() if count > 1) >= seen.total()


def read(sheet: Sheet, fit: Fit, names: list[str] | None, flags: Flags) -> Table:
    """Items are listed best first, and may be numbered. Between `>` signs, `=` is a tie."""
    cells = fit.choices[0].cells
    mark, found = flags.mark or find_mark(cells), []
    for agent, cell in enumerate(cells):
        if cell.stored is not None and cell.stored % 1:
            raise ValueError(f"{cell.place}: a list seems to have become the number {cell.text}. Retype it as text.")
        # Programs write a list as ['a', 'b'].
        cell = cell._replace(text=re.sub(r"^\[([^\[\]]*)\]$", r"\1", cell.text))
        for rank, entry in enumerate(wishes.cut(cell, mark), 1):
            entry = entry._replace(text=re.sub(rf"""^{rank}[.):] +|^(['"])(.*)\1$""", r"\2", entry.text))
            found += [Wish(agent, item, rank) for item in (wishes.cut(entry, "=") if mark == ">" else [entry])]
    found = wishes.without_blanks(found, names, flags)
    if not flags.mark:
        _check_whole({wish.item.text: wish.item for wish in found}, mark)
    _note_one_order(found)
    return wishes.table(found, len(cells), names, flags)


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


def _check_whole(items: dict[str, Cell], mark: str) -> None:
    """Stop at an entry such as `Lab and Field`, where those are items by themselves."""
    for text, cell in items.items():
        pieces = re.split(r" *[;>|,=/&] *| and | or | ", text)
        joins = len(pieces) > 1 and (cell.kind == Kind.NUMBERS or all(piece in items for piece in pieces))
        if joins or len(wishes.known_parts(cell, items)) > 1 or re.search(r"[{(\[][^})\]]*$", text):
            raise ValueError(
                f"{cell.place}: {text!r:.40} may not be one whole item. Part all items by {mark!r}, or write ties "
                f"as `a > b = c`. If it is one item, give --separator {mark!r}."
            )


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
