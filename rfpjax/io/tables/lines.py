"""What one of a file's first lines looks like: a title, a header, or data."""

from __future__ import annotations

import collections
import dataclasses
import functools

from rfpjax.io.tables import words
from rfpjax.io.tables.cells import STAMPS, Cell, Kind, Row
from rfpjax.io.tables.flags import Flags


@dataclasses.dataclass(frozen=True, eq=False)
class Line:
    row: Row
    below: list[Row]
    flags: Flags
    is_spaced: bool  # spaces part the cells, and so also the words of a title

    @functools.cached_property
    def cells(self) -> Row:
        return [cell for cell in self.row if cell.text]

    @functools.cached_property
    def columns(self) -> dict[int, Row]:
        """The cells below it, by column. A column that has only `-` has no cells."""
        columns: dict[int, Row] = collections.defaultdict(list)
        for cell in (cell for row in self.below for cell in row if cell.text):
            columns[cell.column] += [cell] * (cell.kind != Kind.BLANK)
        return dict(sorted(columns.items()))

    def is_value(self, cell: Cell) -> bool:
        """In a game, `First` is a strategy's name."""
        return cell.kind == Kind.NUMBER or (cell.kind in (Kind.ORDINAL, Kind.NUMBERS) and not self.flags.payoffs)

    def is_text(self, cell: Cell) -> bool:
        return cell.kind != Kind.BLANK and not self.is_value(cell)

    @property
    def is_apart(self) -> bool:
        """Whether an empty line follows it."""
        return bool(self.below) and self.below[0][0].line > self.row[0].line + 1 and not any(c.lines for c in self.row)

    @property
    def is_prose(self) -> bool:
        return all(map(self.is_text, self.cells)) and (len(self.cells) == 1 or self.cells[0].kind != Kind.TIME)

    @property
    def is_caption(self) -> bool:
        """Whether it is like `Year, 2026`, or like `Results for 2026` where spaces part it."""
        starts = self.cells[: 1 if len(self.cells) == 2 else 2]
        return all(map(self.is_text, starts)) and (len(self.cells) == 2 or self.is_spaced)

    @property
    def is_sentence(self) -> bool:
        """Whether the delimiter may be a title's own comma or space, as in `Spring term, final version`."""
        first, *rest = (cell.text for cell in self.row)
        has_spaces = self.is_spaced or len(rest) == 1 or " " in first + "".join(rest)
        return has_spaces and first[:1].isupper() and all(text[:1].islower() for text in rest)

    @functools.cached_property
    def is_known(self) -> bool:
        """Whether it holds a heading that is known, or that a flag names."""
        cells, headings = self.cells, [words.heading(cell.text, cell is self.cells[0]) for cell in self.cells]
        if len(cells) > 1 and headings[0].heads_names:
            return True
        if self.flags.payoffs or cells[0].kind == Kind.TIME:
            return False
        is_form = all(cell.is_word for cell in cells) and any(own.heads_names or own.question for own in headings)
        # `Name, 1st, 2nd` asks for choices, but `Ann, 1st, 2nd` is data if the lines below it are like it.
        asking = [c for c, own in zip(cells, headings, strict=True) if own.choice and (cells[1:] or self.is_value(c))]
        under = [cell.kind for top in asking for cell in self.columns.get(top.column, ())]
        asks = len(under) > 2 * under.count(Kind.ORDINAL)
        return asks or (is_form and len(cells) > 1) or any(map(self.flags.mentions, headings))

    @property
    def heads_data(self) -> bool:
        """Whether it has a word over times or addresses, or words over half of the columns of numbers."""
        given, columns = {cell.column: cell for cell in self.cells}, self.columns
        is_caption = self.is_caption and not self.is_prose and len(self.row) != len(self.below[0])
        if self.is_value(self.row[0]) or is_caption:
            return False
        for k, cells in columns.items() if len(given) >= max(len(columns) - 1, 2) and not self.flags.payoffs else ():
            if k in given and given[k].kind == Kind.WORD and 2 * sum(c.kind in STAMPS for c in cells) > len(cells):
                return True
        values = {k: sum(map(self.is_value, cells)) for k, cells in columns.items()}
        heads = [given.get(k) for k in list(columns)[len(columns) > 1 :] if 2 * values[k] >= len(columns[k])]
        texts = sum(self.is_text(cell) for cell in heads if cell)
        # A header without its corner leaves one column bare.
        return any(values.values()) and 2 * texts >= max(len(heads), 1) and heads.count(None) <= (len(given) > 1)
