"""What each method compiles to, and what a solve asks of an accelerator. These are counts, taken on the CPU."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import rfpjax as rfp
from benchmarks import kernels
from benchmarks.games.faceted import FacetedGame
from benchmarks.games.matrix import true_gaps
from benchmarks.games.oracle import hidden
from benchmarks.harness import Case, Record, Settings, timed
from benchmarks.suites import oracle
from rfpjax.methods.cascade import Cascade
from rfpjax.methods.first_order.method import FirstOrder
from rfpjax.numerics import backend

CHAINS, GAP = 256, 1e-4


def on_balls(method: Any, matrix: Any) -> Any:
    """‖x − a‖² + xᵀy − ‖y‖²/2, on a 1-norm ball and a 2-norm ball behind `Oracle`."""
    a, origin = matrix[0], np.zeros(len(matrix))
    X, Y = rfp.Oracle(lambda x: jnp.abs(x).sum() <= 1, origin), rfp.Oracle(lambda y: y @ y <= 1, origin)
    return rfp.solve(lambda x, y: jnp.sum((x - a) ** 2) + x @ y - y @ y / 2, X, Y, method=method)


def on_oblique_facets(matrix: Any) -> Any:
    game = FacetedGame.draw("rotated simplex", len(matrix), 0)
    return game._replace(args=(matrix, *game.args[1:])).solve()


def on_smooth_sets(matrix: Any, method: Any) -> Any:
    ball = rfp.Oracle(lambda p: p @ p <= 1, np.zeros(len(matrix)))

    def payoff(x: Any, y: Any) -> Any:
        return jnp.sum((x - matrix[0]) ** 2) + x @ matrix @ y - y @ y / 2

    return rfp.solve(payoff, ball, ball, method=method)


def on_oracles(test: Callable[[Any], Any], matrix: Any) -> Any:
    """A smooth game with many walls."""
    region = rfp.Oracle(test, np.zeros(len(matrix)))
    return rfp.solve(lambda x, y: jax.nn.logsumexp(x) + x @ matrix @ y, region, region, method=rfp.Barrier())


def on_box(matrix: Any) -> Any:
    box = rfp.Box(-np.ones(len(matrix)), 1)
    return rfp.solve(rfp.Bilinear(matrix), box, rfp.Simplex(len(matrix)), method=rfp.Barrier())


# Each takes a square matrix. `DoubleOracle` runs on the host, and compiles nothing.
PROGRAMS: dict[str, Callable[[Any], Any]] = {
    "Annealed on two balls": lambda matrix: on_balls(rfp.Annealed(), matrix),
    "Annealed with hit-and-run": lambda matrix: on_balls(rfp.Annealed(walk="hit_and_run"), matrix),
    "Annealed on oblique facets": on_oblique_facets,
    "FictitiousPlay on two balls": lambda matrix: on_balls(rfp.FictitiousPlay(), matrix),
    "sample on a simplex": lambda matrix: rfp.sample(lambda x: matrix[0] @ x, rfp.Simplex(len(matrix)), 1000),
    "Barrier on two balls": lambda matrix: on_balls(rfp.Barrier(), matrix),
    "Barrier on a smooth game": lambda matrix: on_smooth_sets(matrix, rfp.Barrier()),
    "Projected steps on a smooth game": lambda matrix: on_smooth_sets(matrix, FirstOrder()),
    "All three stages on a smooth game": lambda matrix: on_smooth_sets(
        matrix, Cascade((FirstOrder(), rfp.Barrier(), rfp.Annealed()))
    ),
    "Barrier on a smooth game on facets": lambda matrix: on_oracles(
        lambda p: jnp.all(jnp.abs(matrix @ p) <= 1), matrix
    ),
    "Barrier on a box and a simplex": on_box,
    "Barrier on a matrix": rfp.solve_matrix,
    "GrigoriadisKhachiyan": lambda matrix: rfp.solve_matrix(matrix, method=rfp.GrigoriadisKhachiyan()),
}


def cases(settings: Settings) -> Iterator[Case]:
    for size in settings.pick_sizes([20]):
        for program in ["Barrier on a matrix"] if settings.quick else PROGRAMS:
            yield Case(compiled, {"program": program, "size": size})
        yield Case(executed, {"size": size})


def compiled(program: str, size: int) -> Iterator[Record]:
    matrix = oracle.draw_games(size, 1)[0]
    with jax.default_device(jax.devices("cpu")[0]), backend.accelerator_settings(False):
        code, seconds = timed(lambda: jax.jit(PROGRAMS[program]).lower(matrix).compile())
    yield {"fused_kernels": kernels.fused(code), "compile_seconds": seconds}


def executed(size: int) -> Iterator[Record]:
    """One solve of the `oracle` suite's game, with the accelerator's settings."""
    (A,), method = oracle.draw_games(size, 1), rfp.Annealed(chains=max(CHAINS, 8 * size))

    def solve(A: Any) -> rfp.Solution:
        simplex = hidden("simplex", size)
        return rfp.solve(oracle.payoff, simplex, simplex, args=(A,), eps=GAP, method=method)

    with jax.default_device(jax.devices("cpu")[0]), backend.accelerator_settings():
        code = jax.jit(solve).lower(A).compile(kernels.EVERY_KERNEL)
        counts, solution = kernels.executed(code, A), code(A)
    truth = float(true_gaps(-A, solution.x, solution.y))
    yield counts | {"rounds": int(solution.iterations), "true_gap": truth, "correct": truth <= 2 * GAP}
