"""Randomized fictitious play for matrix games, after Grigoriadis and Khachiyan: one row and one column a round."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rfpjax.certify import tolerance
from rfpjax.certify.certificate import Answer
from rfpjax.certify.status import Findings, conclude
from rfpjax.certify.tolerance import Sizes, Tolerance
from rfpjax.game import Game, Pair, Request
from rfpjax.methods.base import Method, Run, Surrogate, require_counts
from rfpjax.methods.interior.matrix import game as matrices
from rfpjax.methods.interior.matrix.twins import evened
from rfpjax.methods.interior.routes import is_matrix_game
from rfpjax.numerics import linalg
from rfpjax.sampling.noise import Noise
from rfpjax.solution import RUNNING, History, Solution

# Rounds between readings of the gap. Summing a block on its own also keeps rounding from growing with the rounds.
BLOCK = 128
RECORDS_PER_DOUBLING = 4


class _Tally(NamedTuple):
    """One player's side of the play so far."""

    counts: Array  # how often each strategy was played
    losses: Array  # what each would have lost in all, against the other's plays
    terms: Array  # the same with every entry made positive, where the default eps needs it


class _State(NamedTuple):
    tallies: tuple[_Tally, _Tally]
    extremes: Array  # (2,) the least and greatest entry read, less the first entry
    rounds: Array
    status: Array
    history: History


@dataclasses.dataclass(frozen=True, kw_only=True)
class GrigoriadisKhachiyan(Method):
    """For matrix games too large to store or factorise. A round costs O(m + n), and the bounds are proven.

    It needs up to about 2 log(mn) (range/eps)² rounds, so give it a coarse `eps`.

    Args:
        max_rounds: The most rounds before the status is `MAX_ITERATIONS`.
    """

    max_rounds: int = 1_000_000
    chaotic = True

    def __post_init__(self) -> None:
        require_counts(self, "max_rounds")

    def refusal(self, game: Game, request: Request) -> str | None:
        if game.form != "entries" and not is_matrix_game(game):
            return "GrigoriadisKhachiyan solves matrix games: use rfp.solve_matrix, or a Bilinear on two simplices."
        if request.temperature is not None:
            return "GrigoriadisKhachiyan sets its own temperature each round. Use rfp.Barrier() with temperature."
        return None

    def rigid(self, game: Game) -> Any:
        return game.payoff if game.form == "entries" else ()

    def footprint(self, game: Game) -> int:
        rows, columns = game.X.layout.size, game.Y.layout.size
        return 16 * (rows + columns) + (0 if game.form == "entries" else 2 * rows * columns)

    def is_slow(self, game: Game) -> bool:
        return True

    def surrogate(self, game: Game, request: Request, solution: Solution, memory: Pair) -> Surrogate:
        if game.form == "entries":
            return lambda *_: (solution.x, solution.y, solution.value)
        return matrices.surrogate(game, request, solution, memory)

    def run(self, game: Game, request: Request) -> Run:
        row, column = _readers(game)
        sizes, noise, origin = (
            (game.X.layout.size, game.Y.layout.size),
            Noise.from_key(request.key),
            row(jnp.int32(0))[0],
        )
        log_size = math.log(max(sizes[0] * sizes[1], 2))

        def rate(extremes: Array) -> Array:
            """The inverse temperature's growth a round: the best for eps, or for the round limit if that is nearer."""
            span = jnp.maximum(extremes[1] - extremes[0], linalg.tiny(extremes))
            return (
                jnp.maximum(2 * tolerance.loosest(request, span) / span, 2 * (log_size / self.max_rounds) ** 0.5) / span
            )

        def block(state: _State) -> _State:
            def play(carry: tuple[Any, Array], draws: tuple[Array, Array]) -> tuple[tuple[Any, Array], None]:
                (x, y), extremes = carry
                variates, live = draws
                # Each player draws a strategy with probability ∝ exp(-rate * its total loss so far).
                i, j = (
                    _draw(rate(extremes) * (old.losses + new.losses), u)
                    for old, new, u in zip(state.tallies, (x, y), variates, strict=True)
                )
                across, down = row(i) - origin, column(j) - origin
                terms = x.terms + live * jnp.abs(down + origin) if request.eps is None else x.terms
                x = _Tally(x.counts.at[i].add(live), x.losses + live * down, terms)
                y = _Tally(y.counts.at[j].add(live), y.losses - live * across, y.terms)
                seen = jnp.concatenate([across, down, extremes])
                return ((x, y), jnp.stack([seen.min(), seen.max()])), None

            variates = noise.fork(state.rounds).uniform((BLOCK, 2), game.dtype)
            live = (jnp.arange(BLOCK) < self.max_rounds - state.rounds).astype(jnp.int32)
            (fresh, extremes), _ = lax.scan(play, (blank, state.extremes), (variates, live))
            rounds = state.rounds + live.sum(dtype=jnp.int32)
            state = state._replace(
                tallies=jax.tree.map(jnp.add, state.tallies, fresh), extremes=extremes, rounds=rounds
            )
            answer = _answer(state, origin)
            solved = _tolerance(request, state, answer).accepts(answer.gap, False)
            ended = rounds >= self.max_rounds
            status = Findings(non_finite=~jnp.isfinite(answer.gap), solved=solved, ended=ended).status
            slot = jnp.floor(RECORDS_PER_DOUBLING * jnp.log2(rounds.astype(game.dtype) / BLOCK)).astype(jnp.int32)
            return state._replace(status=status, history=state.history.record(slot, rounds, *answer.bounds))

        blank = tuple(_Tally(jnp.zeros(size, jnp.int32), *[jnp.zeros(size, game.dtype)] * 2) for size in sizes)
        records = 1 + RECORDS_PER_DOUBLING * math.ceil(math.log2(max(self.max_rounds / BLOCK, 1)))
        start = _State(
            (blank[0], blank[1]),
            jnp.zeros(2, game.dtype),
            jnp.int32(0),
            request.fault(),
            History.empty(records, game.dtype),
        )
        end = lax.while_loop(
            lambda state: (state.status == RUNNING) & request.allows(state.rounds, state.history.gap[-1]), block, start
        )
        answer = _answer(end, origin)
        eps = _tolerance(request, end, answer).eps
        if game.form != "entries":
            answer = answer._replace(points=evened(matrices.matrix_of(game), *answer.points))
        solution = conclude(request, answer, Findings(end.status), eps, end.rounds, end.history)
        # The averages are near the logit equilibrium at the last round's temperature, and move as it does.
        x, y = (1 / (rate(end.extremes) * jnp.maximum(point * end.rounds, 1)) for point in answer.points)
        return Run(solution, (x, y))


def _readers(game: Game) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """Functions that give row i and column j."""
    if game.form != "entries":
        matrix = matrices.matrix_of(game)
        return lambda i: matrix[i], lambda j: matrix[:, j]
    rows, columns = (jnp.arange(region.layout.size, dtype=jnp.int32)[:, None] for region in (game.X, game.Y))
    return (
        lambda i: jax.vmap(game.payoff, (None, 0))(i[None], columns),
        lambda j: jax.vmap(game.payoff, (0, None))(rows, j[None]),
    )


def _draw(energies: Array, variate: Array) -> Array:
    """An index with probability ∝ exp(-energy). Choosing a group first avoids one long running sum."""
    width = math.isqrt(len(energies) - 1) + 1
    groups = linalg.pad(jnp.exp(energies.min() - energies), width * width).reshape(width, width)

    def choose(weights: Array, mark: Array) -> tuple[Array, Array]:
        running = jnp.cumsum(weights)
        index = jnp.minimum(jnp.sum(running < mark, dtype=jnp.int32), width - 1)
        return index, mark - (running[index] - weights[index])

    sums = linalg.mean(groups) * width
    group, rest = choose(sums, variate * sums.sum())
    return jnp.minimum(group * width + choose(groups[group], rest)[0], len(energies) - 1)


def _tolerance(request: Request, state: _State, answer: Answer) -> Tolerance:
    rounds = jnp.maximum(state.rounds, 1).astype(answer.value.dtype)
    terms = linalg.dot(answer.points[0], state.tallies[0].terms) / rounds
    return Tolerance.of(request, answer.value, Sizes(terms, terms, state.extremes[1] - state.extremes[0]))


def _answer(state: _State, origin: Array) -> Answer:
    """The total losses are A y and -Aᵀx times the rounds, so the exact gap needs no further entry."""
    rounds = jnp.maximum(state.rounds, 1).astype(origin.dtype)
    x, y = (jnp.where(state.rounds > 0, tally.counts / rounds, 1 / len(tally.counts)) for tally in state.tallies)
    costs, gains = state.tallies[0].losses / rounds, -state.tallies[1].losses / rounds
    value = linalg.dot(x, costs)
    rounding = linalg.ulp(value) * jnp.abs(state.extremes).max() * jnp.sqrt(BLOCK + rounds / BLOCK)
    regrets = jnp.maximum(jnp.stack([value - costs.min(), gains.max() - value]), 0) + rounding
    return Answer((x, y), origin + value, jnp.where(state.rounds > 0, regrets, jnp.inf), jnp.bool_(True))
