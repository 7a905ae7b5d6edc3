"""Multipliers that may go far beyond the answer, so that the rounding in their gradient counts for more than eps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp

WIDE, SEEDS = 1e4, range(8)
X = rfp.Box(-3, np.full(5, 3.0))
METHODS = [rfp.Barrier(), rfp.FirstOrder(), rfp.Annealed(), rfp.CuttingPlane()]


def lagrangian(x, y, A, b, c):
    return jnp.sum((x - c) ** 2) / 2 + y[:2] @ (A @ x - b)


def partly_curved(x, y, A, b, c):
    return lagrangian(x, y, A, b, c) + 1 - jnp.cosh(y[2] - 1)


def draw(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2, 5))
    return np.float32(A), np.float32(A @ rng.normal(size=5)), np.float32(rng.normal(size=5))


def true_upper(solution, A, b, c, order):
    x = np.asarray(solution.x, float)
    return np.sum((x - c) ** 2) / 2 + WIDE * np.linalg.norm(A @ x - b, order)


def count_converged(payoff, Y, order, method, eps):
    converged = 0
    for seed in SEEDS:
        solution = rfp.solve(payoff, X, Y, args=draw(seed), method=method, eps=eps)
        assert true_upper(solution, *draw(seed), order) <= solution.upper < np.inf
        converged += bool(solution.converged)
    return converged


@pytest.mark.stock
@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_the_upper_bound_holds_for_multipliers_in_a_wide_box(method):
    Y = rfp.Box(-np.array([WIDE, WIDE, 2]), np.array([WIDE, WIDE, 2]))
    assert count_converged(partly_curved, Y, 1, method, 1e-4) == 0
    assert count_converged(partly_curved, Y, 1, method, 0.1) == len(SEEDS)


def test_an_estimate_holds_too_and_the_default_eps_widens_to_it():
    Y = rfp.Oracle(lambda p: p @ p <= WIDE**2, jnp.zeros(2))
    assert count_converged(lagrangian, Y, 2, rfp.Barrier(), None) == len(SEEDS)


def test_a_multiplier_that_is_firmly_held_costs_no_precision():
    for seed in SEEDS:
        A, b, c = draw(seed)
        solution = rfp.solve(
            lagrangian, X, rfp.Box(0, np.full(2, WIDE)), args=(A, b, c), method=rfp.Barrier(), eps=1e-4
        )
        x = np.asarray(solution.x, float)
        assert solution.converged and np.sum((x - c) ** 2) / 2 + WIDE * np.maximum(A @ x - b, 0).sum() <= solution.upper


@pytest.mark.parametrize(
    ("method", "Y", "ridge"),
    [
        (rfp.FirstOrder(1), rfp.Reals(2), 1e-9),
        (rfp.FirstOrder(), rfp.Reals(2), 1e-9),
        (rfp.FirstOrder(1), rfp.Box(-1e5, np.full(2, 1e5)), 0.0),
        (rfp.Annealed(), rfp.Box(-1e5, np.full(2, 1e5)), 0.0),
    ],
)
def test_a_bound_holds_where_the_terms_of_the_gradient_are_far_larger_than_the_range(method, Y, ridge):
    def payoff(x, y, A, c, ridge):
        return 1e6 * jnp.sum((x - c) ** 2) / 2 + x @ A @ y - ridge * (y @ y) / 2

    for seed in range(16):
        rng = np.random.default_rng(seed)
        c, A = np.float32(1e3 * rng.normal(size=8)), rng.normal(size=(8, 2))
        A = np.float32(A - np.outer(c, c @ A) / (c @ c) + 1e-6 * rng.normal(size=(8, 2)))
        solution = rfp.solve(payoff, rfp.Box(c - 1, c + 1), Y, args=(A, c, ridge), method=method)
        x = np.asarray(solution.x, float)
        gain = np.sum((x @ A) ** 2) / (2 * ridge) if ridge else 1e5 * np.abs(x @ A).sum()
        assert 1e6 * np.sum((x - c) ** 2) / 2 + gain <= solution.upper < np.inf
        assert solution.certified or method == rfp.Annealed()


@pytest.mark.parametrize(("method", "least", "misses"), [(None, 0.0, 0), (rfp.FirstOrder(), -WIDE, 2)])
def test_a_layer_with_wide_multipliers_converges_and_gives_their_shadow_prices(method, least, misses):
    def value(b, A, c):
        solution = rfp.solve(lagrangian, X, rfp.Box(least, np.full(2, WIDE)), args=(A, b, c), method=method)
        return solution.value, solution.converged

    step = jax.jit(jax.value_and_grad(value, has_aux=True))
    for seed in SEEDS:
        A, _, c = draw(seed)
        prices, best = np.float32([1, 2]), np.tanh(c)
        (found, converged), gradient = step(A @ best, A, best + prices @ A)
        misses -= not converged
        if converged:
            assert found == pytest.approx(np.sum((prices @ A) ** 2) / 2, rel=1e-4)
            np.testing.assert_allclose(gradient, -prices, rtol=1e-2)
    assert misses >= 0
