"""What the user states about a table, and how a column is picked."""

from __future__ import annotations

import dataclasses
import functools
import re
from collections.abc import Sequence

from rfpjax.io.files import few, tidy
from rfpjax.io.tables.cells import Column
from rfpjax.io.tables.words import Heading

LABELS = ("none", "rows", "columns", "both")
LAYOUTS = ("grid", "choices", "list", "long")
# Headings, or numbers from 1. A string may list them with commas, and may hold ranges such as 3-6.
Columns = str | int | Sequence[str | int] | None


@dataclasses.dataclass(frozen=True)
class Flags:
    payoffs: bool = False  # a matrix game, and not preferences
    scores: bool = False
    roommates: bool = False
    labels: str | None = None
    decimal: str | None = None
    layout: str | None = None
    names: Columns = None
    choices: Columns = None
    ranks: Columns = None
    separator: str | None = None
    keep_last: bool = False
    skip: Columns = None  # lines, by their numbers

    def __post_init__(self) -> None:
        if self.labels not in (None, *LABELS) or self.decimal not in (None, ".", ","):
            raise ValueError(f"labels must be one of {LABELS}, and decimal must be '.' or ','.")
        if self.layout not in (None, *LAYOUTS):
            raise ValueError(f"layout must be one of {LAYOUTS}, not {self.layout!r}.")
        if self.names is not None and self.has_names is False:
            raise ValueError(f"--labels {self.labels} says that the rows have no names, so --names does not apply.")

    @property
    def has_header(self) -> bool | None:
        return self.labels in ("columns", "both") if self.labels else None

    @property
    def has_names(self) -> bool | None:
        return self.labels in ("rows", "both") if self.labels else None

    @property
    def has_ranks(self) -> bool:
        return not self.payoffs and not self.scores

    @property
    def mark(self) -> str:
        """The separator itself, or "" if none is stated."""
        return {"space": " ", "newline": "\n", "\\n": "\n"}.get(self.separator or "", self.separator or "")

    @functools.cached_property
    def _skipped(self) -> list[range]:
        texts = [text for part in _parts(self.skip) for text in str(part).split(",")]
        if not all(spans := list(map(_span, texts))):
            raise ValueError(f"--skip takes the numbers of lines, such as 2 or 2,30-32, not {','.join(texts)!r}.")
        return list(filter(None, spans))

    def skips(self, line: int) -> bool:
        return any(line in span for span in self._skipped)

    def mentions(self, heading: Heading) -> bool:
        """Whether a flag picks a column by this heading."""
        stated = (part for spec in (self.names, self.choices, self.ranks) for part in _parts(spec))
        texts = [text for part in stated if isinstance(part, str) for text in (part, *part.split(","))]
        return any(_is_called(heading, text) for text in texts if not _span(text))


def _parts(spec: Columns) -> list[str | int]:
    return [] if spec is None else list(spec) if isinstance(spec, Sequence) and not isinstance(spec, str) else [spec]


def _is_called(heading: Heading, text: str) -> bool:
    return _plain(text) in {heading.text.casefold(), heading.subject.casefold()} - {""}


def _plain(text: str) -> str:
    return " ".join(tidy(text).split()).casefold()


def _span(text: str) -> range | None:
    match = re.fullmatch(r"(\d{1,7})(?:-(\d{1,7}))?", text.strip())
    if not match:
        return None
    first, last = int(match[1]), int(match[2] or match[1])
    return range(first, last + 1) if first <= last else range(first, last - 1, -1)


def pick(columns: list[Column], spec: Columns, flag: str) -> list[Column]:
    """The stated columns, in the stated order. A number is always a place, even where a heading is a number."""
    by_number, picked = {column.number: column for column in columns}, []
    for part in map(str, _parts(spec)):
        whole = any(_is_called(column.heading, part) for column in columns)
        for text in [part] if whole else part.split(","):
            if span := _span(text):
                found = [by_number[k] for k in span if k in by_number] if span[0] in by_number else []
            else:
                found = [column for column in columns if _is_called(column.heading, text)]
                # The question of a form's grid stands for all its columns.
                asked = [c for c in columns if c.heading.question and _plain(c.heading.question) == _plain(text)]
                found = asked or (found if len(found) == 1 else [])
            if not found:
                raise ValueError(
                    f"{flag} {text!r} does not pick one column. Give a heading or a number: {listing(columns)}."
                )
            picked += found
    if len(set(picked)) < len(picked):
        raise ValueError(f"{flag} picks a column twice.")
    return picked


def listing(columns: list[Column]) -> str:
    """Each column's number, with its heading or else its first cell."""
    return few([f"{column.number} {(column.heading.subject or column.cells[0].text)[:30]!r}" for column in columns], 40)


def spell(columns: list[Column]) -> str:
    """These columns as a flag's value."""
    places = [column.number for column in columns]
    run = len(places) > 2 and places == list(range(places[0], places[-1] + 1))
    return f"{places[0]}-{places[-1]}" if run else ",".join(map(str, places))
