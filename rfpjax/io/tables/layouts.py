"""Each layout's test. It takes the columns' roles, and gives every way in which that layout fits them."""

from __future__ import annotations

import collections
import re
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from rfpjax.io.tables import signs, words
from rfpjax.io.tables.cells import LIST_MARK, RANKS, Column, Kind, as_array
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.roles import Roles

# Few people choose an item twice or skip a choice, so small numbers that do so in this share of rows are ranks.
TIED_SHARE = 0.2
# A column that spoils this many strict rankings, and most of them, is more likely no item.
SPOILED_ROWS = 3
# Under unknown headings, a table with more columns than this beside its names is not taken for the long layout.
LONG_COLUMNS = 4


class Fit(NamedTuple):
    layout: str
    choices: list[Column]  # the columns whose cells name items
    ranks: list[Column]  # the columns whose cells rank them
    is_named: bool = False  # by the headings, or by ordinals in the cells
    doubt: str = ""  # why these may be the wrong columns
    is_unlikely: bool = False  # it gives way to a grid, with a note


def grid(roles: Roles, flags: Flags) -> list[Fit]:
    """A column for each item: those of a form's question, or else those of ordinals, or else those of numbers."""
    ranked = roles.ranks + [column for column in roles.choices if flags.layout or column.kind == Kind.ORDINAL]
    ranked.sort(key=lambda column: column.number)
    plain = [column for column in ranked if not column.heading.meaning]
    # Cells such as `2. Wahl` may be ranks, in a language that is not known.
    worded = [c for c in roles.unknown if all(len(re.findall(r"\d+", text)) == 1 for text in c.texts)]
    questions = _grouped([c for c in roles.open if c.heading.question is not None], lambda c: c.heading.question)
    questions = [own for own in questions if len(own) > 1 and any(c.kinds and c in ranked + worded for c in own)]
    # The items of one ranking may be spread over several questions.
    if questions and (flags.scores or all(map(_is_strict, questions)) or not _is_strict(plain)):
        others = [c for c in plain if c.kinds and not any(c in own for own in questions)]
        named = [Fit("grid", [], own, True) for own in questions if _asks_for_ranks(own)]
        return named or [Fit("grid", [], own, doubt=_may_be(others, "an item", "--ranks")) for own in questions]
    if not any(column.kinds for column in ranked):
        return [Fit("grid", [], worded)] if len(worded) > 1 else []

    is_named = sum(Kind.ORDINAL in column.kinds for column in ranked) > 1
    ranked = [column for column in ranked if not is_named or Kind.ORDINAL in column.kinds or not column.kinds]
    details = [column for column in ranked if _is_detail(column, ranked, flags)]
    items = [column for column in ranked if column not in details]
    strays = _strays(items, roles, flags)
    unsure = [column for column in details if not _misfits(column, items, len(ranked), flags)]
    # Text may be meant as ranks if it stands between the items, or follows them with cells such as `#REF!`.
    for column in (column for column in roles.unknown if len(items) < 2 or column.number > items[0].number):
        if len(items) < 2 or column.number < items[-1].number or column in worded or min(column.texts)[0] == "#":
            unsure.append(column)
    doubt = _may_be(strays + unsure, "an item", "--ranks")
    doubt += ". If it names the agents, give --labels both" * any(column.number == 1 for column in strays)
    return [Fit("grid", [], [column for column in items if column not in strays], is_named, doubt)]


def _asks_for_ranks(columns: list[Column]) -> bool:
    question, kinds = columns[0].heading.question or "", {column.kind for column in columns}
    asked = words.ASKS_FOR_ORDER.search(question) and not words.ASKS_FOR_SCORES.search(question)
    return Kind.ORDINAL in kinds or bool(
        asked and Kind.WORD not in kinds and not _could_number_items(columns, False, True)
    )


def _is_detail(column: Column, ranked: list[Column], flags: Flags) -> bool:
    """Whether a column headed `Age` or the like is no item. It is one if the rankings need it, or it is among them."""
    plain = [other for other in ranked if not other.heading.meaning] if column.heading.meaning else []
    if not any(other.kinds for other in plain):
        return False
    if flags.has_ranks and _is_strict(ranked) and not _is_strict(plain):
        return False
    is_among = plain[0].number < column.number < plain[-1].number
    return not is_among or signs.stands_apart(column.rough, as_array(plain), flags, len(ranked))


def _misfits(column: Column, items: list[Column], count: int, flags: Flags) -> bool:
    spoils = flags.has_ranks and _is_strict(items) and not _is_strict([*items, column])
    return spoils or signs.stands_apart(column.rough, as_array(items), flags, count)


def _strays(items: list[Column], roles: Roles, flags: Flags) -> list[Column]:
    """The columns whose numbers are unlike the others': names, IDs, or one that alone spoils the rankings."""
    table, count = as_array(items), len(items)
    if count < 2 or flags.has_names is False or (flags.has_ranks and _is_strict(items)):
        return []
    if not roles.names and signs.could_name_rows(table, items[0].heading.text, flags):
        return items[:1]
    if count < 3 or len(table) < 2:
        return []
    usual = table[:, np.argsort(np.nan_to_num(table).max(0))[: (count + 1) // 2]]
    lows = np.where(np.isnan(table).mean(0) < 0.5, np.fmin.reduce(table, 0), 0)
    high = np.flatnonzero(lows > np.nan_to_num(usual).max())
    if large := [items[k] for k in high if signs.stands_apart(lows[[k]], usual, flags, count)]:
        return large
    if flags.scores or np.sum(~signs.strict(table)) < max(SPOILED_ROWS, len(table) / 2):
        return []
    ends = [column for column in (items[0], items[-1]) if not np.isnan(column.rough).any()]
    return [end for end in ends if _is_strict([column for column in items if column is not end])][:1]


def choices(roles: Roles, flags: Flags) -> list[Fit]:
    """A column for each choice: those that are headed so, or else those whose cells could name items."""
    if roles.choices:
        return _headed_choices(roles)
    free = [column for column in roles.open if not column.heading.meaning]
    columns = _series(free) or _likeliest(free)
    kinds = {column.kind for column in columns} - {Kind.BLANK}
    if not kinds or (flags.roommates and roles.names and {c.heading.subject for c in free} >= {*roles.names[0].texts}):
        return []  # The headings of roommates are the agents.
    corner = (roles.names or roles.others or columns)[0]
    is_all = columns == free and (roles.names or roles.are_names_sure) and all(_shares(c, free) for c in free)
    doubt = "" if is_all or _series(free) else "it is not clear which columns hold choices"
    if roles.names and not (roles.are_names_sure or flags.roommates or corner.kind in RANKS) and _shares(corner, free):
        doubt = f"{corner.title!r} names items too. If the agents have no names, add --labels columns or none"
    if kinds == {Kind.NUMBER}:
        text = corner.heading.text
        is_english = corner.heading.meaning or words.ITEM_NOUN.search(text) or words.ASKS_FOR_ORDER.search(text)
        verdict = _could_number_items(columns, bool(is_english), roles.is_plain)
    else:
        verdict = len(columns) > 1 and Kind.ORDINAL not in kinds and _untidy_share(columns) <= 0.5
    return [Fit("choices", columns, [], False, doubt, verdict is None)] * (bool(flags.layout) or verdict is not False)


def _headed_choices(roles: Roles) -> list[Fit]:
    def in_order(columns: list[Column]) -> list[Column]:
        return sorted(columns, key=lambda column: column.heading.choice or 0)

    questions = _grouped(roles.choices, lambda column: words.stem(column.heading.text))
    asked = [{column.heading.choice for column in own} for own in questions]
    if sum(map(len, asked)) > len(set().union(*asked)):
        return [Fit("choices", in_order(own), [], True) for own in questions]
    if 1 not in set().union(*asked):
        return [Fit("choices", in_order(roles.choices), [], False, "no heading is known as the first choice")]
    rest = roles.unknown + [column for column in roles.ranks if column.number > roles.choices[0].number]
    rest = [column for column in rest if column.texts and not column.heading.meaning]
    # `Last choice` is short, and a question about one's choices is not.
    hinted = [c for c in rest if words.HINT_OF_CHOICE.search(c.heading.text) and len(c.heading.text.split()) < 4]
    doubt = _may_be(hinted + [column for column in rest if _shares(column, roles.choices)], "a choice", "--choices")
    return [Fit("choices", in_order(roles.choices) if doubt else roles.choices, [], True, doubt)]


def _series(columns: list[Column]) -> list[Column]:
    """The columns whose headings differ only by the numbers 1, 2, …, in the order of those."""
    places = {c: int(found[-1]) for c in columns if (found := re.findall(r"\d{1,4}", c.heading.text))}
    runs = [sorted(own, key=places.__getitem__) for own in _grouped(list(places), lambda c: words.stem(c.heading.text))]
    runs = [run for run in runs if len(run) > 1 and all(places[column] == k for k, column in enumerate(run, 1))]
    return runs[0] if len(runs) == 1 else []


def _likeliest(free: list[Column]) -> list[Column]:
    """The columns whose headings hint at choices, or else that share words, or else those of the commoner kind."""
    hinted = [column for column in free if words.HINT_OF_CHOICE.search(column.heading.text)]
    texts = [column for column in free if column.kinds and column.kind not in RANKS]
    seen = collections.Counter(text for column in free for text in column.texts)
    sharing = [column for column in free if any(seen[text] > 1 for text in column.texts)]
    if len(hinted) > 1 and (texts or 2 * len(hinted) >= len(free)):
        return [c for c in free[free.index(hinted[0]) :] if c in hinted or (c.kinds and _shares(c, hinted))]
    return sharing if set(texts) & set(sharing) else max([c for c in free if c not in texts], texts, key=len)


def _could_number_items(columns: list[Column], is_english: bool, is_plain: bool) -> bool | None:
    """Whether numbers could name items, and not rank them. None if they could, but are much likelier to be ranks.

    They must be listed as choices are. Then their headings or their size must speak for it, or the table must be a
    form in an unknown language.
    """
    filled = [column for column in columns if column.kinds]
    table, untidy, headings = as_array(columns), _untidy_share(filled), [column.heading.subject for column in filled]
    if untidy > 0.5 or not signs.is_whole(table) or np.any(table < 0):
        return False
    hints = sum(bool(words.HINT_OF_CHOICE.search(heading)) for heading in headings)
    if 2 * hints >= max(len(headings), 3) or not (is_english or is_plain):
        return True
    is_english |= all(len(heading) == 1 and heading.isupper() for heading in headings)
    is_tied = untidy >= TIED_SHARE and not np.any(table > signs.SMALL)
    # Ranks may skip, as 1, 2, 5 do, but then each agent has a first.
    has_firsts = is_english and len(filled) > 1 and np.all((table == 1).any(1) | np.isnan(table).all(1))
    excess = np.nan_to_num(signs.as_ranks(table)).max() - len(columns)
    if not is_tied and not has_firsts and headings[0] and excess > (is_english and not hints and not _series(columns)):
        return True
    if _are_alike(filled):
        is_known = is_english or words.HINT_OF_ITEM.fullmatch(words.stem(headings[0]))
        return None if is_plain and (is_known or is_tied) and not hints else True
    is_large = excess > 0 if has_firsts else np.any(table > len(columns))
    return None if is_large and not is_tied else False


def _are_alike(columns: list[Column]) -> bool:
    """Whether the headings could be one unknown word for `choice`, with a number or an ordinal."""
    headings = [column.heading.subject for column in columns]
    if len(headings) < 2 or all(map(words.ITEM_NOUN.search, headings)):
        return False
    if _series(columns):
        # Plain numbers and `P1, P2` are usual names of items.
        stem = words.stem(headings[0])
        return (len(stem) > 1 or not stem.isascii()) if stem else columns[0].heading.question is not None
    shared = set.intersection(*({word for word in text.split()[1:] if word.islower()} for text in headings))
    return bool(shared) and not shared & words.ENGLISH


def listed(roles: Roles, flags: Flags) -> list[Fit]:
    """One column of ranked lists: the one that asks for an order, or else one whose entries recur."""
    free = [c for c in roles.open if c.kinds and c.heading == words.Heading(c.heading.text, c.heading.text)]
    asked = [column for column in free if words.ASKS_FOR_ORDER.search(column.heading.text)]
    # Many columns of `4,7` are decimals. A remark may hold a comma too, but only lists hold the same entries again.
    decimals = [column for column in free if column.kind == Kind.NUMBER and column.has_lists]
    parted = [column for column in free if column.has_lists and (len(decimals) == 1 or column.kind != Kind.NUMBER)]
    named = [column for column in asked if column in parted and (not roles.choices or _recurs(column))]
    if named := [column for column in named if not words.ASKS_FOR_TICKS.search(column.heading.text)]:
        return [Fit("list", [column], [], True) for column in named]
    columns = [column for column in parted if len(free) == 1 or _recurs(column)]
    columns = columns or [c for c in asked if len(free) == 1 or c.kind not in RANKS] or (free if flags.layout else [])
    doubt = "several columns could hold the lists" * any(c not in columns and c.kind not in RANKS for c in free)
    if not flags.mark and any(not c.has_lists and not all(map(str.isalnum, c.texts)) for c in columns):
        doubt = "nothing known parts the items. Add --separator, such as `space` or `/`"
    return [Fit("list", [column], [], doubt=doubt) for column in columns]


def _recurs(column: Column) -> bool:
    """Whether most entries of its lists are found in another list too."""
    lists = {cell.lines or cell.text for cell in column.cells if cell.text}
    split = re.compile(r"\D").split if column.kind == Kind.NUMBERS else LIST_MARK.split
    seen = collections.Counter(part.strip() for text in lists for part in split(text) if part.strip())
    return len(lists) == 1 or 2 * sum(count for count in seen.values() if count > 1) >= seen.total()


def long(roles: Roles, flags: Flags) -> list[Fit]:
    """A column of items and one of ranks: those that are headed so, or else any two that rank each agent's items."""
    free = [column for column in roles.open if column.kinds]
    if not free:
        return []
    leading = [c for c in roles.others if c.number < free[0].number and c.kind != Kind.TIME and len(c.texts) > 1]
    agents = roles.names or leading[:1] or free[:1]
    free = [column for column in free if column not in agents]
    keys = list(zip(*([cell.text for cell in column.cells] for column in agents), strict=True))
    numeric, repeats = [column for column in free if column.kind in RANKS], len(set(keys)) < len(keys)

    ranks = _headed(numeric, words.RANK_HEADING, words.SCORE_HEADING) or _headed(numeric, words.VAGUE_HEADING)
    others = [column for column in free if column not in ranks and not column.heading.choice]
    items = _headed(others, words.ITEM_HEADING, words.VAGUE_HEADING)
    items = items or [c for c in others if not c.heading.meaning and (c not in numeric or (repeats and roles.names))]
    if ranks and items and (repeats or sum(not c.heading.meaning or c in ranks + items for c in free) == 2):
        # If no agent repeats, `Room` and `Position` could be two items.
        return [Fit("long", [item], [rank], repeats or item not in numeric) for item in items for rank in ranks]

    # An agent may answer a grid twice, and the first column of a grid without names repeats too.
    is_grid = numeric == free and (
        _is_strict(roles.open) or (agents[0] in roles.open and (free[2:] or flags.scores or flags.roommates))
    )
    if not flags.layout and (not repeats or is_grid or roles.choices or len(free) > LONG_COLUMNS):
        return []
    pairs = [(item, rank) for rank in numeric[:LONG_COLUMNS] for item in free if item is not rank]
    pairs = [pair for pair in pairs if _ranks_items(keys, *pair, flags)] or pairs * bool(flags.layout)
    is_unlikely = not agents[0].heading.text and numeric == free and not np.any(as_array(agents + free) > len(free) + 1)
    return [Fit("long", [item], [rank], is_unlikely=is_unlikely) for item, rank in pairs]


def _ranks_items(agents: list[tuple[str, ...]], item: Column, rank: Column, flags: Flags) -> bool:
    """Whether there are several agents, none has an item twice, and the ranks of all start at 1, or of all at 0."""
    best: dict[tuple[str, ...], float] = {}
    for agent, value in zip(agents, rank.rough, strict=True):
        best[agent] = np.fmin(best.get(agent, np.inf), value)
    pairs = {(agent, cell.text) for agent, cell in zip(agents, item.cells, strict=True) if cell.text}
    return len(pairs) == len(agents) and len(best) > 1 and (flags.scores or set(best.values()) - {np.inf} in ({0}, {1}))


def _headed(columns: list[Column], *patterns: re.Pattern[str]) -> list[Column]:
    return [column for column in columns if any(pattern.fullmatch(column.heading.text) for pattern in patterns)]


def _grouped(columns: list[Column], key: Callable[[Column], Hashable]) -> list[list[Column]]:
    groups = collections.defaultdict(list)
    for column in columns:
        groups[key(column)].append(column)
    return list(groups.values())


def _is_strict(columns: list[Column]) -> bool:
    """Whether every row of these columns is a ranking with no ties."""
    return bool(columns and signs.strict(as_array(columns)).all())


def _shares(column: Column, columns: list[Column]) -> bool:
    """Whether at least half of its cells are found in the other columns too."""
    others = [other.texts for other in columns if other is not column]
    return 2 * sum(n for text, n in column.texts.items() if any(text in own for own in others)) >= column.texts.total()


def _untidy_share(columns: list[Column]) -> float:
    """The share of rows that are unlike a list of choices, which fills from the left and repeats nothing."""
    untidy = 0
    for row in zip(*(column.cells for column in columns), strict=True):
        texts = [cell.text for cell in row if cell.kind != Kind.BLANK]
        untidy += len(set(texts)) < len(texts) or texts != [cell.text for cell in row[: len(texts)]]
    return untidy / len(columns[0].cells)


def _may_be(columns: list[Column], what: str, flag: str) -> str:
    return "".join(f"{c.title!r} may or may not be {what}. If it is, add {c.number} to {flag}" for c in columns[:1])
