"""What a layout's test gives, and the tests of the cells that several layouts share."""

from __future__ import annotations

import collections
import re
from typing import NamedTuple

import numpy as np

from rfpjax.io.tables import doubts, words
from rfpjax.io.tables.cells import RANKS, Cell, Column, Kind

# Few people choose an item twice or skip a choice, so small numbers that do so in this share of rows are ranks.
TIED_SHARE = 0.2


class Fit(NamedTuple):
    layout: str
    choices: list[Column]  # the columns whose cells name items
    ranks: list[Column]  # the columns whose cells rank them
    is_named: bool = False  # by the headings, or by ordinals in the cells
    doubt: str = ""  # why these may be the wrong columns
    is_unlikely: bool = False  # it gives way to a grid, with a note

    def only(self, rows: list[int]) -> Fit:
        def cut(columns: list[Column]) -> list[Column]:
            return [Column(column.number, column.heading, [column.cells[row] for row in rows]) for column in columns]

        return self._replace(choices=cut(self.choices), ranks=cut(self.ranks))


def as_array(columns: list[Column]) -> np.ndarray:
    return np.array([column.rough for column in columns], ndmin=2).T


def is_strict(columns: list[Column]) -> bool:
    """Whether every row of these columns is a ranking with no ties."""
    return bool(doubts.strict(as_array(columns)).all())


def series(columns: list[Column]) -> list[Column]:
    """Columns whose headings differ only by the numbers 1, 2, …, in the order of those."""
    groups = collections.defaultdict(list)
    for column in columns:
        if found := re.findall(r"\d{1,4}", column.heading):
            groups[words.stem(column.heading)].append((int(found[-1]), column))
    runs = [sorted(group, key=lambda pair: pair[0]) for group in groups.values() if len(group) > 1]
    runs = [run for run in runs if [k for k, _ in run] == list(range(1, len(run) + 1))]
    return [column for _, column in runs[0]] if len(runs) == 1 else []


def could_be_choices(columns: list[Column], english: bool = True) -> bool:
    """Whether the cells under unknown headings could name items. `english` says that the names' heading is known."""
    rows = list(zip(*(column.cells for column in columns), strict=True))
    kinds = {column.kind for column in columns} - {Kind.BLANK}
    unlike = sum(not _is_like_a_list(row) for row in rows)
    if Kind.ORDINAL in kinds or 2 * unlike > len(rows):
        return False
    if not kinds <= set(RANKS):
        return len(columns) > 1
    table = as_array(columns)
    if not doubts.is_whole(table) or np.any(table < 0):
        return False
    # Ranks may skip, as 1, 2, 99 do, but each agent has a first.
    firsts = english and len(columns) > 1 and np.all((table == 1).any(1) | np.isnan(table).all(1))
    is_tied = not np.any(table > doubts.SMALL_SCORE) and unlike >= TIED_SHARE * len(rows)
    return bool(np.any(table > len(columns)) and not firsts and not is_tied) or _hint_at_choices(columns)


def _is_like_a_list(row: tuple[Cell, ...]) -> bool:
    """Whether it fills from the left, and repeats nothing."""
    texts = [cell.text for cell in row if cell.kind != Kind.BLANK]
    return len(set(texts)) == len(texts) and texts == [cell.text for cell in row[: len(texts)]]


def _hint_at_choices(columns: list[Column]) -> bool:
    """Numbers that would also do as ranks need this from their headings."""
    headings = [column.subject for column in columns if column.kinds]
    if all(map(words.HINT_OF_CHOICE.search, headings)):
        return True
    if len(headings) < 2 or all(map(words.ITEM_NOUN.search, headings)):
        return False
    if series(columns):
        # Plain numbers and `P1, P2` are usual names of items.
        stem = words.stem(headings[0])
        return (len(stem) > 1 or not stem.isascii()) if stem else columns[0].question is not None
    # A shared word in lower case, as in `Premier choix, Deuxième choix`.
    shared = set.intersection(*({word for word in text.split()[1:] if word.islower()} for text in headings))
    return bool(shared) and not shared & words.ENGLISH
