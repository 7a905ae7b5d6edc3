"""Finds how far each set extends, since a cut's error counts for all that way, and how much the payoff varies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from rfpjax.certify.tolerance import DEFAULT_EPS
from rfpjax.methods.cutting_plane.body import GALLOP, ROOM, RUNAWAY, Body
from rfpjax.methods.cutting_plane.budget import COARSEST, Budget
from rfpjax.methods.cutting_plane.centre import Centre, recentre
from rfpjax.methods.cutting_plane.functions import TINY, ULP, Payoff
from rfpjax.methods.cutting_plane.walls import Wall, Walls

# The most walls for each dimension.
MOST_WALLS = 30
# A wall is ignored once its error across the set has grown to the first number. Room is sought as far as the second.
STALE, FAR = 1.0, 100.0
# A corner is approached to within this share of the way.
SHORT = 0.02
# Over its first length, an endless coordinate changes the payoff by at least this many times a stated eps.
NOTICEABLE = 100


def hem_in(walls: Walls, precision: float) -> list[Wall]:
    """Walls until they hem the set in. Each is met on the ray that those before it leave most open, as a random
    one would miss a thin set's length."""
    body, found = walls.body, list[Wall]()
    for _ in range(MOST_WALLS * body.dimension):
        centre = body.frame.centre
        rays, is_closed = _rays(body, [wall for wall in found if wall.error * wall.frame.reach < STALE])
        low, high = body.chords(centre, rays, 1.0) if is_closed else body.chords(centre, rays)
        if is_closed and not body.note(*centre + low[:, None] * rays):
            break
        if not is_closed and (part := body.failing(outer := centre + high[low.argmax()] * rays[low.argmax()])):
            found.append(walls.separate(part, outer, precision, COARSEST))
    return found


def _rays(body: Body, walls: list[Wall]) -> tuple[np.ndarray, bool]:
    """(K, n) Both ways along a direction that no wall crosses, or else to the walls' centre if it is far.

    Otherwise the walls are closed, and the rays go to the corner that is opposite each.
    """
    frame, size = body.frame, body.dimension
    held = frame.axes[body.endless] / np.linalg.norm(frame.axes[body.endless], axis=1)[:, None]
    rows = np.vstack([*(wall.normal @ frame.axes for wall in walls), held, -held])
    slacks = np.array(
        [max(wall.normal @ (wall.point - frame.centre), ULP) for wall in walls] + [ULP**0.25] * 2 * len(held)
    )

    def rays(moves: np.ndarray) -> np.ndarray:
        return np.where(body.endless, 0, moves @ frame.axes.T)

    point = np.zeros(size)
    for is_centred in (False, True):
        if is_centred:
            first = Centre(point, np.eye(size), 0 * slacks, slacks)
            point = recentre(first, rows, slacks, first.axes / FAR, point, lambda _: False).point
        if np.linalg.norm(point) > ROOM:
            return rays(point[None] / np.linalg.norm(point)), False
        scaled = rows / np.maximum(slacks - rows @ point, ULP)[:, None]
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        if values[0] < ROOM**-4:
            return rays(np.outer([1, -1], vectors[:, 0])), False
    ways = -scaled[: len(walls)] @ vectors / values @ vectors.T
    lengths = 1 / np.maximum((ways @ scaled.T).max(1, initial=0), np.linalg.norm(ways, axis=1) / FAR**2)
    return rays(point + (1 - SHORT) * lengths[:, None] * ways), True


def scale_endless(payoff: Payoff, bodies: Sequence[Body], seat: int, eps: Any, is_near: bool) -> None:
    """Give each endless coordinate the length over which the payoff changes by a like amount.

    That is what is usual over a unit step. If the origin `is_near` the answer, it goes by eps, and no length grows.
    """
    body, (origin, other) = (
        bodies[seat],
        (np.where(b.endless, b.origin, b.frame.centre) for b in bodies[:: 1 - 2 * seat]),
    )
    axes = body.basis.T * (np.where(body.endless, np.linalg.norm(body.frame.axes, axis=1), 1) if is_near else 1)
    (rows,), here = np.nonzero(np.any(axes[:, body.endless] != 0, 1)), payoff.losses(seat, origin, other)[0]

    def change(moves: np.ndarray) -> np.ndarray:
        points = origin + np.vstack([moves, -moves])
        inside, changes = body.inside(points), np.zeros(len(points))
        losses = -payoff(other, points[inside]) if seat else payoff(points[inside], other)
        changes[inside] = np.nan_to_num(np.abs(losses - here), nan=1 / TINY, posinf=1 / TINY)
        return changes.reshape(2, -1).max(0)

    last, lengths = change(axes[rows]), np.ones(len(rows))
    usual = min(np.median(last[last > 0]) if last.any() else 1.0, abs(here) or np.inf)
    goal = eps / DEFAULT_EPS if is_near else max(usual, NOTICEABLE * (eps or 0))
    is_short = last < goal
    is_open = ~(is_short & is_near)
    while (is_open := is_open & np.where(is_short, GALLOP * last < goal, last > GALLOP * goal)).any():
        lengths[is_open] *= np.where(is_short, GALLOP, 1 / GALLOP)[is_open]
        last[is_open] = change(lengths[is_open, None] * axes[rows[is_open]])
        is_idle = np.abs(np.log(lengths)) > np.log(RUNAWAY)
        lengths, is_open = np.where(is_idle, 1, lengths), is_open & ~is_idle
    axes[rows] *= lengths[:, None]
    body.frame_at(origin, axes)


def scale_payoff(
    payoff: Payoff, bodies: Sequence[Body], budget: Budget, points: Sequence[np.ndarray], probes: Sequence[np.ndarray]
) -> float:
    """Tell the budget of its range over the probes, and of its change a unit step from the points. Gives it there."""
    value, budget.nearby = float(payoff.losses(0, *points)[0]), 0.0
    budget.see(payoff.losses(0, *(own[: min(map(len, probes))] for own in probes)))
    for seat, own in enumerate(points):
        moves = probes[seat] - own
        near = own + moves / np.maximum(np.abs(moves).max(1, keepdims=True), 1)
        values = payoff.losses(seat, near[bodies[seat].inside(near)], points[1 - seat]) * (-1 if seat else 1)
        budget.see(np.r_[values, value])
        budget.nearby = np.max(np.abs(values - value), initial=budget.nearby)
    return value
