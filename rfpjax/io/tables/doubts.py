"""Tests for a line of numbers that may be labels or IDs, and not data. They never decide: they make the reader ask."""

from __future__ import annotations

import numpy as np

from rfpjax.io.tables import words
from rfpjax.io.tables.flags import Flags

# Payoffs this many times all the others are more likely years or IDs.
PAYOFF_FACTOR = 100
# Likewise for scores, which mostly run to 5 or 10.
SCORE_FACTOR, SMALL_SCORE = 3, 10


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


def could_be_labels(line: np.ndarray, rest: np.ndarray, corner: str, flags: Flags, items: int) -> bool:
    """For numbers that follow a word in the corner, along the first row or down the first column."""
    if np.isnan(line).any() or not 1 < len(np.unique(line)) == len(line):
        return False
    is_quantity = bool(words.QUANTITY.fullmatch(corner) and np.all(np.diff(line) > 0))
    return is_quantity or is_scale(line) or stands_apart(line, rest, flags, items)


def is_index(line: np.ndarray, rest: np.ndarray) -> bool:
    """Whether payoffs count up beside a square of others, or beside fractions. `rest` has a line for each of them."""
    return len(line) > 2 and counts(line) and (rest.shape[0] == rest.shape[1] or not is_whole(rest))


def could_name_rows(table: np.ndarray, heading: str, flags: Flags) -> bool:
    """Whether the first column of a table of numbers could be names. With no header, `heading` is empty."""
    line, rest = table[:, 0], table[:, 1:]
    if not rest.size or np.isnan(line).any() or len(np.unique(line)) < len(line):
        return False
    if flags.payoffs:
        return could_be_labels(line, rest, heading, flags, 0) if heading else is_index(line, rest)
    if not flags.scores and strict(table).all():
        return False
    # Only without this column is each row a ranking.
    spoils = not flags.scores and rest.shape[1] > 1 and strict(rest).all()
    if spoils and (len(line) > 2 or counts(line)):
        return True
    if heading:
        return could_be_labels(line, rest, heading, flags, table.shape[1])
    return stands_apart(line, rest, flags, table.shape[1])


def could_name_columns(top: np.ndarray, rest: np.ndarray, corner: str | None, flags: Flags) -> bool:
    """Whether a first row of numbers could be a header. `corner` is None unless it is a word unlike those below it."""
    if flags.payoffs and is_index(top, rest):
        return True
    if corner is None:
        return not flags.payoffs and flags.layout in (None, "grid") and stands_apart(top, rest, flags, len(top))
    if counts(top) and not flags.payoffs and (top[0] == 1 or len(top) > 2):
        return True
    return flags.layout != "choices" and could_be_labels(top, rest, corner, flags, len(top))
