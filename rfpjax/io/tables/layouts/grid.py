"""A row for each agent and a column for each item, with ranks or scores in the cells."""

from __future__ import annotations

import collections
import re

import numpy as np

from rfpjax.io.files import few, note
from rfpjax.io.table import Table
from rfpjax.io.tables import doubts, values, words
from rfpjax.io.tables.cells import Column, Kind
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts.fit import Fit, as_array, could_be_choices, is_strict
from rfpjax.io.tables.roles import Roles

MEANING = "the headings are items and the cells rank them"
# A column that spoils this many strict rankings, and most of them, is more likely no item.
SPOILED_ROWS = 3


def fits(roles: Roles, flags: Flags) -> list[Fit]:
    """The items are one question's columns, or else those of ordinals, or else those of numbers."""
    # Cells such as `2. Wahl` may be ranks, in a language that is not known.
    worded = [c for c in roles.unknown if all(len(re.findall(r"\d+", text)) == 1 for text in c.values)]
    ranked = roles.ranks + [column for column in roles.choices if flags.layout or column.kind == Kind.ORDINAL]
    ranked.sort(key=lambda column: column.number)
    numeric = {column for column in ranked + worded if column.kinds}
    questions = [columns for columns in _questions(roles.open) if numeric.intersection(columns)]
    # The items of one ranking may be spread over several questions.
    plain = [column for column in ranked if not column.meaning]
    if questions and (flags.scores or all(map(is_strict, questions)) or not (plain and is_strict(plain))):
        return _by_question(questions, plain)
    if not any(column.kinds for column in ranked):
        return [Fit("grid", [], worded)] if len(worded) > 1 else []

    named = sum(Kind.ORDINAL in column.kinds for column in ranked) > 1
    items = [column for column in ranked if not named or Kind.ORDINAL in column.kinds or not column.kinds]
    items, doubt = _without_details(items, flags)
    if strays := _strays(items, roles, flags):
        items = [column for column in items if column not in strays]
        doubt = f"{strays[0].title!r} does not look like an item. If it is one, add {strays[0].number} to --ranks"
        doubt += ". If it names the agents, give --labels both" * (strays[0].number == 1)
    if not doubt and (faulty := [column for column in roles.unknown if _may_be_ranks(column, items, worded)]):
        doubt = f"{faulty[0].title!r} holds no ranks, but may be meant to"
    return [Fit("grid", [], items, named, doubt)]


def _may_be_ranks(column: Column, items: list[Column], worded: list[Column]) -> bool:
    """Whether a column of text stands between items, or follows them with cells such as `2. Wahl` or `#REF!`."""
    like_ranks = column.number < items[-1].number or column in worded or column.texts[0].startswith("#")
    return len(items) < 2 or (column.number > items[0].number and like_ranks)


def holds_numbers(fit: Fit) -> bool:
    return any(Kind.NUMBER in column.kinds or Kind.ORDINAL in column.kinds for column in fit.ranks)


def asks_for_scores(fit: Fit) -> bool:
    return fit.layout == "grid" and all(words.ASKS_FOR_SCORES.search(c.question or c.heading) for c in fit.ranks)


def _questions(columns: list[Column]) -> list[list[Column]]:
    """The columns of each of a form's grids."""
    groups = collections.defaultdict(list)
    for column in columns:
        groups[column.question].append(column)
    return [group for question, group in groups.items() if question is not None and len(group) > 1]


def _by_question(questions: list[list[Column]], plain: list[Column]) -> list[Fit]:
    found = [Fit("grid", [], columns, _is_ranking(columns)) for columns in questions]
    found = [fit for fit in found if fit.is_named] or found
    if len(found) > 1:
        return [fit._replace(doubt="it has several grids. --ranks may pick one, or join them") for fit in found]
    others = [column for column in plain if column.kinds and column.question != found[0].ranks[0].question]
    if others and not found[0].is_named:
        return [found[0]._replace(doubt=f"{others[0].title!r} may be an item. If it is, add it to --ranks")]
    return found


def _is_ranking(columns: list[Column]) -> bool:
    question, kinds = columns[0].question or "", {column.kind for column in columns}
    asked = words.ASKS_FOR_ORDER.search(question) and not words.ASKS_FOR_SCORES.search(question)
    return Kind.ORDINAL in kinds or bool(asked and Kind.WORD not in kinds and not could_be_choices(columns))


def _without_details(columns: list[Column], flags: Flags) -> tuple[list[Column], str]:
    """Leave out numbers such as an age, where the heading and the cells agree on that. Doubt where the cells do not."""
    items = [column for column in columns if not column.meaning]
    known = [column for column in columns if column.meaning and not _is_among(column, items, len(columns), flags)]
    items = [column for column in columns if column not in known]
    if not known:
        return columns, ""
    if not any(column.kinds for column in items):
        is_ranking = len(known) > 1 and is_strict(columns)
        return columns, "" if is_ranking else f"{known[0].title!r} may not be an item"
    strict = not flags.scores and is_strict(items)
    if not flags.scores and (not strict or len(known) > 1) and is_strict(columns):
        return columns, ""
    for column in known:
        apart = doubts.stands_apart(column.rough, as_array(items), flags, len(columns))
        if not apart and not (strict and not is_strict([*items, column])):
            return items, f"{column.title!r} may be an item. If it is, add {column.number} to --ranks"
    return items, ""


def _is_among(column: Column, items: list[Column], count: int, flags: Flags) -> bool:
    """Whether it stands between items, and its numbers are like theirs. A course may be called `Language`."""
    is_between = bool(items) and items[0].number < column.number < items[-1].number
    return is_between and not doubts.stands_apart(column.rough, as_array(items), flags, count)


def _strays(items: list[Column], roles: Roles, flags: Flags) -> list[Column]:
    """Columns under unknown headings, whose numbers are unlike the others'."""
    table = as_array(items)
    if len(items) < 2 or flags.has_names is False or (not flags.scores and is_strict(items)):
        return []
    unnamed = not roles.are_names_sure and not roles.names and bool(items[0].heading)
    if unnamed and doubts.could_name_rows(table, items[0].heading, flags):
        return items[:1]
    if len(items) < 3 or len(table) < 2:
        return []
    return [items[k] for k in _too_large(table, flags) or ([] if flags.scores else _spoiling(table))]


def _too_large(table: np.ndarray, flags: Flags) -> list[int]:
    """The columns whose least number is far above the greatest of most columns, as IDs are."""
    count = table.shape[1]
    usual = np.sort(np.nan_to_num(table).max(0))[: (count + 1) // 2]
    least = np.where(np.isnan(table).mean(0) < 0.5, np.fmin.reduce(table, 0), 0)
    return [k for k in range(count) if least[k] > usual.max() and doubts.stands_apart(least[[k]], usual, flags, count)]


def _spoiling(table: np.ndarray) -> list[int]:
    """The first or last column, if it is full and only without it is each row a ranking."""
    if (~doubts.strict(table)).sum() < max(SPOILED_ROWS, len(table) / 2):
        return []
    return [k for k in (0, -1) if not np.isnan(table[:, k]).any() and doubts.strict(np.delete(table, k, 1)).all()][:1]


def read(sheet: Sheet, fit: Fit, names: list[str] | None, flags: Flags) -> Table:
    if not sheet.header:
        values.check_strays(sheet, flags)
        used = {column.number for column in sheet.columns}
        if empty := [k for k in range(min(used), max(used)) if k not in used]:
            note(f"items are numbered without these empty columns: {few(empty)}. Write - in any that is an item.")
    values.check_shape(sheet, fit.ranks, flags)
    return Table(values.read(sheet, fit.ranks, names, flags), names, values.headings(sheet, fit.ranks, flags))
