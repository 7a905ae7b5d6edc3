"""The one place where a solve gets its status. A method reports what it found, and the first finding names it."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.certify.certificate import Answer
from rfpjax.game import Request
from rfpjax.numerics.pytree import namespace
from rfpjax.solution import RUNNING, History, Solution, Status, earliest, first_status


class Findings(NamedTuple):
    fault: Any = RUNNING  # a status that the sets or an earlier round gave
    non_finite: Any = False
    not_convex: Any = False
    diverged: Any = False
    bad_derivative: Any = False
    solved: Any = False  # the tolerance accepts the gap, or the set temperature was reached
    no_interior: Any = False
    at_floor: Any = False  # rounding ended the solve
    not_mixed: Any = False
    ended: Any = True  # the steps ran out or stalled. While they go on, no finding means RUNNING
    suspects: Any = False  # (2,) the players whose loss or set failed a check

    @property
    def status(self) -> Array:
        return self.named(jnp)

    def named(self, xp: Any) -> Array:
        cases = (
            (self.fault != RUNNING, self.fault),
            (self.non_finite, Status.NON_FINITE),
            (self.not_convex, Status.NOT_CONVEX_CONCAVE),
            (self.diverged, Status.UNBOUNDED),
            (self.bad_derivative, Status.BAD_DERIVATIVE),
            (self.solved, Status.CONVERGED),
            (self.no_interior, Status.FLAT),
            (self.at_floor, Status.PRECISION_LIMIT),
            (self.not_mixed, Status.NOT_MIXED),
            (self.ended, Status.MAX_ITERATIONS),
        )
        return first_status(*(case for case in cases if case[0] is not False), xp=xp)


def conclude(
    request: Request, answer: Answer, findings: Findings, eps: Array, steps: Array, history: History, tests: Any = 0
) -> Solution:
    """The solution. It is CONVERGED only if its bounds, as floats, are within the eps that it reports."""
    xp = namespace(answer)
    status = findings.named(xp)
    is_broken = (status <= Status.NOT_MIXED) & ~xp.isfinite(answer.value)
    status = earliest(request.fault(xp), xp.where(is_broken, Status.NON_FINITE.value, status), xp=xp)
    void = status > Status.NOT_MIXED  # After these the bounds mean nothing.
    lower, upper = answer._replace(regrets=xp.where(void, xp.inf, answer.regrets)).bounds
    converged, gap = status == Status.CONVERGED, upper - lower
    if request.eps is None or request.temperature is not None:  # A default widens to the gap that was accepted.
        eps = xp.where(converged, xp.maximum(eps, gap), eps)
    status = xp.where(converged & ~(gap <= eps), Status.PRECISION_LIMIT.value, status)
    certified, tests = answer.certified & xp.isfinite(gap), xp.asarray(tests, gap.dtype)
    (x, y), suspects = answer.points, xp.broadcast_to(findings.suspects, 2)
    return Solution(x, y, answer.value, lower, upper, certified, status, eps, steps, tests, history, suspects=suspects)
