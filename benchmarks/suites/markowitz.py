"""Robust Markowitz to a gap of 1e-3: one problem, and a sweep over the weight on expected return."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import rfpjax as rfp
from benchmarks.harness import Case, Record, Settings, peer, warm
from rfpjax.games import portfolio

EPS = 1e-3


def cases(settings: Settings) -> Iterator[Case]:
    for problems in [1] if settings.quick else [1, settings.pick_batch(256)]:
        yield Case(sweep, {"problems": problems})


def sweep(problems: int) -> Iterator[Record]:
    means = np.linspace(1, 2, problems)[:, None] * portfolio.MEAN
    repeats = 9 if problems == 1 else 1
    deviations = np.sqrt(np.diag(portfolio.COVARIANCE))
    widest = portfolio.COVARIANCE + portfolio.COVARIANCE_DOUBT * np.outer(deviations, deviations)

    def judge(weights: Any, shifts: Any, covariances: Any) -> Record:
        """The largest true gap. The worst market has a closed form, and the best portfolio is a quadratic program."""
        gaps = []
        for mean, held, shift, covariance in zip(means, weights, shifts, covariances, strict=True):
            market = np.asarray(shift, float), np.asarray(covariance, float)
            best = portfolio.nominal_portfolio(mean + market[0], market[1])
            gaps.append(portfolio.worst_case(held, mean) - portfolio.risk(best, market, mean))
        return {"true_gap": float(max(gaps)), "correct": bool(max(gaps) <= EPS)}

    def ours(method: Any) -> Record:
        def solve(count: int) -> rfp.Solution:
            return rfp.solve_batch(portfolio.risk, X, Y, args=(means[:count],), eps=EPS, method=method)

        X, Y = rfp.Simplex(len(portfolio.MEAN)), portfolio.markets()
        compiling = warm(lambda: solve(1), 1)[1]["compile_seconds"]
        solutions, timing = warm(lambda: solve(problems), repeats)
        record = {"compile_seconds": compiling, "converged": int(solutions.converged.sum())}
        return timing | record | judge(*map(np.asarray, (solutions.x, *solutions.y)))

    def theirs() -> Record:
        import cvxpy
        import dsp

        def solve(mean: np.ndarray) -> tuple[np.ndarray, ...]:
            size = len(mean)
            weights, shift = cvxpy.Variable(size, nonneg=True), cvxpy.Variable(size)
            covariance = cvxpy.Variable((size, size), PSD=True)
            risk = dsp.saddle_quad_form(weights, covariance) + dsp.inner(weights, -mean - shift)
            near = cvxpy.abs(covariance - portfolio.COVARIANCE) <= widest - portfolio.COVARIANCE
            constraints = [cvxpy.sum(weights) == 1, cvxpy.abs(shift) <= portfolio.MEAN_DOUBT, near]
            dsp.SaddlePointProblem(dsp.MinimizeMaximize(risk), constraints).solve(solver=cvxpy.CLARABEL)
            return weights.value, shift.value, covariance.value

        solve(means[0])
        answers, timing = warm(lambda: [solve(mean) for mean in means], repeats)
        return {"seconds": timing["seconds"], **judge(*zip(*answers, strict=True))}

    yield peer("rfpjax", lambda: ours(None))
    yield peer("Barrier", lambda: ours(rfp.Barrier()))
    yield peer("DSP", theirs)
