"""Gives each column a role, by a flag, or else by its heading and its cells."""

from __future__ import annotations

from typing import NamedTuple

from rfpjax.io.tables import words
from rfpjax.io.tables.cells import RANKS, Column, Kind
from rfpjax.io.tables.flags import Flags, pick
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.words import Meaning


class Roles(NamedTuple):
    """A column that is in none of these is known to hold something else, such as times or remarks."""

    names: list[Column]
    are_names_sure: bool  # by a flag or a heading, and not only by their place
    choices: list[Column]  # headed as the first choice, the second and so on
    ranks: list[Column]  # they hold numbers or ordinals, or nothing at all
    unknown: list[Column]  # they hold text, under a heading that is not known

    @property
    def open(self) -> list[Column]:
        """The columns that may hold preferences, in the file's order."""
        return sorted(self.choices + self.ranks + self.unknown, key=lambda column: column.number)


def assign(sheet: Sheet, flags: Flags) -> Roles:
    stated = pick(sheet.columns, flags.choices, "--choices") + pick(sheet.columns, flags.ranks, "--ranks")
    names = pick(sheet.columns, flags.names, "--names")
    if len({*stated, *names}) < len(stated) + len(names):
        raise ValueError("--names, --choices and --ranks must pick different columns.")
    free = [column for column in sheet.columns if column not in stated and flags.has_names is not False]
    names = names or _headed_as_names(free)
    roles = Roles(names or _placed_as_names(sheet, free, flags), bool(names) or not free, [], [], [])
    plain = [
        c.number for c in sheet.columns if c.kind in (*RANKS, Kind.BLANK) and not c.meaning and c not in roles.names
    ]
    between = range(min(plain, default=0), max(plain, default=0))
    for column in sheet.columns:
        # An item that nobody accepts may be called `Major` or `No`.
        is_unwanted_item = (
            column.meaning in (Meaning.DETAIL, Meaning.ID) and not column.kinds and column.number in between
        )
        numbers_responses = roles.names and column.meaning == Meaning.ID and column.heading.lower() in ("id", "#")
        if column in roles.names or numbers_responses or (_is_other(column) and not is_unwanted_item):
            continue
        if column.choice:
            roles.choices.append(column)
        elif column.kind in (*RANKS, Kind.BLANK) or (column.kinds[Kind.NUMBER] and column.kind != Kind.NUMBERS):
            roles.ranks.append(column)
        else:
            roles.unknown.append(column)
    return roles


def _is_other(column: Column) -> bool:
    """An item may be called `Year`, so a column of numbers is left for the layouts to judge."""
    if column.choice or column.question is not None or words.heads_items(column.heading):
        return False
    if column.kind in RANKS:
        return column.meaning == Meaning.REMARK and Kind.WORD in column.kinds
    return bool(column.meaning) or column.kind in (Kind.TIME, Kind.ADDRESS) or column.is_unasked


def _headed_as_names(columns: list[Column]) -> list[Column]:
    def headed(meaning: Meaning) -> list[Column]:
        found = [c for c in columns if c.meaning == meaning and not c.is_unasked]
        return sorted((c for c in found if c.kind not in RANKS), key=lambda column: not column.is_full)[:1]

    whole, given, family = map(headed, (Meaning.NAME, Meaning.GIVEN_NAME, Meaning.FAMILY_NAME))
    if given and family:
        return whole if whole and whole[0].is_full else given + family
    # Beside a surname, `Name` is the given name.
    return (whole or given) + family


def _placed_as_names(sheet: Sheet, free: list[Column], flags: Flags) -> list[Column]:
    """The first column that is not known to hold something else, if its heading or its cells allow names."""
    for column in free:
        if column.meaning in (Meaning.NAME, Meaning.ID) and not column.is_unasked:
            return [column]
        if not _is_other(column):
            if column.choice or column.question is not None:
                return []
            return [column] if holds_names(sheet, column, flags) else []
    return []


def holds_names(sheet: Sheet, first: Column, flags: Flags) -> bool:
    """Whether the first column that could hold names does so."""
    values = (Kind.NUMBER,) if flags.payoffs else RANKS
    if flags.has_names is False or (flags.has_names and first is sheet.columns[0]):
        return bool(flags.has_names)
    if len(sheet.columns) == 1 or (not sheet.header and first.cells[0].kind in values):
        return False
    if sheet.header and (not first.heading or first.meaning in (Meaning.NAME, Meaning.ID)):
        return True
    # One word among numbers is more likely a typing error, which is then reported as one.
    below = first.cells[not sheet.header :] or first.cells
    count = sum(cell.kind in values for cell in below)
    return max(count, 1) <= sum(cell.is_word and cell.kind not in values for cell in below)
