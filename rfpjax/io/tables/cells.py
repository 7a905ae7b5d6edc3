"""Cells, each of which knows its place and its kind, and the columns that they form."""

from __future__ import annotations

import collections
import dataclasses
import enum
import functools
import re
import unicodedata
from collections.abc import Container
from typing import NamedTuple

import numpy as np

from rfpjax.io import numbers
from rfpjax.io.files import TooLarge
from rfpjax.io.tables import words

MAX_CELLS = 10_000_000
# Of a list in one cell. A comma comes last, as names may hold one.
SEPARATORS = (";", "->", "→", ">", "|", "\n", ",")
LIST_MARK = re.compile("|".join(map(re.escape, SEPARATORS)))
WHOLE = re.compile(r"(\d+)[.,]0+")


class Kind(enum.IntEnum):
    BLANK = enum.auto()  # also - and NA
    NUMBER = enum.auto()
    ORDINAL = enum.auto()  # 2nd, Second choice
    NUMBERS = enum.auto()  # 4,7,9
    TIME = enum.auto()
    ADDRESS = enum.auto()
    WORD = enum.auto()


RANKS, STAMPS = (Kind.NUMBER, Kind.ORDINAL), (Kind.TIME, Kind.ADDRESS)
PATTERNS = {
    Kind.TIME: re.compile(
        r"(\d{4}[-/.] ?\d\d?[-/.] ?\d\d?|\d\d?([-/.])\d\d?\2\d\d(\d\d)?|\d\d? \w{3,9} \d{4})([ T,].*)?"
    ),
    Kind.ADDRESS: re.compile(r"[^@\s]+@[^@\s.]+\.[^@\s]+"),
    Kind.NUMBERS: re.compile(r"\d+([ ,;>|=]+\d+)*[ ,;]*"),
}


@functools.lru_cache(maxsize=2**16)
def _classify(text: str) -> tuple[Kind, float]:
    for mark in ".,":
        if (number := numbers.parse(text, mark)) is not None:
            return Kind.NUMBER, number if abs(number) < 1e300 else np.nan  # `signs` multiplies it.
    if numbers.is_missing(text) or words.REFUSAL.fullmatch(text):
        return Kind.BLANK, np.nan
    if rank := words.ordinal(text):
        return Kind.ORDINAL, rank
    return next((kind for kind, pattern in PATTERNS.items() if pattern.fullmatch(text)), Kind.WORD), np.nan


class Cell(NamedTuple):
    text: str
    line: int
    column: int
    stored: float | None = None  # a spreadsheet's own number, which no decimal mark can confuse
    lines: str | None = None  # the text with its line breaks, if it has any

    @staticmethod
    def of(text: str, line: int, column: int) -> Cell:
        return Cell(" ".join(text.split()), line, column, None, text.strip() if "\n" in text.strip() else None)

    @property
    def place(self) -> str:
        return f"line {self.line}, column {self.column}"

    @property
    def kind(self) -> Kind:
        return _classify(self.text)[0]

    @property
    def is_word(self) -> bool:
        return self.kind not in (Kind.BLANK, Kind.NUMBER)

    @property
    def rough(self) -> float:
        """Its number or NaN, before the table's decimal mark is known."""
        return _classify(self.text)[1]

    def number(self, mark: str) -> float | None:
        return numbers.parse(self.text, mark) if self.stored is None else self.stored


Row = list[Cell]


class Grid(NamedTuple):
    rows: list[Row]  # none is empty
    delimiter: str | None
    phrases: Container[int] = ()  # the first lines whose delimiters may be their own punctuation


def rectangle(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """The rows without empty columns and filled up to one length, and the length of each before that filling."""
    used = {cell.column for row in rows for cell in row if cell.text}
    require_cells(len(rows) * len(used))
    rows, order = [[cell for cell in row if cell.column in used] for row in rows], sorted(used)
    return [row + [Cell("", row[0].line, k) for k in order[len(row) :]] for row in rows], list(map(len, rows))


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    number: int  # in the file, from 1
    heading: words.Heading
    cells: list[Cell]

    @property
    def title(self) -> str:
        return self.heading.text or f"column {self.number}"

    @functools.cached_property
    def texts(self) -> collections.Counter[str]:
        """How often each text is found. Blanks are not counted."""
        counts = collections.Counter(cell.text for cell in self.cells)
        return collections.Counter({text: n for text, n in counts.items() if _classify(text)[0] != Kind.BLANK})

    @functools.cached_property
    def kinds(self) -> collections.Counter[Kind]:
        """Likewise for each kind."""
        return collections.Counter(_classify(text)[0] for text in self.texts.elements())

    @functools.cached_property
    def kind(self) -> Kind:
        """The commonest kind. Words win a tie."""
        return max(self.kinds, key=lambda kind: (self.kinds[kind], kind), default=Kind.BLANK)

    @functools.cached_property
    def rough(self) -> np.ndarray:
        return np.array([cell.rough for cell in self.cells])

    @functools.cached_property
    def has_lists(self) -> bool:
        has_marks = any(LIST_MARK.search(text) and not WHOLE.fullmatch(text) for text in self.texts)
        return has_marks or Kind.NUMBERS in self.kinds or any(cell.lines for cell in self.cells)

    @property
    def is_worded(self) -> bool:
        """Whether each cell has one number in it, as `2. Wahl` has."""
        return all(len(re.findall(r"\d+", text)) == 1 for text in self.texts)

    @property
    def is_full(self) -> bool:
        return all(cell.text for cell in self.cells)


def in_order(columns: list[Column]) -> list[Column]:
    return sorted(columns, key=lambda column: column.number)


def as_array(columns: list[Column]) -> np.ndarray:
    return np.array([column.rough for column in columns], ndmin=2).T


def label(cell: Cell) -> str:
    """A cell as a name. A program may have written the name 12 as 12.0 or 1.2e+01."""
    if re.fullmatch(r"\d(\.\d+)?[eE]\+0?\d", cell.text) and float(cell.text).is_integer():
        return f"{float(cell.text):.0f}"
    return whole[1] if (whole := WHOLE.fullmatch(cell.text)) else cell.text


def gist(name: str) -> str:
    """What is left of a name without letter case, Unicode form, leading zeros and a closing stop."""
    return re.sub(r"^0+(?=\d)|[.,;]+$", "", unicodedata.normalize("NFKC", name).casefold())


def shape(cell: Cell) -> object:
    """What the names of one series share, as `A, B, C` or `Agent 1, Agent 2` do."""
    return cell.kind if cell.kind != Kind.WORD else re.sub(r"\d+|\b[A-Za-z]$", "#", cell.text)


def require_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise TooLarge(
            f"a table may hold at most {MAX_CELLS:,} cells. Save a larger one as .npy, or look for a stray cell."
        )
