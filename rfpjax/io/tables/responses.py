"""The agents' names, and what to do where one has answered twice."""

from __future__ import annotations

import dataclasses
import datetime
import itertools
import re
from collections.abc import Hashable, Sequence

from rfpjax.io.files import few, note
from rfpjax.io.tables import words
from rfpjax.io.tables.cells import Column, Kind, gist, label
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts.fit import Candidate

STAMP = re.compile(r"(\d+)[-/.](\d+)[-/.](\d+)(?:[ T,]+(\d+)[:.](\d+)(?:[:.](\d+))?(?:\.\d+)? ?([AaPp])?)?")


def names(columns: list[Column]) -> list[str] | None:
    rows = zip(*(column.cells for column in columns), strict=True)
    return [" ".join(filter(None, map(label, cells))) for cells in rows] or None


def filled_down(columns: list[Column]) -> list[Column]:
    """In the long layout, people write a name only on its first row."""
    if len(columns) != 1 or columns[0].is_full or not columns[0].cells[0].text:
        return columns
    note("a row with no name is read as the agent's above it.")
    cells = itertools.accumulate(columns[0].cells, lambda above, cell: cell._replace(text=cell.text or above.text))
    return [dataclasses.replace(columns[0], cells=list(cells))]


def latest(sheet: Sheet, fit: Candidate, named: list[Column], flags: Flags) -> Sequence[int]:
    """The rows to keep: one for each agent or, in the long layout, for each agent and item."""
    if not (agents := names(named)):
        return range(len(sheet.lengths))
    if "" in agents:
        cell = named[0].cells[agents.index("")]
        raise ValueError(
            f"{cell.place}: a name is missing. Write one, give --skip {cell.line}, or pick another column with --names."
        )
    if fit.layout == "grid" and not flags.labels and words.RARELY_AGENTS.fullmatch(named[0].heading.text):
        note(f"each row is read as an agent, though it is headed {named[0].title!r}. If it is an item, transpose it.")
    if fit.layout == "long":
        return _last_of_each(sheet, list(zip(agents, map(label, fit.choices[0].cells), strict=True)), flags)
    rows = _last_of_each(sheet, agents, flags)
    _note_doubles(agents, _texts(sheet, Kind.ADDRESS), rows)
    return rows


def _last_of_each(sheet: Sheet, keys: Sequence[Hashable], flags: Flags) -> list[int]:
    kept: dict[Hashable, int] = {}
    lines = [cell.line for cell in sheet.columns[0].cells]
    times, addresses = _texts(sheet, Kind.TIME), _texts(sheet, Kind.ADDRESS)
    for row, key in enumerate(keys):
        if (earlier := kept.setdefault(key, row)) == row:
            continue
        twice = f"{key!r:.80} appears twice, on lines {lines[earlier]} and {lines[row]}"
        if not flags.keep_last:
            other = (
                "" if flags.layout else " If each row holds one item, give --layout long, with --choices and --ranks."
            )
            raise ValueError(
                f"{twice}. Give --keep-last if the later response replaces the earlier, or --names for a column "
                f"that tells two agents apart.{other * (2 * len(set(keys)) <= len(keys) + 1)}"
            )
        if flags.names is None and addresses[earlier] != addresses[row]:
            number = next(column.number for column in sheet.columns if column.kind == Kind.ADDRESS)
            raise ValueError(
                f"{twice}, with different addresses. Give --names {number} if they are two people, or the "
                "column of names if they are one."
            )
        if not _is_earlier(times[row], times[earlier]):
            kept[key] = row
    if replaced := sorted(set(range(len(keys))) - set(kept.values())):
        note(f"later responses replace {few([f'line {lines[row]} ({keys[row]})' for row in replaced])}.")
    return sorted(kept.values())


def _note_doubles(agents: list[str], addresses: list[str], rows: list[int]) -> None:
    """Two responses with one address, or with names that differ only in letter case, may be one agent's."""
    first: dict[str, int] = {}
    pairs = []
    for row in rows:
        # `a` and `A` are labels, and not a name typed twice.
        keys = [key for key in (gist(agents[row]), addresses[row]) if len(key) > 1]
        if (earlier := min((first.setdefault(key, row) for key in keys), default=row)) != row:
            pairs.append(f"{agents[earlier]!r} and {agents[row]!r}")
    if pairs:
        note(f"{few(pairs, 3, '; ')} are read as two agents. If they are one, use one name, and give --keep-last.")


def _texts(sheet: Sheet, kind: Kind) -> list[str]:
    """The first column of this kind in lower case, or blanks."""
    column = next((column for column in sheet.columns if column.kind == kind), None)
    return [cell.text.casefold() for cell in column.cells] if column else [""] * len(sheet.lengths)


def _is_earlier(first: str, second: str) -> bool:
    """Whether one time is before another, in whichever order day and month are meant. A sheet may have been sorted."""
    pairs = [(_moment(first.upper(), day), _moment(second.upper(), day)) for day in (True, False)]
    return {a < b for a, b in pairs if a and b} == {True}


def _moment(text: str, day_first: bool) -> datetime.datetime | None:
    if not (match := STAMP.match(text)):
        return None
    a, b, c, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    year, month, day = (a, b, c) if len(match[1]) == 4 else (c, b, a) if day_first else (c, a, b)
    try:
        return datetime.datetime(
            year, month, day, hour % 12 + 12 * (match[7] == "P") if match[7] else hour, minute, second
        )
    except (ValueError, OverflowError):
        return None
