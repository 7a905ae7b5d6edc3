"""What the layouts' tests ask of a group of columns."""

from __future__ import annotations

import collections
import re
from collections.abc import Callable, Hashable

import numpy as np

from rfpjax.io.tables import signs, words
from rfpjax.io.tables.cells import LIST_MARK, Column, Kind, as_array, in_order
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.layouts.fit import Candidate, doubt_about
from rfpjax.io.tables.roles import Roles

# A column that spoils this many strict rankings, and most of them, is more likely no item.
SPOILED_ROWS = 3


def grouped(columns: list[Column], key: Callable[[Column], Hashable]) -> list[list[Column]]:
    groups = collections.defaultdict(list)
    for column in columns:
        groups[key(column)].append(column)
    return list(groups.values())


def are_rankings(columns: list[Column]) -> bool:
    """Whether every row of these columns is a ranking with no ties."""
    return bool(columns and signs.strict(as_array(columns)).all())


def questions(roles: Roles, flags: Flags) -> list[list[Column]]:
    """The columns of each of a form's grids that holds ranks, unless one ranking is spread over several."""
    ranked = set(roles.ranked)
    groups = grouped([c for c in roles.open if c.heading.question is not None], lambda c: c.heading.question)
    groups = [own for own in groups if len(own) > 1 and any(c.kinds and (c in ranked or c.is_worded) for c in own)]
    plain = [column for column in roles.ranked if not column.heading.meaning]
    return [] if not flags.scores and not all(map(are_rankings, groups)) and are_rankings(plain) else groups


def items_among(columns: list[Column], roles: Roles, flags: Flags) -> Candidate:
    """The grid of these columns, without those that are no items. A doubt remains unless heading and cells agree."""
    details = _details(columns, roles, flags)
    items = [column for column in columns if column not in details]
    unsure = [column for column in details if not _misfits(column, items, len(columns), flags)]
    strays = [] if flags.has_names is False else too_large(items, flags)
    if flags.labels and roles.is_plain:  # The flag says that the header names the items.
        items, unsure = in_order(items + unsure), []
    else:
        strays = strays or _spoiling(items, flags)
    doubt = doubt_about(strays + unsure + [c for c in roles.unknown if _may_be_ranks(c, items)], "an item", "--ranks")
    return Candidate("grid", [], [column for column in items if column not in strays], doubt)


def _details(columns: list[Column], roles: Roles, flags: Flags) -> list[Column]:
    """Those under `Age` or a form's question, unless the rankings need them, or they stand among items like them."""
    known = [c for c in columns if c.heading.meaning or (c.heading.text.endswith("?") and not roles.is_plain)]
    plain = [column for column in columns if column not in known]
    if not any(c.kinds for c in plain) or (flags.has_ranks and are_rankings(columns) and not are_rankings(plain)):
        return []
    among = range(plain[0].number, plain[-1].number)
    return [
        c for c in known if c.number not in among or signs.stands_apart(c.rough, as_array(plain), flags, len(columns))
    ]


def _misfits(column: Column, items: list[Column], count: int, flags: Flags) -> bool:
    """One item, or a few rows, can be rankings by chance. A column that is no question may then be a tied item."""
    is_telling = column.heading.text.endswith("?") or (len(items) > 1 and len(column.cells) >= signs.MANY_ROWS)
    spoils = is_telling and flags.has_ranks and are_rankings(items) and not are_rankings([*items, column])
    return spoils or signs.stands_apart(column.rough, as_array(items), flags, count)


def too_large(columns: list[Column], flags: Flags) -> list[Column]:
    """Those whose least number is far above the greatest of most columns, as IDs and years are."""
    table, count = as_array(columns), len(columns)
    if count < 3 or len(table) < 2:
        return []
    usual = table[:, np.argsort(np.nan_to_num(table).max(0))[: (count + 1) // 2]]
    lows = np.where(np.isnan(table).mean(0) < 0.5, np.fmin.reduce(table, 0), 0)
    high = np.flatnonzero(lows > np.nan_to_num(usual).max())
    return [columns[k] for k in high if signs.stands_apart(lows[[k]], usual, flags, count)]


def _spoiling(items: list[Column], flags: Flags) -> list[Column]:
    """The first or last column, if it is full and only without it is each row a ranking."""
    table = as_array(items)
    if flags.scores or len(items) < 3 or np.sum(~signs.strict(table)) < max(SPOILED_ROWS, len(table) / 2):
        return []
    ends = [column for column in (items[0], items[-1]) if not np.isnan(column.rough).any()]
    return [end for end in ends if are_rankings([column for column in items if column is not end])][:1]


def _may_be_ranks(column: Column, items: list[Column]) -> bool:
    """Whether a column of text stands between items, or follows them with cells such as `2. Wahl` or `#REF!`."""
    like_ranks = column.number < items[-1].number or column.is_worded or min(column.texts).startswith("#")
    return len(items) < 2 or (column.number > items[0].number and like_ranks)


def hinted(columns: list[Column]) -> list[Column]:
    return [column for column in columns if words.HINT_OF_CHOICE.search(column.heading.subject)]


def runs(columns: list[Column]) -> list[list[Column]]:
    """Each set of columns whose headings differ only by the numbers 1, 2, …, in the order of those."""
    places = {c: int(found[-1]) for c in columns if (found := re.findall(r"\d{1,4}", c.heading.text))}
    found = [sorted(own, key=places.__getitem__) for own in grouped(list(places), lambda c: words.stem(c.heading.text))]
    return [run for run in found if len(run) > 1 and all(places[column] == k for k, column in enumerate(run, 1))]


def series(columns: list[Column]) -> list[Column]:
    """The only such set, or no columns."""
    return found[0] if len(found := runs(columns)) == 1 else []


def sharing(columns: list[Column], others: list[Column], share: float = 0.5) -> list[Column]:
    """The columns that have some of their cells, and at least this share of them, in another of the others."""
    holders, pool = collections.Counter(text for other in others for text in other.texts), set(others)
    found = {c: sum(n for text, n in c.texts.items() if holders[text] > (c in pool)) for c in columns}
    return [column for column, count in found.items() if count >= max(share * column.texts.total(), bool(column.texts))]


def with_lists(columns: list[Column]) -> list[Column]:
    """Several columns of `4,7` are decimals."""
    found = [column for column in columns if column.has_lists]
    texts = [column for column in found if column.kind != Kind.NUMBER]
    return found if len(found) == len(texts) + 1 else texts


def entries_recur(column: Column) -> bool:
    """Whether most entries of its lists are found in another list too."""
    lists = {cell.lines or cell.text for cell in column.cells if cell.text}
    marks = r"\D" if column.kind == Kind.NUMBERS else LIST_MARK
    seen = collections.Counter(part.strip() for text in lists for part in re.split(marks, text) if part.strip())
    return len(lists) == 1 or 2 * sum(count for count in seen.values() if count > 1) >= seen.total()


def agents_and_rest(roles: Roles) -> tuple[list[tuple[str, ...]], list[Column]]:
    """Each row's agent, and the other columns that hold anything. Without names, the first column must do."""
    free = [column for column in roles.open if column.kinds]
    start = free[0].number if free else 0
    leading = [c for c in roles.others if c.number < start and c.kind != Kind.TIME and len(c.texts) > 1]
    names = roles.names or (leading + free)[:1]
    agents = list(zip(*([cell.text for cell in column.cells] for column in names), strict=True))
    return agents, [column for column in free if column not in names]
