"""The layouts as English headings name them. One of these is read without a flag."""

from __future__ import annotations

import re

from rfpjax.io.tables import words
from rfpjax.io.tables.cells import RANKS, Column, Kind
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.layouts import clues, odds
from rfpjax.io.tables.layouts.fit import Candidate, doubt_about
from rfpjax.io.tables.roles import Roles


def grid(roles: Roles, flags: Flags) -> list[Candidate]:
    """`Rank them [Lab], Rank them [Zoo]`, or any headings over cells such as `2nd`."""
    if questions := clues.questions(roles, flags):
        return [Candidate("grid", [], columns) for columns in questions if _asks_for_ranks(columns)]
    if flags.labels and {column.kind for column in roles.choices} == {Kind.NUMBER}:
        return [Candidate("grid", [], roles.open)]  # --labels may mean that `1st` and `2nd` are only items' names.
    columns = [column for column in roles.ranked if Kind.ORDINAL in column.kinds or not column.kinds]
    return [clues.items_among(columns, roles, flags)] if sum(bool(c.kinds) for c in columns) > 1 else []


def choices(roles: Roles, flags: Flags) -> list[Candidate]:
    """`1st choice, Project choice 2, What is your third preference?`"""
    ordered = sorted(roles.choices, key=lambda column: column.heading.choice or 0)
    questions = clues.grouped(ordered, lambda column: words.stem(column.heading.text))
    asked = [choice for columns in questions for choice in {column.heading.choice for column in columns}]
    if len(set(asked)) < len(asked) or not asked:
        return [Candidate("choices", columns, []) for columns in questions]
    if 1 not in asked:
        return []
    rest = roles.unknown + [column for column in roles.ranks if column.number > roles.choices[0].number]
    rest = [column for column in rest if column.texts and not column.heading.meaning]
    # `Last choice` is short, and a question about one's choices is not.
    hinted = [column for column in clues.hinted(rest) if len(column.heading.text.split()) < 4]
    doubt = doubt_about(hinted + clues.sharing(rest, ordered), "a choice", "--choices")
    return [Candidate("choices", ordered if doubt else roles.choices, [], doubt)]


def listed(roles: Roles, flags: Flags) -> list[Candidate]:
    """`Rank the projects`, over lists. Beside columns of choices, it may be a remark on them."""
    lists = clues.with_lists(roles.unnamed)
    asked = [
        column
        for column in lists
        if words.ASKS_FOR_ORDER.search(column.heading.text)
        and not words.ASKS_FOR_TICKS.search(column.heading.text)
        and (not roles.choices or clues.entries_recur(column))
    ]
    # `Dietary preferences` names no order, so it must not win over other lists.
    if all(words.ASKS_FOR_RANKING.search(column.heading.text) for column in asked):
        return [Candidate("list", [column], []) for column in asked]
    return [Candidate("list", [column], []) for column in lists if column in asked or clues.entries_recur(column)]


def long(roles: Roles, flags: Flags) -> list[Candidate]:
    """`Student, Project, Rank`. If no agent repeats, `Room` and `Position` over numbers could be two items."""
    agents, free = clues.agents_and_rest(roles)
    numeric, repeats = [column for column in free if column.kind in RANKS], len(set(agents)) < len(agents)
    is_bare = not (roles.names or roles.others) and len(roles.unnamed) > 3
    is_grid = flags.has_names is False or (numeric == free and (is_bare or clues.are_rankings(roles.open)))
    if is_grid and not flags.layout:
        return []  # `Rank` or `Score` is then one of its items.
    ranks = _headed(numeric, words.RANK_HEADING, words.SCORE_HEADING) or _headed(numeric, words.VAGUE_HEADING)
    rest = [column for column in free if column not in ranks and not column.heading.choice]
    items = _headed(rest, words.ITEM_HEADING, words.VAGUE_HEADING)
    items = items or [c for c in rest if not c.heading.meaning and (c.kind not in RANKS or roles.names)]
    if not repeats:
        is_alone = len({*ranks, *items, *(column for column in free if not column.heading.meaning)}) == 2
        items = [column for column in items if is_alone and column.kind not in RANKS]
    return [Candidate("long", [item], [rank]) for item in items for rank in ranks]


def _asks_for_ranks(columns: list[Column]) -> bool:
    question, kinds = columns[0].heading.question or "", {column.kind for column in columns}
    if Kind.ORDINAL in kinds:
        return True
    asks = words.ASKS_FOR_ORDER.search(question) and not words.rating(question)
    return bool(asks) and Kind.WORD not in kinds and odds.of_choices(columns) != odds.Odds.FAIR


def _headed(columns: list[Column], *patterns: re.Pattern[str]) -> list[Column]:
    return [column for column in columns if any(pattern.fullmatch(column.heading.text) for pattern in patterns)]
