"""Tests for a line of numbers that may be labels or IDs, and not data. They lead only to a stop or a note."""

from __future__ import annotations

import numpy as np

from rfpjax.io.tables import words
from rfpjax.io.tables.flags import Flags

# Payoffs this many times all the others are more likely years or IDs.
PAYOFF_FACTOR = 100
# Likewise for scores, which mostly run to 5 or 10.
SCORE_FACTOR, SMALL_SCORE = 3, 10
# A first row that reaches higher than this many others is unlikely to be one of them.
MANY_ROWS = 8


def is_whole(values: np.ndarray) -> bool:
    return bool(np.all((values == np.floor(values)) | np.isnan(values)))


def counts(line: np.ndarray) -> bool:
    """Whether it counts up from 0 or 1, as a default index does."""
    return len(line) > 1 and line[0] in (0, 1) and bool(np.all(np.diff(line) == 1))


def is_scale(line: np.ndarray) -> bool:
    """Whether it rises in equal steps, as 10, 20, 30 does. Three small payoffs such as 1, 3, 5 do that by chance."""
    steps = np.diff(line)
    even = len(line) > 2 and line[0] >= 0 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0)
    return bool(even and (len(line) > 3 or steps[0] == 1 or steps[0] % 5 == 0))


def is_regular(line: np.ndarray, flags: Flags) -> bool:
    """Whether it runs as labels do. In preferences, even 1, 2 may number the items."""
    return is_scale(line) or (counts(line) and line[0] == 1 and not flags.payoffs)


def is_indexed(top: np.ndarray, side: np.ndarray) -> bool:
    """Whether both count up, as pandas writes them."""
    return counts(top) and counts(side)


def strict(table: np.ndarray) -> np.ndarray:
    """Which rows hold each of 1, 2, … k once, and otherwise only blanks or zeros."""
    ranks = np.sort(np.where(table == 0, np.nan, table), 1)
    return np.all((ranks == np.arange(1, table.shape[1] + 1)) | np.isnan(ranks), 1)


def stands_apart(line: np.ndarray, rest: np.ndarray, flags: Flags, items: int) -> bool:
    """Whether it is too large to be of a kind with the rest. A rank is no larger than the number of items."""
    line, largest = line[~np.isnan(line)], np.abs(rest[~np.isnan(rest)]).max(initial=0)
    if not line.size or not largest or not is_whole(line):
        return False
    if flags.payoffs:
        return bool(line.min() > PAYOFF_FACTOR * largest)
    if flags.scores:
        return bool(line.max() > max(SCORE_FACTOR * largest, SMALL_SCORE))
    return bool(line.max() > items >= largest or line.min() > PAYOFF_FACTOR * largest)


def _measures(line: np.ndarray, corner: str) -> bool:
    """Whether amounts rise after a word such as `Demand`."""
    return bool(words.QUANTITY.fullmatch(corner) and line[0] >= 0 and np.all(np.diff(line) > 0))


def _are_distinct(line: np.ndarray) -> bool:
    return not np.isnan(line).any() and len(np.unique(line)) == len(line)


def is_index(line: np.ndarray, rest: np.ndarray) -> bool:
    """Whether payoffs count up beside a square of others, or beside fractions. `rest` has a line for each of them."""
    return len(line) > 2 and counts(line) and (rest.shape[0] == rest.shape[1] or not is_whole(rest))


def could_name_rows(table: np.ndarray, heading: str, flags: Flags) -> bool:
    """Whether the first column of a table of numbers could be names. With no header, `heading` is empty."""
    line, rest = table[:, 0], table[:, 1:]
    if not rest.size or not _are_distinct(line):
        return False
    if not flags.payoffs and not flags.scores:
        if strict(table).all():
            return False
        if rest.shape[1] > 1 and strict(rest).all() and (len(line) > 2 or counts(line)):
            return True  # Only without this column is each row a ranking.
    if not heading:
        return is_index(line, rest) if flags.payoffs else stands_apart(line, rest, flags, table.shape[1])
    is_apart = stands_apart(line, rest, flags, table.shape[1])
    return len(line) > 1 and (is_apart or is_scale(line) or (_measures(line, heading) and table.size > 4))


def could_name_columns(top: np.ndarray, rest: np.ndarray, corner: str, is_odd: bool, flags: Flags) -> bool:
    """Whether a first row of numbers could be a header. `is_odd` says that its corner is unlike the names below it.

    To be regular is not enough, as `Ann, 1, 2, 3` is a common first row. The corner or the other rows must agree.
    """
    if not _are_distinct(top):
        return False
    is_hinted = bool(words.HINT_OF_CORNER.fullmatch(corner))
    if (is_hinted and counts(top)) or (
        is_regular(top, flags) and (is_hinted or is_odd or _is_unlike(top, rest, flags))
    ):
        return True
    is_round = is_scale(top) and (top[1] - top[0]) % 5 == 0
    # An agent may write 99 for one item, but not for most.
    is_apart = stands_apart(top if is_hinted or is_odd else np.sort(top)[: (len(top) + 1) // 2], rest, flags, len(top))
    return flags.layout != "choices" and (is_round or is_apart or _measures(top, corner))


def _is_unlike(top: np.ndarray, rest: np.ndarray, flags: Flags) -> bool:
    """Whether the other rows hold words, or lie well below it, or mostly hold what cannot be ranks."""
    values = np.abs(rest[~np.isnan(rest)])
    if not values.size or top.min() > values.max() or (len(rest) >= MANY_ROWS and top.max() > values.max()):
        return True
    return not flags.payoffs and not flags.scores and bool(np.median(values) > len(top))
