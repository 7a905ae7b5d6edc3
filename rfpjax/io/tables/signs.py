"""Signs that a line of numbers holds labels or IDs, and not data. They lead only to a stop or a note."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from rfpjax.io.tables import words
from rfpjax.io.tables.cells import Cell, Column, Kind
from rfpjax.io.tables.flags import Flags

# Numbers this many times all the others are more likely years or IDs. Among enough scores, the second is plenty.
FAR_ABOVE, ABOVE_SCORES = 100, 10
# Ratings and tiers mostly run to 5 or 10. This many cells show that they do, and then `ABOVE` times that is no rating.
SMALL, FEW_CELLS, ABOVE = 10, 4, 3
# People write these for the worst rank.
LAST_RANKS = (99, 999)
# A first row that ranks more items than this many others do is unlikely to be one of them.
MANY_ROWS = 8
# Preferences count up through this many rows by chance only in a square table.
LONG_COUNT = 5
# What a label may be written with: a percentage, a price, or a pair such as (2,0).
UNIT = re.compile(r"[%$€£¥]|\(\d+,\d+\)")


def is_whole(values: np.ndarray) -> bool:
    return not np.any(values % 1 > 0)


def counts(line: np.ndarray) -> bool:
    """Whether it counts up from 0 or 1, as a default index does."""
    return len(line) > 1 and line[0] in (0, 1) and bool(np.all(np.diff(line) == 1))


def is_round(line: np.ndarray) -> bool:
    """Whether it rises in equal, round steps, as 10, 20, 30 does."""
    return len(line) > 2 and line[0] >= 0 and _rises_evenly(line) and not np.any(line % 5)


def is_regular(line: np.ndarray) -> bool:
    """Whether it runs as labels do. Three small numbers such as 1, 3, 5 or 6, 7, 8 rise evenly by chance."""
    is_long = len(line) > 3 or (len(line) == 3 and line[0] > SMALL)
    return is_round(line) or (len(line) > 2 and counts(line)) or (is_long and line[0] >= 0 and _rises_evenly(line))


def _rises_evenly(line: np.ndarray) -> bool:
    return bool(line[1] > line[0] and np.allclose(np.diff(line), line[1] - line[0], atol=0))


def as_ranks(values: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
    """The values without 99, and in ones if they, or those that they are `like`, are ranks of 10, 20, 30."""
    like = values if like is None else like
    in_tens = np.any(like == 10) and not np.any((like % 10 > 0) & ~np.isin(like, LAST_RANKS))
    return np.where(np.isin(values, LAST_RANKS), np.nan, values) / (10 if in_tens else 1)


def strict(table: np.ndarray) -> np.ndarray:
    """Which rows hold each of 1, 2, … k once, and otherwise only blanks or zeros."""
    table = table if table.shape[1] >= min(LAST_RANKS) else as_ranks(table)
    ranks = np.sort(np.where(table == 0, np.nan, table), 1)
    return np.all((ranks == np.arange(1, table.shape[1] + 1)) | np.isnan(ranks), 1)


def stands_apart(line: np.ndarray, rest: np.ndarray, flags: Flags, items: int) -> bool:
    """Whether most of it is too large to be of a kind with the rest. A rank is no larger than the number of items."""
    if flags.has_ranks:
        line, rest = as_ranks(line, rest), as_ranks(rest)
    line, rest = np.sort(line[~np.isnan(line)]), np.abs(rest[~np.isnan(rest)])
    if not line.size or not rest.any() or not is_whole(line):
        return False
    bound = FAR_ABOVE * rest.max()
    if flags.has_ranks and rest.max() <= items:
        bound = max(items, ABOVE)
    elif not flags.payoffs and rest.size >= FEW_CELLS:
        bound = max(ABOVE * rest.max(), SMALL) if rest.max() <= SMALL else ABOVE_SCORES * rest.max()
    return bool(line[0 if flags.payoffs else (len(line) - 1) // 2] > bound)


def runs_apart(line: np.ndarray, rest: np.ndarray) -> bool:
    """Whether it runs as labels do, above all the other preferences or below most of them."""
    values = rest[~np.isnan(rest)]
    return is_regular(line) and values.size > FEW_CELLS and bool(line[0] > values.max() or line[-1] < np.median(values))


def has_own_unit(line: Sequence[Cell], rest: Iterable[Cell]) -> bool:
    """Whether it alone is written in percentages or prices, as the labels of a decision table are."""
    is_marked = all(UNIT.search(cell.text) for cell in line) and len({cell.text for cell in line}) == len(line) > 1
    return is_marked and not any(UNIT.search(cell.text) for cell in rest)


def lists_entries(columns: list[Column]) -> bool:
    """Whether they are like `row, column, payoff`, with a line for each pair. Under numbers, a heading must say so."""
    if len(columns) < 3:
        return False
    if columns[1].kinds[Kind.NUMBER] and (
        len(columns) > 3 or not words.ENTRY_HEADING.fullmatch(columns[2].heading.text)
    ):
        return False
    pairs = {(row.text, column.text) for row, column in zip(columns[0].cells, columns[1].cells, strict=True)}
    return len(pairs) == len(columns[0].cells) > len(columns[0].texts) > 1


def is_index(line: np.ndarray, rest: np.ndarray) -> bool:
    """Whether payoffs count up beside a square of others, or beside fractions."""
    return len(line) > 2 and counts(line) and (rest.shape[0] == rest.shape[1] or not is_whole(rest))


def _fits_corner(line: np.ndarray, corner: str) -> bool:
    """Whether labels follow a word such as `Team`, or amounts rise after one such as `Demand`."""
    if words.HINT_OF_AMOUNTS.fullmatch(corner):
        return bool(line[0] >= 0 and np.all(np.diff(line) > 0))
    is_corner = words.HINT_OF_CORNER.fullmatch(corner) and (counts(line) or is_regular(line))
    return bool(is_corner or words.HINT_OF_NAMES.fullmatch(corner))


def _are_distinct(line: np.ndarray) -> bool:
    return not np.isnan(line).any() and len(np.unique(line)) == len(line)


def could_name_rows(table: np.ndarray, heading: str, flags: Flags) -> bool:
    """Whether the first column of a table of numbers could be names. With no header, `heading` is empty."""
    line, rest = table[:, 0], table[:, 1:]
    if words.HINT_OF_NAMES.fullmatch(heading):
        return True
    if not rest.size or not _are_distinct(line) or (flags.has_ranks and strict(table).all()):
        return False
    if flags.payoffs and not heading:
        return is_index(line, rest)
    spoils_rankings = flags.has_ranks and rest.shape[1] > 1 and counts(line) and strict(rest).all()
    if not flags.payoffs and counts(line) and LONG_COUNT <= len(line) != table.shape[1]:
        return True
    is_labelled = bool(heading) and table.size > FEW_CELLS and (is_regular(line) or _fits_corner(line, heading))
    return bool(spoils_rankings or (len(line) > 1 and is_labelled) or stands_apart(line, rest, flags, table.shape[1]))


def could_name_columns(top: np.ndarray, rest: np.ndarray, corner: str, is_odd: bool, flags: Flags) -> bool:
    """Whether a first row of numbers could be a header. `is_odd` says that its corner is unlike the names below it.

    To count up is not enough, as `Ann, 1, 2, 3` is a common first row. The corner or the other rows must agree.
    """
    if not _are_distinct(top):
        return False
    if _fits_corner(top, corner) or (flags.layout != "choices" and stands_apart(top, rest, flags, len(top))):
        return True
    if not flags.payoffs:
        top, rest = as_ranks(top, rest), as_ranks(rest)
    if not is_regular(top) and (flags.payoffs or not counts(top) or not top[0]):
        return False
    values = np.abs(rest[~np.isnan(rest)])
    if is_odd or is_round(top) or not values.size or top.min() > values.max():
        return True
    ranks_more = len(rest) >= MANY_ROWS and top.max() > values.max()
    return flags.has_ranks and bool(ranks_more or np.median(values) > len(top))
