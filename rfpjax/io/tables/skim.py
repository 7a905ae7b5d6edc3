"""Refuses a sheet that is too large from the bytes of its XML, as to read its cells would take minutes."""

from __future__ import annotations

import collections
import contextlib
import html
import itertools
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from rfpjax.io.tables import sizes
from rfpjax.io.tables.cells import Cell, Grid, require_cells
from rfpjax.io.tables.flags import Flags

CHUNK_BYTES = 2**19  # which stay in the processor's cache
HEAD_BYTES = 512  # which hold the first tag's name
CELL_BYTES = 15  # of the shortest cell that holds anything
HASHED_BYTES, MULTIPLIER = 256, 0x5851F42D4C957F2D  # a large odd number mixes the bits
LETTERS, DIGITS = 3, 7  # in the longest place, XFD1048576


class _Chunk(NamedTuple):
    """Whole rows of XML, and an entry in each array for each cell that holds anything."""

    xml: bytes
    rows: np.ndarray  # from 0 in this chunk
    columns: np.ndarray
    opens: np.ndarray  # of the cell's attributes
    starts: np.ndarray  # of what follows its place
    ends: np.ndarray
    size: int  # counting the empty cells up to each row's last, which openpyxl makes too

    def values(self, wanted: np.ndarray) -> list[bytes]:
        return [self.xml[a:b] for a, b in zip(self.opens[wanted].tolist(), self.ends[wanted].tolist(), strict=True)]

    def hashes(self, wanted: np.ndarray) -> np.ndarray:
        """Of the values without their places, eight bytes at a time. A shared hash only makes a count err low."""
        words = np.ndarray(len(self.xml) - 7, np.int64, self.xml, strides=1)
        starts, ends = self.starts[wanted], self.ends[wanted]
        hashes = np.zeros_like(starts)
        for offset in range(0, min(np.max(ends - starts, initial=0), HASHED_BYTES), 8):
            mixed = (hashes ^ hashes >> 29) * MULTIPLIER + words[np.minimum(starts + offset, ends - 8)]
            hashes = np.where(starts + offset < ends, mixed, hashes)
        return hashes


def require_room(archive: zipfile.ZipFile, title: str | None, flags: Flags) -> None:
    """Test the sheet with this title, or else each visible one."""
    for part in _parts(archive, title):
        if archive.getinfo(part).file_size <= CELL_BYTES * sizes.MANY_CELLS:
            continue
        chunks = _counted(_chunks(archive, part))
        with contextlib.suppress(IndexError):  # XML in some rare form is left to openpyxl.
            if not flags.payoffs and (first := next(chunks, None)):
                _require_few_wishes(first, chunks, _shared_texts(archive), flags)
            collections.deque(chunks, 0)


def _require_few_wishes(first: _Chunk, rest: Iterator[_Chunk], shared: list[bytes], flags: Flags) -> None:
    """The first chunk shows the layout. A row that does not give its number follows the one before."""
    found = re.findall(rb'<(?:\w+:)?row\b(?:[^>]* r="(\d+)")?', first.xml)
    lines = np.array([int(line or k) for k, line in enumerate(found, 1)], int)[first.rows]
    texts = dict(zip(zip(lines, first.columns, strict=True), _texts(first.values(lines > 0), shared), strict=False))
    used = np.unique(first.columns).tolist()
    sampled = np.unique(lines)[: sizes.SAMPLE_CELLS // max(len(used), 1) + 1].tolist()
    sample = [[Cell.of(texts.get((line, k), ""), line, k) for k in used] for line in sampled]

    def skim(start: int, names: list[int], choices: list[int]) -> Iterator[sizes.Batch]:
        for chunk in itertools.chain([first._replace(columns=first.columns * (lines >= start))], rest):
            keys = zip(*(chunk.hashes(chunk.columns == column).tolist() for column in names), strict=False)
            chosen = np.flatnonzero(np.isin(chunk.columns, choices))
            distinct = chosen[np.unique(chunk.hashes(chosen), return_index=True)[1]]
            yield list(map(hash, keys)), _texts(chunk.values(distinct), shared)

    sizes.require_room(Grid([row for row in sample if any(cell.text for cell in row)], None), skim, flags)


def _parts(archive: zipfile.ZipFile, title: str | None) -> list[str]:
    names = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
    if not set(archive.namelist()).issuperset(names):
        return []
    book, links = (ElementTree.fromstring(archive.read(name)) for name in names)
    targets = {link.get("Id"): "xl/" + link.get("Target", "").removeprefix("/xl/") for link in links}
    sheets = [sheet for sheet in book.iterfind("{*}sheets/*") if title in (None, sheet.get("name"))]
    sheets = [sheet for sheet in sheets if sheet.get("state", "visible") == "visible"] or sheets
    parts = [targets.get(link) for sheet in sheets for key, link in sheet.items() if key.endswith("}id")]
    return [part for part in archive.namelist() if part in parts]


def _prefix(xml: bytes) -> bytes:
    """Some programs write `<x:row>` for `<row>`."""
    return b"".join(re.findall(rb"<(\w+:)(?:worksheet|sst)\b", xml[:HEAD_BYTES]))


def _chunks(archive: zipfile.ZipFile, name: str) -> Iterator[_Chunk]:
    with archive.open(name) as part:
        rest, prefix = b"", _prefix(part.peek(HEAD_BYTES))  # type: ignore[attr-defined]
        while more := part.read(max(CHUNK_BYTES, len(rest))):
            xml, end, rest = (rest + more).rpartition(b"</%brow>" % prefix)
            if end:
                yield _parsed(xml + end, prefix)


def _parsed(xml: bytes, prefix: bytes) -> _Chunk:
    """A tag is known by its first letters. A cell that does not give its place follows the one before."""
    codes = np.frombuffer(xml + bytes(20), np.uint8)
    tags = np.flatnonzero(codes == ord("<")) + 1
    letters = codes[tags + len(prefix)] * (codes[tags] != ord("/"))
    if np.any(letters == ord("f")) and (bare := re.sub(rb"<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*<[^>]*>)", b"", xml)) != xml:
        return _parsed(bare, prefix)
    is_row = (letters == ord("r")) & (codes[tags + len(prefix) + 1] == ord("o"))
    cells = np.flatnonzero(letters == ord("c"))
    cells = cells[(codes[tags[cells] + len(prefix) + 1] < ord("A")) & (cells + 2 < len(tags))]
    rows = np.cumsum(is_row)[cells] - 1
    opens = starts = tags[cells] + len(prefix) + 1
    columns = np.arange(len(cells)) - np.searchsorted(cells, np.flatnonzero(is_row))[rows] + 1
    if len(cells) and re.match(rb'[^>]* r="', xml[opens[0] :]):
        if not np.all(codes[opens + 1] == ord("r")):  # Most programs write the place first.
            places = np.flatnonzero((codes[:-2] == ord(" ")) & (codes[1:-1] == ord("r")) & (codes[2:] == ord("=")))
            starts = places[np.minimum(np.searchsorted(places, opens), len(places) - 1)]
        is_placed = (opens <= starts) & (starts < tags[cells + 1])
        starts, columns = starts + len(' r="'), np.zeros_like(columns)
        for _ in range(LETTERS):
            is_letter = codes[starts] >= ord("A")
            starts, columns = starts + is_letter, np.where(is_letter, 26 * columns + codes[starts] - ord("@"), columns)
        for _ in range(DIGITS):
            starts += codes[starts] != ord('"')
        columns *= is_placed
    # The text ends at the tag after `<c><v>` or `<c><is><t>`.
    is_inline = letters[cells + 1] == ord("i")
    ends = tags[cells + 2 + is_inline] - 1
    is_stored = (letters[cells + 1] == ord("v")) & (codes[ends - 1] != ord(">"))
    kept = (is_inline | is_stored) & (columns > 0)
    size = columns[np.diff(rows, append=-1) != 0].sum()
    return _Chunk(xml, rows[kept], columns[kept], opens[kept], starts[kept], ends[kept], size)


def _counted(chunks: Iterator[_Chunk]) -> Iterator[_Chunk]:
    """The same chunks, until their rows are too many once each is filled up to all the columns in use."""
    size, rows, used = 0, 0, set()
    for chunk in chunks:
        rows += int(np.count_nonzero(np.bincount(chunk.rows)))
        used.update(np.flatnonzero(np.bincount(chunk.columns)).tolist())
        require_cells(max(size := size + chunk.size, rows * len(used)))
        yield chunk


def _texts(values: Iterable[bytes], shared: list[bytes]) -> list[str]:
    """Each value starts inside a tag. All are stripped at once, as one call for each would be slow."""
    found = (shared[int(x[x.rfind(b">") + 1 :])] if x.find(b't="s"') >= 0 else x for x in values)
    bare = re.sub(rb"<(?:rPh.*?</rPh>|[^>]*>)", b"", b"<" + b"\0<".join(found) + b"<>")
    return html.unescape(bare.decode(errors="replace")).split("\0")


def _shared_texts(archive: zipfile.ZipFile) -> list[bytes]:
    xml = b"".join(archive.read(name) for name in archive.namelist() if name.lower().endswith("sharedstrings.xml"))
    return xml.split(b"<%bsi" % _prefix(xml))[1:]
