"""The layouts that the cells allow under any headings. Of these, only a grid of numbers is read without a flag."""

from __future__ import annotations

import itertools

import numpy as np

from rfpjax.io.tables import words
from rfpjax.io.tables.cells import RANKS, Column, Kind, as_array, in_order
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.layouts import clues, odds
from rfpjax.io.tables.layouts.fit import Candidate, doubt_about
from rfpjax.io.tables.layouts.odds import Odds
from rfpjax.io.tables.roles import Roles

# A table with more columns than this beside its names is not taken for the long layout.
LONG_COLUMNS = 4


def grid(roles: Roles, flags: Flags) -> list[Candidate]:
    """The columns of each of a form's grids, or else all those of numbers, or else those of cells like `2. Wahl`."""
    if questions := clues.questions(roles, flags):
        asked = set(itertools.chain(*questions))
        rest = [column for column in roles.ranks if column.kinds and not column.heading.meaning and column not in asked]
        return [Candidate("grid", [], columns, doubt_about(rest, "an item", "--ranks")) for columns in questions]
    columns = in_order(roles.ranks + roles.choices) if flags.layout else roles.ranked
    if any(column.kinds for column in columns):
        return [clues.items_among(columns, roles, flags)]
    worded = [column for column in roles.unknown if column.is_worded]
    return [Candidate("grid", [], worded)] if len(worded) > 1 else []


def choices(roles: Roles, flags: Flags) -> list[Candidate]:
    """Columns that fill from the left, and in which no row repeats itself."""
    if roles.choices:
        ordered = sorted(roles.choices, key=lambda column: column.heading.choice or 0)
        earlier = [c for c in clues.sharing(roles.unknown + roles.ranks, ordered) if c.number < ordered[0].number]
        return [Candidate("choices", earlier + ordered, [], "no heading is known as the first choice")]
    # An item may be called `Year`, and rankings would have a gap without it.
    keeps_all = not roles.unknown and clues.are_rankings(roles.ranks)
    free = [column for column in roles.open if keeps_all or not column.heading.meaning]
    if len(runs := clues.runs(free)) > 1 and all(odds.of_choices(run) == Odds.FAIR for run in runs):
        return [Candidate("choices", run, []) for run in runs]
    series = clues.series(free)
    columns = series or _likeliest_choices(free, flags)
    are_agents = flags.roommates and any({c.heading.subject for c in free} >= set(own.texts) for own in roles.names)
    if are_agents or not any(column.kinds for column in columns):
        return []
    chance = odds.of_choices(columns, roles.is_english, roles.is_plain, bool(flags.labels))
    # Without names, the first of these columns could hold them.
    is_all = (roles.names or roles.are_names_sure) and columns == clues.sharing(free, free) == free
    doubt = "" if series or is_all else "it is not clear which columns hold choices"
    for first in () if roles.are_names_sure or flags.roommates else clues.sharing(roles.names, free):
        if first.kind not in RANKS:
            doubt = f"{first.title!r} names items too. If the agents have no names, add --labels columns or none"
    return (
        [Candidate("choices", columns, [], doubt, chance == Odds.SLIGHT)] if flags.layout or chance != Odds.NONE else []
    )


def listed(roles: Roles, flags: Flags) -> list[Candidate]:
    """A column of lists. A remark may hold a comma too, but only lists hold the same entries again."""
    free = roles.unnamed
    columns = [column for column in clues.with_lists(free) if len(free) == 1 or clues.entries_recur(column)]
    asked = [c for c in free if words.ASKS_FOR_ORDER.search(c.heading.text) and c.kind not in RANKS]
    columns = columns or asked or (free if flags.layout else [])
    doubt = ""
    if any(column.kind not in RANKS and column not in columns for column in free):
        doubt = "several columns could hold the lists"
    if not flags.mark and any(not c.has_lists and not all(map(str.isalnum, c.texts)) for c in columns):
        doubt = "nothing known parts the items. Add --separator, such as `space` or `/`"
    return [Candidate("list", [column], [], doubt) for column in columns]


def long(roles: Roles, flags: Flags) -> list[Candidate]:
    """Agents that repeat, and any two columns of which one ranks each agent's items in the other."""
    agents, free = clues.agents_and_rest(roles)
    numeric = [column for column in free if column.kind in RANKS]
    pairs = [(item, rank) for rank in numeric[:LONG_COLUMNS] for item in free[:LONG_COLUMNS] if item is not rank]
    ranking = (pair for pair in pairs if _ranks_items(agents, *pair, flags))
    if flags.layout:
        return [Candidate("long", [item], [rank]) for item, rank in list(ranking) or pairs]
    if len(set(agents)) == len(agents) or roles.choices or len(free) > LONG_COLUMNS:
        return []
    # An agent may answer a grid twice, and the first column of a grid without names repeats too.
    is_bare = numeric == free and not (roles.names or roles.others)
    if (numeric == free and clues.are_rankings(roles.open)) or (
        is_bare and (free[2:] or flags.scores or flags.roommates)
    ):
        return []
    is_unlikely = (
        is_bare and not any(c.heading.text for c in free) and not np.any(as_array(roles.open) > len(roles.open))
    )
    return [Candidate("long", [item], [rank], is_unlikely=is_unlikely) for item, rank in ranking]


def _likeliest_choices(free: list[Column], flags: Flags) -> list[Column]:
    """The columns whose headings hint at choices, or else that share words, or else those of the commoner kind."""
    hinted, texts = clues.hinted(free), [column for column in free if column.kinds and column.kind not in RANKS]
    if len(hinted) > 1 and (texts or 2 * len(hinted) >= len(free)):
        following = free[free.index(hinted[0]) :]
        likely = {*hinted, *clues.sharing(following, hinted)}
        return [column for column in following if column in likely and column.kinds]
    if texts and set(texts).intersection(sharing := clues.sharing(free, free, share=0)):
        return sharing
    numeric = [column for column in free if column.kind in (*RANKS, Kind.BLANK)]
    large = clues.too_large(numeric, flags)
    return max([column for column in numeric if column not in large], texts, key=len)


def _ranks_items(agents: list[tuple[str, ...]], item: Column, rank: Column, flags: Flags) -> bool:
    """Whether there are several agents, none has an item twice, and the ranks of all start at 1, or of all at 0."""
    best: dict[tuple[str, ...], float] = {}
    for agent, value in zip(agents, rank.rough, strict=True):
        best[agent] = np.fmin(best.get(agent, np.inf), value)
    pairs = {(agent, cell.text) for agent, cell in zip(agents, item.cells, strict=True) if cell.text}
    return len(pairs) == len(agents) and len(best) > 1 and (flags.scores or set(best.values()) - {np.inf} in ({0}, {1}))
