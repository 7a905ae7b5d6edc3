"""Cells, each of which knows its place and its kind, and the columns that they form."""

from __future__ import annotations

import collections
import dataclasses
import enum
import functools
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from rfpjax.io import numbers
from rfpjax.io.tables import words

MAX_CELLS = 10_000_000
SEPARATORS = (";", ">", "|", "\n", ",")  # of a list in one cell. A comma comes last, as names may hold one
LIST_MARK = re.compile("[;>|,]")
DATE = re.compile(r"(\d{4}[-/.] ?\d\d?[-/.] ?\d\d?|\d\d?([-/.])\d\d?\2\d\d(\d\d)?|\d\d? \w{3,9} \d{4})([ T,].*)?")
ADDRESS = re.compile(r"[^@\s]+@[^@\s.]+\.[^@\s]+")
NUMBER_LIST = re.compile(r"\d+([ ,;>|=]+\d+)*[ ,;]*")


class Kind(enum.Enum):
    BLANK = enum.auto()  # also - and NA
    NUMBER = enum.auto()
    ORDINAL = enum.auto()  # 2nd, Second choice
    NUMBERS = enum.auto()  # 4,7,9
    TIME = enum.auto()
    ADDRESS = enum.auto()
    WORD = enum.auto()


RANKS = (Kind.NUMBER, Kind.ORDINAL)


@functools.lru_cache(maxsize=2**16)
def kind_of(text: str) -> Kind:
    if numbers.is_number(text):
        return Kind.NUMBER
    if numbers.is_missing(text) or words.REFUSAL.fullmatch(text):
        return Kind.BLANK
    if words.ordinal(text):
        return Kind.ORDINAL
    patterns = {Kind.TIME: DATE, Kind.ADDRESS: ADDRESS, Kind.NUMBERS: NUMBER_LIST}
    return next((kind for kind, pattern in patterns.items() if pattern.fullmatch(text)), Kind.WORD)


@functools.lru_cache(maxsize=2**16)
def _rough(text: str) -> float:
    for mark in ".,":
        if (number := numbers.parse(text, mark)) is not None:
            return number if abs(number) < 1e300 else np.nan  # The tests multiply it.
    return words.ordinal(text) or np.nan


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
        return Kind.NUMBER if self.stored is not None else kind_of(self.text)

    @property
    def is_word(self) -> bool:
        return self.kind not in (Kind.BLANK, Kind.NUMBER)

    @property
    def rough(self) -> float:
        """Its number or NaN, before the table's decimal mark is known."""
        return _rough(self.text) if self.stored is None else self.stored

    def number(self, mark: str) -> float | None:
        return numbers.parse(self.text, mark) if self.stored is None else self.stored


Row = list[Cell]


class Grid(NamedTuple):
    rows: list[Row]
    delimiter: str | None

    @property
    def filled_rows(self) -> list[Row]:
        return [row for row in self.rows if any(cell.text for cell in row)]


def rectangle(rows: list[Row]) -> tuple[list[Row], list[int]]:
    """The rows without empty columns and filled up to one length, and the length of each before that filling."""
    used = {cell.column for row in rows for cell in row if cell.text}
    require_cells(len(rows) * len(used))
    rows, order = [[cell for cell in row if cell.column in used] for row in rows], sorted(used)
    return [row + [Cell("", row[0].line, k) for k in order[len(row) :]] for row in rows], list(map(len, rows))


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    number: int  # in the file, from 1
    heading: str
    cells: list[Cell]

    @property
    def title(self) -> str:
        return self.heading or f"column {self.number}"

    @functools.cached_property
    def choice(self) -> int | None:
        """Which choice its heading asks for."""
        return words.choice(self.heading)

    @functools.cached_property
    def meaning(self) -> words.Meaning | None:
        """What else its heading is known to ask for."""
        return None if self.choice else words.meaning(self.heading)

    @functools.cached_property
    def question(self) -> str | None:
        """The question of the form's grid that it belongs to."""
        return parts[0] if (parts := words.bracketed(self.heading)) else None

    @property
    def subject(self) -> str:
        """Its heading without that question."""
        return parts[1] if (parts := words.bracketed(self.heading)) else self.heading

    @functools.cached_property
    def kinds(self) -> collections.Counter[Kind]:
        """How many cells are of each kind. Blanks are not counted."""
        return collections.Counter(kind for cell in self.cells if (kind := cell.kind) != Kind.BLANK)

    @functools.cached_property
    def kind(self) -> Kind:
        """The commonest kind. Words win a tie."""
        return max(self.kinds, key=lambda kind: (self.kinds[kind], kind.value), default=Kind.BLANK)

    @functools.cached_property
    def texts(self) -> list[str]:
        return [cell.text for cell in self.cells if cell.kind != Kind.BLANK]

    @functools.cached_property
    def rough(self) -> np.ndarray:
        return np.array([cell.rough for cell in self.cells])

    @functools.cached_property
    def values(self) -> set[str]:
        return set(self.texts)

    @functools.cached_property
    def variety(self) -> int:
        return len({cell.text for cell in self.cells})

    @functools.cached_property
    def is_full(self) -> bool:
        return all(cell.text for cell in self.cells)

    @property
    def is_unasked(self) -> bool:
        """Microsoft Forms writes columns for the name and the address even where it records neither."""
        return bool(self.meaning or self.values) and all(cell.text in ("", "anonymous") for cell in self.cells)

    @property
    def is_distinct(self) -> bool:
        return self.is_full and self.variety == len(self.cells)

    @functools.cached_property
    def lists(self) -> int:
        """How many cells could hold a list."""
        return sum(bool(c.lines or LIST_MARK.search(c.text)) or c.kind == Kind.NUMBERS for c in self.cells)


def label(cell: Cell) -> str:
    """A cell as a name. A program may have written the name 12 as 12.0 or 1.2e+01."""
    if re.fullmatch(r"\d(\.\d+)?[eE]\+0?\d", cell.text) and float(cell.text).is_integer():
        return f"{float(cell.text):.0f}"
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell.text)


def gist(name: str) -> str:
    """What is left of a name without letter case, Unicode form, leading zeros and a closing stop."""
    return re.sub(r"^0+(?=\d)|[.,;]+$", "", unicodedata.normalize("NFKC", name).casefold())


def is_like(name: Cell, others: list[Cell]) -> bool:
    """Whether it is of one series with any of the others, as in `A, B, C` or `Agent 1, Agent 2`."""

    def shape(cell: Cell) -> object:
        return cell.kind if cell.kind != Kind.WORD else re.sub(r"\d+|\b[A-Za-z]$", "#", cell.text)

    return shape(name) in map(shape, others)


def require_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(
            f"a table may hold at most {MAX_CELLS:,} cells. Save a larger one as .npy, or look for a stray cell."
        )
