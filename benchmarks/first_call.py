"""One program's first call, in a process of its own: `python first_call.py NAME [METHOD OR PEER]` prints a JSON record.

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

ASSETS, FACETS, BATCH, WARM_SECONDS = 20, 12, 32, 2.0
RNG = np.random.default_rng(0)
LOADS = RNG.normal(size=(ASSETS, 3))
RISKS = np.float32(LOADS @ LOADS.T / 3 + np.diag(10 ** RNG.uniform(-1, 0, ASSETS)))
RETURNS, WEIGHTS = np.float32(RNG.normal(size=(2, BATCH, ASSETS)) * [[[0.2]], [[1]]])
ROWS = np.float32(RNG.normal(size=(BATCH, FACETS, ASSETS)))
SIDES = np.float32(np.vstack([np.eye(ASSETS), -np.eye(ASSETS)]))


def _step(weights: Callable[..., Any]) -> Callable[[], Any]:
    """`weights(returns, rows)` under `jit`, `vmap` and `grad`."""
    step = jax.jit(jax.value_and_grad(lambda returns, rows: jnp.sum(WEIGHTS * jax.vmap(weights)(returns, rows))))
    return lambda: step(*(array.astype(jnp.result_type(float)) for array in (RETURNS, ROWS)))


def _risk(w: Any, returns: Any) -> Any:
    return w @ RISKS @ w / 2 - returns @ w


def _polytope(rows: Any) -> Any:
    return rfp.Polytope(rows, jnp.ones(FACETS), lower=-1, upper=1)


def layer(method: Any) -> Callable[[], Any]:
    """Long-only Markowitz weights."""
    return _step(lambda r, _: rfp.minimize(_risk, rfp.Simplex(ASSETS), args=(r,), method=method).x)


def polytope(method: Any) -> Callable[[], Any]:
    """The same loss on a polytope that differs for each example."""
    return _step(lambda r, rows: rfp.minimize(_risk, _polytope(rows), args=(3 * r,), method=method).x)


def adversary(method: Any) -> Callable[[], Any]:
    """That, with the returns moved within a ball."""
    ball = rfp.Ball(np.zeros(ASSETS, np.float32), 0.3)
    return _step(lambda r, rows: rfp.solve(lambda w, u: _risk(w, 3 * r + u), _polytope(rows), ball, method=method).x)


def entropy(method: Any) -> Callable[[], Any]:
    def loss(w: Any, r: Any) -> Any:
        return _risk(w, r) + w @ jnp.log(w) / 10

    return _step(lambda r, _: rfp.minimize(loss, rfp.Simplex(ASSETS), args=(r,), method=method).x)


def ball(method: Any) -> Callable[[], Any]:
    region = rfp.Ball(np.zeros(ASSETS, np.float32), 1)
    return _step(lambda r, _: rfp.minimize(_risk, region, args=(3 * r,), method=method).x)


def lasso(method: Any) -> Callable[[], Any]:
    def loss(w: Any, r: Any) -> Any:
        return _risk(w, r) + jnp.abs(w).sum() / 10

    return _step(lambda r, _: rfp.minimize(loss, rfp.Reals(ASSETS), args=(r,), method=method).x)


def _constraints(program: str, returns: Any, rows: Any) -> tuple[Any, ...]:
    """The cost, and then A, b, G and h of Ax = b and Gx ≤ h."""
    if program == "layer":
        return -returns, jnp.ones((1, ASSETS)), jnp.ones(1), -jnp.eye(ASSETS), jnp.zeros(ASSETS)
    return -3 * returns, jnp.zeros((0, ASSETS)), jnp.zeros(0), jnp.vstack([rows, SIDES]), jnp.ones(FACETS + len(SIDES))


def qpax(program: str) -> Callable[[], Any]:
    from qpax import solve_qp_primal

    return _step(lambda *data: solve_qp_primal(jnp.asarray(RISKS), *_constraints(program, *data)))


def moreau(program: str) -> Callable[[], Any]:
    jax.config.update("jax_enable_x64", True)
    import scipy.sparse
    from moreau import Cones
    from moreau.jax import Solver

    _, ties, _, walls, _ = _constraints(program, RETURNS[0], ROWS[0])
    P, A = (scipy.sparse.csr_array(each, dtype=float) for each in (RISKS, np.vstack([ties, walls])))
    patterns = {
        "P_row_offsets": P.indptr,
        "P_col_indices": P.indices,
        "A_row_offsets": A.indptr,
        "A_col_indices": A.indices,
    }
    cones = Cones(num_zero_cones=len(ties), num_nonneg_cones=len(walls))
    solver = Solver(n=ASSETS, m=A.shape[0], cones=cones, **patterns)

    def weights(*data: Any) -> Any:
        cost, ties, b, walls, h = _constraints(program, *data)
        return solver.solve(
            jnp.asarray(P.data), jnp.vstack([ties, walls])[A.nonzero()], cost, jnp.concatenate([b, h])
        ).x

    return _step(weights)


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
    program, contestant = (*sys.argv[1:], "")[:2]
    if contestant in ("qpax", "moreau"):
        call = globals()[contestant](program)
    else:
        call = globals()[program](getattr(rfp, contestant)() if contestant else None)
    record, times = {"first_seconds": _seconds(call), "since_start": time.perf_counter() - BEGAN}, [_seconds(call)]
    while sum(times) < WARM_SECONDS:
        times.append(_seconds(call))
    print(json.dumps(record | {"seconds": statistics.median(times)}))
