"""The state of play, and each player's view of it.

Both players' arrays are padded to one size, so that the same code serves both. Only the user's functions branch on the
seat.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from rfpjax.certify.certificate import Minorant
from rfpjax.game import Game, Pair, Player
from rfpjax.methods.chains.seats import by_seat, in_turn
from rfpjax.numerics import linalg
from rfpjax.sampling.chains import Chains, Sampler
from rfpjax.sampling.frame import Frame, Moments
from rfpjax.sampling.noise import Noise
from rfpjax.sampling.start import Outline
from rfpjax.sampling.target import Moved, Target
from rfpjax.sampling.walks import Walk, Walkers
from rfpjax.sampling.wall_frame import WhitenedWalls, along, count_walls
from rfpjax.solution import earliest
from rfpjax.tracing import over_columns

T = TypeVar("T")
# A secant spans this many standard deviations of a cloud. So long a one is blind to rounding, and stays in the set.
SECANT = 0.5


class Ensemble(NamedTuple):
    points: Pair  # the beliefs x and y, padded
    chains: tuple[Chains, Chains]  # draws of ξ and η
    frames: tuple[Frame, Frame]
    beta: Array  # (2,) each player's inverse temperature


def by_field(pair: Sequence[tuple[Any, ...]]) -> list[Any]:
    """A pair of tuples as a list of pairs."""
    return list(zip(*pair, strict=True))


def stack(pair: Sequence[T]) -> T:
    """One pytree with a leading axis for the two seats. Arrays of unequal shape are padded."""

    def join(*arrays: Array) -> Array:
        shape = [max(sizes) for sizes in zip(*(array.shape for array in arrays), strict=True)]
        return jnp.stack([linalg.pad(array, *shape) for array in arrays])

    return jax.tree.map(join, *pair)


class Match(NamedTuple):
    """A game, and the sampler that both players use."""

    game: Game
    sampler: Sampler

    @property
    def size(self) -> int:
        return max(self.game.X.layout.size, self.game.Y.layout.size)

    def unpad(self, points: Pair | Array) -> Pair:
        return points[0][: self.game.X.layout.size], points[1][: self.game.Y.layout.size]

    def each(self, function: Callable[..., T], ensemble: Ensemble, *pairs: Any) -> tuple[T, T]:
        """`function(side, *shares)` for the two seats, each with its own share of the `pairs`."""

        def visit(seat: Array, own: Array, other: Array, chains: Chains, frame: Frame, *shares: Any) -> T:
            return function(Side(self, seat, own, other, chains, frame, ensemble.beta[seat]), *shares)

        return in_turn(visit, ensemble.points, ensemble.points[::-1], ensemble.chains, ensemble.frames, *pairs)

    def branch(self, seat: Array, function: Callable[[Player], T]) -> T:
        return by_seat(seat, lambda index: function(self.game.players[index]))

    def inside(self, seat: Array, points: Array) -> Array:
        """(K,) The seat's membership test of padded points (n, K)."""
        return self.branch(seat, lambda player: over_columns(player.region.inside, _own(player, points)))

    def begin(self, key: Array) -> tuple[Ensemble, Array, Pair]:
        """An ensemble at beta = 0 whose chains have yet to mix, its status, and each set's longest chord."""
        noise = Noise.from_key(key)

        def visit(seat: Array, outline: Outline) -> tuple[Array, Chains, Frame, Array, Array]:
            chains, frame, seed = self.sampler.begin(outline, lambda p: self.inside(seat, p), noise.fork(seat))
            return seed.center, chains, frame, seed.status, seed.reach

        outlines = stack([Outline.of(player.region) for player in self.game.players])
        seats = in_turn(visit, [jax.tree.map(operator.itemgetter(seat), outlines) for seat in (0, 1)])
        points, chains, frames, statuses, reaches = by_field(seats)
        return Ensemble(points, chains, frames, jnp.zeros(2, self.game.dtype)), earliest(*statuses), reaches


def _own(player: Player, padded: Array) -> Array:
    return padded[: player.region.layout.size]


class Side(NamedTuple):
    """The ensemble as the player in one seat sees it. Points go in and come out padded."""

    match: Match
    seat: Array
    own: Array
    other: Array
    chains: Chains
    frame: Frame
    beta: Array

    def either(self, flags: Sequence[bool], yes: Callable[[], T], no: Callable[[], T]) -> T:
        """`yes()` if the seat's flag is set, and `no()` if not. When the flags agree, only one is compiled."""
        if flags[0] == flags[1]:
            return yes() if flags[0] else no()
        return by_seat(self.seat, lambda index: yes() if flags[index] else no())

    def _rival(self, player: Player) -> Array:
        return _own(self.match.game.players[1 - player.seat], self.other)

    def _columns(self, method: Callable[[Player, Array, Array], Array], points: Array) -> Array:
        def apply(player: Player) -> Array:
            result = over_columns(lambda own: method(player, own, self._rival(player)), _own(player, points))
            return result if result.ndim == 1 else linalg.pad(result, len(points))

        return self.match.branch(self.seat, apply)

    def inside(self, points: Array) -> Array:
        return self.match.inside(self.seat, points)

    def losses(self, points: Array) -> Array:
        """(K,) The loss of each point against the other player's belief."""
        return self._columns(Player.loss, points)

    def gradients(self, points: Array) -> Array:
        """(n, K) Its gradient in the point."""
        return self._columns(Player.gradient, points)

    def cross_gradients(self, points: Array) -> Array:
        """(n, K) Its gradient in the other player's belief."""
        return self._columns(Player.cross_gradient, points)

    def cross_secants(self, points: Array, moves: Array) -> Array:
        """(d, K) Its slope along each move (d, n) of that belief, from values."""

        def apply(player: Player) -> Array:
            rival, own = self.match.game.players[1 - player.seat], _own(player, points)
            steps, other = _own(rival, moves.T), self._rival(player)[:, None]
            lengths = jnp.where(over_columns(rival.region.inside, other + SECANT * steps), SECANT, -SECANT)
            moved = other + steps * lengths.astype(own.dtype)
            moved = jnp.where(over_columns(rival.region.inside, moved), moved, other)
            losses = jax.vmap(player.losses, (None, 1))(own, jnp.concatenate([other, moved], 1))
            return (losses[1:] - losses[0]) / lengths.astype(own.dtype)[:, None]

        return self.match.branch(self.seat, apply)

    def regret(self, gradient: Array, depth: Array | int = 0) -> Array:
        """The bound that a minorant at the belief proves, or infinity."""

        def prove(player: Player) -> Array:
            if (minimiser := player.region.linear_minimiser) is None:
                return jnp.full((), jnp.inf, gradient.dtype)
            return Minorant(_own(player, self.own), _own(player, gradient), depth).regret(minimiser.gap)

        return self.match.branch(self.seat, prove)

    def density(self) -> Gibbs:
        """The density ∝ exp(-beta * loss)."""
        affine = self.match.game.payoff.code.affine
        slope = self.either(affine, lambda: self.gradients(self.own[:, None])[:, 0], lambda: jnp.zeros_like(self.own))
        return Gibbs(self, slope, self.frame.plane.reduce(slope))


def _strict_loss(player: Player, other: Array, point: Array) -> Array:
    """In a game an infinite loss is a fault, not a wall."""
    loss = player.loss(point, other)
    return jnp.where(loss < jnp.inf, loss, jnp.nan)


class Gibbs(NamedTuple):
    side: Side
    slope: Array  # of an affine loss
    reduced: Array  # the same along the set. Energies taken from it are free of the rounding in the loss itself

    @property
    def beta(self) -> Array:
        return self.side.beta

    def inside(self, points: Array) -> Array:
        return self.side.inside(points)

    def energies(self, points: Array) -> Array:
        side = self.side
        affine = side.match.game.payoff.code.affine
        return side.either(
            affine, lambda: linalg.dot(self.reduced, points - side.own[:, None]), lambda: side.losses(points)
        )

    def orient(self, frame: Frame, fit: Moments) -> Frame:
        side, most = self.side, self.side.match.sampler.walls

        def measure(player: Player) -> WhitenedWalls:
            walls = WhitenedWalls.of(player.region, _own(player, frame.center), _own(player, frame.basis.T).T)
            return jax.tree.map(lambda part: linalg.pad(part, most), walls)

        guided = [count_walls(player.region) > 0 for player in side.match.game.players]
        return side.either(guided, lambda: along(side.match.branch(side.seat, measure), frame, fit), lambda: frame)

    def sweep(self, walk: Walk, walkers: Walkers, steps: Array, noise: Noise, laps: int) -> Moved:
        side = self.side

        def apply(player: Player) -> Moved:
            # The steps, which are most of the work, run at the player's own size.
            slope = _own(player, self.reduced) if player.affine else None
            energy = functools.partial(_strict_loss, player, side._rival(player))
            own_walkers = walkers._replace(points=_own(player, walkers.points))
            own_steps = steps[: max(player.region.span, 1), : player.region.layout.size]
            moved = Target(player.region, energy, side.beta, slope).advance(walk, own_walkers, own_steps, noise, laps)
            points = linalg.pad(moved.points, len(walkers.points))
            return moved._replace(points=points, outcomes=linalg.pad(moved.outcomes, len(steps)))

        moved = side.match.branch(side.seat, apply)
        affine = side.match.game.payoff.code.affine
        energies = side.either(
            affine, lambda: linalg.dot(self.reduced, moved.points - side.own[:, None]), lambda: moved.energies
        )
        return moved._replace(energies=energies)
