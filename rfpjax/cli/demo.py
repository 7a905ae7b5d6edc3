"""`rfpjax demo`: robust Markowitz, with the adversary's covariances behind a Cholesky test."""

from __future__ import annotations

import argparse
import time

import jax
import numpy as np

from rfpjax.games import portfolio
from rfpjax.sets import Simplex
from rfpjax.solution import Solution, Status
from rfpjax.solver import solve


def run(options: argparse.Namespace) -> bool:
    X, Y = Simplex(len(portfolio.MEAN)), portfolio.markets()

    def timed() -> tuple[Solution, float]:
        start = time.perf_counter()
        solution = solve(portfolio.risk, X, Y, args=(portfolio.MEAN,), eps=options.eps, key=options.seed)
        return jax.block_until_ready(solution), time.perf_counter() - start

    print(f"Robust Markowitz: {X.n} assets against an adversary with {Y.span} dimensions. Compiling...", flush=True)
    (_, first), (solution, warm) = timed(), timed()
    status, robust, nominal = Status(int(solution.status)), np.asarray(solution.x), portfolio.nominal_portfolio()
    print(f"\n{'portfolio':<12}{'weights':<{7 * X.n}} worst case (variance less return)")
    for name, weights in (("robust", robust), ("non-robust", nominal)):
        print(f"{name:<12}{''.join(f'{weight:<7.3f}' for weight in weights)} {portfolio.worst_case(weights):.5f}")
    print(f"\nstatus  {status.name}. {status.advice}")
    print(f"value   {solution.value:.6f} in [{solution.lower:.6f}, {solution.upper:.6f}]")
    print(f"gap     {solution.gap:.2g} ({'proven' if solution.certified else 'estimated'})")
    print(f"work    {solution.iterations} rounds, {solution.oracle_calls:,.0f} membership tests")
    print(f"time    {warm:.2f} s, after {max(first - warm, 0):.1f} s to compile")
    return bool(solution.converged)
