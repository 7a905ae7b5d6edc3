"""A row for each agent and item, with a column of items and a column of ranks."""

from __future__ import annotations

import numpy as np

from rfpjax.io.table import Table
from rfpjax.io.tables import values, words
from rfpjax.io.tables.cells import RANKS, Column, Kind
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts import wishes
from rfpjax.io.tables.layouts.fit import Fit, is_strict
from rfpjax.io.tables.layouts.wishes import Wish
from rfpjax.io.tables.roles import Roles

MEANING = "each row holds an agent, an item and its rank"
# Under unknown headings, a wider table is taken for a grid. The advice lists at most that many pairs of columns.
MAX_COLUMNS = 4


def fits(roles: Roles, flags: Flags) -> list[Fit]:
    free = [column for column in roles.open if column.kinds]
    agents = roles.names or free[:1]
    free = [column for column in free if column not in agents]
    keys = list(zip(*([cell.text for cell in column.cells] for column in agents), strict=True))
    repeats = len(set(keys)) < len(keys)
    pairs = _headed(free, repeats)
    if not (named := bool(pairs)) and (flags.layout or (repeats and _may_be_long(free, roles, flags))):
        numeric = [column for column in free if column.kind in RANKS]
        pairs = [(item, rank) for rank in numeric for item in free if item is not rank]
        pairs = [pair for pair in pairs if _agrees(keys, *pair, flags)] or (pairs if flags.layout else [])
    # If no agent repeats, `Room` and `Position` could be two items.
    named &= repeats or any(item.kind not in RANKS for item, _ in pairs)
    doubt = "several columns could hold the items or their ranks" * (len(pairs) > 1)
    return [Fit("long", [item], [rank], named, doubt) for item, rank in pairs[:MAX_COLUMNS]]


def _headed(free: list[Column], repeats: bool) -> list[tuple[Column, Column]]:
    numeric = [column for column in free if column.kind in RANKS]
    ranks = [c for c in numeric if words.RANK_HEADING.fullmatch(c.heading) or words.SCORE_HEADING.fullmatch(c.heading)]
    ranks = ranks or [column for column in numeric if words.VAGUE_HEADING.fullmatch(column.heading)]
    others = [column for column in free if column not in ranks and not column.choice]
    items = [c for c in others if words.heads_items(c.heading) or words.VAGUE_HEADING.fullmatch(c.heading)]
    items = items or [column for column in others if not column.meaning]
    alone = sum(not column.meaning or column in ranks + items for column in free) == 2
    return [(item, rank) for item in items for rank in ranks] if repeats or alone else []


def _may_be_long(free: list[Column], roles: Roles, flags: Flags) -> bool:
    """An agent may answer a grid twice, and the first column of a grid without names repeats too."""
    numeric = all(column.kind in RANKS for column in free)
    if roles.choices or not free or (numeric and is_strict(roles.open)):
        return False
    return len(free) <= MAX_COLUMNS if roles.names or not numeric else len(free) == 2 and not flags.scores


def _agrees(keys: list[tuple[str, ...]], item: Column, rank: Column, flags: Flags) -> bool:
    """Whether there are several agents, none has an item twice, and the ranks of all start at 1, or of all at 0."""
    best: dict[tuple[str, ...], float] = {}
    for key, value in zip(keys, rank.rough, strict=True):
        best[key] = np.fmin(best.get(key, np.inf), value)
    once = item.is_full and len({(key, cell.text) for key, cell in zip(keys, item.cells, strict=True)}) == len(keys)
    return once and len(best) > 1 and (flags.scores or set(best.values()) - {np.inf} in ({0}, {1}))


def read(sheet: Sheet, fit: Fit, names: list[str] | None, flags: Flags) -> Table:
    if not names:
        raise ValueError("the long layout needs a column of agents. Pick it with --names.")
    (items,), (column,) = fit.choices, fit.ranks
    if words.SCORE_HEADING.fullmatch(column.heading) and not flags.scores and flags.ranks is None:
        raise ValueError(
            f"{column.title!r} may hold scores. Give --scores if higher is better, or --choices {items.number} "
            f"--ranks {column.number} if lower is."
        )
    places, found = {name: k for k, name in enumerate(dict.fromkeys(names))}, []
    for name, cell, (rank,) in zip(names, items.cells, values.read(sheet, fit.ranks, names, flags), strict=True):
        if not cell.text and not np.isnan(rank):
            raise ValueError(f"{cell.place}: the item is missing. Write it, or delete that row.")
        if cell.kind != Kind.BLANK or not np.isnan(rank):
            found.append(Wish(places[name], cell, rank))
    return wishes.table(found, len(places), list(places), flags)
