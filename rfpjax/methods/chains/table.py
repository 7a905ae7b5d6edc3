"""The state of play: each player's belief and chains, at one inverse temperature."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.game import Game, Player
from rfpjax.methods.base import Pair
from rfpjax.sampling.chains import Chains, Mixing, Sampler
from rfpjax.sampling.noise import Noise
from rfpjax.sampling.walks import Target
from rfpjax.solution import earliest


class Table(NamedTuple):
    points: Pair  # x and y
    chains: tuple[Chains, Chains]  # draws of ξ and η
    beta: Array


class Side(NamedTuple):
    """The table as one player sees it."""

    player: Player
    sampler: Sampler
    chains: Chains
    own: Array
    other: Array
    beta: Array

    @property
    def target(self) -> Target:
        """The density ∝ exp(-beta * loss(·, other))."""
        slope = self.player.gradient(self.own, self.other) if self.player.affine else None
        return Target(self.player.region, lambda point: self.player.loss(point, self.other), self.beta, slope)

    def levels(self, other: Array) -> Array:
        """(K,) The chains' losses against `other`, up to a constant."""
        if not self.player.affine:
            losses = self.player.losses(self.chains.points, other)
            return losses - losses[0]
        # Differences of an affine loss come from its slope, free of the rounding in the loss itself.
        slope = self.chains.frame.plane.reduce(self.player.gradient(self.own, other))
        return jnp.sum(slope[:, None] * (self.chains.points - self.chains.frame.center[:, None]), 0)


@dataclasses.dataclass(frozen=True)
class Match:
    """A game with a sampler for each player."""

    game: Game
    samplers: tuple[Sampler, Sampler]

    def sides(self, table: Table) -> tuple[Side, Side]:
        x, y = (
            Side(player, self.samplers[i], table.chains[i], table.points[i], table.points[1 - i], table.beta)
            for i, player in enumerate(self.game.players)
        )
        return x, y

    def begin(self, key: Array) -> tuple[Table, Array, Array]:
        """A table at beta = 0 whose chains have yet to mix, its status, and each set's longest chord."""
        noise = Noise.from_key(key)
        chains, statuses, reaches, points = [], [], [], []
        for player, sampler in zip(self.game.players, self.samplers, strict=True):
            cloud, status, reach = sampler.begin(player.region, noise.fork(player.seat))
            # The stated start may be on the boundary, where the payoff need not be finite.
            mean = cloud.frame.plane.restore(cloud.points.mean(1, keepdims=True))[:, 0]
            points.append(jnp.where(player.region.inside(mean), mean, cloud.points[:, 0]))
            chains.append(cloud)
            statuses.append(status)
            reaches.append(reach)
        table = Table((points[0], points[1]), (chains[0], chains[1]), jnp.zeros((), self.game.dtype))
        return table, earliest(*statuses), jnp.stack(reaches)

    def mix(self, table: Table, memory: Array | float, active: Array) -> tuple[Table, tuple[Mixing, Mixing]]:
        x, y = self.sides(table)
        first, first_mixing = x.sampler.mix(x.target, x.chains, memory, active)
        second, second_mixing = y.sampler.mix(y.target, y.chains, memory, active)
        return table._replace(chains=(first, second)), (first_mixing, second_mixing)
