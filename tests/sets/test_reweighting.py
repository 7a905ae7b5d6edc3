import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

import rfpjax as rfp

BASE = np.array([0.1, 0.2, 0.0, 0.3, 0.15, 0.25])
LIMITS = [{"kl": 0.2}, {"chi2": 0.6}, {"cvar": 0.4}, {"kl": 0.5, "cvar": 0.5}, {"kl": 0.28, "chi2": 0.5}]


def least(costs, kl=9, chi2=99, cvar=0.01):
    """By SLSQP, over the entries that the base allows."""
    q, costs = BASE[BASE > 0], costs[BASE > 0]
    limits = [
        {"type": "eq", "fun": lambda p: p.sum() - 1},
        {"type": "ineq", "fun": lambda p: [kl - p @ np.log(p / q), chi2 - np.sum((p - q) ** 2 / q)]},
    ]
    return minimize(
        lambda p: p @ costs, q, bounds=[(1e-12, cap) for cap in q / cvar], constraints=limits, tol=1e-12
    ).fun


@pytest.mark.parametrize("limits", LIMITS, ids=str)
def test_its_bound_on_a_linear_function_is_tight(limits):
    region = rfp.Reweighting(BASE, **limits).prepare(np.dtype("float32"))
    linear_gap = jax.jit(lambda costs: region.linear_minimiser.gap(costs, region.start))
    for costs in np.random.default_rng(0).normal(size=(8, 6)):
        assert -1e-5 <= linear_gap(np.float32(costs)) - (BASE @ costs - least(costs, **limits)) <= 1e-4


def test_barrier_proves_all_three_limits_at_once():
    costs, limits = np.array([1.0, -1, -9, 0.5, 2, 0]), {"kl": 0.2, "chi2": 0.4, "cvar": 0.5}
    solution = rfp.minimize(lambda p: p @ costs, rfp.Reweighting(BASE, **limits), method=rfp.Barrier())
    assert solution.converged and solution.certified and solution.lower <= least(costs, **limits) <= solution.upper
    assert solution.x[2] == 0


def test_the_chains_prove_bounds_on_reweightings_and_density_matrices():
    costs, C = np.array([1.0, -1, -9, 0.5, 2, 0]), np.array([[1.0, 2, 0], [2, -1, 1], [0, 1, 0.5]])
    X, Y = rfp.Reweighting(BASE, kl=0.2), rfp.Spectraplex(3)
    solution = rfp.solve(lambda p, M: p @ costs + jnp.sum(C * M), X, Y, eps=1e-3)
    assert solution.converged and solution.certified and solution.method == "Annealed"
    assert solution.lower <= least(costs, kl=0.2) + np.linalg.eigvalsh(C)[-1] <= solution.upper
    assert X.contains(solution.x) and Y.contains(solution.y)


def test_membership():
    assert rfp.Spectraplex(2).contains(np.full((2, 2), 0.5)) and not rfp.Spectraplex(2).contains([[1, 0.1], [0.1, 0]])
    assert not rfp.Spectraplex(2).contains([[0.5, 0.1], [0, 0.5]])
    assert rfp.Reweighting(4, cvar=0.5).contains([0.5, 0.5, 0, 0]) and not rfp.Reweighting(4, kl=0.6).contains(
        [0.5, 0.5, 0, 0]
    )
    assert rfp.Reals((2, 2)).contains(np.full((2, 2), 1e30)) and not rfp.Box([0], np.inf).contains([-1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rfp.Reweighting(0), "positive count"),
        (lambda: rfp.Reweighting(2.5), "positive count"),
        (lambda: rfp.Reweighting([0.5, 0.6]), "sum of 1"),
        (lambda: rfp.Reweighting(np.eye(2) / 2), "vector"),
        (lambda: rfp.Reweighting(3, kl=-1), "not negative"),
        (lambda: rfp.Reweighting(3, chi2=[1, 2]), "scalar"),
        (lambda: rfp.Reweighting(3, cvar=95), r"share in \(0, 1\]"),
        (lambda: rfp.Spectraplex(2.0), "integer"),
        (lambda: rfp.Reals(0), "at least one"),
        (lambda: rfp.Box(np.inf, np.inf), "empty"),
    ],
)
def test_bad_input_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call()
