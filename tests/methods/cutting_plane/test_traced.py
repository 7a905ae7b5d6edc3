import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import rfpjax as rfp
from benchmarks.games.faceted import FacetedGame

LOSSES = {
    "where": (5, lambda e: jnp.where(e >= 0, 0.9 * e, -0.1 * e), (0.9, 0.1, 0)),
    "mask": (40, lambda e: e * (0.9 - (e < 0)), (0.9, 0.1, 0)),
    "dead zone": (40, lambda e: jnp.abs(e - jnp.clip(e, -0.2, 0.2)), (1, 1, 0.2)),
}


def regression(name):
    size, loss, (above, below, zone) = LOSSES[name]
    rng = np.random.default_rng(size)
    features = np.float32(rng.normal(size=(6 * size, size)))
    targets, eye = np.float32(features @ rng.normal(size=size) + rng.normal(size=6 * size)), np.eye(6 * size)
    rows = np.block([[-above * features.astype(float), -eye], [below * features.astype(float), -eye]])
    limits, bounds = np.r_[above * (zone - targets), below * (zone + targets)], [(None, None)] * size
    least = linprog(np.r_[np.zeros(size), eye.mean(0)], rows, limits, bounds=bounds + [(0, None)] * len(eye)).fun
    return lambda w: loss(targets - features @ w).mean(), rfp.Reals(size), least


@pytest.mark.parametrize("name", ["where", *(pytest.param(name, marks=pytest.mark.slow) for name in list(LOSSES)[1:])])
def test_a_kink_that_barrier_cannot_read_is_solved(name):
    f, X, least = regression(name)
    solution = rfp.minimize(f, X)
    assert solution.converged and solution.x.dtype == jnp.float32 and isinstance(solution.x, jax.Array)
    assert solution.lower <= least + 1e-6 and f(solution.x) <= least + solution.eps <= least * 1.001


@pytest.mark.slow
def test_under_jit_the_advice_names_the_kink():
    f, X, _ = regression("where")
    solution = jax.jit(lambda: rfp.minimize(f, X))()
    assert not solution.converged and "kink" in solution.advice and "outside jit" in solution.advice


def test_a_large_unreadable_set_gets_cutting_planes():
    game = FacetedGame.draw("unreadable rotated simplex", 31, 0)
    solution = game.solve(eps=1e-3, method=None)
    assert solution.converged and solution.method == "CuttingPlane" and 0 < solution.oracle_calls < 200_000
    assert game.true_gap(solution.x, solution.y) <= solution.gap


COSTS = np.random.default_rng(0).normal(size=9)
SYMMETRIC = (COSTS.reshape(3, 3) + COSTS.reshape(3, 3).T) / 2


@pytest.mark.parametrize(
    ("X", "least"),
    [
        (rfp.Spectraplex(3), np.linalg.eigvalsh(SYMMETRIC)[0]),
        (rfp.Reweighting(9, cvar=1 / 3), np.sort(COSTS)[:3].mean()),
        (rfp.Polytope(A_eq=np.ones((2, 9)), b_eq=[2, 2], lower=0, upper=1), np.sort(COSTS)[:2].sum()),
        (rfp.Oracle(lambda p: jnp.abs(p).sum() <= 1, np.zeros(9)), -np.abs(COSTS).max()),
        (rfp.Oracle(lambda p: jax.lax.stop_gradient(p) @ p + p[0] ** 2 * 0 <= 1, np.zeros(9)), -np.linalg.norm(COSTS)),
    ],
)
def test_built_in_and_readable_sets(X, least):
    f = lambda x: jax.lax.scan(lambda total, term: (total + term, None), 0.0, x.ravel()[np.arange(9)] * COSTS)[0]
    solution = rfp.minimize(f, X, method=rfp.CuttingPlane(), eps=1e-4)
    assert solution.converged and X.contains(solution.x) and solution.lower <= least <= solution.upper + 1e-6


def test_a_callback_on_free_variables_goes_by_values():
    def f(x):
        call = lambda v: np.square(np.asarray(v) - 2).sum(-1) + 1
        return jax.pure_callback(call, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    solution = rfp.minimize(f, rfp.Reals(2), eps=1e-2)
    assert solution.converged and solution.method == "CuttingPlane" and np.square(solution.x - 2).sum() <= 1e-2
