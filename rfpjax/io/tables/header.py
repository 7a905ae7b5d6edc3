"""Says whether the table's first line is a header, and gives the columns."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from rfpjax.io.files import note
from rfpjax.io.tables import exports, signs, titles, words
from rfpjax.io.tables.cells import LIST_MARK, STAMPS, Cell, Column, Grid, Kind, Row, rectangle, shape
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.titles import Line


class Sheet(NamedTuple):
    columns: list[Column]
    header: Row | None
    is_sure: bool  # False if the header could as well be data
    lengths: list[int]  # how many cells each line below the header had in the file
    titles: list[Row]
    skipped: list[int]  # the lines of those, and the others that are left out
    delimiter: str | None


def find(grid: Grid, flags: Flags) -> Sheet:
    rows = exports.flattened([row for row in grid.rows if not flags.skips(row[0].line)])
    if not rows:
        raise ValueError("it holds no table.")
    above, first = titles.split(rows, (grid.delimiter or "").startswith(" "), flags)
    rows = rows[len(above) :]
    skipped = sorted({row[0].line for row in grid.rows}.difference(row[0].line for row in rows))
    if _lacks_corner(first):
        rows[0] = [Cell("", rows[0][0].line, 1), *(cell._replace(column=cell.column + 1) for cell in rows[0])]
    rows, lengths = rectangle(rows)

    # With a line more than it has columns, the sample shows whether the table is square.
    top, sample = rows[0], rows[1 : max(titles.SAMPLE_LINES, len(rows[0]) + 2)]
    verdict = flags.has_header if flags.labels else _is_header(dataclasses.replace(first, row=top, below=sample))
    header, body = (None, rows) if verdict is False else (top, rows[1:])
    if not body:
        raise ValueError("it has labels but no numbers or choices below them. Check --delimiter and --labels.")
    titles.note_doubts(above, first, bool(header), top[0].line in grid.phrases)
    headings = words.headings([cell.text if header else "" for cell in top])
    columns = list(map(Column, (cell.column for cell in top), headings, map(list, zip(*body, strict=True))))
    title_rows = [line.row for line in above]
    return Sheet(columns, header, verdict is not None, lengths[-len(body) :], title_rows, skipped, grid.delimiter)


def _lacks_corner(line: Line) -> bool:
    """R and spaced text leave the corner out of the header."""
    top, flags = line.row, line.flags
    if {len(row) for row in line.below[:2]} != {len(top) + 1} or flags.labels not in (None, "both"):
        return False
    if words.heading(top[0].text).meaning == words.Meaning.NAME and not flags.payoffs:
        return False
    return bool(flags.labels) or all(cell.is_word for cell in top) or (line.below[0][0].is_word and not top[0].is_word)


def _is_header(line: Line) -> bool | None:
    """None if the table's first line could be either."""
    (corner, *top), side = line.row, [row[0] for row in line.below]
    if not line.below:
        return all(cell.is_word for cell in line.cells)
    if line.is_known or line.heads_data or (not corner.text and any(map(line.is_text, top + side))):
        return True
    entries = {part.strip() for row in line.below for cell in row for part in LIST_MARK.split(cell.text)}
    if any(cell.is_word and LIST_MARK.split(cell.text)[0].strip() in entries for cell in line.row):
        return False  # A heading would not recur.
    if line.flags.payoffs or any(line.is_value(cell) or cell.kind in STAMPS for cell in line.row):
        return None if _may_number_columns(line, side) else False
    if sum(bool(words.HINT_OF_CHOICE.search(cell.text)) for cell in top) > (len(top) > 2):
        return True
    return None if any(cell.is_word for cell in top or [corner]) else False


def _may_number_columns(line: Line, side: Row) -> bool:
    """Whether there is reason to take a first line of numbers for a header. If it only counts up, it gets a note."""
    corner, flags, shapes = line.row[0], line.flags, set(map(shape, side))
    kept = [k for k, cell in enumerate(line.row) if cell.kind == Kind.NUMBER]
    skip = not line.is_value(corner)
    if signs.has_own_unit(line.row[skip:], (cell for row in line.below for cell in row[1:])):
        return True
    is_agent = flags.layout == "long" or (line.is_text(corner) and shape(corner) in shapes)
    if is_agent or len(kept) < 2 or any(cell.kind == Kind.BLANK for cell in line.row[1:]):
        return False
    table = np.array([[row[k].rough for k in kept] for row in (line.row, *line.below)])
    top, rest = table[0], table[1:]
    if flags.payoffs and signs.is_index(top, rest):
        return True
    # pandas numbers both the rows and the columns.
    is_indexed = signs.counts(top[corner.kind == Kind.NUMBER :]) and signs.counts(np.array([c.rough for c in side]))
    if line.is_value(corner) and flags.payoffs:
        return is_indexed and len(top) > 3
    if line.is_value(corner):
        is_apart = signs.runs_apart(top, rest) or signs.stands_apart(top, rest, flags, len(top))
        return flags.layout in (None, "grid") and is_apart
    if corner.text:
        is_odd = line.is_text(corner) and len(side) > len(shapes) == 1
    else:  # Among roommates a blank corner is the start of the diagonal.
        is_odd = len({cell.text for cell in side if cell.text}) == len(side) and not flags.roommates
    if (is_indexed and not corner.text) or signs.could_name_columns(top, rest, corner.text, is_odd, flags):
        return True
    if signs.is_regular(top) or (signs.counts(top) and (is_odd or not flags.payoffs)):
        note(f"line {corner.line} is read as data. If its numbers are headings, give --labels both.")
    return False
