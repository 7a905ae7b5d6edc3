"""DSP, which turns a game in its own atoms into two conic programs, and solves them with Clarabel."""

from __future__ import annotations

import warnings
from typing import Any

from benchmarks.harness import Record, warm

# A solve of under this many seconds is repeated, to leave out what the first call loads.
BRIEF = 3.0


def race(named: Any) -> Record:
    """`named.conic(cvxpy, dsp)` states the game: the payoff, the constraints, and the two variables."""
    import cvxpy as cp
    import dsp

    def solve() -> tuple[Any, Any]:
        payoff, constraints, x, y = named.conic(cp, dsp)
        dsp.SaddlePointProblem(dsp.MinimizeMaximize(payoff), constraints, [x], [y]).solve(solver="CLARABEL")
        return x.value, y.value

    warnings.simplefilter("ignore")
    try:
        points, timing = warm(solve, 0)
        if timing["seconds"] < BRIEF:
            points, timing = warm(solve, 0)
    except (AssertionError, cp.SolverError) as error:
        return {"failed": str(error)[:80] or type(error).__name__}
    return {"true_gap": float(named.true_gap(*points)), "seconds": timing["seconds"]}
