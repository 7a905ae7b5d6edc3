"""Cuts a text file or a spreadsheet into cells, each of which knows its place."""

from __future__ import annotations

import csv
import io
import itertools
import re
import warnings
import zipfile
from typing import Any, NamedTuple

from rfpjax.io import numbers
from rfpjax.io.files import MAX_TEXT_BYTES, FilePath, read_text

# In order of preference. Two spaces stand for columns that are aligned by runs of spaces.
DELIMITERS = ("\t", ";", "|", ",", "  ", " ")
SNIFFED_LINES = 50
MAX_CELLS = 10_000_000


class Cell(NamedTuple):
    text: str
    line: int
    column: int
    stored: float | None = None  # a spreadsheet's own number, which no decimal mark can confuse

    @property
    def place(self) -> str:
        return f"line {self.line}, column {self.column}"

    @property
    def is_number(self) -> bool:
        return self.stored is not None or numbers.is_number(self.text)

    @property
    def is_word(self) -> bool:
        return not self.is_number and not numbers.is_missing(self.text)


class Grid(NamedTuple):
    rows: list[list[Cell]]
    delimiter: str | None


def from_text(path: FilePath, encoding: str | None, delimiter: str | None) -> Grid:
    text = read_text(path, encoding)
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    # A comment starts with "# ". A name such as "#1" is no comment.
    text = re.sub(r"(?m)^[ \t]*#(?: .*|#.*)?$", "", text)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or _sniff(text)
    if len(delimiter) != 1 and delimiter not in DELIMITERS:
        raise ValueError(f"the delimiter must be one character, `tab` or `space`, not {delimiter!r}.")
    if text.count(delimiter) > MAX_CELLS:
        raise ValueError(f"a table may hold at most {MAX_CELLS:,} cells. Save a larger one as .npy.")
    return Grid(_split(text, delimiter), delimiter)


def _split(text: str, delimiter: str) -> list[list[Cell]]:
    if delimiter.startswith(" "):
        token = r'"([^"]*)"|(\S+(?: \S+)*)' if delimiter == "  " else r'"([^"]*)"|([^ \t]+)'
        lines = [(n, [a or b for a, b in re.findall(token, line)]) for n, line in enumerate(text.split("\n"), 1)]
    else:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            lines = [(reader.line_num, fields) for fields in reader]
        except csv.Error as error:
            raise ValueError(
                f"line {reader.line_num}: {error}. Look for a quotation mark that is not closed."
            ) from None
    return [[Cell(" ".join(field.split()), n, k) for k, field in enumerate(fields, 1)] for n, fields in lines]


def _sniff(text: str) -> str:
    """The delimiter that leaves the most digits in cells that are numbers."""
    sample = "\n".join(itertools.islice((line for line in text.split("\n") if re.search(r"\d", line)), SNIFFED_LINES))

    def digits(delimiter: str) -> int:
        try:
            rows = [row for row in _split(sample, delimiter) if len(row) > 1]
        except ValueError:
            return 0
        return sum(sum(map(str.isdigit, cell.text)) for row in rows for cell in row if cell.is_number)

    best, commonest = max(DELIMITERS, key=digits), max(DELIMITERS[:4], key=text.count)
    if all(map(numbers.is_number, sample.split("\n"))) and not digits(best):
        return "\t"  # One column of numbers, which a tab leaves alone.
    # In a table of names such as "Room 4, Room 7", spaces would pass for the delimiter.
    named = re.search(rf"{re.escape(commonest)} *[^\W\d]", sample) and text.count(commonest) >= text.strip().count("\n")
    return best if digits(best) and not (best.startswith(" ") and named) else commonest


def from_workbook(path: FilePath, sheet: str | None) -> Grid:
    import openpyxl

    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions, which are not read.
        try:
            if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > 4 * MAX_TEXT_BYTES:
                raise OverflowError
            pages = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
            sheets = {page.title: _cells(page) for page in pages if sheet in (None, page.title)}
        except OverflowError:
            limits = f"{4 * MAX_TEXT_BYTES >> 20} MiB unpacked and {MAX_CELLS:,} cells"
            raise ValueError(f"a workbook may hold at most {limits}. Save a larger table as .npy.") from None
        except Exception as error:  # A damaged workbook can fail anywhere inside the zip and XML libraries.
            raise ValueError(
                f"it is not a readable .xlsx workbook ({error}). Save it again as .xlsx or .csv."
            ) from None
    filled = [title for title, rows in sheets.items() if rows]
    if len(filled) != 1:
        found = f"{len(filled)} sheets hold data" if sheet is None else f"no sheet named {sheet!r} holds data"
        raise ValueError(f"{found}. Choose one of {[page.title for page in pages]} with --sheet.")
    width = max(map(len, sheets[filled[0]]))
    if width * len(sheets[filled[0]]) > MAX_CELLS:
        raise ValueError(f"a table may hold at most {MAX_CELLS:,} cells. Look for a stray cell far to the right.")
    return Grid(
        [row + [Cell("", row[0].line, k + 1) for k in range(len(row), width)] for row in sheets[filled[0]]], None
    )


def _cells(page: Any) -> list[list[Cell]]:
    page.reset_dimensions()  # The declared size is not to be trusted.
    rows, count = [], 0
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        if (count := count + len(values) + 1) > MAX_CELLS:
            raise OverflowError
        if any(value is not None for value in values):
            rows.append([_cell(value, line, column) for column, value in enumerate(values, 1)])
    return rows


def _cell(value: Any, line: int, column: int) -> Cell:
    if type(value) in (int, float):
        return Cell(f"{value:.15g}", line, column, float(value))
    return Cell("" if value is None else " ".join(str(value).split()), line, column)
