"""Tests each layout against the columns, and stops unless exactly one fits.

A layout that the headings name goes before those that only the cells allow. Of the latter, only a grid of numbers is
read without a flag: under unknown headings, nothing says in which order choices or lists are meant.
"""

from __future__ import annotations

from rfpjax.io.files import note
from rfpjax.io.tables import layouts, words
from rfpjax.io.tables.cells import RANKS, Column
from rfpjax.io.tables.flags import Flags, listing, pick, spell
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts import Fit
from rfpjax.io.tables.roles import Roles, possible_names

# Each layout's test, what it means, and the flags that state its columns.
LAYOUTS = {
    "grid": (layouts.grid, "the headings are items and the cells rank them", "--ranks alone"),
    "choices": (layouts.choices, "the cells name items, best first", "--choices alone"),
    "list": (layouts.listed, "each cell lists items, best first", "one column in --choices"),
    "long": (
        layouts.long,
        "each row holds an agent, an item and its rank",
        "one column in --choices and one in --ranks",
    ),
}
SHOWN = 6  # readings, or columns of names, in one stop


def choose(sheet: Sheet, roles: Roles, flags: Flags) -> tuple[Fit, list[Column]]:
    """The layout with its columns, and the columns of names."""
    fits = _stated(sheet, flags) or _fitting(roles, flags)
    names = [possible_names(sheet, roles, fit.choices + fit.ranks) for fit in fits]
    questions = [_ask_for_layout(fits, flags), _ask_for_names(names), _ask_for_header(sheet)]
    if asked := ".\nAlso, ".join(filter(None, questions)):
        raise ValueError(f"{asked}.\n--names, --choices and --ranks pick from the columns {listing(sheet.columns)}.")
    if flags.scores and not fits[0].ranks:
        raise ValueError("it holds lists of choices, so --scores does not apply.")
    return fits[0], names[0][0]


def _stated(sheet: Sheet, flags: Flags) -> list[Fit]:
    items, ranks = pick(sheet.columns, flags.choices, "--choices"), pick(sheet.columns, flags.ranks, "--ranks")
    if not items and not ranks:
        return []
    is_list = len(items) == 1 and (items[0].has_lists or flags.separator)
    layout = flags.layout or ("grid" if not items else "long" if ranks else "list" if is_list else "choices")
    counts = {"grid": (0, len(ranks)), "choices": (len(items), 0), "list": (1, 0), "long": (1, 1)}
    if counts[layout] != (len(items), len(ranks)):
        raise ValueError(f"--layout {layout} takes {LAYOUTS[layout][2]}.")
    return [Fit(layout, items, ranks, is_named=True)]


def _fitting(roles: Roles, flags: Flags) -> list[Fit]:
    fits = [fit for name, (test, *_) in LAYOUTS.items() if flags.layout in (None, name) for fit in test(roles, flags)]
    fits = [fit for fit in fits if fit.is_named] or [fit for fit in fits if fit.ranks or not flags.scores] or fits
    if fits and fits[0].layout == "grid" and not fits[0].doubt and all(fit.is_unlikely for fit in fits[1:]):
        for fit in fits[1:]:
            note(f"the cells are read as ranks. If {LAYOUTS[fit.layout][1]}, give --layout {fit.layout}.")
        return fits[:1]
    return fits


def _ask_for_layout(fits: list[Fit], flags: Flags) -> str:
    if not fits:
        cause = f"no columns fit --layout {flags.layout}" if flags.layout else "it holds no numbers or known headings"
        return f"{cause}. Check --delimiter, or state the --layout. Ratings in words must be written as numbers"
    first = fits[0]
    is_numeric = first.layout == "grid" and any(kind in RANKS for column in first.ranks for kind in column.kinds)
    asks = all(words.ASKS_FOR_SCORES.search(c.heading.question or c.heading.text) for c in first.ranks)
    if is_numeric and asks and not (first.doubt or first.is_named or flags.layout or flags.scores):
        return "it asks for ratings. Give --scores if higher numbers are better, or --layout grid if lower ones are"
    if len(fits) == 1 and not first.doubt and (first.is_named or flags.layout or is_numeric):
        return ""
    doubts = dict.fromkeys(f" {fit.doubt[0].upper()}{fit.doubt[1:]}." for fit in fits if fit.doubt)
    lines = [f"its headings do not settle how to read it.{''.join(doubts)} Give"]
    for fit in fits[:SHOWN]:
        stated = [f" --{name} {spell(own)}" for name, own in (("choices", fit.choices), ("ranks", fit.ranks)) if own]
        lines.append(f"  --layout {fit.layout}{''.join(stated)}  if {LAYOUTS[fit.layout][1]}")
    if not flags.scores and any(fit.ranks and not fit.is_named for fit in fits):
        lines.append("  and --scores  if higher numbers are better")
    if first.layout == "choices" and not first.is_named:
        lines.append("If the cells are ratings in words, write them as numbers")
    return "\n".join(lines)


def _ask_for_names(names: list[list[list[Column]]]) -> str:
    rivals = next(([column for (column,) in own] for own in names if len(own) > 1), [])
    where = " or ".join(f"{column.title!r:.40} (--names {column.number})" for column in rivals[:SHOWN])
    return where and f"the names could be in {where}. To join columns, list them, as in --names {spell(rivals[:2])}"


def _ask_for_header(sheet: Sheet) -> str:
    if sheet.is_sure or not sheet.header:
        return ""
    return (
        f"line {sheet.header[0].line} could be headings (--labels both) or the first agent's (--labels rows). "
        "If the agents have no names, those are --labels columns and --labels none"
    )
