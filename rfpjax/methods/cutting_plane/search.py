"""The loop: ask about the centre of the cuts, cut it off, and centre again.

A field cut is deepened by a *level* just under eps. The polytope then holds the points that show a gap over the level,
so it becomes empty, and the multipliers that prove it empty are the certificate.
"""

from __future__ import annotations

import collections
from typing import Any, NamedTuple

import numpy as np

from rfpjax.certify.status import Findings
from rfpjax.certify.tolerance import CANCELLED, DEFAULT_EPS, VANISHED, Sizes, Tolerance
from rfpjax.game import Game, Request
from rfpjax.methods.cutting_plane import audit
from rfpjax.methods.cutting_plane.body import ROOM, Body
from rfpjax.methods.cutting_plane.centre import Centre, recentre
from rfpjax.methods.cutting_plane.cuts import Certificate, Cuts, certificate, shortfalls
from rfpjax.methods.cutting_plane.field import Field
from rfpjax.methods.cutting_plane.functions import ULP, Clock, Payoff, Stop
from rfpjax.methods.cutting_plane.walls import Walls
from rfpjax.sampling.noise import host_generator
from rfpjax.watching import describe

# Shares of the tolerance: the level, and the most that each player's planes, and all the walls, should be charged.
LEVEL, ERROR_SHARE = 0.6, 0.06
# Cuts that are kept for each dimension. A wall that is dropped waits in a pool, as it was dear to measure.
KEPT = 6
# The proximal term's radius in the frame, for a bounded set and for an endless one, and the first around a `start`.
RADIUS, ENDLESS_RADIUS, WARM_RADIUS = 1.0, 1.0, 0.03
# On an endless set, no point is asked about that is further out than this in the frame.
LEAP = 30.0
# The search ends after this many repairs that did not cut the gap to the second share.
PATIENCE, GAIN = 3, 0.7
# Recent cuts, whose errors show what can be reached.
RECENT = 15


class Result(NamedTuple):
    points: list[np.ndarray]
    value: float
    lower: float
    upper: float
    tolerance: Tolerance

    @property
    def gap(self) -> float:
        return self.upper - self.lower


class Search:
    def __init__(self, game: Game, request: Request, clock: Clock, place: Any) -> None:
        """`place(seat, point)` gives the point as it will be answered, or None if that is outside its set."""
        random = host_generator(request.key)
        self.request, self.clock, self.place, self.payoff = request, clock, place, Payoff(game, clock)
        self.bodies = [Body(region, game.dtype, clock, random) for region in (game.X, game.Y)]
        self.walls, self.field = [Walls(body) for body in self.bodies], Field(self.payoff, self.bodies)
        self.cuts = self.pool = Cuts.none(sum(len(body.start) for body in self.bodies))
        self.steps, self.history = 0, list[tuple[int, float, float]]()
        self.best: Certificate | None = None
        self.result: Result | None = None
        self.extremes, self.nearby, self.load = np.array([np.inf, -np.inf]), 0.0, 0.0
        self.missed: list[Any] = [collections.deque([0.0] * RECENT, RECENT) for _ in range(2)]  # by walls, by fields

    def run(self, max_steps: int) -> Findings:
        self.clock.start()
        try:
            self._survey()
            return self._cut(max_steps)
        except Stop as stop:
            return stop.findings

    def split(self, point: np.ndarray) -> list[np.ndarray]:
        pairs = zip(self.bodies, np.split(point, [len(self.bodies[0].start)]), strict=True)
        return [body.restored(own) for body, own in pairs]

    def _centres(self) -> list[np.ndarray]:
        return [body.frame.centre for body in self.bodies]

    def _value(self, points: list[np.ndarray]) -> float:
        return float(self._seen(self.payoff.losses(0, *points))[0])

    def _seen(self, values: np.ndarray) -> np.ndarray:
        self.extremes = np.array([min(self.extremes[0], values.min()), max(self.extremes[1], values.max())])
        return values

    def tolerance(self, value: float, terms: float) -> Tolerance:
        if self.request.eps is not None:
            return Tolerance.stated(np.float64(self.request.eps), self.place.dtype.type(value))
        span = max(self.extremes[1] - self.extremes[0], 0)
        rounding = ULP * max(terms, 1e-290)
        return Tolerance.default(Sizes(*np.array([terms, abs(value), span, rounding, VANISHED * self.nearby, self.nearby])), np)

    def _survey(self) -> None:
        """Find the sets' shapes, and the payoff's scale."""
        for body, name in zip(self.bodies, "XY", strict=True):
            body.begin(name)
        for seat, body in enumerate(self.bodies):
            if body.endless.any():
                self._rescale(seat)
        value = self._measure_range()
        self.aim = self.tolerance(value, max(abs(value), self.nearby))
        self._field(self._centres(), value)
        for seat, walls in enumerate(self.walls):
            found = walls.survey(self._precision())
            self.pool = self.pool.joined(*(Cuts.of_wall(self.bodies, seat, wall) for wall in found))
        self._measure_range()

    def _rescale(self, seat: int) -> None:
        body, other = self.bodies[seat], self.bodies[1 - seat].frame.centre
        origin = np.where(body.endless, body.origin, body.frame.centre)
        here = self.payoff.losses(seat, origin, other)[0]

        def change(moves: np.ndarray) -> np.ndarray:
            points = origin + np.vstack([moves, -moves])
            inside, changes = body.inside(points), np.zeros(len(points))
            values = self.payoff(*((other, points[inside]) if seat else (points[inside], other)))
            changes[inside] = np.nan_to_num(np.abs(values - (-here if seat else here)), nan=np.inf)
            return changes.reshape(2, -1).max(0)

        def unit(changes: np.ndarray) -> float:
            usual = min(np.median(changes[changes > 0]) if changes.any() else 1.0, abs(here) or np.inf, 1e100)
            return max(usual, float(self.request.eps or 0) / DEFAULT_EPS**0.5)

        body.rescale(change, unit)

    def _measure_range(self) -> float:
        """The payoff at the centres, and its range over probes."""
        probes, centres = [audit.spread(body, seat) for seat, body in enumerate(self.bodies)], self._centres()
        self._seen(self.payoff.losses(0, *probes))
        value, changes = self._value(centres), [0.0]
        for seat, own in enumerate(centres):
            moves = probes[seat] - own
            steps = moves / np.maximum(np.abs(moves).max(1, keepdims=True), 1)
            steps = steps[self.bodies[seat].inside(own + steps)]
            changes += list(np.abs(self.payoff.losses(seat, own + steps, centres[1 - seat]) - (-value if seat else value)))
        self.nearby = max(changes)
        return value

    def _precision(self) -> float:
        """For a wall, as a share of its slack at the centre. Its weight is about the payoff's rise across the set."""
        rise = max(ROOM * self.field.variation, self.load, 1e-290)
        most = DEFAULT_EPS * CANCELLED if self.request.eps is None else 1e-3
        return float(np.clip(ERROR_SHARE * self.aim.desired / rise, ULP, most))

    def _field(self, points: list[np.ndarray], value: float) -> Cuts:
        wanted = ERROR_SHARE * float(self.aim.desired)
        slopes = self.field.slopes(points, value, wanted)
        return self._noted(Cuts.of_field(self.bodies, points, slopes, value, self.field.terms(points, value)), 2 * wanted)

    def _noted(self, cut: Cuts, wanted: float) -> Cuts:
        charge = cut.whole_charges().sum()
        self.missed[int(cut.is_field[0])].append(charge if charge > wanted else 0.0)
        return cut

    def _ask(self, point: np.ndarray, origin: np.ndarray) -> Cuts:
        """Cuts that the point does not lie within."""
        is_due = (self.pool.slack(point - origin) < 0) & (self.pool.whole_charges().sum(1) <= self._coarsest()[0])
        if is_due.any():
            due, self.pool = self.pool.where(is_due), self.pool.where(~is_due)
            return due
        points, found = self.split(point), []
        leap = max(body.frame.radius(own) * body.endless.any() for body, own in zip(self.bodies, points, strict=True))
        points = self._drawn_in(points, LEAP / leap) if leap > LEAP else points
        for seat, (body, own) in enumerate(zip(self.bodies, points, strict=True)):
            if (part := body.failing(own)) is not None:
                wall = self.walls[seat].separate(part, own, self._precision())
                found.append(self._noted(Cuts.of_wall(self.bodies, seat, wall), self._precision()))
        if found:
            return found[0].joined(*found[1:])
        while np.isinf(self.payoff(*points)[0] if leap > 1 else 0) and (leap := leap / 2) > 1:  # An overflow.
            points = self._drawn_in(points, 1 / 2)
        value = self._value(points)
        for body, own in zip(self.bodies, points, strict=True):
            body.note(own)
        return self._field(points, value)

    def _drawn_in(self, points: list[np.ndarray], share: float) -> list[np.ndarray]:
        return [centre + share * (own - centre) for centre, own in zip(self._centres(), points, strict=True)]

    def _coarsest(self) -> tuple[float, float]:
        """The charges beyond which a wall, and a field cut, is worth making again."""
        wanted = self._precision(), 2 * ERROR_SHARE * float(self.aim.desired)
        return tuple(3 * max(own, sorted(missed)[RECENT // 2]) for own, missed in zip(wanted, self.missed, strict=True))  # type: ignore[return-value]

    def _cut(self, max_steps: int) -> Findings:
        bodies, origin = self.bodies, np.concatenate([body.origin for body in self.bodies])
        dimension, start = sum(body.dimension for body in bodies), self.request.start
        focus, warmth = (None, 1.0) if start is None else (np.concatenate(self.split(np.concatenate(start))), WARM_RADIUS)
        point = np.concatenate(self._centres()) if focus is None or not np.isfinite(focus).all() else focus
        centre, idle = Centre(point, _blocks([body.frame.axes for body in bodies]), np.zeros(0), np.zeros(0)), 0
        middle = point
        while self.steps < max_steps:
            self.steps += 1
            new = self._ask(centre.point, origin)
            # Whatever its error, a cut must not leave the centre inside.
            self.depths = np.r_[getattr(self, "depths", []), np.maximum(new.slack(centre.point - origin), 0) * ~new.is_field]
            cuts = self.cuts = self.cuts.joined(new)
            centre = centre._replace(weights=np.r_[centre.weights, np.zeros(len(new.values))])
            level = max(LEVEL * float(self.aim.desired), min(self.missed[1]) / 2)
            depths = self.depths + level * cuts.is_field
            radii = [warmth * (ENDLESS_RADIUS if body.endless.any() else RADIUS) for body in bodies]
            root = _blocks([body.frame.inverse / radius for body, radius in zip(bodies, radii, strict=True)])
            middle = middle if warmth < 1 else np.concatenate(self._centres())

            def is_empty(weights: np.ndarray, cuts: Cuts = cuts, depths: np.ndarray = depths) -> bool:
                return bool(shortfalls(cuts, weights, bodies).sum() < weights @ depths)

            moved = centre._replace(weights=np.ones(1), is_found=False)
            if dimension:
                moved = recentre(centre, cuts.normals, cuts.slack(centre.point - origin) - depths, root, middle, is_empty)
            found = self._record(certificate(cuts, moved.weights, bodies))
            if moved.is_found and not (found and found.gap <= self.aim.desired * (1 + LEVEL) / 2):
                if np.linalg.norm(root @ (moved.point - middle)) > ROOM:
                    warmth = min(2 * warmth, 1)
                moved = moved._replace(point=np.concatenate(self.split(moved.point)))
                is_kept = np.ones(len(cuts.values), bool)
                is_kept[np.argsort(moved.leverage[: -len(new.values)])[: max(len(is_kept) - KEPT * dimension - 8, 0)]] = False
                centre = self._keep(is_kept, moved)
                continue
            before = self.result.gap if self.result else np.inf
            if found and (findings := self._close(found)):
                return findings
            idle = 0 if self.result and self.result.gap < GAIN * before else idle + 1
            if idle >= PATIENCE:
                break
            if found:
                walls = ~cuts.is_field
                self.load = moved.weights[walls].sum() / moved.weights[~walls].sum()
            is_kept = cuts.whole_charges().sum(1) <= np.array(self._coarsest())[cuts.is_field.astype(int)]
            centre = self._keep(is_kept, centre)
        else:
            return Findings()
        return self._verdict(self.result, True) or Findings(at_floor=True)

    def _keep(self, is_kept: np.ndarray, centre: Centre) -> Centre:
        if not is_kept.all():
            if (is_pooled := ~is_kept & ~self.cuts.is_field).any():
                self.pool = self.pool.joined(self.cuts.where(is_pooled))
            self.cuts, self.depths = self.cuts.where(is_kept), self.depths[is_kept]
        return centre._replace(weights=centre.weights[is_kept])

    def _record(self, found: Certificate | None) -> Certificate | None:
        if found is not None:
            field = self.cuts.values[self.cuts.is_field]
            self.aim = self.tolerance(float(np.clip(field[-1], found.lower, max(found.upper, found.lower))), found.terms)
            if self.best is None or found.gap <= self.best.gap:
                self.best = found
                self.history.append((self.steps, found.lower, found.upper))
                self.clock.text = describe("CuttingPlane", self.steps, found.gap, float(self.aim.eps))
        return found

    def settle(self, found: Certificate) -> Result:
        """The certificate's point as it will be answered. Any move that this takes is charged to the rival's bound."""
        exact, points = self.split(found.point), []
        for seat, (own, centre) in enumerate(zip(exact, self._centres(), strict=True)):
            tries = (self.place(seat, own + share * (centre - own), self.bodies[seat]) for share in np.r_[0, 4.0 ** np.arange(-26, 1)])
            points.append(next((point for point in tries if point is not None), self.bodies[seat].start))
        value, slips = self._value(points), [0.0, 0.0]
        for seat, (old, new) in enumerate(zip(exact, points, strict=True)):
            normals = np.split(self.cuts.normals[self.cuts.is_field][-RECENT:], [len(exact[0])], 1)[seat]
            slips[seat] = float(np.max(np.abs(normals) @ np.abs(new - old), initial=0))
        tolerance = self.tolerance(value, self.field.terms(points, value))
        return Result(points, value, found.lower - slips[1], found.upper + slips[0], tolerance)

    def _close(self, found: Certificate) -> Findings | None:
        """Audit an answer, keep it if it is the best, and give the findings if they end the search."""
        result, seen = self.settle(found), []
        allowed = ERROR_SHARE * float(result.tolerance.acceptable)
        for seat, body in enumerate(self.bodies):
            probes = audit.spread(body, seat, self.walls[seat].witnesses)
            seen.append(audit.inspect(self.payoff, body, seat, result.points, probes, allowed))
        noise, gains, better, bulges, is_wrong = map(np.array, zip(*(own._replace(better=0) for own in seen), strict=True))
        regrets = np.array([result.value - result.lower, result.upper - result.value]) + 2 * noise.max()
        is_beaten, is_bent = gains > regrets + allowed, 4 * bulges > allowed
        regrets = np.maximum(regrets, gains) + 4 * bulges
        regrets = regrets * [body.dimension > 0 for body in self.bodies]
        result = result._replace(lower=result.value - regrets[0], upper=result.value + regrets[1])
        if is_bent.any() or is_wrong.any():
            self.result = result
            return Findings(not_convex=is_bent.any(), bad_derivative=True, suspects=is_bent if is_bent.any() else is_wrong)
        if is_beaten.any():
            for body, own in zip(self.bodies, seen, strict=True):
                own.better is not None and body.note(own.better)
            self.best = None
            return None
        self.aim = result.tolerance
        if self.result is None or result.gap < self.result.gap:
            self.result = result
        return self._verdict(self.result, False)

    def _verdict(self, result: Result | None, stalled: bool) -> Findings | None:
        return Findings(solved=True) if result and result.tolerance.accepts(result.gap, stalled) else None


def _blocks(matrices: list[np.ndarray]) -> np.ndarray:
    first, second = matrices
    whole = np.zeros(np.add(first.shape, second.shape))
    whole[: len(first), : first.shape[1]], whole[len(first) :, first.shape[1] :] = first, second
    return whole
