"""What a layout's test gives."""

from __future__ import annotations

from typing import NamedTuple

from rfpjax.io.tables.cells import Column


class Candidate(NamedTuple):
    layout: str
    choices: list[Column]  # the columns whose cells name items
    ranks: list[Column]  # the columns whose cells rank them
    doubt: str = ""  # why these may be the wrong columns
    is_unlikely: bool = False  # it gives way to a grid, with a note


def doubt_about(left_out: list[Column], what: str, flag: str) -> str:
    """The doubt that the first of these columns raises, if there are any."""
    return "".join(f"{c.title!r} may be {what}. If it is, add {c.number} to {flag}" for c in left_out[:1])
