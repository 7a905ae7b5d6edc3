"""Cuts a text file into cells."""

from __future__ import annotations

import collections
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from rfpjax.io import numbers
from rfpjax.io.files import FilePath, read_text
from rfpjax.io.tables import sizes, words
from rfpjax.io.tables.cells import Cell, Grid, require_cells
from rfpjax.io.tables.flags import Flags

# In order of preference: a comma inside a cell is far commoner than a tab.
MARKS = ("\t", ";", "|", ",")
ALIGNED = "  "  # columns that are set apart by runs of spaces
SNIFFED_LINES, SNIFFED_CHARACTERS = 50, 200_000
# A large table is skimmed in batches of this many rows, which stay in the processor's cache.
BATCH_ROWS = 500
NESTED_LISTS = re.compile(r"\s*\[\s*(?:\[[-+\d.eE,\s]*\][,\s]*)+\]\s*")

Fields = tuple[int, list[str]]  # a line's number, and its texts


def read(path: FilePath, encoding: str | None, delimiter: str | None, flags: Flags) -> Grid:
    text = read_text(path, encoding)
    require_cells(lines := text.count("\n"))
    if declared := re.match(r'"?sep=(.)"?[^\n]*', text, re.IGNORECASE):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    text = _without_markup(text)
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter) or _sniff(text)
    if len(delimiter) != 1 and delimiter != ALIGNED:
        raise ValueError(f"the delimiter must be one character, `tab` or `space`, not {delimiter!r}.")
    require_cells(count := lines + text.count(delimiter) + text.count("\t") * delimiter.startswith(" "))
    if count > sizes.MANY_CELLS:
        rows = _counted(_split(text, delimiter))
        if not flags.payoffs:
            first = list(itertools.islice(rows, min(sizes.SAMPLE_CELLS, count // 10) * lines // count))
            sizes.require_room(_grid(first, delimiter), functools.partial(_skim, itertools.chain(first, rows)), flags)
        collections.deque(rows, 0)
    return _grid(_split(text, delimiter), delimiter)._replace(phrases=_phrases(text, delimiter))


def _phrases(text: str, delimiter: str) -> set[int]:
    """The lines that single spaces part, or that have a space after the mark, as the rows below them do not."""
    lines = text[:SNIFFED_CHARACTERS].rstrip().split("\n")[:SNIFFED_LINES]
    spaced = {n for n, line in enumerate(lines, 1) if delimiter.strip() + " " in line}
    return spaced if delimiter == " " or (delimiter in ",;" and len(lines) not in spaced) else set()


def _without_markup(text: str) -> str:
    """Drop comments and the rule in a Markdown table, and write `[[1, 2], [3, 4]]` as rows."""
    # A comment starts with "# ". A name such as "#1" is no comment.
    text = re.sub(r"(?m)^[ \t]*#(?: .*|#.*)?$", "", text) if "#" in text else text
    text = re.sub(r"(?m)^\|[ :]*---[-| :]*$", "", text) if "---" in text else text
    if NESTED_LISTS.fullmatch(text):
        return "\n".join(" ".join(row.replace(",", " ").split()) for row in re.findall(r"\[([^\[\]]*)\]", text))
    return text


def _grid(rows: Iterable[Fields], delimiter: str) -> Grid:
    cells = ([Cell.of(field, n, k) for k, field in enumerate(fields, 1)] for n, fields in rows)
    return Grid([row for row in cells if any(cell.text for cell in row)], delimiter)


def _skim(rows: Iterable[Fields], start: int, names: list[int], choices: list[int]) -> Iterator[sizes.Batch]:
    body = (fields for line, fields in rows if line >= start)
    while batch := list(itertools.islice(body, BATCH_ROWS)):
        # One more row, of blanks, gives every column even if all these rows are short.
        columns = list(itertools.zip_longest(*batch, [""] * max(names + choices), fillvalue=""))
        keys = zip(*(map(str.strip, columns[k - 1][:-1]) for k in names), strict=True)
        yield list(map(" ".join, keys)), itertools.chain.from_iterable(columns[k - 1] for k in choices)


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
    """The first delimiter that leaves a name and numbers. Failing that, the mark that splits the most lines evenly."""
    head = text.lstrip("\n")[:SNIFFED_CHARACTERS]
    head = re.sub(r'(?<![^\s,;|])"(?:[^"]|"")*"', lambda quoted: re.sub(r'[\s,;|"]', "", quoted[0]) or "-", head)
    lines = list(itertools.islice((x for x in head.split("\n") if x.strip()), SNIFFED_LINES))
    # No whole number is written -0 or 05, so a comma beside one is no delimiter.
    if all(map(numbers.is_number, lines[1:])) and any(re.fullmatch(r"-0,\d+|-?\d+,0\d+", line) for line in lines):
        return ALIGNED
    body = lines[len(lines) // 2 :]
    # Under `Name,Ranking`, the line `7,2;1` does not start with a decimal.
    is_csv = any(re.search(r"[^\d\s],[^\W\d]", line) and not re.search(r"[\t;|]", line) for line in lines)
    for delimiter in (*MARKS, ALIGNED, " "):
        if 2 * sum(_leaves_numbers(line, delimiter, is_csv) for line in body) > len(body):
            return delimiter if delimiter in MARKS else _spacing(lines)

    def reach(mark: str) -> int:
        counts = [line.count(mark) for line in lines if mark in line]
        # Titles come first, so it is the lines from the first one with this mark that it must split.
        body = list(itertools.dropwhile(lambda line: mark not in line, lines))
        if not counts or 2 * len(counts) < len(body) or (len(counts) == 1 and mark not in lines[-1]):
            return 0
        # Lists in a cell may hold any other mark, but hardly a tab.
        return len(counts) + (len(lines) if mark == "\t" else max(collections.Counter(counts).values()))

    return best if reach(best := max(MARKS, key=reach)) else _spacing(lines)


def _leaves_numbers(line: str, delimiter: str, is_csv: bool) -> bool:
    """Whether only numbers and blanks follow the first cell, and that cell is not two cells itself."""
    first, *rest = (cell.strip() for cell in (line if delimiter in MARKS else line.strip()).split(delimiter))
    is_whole = not re.search(r"[\t;|]|,(?! +[^\W\d])", first) or (numbers.is_number(first) and not is_csv)
    return bool(rest) and is_whole and all(numbers.is_number(cell) or numbers.is_missing(cell) for cell in rest)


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
