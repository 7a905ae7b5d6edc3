"""Robust training with free weights and one adversarial weight for each data point."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import machine
from benchmarks.games.named import Named, learning
from benchmarks.games.robust_learning import Task, cancer, synthetic
from benchmarks.harness import Case, Record, Settings, peer, side_by_side, warm
from benchmarks.peers import dual_forms, extragradient

EPS = 1e-4
# Peers race up to this many points, and the sets are also written as an `Oracle` up to the second.
RACED, REWRITTEN = 5000, 50_000


def cases(settings: Settings) -> Iterator[Case]:
    for count in settings.sizes or ([600] if settings.quick else [569, 5000, 50_000, 500_000]):
        for kind in ["chi2", "kl", "cvar"][: 1 if settings.quick else None]:
            yield Case(logistic, {"kind": kind, "count": count, "peers": count <= RACED and not settings.quick})
    if not (settings.quick or settings.sizes):
        yield Case(hinge, {"count": 50_000})
        yield Case(variation, {"count": 50_000})
        yield Case(gradients, {"count": 50_000})


def _task(loss: str, kind: str, count: int) -> Task:
    return Task(loss, kind, cancer() if count == 569 else synthetic(count))


def _ours(name: str, game: Named, solution: Any, timing: Record) -> Record:
    record = {"contestant": name, "steps": int(solution.iterations), "peak_mib": machine.peak_mib()} | timing
    truth = game.judge(solution)
    return record | {"true_gap": truth, "correct": bool(solution.converged) and truth <= game.eps}


def logistic(kind: str, count: int, peers: bool) -> Iterator[Record]:
    task = _task("logistic", kind, count)
    forms = {"Reweighting": "built_in", "Oracle": "oracle"} if count == REWRITTEN else {"Reweighting": "built_in"}
    games = [learning(task, EPS, form=form)._replace(args=(jnp.asarray(task.margins),)) for form in forms.values()]
    results = side_by_side(*(game.solve for game in games), repeats=1 if count > REWRITTEN else 3)
    for name, game, result in zip(forms, games, results, strict=True):
        yield _ours(name, game, *result)
    if peers:
        solution = results[0][0]
        optimum = task.least(np.asarray(solution.y, float), np.asarray(solution.x, float))
        yield peer("Clarabel", lambda: dual_forms.by_clarabel(task, optimum))
        yield peer("L-BFGS", lambda: dual_forms.by_lbfgs(task, optimum, EPS))
        yield peer("extragradient", lambda: extragradient.race(games[0], EPS, results[0][1]["seconds"]))


def hinge(count: int) -> Iterator[Record]:
    game = learning(_task("hinge", "cvar", count), 1e-3, form="built_in")
    yield _ours("Reweighting", game, *warm(game.solve, 1))


def variation(count: int) -> Iterator[Record]:
    game = learning(_task("logistic", "variation", count), 1e-3)
    yield _ours("Oracle", game, *warm(game.solve, 1))


def gradients(count: int) -> Iterator[Record]:
    """With respect to all the data, as multiples of the solve."""
    game = learning(_task("logistic", "chi2", count), EPS, form="built_in")
    functions = (
        lambda data: game.solve(args=(data,)).value,
        jax.value_and_grad(lambda data: game.solve(args=(data,)).value),
        jax.grad(lambda data: game.solve(args=(data,)).x.sum()),
    )
    data = jnp.asarray(game.args[0])
    results = side_by_side(*(functools.partial(jax.jit(function), data) for function in functions), repeats=5)
    times = [timing["seconds"] for _, timing in results]
    yield {"seconds": times[0], "value_ratio": times[1] / times[0], "weights_ratio": times[2] / times[0]}
