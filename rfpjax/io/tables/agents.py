"""The agents' names, and what to do where one has answered twice."""

from __future__ import annotations

import datetime
import re
from collections.abc import Hashable, Sequence

from rfpjax.io.files import few, note
from rfpjax.io.tables.cells import RANKS, Column, Kind, gist, label
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.roles import Roles
from rfpjax.io.tables.words import Meaning

# A column with fewer different values than this share of another's is no rival to it for the names.
RIVAL_VARIETY = 0.8
STAMP = re.compile(r"(\d+)[-/.](\d+)[-/.](\d+)(?:[ T,]+(\d+)[:.](\d+)(?:[:.](\d+))?(?:\.\d+)? ?([AaPp])?)?")


def possible_names(sheet: Sheet, roles: Roles, used: list[Column]) -> list[list[Column]]:
    """Each way to name the agents, once a layout has taken its columns. More than one is a reason to stop."""
    if roles.are_names_sure or any(column.meaning == Meaning.NAME for column in roles.names):
        return [roles.names]
    taken, start = set(used), min(column.number for column in used)
    left = [column for column in sheet.columns if column not in taken]
    filled = [column for column in left if column in roles.names or (column.is_full and not column.is_unasked)]
    ids = [column for column in filled if column.meaning in (Meaning.NAME, Meaning.ID)]
    addresses = [column for column in filled if column.kind == Kind.ADDRESS and column not in ids]
    unknown = [c for c in filled if not c.meaning and (c in roles.names or c.kind not in (Kind.TIME, Kind.ADDRESS))]
    if leading := [column for column in unknown if column.number < start]:
        most = max(column.variety for column in leading)
        rivals = [column for column in leading if column.variety >= RIVAL_VARIETY * most or column in roles.names]
        # Words beside an address are the name that goes with it, but numbers may be anything.
        return [[column] for column in rivals + ids + addresses * (rivals[0].kind in RANKS)]
    if ids or addresses:
        # A form numbers its responses under `ID`, which would hide a second response.
        return [[min(ids + addresses, key=lambda column: column.heading.lower() == "id")]]
    if trailing := [[column] for column in unknown if column.kind not in RANKS and column.is_distinct]:
        return trailing
    # A first column of anything, even times, tells the agents apart if there is no other.
    return [roles.names or (filled if left == sheet.columns[:1] else [])]


def names(columns: list[Column], flags: Flags) -> list[str] | None:
    if not columns:
        return None
    rows = list(zip(*(column.cells for column in columns), strict=True))
    found = [" ".join(filter(None, map(label, cells))) for cells in rows]
    if "" in found and not flags.payoffs:
        place = rows[found.index("")][0].place
        raise ValueError(
            f"{place}: a name is missing. Write one, delete that row, or pick another column with --names."
        )
    return found


def latest(sheet: Sheet, keys: Sequence[Hashable], flags: Flags) -> list[int]:
    """The rows to keep: one for each key, which is a name or, in the long layout, a name and an item."""
    kept: dict[Hashable, int] = {}
    lines = [cell.line for cell in sheet.columns[0].cells]
    times, addresses = _first(sheet, Kind.TIME), _first(sheet, Kind.ADDRESS)
    for row, key in enumerate(keys):
        if (earlier := kept.setdefault(key, row)) == row:
            continue
        twice = f"{key!r:.80} appears twice, on lines {lines[earlier]} and {lines[row]}"
        if not flags.keep_last:
            raise ValueError(
                f"{twice}. Give --keep-last if the later response replaces the earlier, or --names for a column "
                "that tells two agents apart."
            )
        if addresses and flags.names is None and _address(addresses, earlier) != _address(addresses, row):
            raise ValueError(
                f"{twice}, with different addresses. Give --names {addresses.number} if they are two people, or the "
                "column of names if they are one."
            )
        if not (times and _is_earlier(times.cells[row].text, times.cells[earlier].text)):
            kept[key] = row
    rows = sorted(kept.values())
    if len(rows) < len(keys):
        replaced = sorted(set(range(len(keys))) - set(rows))
        note(f"later responses replace {few([f'line {lines[row]} ({keys[row]})' for row in replaced])}.")
    return rows


def note_doubles(sheet: Sheet, names: list[str], rows: list[int]) -> None:
    """Two responses with one address, or with names that differ only in letter case, may be one agent's."""
    addresses = _first(sheet, Kind.ADDRESS)
    first: dict[str, int] = {}
    pairs = []
    for row in rows:
        keys = [gist(names[row]), *([_address(addresses, row)] if addresses else [])]
        # `a` and `A` are labels, and not a name typed twice.
        if (earlier := min((first.setdefault(key, row) for key in keys if len(key) > 1), default=row)) != row:
            pairs.append(f"{names[earlier]!r} and {names[row]!r}")
    if pairs:
        note(f"{few(pairs, 3, '; ')} are read as two agents. If they are one, use one name, and give --keep-last.")


def _first(sheet: Sheet, kind: Kind) -> Column | None:
    return next((column for column in sheet.columns if column.kind == kind), None)


def _address(column: Column, row: int) -> str:
    return column.cells[row].text.casefold()


def _is_earlier(first: str, second: str) -> bool:
    """Whether one time is before another, in whichever order day and month are meant. A sheet may have been sorted."""
    pairs = [(_moment(first, day), _moment(second, day)) for day in (True, False)]
    verdicts = [a < b for a, b in pairs if a and b]
    return bool(verdicts) and all(verdicts)


def _moment(text: str, day_first: bool) -> datetime.datetime | None:
    if not (match := STAMP.match(text)):
        return None
    a, b, c, hour, minute, second = (int(part or 0) for part in match.groups()[:6])
    year, month, day = (a, b, c) if len(match[1]) == 4 else (c, b, a) if day_first else (c, a, b)
    try:
        hour = hour % 12 + 12 * (match[7].lower() == "p") if match[7] else hour
        return datetime.datetime(year, month, day, hour, minute, second)
    except (ValueError, OverflowError):
        return None
