"""Picks a file's reader by its ending, and gives its numbers their meaning."""

from __future__ import annotations

import collections
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rfpjax.io import capacities, gambit, preflib
from rfpjax.io.arrays import read_array
from rfpjax.io.files import FilePath, read_text, reading
from rfpjax.io.table import Reading, Table
from rfpjax.io.tables import read, sense, text
from rfpjax.io.tables.cells import Grid
from rfpjax.io.tables.flags import Columns, Flags

if TYPE_CHECKING:
    from rfpjax.games.tree.model import GameTree

ARRAYS = (".npy", ".npz")


def _cells(path: FilePath, encoding: str | None, delimiter: str | None, sheet: str | None, flags: Flags) -> Grid:
    suffix = Path(path).suffix.lower()
    if suffix in (".xls", ".ods", ".numbers", ".zip"):
        remedy = "Unpack it" if suffix == ".zip" else "Save it as .xlsx or .csv"
        raise ValueError(f"{suffix} files are not read. {remedy}.")
    if suffix in (".xlsx", ".xlsm"):
        from rfpjax.io.tables import workbook  # openpyxl is slow to import.

        return workbook.read(path, sheet, flags)
    return text.read(path, encoding, delimiter, flags)


def _read_table(
    path: FilePath,
    stated: dict[str, Any],
    *,
    labels: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    array: str | None = None,
    index: int | None = None,
    skip: Columns = None,
) -> Table:
    suffix, flags = Path(path).suffix.lower(), Flags(labels=labels, decimal=decimal, skip=skip, **stated)
    if suffix == ".efg":
        raise ValueError("a .efg file is for `rfpjax tree`, or `rfp.io.read_efg`.")
    if suffix in (*ARRAYS, *preflib.SUFFIXES, ".nfg"):
        for name in ("layout", "names", "choices", "ranks", "separator", "skip"):
            if getattr(flags, name) is not None:
                raise ValueError(f"--{name} is for tables, and does not apply to a {suffix} file.")
    if suffix in ARRAYS:
        table = Table(read_array(path, array))
    elif suffix == ".nfg" and flags.payoffs:
        table = gambit.parse(read_text(path, encoding)).read_as(Reading("gambit"))
    elif suffix in preflib.SUFFIXES and not flags.payoffs:
        table = preflib.parse(read_text(path, encoding)).read_as(Reading("preflib"))
    elif suffix in (".nfg", *preflib.SUFFIXES):
        raise ValueError(f"a {suffix} file is for `rfpjax {'match' if flags.payoffs else 'matrix'}`.")
    else:
        cells = _cells(path, encoding, delimiter, sheet, flags)
        table = read.payoffs(cells, flags) if flags.payoffs else read.preferences(cells, flags)
    if index is None:
        return table
    if table.values.ndim < 3 or not 0 <= index < len(table.values):
        raise ValueError(f"--index {index} picks no table from the shape {table.values.shape}. It counts from 0.")
    return Table(table.values[index])


def read_matrix(path: FilePath, **options: Any) -> Table:
    """A matrix game from delimited text, .xlsx, .npy, .npz or Gambit's .nfg. An array file may hold a batch.

    The options settle what the file leaves open: `labels` ("none", "rows", "columns" or "both"), `delimiter`,
    `decimal`, `encoding`, the numbers of lines to `skip`, a workbook's `sheet`, an archive's `array`, and the `index`
    of one table in a stack.
    """
    with reading(path):
        table = _read_table(path, {"payoffs": True}, **options)
        if table.values.ndim < 2 or not table.values.size:
            raise ValueError(f"it must hold a matrix, but its shape is {table.values.shape}.")
        if table.values.ndim == 2 and (bad := np.argwhere(~np.isfinite(table.values))).size:
            raise ValueError(f"the entry at {bad[0].tolist()}, counting from 0, is not finite. Write a number there.")
        return table


def read_efg(path: FilePath, *, encoding: str | None = None) -> GameTree:
    """A game tree from Gambit's .efg format. It must have two players, a constant sum, and perfect recall."""
    from rfpjax.io import efg  # A tree holds sets, and so needs JAX, which the tables do not.

    with reading(path):
        if Path(path).suffix.lower() == ".nfg":
            raise ValueError("a .nfg file is for `rfpjax matrix`, or `rfp.io.read_matrix`.")
        return efg.parse(read_text(path, encoding, "Give an .efg file as Gambit saves it, of a game that fits."))


def from_open_spiel(game: Any) -> GameTree:
    """The tree of an OpenSpiel game, or of its name. Its moves may be sequential or simultaneous.

    It must have two players, a constant sum, and perfect recall by its information-state strings.
    """
    from rfpjax.io import open_spiel

    return open_spiel.convert(game)


def read_preferences(
    path: FilePath,
    *,
    scores: bool = False,
    accept_zero: bool = False,
    reject_zero: bool = False,
    roommates: bool = False,
    layout: str | None = None,
    names: Columns = None,
    choices: Columns = None,
    ranks: Columns = None,
    separator: str | None = None,
    keep_last: bool = False,
    **options: Any,
) -> Table:
    """Ranks for `popular_matching`, with NaN for what is unacceptable, from a table, an array or PrefLib.

    Args:
        scores: Higher is better, and 0 is unacceptable. Otherwise lower is better. A blank is always unacceptable.
        accept_zero: Read 0 as any other score or rank.
        reject_zero: Read a rank of 0 as unacceptable.
        roommates: The items are the agents themselves, and are put in their order.
        layout: "grid" has a column for each item, "choices" a column for each choice, "list" a ranked list in one
            cell, and "long" a row for each agent and item.
        names: The column of the agents' names, or several to join. Give a column by its heading or its number from 1.
        choices: The columns whose cells name items, best first.
        ranks: The columns whose cells are ranks or scores.
        separator: What parts the items of a list in one cell.
        keep_last: An agent's later response replaces an earlier one.
        options: As for `read_matrix`.
    """
    stated: dict[str, Any] = {"scores": scores, "roommates": roommates, "layout": layout, "keep_last": keep_last}
    stated |= {"names": names, "choices": choices, "ranks": ranks, "separator": separator}
    with reading(path):
        if accept_zero and reject_zero:
            raise ValueError("give only one of --accept-zero and --reject-zero.")
        if scores and Path(path).suffix.lower() in preflib.SUFFIXES:
            raise ValueError("a PrefLib file holds orders, so --scores does not apply.")
        values, rows, columns = table = _read_table(path, stated, **options)
        if values.ndim != 2:
            raise ValueError(
                f"it must hold one table, but its shape is {values.shape}. Pick one of a stack with --index."
            )
        for name, count in collections.Counter(columns if table.reading.layout == "grid" else ()).items():
            if count > 1:
                raise ValueError(
                    f"the heading {name!r} appears twice. Give each its own, or pick columns with --ranks."
                )
        if roommates:
            values, rows = _among_agents(values, rows, columns), rows or columns
            columns = rows
        if scores and not (accept_zero or reject_zero) and np.any(values == 0) and np.any(values < 0):
            raise ValueError(
                "it has negative scores, so 0 may not mean unacceptable. Give --accept-zero or --reject-zero."
            )
        if reject_zero or (scores and not accept_zero):
            values = np.where(values == 0, np.nan, values)
        elif not accept_zero and table.reading.layout in ("grid", "long"):
            sense.check_zeros(values)
        return Table(-values if scores else values, rows, columns).read_as(table.reading)


def _among_agents(values: np.ndarray, rows: list[str] | None, columns: list[str] | None) -> np.ndarray:
    """The columns in the order of the rows, with a blank diagonal."""
    if values.shape[0] != values.shape[1]:
        raise ValueError(f"roommates rank each other, so the table must be square, but it is {values.shape}.")
    if rows and columns:
        places = {name: index for index, name in enumerate(columns)}
        if missing := [name for name in rows if name not in places]:
            raise ValueError(f"there is no column for {missing[0]!r}. The names must match exactly.")
        values = values[:, [places[name] for name in rows]]
    return np.where(np.eye(len(values), dtype=bool), np.nan, values)


def read_capacities(path: FilePath, items: list[str], **options: Any) -> np.ndarray:
    """Each item's places, from a file of `name, places` rows, or of one number for each item in order.

    A file with names may also list items that nobody chose. The options are those of `read_matrix`.
    """
    with reading(path):
        if Path(path).suffix.lower() not in ARRAYS and options.get("labels") != "none":
            encoding, delimiter, sheet = map(options.get, ("encoding", "delimiter", "sheet"))
            cells = _cells(path, encoding, delimiter, sheet, Flags(payoffs=True))
            if (places := capacities.by_name(cells, items, options.get("decimal"))) is not None:
                return places
        table = _read_table(path, {"payoffs": True}, **options)
        if table.rows if table.values.shape[-1:] == (1,) else table.columns:
            raise ValueError(f"there is no capacity for {items[0]!r}. The names must match exactly.")
        if table.values.size != len(items):
            raise ValueError(f"it holds {table.values.size} capacities, but there are {len(items)} items.")
        return table.values.ravel()
