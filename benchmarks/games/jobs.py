"""The main jobs, at the sizes that fill an accelerator, and at small ones. NumPy judges each answer in float64."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rfpjax as rfp
from benchmarks.games import large, layers, matrix, oracle_balls
from benchmarks.harness import Record
from rfpjax.games import portfolio
from rfpjax.games.tree.model import Builder, Path

COARSE, FINE = 1e-3, 1e-4
# The share of a layer's gradients that must be within 1%. A weight that is just leaving 0 can spoil one.
TRUE_GRADIENTS = 0.98


class Job(NamedTuple):
    call: Callable[..., Any]  # a function of `arrays`, as a user would write it
    arrays: tuple[Any, ...]
    judge: Callable[[Any], Record]  # of the call's result
    games: int = 1


def _verdict(solution: rfp.Solution, true_gaps: Any, is_inside: Any) -> Record:
    """Every game must converge, at a point of its sets, with a true gap within eps."""
    worst, share = float(np.max(true_gaps / np.asarray(solution.eps))), float(np.mean(solution.converged))
    is_right = share == 1 and worst <= 1 and bool(np.all(is_inside))
    return {"method": solution.method, "converged": share, "gap_over_eps": worst, "correct": is_right}


def _floats(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def _on_simplex(weights: np.ndarray) -> np.ndarray:
    return (weights.min(-1) >= 0) & (np.abs(weights.sum(-1) - 1) <= 1e-5)


def demo(_: int) -> Job:
    """Robust Markowitz, as `rfpjax demo` solves it."""
    X, Y = rfp.Simplex(len(portfolio.MEAN)), portfolio.markets()

    def judge(solution: rfp.Solution) -> Record:
        weights, (shift, covariance) = _floats((solution.x, solution.y))
        reply = portfolio.nominal_portfolio(portfolio.MEAN + shift, covariance)
        gap = portfolio.worst_case(weights) - portfolio.risk(reply, (shift, covariance), portfolio.MEAN)
        return _verdict(solution, gap, _on_simplex(weights) & (np.linalg.eigvalsh(covariance)[0] >= -1e-6))

    return Job(lambda mean: rfp.solve(portfolio.risk, X, Y, args=(mean,), eps=COARSE), (portfolio.MEAN,), judge)


def _on_balls(method: Any, games: int) -> Job:
    """Bilinear games on two 4-dimensional balls behind `Oracle`."""
    arrays = oracle_balls.draw(4, games)

    def judge(solution: rfp.Solution) -> Record:
        x, y = _floats((solution.x, solution.y))
        return _verdict(solution, oracle_balls.true_gaps(arrays, x, y), np.linalg.norm([x, y], axis=-1) <= 1 + 1e-6)

    return Job(lambda *arrays: oracle_balls.solve(arrays, COARSE, method), arrays, judge, games)


def matrices(games: int) -> Job:
    """Matrix games of 10×10."""
    A = matrix.draw("uniform", games, 10, 10)

    def judge(solution: Any) -> Record:
        row, column = _floats((solution.row, solution.column))
        return _verdict(solution, matrix.true_gaps(A, row, column), _on_simplex(row) & _on_simplex(column))

    return Job(functools.partial(rfp.solve_matrix, eps=FINE, progress=False), (A,), judge, games)


def layer(games: int) -> Job:
    """Long-only Markowitz weights under `jit`, `vmap` and `grad`. An active-set method judges some of the gradients."""
    rng = np.random.default_rng(0)
    risks, (returns, weights) = layers.covariance(rng), np.float32(rng.normal(size=(2, games, layers.SIZE)))
    returns *= 0.2

    def loss(returns: Any, weights: Any) -> tuple[Any, rfp.Solution]:
        solution = jax.vmap(lambda r: rfp.minimize(lambda w: w @ risks @ w / 2 - r @ w, rfp.Simplex(len(r))))(returns)
        return jnp.sum(weights * solution.x), solution

    def judge(result: tuple[Any, rfp.Solution]) -> Record:
        (gradients, x), Q, c = _floats((result[0], result[1].x)), risks.astype(float), returns.astype(float)
        gaps = np.sum((x - (best := np.array([layers.on_plane(Q, own, 2) for own in c]))) * ((x + best) @ Q / 2 - c), 1)
        exact = (layers.Layer("simplex", risks, r, risks, w).true_gradient() for r, w in zip(returns, weights[:256]))  # noqa: B905
        share, verdict = np.mean(list(map(layers.is_near, gradients, exact))), _verdict(result[1], gaps, _on_simplex(x))
        return verdict | {"true_gradients": share, "correct": verdict["correct"] and share >= TRUE_GRADIENTS}

    return Job(jax.jit(jax.grad(loss, has_aux=True)), (returns, weights), judge, games)


def denoising(side: int) -> Job:
    """Total-variation denoising of a square picture, to about 1e-4 of the value."""
    game = large.denoising(side)

    def judge(solution: rfp.Solution) -> Record:
        return _verdict(solution, game.judge(solution), np.linalg.norm(_floats(solution.y), axis=-1) <= 1 + 1e-6)

    return Job(lambda *args: game.solve(args=args, eps=FINE * side**2 / 200), tuple(map(np.asarray, game.args)), judge)


def poker_tree(cards: int) -> rfp.GameTree:
    """Kuhn's poker with a longer deck. Each player antes 1, and a bet is 1. An information set is (card, history)."""
    builder = Builder(("first", "second"), str)

    def play(hands: tuple[int, ...], history: str, path: Path) -> None:
        if history in ("pp", "bb", "pbb", "bp", "pbp"):
            won = {"bp": 1, "pbp": -1}.get(history) or np.sign(hands[0] - hands[1]) * (1 if history == "pp" else 2)
            return builder.end(path, (won, -won))
        player = len(history) % 2
        first = builder.decide(player, (hands[player], history), ("p", "b"), path, history)
        for index, action in enumerate("pb"):
            play(hands, history + action, path.then(player, first + index))

    for hands in itertools.permutations(range(cards), 2):
        play(hands, "", Path(chance=1 / (cards * (cards - 1))))
    return builder.tree(str)


def poker(cards: int) -> Job:
    tree = poker_tree(cards)

    def judge(solution: Any) -> Record:
        def betting(history: str) -> np.ndarray:
            return np.array([solution.strategies[len(history) % 2][card, history]["b"] for card in range(cards)])

        opens, recalls, raises, calls = shares = [betting(history) for history in ("", "pb", "p", "b")]
        # The chance of each deal, and the same with the sign of who wins a showdown. A row is one's own card.
        dealt = (1 - np.eye(cards)) / (cards * (cards - 1))
        wins = dealt * np.sign(np.arange(cards)[:, None] - np.arange(cards))
        passing = wins @ (1 - raises) + np.maximum(-dealt @ raises, 2 * wins @ raises)
        first = np.maximum(passing, dealt @ (1 - calls) + 2 * wins @ calls)
        raising = dealt @ ((1 - opens) * (1 - recalls)) + 2 * wins @ ((1 - opens) * recalls)
        second = np.maximum(-dealt @ opens, 2 * wins @ opens) + np.maximum(wins @ (1 - opens), raising)
        return _verdict(solution, first.sum() + second.sum(), np.abs(np.array(shares) - 0.5) <= 0.5 + 1e-6)

    return Job(lambda payoffs: rfp.solve_tree(tree, payoffs=payoffs, eps=FINE), (tree.payoffs,), judge)


class Sizes(NamedTuple):
    """Games in a batch, or else the side of a picture or the cards in a deck."""

    full: int
    on_host: int  # a CPU takes less of a long batch, and the times are compared for each game
    small: int


JOBS: dict[str, tuple[Callable[[int], Job], Sizes]] = {
    "demo": (demo, Sizes(1, 1, 1)),
    "chains": (functools.partial(_on_balls, rfp.Annealed()), Sizes(10_000, 2048, 16)),
    "Barrier": (functools.partial(_on_balls, rfp.Barrier()), Sizes(100_000, 32_768, 64)),
    "matrices": (matrices, Sizes(1_000_000, 262_144, 1000)),
    "layer": (layer, Sizes(4096, 4096, 64)),
    "denoising": (denoising, Sizes(2048, 2048, 96)),
    "poker": (poker, Sizes(200, 200, 13)),
}
