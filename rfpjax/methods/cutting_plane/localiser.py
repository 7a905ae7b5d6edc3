"""The polytope of the cuts, and its centre."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rfpjax.methods.cutting_plane.body import ROOM, Body
from rfpjax.methods.cutting_plane.centre import Centre, recentre
from rfpjax.methods.cutting_plane.cuts import Cuts, shortfalls

# Cuts that are kept for each dimension, and beyond those.
KEPT, SPARE = 6, 8
# The proximal term's radius in the frame, for a bounded set and for an endless one. Around a `start` it is the third
# share of that at first.
RADIUS, ENDLESS_RADIUS, WARM = 0.2, 0.5, 0.05


class Localiser:
    def __init__(self, bodies: Sequence[Body], pool: Cuts, start: np.ndarray | None) -> None:
        """`pool` holds walls that are not in the polytope now. They were dear to measure, so none is thrown away."""
        self.bodies, self.pool, self.cuts = bodies, pool, Cuts.none(pool.normals.shape[1])
        self.origin = np.concatenate([body.origin for body in bodies])
        self._start, self._share = start, 1.0 if start is None else WARM
        self._depths = np.zeros(0)  # by which each wall is moved in, so as not to leave its own centre inside
        self.centre = Centre(self._focus(), _blocks([body.frame.axes for body in bodies]), np.zeros(0), np.zeros(0))

    def _focus(self) -> np.ndarray:
        if self._start is not None and self._share < 1:
            return self._start
        return np.concatenate([np.where(body.endless, body.origin, body.frame.centre) for body in self.bodies])

    def slack(self, cuts: Cuts) -> np.ndarray:
        return cuts.slack(self.centre.point - self.origin)

    def withdraw(self, chosen: np.ndarray) -> Cuts:
        found, self.pool = self.pool.where(chosen), self.pool.where(~chosen)
        return found

    def add(self, new: Cuts, level: float) -> Centre:
        """The centre with the new cuts. If it is not found, its weights are those that came nearest to a proof."""
        self._depths = np.r_[self._depths, np.maximum(self.slack(new), 0) * ~new.is_field]
        self.centre = self.centre._replace(weights=np.r_[self.centre.weights, np.zeros(len(new.values))])
        cuts = self.cuts = self.cuts.joined(new)
        radii = [self._share * (ENDLESS_RADIUS if body.endless.any() else RADIUS) for body in self.bodies]
        root = _blocks([body.frame.inverse / radius for body, radius in zip(self.bodies, radii, strict=True)])
        depths, focus = self._depths + level * cuts.is_field, self._focus()
        if not len(root):
            return self.centre._replace(weights=np.ones(len(depths)), is_found=False)

        def is_empty(weights: np.ndarray) -> bool:
            return bool(shortfalls(cuts, weights, self.bodies).sum() < weights @ depths)

        found = recentre(self.centre, cuts.normals, self.slack(cuts) - depths, root, focus, is_empty)
        if np.linalg.norm(root @ (found.point - focus)) > ROOM * len(root) ** 0.5:
            self._share = min(2 * self._share, 1)
        return found

    def move(self, centre: Centre) -> None:
        """Go to a new centre, and drop the cuts that shape the polytope least."""
        extra = len(centre.weights) - KEPT * centre.axes.shape[1] - SPARE
        is_spent = np.zeros(len(centre.weights), bool)
        is_spent[np.argsort(np.where(self.centre.weights > 0, centre.leverage, np.inf))[: max(extra, 0)]] = True
        self.centre = centre._replace(point=np.concatenate(split(self.bodies, centre.point)))
        self.drop(is_spent)

    def drop(self, chosen: np.ndarray) -> None:
        if (is_pooled := chosen & ~self.cuts.is_field).any():
            self.pool = self.pool.joined(self.cuts.where(is_pooled))
        if chosen.any():
            self.cuts, self._depths = self.cuts.where(~chosen), self._depths[~chosen]
            self.centre = self.centre._replace(weights=self.centre.weights[~chosen])


def split(bodies: Sequence[Body], point: np.ndarray) -> list[np.ndarray]:
    """x and y, each on its equalities."""
    return [body.restored(own) for body, own in zip(bodies, np.split(point, [len(bodies[0].start)]), strict=True)]


def _blocks(matrices: list[np.ndarray]) -> np.ndarray:
    first, second = matrices
    whole = np.zeros(np.add(first.shape, second.shape))
    whole[: len(first), : first.shape[1]], whole[len(first) :, first.shape[1] :] = first, second
    return whole
