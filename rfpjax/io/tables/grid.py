"""Reads cells that are numbers: payoffs, ranks or scores."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

import numpy as np

from rfpjax.io import numbers
from rfpjax.io.files import few, note
from rfpjax.io.table import Table
from rfpjax.io.tables import extras
from rfpjax.io.tables.cells import Cell, Column, Kind, in_order, label
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts.fit import Candidate


def read(sheet: Sheet, fit: Candidate, names: list[str] | None, flags: Flags) -> Table:
    """The columns are named by their headings, without the question that a form puts before each."""
    if not sheet.header or flags.payoffs:
        extras.check_strays(sheet, flags)
    _check_lengths(sheet, in_order(fit.ranks)[-1], flags)
    table = values(sheet, fit.ranks, names, flags)
    if not sheet.header:
        used = {column.number for column in sheet.columns}
        if not flags.payoffs and (empty := [k for k in range(min(used), max(used)) if k not in used]):
            note(f"items are numbered without these empty columns: {few(empty)}. Write - in any that is an item.")
        return Table(table, names)
    for column in (column for column in fit.ranks if not column.heading.text and not flags.payoffs):
        place = f"line {sheet.header[0].line}, column {column.number}"
        raise ValueError(f"{place}: a name is missing. Write one, or leave the column out with --ranks.")
    is_form = len({column.heading.question for column in fit.ranks}) == 1 and not flags.payoffs
    return Table(table, names, [label(Cell(c.heading.subject if is_form else c.heading.text, 0, 0)) for c in fit.ranks])


def _check_lengths(sheet: Sheet, last: Column, flags: Flags) -> None:
    """Stop at a row that ends too soon, as it is not known which of its cells is missing."""
    needed = sum(column.number <= last.number for column in sheet.columns)
    remedy = "Give every row one number for each column" if flags.payoffs else "Write - for what is unacceptable"
    for cell, length in zip(sheet.columns[0].cells, sheet.lengths, strict=True):
        if length < needed:
            skip = f", or give --skip {cell.line} if it is a remark" * (length == 1)
            raise ValueError(
                f"line {cell.line} has {length} cells, but the table has {len(sheet.columns)}. {remedy}{skip}."
            )


def values(sheet: Sheet, columns: list[Column], names: list[str] | None, flags: Flags) -> np.ndarray:
    """The numbers of these columns. A blank is NaN in preferences, and an error in payoffs."""
    rows = range(len(columns[0].cells))
    if flags.payoffs and not flags.decimal and sheet.delimiter != ";":
        _note_pairs(columns)
    mark = flags.decimal or decimal_mark((column.cells[row] for row in rows for column in columns), sheet.delimiter)

    def value(row: int, column: Column) -> float:
        cell = column.cells[row]
        number = cell.number(mark)
        if number is not None and math.isfinite(number):
            return number
        if not flags.payoffs:
            if cell.kind == Kind.BLANK or (flags.roommates and names and names[row] == column.heading.subject):
                return math.nan
            if cell.kind == Kind.ORDINAL and flags.scores:
                raise ValueError(f"{cell.place}: {cell.text!r} is a rank, so --scores does not apply.")
            if cell.kind == Kind.ORDINAL:
                return cell.rough
            # Once the user says that these are ranks, `2. Wahl` is one too.
            if (flags.layout or flags.ranks) and (worded := re.fullmatch(r"[^\d+−-]*(\d{1,9})\D*", cell.text)):
                return float(worded[1])
        known = ", ".join(filter(None, (names[row] if names else "", column.heading.text)))
        raise ValueError(f"{cell.place}{known and f' ({known:.80})'}: {_fault(sheet, column, cell, flags)}.")

    return np.array([[value(row, column) for column in columns] for row in rows], float)


def _note_pairs(columns: list[Column]) -> None:
    """A textbook writes both players' payoffs as `3,3` or `4/6`, which are numbers too."""
    texts = [cell.text for column in columns for cell in column.cells]
    if not all(re.fullmatch(r"\(?-?\d{1,9}[,/]\d{1,9}\)?", text) for text in texts):
        return
    fractions = [tuple(map(int, re.findall(r"\d+", text))) for text in texts if "/" in text]
    if not fractions or any(math.gcd(*pair) > 1 or pair[1] == 1 for pair in fractions):
        note(f"{texts[0]!r} is read as one number. If it is a pair of payoffs, keep only the row player's.")


def _fault(sheet: Sheet, column: Column, cell: Cell, flags: Flags) -> str:
    fault = f"{cell.text!r:.40} is not a finite number" if cell.text else "the cell is blank"
    remedy = "Write a number there"
    if not flags.payoffs:
        remedy += " or - for unacceptable" + ", or state the columns with --names and --ranks" * (flags.ranks is None)
    elif re.fullmatch(r"\(?[-+\d.]+[,;] ?[-+\d.]+\)?", cell.text):
        remedy = "If it is a pair of payoffs, keep only the row player's"
    elif len(column.cells) > 1 and not any(re.search(r"\d", other.text) for other in column.cells) and cell.text:
        remedy = "Keep one column of names, the first, and no other column with no numbers"
    if not sheet.header and cell is column.cells[0]:
        remedy += ", or give --labels both if the first row and column are names"
    return f"{fault}. {remedy}"


def decimal_mark(cells: Iterable[Cell], delimiter: str | None) -> str:
    only: dict[str, Cell] = {}
    unsure = None
    for cell in cells:
        # Once a point is known to be the mark, only a comma or a second point can say otherwise.
        if cell.stored is not None or ("," not in cell.text and cell.text.count(".") <= ("." in only)):
            continue
        point, comma = numbers.parse(cell.text, "."), numbers.parse(cell.text, ",")
        if (point is None) != (comma is None):
            only.setdefault("," if point is None else ".", cell)
        elif point != comma and ("," in cell.text or delimiter == ";"):
            unsure = unsure or cell
    if len(only) == 2:
        point_cell, comma_cell = only["."], only[","]
        raise ValueError(
            f"{point_cell.place} has {point_cell.text!r} but {comma_cell.place} has {comma_cell.text!r}. "
            "Use one decimal mark throughout."
        )
    if unsure and not only:
        raise ValueError(
            f"{unsure.place}: {unsure.text!r} could be decimals or thousands. Give --decimal . or --decimal ,"
        )
    return next(iter(only), ".")
