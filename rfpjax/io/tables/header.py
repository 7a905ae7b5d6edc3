"""Finds where the table starts and whether it has a header, and gives its columns."""

from __future__ import annotations

import collections
import re
from typing import NamedTuple

import numpy as np

from rfpjax.io.tables import doubts, words
from rfpjax.io.tables.cells import Cell, Column, Grid, Kind, require_cells
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.words import Meaning

Row = list[Cell]
# A header is sought in this many lines, and is judged by this many below it.
TITLE_LINES, SAMPLE_LINES = 30, 60


class Sheet(NamedTuple):
    columns: list[Column]
    header: Row | None
    is_sure: bool  # False if the header could as well be data
    lengths: list[int]  # how many cells each line below the header had in the file
    title_lines: list[int]
    delimiter: str | None


def find(grid: Grid, flags: Flags) -> Sheet:
    rows = [row for row in grid.rows if any(cell.text for cell in row)]
    if not rows:
        raise ValueError("it holds no table.")
    start = _start(rows, flags, spaced=(grid.delimiter or "").startswith(" "))
    title, rows = [row[0].line for row in rows[:start]], rows[start:]
    # A short line that stands apart may be a title, and not a header without its corner.
    if (shifted := _lacks_corner(rows, flags)) and flags.labels is None and _is_apart(rows, 1):
        shifted = rows[1][0].is_word
    if shifted:
        rows[0] = [Cell("", rows[0][0].line, 1), *(cell._replace(column=cell.column + 1) for cell in rows[0])]
    used = {cell.column for row in rows for cell in row if cell.text}
    require_cells(len(rows) * len(used))
    rows, order = [[cell for cell in row if cell.column in used] for row in rows], sorted(used)
    lengths = [len(row) for row in rows]
    rows = [row + [Cell("", row[0].line, k) for k in order[len(row) :]] for row in rows]

    verdict = _has_header(rows, flags) if flags.has_header is None else flags.has_header
    header, first = (None, 0) if verdict is False else (rows[0], 1)
    if len(rows) == first:
        raise ValueError("it has labels but no numbers or choices below them. Check --delimiter and --labels.")
    if header and flags.payoffs and lengths[0] < min(lengths[1:]):
        raise ValueError(
            f"line {header[0].line} has {lengths[0]} cells, but the rows have {lengths[1]}. Head every column, or give "
            "--labels both if only the corner is left out, or --labels none or rows if the line is a title."
        )
    headings = [cell.text for cell in header] if header else [""] * len(order)
    below = map(list, zip(*rows[first:], strict=True))
    columns = [Column(*parts) for parts in zip(order, headings, below, strict=True)]
    return Sheet(columns, header, verdict is not None, lengths[first:], title, grid.delimiter)


def _filled(row: Row) -> Row:
    return [cell for cell in row if cell.text]


def _is_text(cell: Cell, flags: Flags) -> bool:
    return cell.kind != Kind.BLANK and cell.kind not in flags.values


def _is_apart(rows: list[Row], i: int) -> bool:
    """Whether an empty line comes before this one."""
    return i > 0 and rows[i][0].line > rows[i - 1][0].line + 1 and not any(cell.lines for cell in rows[i - 1])


def _start(rows: list[Row], flags: Flags, spaced: bool) -> int:
    """The last line that heads what is below it, and has only titles above it. Failing that, the first after titles."""
    start = None
    for i, row in enumerate(rows[:TITLE_LINES] if flags.has_header is not False else []):
        below = rows[i + 1 : i + SAMPLE_LINES]
        known = _is_known(row, below, flags)
        above = (_is_title(rows, k, i, known, spaced, flags) for k in range(start or 0, i))
        if all(above) and (known or _heads_values(row, below, flags)):
            start = i
    if start is not None:
        return start
    width = max(len(_filled(row)) for row in rows[-SAMPLE_LINES:])
    return next((i for i in range(len(rows) - 1) if not _is_slight(rows, i, width, spaced, flags)), len(rows) - 1)


def _is_title(rows: list[Row], k: int, i: int, known: bool, spaced: bool, flags: Flags) -> bool:
    """Whether line k can be passed over for a header at i, which may be `known`. It must not be an agent's."""
    cells, header, apart = _filled(rows[k]), _filled(rows[i]), _is_apart(rows, i)
    if not cells[0].is_word or len(cells) == 1:
        return cells[0].is_word
    if cells[-1].column == header[-1].column and _is_known(rows[k], rows[i + 1 : i + SAMPLE_LINES], flags):
        return known and len(cells) < len(header)
    narrower, marked = cells[-1].column < header[-1].column, not rows[i][0].text or _heads_names(header[0])
    if any(cell.kind in flags.values for cell in cells):
        is_phrase = len(cells) == 2 or (spaced and _is_text(cells[1], flags))
        return is_phrase and ((apart and (narrower or marked or spaced)) or (narrower and known))
    return narrower or marked or spaced or (apart and (known or flags.payoffs))


def _heads_names(cell: Cell) -> bool:
    return words.meaning(cell.text) in (Meaning.NAME, Meaning.GIVEN_NAME, Meaning.FAMILY_NAME, Meaning.ID)


def _is_slight(rows: list[Row], i: int, width: int, spaced: bool, flags: Flags) -> bool:
    """Whether a line is a title, where there is no header to go by. Lists of choices may be of any length."""
    cells, following, apart = _filled(rows[i]), _filled(rows[i + 1]), _is_apart(rows, i + 1)
    if not cells[0].is_word or (len(cells) == 1 < len(rows[i]) and _is_like(cells[0], following[:1]) and not apart):
        return False
    if not all(_is_text(cell, flags) for cell in cells):
        # `Year, 2026` must stand apart, and be unlike the line that follows.
        is_phrase = spaced and len(cells) > 2 and _is_text(cells[1], flags) and len(cells) != len(following)
        is_pair = len(cells) == 2 and (len(rows[i]) < len(rows[i + 1]) or len(following) == width > 2)
        unlike = is_phrase or (is_pair and flags.has_header is not False)
        return apart and (unlike or (len(cells) == 2 and all(_is_text(cell, flags) for cell in following)))
    if flags.has_header:
        return len(cells) < width - 1 or (len(cells) == 1 < width and bool(rows[i][0].text))
    is_numeric = flags.payoffs or any(cell.kind in flags.values for cell in rows[-1])
    narrow = len(cells) < width - (flags.has_header is None)
    return len(cells) == 1 or (is_numeric and (narrow or spaced)) or (narrow and apart and flags.has_header is None)


def _kinds(below: list[Row]) -> dict[int, collections.Counter[Kind]]:
    """The kinds of the cells in each column that holds anything, from left to right."""
    kinds: dict[int, collections.Counter[Kind]] = collections.defaultdict(collections.Counter)
    for cell in (cell for row in below for cell in row if cell.text):
        kinds[cell.column][cell.kind] += cell.kind != Kind.BLANK
    return dict(sorted(kinds.items()))


def _is_known(row: Row, below: list[Row], flags: Flags) -> bool:
    """Whether a line holds a heading that is known, or that a flag names."""
    cells = _filled(row)
    if below and len(cells) > 1 and _heads_names(cells[0]):
        return True
    if flags.payoffs or not below:
        return False
    if any(flags.mentions(cell.text) for cell in cells):
        return True
    asking = [c for c in cells if c.is_word and words.choice(c.text) and (len(cells) > 1 or c.kind == Kind.ORDINAL)]
    if asking and not any(cell.kind == Kind.TIME for cell in cells):
        # `Ann, 1st, 2nd` is data if the lines below it are like it.
        kinds = _kinds(below)
        under = sum((kinds.get(cell.column, collections.Counter()) for cell in asking), collections.Counter[Kind]())
        if under.total() > 2 * under[Kind.ORDINAL]:
            return True
    named = (_heads_names(cell) or words.bracketed(cell.text) for cell in cells)
    return len(cells) > 1 and all(cell.is_word for cell in cells) and any(named)


def _heads_values(row: Row, below: list[Row], flags: Flags) -> bool:
    """Whether words stand over times or addresses, or over at least half of the columns of numbers."""
    given, columns, heads = {cell.column: cell for cell in row}, _kinds(below), []
    # A line of the wrong length, such as `Results for 2026`, is a title.
    misfits = flags.payoffs and bool(below) and not len(_filled(row)) <= len(below[0]) <= len(row)
    if any(cell.kind in flags.values for cell in (row if misfits else row[:1])):
        return False
    for k, (number, kinds) in enumerate(columns.items()):
        cell = given.get(number, Cell("", 0, 0))
        stamped = 2 * (kinds[Kind.TIME] + kinds[Kind.ADDRESS]) > kinds.total()
        if stamped and cell.kind == Kind.WORD and len(_filled(row)) > 1 and not flags.payoffs:
            return True
        if (k > 0 or len(columns) == 1) and 2 * sum(kinds[kind] for kind in flags.values) >= kinds.total():
            heads.append(cell)
    count = sum(_is_text(cell, flags) for cell in heads)
    any_values = any(kinds[kind] for kinds in columns.values() for kind in flags.values)
    return any_values and count > 0 and 2 * count >= len(heads) and sum(not cell.text for cell in heads) < 2


def _lacks_corner(rows: list[Row], flags: Flags) -> bool:
    """R and spaced text leave the corner out of the header."""
    if len(rows) < 2 or any(len(row) != len(rows[0]) + 1 for row in rows[1:3]) or flags.labels not in (None, "both"):
        return False
    if words.meaning(rows[0][0].text) == Meaning.NAME and not flags.payoffs:
        return False
    numbered = rows[1][0].is_word and not rows[0][0].is_word
    return bool(flags.labels) or numbered or all(cell.is_word for cell in rows[0])


def _has_header(rows: list[Row], flags: Flags) -> bool | None:
    """None if the first line could be either."""
    (corner, *top), below = rows[0], rows[1:SAMPLE_LINES]
    if _is_known(rows[0], below, flags) or _heads_values(rows[0], below, flags):
        return True
    if not corner.text and any(_is_text(cell, flags) for cell in (*top, *(row[0] for row in below))):
        return True
    if not below:
        return all(cell.is_word for cell in _filled(rows[0]))
    entries = {part.strip() for row in below for cell in row for part in re.split("[;>|,]", cell.text)}
    if any(cell.is_word and re.split("[;>|,]", cell.text)[0].strip() in entries for cell in rows[0]):
        return False  # A heading would not recur.
    if flags.payoffs or any(cell.kind in (*flags.values, Kind.TIME, Kind.ADDRESS) for cell in rows[0]):
        return None if _could_be_numeric_header(rows, flags) else False
    stems = collections.Counter(words.stem(cell.text) for cell in top if re.search(r"\d", cell.text))
    numbered = any(count > 1 and stem not in map(words.stem, entries) for stem, count in stems.items())
    if numbered or sum(bool(words.HINT_OF_CHOICE.search(cell.text)) for cell in top) > (len(top) > 2):
        return True
    return None if any(cell.is_word for cell in top or [corner]) else False


def _could_be_numeric_header(rows: list[Row], flags: Flags) -> bool:
    corner, side = rows[0][0], [row[0] for row in rows[1:]]
    kept = [k for k, cell in enumerate(rows[0]) if cell.kind == Kind.NUMBER]
    if len(kept) < 2 or flags.layout == "long" or any(cell.kind == Kind.BLANK for cell in rows[0][1:]):
        return False
    table = np.array([[row[k].rough for k in kept] for row in rows[: max(SAMPLE_LINES, len(kept) + 2)]])
    top, rest = table[0], table[1:]
    if _is_text(corner, flags) and not _is_like(corner, side):
        return doubts.could_name_columns(top, rest, corner.text, flags)
    # pandas writes 0, 1, 2 along both sides.
    if doubts.counts(top[corner.kind == Kind.NUMBER :]) and doubts.counts(np.array([cell.rough for cell in side])):
        return not corner.text or (flags.payoffs and len(top) > 3)
    return doubts.could_name_columns(top, rest, None if corner.text else "", flags)


def _is_like(corner: Cell, names: list[Cell]) -> bool:
    """Whether the corner is one of a series with the names below it, as in `A, B, C` or `Agent 1, Agent 2`."""

    def shape(cell: Cell) -> object:
        return cell.kind if cell.kind != Kind.WORD else re.sub(r"\d+|\b[A-Za-z]$", "#", cell.text)

    return shape(corner) in map(shape, names[:SAMPLE_LINES])
