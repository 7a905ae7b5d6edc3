"""The set cover format of J. E. Beasley's OR-Library."""

from __future__ import annotations

import math
import re

import numpy as np

from rfpjax.io.files import FilePath, read_text, reading, require_size


def read_cover(path: FilePath, *, encoding: str | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each set's cost, and the boolean `incidence[element, set]`.

    The file holds the numbers of elements and of sets, each set's cost, and then for each element a count and the
    sets that cover it, numbered from 1.
    """
    with reading(path):
        lines = enumerate(read_text(path, encoding).split("\n"), 1)
        tokens = ((number, word) for number, line in lines for word in line.partition("#")[0].split())

        def take(wanted: str, least: float, most: float, pattern: str = r"\d+") -> float:
            number, word = next(tokens, (0, ""))
            if not word:
                raise ValueError(f"it ends where {wanted} should be. Is it cut short?")
            if not re.fullmatch(pattern, word, re.ASCII) or not least <= float(word) <= most:
                raise ValueError(f"line {number}: expected {wanted}, but found {word!r:.40}.")
            return float(word)

        elements, sets = (int(take(f"the number of {name}", 1, 1e18)) for name in ("elements", "sets"))
        require_size(elements, sets)
        decimal = r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
        costs = np.array(
            [
                take(f"the cost of set {j + 1}, not negative", 0, math.nextafter(math.inf, 0), decimal)
                for j in range(sets)
            ]
        )
        incidence = np.zeros((elements, sets), bool)
        for i, row in enumerate(incidence, 1):
            count = int(take(f"the number of sets that cover element {i}", 0, sets))
            if not count:
                raise ValueError(f"no set covers element {i}. Add a set for it, or remove it.")
            row[[int(take(f"a set from 1 to {sets} for element {i}", 1, sets)) - 1 for _ in range(count)]] = True
        if extra := next(tokens, None):
            raise ValueError(
                f"line {extra[0]}: {extra[1]!r:.40} follows the last of the {elements} elements. Check the counts."
            )
        return costs, incidence
