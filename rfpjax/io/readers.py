"""Picks a file's reader by its ending, and gives its numbers their meaning."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from rfpjax.io import choices, gambit, grid, preflib
from rfpjax.io.arrays import read_array
from rfpjax.io.files import FilePath, read_text, reading
from rfpjax.io.table import Table, interpret


def _read_table(
    path: FilePath,
    gaps: bool,
    roommates: bool = False,
    scores: bool = False,
    *,
    labels: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    array: str | None = None,
    index: int | None = None,
) -> Table:
    suffix = Path(path).suffix.lower()
    if suffix in (".npy", ".npz"):
        table = Table(read_array(path, array))
    elif suffix in (".xls", ".ods", ".numbers"):
        raise ValueError(f"{suffix} files are not read. Save it as .xlsx or .csv.")
    elif suffix == ".nfg" and not gaps:
        table = gambit.parse(read_text(path, encoding))
    elif suffix in preflib.SUFFIXES and gaps:
        table = preflib.parse(read_text(path, encoding))
    elif suffix in (".nfg", *preflib.SUFFIXES):
        raise ValueError(f"a {suffix} file is for `rfpjax {'matrix' if gaps else 'match'}`.")
    else:
        cells = (
            grid.from_workbook(path, sheet)
            if suffix in (".xlsx", ".xlsm")
            else grid.from_text(path, encoding, delimiter)
        )
        listed = choices.interpret(cells, roommates) if gaps and labels is None else None
        if listed and scores:
            raise ValueError("it holds lists of choices, so --scores does not apply.")
        table = listed or interpret(cells, labels, decimal, gaps)
    if index is None:
        return table
    if table.values.ndim < 3 or not 0 <= index < len(table.values):
        raise ValueError(f"--index {index} picks no table from the shape {table.values.shape}. It counts from 0.")
    return Table(table.values[index])


def read_matrix(path: FilePath, **options: Any) -> Table:
    """A matrix game from delimited text, .xlsx, .npy, .npz or Gambit's .nfg. An array file may hold a batch.

    The options settle what the file leaves open: `labels` ("none", "rows", "columns" or "both"), `delimiter`,
    `decimal`, `encoding`, a workbook's `sheet`, an archive's `array`, and the `index` of one table in a stack.
    """
    with reading(path):
        table = _read_table(path, False, **options)
        if table.values.ndim < 2 or not table.values.size:
            raise ValueError(f"it must hold a matrix, but its shape is {table.values.shape}.")
        if table.values.ndim == 2 and (bad := np.argwhere(~np.isfinite(table.values))).size:
            raise ValueError(f"the entry at {bad[0].tolist()}, counting from 0, is not finite. Write a number there.")
        return table


def read_preferences(
    path: FilePath, *, scores: bool = False, accept_zero: bool = False, roommates: bool = False, **options: Any
) -> Table:
    """Ranks for `popular_matching`, with NaN for what is unacceptable, from PrefLib or any table of `read_matrix`.

    Args:
        scores: Higher is better, and 0 is unacceptable. Otherwise lower is better. A blank is always unacceptable.
        accept_zero: Read a score of 0 as any other.
        roommates: The columns are the same people as the rows, and are put in their order.
        options: As for `read_matrix`.
    """
    with reading(path):
        if scores and Path(path).suffix.lower() in preflib.SUFFIXES:
            raise ValueError("a PrefLib file holds orders, so --scores does not apply.")
        values, rows, columns = _read_table(path, True, roommates, scores, **options)
        if values.ndim != 2:
            raise ValueError(
                f"it must hold one table, but its shape is {values.shape}. Pick one of a stack with --index."
            )
        for names in (rows, columns):
            if names and Path(path).suffix.lower() not in preflib.SUFFIXES and len(set(names)) < len(names):
                twice = next(name for i, name in enumerate(names) if name in names[:i])
                raise ValueError(f"the name {twice!r} appears twice. Give each row and column its own.")
        if roommates:
            if values.shape[0] != values.shape[1]:
                raise ValueError(f"roommates rank each other, so the table must be square, but it is {values.shape}.")
            if rows and columns:
                values = values[:, _order(columns, rows, "column")]
            values, rows = np.where(np.eye(len(values)), np.nan, values), rows or columns
            columns = rows
        if scores and not accept_zero and np.any(values == 0) and np.any(values < 0):
            raise ValueError(
                "it has negative scores, so 0 may not mean unacceptable. Give --accept-zero, or blank the zeros."
            )
        return Table(np.where((values != 0) | accept_zero, -values, np.nan) if scores else values, rows, columns)


def read_capacities(path: FilePath, items: list[str], **options: Any) -> np.ndarray:
    """Each item's places, from a file of `name, places` rows, or of one number for each item in order."""
    with reading(path):
        if Path(path).suffix.lower() in (".npy", ".npz"):
            table = _read_table(path, False, **options)
        else:
            options = {"labels": _capacity_labels(path, len(items), options)} | options
            table = _read_table(path, False, **options)
        values, names = table.values.ravel(), table.rows if table.values.shape[-1:] == (1,) else table.columns
        if names:
            return values[_order(names, items, "capacity")]
        if len(values) != len(items):
            raise ValueError(f"it holds {len(values)} capacities, but there are {len(items)} items.")
        return values


def _capacity_labels(path: FilePath, count: int, options: dict[str, Any]) -> str | None:
    """Two columns can only be names and places, even if the names are numbers."""
    workbook = Path(path).suffix.lower() in (".xlsx", ".xlsm")
    cells = (
        grid.from_workbook(path, options.get("sheet"))
        if workbook
        else grid.from_text(path, options.get("encoding"), None)
    )
    rows = [filled for row in cells.rows if len(filled := [cell for cell in row if cell.text]) > 1]
    if (
        len(rows) < max(count, 2)
        or any(len(row) != 2 for row in rows)
        or all(cell.is_word for cell in rows[0])
        and len(rows) == count
    ):
        return None
    return "both" if rows[0][1].is_word else "rows"


def _order(found: list[str], wanted: list[str], kind: str) -> list[int]:
    """Where each wanted name is among those found."""
    places = {name: index for index, name in enumerate(found)}
    if missing := [name for name in wanted if name not in places]:
        raise ValueError(f"there is no {kind} for {missing[0]!r}. The names must match exactly.")
    if len(found) != len(wanted):
        raise ValueError(f"there are {len(found)} {kind} entries for {len(wanted)} names. Remove the extra ones.")
    return [places[name] for name in wanted]
