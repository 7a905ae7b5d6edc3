"""Tests each layout against the columns, and stops unless exactly one fits."""

from __future__ import annotations

from rfpjax.io.files import note
from rfpjax.io.tables.cells import RANKS, Column
from rfpjax.io.tables.flags import Flags, listing, pick, spell
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts import by_cells, by_headings
from rfpjax.io.tables.layouts.fit import Candidate
from rfpjax.io.tables.roles import Roles, possible_names

TESTS = {
    "grid": (by_headings.grid, by_cells.grid),
    "choices": (by_headings.choices, by_cells.choices),
    "list": (by_headings.listed, by_cells.listed),
    "long": (by_headings.long, by_cells.long),
}
MEANINGS = {
    "grid": "the headings are items and the cells rank them",
    "choices": "the cells name items, best first",
    "list": "each cell lists items, best first",
    "long": "each row holds an agent, an item and its rank",
}
SHOWN = 6  # readings, or columns of names, in one stop


def choose(sheet: Sheet, roles: Roles, flags: Flags) -> tuple[Candidate, list[Column]]:
    """The layout with its columns, and the columns of names."""
    tests = [TESTS[layout] for layout in TESTS if flags.layout in (None, layout)]
    named = _stated(sheet, flags) or [fit for test, _ in tests for fit in test(roles, flags)]
    fits = named or _likeliest([fit for _, test in tests for fit in test(roles, flags)], flags)
    names = [possible_names(sheet, roles, fit.choices + fit.ranks) for fit in fits]
    numbers = ask_about_numbers(sheet, roles.names[0]) if roles.may_be_data and not named else ""
    questions = (
        _ask_for_layout(fits, bool(named), roles, flags),
        _ask_for_names(names) or numbers,
        _ask_for_header(sheet),
    )
    if asked := ".\nAlso, ".join(filter(None, questions)):
        raise ValueError(f"{asked}.\n--names, --choices and --ranks pick from the columns {listing(sheet.columns)}.")
    return fits[0], names[0][0]


def _stated(sheet: Sheet, flags: Flags) -> list[Candidate]:
    items, ranks = pick(sheet.columns, flags.choices, "--choices"), pick(sheet.columns, flags.ranks, "--ranks")
    if not items and not ranks:
        return []
    is_list = len(items) == 1 and (items[0].has_lists or flags.separator)
    layout = flags.layout or ("grid" if not items else "long" if ranks else "list" if is_list else "choices")
    counts, needs = {
        "grid": ((0, len(ranks)), "--ranks alone"),
        "choices": ((len(items), 0), "--choices alone"),
        "list": ((1, 0), "one column in --choices"),
        "long": ((1, 1), "one column in --choices and one in --ranks"),
    }[layout]
    if counts != (len(items), len(ranks)):
        raise ValueError(f"--layout {layout} takes {needs}.")
    return [Candidate(layout, items, ranks)]


def _likeliest(fits: list[Candidate], flags: Flags) -> list[Candidate]:
    fits = [fit for fit in fits if fit.ranks or not flags.scores] or fits
    if not fits or fits[0].layout != "grid" or fits[0].doubt or not all(fit.is_unlikely for fit in fits[1:]):
        return fits
    for fit in fits[1:]:
        note(f"the cells are read as ranks. If {MEANINGS[fit.layout]}, give --layout {fit.layout}.")
    return fits[:1]


def _ask_for_layout(fits: list[Candidate], is_named: bool, roles: Roles, flags: Flags) -> str:
    """Under unknown headings, nothing says in which order choices or lists are meant, or what else a form asks."""
    if not fits:
        cause = f"no columns fit --layout {flags.layout}" if flags.layout else "it holds no numbers or known headings"
        flag = "the columns" if flags.layout else "the --layout"
        return f"{cause}. Check --delimiter, or state {flag}. Ratings in words must be written as numbers"
    first, is_told = fits[0], is_named or flags.layout
    is_numeric = first.layout == "grid" and any(kind in RANKS for column in first.ranks for kind in column.kinds)
    if len(fits) == 1 and not first.doubt and (is_told or (is_numeric and (roles.is_plain or roles.is_english))):
        return ""
    doubts = dict.fromkeys(f" {fit.doubt[0].upper()}{fit.doubt[1:]}." for fit in fits if fit.doubt)
    lines = [f"its headings do not settle how to read it.{''.join(doubts)} Give"]
    for fit in fits[:SHOWN]:
        stated = [f" --{name} {spell(own)}" for name, own in (("choices", fit.choices), ("ranks", fit.ranks)) if own]
        lines.append(f"  --layout {fit.layout}{''.join(stated)}  if {MEANINGS[fit.layout]}")
    if not flags.scores and any(fit.ranks for fit in fits):
        lines.append("  and --scores  if higher numbers are better")
    if not is_named and first.layout == "choices":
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


def ask_about_numbers(sheet: Sheet, column: Column) -> str:
    named, unnamed = ("both", "columns") if sheet.header else ("rows", "none")
    if column is sheet.columns[0]:
        advice = f"--labels {named} if it names the rows, or --labels {unnamed} if it is data"
        return f"{column.cells[0].place}: the first column could be numeric labels or data. Give {advice}"
    return f"{column.title!r} could hold the names (--names {column.number}), or be one of --ranks or --choices"
