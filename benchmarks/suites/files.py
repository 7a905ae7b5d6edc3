"""Files at and beyond the readers' size limits. Each case's own process gives its peak memory."""

from __future__ import annotations

import contextlib
import csv
import io
import json
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import numpy as np
import openpyxl

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings
from benchmarks.suites.cover import instance
from rfpjax.cli import main

MILLION = 10**6
AGENTS = 900_000  # as many as fit in a workbook with five choices
XMLNS = 'xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"'


def _text(line: str, count: int, head: str = "") -> Callable[[Path], None]:
    def write(path: Path) -> None:
        with path.open("w") as file:
            file.write(head)
            file.writelines(line * 1000 for _ in range(count // 1000))

    return write


def _workbook(rows: Callable[[], Iterable[str]], shared: Callable[[], Iterable[str]] = list) -> Callable[[Path], None]:
    """From the XML of its rows, and its shared texts."""

    def write(path: Path) -> None:
        openpyxl.Workbook().save(empty := io.BytesIO())
        with (
            zipfile.ZipFile(empty) as source,
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book,
        ):
            parts: dict[str, Iterable[str]] = {name: [source.read(name).decode()] for name in source.namelist()}
            parts["xl/worksheets/sheet1.xml"] = chain(
                [f"<worksheet {XMLNS}><sheetData>"], rows(), ["</sheetData></worksheet>"]
            )
            parts["xl/sharedStrings.xml"] = chain(
                [f"<sst {XMLNS}>"], map("<si><t>{}</t></si>".format, shared()), ["</sst>"]
            )
            for name, pieces in parts.items():
                with io.TextIOWrapper(book.open(name, "w"), "utf-8") as part:
                    part.writelines(pieces)

    return write


def _repeated(row: str, count: int) -> Callable[[Path], None]:
    return _workbook(lambda: map(row.format, range(1, count + 1)))


def _responses(
    head: list[str], answers: Callable[[int], list[str]], count: int, way: str = "text"
) -> Callable[[Path], None]:
    """As `text`, or as a workbook whose texts are `shared` or `inline`. In a `bare` one no cell gives its place,
    and in a `late` one each gives it last."""
    texts: dict[str, int] = {}

    def cell(text: str, place: str) -> str:
        place = "" if way == "bare" else f' r="{place}"'
        if way == "inline":
            return f'<c{place} t="inlineStr"><is><t>{text}</t></is></c>'
        attributes = f' t="s"{place}' if way == "late" else f'{place} t="s"'
        return f"<c{attributes}><v>{texts.setdefault(text, len(texts))}</v></c>"

    def table() -> Iterator[list[str]]:
        return chain([head], ([f"a{k}", *answers(k)] for k in range(count)))

    def write(path: Path) -> None:
        with path.open("w") as file:
            csv.writer(file).writerows(table())

    def rows() -> Iterator[str]:
        for line, row in enumerate(table(), 1):
            yield f'<row r="{line}">{"".join(cell(text, f"{chr(65 + j)}{line}") for j, text in enumerate(row))}</row>'

    def shared() -> Iterator[str]:
        yield from texts
        texts.clear()

    return write if way == "text" else _workbook(rows, shared)


def _late(k: int) -> str:
    """Most items are first named in the last rows, so that the whole file must be gone through."""
    return f"b{k % (300 if k > AGENTS - 1000 else 20)}"


def _choices(count: int, way: str = "text") -> Callable[[Path], None]:
    head, rest = ["Name", *(f"Choice {j + 1}" for j in range(count))], [f"c{j}" for j in range(count - 1)]
    return _responses(head, lambda k: [_late(k), *rest], AGENTS, way)


def _own_list(k: int) -> list[str]:
    return [";".join([_late(k), *(f"c{j}{digit}" for j, digit in enumerate(str(k)))])]


def _array(path: Path) -> None:
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (MILLION, 201)})


CELL = "<c><v>1</v></c>"
# The file's name, how to write it, and the reader.
TOO_LARGE = {
    "long.csv": (_text("1,2\n", 17 * MILLION), "read_matrix"),
    "column.csv": (_text("1\n", 32 * MILLION), "read_matrix"),
    "column_crlf.csv": (_text("1\r\n", 20 * MILLION), "read_preferences"),
    "row.csv": (_text("1,", 32 * MILLION), "read_matrix"),
    "spaced.txt": (_text("1 " * 99 + "1\n", 101_000), "read_matrix"),
    "ragged.csv": (_text("1,2\n", 3 * MILLION, "a," * 9 + "a\n"), "read_matrix"),
    "agents.csv": (_responses(["Name", "1st choice"], lambda k: ["b"], MILLION + 1), "read_preferences"),
    "items.csv": (_responses(["Name", "1st choice"], lambda k: [f"b{k}"], 15_000), "read_preferences"),
    "agents_by_items.csv": (_choices(3), "read_preferences"),
    "lists.csv": (_responses(["Name", "Ranking"], _own_list, AGENTS), "read_preferences"),
    "cells.xlsx": (_repeated(f"<row>{CELL * 1000}</row>", 10_001), "read_matrix"),
    "unpacked.xlsx": (_repeated(f"<row>{CELL * 1000}</row>", 18_000), "read_matrix"),
    "far.xlsx": (_repeated('<row><c r="XFD{}"><v>1</v></c></row>', 1000), "read_matrix"),
    "ragged.xlsx": (
        _workbook(lambda: [f"<row>{CELL * 5}</row>"] * MILLION + [f"<row>{CELL * 11}</row>"]),
        "read_matrix",
    ),
    "agents.xlsx": (_responses(["Name", "1st choice"], lambda k: ["b"], MILLION + 1, "shared"), "read_preferences"),
    "agents_by_items.xlsx": (_choices(5, "shared"), "read_preferences"),
    "agents_by_items_inline.xlsx": (_choices(4, "inline"), "read_preferences"),
    "agents_by_items_late.xlsx": (_choices(5, "late"), "read_preferences"),
    "agents_by_items_bare.xlsx": (_choices(9, "bare"), "read_preferences"),
    "lists.xlsx": (_responses(["Name", "Ranking"], _own_list, AGENTS, "shared"), "read_preferences"),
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
