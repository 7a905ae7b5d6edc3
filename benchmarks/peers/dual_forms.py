"""Robust logistic regression as an expert would solve it: with the adversary replaced by a dual derived on paper."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

from benchmarks.games.robust_learning import LIMITS, PENALTY, Task
from benchmarks.harness import Record, warm


def by_clarabel(task: Task, optimum: float) -> Record:
    """`optimum` is a lower bound on the value. The time includes CVXPY's rewriting, and Clarabel's own is given too."""
    import cvxpy as cp

    (count, size), limit = task.margins.shape, LIMITS[task.kind]

    def solve() -> tuple[Any, float]:
        w, level = cp.Variable(size), cp.Variable()
        losses, penalty = task.in_cvxpy(cp, w, task.margins.astype(float))
        excess, limits = cp.Variable(count, nonneg=task.kind != "kl"), []
        if task.kind == "kl":
            heat, tilts = cp.Variable(nonneg=True), cp.Variable(count)
            worst, limits = (
                heat * (limit - 1) + cp.sum(tilts) / count,
                [cp.ExpCone(excess, heat * np.ones(count), tilts)],
            )
        else:
            worst = (
                cp.norm(excess) * ((1 + limit) / count) ** 0.5
                if task.kind == "chi2"
                else cp.sum(excess) / limit / count
            )
        problem = cp.Problem(cp.Minimize(level + worst + penalty), [excess >= losses - level, *limits])
        problem.solve(solver="CLARABEL")
        return w.value, problem.solver_stats.solve_time

    try:
        (w, inside), timing = warm(solve, 1)
    except cp.SolverError:
        return {"failed": "Clarabel gave no answer"}
    return {"seconds": timing["seconds"], "solver_seconds": inside, "excess": task.worst(w) - optimum}


def by_lbfgs(task: Task, optimum: float, gap: float) -> Record:
    """It is granted the number of iterations that turned out enough."""
    M, limit = task.margins.astype(float), LIMITS[task.kind]
    count = len(M)

    def dual(v: np.ndarray) -> tuple[float, np.ndarray]:
        w, scores = v[:-1], M @ v[:-1]
        losses = np.logaddexp(0, -scores)
        if task.kind == "kl":
            heat = np.exp(v[-1])
            total = logsumexp(losses / heat)
            value, weights = heat * (limit + total - np.log(count)), np.exp(losses / heat - total)
            slope = value - weights @ losses
        else:
            excess = np.maximum(losses - v[-1], 0)
            scale = ((1 + limit) / count) ** 0.5 / max(np.linalg.norm(excess), 1e-300)
            weights = excess * scale if task.kind == "chi2" else (excess > 0) / limit / count
            value, slope = v[-1] + weights @ excess, 1 - weights.sum()
        return value + PENALTY * w @ w / 2, np.append(PENALTY * w - (weights * expit(-scores)) @ M, slope)

    def solve(steps: int) -> np.ndarray:
        options: Any = {"maxiter": steps, "ftol": 0, "gtol": 0}
        return minimize(dual, np.append(M.mean(0) / 10, 0), jac=True, method="L-BFGS-B", options=options).x[:-1]

    steps = next(
        (steps for steps in np.geomspace(4, 1024, 25).astype(int) if task.worst(solve(steps)) - optimum <= gap), 1024
    )
    w, timing = warm(lambda: solve(steps), 3)
    return {"seconds": timing["seconds"], "steps": int(steps), "excess": task.worst(w) - optimum}
