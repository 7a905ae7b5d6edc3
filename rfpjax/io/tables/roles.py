"""Gives each column a role, by a flag, or else by its heading and its cells."""

from __future__ import annotations

from typing import NamedTuple

from rfpjax.io.tables import signs, words
from rfpjax.io.tables.cells import RANKS, STAMPS, Column, Kind, as_array, in_order
from rfpjax.io.tables.flags import Flags, pick
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.words import Meaning

# A column with fewer different values than this share of another's is no rival to it for the names.
RIVAL_VARIETY = 0.8


class Roles(NamedTuple):
    names: list[Column]
    are_names_sure: bool  # by a flag or a heading, and not only by their place
    may_be_data: bool  # the names are numbers, under a heading that does not settle what they are
    choices: list[Column]  # headed as the first choice, the second and so on
    ranks: list[Column]  # they hold numbers or ordinals, or nothing at all
    unknown: list[Column]  # they hold text, under a heading that is not known
    others: list[Column]  # they are known to hold something else, such as times or remarks

    @property
    def is_plain(self) -> bool:
        """Whether it holds only numbers and their names. Such a table is a grid unless much speaks against that."""
        return len(self.names + self.choices + self.unknown + self.others) <= 1

    @property
    def is_english(self) -> bool:
        """Whether the heading of the names is known, or else the first. No form leaves that heading blank."""
        corner = (self.names or self.others or self.open)[0].heading
        if self.is_plain and not corner.text:
            return any(column.heading.text for column in self.ranks)
        is_noun = words.ITEM_NOUN.search(corner.text) or words.PLAIN_NOUN.fullmatch(corner.text)
        return bool(corner.meaning or is_noun or words.ASKS_FOR_ORDER.search(corner.text))

    @property
    def open(self) -> list[Column]:
        """The columns that may hold preferences, in the file's order."""
        return in_order(self.choices + self.ranks + self.unknown)

    @property
    def ranked(self) -> list[Column]:
        """Those that may hold ranks. Over ordinals, even `First choice` is an item."""
        return in_order(self.ranks + [column for column in self.choices if column.kind == Kind.ORDINAL])

    @property
    def unnamed(self) -> list[Column]:
        """Those that hold anything, under a heading that says nothing known."""
        columns = in_order(self.ranks + self.unknown)
        return [c for c in columns if c.kinds and not c.heading.meaning and c.heading.question is None]


def assign(sheet: Sheet, flags: Flags) -> Roles:
    stated = pick(sheet.columns, flags.choices, "--choices") + pick(sheet.columns, flags.ranks, "--ranks")
    names = pick(sheet.columns, flags.names, "--names")
    if len({*stated, *names}) < len(stated) + len(names):
        raise ValueError("--names, --choices and --ranks must pick different columns.")
    free = [column for column in sheet.columns if column not in stated and flags.has_names is not False]
    names = names or _headed_as_names(free)
    first = [] if names else _first_candidate(free)
    names += [column for column in first if holds_names(sheet, column, flags)]
    numbered = [column for column in first if not names and may_number_rows(column, free, flags)]
    is_headed = any(column.heading.heads_names and column.heading.meaning != Meaning.ID for column in names)
    roles = Roles(names + numbered, flags.names is not None or is_headed or not free, bool(numbered), [], [], [], [])
    for column in (column for column in sheet.columns if column not in roles.names):
        if _is_other(column):
            roles.others.append(column)
        elif column.heading.choice:
            roles.choices.append(column)
        elif column.kind in (*RANKS, Kind.BLANK) or (column.kinds[Kind.NUMBER] and column.kind != Kind.NUMBERS):
            roles.ranks.append(column)
        else:
            roles.unknown.append(column)
    return roles


def _is_other(column: Column) -> bool:
    """An item may be called `Year`, so numbers under such a heading are left for the layouts to judge."""
    heading = column.heading
    if heading.choice or heading.question is not None or words.ITEM_HEADING.fullmatch(heading.text):
        return False
    if column.kind in RANKS:
        return heading.meaning == Meaning.ID or (heading.meaning == Meaning.REMARK and Kind.WORD in column.kinds)
    return bool(heading.meaning) or column.kind in STAMPS or _is_unasked(column)


def _is_unasked(column: Column) -> bool:
    """Microsoft Forms writes columns for the name and the address even where it records neither."""
    return bool(column.heading.meaning or column.texts) and all(c.text in ("", "anonymous") for c in column.cells)


def _headed_as_names(columns: list[Column]) -> list[Column]:
    """Numbers under `Student` could be an item's ranks, unless another column is headed as the ranks."""
    has_ranks = any(words.RANK_HEADING.fullmatch(column.heading.text) for column in columns)
    columns = [column for column in columns if (has_ranks or column.kind not in RANKS) and not _is_unasked(column)]
    # A parent may fill in the form, so `Your child's name` comes before `Your name`.
    owned = [c for c in columns if c.heading.heads_names and words.OWNED_NAME.search(c.heading.text)]
    columns = owned or columns

    def headed(meaning: Meaning) -> list[Column]:
        found = [column for column in columns if column.heading.meaning == meaning]
        return sorted(found, key=lambda column: not column.is_full)[:1]

    whole, given, family = map(headed, (Meaning.NAME, Meaning.GIVEN_NAME, Meaning.FAMILY_NAME))
    if given and family:
        return whole if whole and whole[0].is_full else given + family
    # Beside a surname, `Name` is the given name.
    return (whole or given) + family


def _first_candidate(free: list[Column]) -> list[Column]:
    """The first column that is not known to hold something else, unless it holds answers."""
    first = [c for c in free if (c.heading.heads_names and not _is_unasked(c)) or not _is_other(c)][:1]
    return [column for column in first if not column.heading.choice and column.heading.question is None]


def may_number_rows(first: Column, columns: list[Column], flags: Flags) -> bool:
    """Whether a column of numbers looks like names beside the other columns of numbers."""
    rest = [c for c in columns if c.number > first.number and c.kind in (*RANKS, Kind.BLANK)]
    if first.kind != Kind.NUMBER:
        return False
    is_marked = bool(rest) and signs.has_own_unit(first.cells, (cell for column in rest for cell in column.cells))
    return is_marked or signs.could_name_rows(as_array([first, *rest]), first.heading.text, flags)


def holds_names(sheet: Sheet, first: Column, flags: Flags) -> bool:
    """Whether the first column that could hold names does so."""
    values = (Kind.NUMBER,) if flags.payoffs else RANKS
    if flags.has_names is False or (flags.has_names and first is sheet.columns[0]):
        return bool(flags.has_names)
    if len(sheet.columns) == 1 or (not sheet.header and first.cells[0].kind in values):
        return False
    if sheet.header and (not first.heading.text or first.heading.heads_names):
        return True
    # One word among numbers is more likely a typing error, which is then reported as one.
    below = first.cells[not sheet.header :] or first.cells
    count = sum(cell.kind in values for cell in below)
    return max(count, 1) <= sum(cell.is_word and cell.kind not in values for cell in below)


def possible_names(sheet: Sheet, roles: Roles, used: list[Column]) -> list[list[Column]]:
    """Each way to name the agents, once a layout has taken its columns. More than one is a reason to stop."""
    if roles.are_names_sure:
        return [roles.names]
    taken, start = set(used), min(column.number for column in used)
    left = [c for c in sheet.columns if c not in taken and (c in roles.names or (c.is_full and not _is_unasked(c)))]
    ids = [column for column in left if column.heading.heads_names]
    addresses = [column for column in left if column.kind == Kind.ADDRESS and column not in ids]
    unknown = [column for column in left if not column.heading.meaning and column not in roles.others]
    if leading := [column for column in unknown if column.number < start]:
        most = max(len(column.texts) for column in leading)
        rivals = [column for column in leading if len(column.texts) >= RIVAL_VARIETY * most or column in roles.names]
        # Words beside an address are the name that goes with it, but numbers may be anything.
        return [[column] for column in rivals + ids + addresses * (rivals[0].kind in RANKS)]
    if ids or addresses:
        # A form numbers its responses under `ID`, which would hide a second response.
        return [[min(ids + addresses, key=lambda column: column.heading.text.lower() == "id")]]
    trailing = [[c] for c in unknown if c.kind not in RANKS and len(c.texts) == len(c.cells)]
    # A first column of anything, even times, tells the agents apart if there is no other.
    return trailing or [roles.names or (left if left == sheet.columns[:1] else [])]
