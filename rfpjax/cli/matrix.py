"""`rfpjax matrix`: a zero-sum game from a file."""

from __future__ import annotations

import argparse
from typing import Any

import jax
import numpy as np

from rfpjax.cli.options import TABLE_OPTIONS
from rfpjax.cli.reading import describe
from rfpjax.cli.report import Report, names
from rfpjax.games.matrix import solve_matrix
from rfpjax.io import read_matrix
from rfpjax.numerics.float64 import float64_on_cpu
from rfpjax.solution import Status

# The command works in float64, where a few more steps give every digit that it prints.
DEFAULT_EPS = 1e-9
LISTED_GAMES = 10


def default_eps(A: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        eps = np.maximum(DEFAULT_EPS * np.ptp(A, axis=(-2, -1)), 1e-14 * np.abs(A).max((-2, -1)))
    return np.where((eps > 0) & np.isfinite(eps), eps, DEFAULT_EPS)


def headline(status: Status, value: Any, lower: Any, upper: Any) -> list[str]:
    return [
        f"status  {status.name}. {status.advice}",
        f"value   {value:.9g}, proven to lie in [{lower:.12g}, {upper:.12g}]",
    ]


def run(options: argparse.Namespace) -> Report:
    table = read_matrix(options.file, **{name: getattr(options, name) for name in TABLE_OPTIONS})
    A, eps = -table.values if options.minimize else table.values, options.eps
    eps = default_eps(A) if eps is None else eps
    with float64_on_cpu():
        solution = jax.device_get(solve_matrix(A, eps=eps, key=options.seed))
    value, lower, upper = solution.value, solution.lower, solution.upper
    if options.minimize:
        value, lower, upper = 0 - value, 0 - upper, 0 - lower
    rows, columns = names(table.rows, A.shape[-2]), names(table.columns, A.shape[-1])
    statuses = np.array([status.name for status in Status])[solution.status]
    fields: dict[str, Any] = {"status": statuses.tolist(), "value": value, "lower": lower, "upper": upper}
    fields |= {"gap": solution.gap, "maximiser": "column" if options.minimize else "row"}
    fields |= {"row": solution.row, "column": solution.column, "row_labels": rows, "column_labels": columns}

    opening, fields["reading"] = describe(table.reading, rows=rows, columns=columns)

    roles = ("minimises", "maximises") if options.minimize else ("maximises", "minimises")
    shape = f"{len(rows)} × {len(columns)}"
    who = f"The row player {roles[0]} and the column player {roles[1]}."
    who += "" if options.minimize else " --minimize flips that."
    games = list(zip(*(np.reshape(field, -1).tolist() for field in (value, lower, upper, statuses)), strict=True))
    sides = [("row", rows, solution.row), ("column", columns, solution.column)]
    if A.ndim == 2:
        lines = [f"A {shape} game. {who}", *headline(Status[str(statuses)], value, lower, upper)]
        for side, labels, strategy in sides:
            lines.append(f"\n{side} player")
            lines += [f"  {strategy[i]:.6f}  {labels[i]}" for i in np.flatnonzero(strategy)]
    else:
        lines = [f"{len(games)} games of {shape}, of which {np.sum(solution.converged)} converged. {who}"]
        lines += [f"  game {index}: value {game[0]:.9g}, {game[3]}" for index, game in enumerate(games[:LISTED_GAMES])]
        lines.append("Use --json or --output for every game and its strategies.")

    def records() -> Any:
        yield "game", "player", "strategy", "probability", "value", "lower", "upper", "status"
        for index, game in enumerate(games):
            for side, labels, strategy in sides:
                chances = np.reshape(strategy, (len(games), -1))[index].tolist()
                yield from ((index, side, label, chance, *game) for label, chance in zip(labels, chances, strict=True))

    def draw(plot: Any) -> Any:
        return plot.strategies(solution, labels=(rows, columns)) if A.ndim == 2 else plot.values(value)

    return Report(bool(np.all(solution.converged)), "\n".join(opening + lines), fields, records(), draw)
