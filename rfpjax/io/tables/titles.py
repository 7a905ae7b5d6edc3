"""Finds the table's first line below any titles. A line that could be data is not passed over without a note."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from rfpjax.io.files import note
from rfpjax.io.tables import signs, words
from rfpjax.io.tables.cells import STAMPS, Cell, Kind, Row, shape
from rfpjax.io.tables.flags import Flags

# A header is sought in this many lines, and a line is judged by this many below it.
TITLE_LINES, SAMPLE_LINES = 30, 60


@dataclasses.dataclass(frozen=True, eq=False)
class Line:
    row: Row
    below: list[Row]
    width: int  # the table's last column
    is_spaced: bool  # spaces part the cells, and so also the words of a title
    flags: Flags

    @functools.cached_property
    def cells(self) -> Row:
        return [cell for cell in self.row if cell.text]

    @functools.cached_property
    def columns(self) -> dict[int, Row]:
        """The cells below it, by column. A column that has only `-` has no cells."""
        columns: dict[int, Row] = collections.defaultdict(list)
        for cell in (cell for row in self.below for cell in row if cell.text):
            columns[cell.column] += [cell] if cell.kind != Kind.BLANK else []
        return dict(sorted(columns.items()))

    def is_value(self, cell: Cell) -> bool:
        """In a game, `First` is a strategy's name."""
        return cell.kind == Kind.NUMBER or (cell.kind in (Kind.ORDINAL, Kind.NUMBERS) and not self.flags.payoffs)

    def is_text(self, cell: Cell) -> bool:
        return cell.kind != Kind.BLANK and not self.is_value(cell)

    @property
    def spans(self) -> bool:
        return self.cells[-1].column >= self.width

    @property
    def is_apart(self) -> bool:
        """Whether an empty line follows it."""
        return bool(self.below) and self.below[0][0].line > self.row[0].line + 1 and not any(c.lines for c in self.row)

    @property
    def is_prose(self) -> bool:
        return all(map(self.is_text, self.cells)) and (len(self.cells) == 1 or self.cells[0].kind != Kind.TIME)

    @property
    def is_caption(self) -> bool:
        """Whether it is like `Year, 2026`, or like `Results for 2026` where spaces part it."""
        start = self.cells[:1] if len(self.cells) == 2 else self.cells[:2] if self.is_spaced else []
        return bool(start) and all(map(self.is_text, start)) and not self.is_prose

    @property
    def is_sentence(self) -> bool:
        """Whether the delimiter may be a title's own comma or space, as in `Spring term, final version`."""
        first, *rest = (cell.text for cell in self.row)
        is_phrase = self.is_spaced or len(rest) == 1 or " " in first + "".join(rest)
        return is_phrase and first[:1].isupper() and all(text[:1].islower() for text in rest)

    @property
    def is_full(self) -> bool:
        """Whether it is a line of words that could be the table's own."""
        return self.is_prose and len(self.cells) > 1 and self.spans and not self.is_sentence

    @functools.cached_property
    def is_known(self) -> bool:
        """Whether it holds a heading that is known, or that a flag names."""
        cells, headings = self.cells, [words.heading(cell.text, cell is self.cells[0]) for cell in self.cells]
        if len(cells) > 1 and (
            headings[0].heads_names or (self.is_prose and words.HINT_OF_NAMES.fullmatch(cells[0].text))
        ):
            return True
        if self.flags.payoffs or cells[0].kind == Kind.TIME:
            return False
        is_form = all(cell.is_word for cell in cells) and any(own.heads_names or own.question for own in headings)
        if (is_form and len(cells) > 1) or any(map(self.flags.mentions, headings)):
            return True
        # `Name, 1st, 2nd` asks for choices, but `Ann, 1st, 2nd` is data if the lines below it are like it.
        is_title = len(self.row) == 1 or (len(cells) == 1 and self.row[0].text)
        asking = [
            c for c, own in zip(cells, headings, strict=True) if own.choice and (self.is_value(c) or not is_title)
        ]
        under = [cell.kind for top in asking for cell in self.columns.get(top.column, ())]
        return len(under) > 2 * under.count(Kind.ORDINAL)

    @functools.cached_property
    def heads_data(self) -> bool:
        """Whether it has a word over times or addresses, or words over half of the columns of numbers."""
        if self.is_value(self.row[0]) or (self.is_caption and len(self.row) != len(self.below[0])):
            return False
        given, columns = {cell.column: cell for cell in self.cells}, self.columns
        if len(given) >= max(len(columns) - 1, 2) and not self.flags.payoffs:
            under = (columns.get(cell.column, []) for cell in self.cells if cell.kind == Kind.WORD)
            if any(2 * sum(cell.kind in STAMPS for cell in cells) > len(cells) for cells in under):
                return True
        values = {k: sum(map(self.is_value, cells)) for k, cells in columns.items()}
        past_names = list(columns)[1:] or columns
        heads = [given.get(k) for k in past_names if 2 * values[k] >= len(columns[k])]
        texts = sum(self.is_text(cell) for cell in heads if cell)
        return any(values.values()) and 2 * texts >= max(len(heads), 1) and heads.count(None) <= self._may_lack_corner

    @property
    def _may_lack_corner(self) -> bool:
        """A header without its corner leaves one column bare. So does a title, if the rows have no names."""
        side = [row[0] for row in self.below]
        has_names = any(map(self.is_text, side)) or signs.counts(np.array([cell.rough for cell in side]))
        return len(self.cells) > 1 and (has_names or not (self.is_apart or self.is_sentence))


def split(rows: list[Row], is_spaced: bool, flags: Flags) -> tuple[list[Line], Line]:
    """The titles, and then the header if one has only titles above it, or else the first line that is no title."""
    first = rows[:TITLE_LINES]
    width = max(cell.column for row in first[len(first) // 2 :] for cell in row if cell.text)
    lines = [Line(row, rows[i + 1 : i + SAMPLE_LINES], width, is_spaced, flags) for i, row in enumerate(first)]
    opening = _until(lines, lambda line: not _may_be_title(line))
    last = lines[len(lines) // 2 :][-2:]
    is_numeric = flags.payoffs or not any(line.is_prose or any(map(line.is_text, line.cells[1:])) for line in last)
    # An unknown header is not sought below a full line, unless it is all words over a table of numbers.
    sought = _until(opening, lambda line: line.is_full) + [line for line in opening if is_numeric and line.is_prose]
    headers = [line for line in opening if line.below and (line.is_known or (line in sought and line.heads_data))]
    if headers and flags.has_header is not False:
        start = max(headers, key=lambda line: _merit(line, headers[0]))
    else:
        start = _until(opening, lambda line: not _is_lone_title(line, is_numeric))[-1]
    return lines[: lines.index(start)], start


def _until(lines: list[Line], is_last: Callable[[Line], bool]) -> list[Line]:
    count = next((i + 1 for i, line in enumerate(lines) if not line.below or is_last(line)), len(lines))
    return lines[:count]


def _may_be_title(line: Line) -> bool:
    return line.is_prose or (line.is_caption and (line.is_apart or line.cells[-1].column != line.width))


def _merit(line: Line, first: Line) -> tuple[int, ...]:
    """Best is a known header that spans the table, or its second line. Next is the last that has letters."""
    is_marked = line.is_known or (first.is_known and not line.row[0].text)
    if is_marked and line.spans and not (line.is_spaced and len(line.row) > line.width):
        return 2, line.row[0].line if line.heads_data else 0, len(line.cells)
    return any(char.isalpha() for cell in line.row[1:] for char in cell.text), line.row[0].line


def _is_lone_title(line: Line, is_numeric: bool) -> bool:
    """Where there is no header to go by. A list of choices may be of any length, and may be empty."""
    following = line.below[0]
    if line.is_caption:
        is_year = line.cells[-1].rough > signs.FAR_ABOVE and not line.spans
        is_unlike = len(line.row) != len(following) or line.is_value(following[0]) or all(map(line.is_text, following))
        return line.is_apart and (is_year or is_unlike)
    if len(line.cells) > 1:
        return is_numeric or (line.is_apart and len(line.cells) < line.width - 1)
    has_no_wishes = len(line.row) > 1 and line.row[0].text and shape(line.row[0]) == shape(following[0])
    return line.is_apart or not has_no_wishes


def note_doubts(titles: list[Line], first: Line, is_header: bool, is_phrase: bool) -> None:
    """A title that is as wide as the table can be told from a row or a header only by how it is written."""
    if first.is_known:
        return
    for title in titles:
        if (title.is_full and not title.is_apart and not title.is_known) if is_header else not title.flags.payoffs:
            note(f"line {title.row[0].line} is read as a title. If it is a row, write numbers or - in it.")
    corner = first.row[0]
    if first.flags.labels or not corner.is_word or words.PLACES.search(corner.text):
        return
    opening = " ".join(cell.text for cell in first.row[: 2 if first.is_spaced else 1])
    stands_out = first.is_apart or words.HINT_OF_TITLE.search(opening) or (is_phrase and not first.is_spaced)
    # Words that single spaces part are headings for sure only if they are a series, such as `L R`.
    is_worded = first.is_sentence or len(first.cells) == 1 or (is_phrase and len(set(map(shape, first.cells))) > 1)
    if is_header and (stands_out or is_worded or not first.is_prose):
        note(f"line {corner.line} is read as the header. If it is not, give --labels rows, or none without names.")
    elif not is_header and stands_out and first.is_caption:
        note(f"line {corner.line} is read as data. If it is a title, delete it.")
