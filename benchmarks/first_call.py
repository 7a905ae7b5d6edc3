"""One program's first call, in a process of its own: `python first_call.py NAME [METHOD]` prints a JSON record.

It uses only the released interface, so that it runs on an earlier commit too, by way of `PYTHONPATH`.
"""

from __future__ import annotations

import time

BEGAN = time.perf_counter()

import json  # noqa: E402
import statistics  # noqa: E402
import sys  # noqa: E402
from collections.abc import Callable  # noqa: E402
from typing import Any  # noqa: E402

import jax  # noqa: E402
import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import rfpjax as rfp  # noqa: E402

ASSETS, BATCH, WARM_SECONDS = 20, 32, 2.0
RNG = np.random.default_rng(0)
LOADS = RNG.normal(size=(ASSETS, 3))
RISKS = np.float32(LOADS @ LOADS.T / 3 + np.diag(10 ** RNG.uniform(-1, 0, ASSETS)))
RETURNS, WEIGHTS = np.float32(RNG.normal(size=(2, BATCH, ASSETS)) * [[[0.2]], [[1]]])


def _step(weights: Callable[[Any], Any]) -> Callable[[], Any]:
    step = jax.jit(jax.value_and_grad(lambda returns: jnp.sum(WEIGHTS * jax.vmap(weights)(returns))))
    return lambda: step(RETURNS.astype(jnp.result_type(float)))


def layer(method: Any) -> Callable[[], Any]:
    """Long-only Markowitz weights, under `jit`, `vmap` and `grad`."""
    return _step(lambda r: rfp.minimize(lambda w: w @ RISKS @ w / 2 - r @ w, rfp.Simplex(ASSETS), method=method).x)


def qpax(_: None) -> Callable[[], Any]:
    from qpax import solve_qp_primal

    rows = jnp.ones((1, ASSETS)), jnp.ones(1), -jnp.eye(ASSETS), jnp.zeros(ASSETS)
    return _step(lambda r: solve_qp_primal(jnp.asarray(RISKS), -r, *rows))


def moreau(_: None) -> Callable[[], Any]:
    jax.config.update("jax_enable_x64", True)
    import scipy.sparse
    from moreau import Cones
    from moreau.jax import Solver

    P, A = (
        scipy.sparse.csr_array(each, dtype=float) for each in (RISKS, np.vstack([np.ones(ASSETS), -np.eye(ASSETS)]))
    )
    patterns = {
        "P_row_offsets": P.indptr,
        "P_col_indices": P.indices,
        "A_row_offsets": A.indptr,
        "A_col_indices": A.indices,
    }
    solver = Solver(n=ASSETS, m=ASSETS + 1, cones=Cones(num_zero_cones=1, num_nonneg_cones=ASSETS), **patterns)
    return _step(lambda r: solver.solve(jnp.asarray(P.data), jnp.asarray(A.data), -r, jnp.eye(ASSETS + 1)[0]).x)


def reweighting(method: Any) -> Callable[[], Any]:
    """The worst mean of a minibatch's losses in a χ² ball, and its gradient."""
    region, losses = rfp.Reweighting(128, chi2=1.0), np.float32(RNG.exponential(size=128))
    step = jax.jit(jax.value_and_grad(lambda losses: -rfp.minimize(lambda p: -p @ losses, region, method=method).value))
    return lambda: step(losses)


def smooth(method: Any) -> Callable[[], Any]:
    """A smooth 40+40 game on two balls behind `Oracle`, under `jit`."""
    ball, A = rfp.Oracle(lambda p: p @ p <= 1, jnp.zeros(40)), np.float32(RNG.normal(size=(40, 40)) / 6)

    def payoff(x: Any, y: Any, A: Any) -> Any:
        return jax.nn.logsumexp(x) + jnp.sum((x - A[0]) ** 2) + x @ A @ y - y @ y / 2

    solve = jax.jit(lambda A: rfp.solve(payoff, ball, ball, args=(A,), method=method))
    return lambda: solve(A)


def readme(method: Any) -> Callable[[], Any]:
    def payoff(x: Any, y: Any) -> Any:
        return jnp.sum((x - jnp.array([0.9, 0.4])) ** 2) + x @ y - y @ y / 2

    diamond = rfp.Oracle(lambda p: jnp.abs(p).sum() <= 1, interior=jnp.zeros(2))
    disc = rfp.Oracle(lambda p: p @ p <= 1, interior=jnp.zeros(2))
    return lambda: rfp.solve(payoff, diamond, disc, method=method)


def _seconds(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


if __name__ == "__main__":
    call = globals()[sys.argv[1]](getattr(rfp, sys.argv[2])() if sys.argv[2:] else None)
    record, times = {"first_seconds": _seconds(call), "since_start": time.perf_counter() - BEGAN}, [_seconds(call)]
    while sum(times) < WARM_SECONDS:
        times.append(_seconds(call))
    print(json.dumps(record | {"seconds": statistics.median(times)}))
