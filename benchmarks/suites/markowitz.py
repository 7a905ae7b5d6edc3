"""Robust Markowitz to a gap of 1e-3: one problem, and a sweep over the weight on expected return."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings, peer, timed, warm
from rfpjax.games import portfolio

EPS = 1e-3


def cases(settings: Settings) -> Iterator[Case]:
    for problems in [1] if settings.quick else [1, settings.pick_batch(256)]:
        yield Case(sweep, {"problems": problems})


def sweep(problems: int) -> Iterator[Record]:
    means = np.linspace(1, 2, problems)[:, None] * portfolio.MEAN
    deviations = np.sqrt(np.diag(portfolio.COVARIANCE))
    widest = portfolio.COVARIANCE + portfolio.COVARIANCE_DOUBT * np.outer(deviations, deviations)

    def judge(weights: Any) -> Record:
        """How far each portfolio's worst case is from the best possible, which has a closed form."""
        best = [portfolio.nominal_portfolio(mean - portfolio.MEAN_DOUBT, widest) for mean in means]
        excess = max(
            portfolio.worst_case(w, m) - portfolio.worst_case(b, m)
            for w, b, m in zip(weights, best, means, strict=True)
        )
        return {"excess": excess, "correct": excess <= EPS}

    def ours() -> Record:
        def solve(count: int) -> rfp.Solution:
            return rfp.solve_batch(portfolio.risk, X, Y, args=(means[:count],), eps=EPS)

        X, Y = rfp.Simplex(len(portfolio.MEAN)), portfolio.markets()
        compiling = warm(lambda: solve(1), 1)[1]["compile_seconds"]
        solutions, seconds = timed(lambda: solve(problems))
        return {"seconds": seconds, "compile_seconds": compiling, **judge(np.asarray(solutions.x))}

    def theirs() -> Record:
        import cvxpy
        import dsp

        def solve(mean: np.ndarray) -> np.ndarray:
            size = len(mean)
            weights, shift = cvxpy.Variable(size, nonneg=True), cvxpy.Variable(size)
            covariance = cvxpy.Variable((size, size), PSD=True)
            risk = dsp.saddle_quad_form(weights, covariance) + dsp.inner(weights, -mean - shift)
            near = cvxpy.abs(covariance - portfolio.COVARIANCE) <= widest - portfolio.COVARIANCE
            constraints = [cvxpy.sum(weights) == 1, cvxpy.abs(shift) <= portfolio.MEAN_DOUBT, near]
            dsp.SaddlePointProblem(dsp.MinimizeMaximize(risk), constraints).solve(solver=cvxpy.CLARABEL)
            return weights.value

        solve(means[0])
        weights, seconds = timed(lambda: [solve(mean) for mean in means])
        return {"seconds": seconds, **judge(weights)}

    yield peer("rfpjax", ours)
    yield peer("DSP", theirs)
