"""What a solve answers."""

from __future__ import annotations

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rfpjax.numerics.pytree import PyTree, is_traced


class Status(enum.IntEnum):
    """Why a solve ended. A solution holds it as an integer array: compare with `==`."""

    CONVERGED = 0
    MAX_ITERATIONS = 1
    PRECISION_LIMIT = 2
    NOT_MIXED = 3
    NON_FINITE = 4
    START_OUTSIDE = 5
    UNBOUNDED = 6
    NOT_CONVEX_CONCAVE = 7
    FLAT = 8
    BAD_ARGUMENT = 9
    BAD_DERIVATIVE = 10

    @property
    def advice(self) -> str:
        """What the status means, and what to do about it."""
        return _ADVICE[self]

    def checked(self, reached: bool) -> Status:
        """The status once an exact check has said whether eps was reached. The check overrules the method."""
        if reached:
            return Status.CONVERGED
        return Status.PRECISION_LIMIT if self == Status.CONVERGED else self


_ADVICE = {
    Status.CONVERGED: "The gap is within eps.",
    Status.MAX_ITERATIONS: "The rounds or the time ran out before the gap reached eps; this is the best answer found. "
    "Raise eps, or the method's limit on rounds. If the gap of Annealed stopped falling, give it more chains. If that "
    "of Barrier did, the likely cause is a kink that it cannot read, as in a `where`, a mask or a loop: write it with "
    "`abs` or `maximum`, or solve outside jit, where CuttingPlane takes over.",
    Status.PRECISION_LIMIT: "The dtype cannot resolve eps on this game; this is the best answer found. "
    "Raise eps, move the sets, the payoff and any features nearer to zero, or use float64. A BlackBox may itself be "
    "too coarse or too noisy.",
    Status.NOT_MIXED: "The chains did not forget their start within the step limit; this is the last answer from "
    "before that. Raise the method's max_steps, and check that the sets are convex.",
    Status.NON_FINITE: "The payoff is NaN or infinite inside the sets. Check args, and the domain of any log, root "
    "or division.",
    Status.START_OUTSIDE: "A set is empty, or its `interior` point is outside it. Give a point that passes the "
    "membership test and the equalities.",
    Status.UNBOUNDED: "A set is unbounded, larger than its stated radius, or too long and thin for the dtype. "
    "Bound it, for example by an Intersection with a Box, and state any equalities that it lacks, such as a "
    "matrix's symmetry. If it is meant to be unbounded, the game has no saddle point, or one too far out for the "
    "dtype: centre and scale any features, or use float64.",
    Status.NOT_CONVEX_CONCAVE: "The payoff is not convex in x and concave in y, or a set is not convex. "
    "x minimises and y maximises: check that the players are not swapped.",
    Status.FLAT: "A set has no room around its `interior` point. State its equalities with `equalities=(A, b)`, "
    "or give a point that is further from the boundary.",
    Status.BAD_ARGUMENT: "A traced eps or temperature was not a positive, finite number.",
    Status.BAD_DERIVATIVE: "A derivative and the values disagree. Look for a stop_gradient, a wrong custom rule, a "
    "NaN from the unused branch of a `where`, or kinks that cancel. rfp.Annealed() goes by the values.",
}

# The status of a solve that has not ended. It is also what a check returns when it finds nothing wrong.
RUNNING = -1
# Entries in the history of a method that takes few steps.
RECORDS = 32


def first_status(*cases: tuple[Any, Any], xp: Any = jnp) -> Array:
    """The status of the first (condition, status) whose condition holds, or RUNNING. `xp` is NumPy on the host."""
    result = xp.int32(RUNNING)
    for condition, status in reversed(cases):
        result = xp.where(condition, xp.int32(status), result)
    return result


def earliest(*statuses: Array, xp: Any = jnp) -> Array:
    """The first status that is not RUNNING."""
    return first_status(*((status != RUNNING, status) for status in statuses), xp=xp)


class History(NamedTuple):
    """The bounds as the solve went. The arrays have a fixed length, and the last entry repeats to fill it."""

    round: Array  # (records,)
    lower: Array  # (records,)
    upper: Array  # (records,)

    @property
    def gap(self) -> Array:
        return self.upper - self.lower

    @staticmethod
    def empty(records: int, dtype: Any) -> History:
        infinite = jnp.full(records, jnp.inf, dtype)
        return History(jnp.zeros(records, jnp.int32), -infinite, infinite)

    def resampled(self, records: int) -> History:
        slots = np.linspace(0, len(self.round) - 1, records).astype(np.int32)
        return self if records == len(self.round) else History(*(column[slots] for column in self))

    def record(self, slot: Array, round: Array, lower: Array, upper: Array) -> History:
        """Write one entry into `slot` and every later one."""
        later = jnp.arange(len(self.round)) >= jnp.minimum(slot, len(self.round) - 1)
        return History(*(jnp.where(later, new, old) for new, old in zip((round, lower, upper), self, strict=True)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """An approximate saddle point, with bounds on the game's value. In a batch, every field gains a leading axis."""

    x: PyTree  # the minimiser's strategy, shaped like a point of X
    y: PyTree  # the maximiser's strategy, shaped like a point of Y
    value: Array  # the payoff at (x, y)
    lower: Array  # at most inf F(·, y)
    upper: Array  # at least sup F(x, ·)
    certified: Array  # both bounds are proven, not estimated
    status: Array  # a `Status`
    eps: Array  # the gap that was asked for, or the default that stood in for it
    iterations: Array  # rounds run
    oracle_calls: Array  # membership tests, as a float, since they can pass the range of int32
    history: History
    method: str = dataclasses.field(default="", kw_only=True, metadata={"static": True})  # the name of the one that ran
    # (2,) whether x's, or y's, loss or set failed a check.
    suspects: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def gap(self) -> Array:
        """`upper - lower`, which bounds the duality gap."""
        return self.upper - self.lower

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED.value

    @property
    def advice(self) -> str:
        """What the status of one game means, and what to do about it."""
        status, suspects = Status(int(self.status)), () if self.suspects is None else np.asarray(self.suspects)
        names = " and ".join(name for name, suspect in zip("xy", suspects, strict=False) if suspect)
        is_blamed = names and status in (Status.NOT_CONVEX_CONCAVE, Status.BAD_DERIVATIVE)
        return f"The fault is in {names}. {status.advice}" if is_blamed else status.advice

    def _strategies(self) -> dict[str, Any]:
        return {"x": self.x, "y": self.y}

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or not all(
            isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in jax.tree.leaves(self)
        ):
            return f"{name}({', '.join(f'{field}={value!r}' for field, value in vars(self).items())})"
        if np.ndim(self.status):
            return f"{name}: {_describe_batch(self)}"
        status = Status(int(self.status))
        rounds = "1 round" if self.iterations == 1 else f"{self.iterations} rounds"
        by = f" of {self.method}" if self.method else ""
        kind = "proven" if self.certified else "estimated"
        lines = [
            f"{name}: {status.name} after {rounds}{by}. {self.advice}",
            f"  value  {float(self.value):.7g} in [{float(self.lower):.7g}, {float(self.upper):.7g}]",
            f"  gap    {float(self.gap):.2g} ({kind}), eps {float(self.eps):.2g}",
        ]
        return "\n".join(lines + [f"  {label:<6} {_brief(point)}" for label, point in self._strategies().items()])


def negated(solution: Solution) -> Solution:
    """The solution with the opposite sign on its value and bounds. Subtracting from 0 gives no -0."""
    history = History(solution.history.round, 0 - solution.history.upper, 0 - solution.history.lower)
    return dataclasses.replace(
        solution, value=0 - solution.value, lower=0 - solution.upper, upper=0 - solution.lower, history=history
    )


def _describe_batch(batch: Solution) -> str:
    statuses, counts = np.unique(np.asarray(batch.status), return_counts=True)
    lines = [f"{counts.sum()} games, {int(np.sum(batch.certified))} with proven bounds"]
    if batch.method:
        lines[0] += f", by {batch.method}"
    if counts.size:
        lines[0] += f", largest gap {np.max(np.asarray(batch.gap)):.2g}"
    lines += [f"  {n} {Status(s).name}. {Status(s).advice}" for s, n in zip(statuses, counts, strict=True)]
    return "\n".join(lines)


def _brief(point: PyTree) -> str:
    def show(leaf: Any) -> str:
        text = np.array2string(np.asarray(leaf), threshold=12, edgeitems=4, formatter={"float_kind": "{:.4g}".format})
        return " ".join(text.split())

    return str(jax.tree.map(show, point)).replace("'", "")
