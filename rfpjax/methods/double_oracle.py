"""Double oracle: solve the game on the strategies found so far, then add each player's best response."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rfpjax.certify.certificate import Answer
from rfpjax.certify.status import Findings, conclude
from rfpjax.certify.tolerance import Sizes, Tolerance
from rfpjax.game import Game, Request
from rfpjax.methods.base import Method, Run, require_counts, unbounded_refusal
from rfpjax.numerics.lp import LinearProgram
from rfpjax.numerics.pytree import is_staged
from rfpjax.sets import ConvexSet
from rfpjax.solution import RUNNING, History, Solution, Status, earliest
from rfpjax.watching import Watch, describe

Lottery = list[tuple[float, np.ndarray]]
Vector = Callable[[np.ndarray], np.ndarray]
Terms = Callable[[np.ndarray, np.ndarray], float]

# A probability under this is rounding in the LP.
LEAST_PROBABILITY = 1e-10
# In a wide set so small a probability can matter. It must also move the value by under this share of eps.
NEGLIGIBLE = 1e-6
# HiGHS's tolerances are absolute. With the table's range at this size they are about 1e-13 of it.
TABLE_SIZE = 2.0**13
# When neither player has a new response, each regret is known to this share of the table's largest entry.
RESOLUTION = 3e-14
# A coordinate beyond this may stand for infinity, so it must not set any tolerance.
ENDLESS = 1e7
# A best response may be worse than a known strategy by this share of the terms, as one in float32 can be.
RESPONSE_TOLERANCE = 1e-5
# Each round also answers the average of the recent optima, which swing less, with this weight on the past.
MEMORY = 0.8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class LotterySolution(Solution):
    """A `Solution` with the lotteries whose means are x and y, as lists of (probability, pure strategy)."""

    x_lottery: Lottery
    y_lottery: Lottery


class Play(NamedTuple):
    x_lottery: Lottery
    y_lottery: Lottery
    value: float
    lower: float
    upper: float


class Outcome(NamedTuple):
    play: Play
    status: Status
    eps: float
    history: list[tuple[float, float]]
    responses: int


class Opponent(NamedTuple):
    """One player, for a payoff that is affine in each point."""

    vertex: Vector  # a pure strategy that maximises a linear function
    size: int
    # Against this player's point, the payoff is `slope(point) · other + offset(point)`.
    slope: Vector
    offset: Callable[[np.ndarray], float]


def mean(lottery: Lottery) -> np.ndarray:
    return np.array([probability for probability, _ in lottery]) @ np.array([member for _, member in lottery])


def as_lottery(weights: np.ndarray, members: Any, least: float = LEAST_PROBABILITY) -> Lottery:
    """The members that have weight, likeliest first."""
    kept = [i for i in np.argsort(-weights, kind="stable") if weights[i] > least]
    total = weights[kept].sum()
    return [(float(weights[i] / total), members[i]) for i in kept]


@dataclasses.dataclass(frozen=True, kw_only=True)
class DoubleOracle(Method):
    """For a bilinear payoff on a `Hull`. It gives proven bounds, and a lottery over pure strategies for each player.

    It runs on the host in float64, so it cannot be used under `jit`, `vmap` or `grad`.

    Args:
        max_rounds: The most rounds before the status is `MAX_ITERATIONS`.
    """

    max_rounds: int = 5000
    outside_jit_only = True

    def __post_init__(self) -> None:
        require_counts(self, "max_rounds")

    def refusal(self, game: Game, request: Request) -> str | None:
        if not all(game.payoff.code.affine):
            return "A Hull, and DoubleOracle, need a payoff that is affine in x and in y, such as rfp.Bilinear."
        if request.temperature is not None:
            return "DoubleOracle has no temperature. Describe the sets as a Polytope or an Oracle to use one."
        if is_staged(game, request):
            return "DoubleOracle calls best responses on the host, so it cannot run under jit, vmap or grad."
        if _vertex(game.X) is None or _vertex(game.Y) is None:
            return "DoubleOracle needs a Hull, Simplex, Box, Polytope or Product of them on each side."
        return unbounded_refusal(game)

    def footprint(self, game: Game) -> int:
        raise ValueError("DoubleOracle solves one game at a time. Call rfp.solve in a loop.")

    def outside_jit(self, game: Game, request: Request, watch: Watch) -> Run:
        return Run(solution(self.outcome(game, request, watch)[0], request, game.dtype))

    def outcome(self, game: Game, request: Request, watch: Watch) -> tuple[Outcome, tuple[Opponent, Opponent]]:
        A, b, c = (
            np.asarray(part, float) for part in (game.payoff.data if game.form == "bilinear" else game.coefficients())
        )
        constant = float(game.constant())
        x = Opponent(_vertex(game.X), len(b), lambda x: x @ A + c, lambda x: b @ x + constant)
        y = Opponent(_vertex(game.Y), len(c), lambda y: A @ y + b, lambda y: c @ y + constant)
        fault, sizes = int(earliest(game.X.fault(), game.Y.fault())), np.abs(A)
        if fault == RUNNING and not all(np.isfinite(part).all() for part in (A, b, c, constant)):
            fault = Status.NON_FINITE

        def terms(x: np.ndarray, y: np.ndarray) -> float:
            return float(np.abs(x) @ (sizes @ np.abs(y) + np.abs(b)) + np.abs(c) @ np.abs(y))

        if fault == RUNNING:
            with watch.running():
                outcome = self.play(x, y, None if request.eps is None else float(request.eps), terms, watch)
        else:
            some = [np.zeros(side.size) for side in (x, y)]
            if fault == Status.NON_FINITE:
                some = [x.vertex(some[0]), y.vertex(some[1])]
            void = Play([(1.0, some[0])], [(1.0, some[1])], np.nan, -np.inf, np.inf)
            outcome = Outcome(void, Status(fault), np.inf, [], 2)
        return outcome, (x, y)

    def play(
        self,
        x: Opponent,
        y: Opponent,
        eps: float | None,
        terms: Terms = lambda x, y: np.inf,
        watch: Watch | None = None,
    ) -> Outcome:
        """Without `eps`, the gap to reach is a share of the payoff's `terms` at the answer, or of its range if less."""
        pools = _Pool(x, y, 1), _Pool(y, x, -1)
        for pool in pools:
            pool.members.append(pool.side.vertex(np.zeros(pool.side.size)))
        table = _Table(*pools)
        best_lower, best_upper = (-np.inf, [(1.0, pools[1].members[0])]), (np.inf, [(1.0, pools[0].members[0])])
        history: list[tuple[float, float]] = []
        findings, aim = Findings(), np.inf
        for _ in range(self.max_rounds):
            x_lottery, y_lottery = table.solve(aim)
            best_lower = max(best_lower, (pools[0].respond(mean(y_lottery)), y_lottery), key=lambda pair: pair[0])
            best_upper = min(best_upper, (pools[1].respond(mean(x_lottery)), x_lottery), key=lambda pair: pair[0])
            history.append((best_lower[0], best_upper[0]))
            grew = table.grow()
            gap = best_upper[0] - best_lower[0]
            if eps is not None:
                aim = acceptable = eps
            else:
                size = terms(mean(best_upper[1]), mean(best_lower[1]))
                aim, _, acceptable = map(float, _default(table, size, min(abs(best_lower[0]), abs(best_upper[0]))))
            if gap <= aim / 2 or not grew:
                findings = Findings(solved=gap <= acceptable, at_floor=True)
                break
            if watch and not watch.allows(describe(self.name, len(history), gap, aim)):
                break
        point = mean(best_upper[1])
        value = float(x.slope(point) @ mean(best_lower[1]) + x.offset(point))
        play = Play(best_upper[1], best_lower[1], value, min(best_lower[0], value), max(best_upper[0], value))
        return Outcome(play, Status(int(findings.status)), aim, history, pools[0].responses + pools[1].responses)


def _vertex(region: ConvexSet) -> Any:
    return region.linear_minimiser and region.linear_minimiser.vertex


def _default(table: _Table, terms: float, value: float) -> Tolerance:
    modest = max(np.abs(pool.members).max() for pool in (table.x, table.y)) < ENDLESS
    rounding = RESOLUTION * (np.abs(table.entries).max() if modest else terms)
    return Tolerance.default(Sizes(*np.array([terms, value, table.payoff_range, rounding])), np)


class _Pool:
    """One player's pure strategies so far. `sign` is 1 for the minimiser."""

    def __init__(self, side: Opponent, rival: Opponent, sign: int) -> None:
        self.side, self.rival, self.sign = side, rival, sign
        self.members: list[np.ndarray] = []
        self.responses, self.smoothed = 1, np.zeros(side.size)

    def respond(self, point: np.ndarray) -> float:
        """The best payoff against the rival's point. The strategy that gets it joins the pool."""
        gains = -self.sign * self.rival.slope(point)
        self.smoothed = MEMORY * self.smoothed + gains
        known = np.array(self.members)
        best, other = self.side.vertex(gains), self.side.vertex(self.smoothed)
        self.responses += 2
        if (known @ gains).max() - best @ gains > RESPONSE_TOLERANCE * (np.abs(known) @ np.abs(gains)).max():
            raise ValueError(
                "A Hull's best_response(w) must maximise wᵀv, but a member that it gave earlier does better."
            )
        for member in (best, other):
            if not any(np.array_equal(member, old) for old in self.members):
                self.members.append(member)
        return float(self.rival.offset(point) - self.sign * max(best @ gains, (known @ gains).max()))


class _Table:
    """The matrix game on two pools, as a linear program in (the value, x's weights) that grows with them."""

    def __init__(self, x: _Pool, y: _Pool) -> None:
        self.x, self.y = x, y
        self.entries = np.zeros((0, 0))
        self.program: LinearProgram | None = None
        self.origin = self.unit = 0.0
        self.grow()

    @property
    def payoff_range(self) -> float:
        return float(np.ptp(self.entries))

    def grow(self) -> bool:
        """Take in the pools' new members, and say if there were any."""
        (rows, columns), xs, ys = self.entries.shape, np.array(self.x.members), np.array(self.y.members)
        right = [xs[:rows] @ self.y.side.slope(y) + self.y.side.offset(y) for y in ys[columns:]]
        below = [ys @ self.x.side.slope(x) + self.x.side.offset(x) for x in xs[rows:]]
        self.entries = np.vstack([np.column_stack([self.entries, *right]), *below])
        # The LP's tolerances are absolute, so it is built afresh whenever the range outgrows its unit.
        if self.program is None or self.payoff_range > 4 * self.unit:
            # The nearest number to 0 among the entries costs none of them a digit.
            self.origin = float(np.clip(0, self.entries.min(), self.entries.max()))
            self.unit, rows, columns = self.payoff_range, 0, 0
            self.program = LinearProgram([1.0], -np.inf).add_rows(np.zeros((1, 1)), 1, 1)
        scaled = (self.entries - self.origin) * (TABLE_SIZE / (self.unit or 1))
        self.program.add_columns(np.column_stack([np.ones(len(xs) - rows), scaled[rows:, :columns]]), 0)
        self.program.add_rows(np.column_stack([-np.ones(len(ys) - columns), scaled[:, columns:].T]), upper=0)
        return bool(right or below)

    def solve(self, eps: float) -> tuple[Lottery, Lottery]:
        assert self.program is not None
        optimum = self.program.solve()
        least = min(LEAST_PROBABILITY, NEGLIGIBLE * eps / (self.payoff_range or 1))
        sides = (optimum.point[1:], self.x.members), (-optimum.prices[1:], self.y.members)
        return as_lottery(*sides[0], least), as_lottery(*sides[1], least)


def solution(outcome: Outcome, request: Request, dtype: np.dtype) -> LotterySolution:
    play = outcome.play
    bounds, value = np.array(outcome.history or [(play.lower, play.upper)], dtype), np.array(play.value, dtype)
    history = History(np.arange(1, len(bounds) + 1, dtype=np.int32), *bounds.T)  # type: ignore[arg-type]
    x, y = (jnp.asarray(mean(lottery), dtype) for lottery in (play.x_lottery, play.y_lottery))
    regrets = np.maximum([float(value) - play.lower, play.upper - float(value)], 0).astype(dtype)
    answer = Answer((x, y), *map(jnp.asarray, (value, regrets, True)))
    numbers = Findings(np.int32(outcome.status)), np.array(outcome.eps, dtype), np.int32(len(outcome.history))
    found = _conclude(request, answer, *numbers, history, outcome.responses)
    return LotterySolution(**vars(found), x_lottery=play.x_lottery, y_lottery=play.y_lottery)


def plain_solution(outcome: Outcome, request: Request, dtype: np.dtype) -> Solution:
    """With no lotteries."""
    found = vars(solution(outcome, request, dtype))
    return Solution(**{field.name: found[field.name] for field in dataclasses.fields(Solution)})


_conclude = jax.jit(conclude)
