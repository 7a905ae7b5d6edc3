"""What a reader gives back."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Reading(NamedTuple):
    """How a file was read. A column is given by its heading, or as `column 3` if it has none."""

    layout: str  # "grid", "choices", "list" or "long" for a table, and otherwise "array", "gambit" or "preflib"
    header_line: int | None = None
    name_columns: Sequence[str] = ()
    ignored_columns: Sequence[str] = ()
    skipped_lines: Sequence[int] = ()  # a title, and responses that later ones replaced


class _Fields(NamedTuple):
    values: np.ndarray
    rows: list[str] | None = None
    columns: list[str] | None = None


class Table(_Fields):
    """Numbers, with the names of their rows and columns where the file has them.

    It unpacks as `values, rows, columns`. Its attribute `reading` says how the file was read.
    """

    reading = Reading("array")

    def read_as(self, reading: Reading) -> Table:
        self.reading = reading
        return self
