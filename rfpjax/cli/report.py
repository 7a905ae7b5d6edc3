"""A command's result, and the ways that it leaves: text, JSON, CSV and a picture."""

from __future__ import annotations

import argparse
import csv
import io
import json
import math
import os
import re
import sys
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rfpjax.io.files import replacing

# Of the JSON and CSV results. A field may be added within a version, and none is ever removed or changed.
FORMAT_VERSION = 1
PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
DATE_WORDS = re.compile(
    r"(?i)(?<![a-z])(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?"
    r"|nov(ember)?|dec(ember)?|(?<=\d) ?[ap]m|(?<=\d) [ap]|(?<=[\d.])[et](?=[-+]?\d))(?![a-z])"
)
CONSTANTS = re.compile(r"(?i)true|false|#(n/a|name\?|(ref|value|div/0|num|null)!)")


class Report(NamedTuple):
    converged: bool
    text: str
    fields: dict[str, Any]  # for JSON
    rows: Iterable[Sequence[Any]]  # for CSV, header first
    draw: Callable[[Any], Any]  # takes the module `rfpjax.plot`, and gives a figure


def names(labels: list[str] | None, count: int) -> list[str]:
    """The file's own names, or numbers from 1."""
    return labels or [str(index + 1) for index in range(count)]


def check_destinations(options: argparse.Namespace) -> None:
    """Refuse an output that could not be written before the work is done, not after."""
    taken = [Path(path).resolve() for name in ("file", "capacities") if (path := getattr(options, name, None))]
    for path in filter(None, (options.output, options.plot)):
        target = Path(path).resolve()
        if target in taken:
            raise ValueError(f"{path} is already an input or an output of this run. Choose another name.")
        if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise ValueError(f"{path} cannot be written. Name a file in a folder that exists.")
        taken.append(target)
    if options.output and Path(options.output).suffix.lower() in (".xlsx", ".xls", ".npy", ".npz", *PICTURES):
        raise ValueError("--output writes .json, .csv, .tsv or .txt. A spreadsheet opens the .csv.")
    if options.plot:
        if Path(options.plot).suffix.lower() not in PICTURES:
            raise ValueError(f"--plot writes one of {', '.join(PICTURES)}.")
        try:
            import rfpjax.plot  # noqa: F401
        except ImportError as error:
            raise ValueError(str(error)) from None


def deliver(report: Report, options: argparse.Namespace) -> None:
    def as_json() -> str:
        fields = {"version": FORMAT_VERSION, "command": options.command, "converged": report.converged} | report.fields
        return json.dumps(_plain(fields), allow_nan=False) + "\n"

    shown = as_json() if options.json else re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", "?", report.text) + "\n"
    try:
        encoding = sys.stdout.encoding or "utf-8"
        print(shown.encode(encoding, "replace").decode(encoding), end="", flush=True)
    except BrokenPipeError:  # The reader has seen enough. The files are still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if options.output:
        suffix = Path(options.output).suffix.lower()
        content = (
            as_json() if suffix == ".json" else _as_csv(report.rows, suffix) if suffix in (".csv", ".tsv") else shown
        )
        with replacing(options.output) as draft:
            draft.write_bytes(content.encode())
    if options.plot:
        from rfpjax import plot

        with replacing(options.plot) as draft:
            report.draw(plot).savefig(draft, dpi=130)


def _plain(value: Any) -> Any:
    """Lists and numbers that JSON can hold. What is not finite becomes null."""
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if hasattr(value, "tolist"):
        if np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_csv(rows: Iterable[Sequence[Any]], suffix: str) -> str:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t" if suffix == ".tsv" else ",")
    for index, row in enumerate(rows):
        writer.writerow(
            [*(_inert(cell) if isinstance(cell, str) else cell for cell in row), FORMAT_VERSION if index else "version"]
        )
    # Excel reads UTF-8 only after a byte-order mark.
    return text.getvalue() if text.getvalue().isascii() else "\ufeff" + text.getvalue()


def _inert(label: str) -> str:
    """An apostrophe keeps a spreadsheet from running a label, or converting it as it would 007 or Mar-1."""
    formula = label.lstrip()[:1] in tuple("=+-@＝＋－＠")
    # Without these words, a number, a date or a time has no letters.
    bare = re.sub(DATE_WORDS, "", unicodedata.normalize("NFKC", label))
    converted = (re.search(r"\d", bare) and not re.search(r"[^\W\d]", bare)) or re.fullmatch(CONSTANTS, label.strip())
    return f"'{label}" if formula or (converted and not re.fullmatch(r"0|[1-9][0-9]{0,10}", label)) else label
