"""The first lines of a file, and what marks one of them as a header."""

from __future__ import annotations

import collections
import dataclasses

from rfpjax.io.tables import words
from rfpjax.io.tables.cells import Cell, Kind, Row
from rfpjax.io.tables.flags import Flags

# A line is judged by this many below it.
SAMPLE_LINES = 60


@dataclasses.dataclass(frozen=True)
class Lines:
    rows: list[Row]  # none is empty
    flags: Flags
    is_spaced: bool = False  # spaces part the cells, and so also the words of a title

    def filled(self, i: int) -> Row:
        return [cell for cell in self.rows[i] if cell.text]

    def below(self, i: int) -> list[Row]:
        return self.rows[i + 1 : i + SAMPLE_LINES]

    def is_value(self, cell: Cell) -> bool:
        return cell.kind in self.flags.values

    def is_text(self, cell: Cell) -> bool:
        return cell.kind != Kind.BLANK and not self.is_value(cell)

    def is_apart(self, i: int) -> bool:
        """Whether an empty line comes before this one."""
        before = self.rows[i - 1]
        return i > 0 and self.rows[i][0].line > before[0].line + 1 and not any(cell.lines for cell in before)

    def is_header(self, i: int) -> bool:
        below = self.below(i)
        return self.is_known(i, below) or self._heads_stamps(i, below) or self._heads_values(i, below)

    def is_known(self, i: int, below: list[Row]) -> bool:
        """Whether a line holds a heading that is known, or that a flag names."""
        cells = self.filled(i)
        if below and len(cells) > 1 and words.heads_names(cells[0].text):
            return True
        if self.flags.payoffs or not below:
            return False
        is_form = any(words.heads_names(cell.text) or words.bracketed(cell.text) for cell in cells)
        return (
            (is_form and len(cells) > 1 and all(cell.is_word for cell in cells))
            or any(self.flags.mentions(cell.text) for cell in cells)
            or _asks_for_choices(cells, below)
        )

    def _heads_stamps(self, i: int, below: list[Row]) -> bool:
        """Whether a word stands over times or addresses."""
        cells, columns = self.filled(i), _kinds(below)
        if self.flags.payoffs or len(cells) < 2 or self.is_value(self.rows[i][0]):
            return False
        under = (columns[cell.column] for cell in cells if cell.kind == Kind.WORD)
        return any(2 * (kinds[Kind.TIME] + kinds[Kind.ADDRESS]) > kinds.total() for kinds in under)

    def _heads_values(self, i: int, below: list[Row]) -> bool:
        """Whether words stand over at least half of the columns of numbers, and at most one of those is bare."""
        row = self.rows[i]
        # A line of the wrong length, such as `Results for 2026`, is a title.
        misfits = self.flags.payoffs and bool(below) and not len(self.filled(i)) <= len(below[0]) <= len(row)
        if any(map(self.is_value, row if misfits else row[:1])):
            return False
        given, columns = {cell.column: cell for cell in row}, _kinds(below)
        values = {k: sum(kinds[kind] for kind in self.flags.values) for k, kinds in columns.items()}
        past_names = sorted(columns)[1:] or list(columns)
        heads = [given.get(k, Cell("", 0, 0)) for k in past_names if 2 * values[k] >= columns[k].total()]
        texts, bare = sum(map(self.is_text, heads)), sum(not cell.text for cell in heads)
        return any(values.values()) and 2 * texts >= max(len(heads), 1) and bare < 2


def _asks_for_choices(cells: Row, below: list[Row]) -> bool:
    """`Name, 1st, 2nd` does, but `Ann, 1st, 2nd` is data if the lines below it are like it."""
    asking = [c for c in cells if c.is_word and words.choice(c.text) and (len(cells) > 1 or c.kind == Kind.ORDINAL)]
    if not asking or any(cell.kind == Kind.TIME for cell in cells):
        return False
    columns = _kinds(below)
    under = [columns[cell.column] for cell in asking]
    return sum(kinds.total() for kinds in under) > 2 * sum(kinds[Kind.ORDINAL] for kinds in under)


def _kinds(rows: list[Row]) -> dict[int, collections.Counter[Kind]]:
    """The kinds of the cells in each column that holds anything. Blanks are not counted."""
    kinds: dict[int, collections.Counter[Kind]] = collections.defaultdict(collections.Counter)
    for cell in (cell for row in rows for cell in row if cell.text):
        kinds[cell.column][cell.kind] += cell.kind != Kind.BLANK
    return kinds
