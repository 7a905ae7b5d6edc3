"""`rfpjax demo`: robust Markowitz, with the adversary's covariances behind a Cholesky test."""

from __future__ import annotations

import argparse
import time
from typing import Any

import jax
import numpy as np

from rfpjax.cli.report import Report
from rfpjax.games import portfolio
from rfpjax.sets import Simplex
from rfpjax.solution import Solution, Status
from rfpjax.solver import solve

DEFAULT_EPS = 1e-3


def run(options: argparse.Namespace) -> Report:
    X, Y = Simplex(len(portfolio.MEAN)), portfolio.markets()
    eps = DEFAULT_EPS if options.eps is None else options.eps

    def timed() -> tuple[Solution, float]:
        start = time.perf_counter()
        solution = solve(portfolio.risk, X, Y, args=(portfolio.MEAN,), eps=eps, key=options.seed)
        return jax.block_until_ready(solution), time.perf_counter() - start

    (_, first), (solution, warm) = timed(), timed()
    status = Status(int(solution.status))
    choices = {"robust": np.asarray(solution.x), "non-robust": portfolio.nominal_portfolio()}
    worst = {name: portfolio.worst_case(weights) for name, weights in choices.items()}
    lines = [
        f"Robust Markowitz: {X.n} assets against an adversary with {Y.span} dimensions.",
        f"\n{'portfolio':<12}{'weights':<{7 * X.n}} worst case (variance less return)",
        *(f"{name:<12}{''.join(f'{w:<7.3f}' for w in weights)} {worst[name]:.5f}" for name, weights in choices.items()),
        f"\nstatus  {status.name}. {status.advice}",
        f"value   {solution.value:.6f} in the bounds [{solution.lower:.6f}, {solution.upper:.6f}]",
        f"gap     {solution.gap:.2g} ({'proven' if solution.certified else 'estimated'})",
        f"work    {solution.iterations} rounds, {solution.oracle_calls:,.0f} membership tests",
        f"time    {warm:.2f} s, after {max(first - warm, 0):.1f} s to compile",
    ]
    fields: dict[str, Any] = {name: getattr(solution, name) for name in ("value", "lower", "upper", "gap", "certified")}
    fields |= {"status": status.name, "weights": choices, "worst_case": worst, "seconds": warm}
    rows = [("asset", *choices), *zip(range(1, X.n + 1), *(w.tolist() for w in choices.values()), strict=True)]
    return Report(bool(solution.converged), "\n".join(lines), fields, rows, lambda plot: plot.bounds(solution))
