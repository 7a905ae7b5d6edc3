"""Cuts a text file into cells."""

from __future__ import annotations

import collections
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator

from rfpjax.io import numbers
from rfpjax.io.files import FilePath, read_text
from rfpjax.io.tables import words
from rfpjax.io.tables.cells import MAX_CELLS, Cell, Grid, require_cells

# In order of preference: a comma inside a cell is far commoner than a tab.
MARKS = ("\t", ";", "|", ",")
ALIGNED = "  "  # columns that are set apart by runs of spaces
SNIFFED_LINES, SNIFFED_CHARACTERS = 50, 200_000
# Fewer cells are made in a second or so, and can be counted afterwards.
MANY_CELLS = 200_000
# This many rows show a large table's layout, or a tenth of the rows if that is less.
SAMPLE_ROWS = 1000
NESTED_LISTS = re.compile(r"\s*\[\s*(?:\[[-+\d.eE,\s]*\][,\s]*)+\]\s*")

Fields = tuple[int, list[str]]  # a line's number, and its texts
# Takes the first rows as cells and the others as texts, and raises an error if the table is too large.
Check = Callable[[Grid, Iterator[list[str]]], None]


def read(
    path: FilePath, encoding: str | None, delimiter: str | None, most_rows: int = MAX_CELLS, check: Check | None = None
) -> Grid:
    text = read_text(path, encoding)
    require_cells(lines := text.count("\n"))
    if lines > most_rows and next(itertools.islice(re.finditer(r"\w.*", text), most_rows + 1, None), None):
        raise ValueError(f"this table may hold at most {most_rows:,} rows.")
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    text = _without_markup(text)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or _sniff(text)
    if len(delimiter) != 1 and delimiter != ALIGNED:
        raise ValueError(f"the delimiter must be one character, `tab` or `space`, not {delimiter!r}.")
    require_cells(count := lines + text.count(delimiter) + text.count("\t") * delimiter.startswith(" "))
    if count > MANY_CELLS:
        rows = _counted(_split(text, delimiter))
        if check:
            check(_grid(itertools.islice(rows, min(SAMPLE_ROWS, lines // 10)), delimiter), (own for _, own in rows))
        collections.deque(rows, 0)
    return _grid(_split(text, delimiter), delimiter)


def _without_markup(text: str) -> str:
    """Drop comments and the rule in a Markdown table, and write `[[1, 2], [3, 4]]` as rows."""
    # A comment starts with "# ". A name such as "#1" is no comment.
    text = re.sub(r"(?m)^[ \t]*#(?: .*|#.*)?$", "", text) if "#" in text else text
    text = re.sub(r"(?m)^\|[ :]*---[-| :]*$", "", text) if "---" in text else text
    if NESTED_LISTS.fullmatch(text):
        return "\n".join(" ".join(row.replace(",", " ").split()) for row in re.findall(r"\[([^\[\]]*)\]", text))
    return text


def _grid(rows: Iterable[Fields], delimiter: str) -> Grid:
    return Grid([[Cell.of(field, n, k) for k, field in enumerate(fields, 1)] for n, fields in rows], delimiter)


def _counted(rows: Iterable[Fields]) -> Iterator[Fields]:
    """The same rows, until they are too many once each is filled up to all the columns in use."""
    used: set[int] = set()
    whole = 0  # The columns before this one are all in use.
    for count, row in enumerate(rows, 1):
        if len(row[1]) > whole:
            used.update(itertools.compress(itertools.count(), row[1]))
            while whole in used:
                whole += 1
        require_cells(count * len(used))
        yield row


def _split(text: str, delimiter: str) -> Iterator[Fields]:
    """The lines that hold anything."""
    if delimiter.startswith(" "):
        token = re.compile(r'"([^"]*)"|(\S+(?: \S+)*)' if delimiter == ALIGNED else r'"([^"]*)"|([^ \t\n]+)')
        lines = enumerate(io.StringIO(text), 1)
        yield from ((n, [a or b for a, b in token.findall(line)]) for n, line in lines if line.strip())
        return
    # A quotation mark that is never closed would swallow the lines below it, and this last empty one with them.
    reader = csv.reader(io.StringIO(text + "\n\n"), delimiter=delimiter, skipinitialspace=True)
    start, end, fields = 0, 0, [""]
    try:
        for fields in reader:
            start, end = end + 1, reader.line_num
            if any(fields):
                yield start, fields
    except csv.Error as error:
        raise ValueError(f"line {end + 1}: {error}. Look for a quotation mark that is not closed.") from None
    if fields:
        raise ValueError(f"line {start}: a quotation mark is not closed. Close it or remove it.")


def _sniff(text: str) -> str:
    """The first mark that splits most lines, unless a later one splits more of them evenly. Failing that, spaces."""
    head = text.lstrip("\n")[:SNIFFED_CHARACTERS]
    head = re.sub(r'(?<![^\s,;|])"(?:[^"]|"")*"', lambda quoted: re.sub(r"[\s,;|]", "", quoted[0]), head)
    lines = list(itertools.islice((x for x in head.split("\n") if x.strip()), SNIFFED_LINES))
    best, reach = None, 0
    for mark in MARKS:
        counts = [line.count(mark) for line in lines]
        split = [count for count in counts if count]
        # Titles come first, so it is the lines from the first one with this mark that it must split.
        body = len(counts) - counts.index(split[0]) if split else 0
        even = max(collections.Counter(split).values(), default=0)
        only_in_title = best is None or (reach == 1 and best not in lines[-1] and mark in lines[-1])
        # Lists in a cell may hold any other mark, but beside tabs a comma and a space are only punctuation.
        wins = even > reach and not (best == "\t" and reach > 1 and head.count(mark) == head.count(mark + " "))
        if split and 2 * len(split) >= body and (only_in_title or wins):
            best, reach = mark, len(split)
    if best and not _is_spaced(lines, best):
        return best
    return _spacing(lines)


def _is_spaced(lines: list[str], mark: str) -> bool:
    """Whether the mark is only in a title, or is a decimal comma in lines such as `up 0,5 1,5`."""
    if _is_column_of_decimals(lines):
        return True
    if sum(mark in line for line in lines) == 1 and mark not in lines[-1] and _has_spaced_numbers(lines[-1], mark):
        return True
    with_digits = [line for line in lines if re.search(r"\d", line)]
    # A header that the mark parts in two may stand over lists such as `4 7 9`.
    if mark != "," and lines[0] not in with_digits and len(lines[0].split(mark)) == 2 == len(lines[0].split()):
        return False
    return 2 * sum(_has_spaced_numbers(line, mark) for line in with_digits) > len(with_digits)


def _is_column_of_decimals(lines: list[str]) -> bool:
    """No whole number is written -0 or 05, so a comma beside one is no delimiter."""
    return all(map(numbers.is_number, lines[1:])) and any(re.fullmatch(r"-0,\d+|-?\d+,0\d+", line) for line in lines)


def _has_spaced_numbers(line: str, mark: str) -> bool:
    """Whether only numbers follow its name, and to split at the mark would leave two of them in one cell."""
    tail = itertools.dropwhile(lambda token: not numbers.is_number(token) and mark not in token, line.split())
    cells = [cell.strip() for cell in line.split(mark) if re.search(r"\d +[-+−]?[\d.]+( |$)", cell)]
    return all(map(numbers.is_number, tail)) and any(mark == "," or not numbers.is_number(cell) for cell in cells)


def _spacing(lines: list[str]) -> str:
    """Runs of spaces keep `Big Scissors` whole. They serve unless single spaces also part numbers."""
    rows = [re.split(r"\s{2,}|\t", line.strip()) for line in lines]
    body = list(itertools.dropwhile(lambda row: len(row) < 2, rows))
    if not body:
        # One column, of numbers or under `1st choice`, is left whole.
        return " " if lines and " " in lines[-1].strip() and not any(map(words.ordinal, lines)) else ALIGNED
    if len(body) > 1 and len(body[0]) == len(body[-1]) and not any(map(numbers.is_number, body[0])):
        del body[0]  # A header may hold `Room 4`.
    hidden = [cell for row in body for cell in row if " " in cell and numbers.is_number(cell.split()[-1])]
    # In `Plan 1` and `Plan 2` the number is a part of the name.
    stems = collections.Counter(cell.split()[0] for cell in hidden)
    named = all(count > 1 and not numbers.is_number(stem) for stem, count in stems.items())
    return ALIGNED if named or all(map(numbers.is_number, hidden)) else " "
