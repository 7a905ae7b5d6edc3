"""`rfpjax tree`: a game tree from a Gambit file."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from rfpjax.cli.matrix import default_eps, headline
from rfpjax.cli.report import Report
from rfpjax.games.tree.api import solve_tree
from rfpjax.io import Reading, read_efg
from rfpjax.methods.cascade import Cascade
from rfpjax.methods.linear_program import LinearProgram
from rfpjax.methods.trees.method import RegretMatching
from rfpjax.numerics.float64 import float64_on_cpu
from rfpjax.solution import Status, negated

# Up to this many leaves, one linear program gives every digit in seconds. A larger tree gets the library's default.
MOST_EXACT = 200_000
LISTED_SETS = 100


def run(options: argparse.Namespace) -> Report:
    tree = read_efg(options.file, encoding=options.encoding)
    payoffs, eps, method = -tree.payoffs if options.minimize else tree.payoffs, options.eps, None
    if len(payoffs) <= MOST_EXACT:
        eps, method = default_eps(payoffs[None]) if eps is None else eps, Cascade((LinearProgram(), RegretMatching()))
    with float64_on_cpu():
        solution: Any = jax.device_get(solve_tree(tree, payoffs=payoffs, eps=eps, method=method))
    solution = negated(solution) if options.minimize else solution
    value, lower, upper, status = *map(float, (solution.value, solution.lower, solution.upper)), Status(solution.status)
    fields: dict[str, Any] = {
        "status": status.name,
        "value": value,
        "lower": lower,
        "upper": upper,
        "gap": solution.gap,
    }
    fields |= {"maximiser": tree.players[options.minimize], "players": tree.players, "strategies": solution.strategies}
    fields["reading"] = Reading("gambit")._asdict() | {"leaves": len(payoffs)}

    first, second = tree.players
    who = (
        f"{first} minimises and {second} maximises."
        if options.minimize
        else f"{first} maximises and {second} minimises."
    )
    lines = [f"A tree with {len(payoffs):,} leaves. The payoffs are those of {first}. {who}"]
    lines += headline(status, value, lower, upper)
    for name, strategy in zip(tree.players, solution.strategies, strict=True):
        lines.append(f"\n{name}")
        for key, chances in list(strategy.items())[:LISTED_SETS]:
            lines.append(f"  {key}:  " + ", ".join(f"{action} {p:.6g}" for action, p in chances.items() if p > 0))
        if len(strategy) > LISTED_SETS:
            lines.append(f"  Use --json or --output for all {len(strategy):,} information sets.")

    def records() -> Iterator[tuple[Any, ...]]:
        yield "player", "information_set", "action", "probability", "value", "lower", "upper", "status"
        for name, strategy in zip(tree.players, solution.strategies, strict=True):
            for key, chances in strategy.items():
                yield from ((name, key, *pair, value, lower, upper, status.name) for pair in chances.items())

    return Report(
        bool(np.all(solution.converged)), "\n".join(lines), fields, records(), lambda plot: plot.behaviour(solution)
    )
