"""Bytes in and out: size limits, encodings, and writes that are whole or absent."""

from __future__ import annotations

import codecs
import contextlib
import contextvars
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

FilePath = str | os.PathLike[str]

# A text file or a spreadsheet takes some tens of times its size in memory.
MAX_TEXT_BYTES = 64 * 2**20
# The most numbers that a file may declare: 1.6 GB as float64.
MAX_ENTRIES = 200_000_000
# The most agents, items, sets or strategies that it may declare, as each gets a name.
MAX_LENGTH = 1_000_000
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class TooLarge(ValueError):
    """The file is beyond a size limit."""


_notes: contextvars.ContextVar[list[str]] = contextvars.ContextVar("notes")


@contextlib.contextmanager
def reading(path: FilePath) -> Iterator[None]:
    """Put the file's name in front of any error, and of the notes, which are given as warnings at the end."""
    token = _notes.set([])
    try:
        yield
        for message in dict.fromkeys(_notes.get()):
            warnings.warn(f"{path}: {message}", stacklevel=4)
    except OSError as error:
        raise ValueError(f"{path}: {error.strerror or error}.") from error
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    finally:
        _notes.reset(token)


def note(message: str) -> None:
    """Tell the user of something in the file being read that they may not have meant."""
    _notes.get().append(message)


@contextlib.contextmanager
def without_notes() -> Iterator[None]:
    """For a look at a part of the file, whose notes may not hold for the whole."""
    token = _notes.set([])
    try:
        yield
    finally:
        _notes.reset(token)


def few(things: Sequence[object], count: int = 5, comma: str = ", ") -> str:
    return comma.join(map(str, things[:count])) + (f" and {len(things) - count:,} more" if len(things) > count else "")


def tidy(text: str) -> str:
    """One form for letters that look the same, without the marks that cannot be seen."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\u200e\u200f\u2060\u00ad]", "", text))


def require_size(*sides: int) -> None:
    """Refuse a declared size before any memory is taken for it."""
    if math.prod(sides) > MAX_ENTRIES or max(sides) > MAX_LENGTH:
        raise TooLarge(
            f"it declares a size of {' × '.join(f'{side:,}' for side in sides)}. "
            f"The limits are {MAX_LENGTH:,} on a side and {MAX_ENTRIES:,} in all."
        )


def read_text(path: FilePath, encoding: str | None = None, remedy: str | None = None) -> str:
    """The file's text, with plain line ends. The usual `remedy` for a file that cannot be read is a table's."""
    with open(path, "rb") as file:
        raw = file.read(MAX_TEXT_BYTES + 1)
    if len(raw) > MAX_TEXT_BYTES:
        remedy = remedy or "Save a large table as .npy."
        raise TooLarge(f"a text file may hold at most {MAX_TEXT_BYTES >> 20} MiB. {remedy}")
    try:
        text = raw.decode(encoding or _encoding(raw))
    except (LookupError, UnicodeError) as error:
        raise ValueError(
            f"it cannot be decoded ({error}). Give its encoding with --encoding, or save it as UTF-8."
        ) from None
    text = tidy(text).rstrip("\x1a\x00")
    if "```" in text:  # The fence around a table that was copied from Markdown.
        text = re.sub(r"(?m)^```\w*", "", text)
    if re.search(r"[\x00-\x08]", text):
        raise ValueError(f"it is not text. {remedy or 'Save it as .csv, .xlsx or .npy, with that ending.'}")
    if not text.strip():
        raise ValueError("it is empty.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(raw: bytes) -> str:
    for mark, name in MARKS:
        if raw.startswith(mark):
            return name
    # UTF-16 without a mark shows as a zero byte beside every digit.
    even, odd = raw[0:400:2].count(0), raw[1:400:2].count(0)
    if max(even, odd) > min(len(raw), 400) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        if not raw[: error.start].isascii() and len(re.findall(rb"[\xc2-\xf4][\x80-\xbf]", raw)) > 2:
            line = raw.count(b"\n", 0, error.start) + 1
            raise ValueError(f"line {line} has a byte that is not UTF-8, unlike the rest. Retype that line.") from None
        note("it is not UTF-8, so it is read as Windows-1252. If names look wrong, give --encoding.")
        return "cp1252"
    return "utf-8"


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """A temporary file to write, which takes the place of `path` only once it is whole."""
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path}: it is not a regular file, so it cannot be written.")
    draft = target.with_name(f".{target.stem}.{os.getpid()}.part{target.suffix}")
    try:
        yield draft
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise ValueError(f"{path}: it cannot be written: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
