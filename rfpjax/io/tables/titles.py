"""Finds where the table starts. A line that could be an agent's or a strategy's is never passed over."""

from __future__ import annotations

from rfpjax.io.tables import words
from rfpjax.io.tables.cells import Row, is_like
from rfpjax.io.tables.lines import SAMPLE_LINES, Lines

# A header is sought in this many lines.
TITLE_LINES = 30


def count(lines: Lines) -> int:
    """The table starts at the last header that has only titles above it. Failing that, after the lone titles."""
    start, last = None, len(lines.rows) - 1
    for i in range(min(last + 1, TITLE_LINES) if lines.flags.has_header is not False else 0):
        if all(_is_title_over(lines, k, i) for k in range(start or 0, i)) and lines.is_header(i):
            start = i
    if start is not None:
        return start
    width = max(len(lines.filled(i)) for i in range(last + 1)[-SAMPLE_LINES:])
    return next((i for i in range(last) if not _is_lone_title(lines, i, width)), last)


def _is_title_over(lines: Lines, k: int, i: int) -> bool:
    """Whether line k is a title, if line i is the header."""
    cells, header, below = lines.filled(k), lines.filled(i), lines.below(i)
    if not cells[0].is_word or len(cells) == 1:
        return cells[0].is_word
    known, apart = lines.is_known(i, below), lines.is_apart(i)
    if cells[-1].column == header[-1].column and lines.is_known(k, below):
        return known and len(cells) < len(header)  # Of two headers, the fuller one counts.
    narrower = cells[-1].column < header[-1].column
    has_corner = not lines.rows[i][0].text or words.heads_names(header[0].text)
    stands_out = narrower or has_corner or lines.is_spaced
    if any(map(lines.is_value, cells)):
        is_caption = len(cells) == 2 or (lines.is_spaced and lines.is_text(cells[1]))  # `Year, 2026`
        return is_caption and ((apart and stands_out) or (narrower and known))
    return stands_out or (apart and (known or lines.flags.payoffs)) or _is_sentence(cells)


def _is_sentence(cells: Row) -> bool:
    """Whether the delimiter may be a title's own comma, as in `Spring term, final version`."""
    first, *rest = (cell.text for cell in cells)
    runs_on = " " in first and all(text[0].islower() for text in rest)
    return cells[0].column == 1 and (runs_on or (len(rest) == 1 and " " in first + rest[0]))


def _is_lone_title(lines: Lines, i: int, width: int) -> bool:
    """Whether a line is a title, where there is no header to go by. Lists of choices may be of any length."""
    cells, apart, flags = lines.filled(i), lines.is_apart(i + 1), lines.flags
    has_no_wishes = len(cells) == 1 < len(lines.rows[i]) and is_like(cells[0], lines.filled(i + 1)[:1]) and not apart
    if not cells[0].is_word or has_no_wishes:
        return False
    if not all(map(lines.is_text, cells)):
        return apart and _is_lone_caption(lines, i, width)
    if flags.has_header:
        return len(cells) < width - 1 or (len(cells) == 1 < width and bool(lines.rows[i][0].text))
    # One cell fewer could be a header without its corner.
    narrow = len(cells) < width - (flags.has_header is None)
    if flags.payoffs or any(map(lines.is_value, lines.rows[-1])):
        return len(cells) == 1 or narrow or lines.is_spaced
    return len(cells) == 1 or (narrow and apart and flags.has_header is None)


def _is_lone_caption(lines: Lines, i: int, width: int) -> bool:
    """Whether a line with a number, such as `Results for 2026` or `Year, 2026`, is unlike the line that follows."""
    cells, following = lines.filled(i), lines.filled(i + 1)
    if len(cells) != 2:
        return lines.is_spaced and len(cells) > 2 and lines.is_text(cells[1]) and len(cells) != len(following)
    shorter = len(lines.rows[i]) < len(lines.rows[i + 1]) or len(following) == width > 2
    return (shorter and lines.flags.has_header is not False) or all(map(lines.is_text, following))
