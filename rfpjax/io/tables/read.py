"""The rule: find the header, give each column a role, take the one layout that fits, and read the cells in it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

from rfpjax.io.table import Reading, Table
from rfpjax.io.tables import extras, grid, header, responses, roles, sense, signs, wishes, words
from rfpjax.io.tables.cells import Column, Grid, Kind
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts.choose import ask_about_numbers, choose
from rfpjax.io.tables.layouts.fit import Candidate
from rfpjax.io.tables.words import Meaning

READERS = {"grid": grid.read, "choices": wishes.read_choices, "list": wishes.read_lists, "long": wishes.read_long}


def preferences(cells: Grid, flags: Flags) -> Table:
    sheet = header.find(cells, flags)
    found = roles.assign(sheet, flags)
    _check_edges(sheet, found, flags)
    fit, names = choose(sheet, found, flags)
    extras.check_second_header(fit)
    names = responses.filled_down(names) if fit.layout == "long" else names
    table = _read(sheet, fit, names, responses.latest(sheet, fit, names, flags), flags)
    sense.check(sheet, fit, table, flags)
    extras.note_idle(names, fit)
    return table


def payoffs(cells: Grid, flags: Flags) -> Table:
    """Payoffs are always a grid, and only remarks and the rows' numbers may be left out."""
    sheet = header.find(cells, flags)
    first = sheet.columns[0]
    if sheet.header and not sheet.is_sure:
        raise ValueError(
            f"{sheet.header[0].place}: the first row could be numeric labels or data. Give --labels both if it is a "
            "header and the rows have names, --labels rows if it is data, or else --labels columns or none."
        )
    names = [first] if roles.holds_names(sheet, first, flags) else []
    columns = [c for c in sheet.columns[len(names) :] if not _is_beside_payoffs(c)]
    if not any(cell.kind == Kind.NUMBER for column in columns for cell in column.cells):
        raise ValueError("it holds no numbers. Check --delimiter and --labels.")
    if not flags.labels and signs.lists_entries(filled := [column for column in sheet.columns if column.texts]):
        rows, others, entries = (column.title for column in filled[:3])
        remedy = " If it is a matrix already, give --labels columns." * bool(filled[1].kinds[Kind.NUMBER])
        raise ValueError(
            f"it has a row for each entry, and a matrix is needed. Pivot it, with {rows} on the rows, {others} on the "
            f"columns and {entries} as the values: in a spreadsheet, insert a pivot table with no totals.{remedy}"
        )
    table = _read(sheet, Candidate("grid", [], columns), names, range(len(first.cells)), flags)
    if not names and not flags.labels and roles.may_number_rows(first, columns, flags):
        raise ValueError(f"{ask_about_numbers(sheet, first)}.")
    extras.check_margins(names, sheet, table, flags)
    return table


def _is_beside_payoffs(column: Column) -> bool:
    if column.heading.meaning == Meaning.ID and words.NUMBERING.fullmatch(column.heading.text):
        return signs.counts(column.rough)
    return column.heading.meaning == Meaning.REMARK and not column.kinds[Kind.NUMBER]


def _check_edges(sheet: Sheet, found: roles.Roles, flags: Flags) -> None:
    """A stray cell or a row of totals would make the layout look ambiguous, and so is reported first."""
    lists_run_on = flags.layout == "choices" and not found.choices
    if sheet.header and sheet.is_sure and flags.choices is None and flags.ranks is None and not lists_run_on:
        extras.check_strays(sheet, flags)
    extras.check_summaries(found.names, [], sheet, flags)


def _read(sheet: Sheet, fit: Candidate, names: list[Column], rows: Sequence[int], flags: Flags) -> Table:
    """These rows in this layout, with an account of how they were read."""

    def cut(columns: list[Column]) -> list[Column]:
        return [dataclasses.replace(column, cells=[column.cells[row] for row in rows]) for column in columns]

    extras.check_summaries(names, fit.ranks, sheet, flags)
    kept = fit._replace(choices=cut(fit.choices), ranks=cut(fit.ranks))
    table = READERS[fit.layout](sheet, kept, responses.names(cut(names)), flags)
    used = {column.number for column in names + fit.choices + fit.ranks}
    replaced = set(range(len(sheet.lengths))).difference(rows)
    return table.read_as(
        Reading(
            fit.layout,
            sheet.header[0].line if sheet.header else None,
            [column.title for column in names],
            [column.title for column in sheet.columns if column.number not in used],
            sorted(sheet.skipped + [sheet.columns[0].cells[row].line for row in replaced]),
        )
    )
