"""Cuts a workbook's sheet into cells. openpyxl gives the values, and the XML says what its fast reader omits."""

from __future__ import annotations

import bisect
import dataclasses
import decimal
import re
import warnings
import zipfile
from typing import IO, Any
from xml.etree import ElementTree

import openpyxl
from openpyxl.utils import range_boundaries

from rfpjax.io.files import MAX_TEXT_BYTES, FilePath, TooLarge, few, note, tidy
from rfpjax.io.tables import skim
from rfpjax.io.tables.cells import RANKS, Cell, Grid, require_cells
from rfpjax.io.tables.flags import Flags

MAX_UNPACKED_BYTES = 4 * MAX_TEXT_BYTES


@dataclasses.dataclass
class _Sheet:
    title: str
    cells: dict[int, dict[int, Cell]] = dataclasses.field(default_factory=dict)  # by line, then column
    unworked: list[str] = dataclasses.field(default_factory=list)  # formulas with no stored value, such as B2
    merged: list[Any] = dataclasses.field(default_factory=list)  # (left, top, right, bottom)
    hidden_lines: list[int] = dataclasses.field(default_factory=list)
    hidden_columns: list[range] = dataclasses.field(default_factory=list)


def read(path: FilePath, title: str | None, flags: Flags) -> Grid:
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions, which are not read.
        try:
            sheets, titles = _load(file, title, flags)
        except TooLarge:
            raise
        except Exception as error:  # A damaged workbook can fail anywhere inside the zip and XML libraries.
            raise ValueError(f"it is not a readable .xlsx workbook ({error}). Save it again, or as .csv.") from None
    if len(tables := [sheet for sheet in sheets if not _is_prose(sheet)]) == 1 < len(sheets):
        note(f"the sheet {tables[0].title!r} is read, as the others hold only lines of text. --sheet picks another.")
        sheets = tables
    if len(sheets) != 1:
        found = f"{len(sheets)} sheets hold data" if title is None else f"no sheet named {title!r} holds data"
        raise ValueError(f"{found}. Choose one of {titles} with --sheet.")
    (sheet,) = sheets
    if sheet.unworked:
        raise ValueError(
            f"the formula in {few(sheet.unworked)} has no stored value. Recalculate and save the workbook in a "
            "spreadsheet program, or paste the values."
        )
    columns = sorted({column for row in sheet.cells.values() for column in row})
    require_cells(len(sheet.cells) * len(columns))
    _spread_merged(sheet, columns)
    hidden = {
        "rows": [line for line in sheet.hidden_lines if line in sheet.cells],
        "columns": [column for column in columns if any(column in span for span in sheet.hidden_columns)],
    }
    for side in filter(hidden.__getitem__, hidden):
        note(f"these hidden {side} are read like the others: {few(hidden[side])}. Delete any that should not count.")
    return Grid([[row.get(k) or Cell("", line, k) for k in columns] for line, row in sheet.cells.items()], None)


def _is_prose(sheet: _Sheet) -> bool:
    lone = (len(row) == 1 and all(cell.is_word for cell in row.values()) for row in sheet.cells.values())
    return all(lone) and not sheet.unworked


def _load(file: IO[bytes], title: str | None, flags: Flags) -> tuple[list[_Sheet], list[str]]:
    """The sheets that hold data, and every title. Hidden sheets count only if they are asked for or stand alone."""
    archive = zipfile.ZipFile(file)
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise TooLarge(f"a workbook may hold at most {MAX_UNPACKED_BYTES >> 20} MiB unpacked. Save it as .csv or .npy.")
    skim.require_room(archive, title, flags)
    settings = b"".join(archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
    pages = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    sheets: list[_Sheet] = []
    for visible in (True, False):
        wanted = (page for page in pages if title in (None, page.title) and (page.sheet_state == "visible") == visible)
        sheets = sheets or [sheet for page in wanted if (sheet := _sheet(page, stale)).cells or sheet.unworked]
    return sheets, [page.title for page in pages]


def _sheet(page: Any, stale: bool) -> _Sheet:
    page.reset_dimensions()  # The declared size is not to be trusted.
    sheet, count = _Sheet(page.title), 0
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        require_cells(count := count + max(len(values), 1))
        cells = (_cell(value, line, k) for k, value in enumerate(values, 1) if value is not None)
        if row := {cell.column: cell for cell in cells if cell.text}:
            sheet.cells[line] = row
    with page._get_source() as source:
        _read_marks(source, sheet, stale)
    return sheet


def _cell(value: Any, line: int, column: int) -> Cell:
    if type(value) in (int, float):
        # A long ID keeps all its digits.
        text = f"{decimal.Decimal(repr(value)).to_integral():f}" if value % 1 == 0 else f"{value:.15g}"
        return Cell(text, line, column, float(value))
    return Cell.of(tidy(str(value)), line, column)


def _read_marks(source: IO[bytes], sheet: _Sheet, stale: bool) -> None:
    line, formulas = 0, {}
    for _, element in ElementTree.iterparse(source):
        tag, hidden = element.tag.rpartition("}")[2], element.get("hidden") in ("1", "true")
        if tag == "row":
            line = int(float(element.get("r", line + 1)))
            sheet.hidden_lines += [line] * hidden
            for formula in element.iterfind("{*}c[{*}f]"):
                # A formula whose result is empty text is stored as a string with nothing in it.
                value = formula.findtext("{*}v") or formula.findtext("{*}is/{*}t")
                formulas[formula.get("r", f"row {line}")] = value or ("" if formula.get("t") == "str" else None)
            element.clear()
        elif tag == "col" and hidden:
            sheet.hidden_columns.append(range(int(element.attrib["min"]), int(element.attrib["max"]) + 1))
        elif tag == "mergeCell":
            sheet.merged.append(range_boundaries(element.attrib["ref"]))
    # Some libraries store 0 for every formula, and ask the spreadsheet program to work them out.
    placeholders = stale and set(formulas.values()) == {"0"}
    sheet.unworked = [place for place, value in formulas.items() if value is None or placeholders]


def _spread_merged(sheet: _Sheet, columns: list[int]) -> None:
    """A merged cell holds in each of its rows. A merged rank also holds in each column, but a title does not."""
    lines = list(sheet.cells)
    for left, top, right, bottom in sheet.merged:
        if cell := sheet.cells.get(top, {}).get(left):
            wide = cell.kind in RANKS and len(sheet.cells[top]) > 1
            across = columns[bisect.bisect_left(columns, left) : bisect.bisect(columns, right if wide else left)]
            for line in lines[bisect.bisect_left(lines, top) : bisect.bisect(lines, bottom)]:
                sheet.cells[line] |= {k: cell._replace(line=line, column=k) for k in across}
