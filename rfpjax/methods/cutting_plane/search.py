"""The loop: ask about the centre of the cuts, cut it off, and centre again.

A field cut is deepened by a *level* just under eps. The polytope then holds the points that show a gap over the level,
so it becomes empty, and the multipliers that prove it empty are the certificate. If the cuts' errors spoil that, the
worst cuts are dropped, and the search goes on.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rfpjax.certify.status import Findings
from rfpjax.certify.tolerance import Tolerance
from rfpjax.game import Game, Request
from rfpjax.methods.cutting_plane import audit, survey
from rfpjax.methods.cutting_plane.body import ROOM, Body
from rfpjax.methods.cutting_plane.budget import ERROR_SHARE, LEVEL, RECENT, Budget
from rfpjax.methods.cutting_plane.cuts import Certificate, Cuts, certificate
from rfpjax.methods.cutting_plane.field import Field
from rfpjax.methods.cutting_plane.functions import Clock, Payoff, Stop
from rfpjax.methods.cutting_plane.localiser import Localiser, split
from rfpjax.methods.cutting_plane.walls import Walls
from rfpjax.watching import describe

# On an endless set, no point is asked about that is further out than this in the frame.
LEAP = 100.0
# The search ends after this many repairs that did not cut the gap to the second share.
PATIENCE, GAIN = 3, 0.7
# The survey does not know the walls' weight yet, so it measures them this many times finer.
FORESIGHT = 4
# Shares of the way to the set's centre by which an answer may be moved, if rounding has put it outside.
RETREATS = np.r_[0, 4.0 ** np.arange(-26, 1)]


class Result(NamedTuple):
    points: list[np.ndarray]
    value: float
    regrets: np.ndarray  # (2,)
    tolerance: Tolerance

    @property
    def gap(self) -> Any:
        return self.regrets.sum()


class Search:
    def __init__(
        self, game: Game, request: Request, clock: Clock, dtype: np.dtype, passes: Callable[..., bool]
    ) -> None:
        """The answer's points are rounded to `dtype`, and must then meet `passes(seat, point)` too."""
        random = np.random.default_rng(np.asarray(jax.random.key_data(request.key)))  # A draw by JAX would compile.
        self.start, self.clock, self.passes, self.payoff = request.start, clock, passes, Payoff(game, clock)
        self.bodies = [Body(region, game.dtype, clock, random) for region in (game.X, game.Y)]
        self.walls, self.field = [Walls(body) for body in self.bodies], Field(self.payoff, self.bodies)
        self.budget, self.steps = Budget(request.eps, dtype), 0
        self.linear = [player.ridge.linear for player in game.players] if dtype.itemsize < 8 else []
        self.history: list[tuple[int, float, float]] = []
        self.best: Certificate | None = None
        self.result: Result | None = None  # the best answer that has been audited

    def run(self, max_steps: int) -> tuple[Findings, Result | None]:
        try:
            with self.clock.watch.running():
                findings = self._search(max_steps)
        except Stop as stop:
            findings = stop.findings
        if self.best is None or findings.solved or findings.at_floor:
            return findings, self.result
        try:
            last = self._settle(self.best)
        except Stop:
            return findings, self.result
        return findings, self.result if self.result and self.result.gap < last.gap else last

    def _search(self, max_steps: int) -> Findings:
        for body, name in zip(self.bodies, "XY", strict=True):
            body.begin(name)
        self._begin()
        findings, before = self._cut(max_steps), np.inf
        while findings.at_floor and self._is_worth_another_frame(before):
            assert self.result is not None
            before = self.result.gap
            self._begin(self.result)
            findings = self._cut(max_steps)
        return findings

    def _is_worth_another_frame(self, before: float) -> bool:
        result, is_endless = self.result, any(body.endless.any() for body in self.bodies)
        return bool(
            is_endless and result and not result.tolerance.accepts(result.gap, True) and result.gap < GAIN * before
        )

    def _begin(self, near: Result | None = None) -> None:
        """Find the sets' shapes, and the payoff's scale.

        An endless frame that has grown on a long way makes the errors count for too far. So it is made anew, `near` the
        answer that it gave.
        """
        bodies, budget = self.bodies, self.budget
        budget.forget()
        for body, own in zip(bodies, near.points if near else (), strict=False):
            body.origin = np.where(body.endless, own, body.origin)
        for seat, body in enumerate(bodies):
            if body.endless.any():
                survey.scale_endless(self.payoff, bodies, seat, near.tolerance.eps if near else budget.eps, bool(near))
        value = self._scale()
        budget.tolerance = budget.at(value, max(abs(value), budget.nearby))
        self._field([body.frame.centre for body in bodies])
        budget.load, pool = ROOM * self.field.variation, Cuts.none(sum(len(body.start) for body in bodies))
        for seat, walls in enumerate(self.walls):
            found = survey.hem_in(walls, budget.for_wall / FORESIGHT)
            pool = pool.joined(*(Cuts.of_wall(bodies, seat, wall) for wall in found))
        self._scale()
        start = None if self.start is None else np.concatenate(split(bodies, np.concatenate(self.start, dtype=float)))
        self.localiser = Localiser(
            bodies, pool, start if start is not None and np.isfinite(start).all() and not near else None
        )

    def _scale(self) -> float:
        probes = [audit.spread(body, seat) for seat, body in enumerate(self.bodies)]
        return survey.scale_payoff(self.payoff, self.bodies, self.budget, [b.frame.centre for b in self.bodies], probes)

    def _cut(self, max_steps: int) -> Findings:
        localiser, budget, idle = self.localiser, self.budget, 0
        while idle < PATIENCE:
            if self.steps >= max_steps:
                return Findings()
            self.steps += 1
            new = self._ask()
            falls_short = np.any(new.is_field & (localiser.slack(new) > budget.level))  # It was made on the way.
            centre = localiser.add(new, budget.level)
            found = self._record(certificate(localiser.cuts, centre.weights, self.bodies))
            if centre.is_found and not (found and found.gap <= budget.tolerance.desired * (1 + LEVEL) / 2):
                localiser.move(centre)
                if falls_short or self._is_outgrown(found):
                    for body in self.bodies:
                        body.stretch()
                continue
            before = self.result.gap if self.result else np.inf
            if found and self._close(found):
                return Findings(solved=True)
            idle = 0 if self.result and self.result.gap < GAIN * before else idle + 1
            budget.least_load = found.load if found else 0.0
            localiser.drop(budget.is_outdated(localiser.cuts))
        return Findings(
            solved=bool(self.result and self.result.tolerance.accepts(self.result.gap, True)), at_floor=True
        )

    def _ask(self) -> Cuts:
        """Cuts through the centre, or that leave it out."""
        localiser, budget, bodies = self.localiser, self.budget, self.bodies
        is_due = localiser.slack(localiser.pool) < 0
        is_due[is_due] = ~budget.is_outdated(localiser.pool.where(is_due))
        if is_due.any():
            return localiser.withdraw(is_due)
        points, found = split(bodies, localiser.centre.point), []
        leap = max(body.frame.radius(own) * body.endless.any() for body, own in zip(bodies, points, strict=True))
        points = self._drawn_in(points, LEAP / leap) if leap > LEAP else points
        for seat, own in enumerate(points):
            if part := bodies[seat].failing(own):
                wall = self.walls[seat].separate(
                    part, own, budget.for_wall, budget.passable(self.best.gap if self.best else np.inf)
                )
                found.append(budget.noted(Cuts.of_wall(bodies, seat, wall)))
        if found:
            return found[0].joined(*found[1:])
        while (leap := leap / 2) > 1 and np.isinf(self.payoff(*points)[0]):  # An overflow, far out.
            points = self._drawn_in(points, 1 / 2)
        for body, own in zip(bodies, points, strict=True):
            body.note(np.where(body.endless, body.frame.centre, own))
        return budget.noted(self._field(points))

    def _is_outgrown(self, found: Certificate | None) -> bool:
        """Whether the answer has left an endless frame. The centre is no sign: a cone's is as far out as it may go."""
        return found is not None and any(map(Body.is_outgrown, self.bodies, split(self.bodies, found.point)))

    def _drawn_in(self, points: list[np.ndarray], share: float) -> list[np.ndarray]:
        return [b.frame.centre + share * (own - b.frame.centre) for b, own in zip(self.bodies, points, strict=True)]

    def _field(self, points: list[np.ndarray]) -> Cuts:
        self.budget.see(values := self.payoff.losses(0, *points))
        self.value = value = float(values[0])
        slopes = self.field.slopes(points, value, self.budget.for_plane)
        return Cuts.of_field(self.bodies, points, slopes, value, self.field.terms(points, value))

    def _record(self, found: Certificate | None) -> Certificate | None:
        if found is not None:
            budget = self.budget
            budget.tolerance = budget.at(max(min(self.value, found.upper), found.lower), found.terms)
            budget.load = min(ROOM * self.field.variation, found.load or np.inf)
            if self.best is None or found.gap <= self.best.gap:
                self.best = found
                self.history.append((self.steps, found.lower, found.upper))
            self.clock.text = describe("CuttingPlane", self.steps, self.best.gap, float(budget.tolerance.eps))
        return found

    def _settle(self, found: Certificate) -> Result:
        """The certificate's point as it will be answered. Any move that this takes is charged to the rival's regret."""
        points, slips, cuts = split(self.bodies, found.point), np.zeros(2), self.localiser.cuts
        normals = np.split(np.abs(cuts.normals[cuts.is_field][-RECENT:]), [len(points[0])], 1)
        for seat, (body, exact) in enumerate(zip(self.bodies, points, strict=True)):
            tries = (exact + RETREATS[:, None] * (body.frame.centre - exact)).astype(self.budget.dtype)
            inside = (own for own in tries if body.inside(own[None].astype(float))[0] and self.passes(seat, own))
            points[seat] = next(inside, body.start).astype(float)
            slips[1 - seat] = np.max(normals[seat] @ np.abs(points[seat] - exact), initial=0)
        if self.payoff.has_gradients and any(own.any() for own in self.linear):
            slips = np.maximum(slips, self._tilts(points, split(self.bodies, found.point)))
        value = float(self.payoff.losses(0, *points)[0])
        regrets = (slips + [value - found.lower, found.upper - value]) * [body.dimension > 0 for body in self.bodies]
        return Result(points, value, regrets, self._tolerance(points, value))

    def _tilts(self, points: list[np.ndarray], exact: list[np.ndarray]) -> list[float]:
        """What rounding the rival's point gives each player across its set, where its loss is `linear`."""
        found = []
        for seat, (body, after) in enumerate(zip(self.bodies, self.payoff.gradients(*points), strict=True)):
            before = self.payoff.gradients(*((exact[0], points[1]) if seat else (points[0], exact[1])))[seat]
            tilt = np.where(self.linear[seat] & ~body.endless, after - before, 0)
            found.append(float(np.linalg.norm(tilt @ body.frame.axes)) * (1 + body.frame.radius(points[seat])))
        return found

    def _tolerance(self, points: list[np.ndarray], value: float) -> Tolerance:
        return self.budget.at(value, self.field.terms(points, value))

    def _close(self, found: Certificate) -> bool:
        """Audit an answer, keep it if it is the best, and say whether it will do."""
        result, bodies = self._settle(found), self.bodies
        probes = [audit.spread(body, seat, self.walls[seat].witnesses) for seat, body in enumerate(bodies)]
        survey.scale_payoff(self.payoff, bodies, self.budget, result.points, probes)
        result = result._replace(tolerance=self._tolerance(result.points, result.value))
        allowed = ERROR_SHARE * float(result.tolerance.acceptable)
        seen = [audit.inspect(self.payoff, bodies, seat, result.points, probes[seat], allowed) for seat in (0, 1)]
        noise, gains, bulges, is_wrong = (np.array(pair) for pair in list(zip(*seen, strict=True))[:4])
        if (is_bent := bulges > allowed).any() or is_wrong.any():
            raise Stop(not_convex=is_bent.any(), bad_derivative=True, suspects=is_bent if is_bent.any() else is_wrong)
        regrets = result.regrets + 2 * noise + bulges
        if np.any(gains > regrets + allowed):  # The set goes further than its frame, or a cut is wrong.
            for body, own in zip(self.bodies, seen, strict=True):
                body.note(own.better)
            self.best = None
            return False
        result = result._replace(regrets=np.maximum(regrets, gains))
        self.result = self.result if self.result and self.result.gap < result.gap else result
        self.budget.tolerance = result.tolerance
        return bool(self.result.tolerance.accepts(self.result.gap, False))
