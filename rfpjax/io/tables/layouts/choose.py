"""Tests each layout against the columns, and stops unless exactly one fits.

A layout that the headings name goes before those that only the cells allow. Of the latter, only a grid is read without
a flag: under unknown headings, nothing says in which order choices or lists are meant.
"""

from __future__ import annotations

from rfpjax.io.files import note
from rfpjax.io.tables.agents import possible_names
from rfpjax.io.tables.cells import Column
from rfpjax.io.tables.flags import Flags, listing, pick, spell
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts import choices, grid, listed, long
from rfpjax.io.tables.layouts.fit import Fit
from rfpjax.io.tables.roles import Roles

LAYOUTS = {"grid": grid, "choices": choices, "list": listed, "long": long}


def choose(sheet: Sheet, roles: Roles, flags: Flags) -> tuple[Fit, list[Column]]:
    """The layout with its columns, and the columns of names."""
    if stated := _stated(sheet, flags):
        fits, is_settled = [stated], True
    else:
        fits = [fit for name in LAYOUTS if flags.layout in (None, name) for fit in LAYOUTS[name].fits(roles, flags)]
        fits = [fit for fit in fits if fit.is_named] or [fit for fit in fits if fit.ranks or not flags.scores] or fits
        if [fit.layout for fit in fits] == ["grid", "choices"] and fits[1].is_unlikely:
            note("the cells are read as ranks. If they are the numbers of items, best first, give --layout choices.")
            del fits[1]
        is_settled = len(fits) == 1 and not fits[0].doubt and (bool(flags.layout) or _needs_no_flag(fits[0], flags))
    names = [possible_names(sheet, roles, fit.choices + fit.ranks) for fit in fits]

    advice = [] if is_settled else [_layout_advice(fits, flags)]
    if rivals := next((own for own in names if len(own) > 1), None):
        where = " or ".join(f"{column.title!r:.40} (--names {column.number})" for (column,) in rivals[:4])
        joined = spell([column for (column,) in rivals[:2]])
        advice.append(f"the names could be in {where}. To join columns, list them, as in --names {joined}")
    if sheet.header and not sheet.is_sure:
        advice.append(
            f"line {sheet.header[0].line} could be headings (--labels both) or the first agent's (--labels rows). "
            "If the agents have no names, those are --labels columns and --labels none"
        )
    if not advice:
        return fits[0], names[0][0]
    raise ValueError(
        ".\nAlso, ".join(advice) + f".\n--names, --choices and --ranks pick from the columns {listing(sheet.columns)}."
    )


def _needs_no_flag(fit: Fit, flags: Flags) -> bool:
    is_plain_grid = fit.layout == "grid" and grid.holds_numbers(fit)
    return fit.is_named or (is_plain_grid and (flags.scores or not grid.asks_for_scores(fit)))


def _layout_advice(fits: list[Fit], flags: Flags) -> str:
    if not fits:
        cause = f"no columns fit --layout {flags.layout}" if flags.layout else "it holds no numbers or known headings"
        return f"{cause}. Check --delimiter, or state the --layout. Ratings in words must be written as numbers"
    if not flags.scores and not fits[0].doubt and grid.asks_for_scores(fits[0]) and grid.holds_numbers(fits[0]):
        return "it asks for ratings. Give --scores if higher numbers are better, or --layout grid if lower ones are"
    causes = ["its headings do not settle its layout"] * (len({fit.layout for fit in fits}) > 1 or not fits[0].doubt)
    causes += dict.fromkeys(fit.doubt for fit in fits if fit.doubt)
    lines = [". ".join(causes[:1] + [cause[0].upper() + cause[1:] for cause in causes[1:]]) + ". Give"]
    for fit in fits:
        stated = [f" --{name} {spell(own)}" for name, own in (("choices", fit.choices), ("ranks", fit.ranks)) if own]
        lines.append(f"  --layout {fit.layout}{''.join(stated) * bool(fit.doubt)}  if {LAYOUTS[fit.layout].MEANING}")
    if not flags.scores and any(fit.ranks and not fit.is_named for fit in fits):
        lines.append("  and --scores  if higher numbers are better")
    if not any(fit.ranks or fit.is_named for fit in fits):
        lines.append("If the cells are ratings in words, write them as numbers")
    return "\n".join(lines)


def _stated(sheet: Sheet, flags: Flags) -> Fit | None:
    """--ranks alone is a grid, --choices alone is choices or a list, and one of each is the long layout."""
    items, ranks = pick(sheet.columns, flags.choices, "--choices"), pick(sheet.columns, flags.ranks, "--ranks")
    if not items and not ranks:
        return None
    is_list = len(items) == 1 and (items[0].lists or flags.separator)
    layout = flags.layout or ("grid" if not items else "long" if ranks else "list" if is_list else "choices")
    agrees, needs = {
        "grid": (not items, "--ranks alone"),
        "choices": (not ranks, "--choices alone"),
        "list": (len(items) == 1 and not ranks, "one column in --choices"),
        "long": (len(items) == len(ranks) == 1, "one column in --choices and one in --ranks"),
    }[layout]
    if not agrees:
        raise ValueError(f"--layout {layout} takes {needs}.")
    return Fit(layout, items, ranks)
