"""Algorithm 1 of Elbassioni, Makino, Mehlhorn and Ramezani: randomized fictitious play."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rfpjax.certify import tolerance
from rfpjax.game import Game, Request, positive
from rfpjax.methods.base import require_counts
from rfpjax.methods.chains import referee as referees
from rfpjax.methods.chains.ensemble import Ensemble, Match, Side
from rfpjax.methods.chains.referee import Referee
from rfpjax.methods.chains.rounds import RoundMethod
from rfpjax.numerics import linalg
from rfpjax.numerics.pytree import select
from rfpjax.sampling.chains import Chains
from rfpjax.solution import Solution

# Rounds in one `lax.scan`. Reading the gap between two blocks costs about a tenth as much.
BLOCK = 256
# The theorem's count is astronomical at a small eps, so a run that may stop early is capped here.
DEFAULT_MAX_ROUNDS = 1_000_000
LARGEST_COUNT = 2**31 - 2 * BLOCK
# A chain has forgotten its last draw after about this many sweeps.
SWEEPS_BETWEEN_DRAWS = 8
RECORDS_PER_DOUBLING = 8


def theorem_rounds(eps: float, dimension: int, *, width: float = 1.0, volume: float = 0.5) -> int:
    """The rounds of Algorithm 1 after which Lemmas 3 and 4 bound the gap by `eps`, with probability 1/2 or more.

    Args:
        eps: The gap, in the payoff's units.
        dimension: m + n, the two sets' dimensions together.
        width: ρ, a bound on the payoff's absolute value.
        volume: The volume of X × Y. Rescaling the sets does not change the algorithm, so the default always holds.

    >>> theorem_rounds(0.1, 4)
    27335
    """
    for name, number in (("eps", eps), ("dimension", dimension), ("width", width), ("volume", volume)):
        positive(number, name, np.dtype(float))
    return math.ceil(_rounds(np, min(float(eps) / float(width), 1.0), dimension, volume))


def _rounds(xp: Any, epsilon: Any, dimension: Any, volume: float) -> Any:
    if volume <= 0.5:
        return 12 * (dimension * xp.log(25 / epsilon) - math.log(volume)) / epsilon**2
    excess = math.log(2 * volume)
    alpha = xp.maximum(4 * (math.log(2) + dimension * xp.log(24 / epsilon)), 2 * xp.sqrt(dimension * excess))
    return 6 * (alpha + excess) / epsilon**2


def paper_schedule(t: Array, epsilon: Array) -> Array:
    return epsilon * t / 2


class _State(NamedTuple):
    ensemble: Ensemble
    referee: Referee
    t: Array  # rounds played
    width: Array  # ρ
    total: Array  # rounds to play


@dataclasses.dataclass(frozen=True, kw_only=True)
class FictitiousPlay(RoundMethod):
    """The paper's Algorithm 1. It needs about ρ²(m + n)/eps² rounds, so give it a coarse `eps`.

    Args:
        width: ρ, a bound on |F| after any constant shift. Left out, it is the range of F over uniform draws.
        rounds: How many rounds to play. Left out, it is `theorem_rounds`, capped at a million under `early_stop`.
        draws: Draws averaged in each round. 1 is the paper's algorithm, and many approach the centroid method.
        early_stop: Whether to stop as soon as the gap is within `eps`.
        schedule: A function of the round t and ε = eps/ρ that replaces the paper's inverse temperature εt/2.
        walk, chains, max_steps, derivative_sweeps: As for `Annealed`.
    """

    width: float | None = None
    rounds: int | None = None
    draws: int = 1
    early_stop: bool = True
    schedule: Callable[[Array, Array], Array] = paper_schedule

    def __post_init__(self) -> None:
        super().__post_init__()
        require_counts(self, "rounds", "draws")
        if self.width is not None:
            object.__setattr__(self, "width", float(positive(self.width, "width", np.dtype(float))))

    def refusal(self, game: Game, request: Request) -> str | None:
        if request.temperature is not None:
            return "FictitiousPlay sets its own temperature each round. Use rfp.Annealed() with temperature."
        return super().refusal(game, request)

    def match(self, game: Game) -> Match:
        sampler = super().match(game).sampler
        return Match(game, sampler._replace(chains=max(sampler.chains, self.draws)))

    def begin(self, match: Match, request: Request) -> _State:
        records = RECORDS_PER_DOUBLING * math.ceil(math.log2(LARGEST_COUNT / BLOCK))
        ensemble, referee = referees.begin(match, request, records)
        return _State(ensemble, referee, jnp.int32(0), jnp.ones((), match.game.dtype), jnp.int32(1))

    def play(self, match: Match, request: Request, state: _State) -> _State:
        def due(state: _State) -> Array:
            referee = state.referee
            return referee.running & request.allows(state.t, referee.best.gap, referee.eps)

        return lax.while_loop(due, lambda state: self._block(match, request, state), state)

    def finish(self, game: Game, request: Request, state: _State, confirms: bool = True) -> Solution:
        return referees.finish(game, request, state.ensemble, state.referee, state.t, confirms)

    def _play_block(self, match: Match, state: _State, epsilon: Array, last: Array) -> tuple[Ensemble, Array]:
        """Algorithm 1, from round `state.t` up to round `last` or for one block."""

        def beta(t: Array) -> Array:
            return jnp.full(2, self.schedule(t.astype(epsilon.dtype), epsilon) / state.width, epsilon.dtype)

        def play_round(ensemble: Ensemble, t: Array) -> tuple[Ensemble, None]:
            # ξ has density ∝ exp(-εt F(ξ, y)/2ρ), and η has density ∝ exp(+εt F(x, η)/2ρ).
            (xi, x_chains), (eta, y_chains) = match.each(lambda s: self._draw(s, t), ensemble._replace(beta=beta(t)))
            x, y = ensemble.points
            x, y = x + (xi - x) / (t + 1).astype(x.dtype), y + (eta - y) / (t + 1).astype(y.dtype)
            return select(
                t < last, Ensemble((x, y), (x_chains, y_chains), ensemble.frames, beta(t + 1)), ensemble
            ), None

        ensemble, _ = lax.scan(play_round, state.ensemble, state.t + jnp.arange(BLOCK, dtype=jnp.int32))
        return ensemble, jnp.clip(last, state.t, state.t + BLOCK)

    def _draw(self, side: Side, t: Array) -> tuple[Array, Chains]:
        """Advance the warm chains, and read the ones whose turn it is."""
        sampler, density = side.match.sampler, side.density()
        turns = sampler.chains // self.draws
        chains = side.chains._replace(energies=density.energies(side.chains.points))
        sweeps = math.ceil(SWEEPS_BETWEEN_DRAWS / turns)
        chains = lax.fori_loop(0, sweeps, lambda _, chains: sampler.sweep(density, side.frame, chains)[0], chains)
        return lax.dynamic_slice_in_dim(chains.points, t % turns * self.draws, self.draws, 1).mean(1), chains

    def _block(self, match: Match, request: Request, state: _State) -> _State:
        """Read the gap, then play a block of rounds."""
        at_end = state.t >= state.total
        ensemble, referee, check = referees.check(
            match, request, state.ensemble, state.referee, at_end | self.early_stop
        )
        slot = jnp.floor(RECORDS_PER_DOUBLING * jnp.log2(jnp.maximum(state.t / BLOCK, 1))).astype(jnp.int32)
        referee = referee._replace(history=referee.history.record(slot, state.t, *check.answer.bounds))
        referee = referees.stop(referee, at_end, solved=referee.confirmed > 0)
        if not self.early_stop:
            referee = referee._replace(best=select(at_end, check.answer, referee.best))

        # The width and eps are fixed by the first reading, so that the schedule is one straight line.
        seen = jnp.maximum(referee.payoff_range, linalg.tiny(state.width))
        width = jnp.where(state.t == 0, self.width or seen, state.width)
        epsilon = jnp.minimum(tolerance.loosest(request, width) / width, 1)
        dimension = ensemble.frames[0].dimension + ensemble.frames[1].dimension
        cap = DEFAULT_MAX_ROUNDS if self.early_stop else LARGEST_COUNT
        count = jnp.ceil(jnp.minimum(_rounds(jnp, epsilon, dimension, 0.5), cap)).astype(jnp.int32)
        state = _State(
            ensemble,
            referee,
            state.t,
            width,
            count if self.rounds is None else jnp.int32(min(self.rounds, LARGEST_COUNT)),
        )

        played, t = self._play_block(
            match, state, epsilon, jnp.where(referee.running & ~referee.confirming, state.total, 0)
        )
        return state._replace(ensemble=_keep_inside(match, played, ensemble), t=t)


def _keep_inside(match: Match, played: Ensemble, before: Ensemble) -> Ensemble:
    """A mean of draws is in its set, but its rounding may not be."""

    def checked(side: Side, fallback: Array) -> Array:
        point = side.frame.plane.restore(side.own[:, None])
        return jnp.where(side.inside(point), point[:, 0], fallback)

    return played._replace(points=match.each(checked, played, before.points))
