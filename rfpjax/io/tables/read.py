"""From cells to a table: the header, the roles, the layout, and then the cells in that layout."""

from __future__ import annotations

import numpy as np

from rfpjax.io.files import note
from rfpjax.io.table import Reading, Table
from rfpjax.io.tables import agents, doubts, header, roles, values, words
from rfpjax.io.tables.cells import Column, Grid, Kind, label
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts.choose import LAYOUTS, choose
from rfpjax.io.tables.layouts.fit import as_array
from rfpjax.io.tables.layouts.wishes import check_spelling


def payoffs(cells: Grid, flags: Flags) -> Table:
    """Payoffs are always a grid, and only a column of remarks may be left out."""
    sheet = header.find(cells, flags)
    if sheet.header and not sheet.is_sure:
        raise ValueError(
            f"{sheet.header[0].place}: the first row could be numeric labels or data. Give --labels both if it is a "
            "header and the rows have names, --labels rows if it is data, or else --labels columns or none."
        )
    named = sheet.columns[: roles.holds_names(sheet, sheet.columns[0], flags)]
    columns = [column for column in sheet.columns[len(named) :] if not _is_remark(column)]
    if not any(cell.kind == Kind.NUMBER for column in columns for cell in column.cells):
        raise ValueError("it holds no numbers. Check --delimiter and --labels.")
    values.check_strays(sheet, flags)
    values.check_shape(sheet, columns, flags)
    _check_summaries(sheet, named, columns, flags)
    names, rows = agents.names(named, flags), list(range(len(sheet.lengths)))
    table = Table(values.read(sheet, columns, names, flags), names, values.headings(sheet, columns, flags))
    if not named:
        _check_unnamed(sheet, table.values, flags)
    return table.read_as(_reading("grid", sheet, named, columns, rows))


def preferences(cells: Grid, flags: Flags) -> Table:
    sheet = header.find(cells, flags)
    found = roles.assign(sheet, flags)
    if flags.choices is None and flags.ranks is None:
        if sheet.header and sheet.is_sure and (flags.layout != "choices" or found.choices):
            values.check_strays(sheet, flags)
        if not sheet.header and found.ranks == sheet.columns and flags.layout in (None, "grid"):
            _check_unnamed(sheet, as_array(found.ranks), flags)
    _check_summaries(sheet, found.names, [], flags)
    fit, named = choose(sheet, found, flags)
    if flags.scores and not fit.ranks:
        raise ValueError("it holds lists of choices, so --scores does not apply.")
    _check_summaries(sheet, named, fit.ranks, flags)

    names, rows = agents.names(named, flags), list(range(len(sheet.lengths)))
    if names and fit.layout == "long":
        check_spelling(dict(zip(names, named[0].cells, strict=True)))
        rows = agents.latest(sheet, list(zip(names, map(label, fit.choices[0].cells), strict=True)), flags)
    elif names:
        rows = agents.latest(sheet, names, flags)
        agents.note_doubles(sheet, names, rows)
    if names and sheet.title_lines and not sheet.header:
        note(f"line {sheet.title_lines[-1]} is read as a title. If it is an agent with no wishes, add - to it.")
    if fit.layout == "grid" and not flags.labels and any(words.RARELY_AGENTS.fullmatch(c.heading) for c in named):
        note(f"each row is read as an agent, though it is headed {named[0].heading!r}. If it is an item, transpose it.")
    table: Table = LAYOUTS[fit.layout].read(sheet, fit.only(rows), names and [names[row] for row in rows], flags)
    return table.read_as(_reading(fit.layout, sheet, named, fit.choices + fit.ranks, rows))


def _is_remark(column: Column) -> bool:
    return column.meaning == words.Meaning.REMARK and not column.kinds[Kind.NUMBER]


def _check_unnamed(sheet: Sheet, table: np.ndarray, flags: Flags) -> None:
    if not flags.labels and doubts.could_name_rows(table, sheet.columns[0].heading, flags):
        names, data = ("both", "columns") if sheet.header else ("rows", "none")
        raise ValueError(
            f"{sheet.columns[0].cells[0].place}: the first column could be numeric labels or data. Give "
            f"--labels {names} if it names the rows, or --labels {data} if it is data."
        )


def _check_summaries(sheet: Sheet, names: list[Column], ranks: list[Column], flags: Flags) -> None:
    """A total comes last. What a decision table holds beside its payoffs may stand anywhere."""
    side = [cell for column in names[:1] for cell in column.cells]
    top = [cell for cell in sheet.header or () if ranks and flags.ranks is None and cell.column <= ranks[-1].number]
    found = [cell for cell in side[-1:] + top[-1:] if words.SUMMARY.fullmatch(cell.text)]
    found += [cell for cell in side + top if flags.payoffs and words.BESIDE_PAYOFFS.fullmatch(cell.text)]
    if found and not flags.labels:
        cell = found[0]
        raise ValueError(f"{cell.place}: {cell.text!r} looks like a summary. Delete it, or keep it with --labels.")


def _reading(layout: str, sheet: Sheet, names: list[Column], used: list[Column], rows: list[int]) -> Reading:
    taken, kept = {*names, *used}, set(rows)
    return Reading(
        layout,
        sheet.header[0].line if sheet.header else None,
        [column.title for column in names],
        [column.title for column in sheet.columns if column not in taken],
        sheet.title_lines + [cell.line for row, cell in enumerate(sheet.columns[0].cells) if row not in kept],
    )


def check_zeros(ranks: np.ndarray) -> None:
    """0 is the best rank, but people also write it for what they do not want."""
    zeros = np.sum(ranks == 0, 1)
    if zeros.any():
        advice = "--reject-zero if it means unacceptable, or --accept-zero if it is the best rank"
        if doubts.strict(ranks).all() and np.any(ranks > 1) and np.any(zeros[~np.isnan(ranks).all(1)] != 1):
            raise ValueError(f"some agents give the rank 0, and rank the other items from 1. Give {advice}.")
        note(f"0 is read as the best rank. Give {advice}.")
