"""Says whether the table's first line is a header, and gives the columns below it."""

from __future__ import annotations

import collections
import re
from typing import NamedTuple

import numpy as np

from rfpjax.io.files import note
from rfpjax.io.tables import doubts, titles, words
from rfpjax.io.tables.cells import LIST_MARK, Cell, Column, Grid, Kind, Row, is_like, rectangle
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.lines import Lines
from rfpjax.io.tables.words import Meaning


class Sheet(NamedTuple):
    columns: list[Column]
    header: Row | None
    is_sure: bool  # False if the header could as well be data
    lengths: list[int]  # how many cells each line below the header had in the file
    title_lines: list[int]
    delimiter: str | None


def find(grid: Grid, flags: Flags) -> Sheet:
    if not (rows := grid.filled_rows):
        raise ValueError("it holds no table.")
    start = titles.count(Lines(rows, flags, is_spaced=(grid.delimiter or "").startswith(" ")))
    title_lines, rows = [row[0].line for row in rows[:start]], rows[start:]
    if _lacks_corner(Lines(rows, flags)):
        rows[0] = [Cell("", rows[0][0].line, 1), *(cell._replace(column=cell.column + 1) for cell in rows[0])]
    rows, lengths = rectangle(rows)

    verdict = _has_header(Lines(rows, flags)) if flags.has_header is None else flags.has_header
    header, first = (None, 0) if verdict is False else (rows[0], 1)
    if len(rows) == first:
        raise ValueError("it has labels but no numbers or choices below them. Check --delimiter and --labels.")
    if header and flags.payoffs and lengths[0] < min(lengths[1:]):
        raise ValueError(
            f"line {header[0].line} has {lengths[0]} cells, but the rows have {lengths[1]}. Head every column, or give "
            "--labels both if only the corner is left out, or --labels none or rows if the line is a title."
        )
    below = zip(rows[0], zip(*rows[first:], strict=True), strict=True)
    columns = [Column(top.column, top.text if header else "", list(cells)) for top, cells in below]
    return Sheet(columns, header, verdict is not None, lengths[first:], title_lines, grid.delimiter)


def _lacks_corner(lines: Lines) -> bool:
    """R and spaced text leave the corner out of the header."""
    top, below, flags = lines.rows[0], lines.rows[1:3], lines.flags
    if not below or any(len(row) != len(top) + 1 for row in below):
        return False
    if words.meaning(top[0].text) == Meaning.NAME and not flags.payoffs:
        return False
    if flags.labels:
        return flags.labels == "both"
    if below[0][0].is_word:
        return not top[0].is_word or all(cell.is_word for cell in top)
    # Over rows without names, a short line that stands apart is more likely a title.
    return all(cell.is_word for cell in top) and not lines.is_apart(1)


def _has_header(lines: Lines) -> bool | None:
    """None if the first line could be either."""
    (corner, *top), below = lines.rows[0], lines.below(0)
    if lines.is_header(0) or (not corner.text and any(map(lines.is_text, (*top, *(row[0] for row in below))))):
        return True
    if not below:
        return all(cell.is_word for cell in lines.filled(0))
    entries = {part.strip() for row in below for cell in row for part in LIST_MARK.split(cell.text)}
    if any(cell.is_word and LIST_MARK.split(cell.text)[0].strip() in entries for cell in lines.rows[0]):
        return False  # A heading would not recur.
    if lines.flags.payoffs or any(lines.is_value(c) or c.kind in (Kind.TIME, Kind.ADDRESS) for c in lines.rows[0]):
        return None if _may_number_columns(lines) else False
    if _may_head_choices(top, entries):
        return True
    return None if any(cell.is_word for cell in top or [corner]) else False


def _may_head_choices(top: Row, entries: set[str]) -> bool:
    """Whether these are numbered, unlike the entries below them, or hold a word for `choice` in some language."""
    stems = collections.Counter(words.stem(cell.text) for cell in top if re.search(r"\d", cell.text))
    numbered = any(count > 1 and stem not in map(words.stem, entries) for stem, count in stems.items())
    return numbered or sum(bool(words.HINT_OF_CHOICE.search(cell.text)) for cell in top) > (len(top) > 2)


def _may_number_columns(lines: Lines) -> bool:
    """Whether there is reason to take a first line of numbers for a header. If it only counts up, it gets a note."""
    first, flags = lines.rows[0], lines.flags
    kept = [k for k, cell in enumerate(first) if cell.kind == Kind.NUMBER]
    if len(kept) < 2 or flags.layout == "long" or any(cell.kind == Kind.BLANK for cell in first[1:]):
        return False
    # With a line more than it has columns, the sample shows whether the table is square.
    below = max(lines.below(0), lines.rows[1 : len(kept) + 2], key=len)
    top, rest = np.array([first[k].rough for k in kept]), np.array([[row[k].rough for k in kept] for row in below])
    corner, side = first[0], [row[0] for row in below]
    if _is_doubtful(lines, top, rest, side):
        return True
    if not lines.is_value(corner) and not is_like(corner, side) and doubts.is_regular(top, flags):
        note(f"line {corner.line} is read as data. If its numbers are headings, give --labels both.")
    return False


def _is_doubtful(lines: Lines, top: np.ndarray, rest: np.ndarray, side: list[Cell]) -> bool:
    """Judge the first line's numbers by its corner: a word unlike the names, a name or a number, or a blank."""
    corner, flags = lines.rows[0][0], lines.flags
    if flags.payoffs and doubts.is_index(top, rest):
        return True
    if lines.is_text(corner) and not is_like(corner, side):
        is_series = len(side) > 1 and all(is_like(cell, side[:1]) for cell in side)
        return doubts.could_name_columns(top, rest, corner.text, is_series, flags)
    if doubts.is_indexed(top[corner.kind == Kind.NUMBER :], np.array([cell.rough for cell in side])):
        return not corner.text or (flags.payoffs and len(top) > 3)
    if corner.text:
        return not flags.payoffs and flags.layout in (None, "grid") and doubts.stands_apart(top, rest, flags, len(top))
    # Among roommates a blank corner is the start of the diagonal.
    are_names = len({cell.text for cell in side if cell.text}) == len(side)
    return not flags.roommates and doubts.could_name_columns(top, rest, "", are_names, flags)
