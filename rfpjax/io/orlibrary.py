"""The set cover formats of J. E. Beasley's OR-Library: by rows, and by columns as in the rail files."""

from __future__ import annotations

import itertools
import re
from typing import Any

import numpy as np
import scipy.sparse

from rfpjax.io.files import MAX_ENTRIES, FilePath, note, read_text, reading

# OR-Library's largest rail file has about 4,000 elements and a million sets.
MAX_SIDE, MAX_PAIRS = 2_000_000, 10**11
NOT_A_NUMBER = re.compile(r"(?<!\S)(?!(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\S))\S+", re.ASCII)


class _Misfit(ValueError):
    def __init__(self, message: str, reached: int) -> None:
        super().__init__(message)
        self.reached = reached  # how many numbers were read before it


class _Numbers:
    """The file's numbers, up to the first word that is not one. That word stands as NaN."""

    def __init__(self, text: str) -> None:
        self._text = text
        plain = not text.encode().translate(None, b"0123456789 \t\n")
        word = None if plain else NOT_A_NUMBER.search(text)
        good = text[: word.start()] if word else text
        self.values = np.append(np.fromstring(good, sep=" ") if good.strip() else [], [np.nan] * bool(word))

    def fail(self, at: int, wanted: str, message: str = "expected {wanted}, but found {word}.") -> _Misfit:
        if at >= len(self.values):
            return _Misfit(f"it ends where {wanted} should be. Is it cut short?", at)
        word = next(itertools.islice(re.finditer(r"\S+", self._text), at, None))
        line = self._text.count("\n", 0, word.start()) + 1
        return _Misfit(f"line {line}: " + message.format(wanted=wanted, word=f"{word[0]!r:.40}"), at)

    def whole(self, at: int, wanted: str, least: int, most: float) -> int:
        if at >= len(self.values) or not least <= (value := self.values.item(at)) <= most or value % 1:
            raise self.fail(at, wanted)
        return int(value)

    def cost(self, at: int, number: int) -> float:
        if at >= len(self.values) or not self.values.item(at) < np.inf:
            raise self.fail(at, f"the cost of set {number}, not negative")
        return self.values.item(at)

    def lists(self, at: int, count: int, most: int, owner: str, member: str, priced: bool) -> tuple[np.ndarray, Any]:
        """From `at` to the end, `count` lists: each a cost if `priced`, a length, and members from 1 to `most`."""
        costs, starts, lengths, fault = [], [], [], None
        try:
            for k in range(1, count + 1):
                costs += [self.cost(at, k)] if priced else []
                length = self.whole(at + priced, f"the number of {member}s for {owner} {k}", 0, most)
                starts.append(at + priced + 1)
                lengths.append(length)
                at = starts[-1] + length
            if at < len(self.values):
                raise self.fail(at, f"the last of the {count} {owner}s", "{word} follows {wanted}. Check the counts.")
        except _Misfit as error:
            fault = error  # A wrong member before it is the first fault.
        ends = np.cumsum([0, *lengths])
        places = np.repeat(np.array(starts, int) - ends[:-1], lengths) + np.arange(ends[-1])
        members = np.append(self.values, np.nan)[np.minimum(places, len(self.values))]
        if (bad := np.flatnonzero(~((members >= 1) & (members <= most) & (members == np.floor(members))))).size:
            k = np.searchsorted(ends, bad[0], "right")
            raise self.fail(places[bad[0]], f"one of the {member}s from 1 to {most} for {owner} {k}")
        if fault:
            raise fault
        table = scipy.sparse.csr_array((np.ones(len(members), bool), members.astype(np.int32) - 1, ends), (count, most))
        table.sum_duplicates()
        return np.array(costs), table


def _by_rows(numbers: _Numbers, elements: int, sets: int) -> tuple[np.ndarray, Any]:
    costs = np.array([numbers.cost(2 + j, j + 1) for j in range(sets)])
    return costs, numbers.lists(2 + sets, elements, sets, "element", "set", priced=False)[1]


def _by_columns(numbers: _Numbers, elements: int, sets: int) -> tuple[np.ndarray, Any]:
    costs, table = numbers.lists(2, sets, elements, "set", "element", priced=True)
    return costs, table.T.tocsr()


LAYOUTS = {"rows": _by_rows, "columns": _by_columns}


def parse(path: FilePath, encoding: str | None, layout: str | None) -> tuple[np.ndarray, Any, str]:
    """The costs, the sparse incidence, and the layout that the file was read in."""
    if layout not in (None, *LAYOUTS):
        raise ValueError(f"layout must be 'rows' or 'columns', not {layout!r}.")
    with reading(path):
        text = read_text(path, encoding)
        text = re.sub(r"#.*", "", text) if text.isascii() else re.sub(r"#.*|[^\S\n]", " ", text)
        head = _Numbers(text[: max((word.end() for word in itertools.islice(re.finditer(r"\S+", text), 2)), default=0)])
        elements, sets = (
            head.whole(k, f"the number of {name}", 1, 1e18) for k, name in enumerate(("elements", "sets"))
        )
        if max(elements, sets) > MAX_SIDE or elements * sets > MAX_PAIRS:
            limits = f"{MAX_SIDE:,} on a side and {MAX_PAIRS:,} in all"
            raise ValueError(f"it declares a size of {elements:,} × {sets:,}. The limits are {limits}.")
        numbers, found, faults = _Numbers(text), {}, {}
        for name in [layout] if layout else LAYOUTS:
            try:
                costs, incidence = LAYOUTS[name](numbers, elements, sets)
                if (bare := np.flatnonzero(np.diff(incidence.indptr) == 0)).size:
                    message = f"no set covers element {bare[0] + 1}. Add a set for it, or remove it."
                    raise _Misfit(message, len(numbers.values) + 1)
                found[name] = costs, incidence, name
            except _Misfit as fault:
                faults[name] = fault
        if not found:
            name = max(faults, key=lambda name: faults[name].reached)
            others = "".join(f" By {other}, {fault}" for other, fault in faults.items() if other != name)
            raise ValueError(f"by {name}, {faults[name]}{others}" + " --layout says which is meant." * bool(others))
        if len(found) > 1 and _differ(*found.values()):
            note("it is read by rows, but is also a valid file by columns. Give --layout rows or --layout columns.")
        return next(iter(found.values()))


def _differ(first: tuple[Any, ...], second: tuple[Any, ...]) -> bool:
    return bool(np.any(first[0] != second[0]) or (first[1] != second[1]).nnz)


def read_cover(
    path: FilePath, *, encoding: str | None = None, layout: str | None = None, sparse: bool | None = None
) -> tuple[np.ndarray, Any]:
    """Each set's cost, and the boolean `incidence[element, set]`.

    The file starts with the numbers of elements and of sets, and counts both from 1.

    Args:
        encoding: Of the text.
        layout: By "rows" there follow each set's cost, and for each element a count and its sets. By "columns" there
            follow, for each set, its cost, a count and its elements. If both fit, it is read by rows.
        sparse: Whether the incidence is a SciPy CSR array. By default it is one for a file by columns, or one too
            large for a NumPy array.
    """
    costs, incidence, layout = parse(path, encoding, layout)
    large = incidence.shape[0] * incidence.shape[1] > MAX_ENTRIES
    if sparse is False and large:
        raise ValueError(f"{path}: a dense incidence may hold at most {MAX_ENTRIES:,} entries. Give sparse=True.")
    return costs, incidence if (large or layout == "columns" if sparse is None else sparse) else incidence.toarray()
