"""Refuses too many agents × items from the bare texts of a large file, before its cells are made."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence

from rfpjax.io.files import MAX_ENTRIES, MAX_LENGTH, TooLarge, without_notes
from rfpjax.io.tables import header, roles, wishes
from rfpjax.io.tables.cells import Cell, Grid, Kind, label
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.layouts.choose import choose

# Fewer cells are made in a second or so, and can be counted afterwards.
MANY_CELLS = 100_000
# About this many cells, and no more than a tenth of them, show a large table's layout.
SAMPLE_CELLS = 10_000
# An entry without the number, bracket or quotation mark that a list puts before it, up to any tie.
FIRST_ITEM = re.compile(r"""[\s\['"]*(?:\d+[.):] +)?([^;>|,=\n\]'"]*)""")

# For some rows, a key for each one's name, and the texts of their choices.
Batch = tuple[Sequence[Hashable], Iterable[str]]
# Takes the body's first line, and the numbers of the columns of names and of choices.
Skim = Callable[[int, list[int], list[int]], Iterator[Batch]]


def require_room(sample: Grid, skim: Skim, flags: Flags) -> None:
    """Both counts err low, so a table that fits is let by."""
    try:
        with without_notes():
            sheet = header.find(sample, flags)
            fit, names = choose(sheet, roles.assign(sheet, flags), flags)
        # No text holds "\0", so it leaves a choice whole.
        mark = (flags.mark or wishes.find_mark(fit.choices[0].cells)) if fit.layout == "list" else "\0"
    except ValueError:
        return  # The whole table says best what is wrong with it.
    if not fit.choices:
        return  # A grid has a cell for each agent and item.
    agents: set[Hashable] = set()
    entries: set[str] = set()
    items: set[str] = set()
    keyed, chosen = ([column.number for column in own] for own in (names or fit.choices[:1], fit.choices))
    for keys, texts in skim(sheet.columns[0].cells[0].line, keyed, chosen):
        agents.update(keys if names else range(len(agents), len(agents) + len(keys)))
        entries |= (found := set(mark.join(texts).split(mark)) - entries)
        cells = (Cell.of(FIRST_ITEM.findall(entry)[0], 0, 0) for entry in found)
        items.update(label(cell) for cell in cells if cell.kind != Kind.BLANK)
        sides = len(agents), len(agents if flags.roommates else items)
        if sides[0] * sides[1] > MAX_ENTRIES or max(sides) > MAX_LENGTH:
            raise TooLarge(
                f"it has at least {sides[0]:,} agents and {sides[1]:,} items. "
                f"The limits are {MAX_LENGTH:,} of each, and {MAX_ENTRIES:,} for agents × items."
            )
