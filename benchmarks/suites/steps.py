"""The time of a chain step, and the share of it that the user's `contains` and payoff take.

XLA fuses those functions into the walk, so no profile can tell them apart. A sweep is timed twice instead: as it is,
and with each function replaced by one that reads a single coordinate. A step's time includes its share of
renewing and checking the values that the sweep carries.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rfpjax as rfp
from benchmarks.games import faceted as faceted_games
from benchmarks.games.oracle import FUNCTIONS, OracleGame, hidden
from benchmarks.harness import Case, Record, Settings, side_by_side
from rfpjax import solver
from rfpjax.game import Game
from rfpjax.games import portfolio
from rfpjax.sampling.chains import Sampler
from rfpjax.sampling.noise import Noise
from rfpjax.sampling.start import Outline
from rfpjax.sampling.target import Target
from rfpjax.sampling.walks import Walkers

SWEEPS = 50
# Short enough for the chains to stay near their start. A step costs the same whether or not it is accepted.
STEP = 1e-3


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([20, 100]):
        yield Case(on_shape, {"payoff": "bilinear", "shape": "simplex", "size": size})
        yield Case(on_shape, {"payoff": "quadratic", "shape": "ball", "size": size})
    if not settings.quick:
        yield Case(on_facets, {"shape": "rotated simplex", "size": 50})
        yield Case(on_facets, {"shape": "random facets", "size": 50})
        yield Case(markowitz, {})


def on_shape(payoff: str, shape: str, size: int) -> Iterator[Record]:
    region = hidden(shape, size) if shape == "simplex" else rfp.Oracle(lambda p: p @ p <= 1, np.zeros(size))
    yield _measure(FUNCTIONS[payoff], region, region, OracleGame.draw(payoff, (shape, shape), (size, size), 0).args)


def on_facets(shape: str, size: int) -> Iterator[Record]:
    game = faceted_games.FacetedGame.draw(shape, size, 0)
    X, Y = (rfp.Oracle(faceted_games.within, np.zeros(size), args=facets) for facets in game.facets)
    yield _measure(faceted_games.payoff, X, Y, game.args)


def markowitz() -> Iterator[Record]:
    yield _measure(portfolio.risk, rfp.Simplex(len(portfolio.MEAN)), portfolio.markets(), (portfolio.MEAN,))


class _Free:
    def inside(self, point: Any) -> Any:
        return point[0] < 1e9


def _measure(payoff: Any, X: Any, Y: Any, args: Any) -> Record:
    """Metropolis steps of the second player's chains."""
    _, game, _ = solver.pose(payoff, X, Y, args, None, jax.random.key(0), rfp.Annealed(), None)
    sampler = Sampler.choose((game.X, game.Y), rfp.Metropolis())
    rival, start = (Outline.of(region).start for region in (game.X, game.Y))
    steps = STEP * jax.random.normal(jax.random.key(0), (game.Y.span, len(start)), game.dtype)
    walkers = Walkers(jnp.tile(start[:, None], sampler.chains), jnp.zeros(sampler.chains, game.dtype))

    def walk(game: Game, walkers: Walkers, steps: Any, free: bool) -> Walkers:
        player, noise = game.players[1], Noise.from_key(jax.random.key(0))
        region: Any = _Free() if free else player.region
        energy = (lambda point: point[0]) if free else (lambda point: player.loss(point, rival))
        slope = player.gradient(start, rival) if player.affine else None
        target = Target(region, energy, jnp.ones((), game.dtype), slope)

        def sweep(index: Any, walkers: Walkers) -> Walkers:
            moved = target.advance(sampler.walk, walkers, steps, noise.fork(index))
            return Walkers(moved.points, moved.energies)

        return jax.lax.fori_loop(0, SWEEPS, sweep, walkers)

    compiled = jax.jit(walk, static_argnums=3)
    calls = (lambda free=free: compiled(game, walkers, steps, free) for free in (False, True))
    real, bare = (timing["seconds"] for _, timing in side_by_side(*calls, repeats=9))
    return {"ns_a_step": 1e9 * real / (SWEEPS * len(steps) * sampler.chains), "share_of_user_code": 1 - bare / real}
