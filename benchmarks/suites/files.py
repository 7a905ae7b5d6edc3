"""Files at and beyond the readers' size limits. Each case's own process gives its peak memory."""

from __future__ import annotations

import contextlib
import io
import json
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import openpyxl

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings
from benchmarks.suites.cover import instance
from rfpjax.cli import main

MILLION = 10**6


def _text(line: str, count: int, head: str = "") -> Callable[[Path], None]:
    def write(path: Path) -> None:
        with path.open("w") as file:
            file.write(head)
            file.writelines(line * 1000 for _ in range(count // 1000))

    return write


def _workbook(row: str, count: int) -> Callable[[Path], None]:
    def write(path: Path) -> None:
        openpyxl.Workbook().save(empty := io.BytesIO())
        with (
            zipfile.ZipFile(empty) as source,
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        ):
            for name in source.namelist():
                with book.open(name, "w") as part:
                    if not name.endswith("sheet1.xml"):
                        part.write(source.read(name))
                        continue
                    part.write(b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main">')
                    part.write(b"<sheetData>")
                    part.writelines(row.format(k + 1).encode() for k in range(count))
                    part.write(b"</sheetData></worksheet>")

    return write


def _array(path: Path) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (MILLION, 201)})


def _own_items(path: Path) -> None:
    path.write_text("Name,1st choice\n" + "".join(f"a{k},b{k}\n" for k in range(15_000)))


def _many_agents(path: Path) -> None:
    """Most items are first named in the last rows, so that the whole file must be gone through."""
    with path.open("w") as file:
        file.write("Name,1st choice,2nd choice,3rd choice\n")
        file.writelines(f"a{k},b{k % (300 if k > 899_000 else 20)},c,d\n" for k in range(900_000))


CELL = "<c><v>1</v></c>"
# The file's name, how to write it, and the reader.
TOO_LARGE = {
    "long.csv": (_text("1,2\n", 17 * MILLION), "read_matrix"),
    "column.csv": (_text("1\n", 32 * MILLION), "read_matrix"),
    "column_crlf.csv": (_text("1\r\n", 20 * MILLION), "read_preferences"),
    "row.csv": (_text("1,", 32 * MILLION), "read_matrix"),
    "spaced.txt": (_text("1 " * 99 + "1\n", 101_000), "read_matrix"),
    "ragged.csv": (_text("1,2\n", 3 * MILLION, "a," * 9 + "a\n"), "read_matrix"),
    "agents.csv": (_text("a,b\n", 1_001_000, "Name,1st choice\n"), "read_preferences"),
    "items.csv": (_own_items, "read_preferences"),
    "agents_by_items.csv": (_many_agents, "read_preferences"),
    "cells.xlsx": (_workbook(f"<row>{CELL * 1000}</row>", 10_001), "read_matrix"),
    "unpacked.xlsx": (_workbook(f"<row>{CELL * 1000}</row>", 18_000), "read_matrix"),
    "far.xlsx": (_workbook('<row><c r="XFD{}"><v>1</v></c></row>', 1000), "read_matrix"),
    "entries.npy": (_array, "read_matrix"),
    "voters.soi": (_text("1: 1\n", 1_001_000, "# NUMBER ALTERNATIVES: 2\n"), "read_preferences"),
    "alternatives.soi": (_text("1: 1\n", 12 * MILLION, "# NUMBER ALTERNATIVES: 2000000\n"), "read_preferences"),
    "strategies.nfg": (_text("1 -1 ", 12 * MILLION, 'NFG 1 R "" {"a" "b"} {20000 20000}\n'), "read_matrix"),
    "sets.txt": (_text("1 ", 32 * MILLION, "5 3000000\n"), "read_cover"),
}


def cases(settings: Settings) -> Iterator[Case]:
    for name in ["column.csv"] if settings.quick else TOO_LARGE:
        yield Case(refusal, {"name": name})
    for sets in settings.pick_sizes([2000] if settings.quick else [50_000]):
        yield Case(rail, {"elements": 500, "sets": sets})


def refusal(name: str) -> Iterator[Record]:
    write, reader = TOO_LARGE[name]
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, name))
        start, message = time.perf_counter(), ""
        try:
            getattr(rfp.io, reader)(path)
        except ValueError as error:
            message = str(error)
        yield {"seconds": time.perf_counter() - start, "correct": "limit" in message or "at most" in message}


def rail(elements: int, sets: int) -> Iterator[Record]:
    """The whole command, on a random file in the column layout with costs of 1 or 2, as the rail files have."""
    costs, incidence = instance(elements, sets)
    columns = incidence.T.tocsr()
    members = np.split(columns.indices + 1, columns.indptr[1:-1])
    lines = [" ".join(map(str, [1 + int(cost > 20), len(own), *own])) for cost, own in zip(costs, members, strict=True)]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
        Path(folder, "rail.txt").write_text("\n".join([f"{elements} {sets}", *lines]))
        start = time.perf_counter()
        code = main(["cover", str(Path(folder, "rail.txt")), "--json"])
        seconds = time.perf_counter() - start
    result = json.loads(printed.getvalue())
    covers = bool(incidence[:, np.array(result["cover"]) - 1].sum(1).all())
    yield {
        "seconds": seconds,
        "lower": result["lower"],
        "cover_cost": result["cover_cost"],
        "correct": covers and not code,
    }
