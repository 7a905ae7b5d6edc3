"""Finds the header below any titles, and gives the columns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfpjax.io.files import note
from rfpjax.io.tables import signs, words
from rfpjax.io.tables.cells import LIST_MARK, STAMPS, Cell, Column, Grid, Kind, Row, rectangle, shape
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.lines import Line

# A header is sought in this many lines, and a line is judged by this many below it.
TITLE_LINES, SAMPLE_LINES = 30, 60


class Sheet(NamedTuple):
    columns: list[Column]
    header: Row | None
    is_sure: bool  # False if the header could as well be data
    lengths: list[int]  # how many cells each line below the header had in the file
    title_lines: list[int]
    delimiter: str | None


def find(grid: Grid, flags: Flags) -> Sheet:
    if not grid.rows:
        raise ValueError("it holds no table.")
    is_spaced = (grid.delimiter or "").startswith(" ")
    lines = [
        Line(row, grid.rows[i + 1 : i + SAMPLE_LINES], flags, is_spaced)
        for i, row in enumerate(grid.rows[:TITLE_LINES])
    ]
    start = lines.index(first := _first_line(lines, flags))
    rows = grid.rows[start:]
    if _lacks_corner(first):
        rows[0] = [Cell("", rows[0][0].line, 1), *(cell._replace(column=cell.column + 1) for cell in rows[0])]
    rows, lengths = rectangle(rows)

    # With a line more than it has columns, the sample shows whether the table is square.
    top = Line(rows[0], rows[1 : max(SAMPLE_LINES, len(rows[0]) + 2)], flags, is_spaced)
    verdict = flags.has_header if flags.labels else _is_header(top)
    header, body = (None, rows) if verdict is False else (rows[0], rows[1:])
    if not body:
        raise ValueError("it has labels but no numbers or choices below them. Check --delimiter and --labels.")
    _note_titles(lines[:start], first, bool(header))
    columns = [
        Column(
            cell.column, words.heading(cell.text if header else "", cell is rows[0][0] is not rows[0][-1]), list(cells)
        )
        for cell, cells in zip(rows[0], zip(*body, strict=True), strict=True)
    ]
    titles = [line.row[0].line for line in lines[:start]]
    return Sheet(columns, header, verdict is not None, lengths[-len(body) :], titles, grid.delimiter)


def _first_line(lines: list[Line], flags: Flags) -> Line:
    """The header, if one has only titles above it. Otherwise the first line that is no title."""
    body = lines[len(lines) // 2 :]
    width = max(line.cells[-1].column for line in body)
    # Over a table of numbers, no line of words can be data.
    is_plain = flags.payoffs or not any(line.is_prose or any(map(line.is_text, line.cells[1:])) for line in body[-2:])
    opening = _through(lines, lambda line: not line.is_prose and not _is_caption(line, width))
    sought = opening if is_plain else _through(opening, lambda line: _is_full(line, width))
    headers = [line for line in opening if line.below and (line.is_known or (line in sought and line.heads_data))]
    if not headers or flags.has_header is False:
        return _through(opening, lambda line: not _is_title(line, width, is_plain))[-1]

    def merit(line: Line) -> tuple[int, ...]:
        """One that is known, or is a known one's second line, and spans the table. Or else the last with letters."""
        is_marked = line.is_known or (headers[0].is_known and not line.row[0].text)
        if is_marked and line.cells[-1].column >= width and not (line.is_spaced and len(line.row) > width):
            return 2, line.heads_data * line.row[0].line, len(line.cells)
        return any(char.isalpha() for cell in line.cells[1:] for char in cell.text), line.row[0].line

    return max(headers, key=merit)


def _through(lines: list[Line], ends: Callable[[Line], bool]) -> list[Line]:
    """The lines up to the first that ends them, with that one."""
    return lines[: next((i + 1 for i, line in enumerate(lines) if not line.below or ends(line)), None)]


def _is_full(line: Line, width: int) -> bool:
    return line.is_prose and len(line.cells) > 1 and line.cells[-1].column >= width and not line.is_sentence


def _is_caption(line: Line, width: int) -> bool:
    return line.is_caption and (line.is_apart or line.cells[-1].column != width)


def _is_title(line: Line, width: int, is_plain: bool) -> bool:
    """Where there is no header to go by. A list of choices may be of any length, and may be empty."""
    following = line.below[0]
    if not line.is_prose:
        is_year = line.cells[-1].rough > signs.FAR_ABOVE and line.cells[-1].column < width
        is_unlike = len(line.row) != len(following) or line.is_value(following[0]) or all(map(line.is_text, following))
        return line.is_apart and (is_year or is_unlike)
    if len(line.cells) == 1:
        return line.is_apart or len(line.row) == 1 or shape(line.row[0]) != shape(following[0]) or not line.row[0].text
    return is_plain or (line.is_apart and len(line.cells) < width - 1)


def _note_titles(titles: list[Line], first: Line, is_header: bool) -> None:
    """A title may be exactly as wide as the table, and is then told from its first line only by how it is written."""
    number, width = first.row[0].line, first.cells[-1].column
    for title in titles if not first.is_known else ():
        if (_is_full(title, width) and not title.is_apart) if is_header else not first.flags.payoffs:
            note(f"line {title.row[0].line} is read as a title. If it is a row, write numbers or - in it.")
    if first.flags.labels or not first.row[0].is_word or first.is_known or words.PLACES.search(first.row[0].text):
        return
    stands_out = first.is_apart or words.HINT_OF_TITLE.search(
        " ".join(c.text for c in first.row[: 1 + first.is_spaced])
    )
    if is_header and (stands_out or first.is_sentence or len(first.cells) == 1):
        note(
            f"line {number} is read as the header. If it is a title, give --labels rows, or none if rows have no names."
        )
    elif not is_header and stands_out and first.is_caption:
        note(f"line {number} is read as data. If it is a title, delete it.")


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
        return flags.layout in (None, "grid") and signs.stands_apart(top, rest, flags, len(top))
    if corner.text:
        is_odd = line.is_text(corner) and len(side) > len(shapes) == 1
    else:  # Among roommates a blank corner is the start of the diagonal.
        is_odd = len({cell.text for cell in side if cell.text}) == len(side) and not flags.roommates
    if (is_indexed and not corner.text) or signs.could_name_columns(top, rest, corner.text, is_odd, flags):
        return True
    if signs.is_regular(top) or (signs.counts(top) and (is_odd or not flags.payoffs)):
        note(f"line {corner.line} is read as data. If its numbers are headings, give --labels both.")
    return False
