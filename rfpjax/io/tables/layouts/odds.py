"""The odds that some columns name items, and do not rank them. Only numbers are in doubt: `Ann, 3, 7` may be either."""

from __future__ import annotations

import dataclasses
import enum
import functools
import re

import numpy as np

from rfpjax.io.tables import signs, words
from rfpjax.io.tables.cells import Column, Kind, as_array
from rfpjax.io.tables.layouts import clues

# Few people choose an item twice or skip a choice, so small numbers that do so in this share of rows are ranks.
TIED_SHARE = 0.2
# A pattern that random choices would show less often than this is no accident.
BY_CHANCE = 0.02


class Odds(enum.Enum):
    NONE = enum.auto()
    SLIGHT = enum.auto()  # the cells are read as ranks, with a note
    FAIR = enum.auto()


def of_choices(columns: list[Column], is_english: bool = False, is_plain: bool = True, is_told: bool = False) -> Odds:
    """The table may have a known first heading, hold only names and numbers, and have its labels stated by a flag."""
    filled = [column for column in columns if column.kinds]
    table, untidy, kinds = as_array(columns), _untidy_share(filled), {column.kind for column in filled}
    if untidy > 0.5 or Kind.ORDINAL in kinds:
        return Odds.NONE
    if kinds != {Kind.NUMBER}:
        return Odds.FAIR if len(columns) > 1 else Odds.NONE
    if not signs.is_whole(table) or np.any(table < 0):
        return Odds.NONE
    if not (is_english or is_plain):
        return Odds.FAIR

    headings = _Headings(filled, is_english, is_plain)
    cells = _Cells(table, untidy, headings.are_english)
    # The first rule that holds decides.
    rules = (
        (headings.ask_for_choices, Odds.FAIR),
        (cells.outnumber_items(headings.spare_ranks) and not headings.are_items(is_told), Odds.FAIR),
        (headings.are_alike and not headings.may_number_items(cells.are_tiers), Odds.FAIR),
        (headings.are_alike or cells.are_large, Odds.SLIGHT),
    )
    return next((odds for holds, odds in rules if holds), Odds.NONE)


@dataclasses.dataclass(frozen=True)
class _Headings:
    columns: list[Column]
    is_corner_english: bool
    is_plain: bool

    @functools.cached_property
    def texts(self) -> list[str]:
        return [column.heading.subject for column in self.columns]

    @functools.cached_property
    def hints(self) -> int:
        return len(clues.hinted(self.columns))

    @functools.cached_property
    def are_numbered(self) -> bool:
        return bool(clues.series(self.columns))

    @property
    def are_english(self) -> bool:
        return self.is_corner_english or all(re.fullmatch("[A-Z]", text) for text in self.texts)

    @property
    def ask_for_choices(self) -> bool:
        return self.hints > 1 and 2 * self.hints >= len(self.texts)

    @property
    def spare_ranks(self) -> int:
        """If an item is withdrawn, a rank can be one more than the items."""
        return int(self.are_english and not self.hints and not self.are_numbered)

    def are_items(self, is_told: bool) -> bool:
        """Whether the columns are items whatever their numbers: unheaded, lettered, or so labelled by a flag."""
        are_lettered = len(self.texts) > 1 and all(map(words.LETTERED_ITEM.fullmatch, self.texts))
        is_stated = is_told and self.is_plain and not self.hints and any(map(words.stem, self.texts))
        return not self.texts[0] or are_lettered or is_stated

    @functools.cached_property
    def are_alike(self) -> bool:
        """Whether they are one word with a number, or share one in lower case, as `Premier choix` does."""
        if len(self.texts) < 2 or all(map(words.ITEM_NOUN.search, self.texts)):
            return False
        if self.are_numbered:
            # Plain numbers and `P1, P2` are usual names of items.
            stem = words.stem(self.texts[0])
            return (len(stem) > 1 or not stem.isascii()) if stem else self.columns[0].heading.question is not None
        shared = set.intersection(*({word for word in text.split()[1:] if word.islower()} for text in self.texts))
        return bool(shared) and not shared & words.ENGLISH

    def may_number_items(self, are_tiers: bool) -> bool:
        """As in `Name, Dish 1, Dish 2`."""
        is_item = words.PLAIN_NOUN.fullmatch(self.texts[0]) or words.HINT_OF_ITEM.fullmatch(words.stem(self.texts[0]))
        return self.is_plain and not self.hints and bool(self.are_english or is_item or are_tiers)


@dataclasses.dataclass(frozen=True)
class _Cells:
    table: np.ndarray
    untidy: float
    is_english: bool

    @functools.cached_property
    def are_tiers(self) -> bool:
        """Whether small numbers have ties, gaps or zeros that a list of choices would not."""
        if np.any(self.table > self.table.shape[1]):
            return self.untidy >= TIED_SHARE and not np.any(self.table > signs.SMALL)
        return self.untidy > 0 or bool(np.any(self.table == 0))

    @functools.cached_property
    def are_spaced(self) -> bool:
        """Whether each agent has a 1, as ranks that skip do. Under unknown headings, that must be no accident."""
        given = ~np.isnan(self.table)
        rows, counts = self.table[given.any(1)], given.sum(1)[given.any(1)]
        chance = np.prod(np.minimum(counts / max(np.nanmax(rows), 1), 1))
        return bool(given.any(0).sum() > 1 and np.all((rows == 1).any(1)) and (self.is_english or chance < BY_CHANCE))

    @functools.cached_property
    def excess(self) -> float:
        """By how much the worst rank would pass the number of items."""
        return np.nan_to_num(signs.as_ranks(self.table)).max() - self.table.shape[1]

    def outnumber_items(self, spare: int) -> bool:
        return self.excess > spare and not (self.are_tiers or self.are_spaced)

    @property
    def are_large(self) -> bool:
        is_large = self.excess > 0 if self.are_spaced else np.any(self.table > self.table.shape[1])
        return bool(is_large) and not self.are_tiers


def _untidy_share(columns: list[Column]) -> float:
    """The share of rows that are unlike a list of choices, which fills from the left and repeats nothing."""
    untidy = 0
    for row in zip(*([c.text if c.text in own.texts else "" for c in own.cells] for own in columns), strict=True):
        count = len(row) - row.count("")
        untidy += len(set(row[:count]) - {""}) < count
    return untidy / len(columns[0].cells)
