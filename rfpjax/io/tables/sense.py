"""Which end is best: lower numbers and earlier items, unless `--scores` is given or the file speaks against it."""

from __future__ import annotations

import numpy as np

from rfpjax.io.files import note
from rfpjax.io.table import Table
from rfpjax.io.tables import signs, words
from rfpjax.io.tables.cells import Kind
from rfpjax.io.tables.flags import Flags
from rfpjax.io.tables.header import Sheet
from rfpjax.io.tables.layouts.fit import Candidate


def check(sheet: Sheet, fit: Candidate, table: Table, flags: Flags) -> None:
    if not fit.ranks:
        _check_order(fit, flags)
    elif not flags.scores and not any(Kind.ORDINAL in column.kinds for column in fit.ranks):
        _check_numbers(sheet, fit, table, flags)


def _check_order(fit: Candidate, flags: Flags) -> None:
    phrase = words.WORST_FIRST.search(fit.choices[0].heading.text) if fit.layout == "list" else None
    if flags.scores and not phrase:
        raise ValueError("it holds lists of choices, so --scores does not apply.")
    if phrase and not (flags.scores or flags.layout):
        raise ValueError(f"it asks for {phrase[0]!r}. Give --scores if the last item is best, or --layout list if not.")


def _check_numbers(sheet: Sheet, fit: Candidate, table: Table, flags: Flags) -> None:
    """Stop where a question or a form's numbers suggest scores. A title, or a plain grid's numbers, get a note."""
    is_long, headings = fit.layout == "long", [column.heading for column in fit.ranks]
    advice = "--scores if higher numbers are better"
    stated = f"--choices {fit.choices[0].number} --ranks {fit.ranks[0].number}" if is_long else "--layout grid"
    phrases = [words.rating(heading.question or heading.text, is_long) for heading in headings]
    is_unlike_ranks = _is_unlike_ranks(table.values, headings[0].question or "")
    if flags.ranks is None and flags.layout != "grid":
        if all(phrases):
            raise ValueError(f"it asks for ratings, by {phrases[0]!r}. Give {advice}, or {stated} if lower ones are.")
        if is_unlike_ranks and (is_long or headings[0].question):
            raise ValueError(f"its numbers may not be ranks. Give {advice}, or {stated} if lower ones are.")
    legends = [name for name, row in zip(table.rows or (), table.values, strict=False) if np.isnan(row).all()]
    legends += [" ".join(cell.text for cell in row) for row in sheet.titles]
    if flags.layout != "grid" and (is_unlike_ranks or any(map(words.rating, legends))):
        note(f"lower numbers are read as better, though they may be scores. Give {advice}.")


def _is_unlike_ranks(values: np.ndarray, question: str) -> bool:
    """Most rankings have a first. If a question does not ask for one, they must have no ties, and it no scale."""
    rows = signs.as_ranks(values[~np.isnan(values).all(1)])
    is_vague = question and not (words.ASKS_FOR_ORDER.search(question) or words.ONE_IS_BEST.search(question))
    unlike = ~signs.strict(rows) if is_vague else ~np.any(rows <= 1, 1)
    return bool(2 * unlike.sum() > len(rows) or np.any(rows < 0) or (is_vague and words.HINT_OF_SCALE.search(question)))


def check_zeros(ranks: np.ndarray) -> None:
    """0 is the best rank, but people also write it for what they do not want."""
    zeros = np.sum(ranks == 0, 1)
    if zeros.any():
        advice = "--reject-zero if it means unacceptable, or --accept-zero if it is the best rank"
        if signs.strict(ranks).all() and np.any(ranks > 1) and np.any(zeros[~np.isnan(ranks).all(1)] != 1):
            raise ValueError(f"some agents give the rank 0, and rank the other items from 1. Give {advice}.")
        note(f"0 is read as the best rank. Give {advice}.")
