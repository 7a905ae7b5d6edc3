"""Stops at rows and columns that people put beside the data: totals, places, a second header, a stray cell."""

from __future__ import annotations

import collections

import numpy as np

from rfpjax.io.files import few, note
from rfpjax.io.table import Table
from rfpjax.io.tables import words
from rfpjax.io.tables.cells import Cell, Column, Kind
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts.fit import Candidate


def check_strays(sheet: Sheet, flags: Flags) -> None:
    """Stop at a cell beyond the table's last column. An unquoted comma may have pushed its row along."""
    # Under a header, only the names may lack a heading.
    width = 1 if sheet.header else collections.Counter(sheet.lengths).most_common(1)[0][0]
    if flags.payoffs and not (last := sheet.columns[-1]).cells[0].text and last.texts.total() == 1:
        width = min(width, len(sheet.columns) - 1)  # A spreadsheet fills every row up to a stray cell.
    for column in (column for column in sheet.columns[width:] if not column.heading.text):
        stray, remedy = next(cell for cell in column.cells if cell.text), "Remove it or realign its row."
        blanks = [
            cell for other in sheet.columns if other.number < column.number for cell in other.cells if not cell.text
        ]
        if not flags.payoffs:
            remedy += " If a list runs on there, give --layout choices. Or pick columns with --choices or --ranks."
        elif blanks:
            remedy += f" Also, the cell at {min(blanks, key=lambda cell: cell.line).place} is blank."
        elif sheet.header:
            remedy += " If the header lacks its corner, give --labels both, and if it is a title, none or rows."
        raise ValueError(f"{stray.place}: {stray.text!r:.40} lies outside the table. {remedy}")


def check_summaries(names: list[Column], ranks: list[Column], sheet: Sheet, flags: Flags) -> None:
    """A total comes last. The items' places, and what a decision table holds beside its payoffs, may be anywhere."""
    side = [cell for column in names[:1] for cell in column.cells]
    top = [cell for cell in sheet.header or () if ranks and flags.ranks is None and cell.column <= ranks[-1].number]
    found = [cell for cell in side[-1:] + top[-1:] if words.SUMMARY.fullmatch(cell.text)]
    beside, cells = (words.BESIDE_PAYOFFS, side + top) if flags.payoffs else (words.BESIDE_WISHES, side)
    for cell in found + [cell for cell in cells if beside.fullmatch(cell.text)]:
        _stop_at(cell, sheet, flags)


def check_margins(names: list[Column], sheet: Sheet, table: Table, flags: Flags) -> None:
    """`Min` or `q` may be a strategy, but not if its line is worked out from the others, or holds probabilities."""
    labels = names[0].cells[-1] if names else None, sheet.header[-1] if sheet.header else None
    for cell, lines in zip(labels, (table.values, table.values.T), strict=True):
        if cell is None or len(lines) < 3 or not words.HINT_OF_SUMMARY.fullmatch(cell.text):
            continue
        # Its last entry may be the corner, where two summaries meet.
        last, rest = (part[..., : max(lines.shape[1] - 1, 2)] for part in (lines[-1], lines[:-1]))
        are_chances = np.all((lines[-1] >= 0) & (lines[-1] < 1)) and np.isclose(lines[-1].sum(), 1, atol=0.011)
        if are_chances or np.array_equal(last, rest.min(0)) or np.array_equal(last, rest.max(0)):
            _stop_at(cell, sheet, flags)


def _stop_at(cell: Cell, sheet: Sheet, flags: Flags) -> None:
    if not flags.labels:
        remedy = "Delete it" if cell in (sheet.header or ()) else f"Give --skip {cell.line}"
        keep = "both" if sheet.header else "rows"
        raise ValueError(
            f"{cell.place}: {cell.text!r} looks like a summary. {remedy}, or keep it with --labels {keep}."
        )


def check_second_header(fit: Candidate) -> None:
    if fit.layout != "choices" or not all(column.heading.choice for column in fit.choices):
        return
    for cells in zip(*(column.cells for column in fit.choices), strict=True):
        if all(words.CHOICE_HEADING.search(cell.text) and cell.kind != Kind.BLANK for cell in cells):
            raise ValueError(f"line {cells[0].line} is a second header. Give --skip {cells[0].line}.")


def note_idle(names: list[Column], fit: Candidate) -> None:
    """A heading between the rows, or a remark below them, reads as an agent who accepts nothing."""
    rows = zip(*(column.cells for column in names[:1] + fit.choices + fit.ranks), strict=True)
    if idle := [
        f"{name.text!r:.40} (line {name.line})" for name, *own in rows if names and not any(c.text for c in own)
    ]:
        note(f"these agents accept nothing: {few(idle)}. If one is no agent, leave its line out with --skip.")
