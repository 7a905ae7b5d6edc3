"""Finds the title, the labels and the numbers in a grid of cells."""

from __future__ import annotations

import math
import re
from typing import NamedTuple

import numpy as np

from rfpjax.io import numbers
from rfpjax.io.grid import Cell, Grid

LABELS = ("none", "rows", "columns", "both")
# A corner cell like these heads a column of names, even if the names are numbers.
CORNER = re.compile(
    r"(?i).*(\\|[ _]id|(?-i:ID|Id))(\b.*)?|id|#|no\.?|nr\.?|index|(name|agent|student|voter|row|item)s?"
)
SUMMARY = re.compile(
    r"(?i)((grand|row|col|column) )?(totals?|sum|average|mean|m(in|ax)imum|(worst|best)[ -]case):?"
    r"|(row|col|column) m(in|ax)"
)
IDENTIFIER = re.compile(r"(?i)(.*[ _])?(id|number|no\.|timestamp|date)")


class Table(NamedTuple):
    """Numbers, with the names of their rows and columns where the file has them."""

    values: np.ndarray
    rows: list[str] | None = None
    columns: list[str] | None = None


def interpret(grid: Grid, labels: str | None, decimal: str | None, gaps: bool) -> Table:
    """With `gaps` a missing cell is NaN, and otherwise it is an error."""
    if labels not in (None, *LABELS) or decimal not in (None, ".", ","):
        raise ValueError(f"labels must be one of {LABELS}, and decimal must be '.' or ','.")
    rows = _trim(grid.rows)
    # R and spaced text leave the corner out of the header.
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1 and (labels == "both" or (labels is None and _heads(rows))):
        rows[0] = [Cell("", rows[0][0].line, 0), *rows[0]]
    rows = _rectangle(rows, gaps)
    has_header, has_names = (
        _find_labels(rows, gaps) if labels is None else (labels in LABELS[2:], labels in LABELS[1::2])
    )
    body = [row[has_names:] for row in rows[has_header:]]
    if not body or not body[0]:
        raise ValueError("it has labels but no numbers. Check --delimiter and --labels.")
    names = [row[0] for row in rows[has_header:]] if has_names else None
    heads = rows[0][has_names:] if has_header else None
    for cell in (cell for cells in (names, heads) if cells for cell in cells if gaps and not cell.text):
        raise ValueError(f"{cell.place}: a name is missing. Write one, or delete that row or column.")
    for cell in (cell for cell in heads or () if gaps and labels is None and IDENTIFIER.fullmatch(cell.text)):
        raise ValueError(
            f"{cell.place}: {cell.text!r} does not look like an item. Delete it, or keep it with --labels."
        )
    for last in (cells[-1] for cells in (names, heads) if cells and labels is None):
        if SUMMARY.fullmatch(last.text):
            raise ValueError(f"{last.place}: {last.text!r} looks like a summary. Delete it, or keep it with --labels.")
    mark = decimal or _decimal_mark([cell for row in body for cell in row if cell.stored is None], grid.delimiter)

    def value(cell: Cell, i: int, j: int) -> float:
        number = numbers.parse(cell.text, mark) if cell.stored is None else cell.stored
        if number is not None and math.isfinite(number):
            return number
        if gaps and numbers.is_missing(cell.text):
            return math.nan
        known = ", ".join(cells[k].text for cells, k in ((names, i), (heads, j)) if cells)
        fault = f"{cell.text!r:.40} is not a finite number" if cell.text else "the cell is blank"
        remedy = "Write a number there" + ", or - for unacceptable" * gaps
        if len(body) > 1 and all(row[j].is_word for row in body):
            remedy = "Keep one column of names, the first, and only numbers in the others"
        if not gaps and re.fullmatch(r"\(?[-+\d.]+[,;] ?[-+\d.]+\)?", cell.text):
            remedy = "If it is a pair of payoffs, keep only the row player's"
        if i == j == 0 and not names and not heads:
            remedy += ", or give --labels both if the first row and column are names"
        raise ValueError(f"{cell.place}{known and f' ({known})'}: {fault}. {remedy}.")

    values = np.array([[value(cell, i, j) for j, cell in enumerate(row)] for i, row in enumerate(body)])
    return Table(values, _names(names), _names(heads))


def _names(cells: list[Cell] | None) -> list[str] | None:
    return None if cells is None else [re.sub(r"^(\d+)[.,]0+$", r"\1", cell.text) for cell in cells]


def _trim(rows: list[list[Cell]]) -> list[list[Cell]]:
    """Drop empty rows, the lines of a title, and a note below the table."""
    rows = [row for row in rows if any(cell.text for cell in row)]
    filled = [sum(bool(cell.text) for cell in row) for row in rows]
    first = next((i for i, row in enumerate(rows) if any(cell.is_number for cell in row)), None)
    if first is None:
        raise ValueError(
            "it holds no numbers. Check --delimiter. Ranks are plain numbers, or names under `1st choice` and so on."
        )
    width, start = max(filled[first:]), 0
    for i in range(first):
        # The header is the last full line of words. Lines above it, and a lone phrase, are a title.
        words = sum(cell.is_word for cell in rows[i])
        if words > 1 and filled[i] >= width - 1:
            start = i
        elif start == i and words == filled[i] and (width > 1 or i + 1 < first) and not _is_lone_head(rows[i], width):
            start = i + 1
    used = {cell.column for row in rows[start:] for cell in row if cell.text}
    return [[cell for cell in row if cell.column in used] for row in rows[start:]]


def _is_lone_head(row: list[Cell], width: int) -> bool:
    """Whether this is the header of a table with one column of numbers."""
    return width == 2 and len(row) > 1 and bool(row[-1].text)


def _heads(rows: list[list[Cell]]) -> bool:
    """Whether a first row that is one cell short is a header."""
    return all(cell.is_word for cell in rows[0]) or (rows[1][0].is_word and not rows[0][0].is_word)


def _rectangle(rows: list[list[Cell]], gaps: bool) -> list[list[Cell]]:
    lengths = [len(row) for row in rows]
    usual = max(lengths, key=np.bincount(lengths).__getitem__)
    blank = next((cell for row in rows[1:] for cell in row[: usual - 1] if not cell.text and not gaps), None)
    also = f" Also, the cell at {blank.place} is blank: write a number there." if blank else ""
    for row in rows:
        if len(row) > usual and row[-1].text:
            stray = f"{row[-1].place}: {row[-1].text!r:.40} lies outside the table, whose rows have {usual} cells."
            raise ValueError(f"{stray} Remove it or realign its row.{also}")
        if len(row) < usual or any(cell.text for cell in row[usual:]):
            remedy = "Write - for what is unacceptable" if gaps else "Give every row one number for each column"
            raise ValueError(f"line {row[0].line} has {len(row)} cells, but other rows have {usual}. {remedy}.")
    rows = [row[:usual] for row in rows]
    # A value beyond the header's last column would otherwise show as blanks in every other row.
    last = [row[-1] for row in rows if row[-1].text]
    if len(last) == 1 and len(rows) > 2 and not rows[0][-1].text and (not gaps or rows[0][-2].is_word):
        raise ValueError(
            f"{last[0].place}: {last[0].text!r:.40} lies outside the table. Remove it or realign its row.{also}"
        )
    return rows


def _counts(cells: list[Cell]) -> bool:
    """Whether the cells count up from 0 or 1, as a default index does."""
    values = [numbers.parse(cell.text, ".") for cell in cells]
    return len(values) > 1 and any(values == list(range(first, first + len(values))) for first in (0, 1))


def _find_labels(rows: list[list[Cell]], gaps: bool) -> tuple[bool, bool]:
    """Whether there is a header, and whether there is a column of names."""
    corner, top, side = rows[0][0], rows[0][1:], [row[0] for row in rows[1:]]
    header, names = (any(cell.is_word for cell in cells) for cells in (top, side))
    # One word among numbers is more likely a typing error, which is then reported as one.
    header &= not corner.is_number and (not corner.text or 2 * sum(cell.is_word for cell in top) >= len(top))
    names &= not corner.is_number and (not corner.text or 2 * sum(cell.is_word for cell in side) >= len(side))
    if not top or not side:
        return header or (corner.is_word and bool(side)), names or (corner.is_word and bool(top) and not header)
    heading = bool(CORNER.fullmatch(corner.text))
    if (header or names) and (heading or not corner.text or (header and names)):
        return True, True
    if heading:
        return True, True
    # Ranks often count up, but payoffs that do so in a table one line too long for a square are probably labels.
    whole = all(float(numbers.parse(cell.text, ".") or 0).is_integer() for row in rows[1:] for cell in row[1:])
    height, width = len(rows) - header, len(rows[0]) - names
    odd_top = not header and not gaps and width > 2 and _counts(rows[0][names:]) and (height == width + 1 or not whole)
    odd_side = not names and len(side) > 1 + header and _counts([row[0] for row in rows[header:]])
    odd_side &= header or (not gaps and (width == height + 1 or not whole))
    both = not header and not names and _counts(top) and _counts(side) and not (gaps and corner.text)
    if odd_top or odd_side or (both and (not corner.is_number or len(top) > 2)):
        raise ValueError(
            f"{corner.place}: the first {'row' if odd_top else 'column' if odd_side else 'row and column'} could be "
            "numeric labels or data. Say which with --labels none, rows, columns or both."
        )
    return header, names


def _decimal_mark(cells: list[Cell], delimiter: str | None) -> str:
    only: dict[str, Cell] = {}
    unsure = None
    for cell in cells:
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
