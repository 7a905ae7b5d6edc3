"""Is curvature of the wrong sign found, and is a convex game never accused of it? By the default method."""

from __future__ import annotations

import collections
from collections.abc import Iterator

import rfpjax as rfp
from benchmarks.games.bent import FAULTS, SOUND, BentGame
from benchmarks.harness import Case, Record, Settings

# The set, its dimension, the games of each sort, and whether Newton's method is asked for by name.
PLAYS = [
    ("Box", 5, 60, False),
    ("Oracle", 12, 48, False),
    ("Reals", 12, 60, False),
    ("Simplex", 20, 48, True),
    ("Box", 40, 96, False),
    ("Oracle", 40, 48, True),
    ("Simplex", 100, 36, False),
    ("Ball", 300, 48, False),
    ("Box", 300, 36, True),
    ("Box", 2000, 24, False),
]


def cases(settings: Settings) -> Iterator[Case]:
    for region, size, count, by_newton in PLAYS[4:5] if settings.quick else PLAYS:
        if not settings.sizes or size in settings.sizes:
            yield Case(
                games, {"region": region, "size": size, "count": settings.pick_seeds(count), "by_newton": by_newton}
            )


def games(region: str, size: int, count: int, by_newton: bool) -> Iterator[Record]:
    """A game that is not convex counts as missed if it converges, whatever its true gap."""
    options = {"method": rfp.Barrier()} if by_newton else {}
    for kinds in (FAULTS, SOUND):
        statuses, missed, accused, misnamed = collections.Counter[str](), 0, 0, 0
        for seed in range(count):
            game = BentGame.draw(kinds[seed // 2 % len(kinds)], region, size, 1000 * size + seed)
            solution = game.solve(key=seed, **options)
            is_convex, is_accused = game.is_convex, solution.status == rfp.Status.NOT_CONVEX_CONCAVE
            statuses[rfp.Status(int(solution.status)).name] += 1
            missed += bool(solution.converged and not is_convex)
            accused += bool(is_accused and is_convex)
            misnamed += bool(is_accused and (solution.suspects[1 - game.seat] or not solution.suspects[game.seat]))
        counts = {"missed": missed, "accused": accused, "misnamed": misnamed}
        yield {"convex": kinds is SOUND, **statuses, **counts, "correct": not accused and missed <= 0.05 * count}
