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


def _careful_gains(game: Game, side: Side, other: Array) -> tuple[Array, Array]:
    """And the size of their terms."""
    if game.form != "sparse":
        return (gains := side.gains(other)), jnp.abs(gains)
    matrix, b, c = game.sparse_coefficients()
    product, sizes = (matrix.T if side.player.seat else matrix).carefully(other)
    own = c if side.player.seat else b
    return (product + own) * (1 if side.player.seat else -1), sizes + jnp.abs(own)


def prove(game: Game, request: Request, points: Pair, extremes: Array) -> tuple[Certificate, Array]:
    """A best response is one pass, so every gap is proven. Its gains are rounded up, and the plan's own down."""
    proofs, values = [], []
    for side, own, other in zip(sides_of(game), points, points[::-1], strict=True):
        gains, sizes = _careful_gains(game, side, other)
        # The data and each product round once, and so does each level of the plan and of the response.
        blur = linalg.ulp(own) * (2 + side.tree.depth**0.5) * sizes
        minorant = Minorant(own, -gains - blur, 2 * long_total(blur * own))
        proofs.append(minorant.regret(side.player.region.linear_minimiser.gap))  # type: ignore[union-attr]
        values.append(-long_total(gains * own))
    here = game.payoff.unshifted(*points)
    extremes = jnp.stack([jnp.fmin(extremes[0], here - proofs[0]), jnp.fmax(extremes[1], here + proofs[1])])
    # The bounds are stated from the payoff's own value, whose sums may have lost more.
    slip = jnp.abs(here - values[0] - game.sparse_coefficients()[2] @ points[1]) if game.form == "sparse" else 0
    return certify(game, request, points, extremes, jnp.stack(proofs), jnp.full(2, jnp.inf, game.dtype), slip, True)
