"""Each game's status, steps and true gap, so that a change to a solver can be compared game by game.

`python -m benchmarks.ledger BEFORE.jsonl AFTER.jsonl` compares two files of results.
"""

from __future__ import annotations

import collections
import json
import sys
from pathlib import Path
from typing import NamedTuple

import rfpjax as rfp
from benchmarks import harness

# A suite may converge on this share fewer of its games.
MOST_LOST = 0.005


class Entry(NamedTuple):
    status: int
    steps: int
    miss: float | None  # the true gap or error over what is allowed, if the game was judged


def entry(solution: rfp.Solution, miss: float | None = None) -> Entry:
    return Entry(int(solution.status), int(solution.iterations), None if miss is None else float(miss))


def read(path: Path) -> dict[tuple[str, str, int, int], Entry]:
    """By suite, case, record and game. A later line replaces an earlier one."""
    return {
        (line["suite"], json.dumps([line["case"], line["dtype"], line["parameters"]]), place, game): Entry(*found)
        for line in harness.load(path)
        for place, record in enumerate(line["records"])
        for game, found in enumerate(record.get(harness.LEDGER, ()))
    }


def compare(before: Path, after: Path) -> dict[str, collections.Counter[str]]:
    """Counts for each suite, over the games that both files hold."""
    old, new = read(before), read(after)
    counts: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for key in sorted(old.keys() & new.keys()):
        counts[key[0]].update(games=1, changed_status=int(old[key].status != new[key].status))
        for when, found in (("before", old[key]), ("after", new[key])):
            converged = found.status == rfp.Status.CONVERGED
            false = converged and found.miss is not None and found.miss > 1
            figures = {"converged": converged, "false": false, "steps": found.steps}
            counts[key[0]].update({f"{name}_{when}": int(figure) for name, figure in figures.items()})
    return counts


def holds(count: collections.Counter[str]) -> bool:
    lost = count["converged_before"] - count["converged_after"]
    return not count["false_after"] and lost <= MOST_LOST * count["games"]


def main(paths: list[str]) -> int:
    if len(paths) != 2:
        sys.exit(__doc__)
    counts = compare(*map(Path, paths))
    for suite, count in counts.items():
        print(suite, harness.show(dict(sorted(count.items()))))
    return 0 if counts and all(map(holds, counts.values())) else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
