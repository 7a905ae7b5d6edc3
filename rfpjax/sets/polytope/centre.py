"""The analytic centre of a polytope whose every inequality gives way by its own rounding, and what that centre proves.

With that give, a polytope that is not empty has an interior, even if it is flat. Newton's method weighs each inequality
by its slack alone, so the units of rows and coordinates do not matter, and a limit of 1e30 has no say.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from rfpjax.sets.polytope.frames import Algebra, Ledger, frame, is_slim

# A step changes a slack by a factor of 3 to 10, and a start may be 30 orders of magnitude from the centre.
MAX_STEPS = 100
# A bolder step leaves the point so near an inequality that the next ones jam.
STEP_SHARE = 0.9
# So does a multiplier that strays further than this factor from the inverse of its slack.
STRAY = 30
# The centre is reached when a full step would change no slack or multiplier by more than this share.
SETTLED = 0.25
# A slack that is under this share of its inequality's give is being crushed between inequalities that leave no room.
CRUSHED = 1e-6
# An inequality is flat if more than this share of its slack is owed to the give.
FLAT_SHARE = 0.5
# The equalities all but fix a coordinate whose spread is under this many times what their give allows it.
DETERMINED = 4
ROUNDING_ULPS = 8
TIGHTENING_PASSES = 3


class Point(NamedTuple):
    x: Any  # (n,)
    slack: Any  # (m,) positive. It is the true slack only once a full step has been taken
    product: Any  # (m,) of slack and multiplier, which is 1 at the centre
    spread: Any  # (n,) roughly how far each coordinate can move
    motion: Any  # the largest relative change that the last step asked for


class Findings(NamedTuple):
    start: Any  # (n,) central, on the flat inequalities and strictly inside the others
    floor: Any  # (n,)
    ceiling: Any  # (n,)
    leverage: Any  # (n,) for a coordinate that equalities fix, the size at which it would matter in them. Else 0
    sound: Any  # the point was central enough to prove the rest
    flat: Any  # (m,)
    implied_slack: Any  # (m,) for a flat inequality, a proven bound on its slack anywhere in the polytope
    inset: Any  # (m,) the slack at which a flat inequality is held


class LoosenedRows(NamedTuple):
    """`rows @ x`, then `-x`, then `x`, each at most its limit. An equality is two rows."""

    algebra: Algebra
    rows: Any  # (k, n)
    limits: Any  # (m,) with m = k + 2n
    present: Any  # (m,)
    least: Any  # (n,) stands in for the size of a coordinate that can only be 0
    share: float  # of its terms, by which an inequality gives way
    ulp: float  # of the dtype in which the polytope will be used

    def room(self, x: Any) -> Any:
        xp = self.algebra.xp
        return xp.where(self.present, self.limits - xp.concatenate([self.algebra.dot(self.rows, x), -x, x]), 0)

    def swing(self, sizes: Any) -> Any:
        """The most that moves of these sizes can change each inequality."""
        xp = self.algebra.xp
        return xp.where(self.present, xp.concatenate([self.algebra.dot(abs(self.rows), sizes), sizes, sizes]), 0)

    def terms(self, x: Any, spread: Any) -> Any:
        return self.swing(abs(x) + spread + self.least) + abs(self.limits)

    @property
    def say(self) -> Any:
        """(m,) The root of each inequality's weight in the barrier. Very many bounds would crowd the centre against a
        row."""
        xp, (count, size) = self.algebra.xp, self.rows.shape
        weight = size / max(count, 1) if is_slim(count, size) else 1
        return xp.where(xp.arange(len(self.limits)) < count, weight**0.5, xp.ones_like(self.limits))

    def first(self, x: Any, spread: Any) -> Point:
        xp = self.algebra.xp
        slack = xp.where(self.present, xp.maximum(abs(self.room(x)), self.swing(spread)), 1)
        return Point(x, slack, xp.ones_like(slack), spread, xp.full((), xp.inf, x.dtype))

    def alive(self, point: Point) -> Any:
        crushed = self.present & (point.slack < CRUSHED * self.share * self.terms(point.x, 0))
        return self.algebra.xp.isfinite(point.x).all() & ~crushed.any()

    def step(self, point: Point) -> Point:
        """One primal-dual Newton step, with all changes relative to the slacks and multipliers."""
        xp = self.algebra.xp
        x, slack, product, spread, _ = point
        miss = xp.where(self.present, 1 - (self.room(x) + self.share * self.terms(x, spread)) / slack, 0)
        root = xp.sqrt(product)
        here = frame(self.algebra, self.rows, self.present * self.say * root / slack)
        taken, move = here.fit(self.say * (1 / root + root * miss))
        widening = xp.where(self.present, taken / (self.say * root) - miss, 0)
        repricing = 1 / product - 1 - widening
        primal, dual = (STEP_SHARE / xp.maximum(-change.min(), STEP_SHARE) for change in (widening, repricing))
        growth = 1 + primal * widening
        # XLA's maximum over a long array can pass over a NaN.
        motion = xp.where(xp.isfinite(move).all(), xp.maximum(abs(widening).max(), abs(repricing).max()), xp.inf)
        product = xp.clip(product * growth * (1 + dual * repricing), 1 / STRAY, STRAY)
        return Point(x - primal * move, slack * growth, product, here.spread, motion)

    def examine(self, point: Point) -> Findings:
        xp, present = self.algebra.xp, self.present
        terms = self.terms(point.x, point.spread)
        slack = xp.where(present, self.room(point.x) + self.share * terms, 1) / self.say
        here = frame(self.algebra, self.rows, present / slack)
        # Without the give, the centre would move by `-lean`, and each slack would lose the share `owed`.
        given = self.share * terms / slack
        taken, lean = here.fit(given)
        owed, even = given - taken, xp.where(present, self.say - here.fit(self.say)[0], 0)
        flat, x = owed > FLAT_SHARE * self.say, point.x - lean
        left = self.room(x) / slack
        # The arithmetic here may be no finer than the polytope's own.
        ledger = Ledger(flat, owed, even, left + float(xp.finfo(x.dtype).eps) * terms / slack)
        down, up = (xp.maximum(reach, 0) for reach in here.reach(ledger))
        implied_slack = xp.where(flat, slack * xp.maximum(here.implied_slack(ledger), 0), 0)

        # An inequality with no more slack than rounding is an equality as written. A thin band is held along its
        # middle.
        inset = xp.where(implied_slack > 4 * self.ulp * terms, xp.clip(left * slack, 0, implied_slack / 2), 0)
        start = x + here.fit(xp.where(flat, left - inset / slack, 0))[1]
        ties, sizes = flat[: len(self.rows), None] & (self.rows != 0), terms[: len(self.rows), None]
        wobble = xp.where(flat[: len(self.rows), None], abs(here.by_rows()), 0).max(0, initial=0)
        leverage = xp.where(ties, sizes / xp.where(ties, abs(self.rows), 1), xp.inf).min(0, initial=xp.inf)
        leverage = xp.where(ties.any(0) & (DETERMINED * wobble > here.spread), leverage, 0)
        central = (point.motion <= SETTLED) & (slack > 0).all() & ((even > 0) | ~present).all()
        sound = central & xp.isfinite(up + down).all()
        return Findings(start, *self.tighten(x - down, x + up), leverage, sound, flat, implied_slack, inset)

    def tighten(self, floor: Any, ceiling: Any) -> tuple[Any, Any]:
        """Shrink a finite box around the polytope by what each single inequality implies."""
        xp, rows, limits = self.algebra.xp, self.rows, self.limits[: len(self.rows)]
        lower, upper = xp.where(self.present, self.limits, xp.inf)[len(rows) :].reshape(2, -1)
        floor, ceiling = xp.maximum(floor, -lower), xp.minimum(ceiling, upper)
        for _ in range(TIGHTENING_PASSES):
            terms = rows * xp.where(rows > 0, floor, ceiling)
            rounding = ROUNDING_ULPS * self.ulp * (abs(terms).sum(1) + abs(limits))
            reach = (xp.maximum(limits - terms.sum(1), 0) + rounding)[:, None] / xp.where(rows == 0, 1, abs(rows))
            up, down = (xp.where(side, reach, xp.inf).min(0, initial=xp.inf) for side in (rows > 0, rows < 0))
            floor, ceiling = xp.maximum(floor, ceiling - down), xp.minimum(ceiling, floor + up)
        return floor, ceiling
