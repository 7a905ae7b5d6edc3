"""PrefLib's .soc, .soi, .toc, .toi and .cat files."""

from __future__ import annotations

import re

import numpy as np

from rfpjax.io.files import MAX_LENGTH, require_size
from rfpjax.io.table import Table

SUFFIXES = (".soc", ".soi", ".toc", ".toi", ".cat")
GROUP = r"(?:\d{1,18}|\{(?:\d{1,18}(?:,\d{1,18})*)?\})"
ORDER = re.compile(rf"(\d{{1,18}}):((?:{GROUP}(?:,{GROUP})*)?),?", re.ASCII)


def parse(text: str) -> Table:
    """One row of ranks for each voter. An alternative that a voter leaves out is NaN. A category is a tie."""
    header: dict[str, str] = {}
    for comment in re.finditer(r"#(.*)", text):
        key, _, value = comment[1].partition(":")
        header[" ".join(key.upper().split())] = " ".join(value.split())
    items, voters = _declared(header, "NUMBER ALTERNATIVES"), 0
    # The size is checked before any order is read, as those take far more time and memory than their text.
    require_size(1, items or 1)
    for count in re.finditer(r"(?m)^[^\S\n]*([0-9]{1,18})[^\S\n]*:", text):
        if (voters := voters + int(count[1])) > MAX_LENGTH:
            break
    require_size(voters, items or 1)
    orders: list[tuple[int, int, list[list[int]]]] = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if order := ORDER.fullmatch(re.sub(r"\s*([:,{}])\s*", r"\1", line)):
            groups = [list(map(int, re.findall(r"\d+", group))) for group in re.findall(GROUP, order[2])]
            orders.append((number, int(order[1]), groups))
        elif line and not line.startswith("#"):
            raise ValueError(f"line {number}: {line!r:.40} is not like `3: 1,{{2,4}},5`. Start any other line with #.")
    if items is None:
        raise ValueError("it lacks the line `# NUMBER ALTERNATIVES: n`. Add it above the orders.")
    if not voters or _declared(header, "NUMBER VOTERS") not in (None, voters):
        raise ValueError(
            f"it declares {header.get('NUMBER VOTERS', 'some')} voters but lists {voters}. Is it cut short?"
        )
    first = 0 if "ALTERNATIVE NAME 0" in header else 1
    ranks = np.full((len(orders), items), np.nan)
    for row, (number, _, groups) in zip(ranks, orders, strict=True):
        for rank, group in enumerate(groups, 1):
            for item in group:
                if not 0 <= item - first < items:
                    raise ValueError(
                        f"line {number}: there is no alternative {item}. They run from {first} to {items + first - 1}."
                    )
                if not np.isnan(row[item - first]):
                    raise ValueError(f"line {number}: alternative {item} is ranked twice. Remove one.")
                row[item - first] = rank
        if header.get("DATA TYPE", "").lower() in ("soc", "toc") and np.isnan(row).any():
            raise ValueError(
                f"line {number}: the order is incomplete, but DATA TYPE says all are complete. Is it cut short?"
            )
    names = [header.get(f"ALTERNATIVE NAME {item}") or str(item) for item in range(first, first + items)]
    return Table(np.repeat(ranks, [count for _, count, _ in orders], 0), None, names)


def _declared(header: dict[str, str], key: str) -> int | None:
    if key in header and not re.fullmatch(r"[0-9]{1,18}", header[key]):
        raise ValueError(f"{key} must be a whole number, not {header[key]!r:.40}.")
    return int(header[key]) if key in header else None
