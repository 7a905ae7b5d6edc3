"""The default on games in which both players are large: denoising, a sparse game, and a robust head on embeddings."""

from __future__ import annotations

import functools
import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import rfpjax as rfp
from benchmarks.games import large
from benchmarks.games.large import LargeGame
from benchmarks.harness import Case, Record, Settings, peer, side_by_side, warm
from benchmarks.peers import chambolle_pock
from rfpjax.numerics import lp

GAP = 1e-4
# Seconds that HiGHS is given.
PATIENCE = 60


def cases(settings: Settings) -> Iterator[Case]:
    if settings.quick:
        yield Case(denoising, {"side": 72, "boxed": False, "peers": False})
        return
    yield from (Case(denoising, {"side": 512, "boxed": boxed, "peers": True}) for boxed in (False, True))
    yield Case(denoising, {"side": 1024, "boxed": False, "peers": False})
    yield Case(sparse, {"side": 20_000, "peers": True})
    yield Case(sparse_steps, {"side": 100_000})
    yield Case(sparse, {"side": 1_000_000, "peers": False})
    for awkward in (False, True):
        yield from (Case(softmax, {"adversary": name, "awkward": awkward}) for name in ("cvar", "chi2", "groups"))
    yield Case(on_two_devices, {"points": 20_000, "width": 768})


def _ours(game: LargeGame, solution: rfp.Solution, timing: Record) -> Record:
    truth = game.judge(solution)
    facts = {
        "steps": int(solution.iterations),
        "converged": bool(solution.converged),
        "gap_over_eps": truth / float(solution.eps),
    }
    return {"contestant": solution.method, "correct": not solution.converged or truth <= solution.eps} | facts | timing


def _gradient_cost(solve: Callable[[Any], rfp.Solution], data: Any, repeats: int) -> Record:
    """The time of the value with its gradient in all the data, over that of the value.

    Both give the status too. XLA would drop the checks from a call that did not, but the gradient needs them.
    """

    def value(data: Any) -> tuple[Any, Any]:
        solution = solve(data)
        return solution.value, solution.status

    calls = (functools.partial(jax.jit(each), data) for each in (value, jax.value_and_grad(value, has_aux=True)))
    (_, plain), (_, both) = side_by_side(*calls, repeats=repeats)
    return {"contestant": "with the gradient", "time_over_solve": both["seconds"] / plain["seconds"]}


def denoising(side: int, boxed: bool, peers: bool) -> Iterator[Record]:
    game = large.denoising(side, boxed=boxed)
    eps = GAP * float(game.solve(eps=1e-2 * side).lower)
    solve = functools.partial(game.solve, eps=eps)
    if not peers:
        yield _ours(game, *warm(solve, 1))
        return
    loop, steps = chambolle_pock.tuned(*game.args, eps)
    ours, theirs = side_by_side(solve, loop, repeats=9)
    yield _ours(game, *ours) | {"time_over_peer": ours[1]["seconds"] / theirs[1]["seconds"]}
    yield {"contestant": "Chambolle-Pock", "steps": steps} | theirs[1]
    yield _gradient_cost(lambda args: solve(args=args), game.args, 9)


def sparse(side: int, peers: bool) -> Iterator[Record]:
    game, (A, b, c) = large.sparse(side), large.sparse_data(side)
    eps = GAP * float(np.abs(b).sum() + np.abs(c).sum())
    yield _ours(game, *warm(functools.partial(game.solve, eps=eps), 3 if peers else 0))
    if peers:
        yield _gradient_cost(lambda data: _with_data(game, data, eps), (game.payoff.A.entries, b, c), 5)
        # min bᵀx + Σ t, with t ≥ ±(Aᵀx + c).
        identity = scipy.sparse.eye_array(side)
        rows, limits = scipy.sparse.block_array([[-A.T, identity], [A.T, identity]]).tocsr(), np.r_[c, -c]
        program = np.r_[b, np.ones(side)], rows, limits, np.repeat([-1.0, 0], side), np.repeat([1, np.inf], side)
        yield peer("MPAX", lambda: _mpax(game, eps, *program))
        yield from (
            peer(f"HiGHS, {solver}", functools.partial(_highs, solver, *program)) for solver in ("simplex", "ipm")
        )


def _with_data(game: LargeGame, data: Any, eps: float) -> rfp.Solution:
    return rfp.solve(rfp.Bilinear(game.payoff.A.replace(entries=data[0]), *data[1:]), game.X, game.Y, eps=eps)


def _mpax(game: LargeGame, eps: float, cost: Any, rows: Any, limits: Any, lower: Any, upper: Any) -> Record:
    """At the loosest of its tolerances that reaches the gap."""
    import mpax

    side, none = len(cost) // 2, BCOO.fromdense(jnp.zeros((0, len(cost))))
    vectors = (jnp.asarray(vector, jnp.result_type(float)) for vector in (limits, lower, upper))
    program = mpax.create_lp(
        jnp.asarray(cost, jnp.result_type(float)), none, jnp.zeros(0), BCOO.from_scipy_sparse(rows), *vectors
    )
    for tolerance in (1e-2, 3e-3, 1e-3, 3e-4, 1e-4):
        solver = mpax.r2HPDHG(eps_abs=tolerance, eps_rel=tolerance, iteration_limit=20_000, verbose=False)
        result, timing = warm(functools.partial(jax.jit(solver.optimize), program), 1)
        x, multipliers = np.asarray(result.primal_solution[:side], float), np.asarray(result.dual_solution, float)
        lower_bound, upper_bound = game.bracket(
            np.clip(x, -1, 1), np.clip(multipliers[:side] - multipliers[side:], -1, 1)
        )
        if upper_bound - lower_bound <= eps:
            break
    return {"steps": int(result.iteration_count), "gap_over_eps": (upper_bound - lower_bound) / eps} | timing


def _highs(solver: str, cost: Any, rows: Any, limits: Any, lower: Any, upper: Any) -> Record:
    program, began = lp.LinearProgram(cost, lower, upper).add_rows(rows, limits), time.perf_counter()
    try:
        program.solve(solver, lambda _: time.perf_counter() - began < PATIENCE)
    except lp.Stopped:
        return {"unfinished_after_seconds": time.perf_counter() - began}
    return {"seconds": time.perf_counter() - began}


def sparse_steps(side: int) -> Iterator[Record]:
    """The time of a step, from the difference between a short solve and a longer one, and at ten times the size."""
    games, counts = (large.sparse(side), large.sparse(10 * side)), (32, 160)
    calls = (
        functools.partial(game.solve, eps=1e-3, method=rfp.FirstOrder(count)) for game in games for count in counts
    )
    small, big = np.diff(
        np.reshape([timing["seconds"] for _, timing in side_by_side(*calls, repeats=3)], (2, 2))
    ).ravel()
    yield {"step_seconds": small / np.ptp(counts), "at_ten_times_the_size": big / np.ptp(counts), "ratio": big / small}


def softmax(adversary: str, awkward: bool) -> Iterator[Record]:
    game = large.softmax(adversary, 20_000, 768, awkward=awkward)
    solve, starts = functools.partial(game.solve, eps=GAP), (game.X.interior + 0.01, game.Y.interior)
    gradient = functools.partial(jax.jit(jax.grad(game.payoff, (0, 1))), *starts, *game.args)
    solution, timing = warm(solve, 1)
    yield _ours(game, solution, timing) | {"gradients": timing["seconds"] / warm(gradient, 51)[1]["seconds"]}
    if not awkward:
        yield _gradient_cost(lambda args: solve(args=args), game.args, 3)


def on_two_devices(points: int, width: int) -> Iterator[Record]:
    """JAX counts its devices as it starts, so this takes one more process."""
    script = f"import json, {__name__} as suite; print(json.dumps(next(suite.sharded({points}, {width}, True))))"
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=2"
    yield json.loads(subprocess.check_output([sys.executable, "-c", script], env=os.environ | {"XLA_FLAGS": flags}))


def sharded(points: int, width: int, by_default: bool) -> Iterator[Record]:
    """The features are split by rows. No array in the compiled program may be as large as all of them."""
    game, rows = (
        large.softmax("cvar", points, width, 10 if by_default else 2),
        NamedSharding(Mesh(jax.devices()[:2], ("rows",)), PartitionSpec("rows")),
    )
    split = jax.device_put(game.args, rows)
    solve = functools.partial(game.solve, eps=GAP, method=None if by_default else rfp.FirstOrder())
    program = jax.jit(lambda args: solve(args=args)).lower(split).compile()
    solution, gathered = program(split), re.search(rf"\[({points},{width}|{width},{points})\]", program.as_text() or "")
    difference = float(abs(solution.value - solve().value)) if by_default else 0.0
    is_right = bool(solution.converged and game.judge(solution) <= GAP and difference <= GAP)
    yield {"value_difference": difference, "gathered": bool(gathered), "correct": is_right and not gathered}
