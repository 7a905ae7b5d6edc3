"""What both methods on treeplexes share: each player's gains, and the proof."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rfpjax.certify.certificate import Certificate, Minorant, certify
from rfpjax.game import Game, Pair, Player, Request
from rfpjax.numerics import linalg
from rfpjax.numerics.reductions import long_total
from rfpjax.numerics.sequences import Sequences


class Side(NamedTuple):
    player: Player
    tree: Sequences

    def gains(self, other: Array) -> Array:
        """Of each sequence, against the rival's realisation plan."""
        return -self.player.gradient(jnp.zeros(len(self.tree), other.dtype), other)

    def uniform(self) -> Array:
        return self.tree.normalised(jnp.ones(len(self.tree), self.player.payoff.code.dtype))


def sides_of(game: Game) -> tuple[Side, Side]:
    x, y = (Side(player, player.region.sequences) for player in game.players)  # type: ignore[arg-type]
    return x, y


def prove(game: Game, request: Request, points: Pair, extremes: Array) -> tuple[Certificate, Array]:
    """A best response is one pass, so every gap is proven."""
    proofs, slip = [], jnp.zeros((), game.dtype)
    for side, own, other in zip(sides_of(game), points, points[::-1], strict=True):
        gains, minimiser = side.gains(other), side.player.region.linear_minimiser
        assert minimiser is not None
        proofs.append(Minorant(own, -gains).regret(minimiser.gap))
        # Each level rounds once, in the plan and in the response.
        slip += linalg.ulp(own) * (1 + side.tree.depth**0.5) * long_total(jnp.abs(gains) * own)
    here = game.payoff.unshifted(*points)
    extremes = jnp.stack([jnp.fmin(extremes[0], here - proofs[0]), jnp.fmax(extremes[1], here + proofs[1])])
    return certify(game, request, points, extremes, jnp.stack(proofs), jnp.full(2, jnp.inf, game.dtype), slip, True)
