"""Refuses too many agents × items from the bare fields of a large text file, before its cells are made."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

from rfpjax.io.files import MAX_ENTRIES
from rfpjax.io.tables import header, roles
from rfpjax.io.tables.cells import Cell, Grid, Kind, label
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.layouts import listed
from rfpjax.io.tables.layouts.choose import choose

# The size is tested after each batch of this many rows, which stays in the processor's cache.
BATCH_ROWS = 500
# An entry without the number, bracket or quotation mark that a list puts before it, up to any tie.
FIRST_ITEM = re.compile(r"""[\s\['"]*(?:\d+[.):] +)?([^;>|,=\n\]'"]*)""")


def require_room(sample: Grid, rows: Iterator[list[str]], flags: Flags) -> None:
    """`sample` shows the layout, and `rows` are the fields below it. Both counts err low, so what fits is let by."""
    try:
        sheet = header.find(sample, flags)
        fit, named = choose(sheet, roles.assign(sheet, flags), flags)
        # No text holds "\0", so it leaves a choice whole.
        mark = (flags.mark or listed.find_mark(fit.choices[0].cells)) if fit.layout == "list" else "\0"
    except ValueError:
        return  # The whole table says best what is wrong with it.
    if not fit.choices:
        return  # A grid has a cell for each agent and item.
    agents: set[object] = set()
    entries: set[str] = set()
    items: set[str] = set()
    body = (row for row in sample.rows if row[0].line >= sheet.columns[0].cells[0].line)
    below = itertools.chain(([cell.text for cell in row] for row in body), rows)
    while batch := list(itertools.islice(below, BATCH_ROWS)):
        # One more row, of blanks, gives every column even if all these rows are short.
        fields = list(itertools.zip_longest(*batch, [""] * sheet.columns[-1].number, fillvalue=""))
        names = zip(*(map(str.strip, fields[column.number - 1][:-1]) for column in named), strict=True)
        agents.update(map(" ".join, names) if named else range(len(agents), len(agents) + len(batch)))
        found = set(mark.join(mark.join(fields[column.number - 1]) for column in fit.choices).split(mark)) - entries
        entries |= found
        cells = (Cell.of(FIRST_ITEM.findall(entry)[0], 0, 0) for entry in found)
        items.update(label(cell) for cell in cells if cell.kind != Kind.BLANK)
        if len(agents) * (count := len(agents if flags.roommates else items)) > MAX_ENTRIES:
            raise ValueError(
                f"it has at least {len(agents):,} agents and {count:,} items. "
                f"The limit for agents × items is {MAX_ENTRIES:,}."
            )
