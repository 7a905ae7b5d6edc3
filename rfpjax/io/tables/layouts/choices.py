"""A row for each agent and a column for each choice, whose cells name the items."""

from __future__ import annotations

import collections

from rfpjax.io.files import few, note
from rfpjax.io.table import Table
from rfpjax.io.tables import words
from rfpjax.io.tables.cells import RANKS, Column, Kind
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts import wishes
from rfpjax.io.tables.layouts.fit import Fit, could_be_choices, is_strict, series
from rfpjax.io.tables.layouts.wishes import Wish
from rfpjax.io.tables.roles import Roles

MEANING = "the cells name items, best first"


def fits(roles: Roles, flags: Flags) -> list[Fit]:
    if roles.choices:
        return _headed(roles)
    free = [column for column in roles.open if not column.meaning]
    if flags.roommates and roles.names and {c.subject for c in free} >= roles.names[0].values and not flags.layout:
        return []  # The headings are the agents.
    columns = series(free) or _guess(free, roles)
    english = any(column.meaning for column in roles.names)
    if not any(column.kinds for column in columns) or not (flags.layout or could_be_choices(columns, english)):
        return []
    # Without names, the first of these columns could hold them.
    is_all = columns == free and all(_shares(c, free) for c in free) and (roles.names or roles.are_names_sure)
    doubt = "" if is_all or series(free) else "it is not clear which columns hold choices"
    for first in roles.names if not roles.are_names_sure and not flags.roommates else ():
        if first.kind not in RANKS and _shares(first, columns):
            doubt = f"{first.title!r} names items too. If the agents have no names, add --labels columns or none"
    return [Fit("choices", columns, [], False, doubt, _are_likelier_ranks(columns, english))]


def _are_likelier_ranks(columns: list[Column], english: bool) -> bool:
    """Numbers with no header are, and so are rankings under `Name, Dish 1, Dish 2`."""
    hinted = any(hint.search(c.heading) for c in columns for hint in (words.HINT_OF_CHOICE, words.HINT_OF_PLACE))
    if hinted or any(column.kind not in (*RANKS, Kind.BLANK) for column in columns):
        return False
    return not any(column.heading for column in columns) or (english and is_strict(columns))


def _guess(free: list[Column], roles: Roles) -> list[Column]:
    """The likeliest columns of choices: those whose headings hint at it, or else that share words, or else numbers."""
    texts = [column for column in free if column.kinds and column.kind not in RANKS]
    numeric = [column for column in roles.ranks if column.kinds]
    # An item may have a heading such as `No`, and the rankings would have a gap without it.
    numeric = numeric if numeric and is_strict(numeric) else [column for column in numeric if not column.meaning]
    hinted = [column for column in free if words.HINT_OF_CHOICE.search(column.heading)]
    seen = collections.Counter(text for column in free for text in column.values)
    sharing = [column for column in free if not column.kinds or any(seen[text] > 1 for text in column.values)]
    if len(hinted) > 1:
        return hinted
    if set(texts).intersection(sharing):
        return sharing
    return texts if len(texts) > len(numeric) else numeric


def _headed(roles: Roles) -> list[Fit]:
    questions = collections.defaultdict(list)
    for column in roles.choices:
        questions[words.stem(column.heading)].append(column)
    ranks = [{column.choice for column in own} for own in questions.values()]
    if sum(map(len, ranks)) > len(set().union(*ranks)):
        return [
            Fit("choices", _in_order(own), [], True, "it asks for several lists of choices")
            for own in questions.values()
        ]
    if 1 not in set().union(*ranks):
        return [Fit("choices", _in_order(roles.choices), [], False, "no heading is known as the first choice")]
    for column in roles.unknown + [column for column in roles.ranks if column.number > roles.choices[0].number]:
        # `Last choice` is short, and a question about one's choices is not.
        hinted = words.HINT_OF_CHOICE.search(column.heading) and len(column.heading.split()) < 4
        if not column.meaning and column.texts and (hinted or _shares(column, roles.choices)):
            doubt = f"{column.title!r} may name items too. If it is a choice, add {column.number} to --choices"
            return [Fit("choices", _in_order(roles.choices), [], True, doubt)]
    return [Fit("choices", roles.choices, [], True)]


def _in_order(columns: list[Column]) -> list[Column]:
    """As --choices must list them."""
    return sorted(columns, key=lambda column: column.choice or 0)


def _shares(column: Column, columns: list[Column]) -> bool:
    """Whether at least half of its cells are found in the other columns too."""
    elsewhere = [other.values for other in columns if other is not column]
    return 2 * sum(any(text in own for own in elsewhere) for text in column.texts) >= len(column.texts)


def read(sheet: Sheet, fit: Fit, names: list[str] | None, flags: Flags) -> Table:
    """The headings give the ranks if they all can, and the order of the columns if not."""
    headed = [column.choice or 0 for column in fit.choices]
    ranks = headed if all(headed) and flags.choices is None else range(1, len(headed) + 1)
    found = []
    rows = list(zip(*(column.cells for column in fit.choices), strict=True))
    for agent, cells in enumerate(rows):
        if len(cells) > 1 and not flags.layout and [words.choice(cell.text) for cell in cells] == list(ranks):
            raise ValueError(f"line {cells[0].line} is a second header. Delete it.")
        found += [Wish(agent, cell, rank) for cell, rank in zip(cells, ranks, strict=True)]
    found = wishes.without_blanks(found, names, flags)

    # A form writes the boxes that are ticked for one choice in one cell.
    known = {wish.item.text for wish in found}
    mark = flags.mark
    parts = [wishes.cut(cell, mark) if mark else wishes.known_parts(cell, known) for _, cell, _ in found]
    if tied := [wish.item.place for wish, own in zip(found, parts, strict=True) if len(own) > 1]:
        note(f"several items in one cell are read as a tie, at {few(tied, 3, '; ')}.")
    found = [wish._replace(item=item) for wish, own in zip(found, parts, strict=True) for item in own]
    return wishes.table(found, len(rows), names, flags)
