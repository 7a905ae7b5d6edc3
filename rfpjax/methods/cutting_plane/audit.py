"""Tests by values what the bounds assume: convex sets, convex losses, true gradients, and little noise."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rfpjax.methods.cutting_plane.body import GALLOP, RUNAWAY, Body
from rfpjax.methods.cutting_plane.functions import TINY, Payoff, Stop

Loss = Callable[[np.ndarray], np.ndarray]
# Random rays, and as many landmarks, that give the probes; chords between those; and lines searched for noise.
RAYS, CHORDS, LINES = 8, 192, 3
# Probes are drawn in by this share, so that a test whose boundary is blurred by less is not called dented.
DRAWN_IN = 0.03
# Shares of a line at which noise is sought. Over so short a way, a bend is a small part of that over the whole.
NEAR = np.r_[0, 0.05 * 2.3 ** -np.arange(28.0)[::-1]]
# A bend, or a gradient's error, counts once it is this many times the noise.
MARGIN = 16.0
# Shares of a line over which gradients are compared with values.
STEPS = (0.3, 1e-2, 1e-4)


class Seen(NamedTuple):
    noise: float  # in the loss near the answer
    gain: float  # the most that the player is seen to gain by moving alone
    bulge: float  # what the loss's rise above its chords, beyond the noise, can cost
    bad_derivative: bool
    better: np.ndarray  # the point of that gain


def spread(body: Body, seat: int, others: Sequence[np.ndarray] = ()) -> np.ndarray:
    """(K, n) Probes across the set. It stops the search if a chord between them, or the `others`, leaves the set."""
    centre, ends = body.frame.centre, body.probes(RAYS)
    if len(others):
        ends = np.vstack([ends, np.array(others)[body.inside(np.array(others))]])
    probes = centre + (1 - DRAWN_IN) * (ends - centre)
    points = probes
    if body.dimension and not all(part.is_convex for part in body.parts):
        first, second = probes[body.random.integers(len(probes), size=(2, CHORDS))]
        points = np.vstack([probes, first + body.random.uniform(0.2, 0.8, (CHORDS, 1)) * (second - first)])
    if not body.inside(points).all():
        raise Stop(not_convex=True, suspects=np.arange(2) == seat)
    return probes


def inspect(
    payoff: Payoff, bodies: Sequence[Body], seat: int, points: Sequence[np.ndarray], probes: np.ndarray, allowed: float
) -> Seen:
    """`allowed` is an error across the set that is too small to matter."""
    own, other, body, is_alone = points[seat], points[1 - seat], bodies[seat], not bodies[1 - seat].dimension
    if not body.dimension:
        return Seen(0.0, 0.0, 0.0, False, own)
    seen: list[tuple[float, np.ndarray]] = []

    def loss(rows: np.ndarray) -> np.ndarray:
        """NaN outside the set."""
        found, inside = np.full(len(rows), np.nan), body.inside(rows)
        found[inside] = payoff.losses(seat, rows[inside], other)
        seen.extend([(np.nanmin(found), rows[np.nanargmin(found)])] if inside.any() else [])
        return found

    here, ends = loss(own[None])[0], probes[: 2 * LINES].reshape(2, LINES, -1)
    rounding = payoff.ulp * float(np.nanmax(np.abs(loss(probes))))
    noise = max(payoff.ulp * abs(here), *(_noise(loss, own, end) for end in ends[0]))
    bulge, is_wrong = 0.0, False
    if not payoff.affine[seat]:
        blur = MARGIN * max(noise, rounding, *(_noise(loss, *pair) for pair in zip(*ends, strict=True)))
        way, chord = _least_curved(loss, body, (own + body.frame.centre) / 2)
        starts, stops = np.vstack([np.tile(own, (len(probes), 1)), np.roll(probes, 1, 0), chord[:1]]), [probes, probes]
        bulge = max(_bulge(loss, starts, np.vstack([*stops, chord[1:]])) - blur, 0)
        if body.endless.any():
            for move in np.outer([1, -1], np.where(body.endless, way, 0)):
                known = len(seen)
                # Against a rival who is only nearly right, a linear loss always falls without end.
                if _follow(loss, own, move, blur) and not is_alone:
                    del seen[known:]
        if payoff.has_gradients:

            def gradient(point: np.ndarray) -> np.ndarray:
                return payoff.gradients(*((other, point) if seat else (point, other)))[seat]

            lines = [(own, end) for end in probes[:RAYS]] + [(end, own) for end in probes[:LINES]]
            is_wrong = any(_disagrees(loss, gradient, start, end, allowed, blur) for start, end in lines)
    least, better = min(seen, key=lambda pair: pair[0])
    return Seen(noise, here - least, 4 * bulge, is_wrong, better)


def _noise(loss: Loss, start: np.ndarray, end: np.ndarray) -> float:
    """The most that a value is above the chord of its neighbours. Neither a bend nor a kink of a convex loss shows."""
    values = loss(start + NEAR[:, None] * (end - start))
    share = (NEAR[1:-1] - NEAR[:-2]) / (NEAR[2:] - NEAR[:-2])
    return float(np.fmax.reduce(values[1:-1] - values[:-2] - share * (values[2:] - values[:-2]), initial=0))


def _bulge(loss: Loss, starts: np.ndarray, stops: np.ndarray) -> float:
    rows = starts + np.linspace(0, 1, 5)[:, None, None] * (stops - starts)
    values = loss(rows.reshape(-1, starts.shape[1])).reshape(5, -1)
    bulges = np.vstack([values[1:4] - (values[:3] + values[2:]) / 2, values[2] - (values[0] + values[4]) / 2])
    return float(np.fmax.reduce(bulges, None, initial=0))


def _least_curved(loss: Loss, body: Body, base: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """That direction, by second differences, and the ends (2, n) of its chord. Random ones miss one bad way in 40."""
    axes = body.frame.axes.T
    steps = axes * body.chords(base, axes, 1.0)[0][:, None] * 0.45
    middle, singles, hessian = loss(base[None])[0], loss(base + steps), np.zeros((len(axes), len(axes)))
    for i, step in enumerate(steps):
        hessian[i, : i + 1] = loss(base + step + steps[: i + 1]) - singles[i] - singles[: i + 1] + middle
    way = np.linalg.eigh(np.nan_to_num(hessian))[1][:, 0] @ steps
    way /= max(np.linalg.norm(body.frame.inverse @ way), TINY)
    rays = np.array([way, -way])
    return way, base + (1 - DRAWN_IN) * rays * body.chords(base, rays, 2.0)[0][:, None]


def _follow(loss: Loss, own: np.ndarray, way: np.ndarray, blur: float) -> bool:
    """Go out along a valley, which may fall too slowly for any stencil to show. True if the loss never rose."""
    length, last = 1.0, loss(own[None])[0]
    while length < RUNAWAY**0.5 and (new := loss((own + length * way)[None])[0]) <= last + blur * length:
        length, last = GALLOP * length, new
    return length >= RUNAWAY**0.5


def _disagrees(loss: Loss, gradient: Loss, start: np.ndarray, end: np.ndarray, allowed: float, blur: float) -> bool:
    """For a convex f, g(a) · d ≤ f(a + d) - f(a) ≤ g(a + d) · d."""
    for share in STEPS:
        ends = start + np.array([[share], [2 * share]]) * (end - start)
        rise, move = np.diff(loss(ends))[0], ends[1] - ends[0]
        if np.isfinite(rise):
            low, high = (gradient(point) @ move for point in ends)
            if max(low - rise, rise - high) > share * allowed + blur:
                return True
    return False
