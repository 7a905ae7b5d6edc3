import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from benchmarks.games.oracle import hidden


def matrix_payoff(x, y, A):
    return x @ A @ y


def true_gap(A, solution):
    return (np.asarray(solution.x) @ A).max() - (A @ np.asarray(solution.y)).min()


def test_the_round_count_follows_the_lemmas():
    assert rfp.theorem_rounds(0.1, 4) == math.ceil(6 * 2 * (4 * math.log(250) + math.log(2)) / 0.01)
    assert rfp.theorem_rounds(0.5, 4, width=5) == rfp.theorem_rounds(0.1, 4)
    alpha = 4 * (math.log(2) + 4 * math.log(240))
    assert rfp.theorem_rounds(0.1, 4, volume=8) == math.ceil(6 * (alpha + math.log(16)) / 0.01)
    with pytest.raises(ValueError, match="eps"):
        rfp.theorem_rounds(0, 4)


def test_the_theorems_round_count_reaches_eps():
    method, simplex = rfp.FictitiousPlay(width=1, early_stop=False), hidden("simplex", 3)
    for seed in range(10):
        A = np.random.default_rng(seed).uniform(-1, 1, (3, 3))
        solution = rfp.solve(matrix_payoff, simplex, simplex, args=(A,), eps=0.15, key=seed, method=method)
        assert solution.iterations == rfp.theorem_rounds(0.15, 4)
        assert solution.converged and true_gap(A, solution) <= 0.15


@pytest.mark.stock
def test_many_draws_stop_early_with_an_estimated_width():
    method, simplex = rfp.FictitiousPlay(draws=32), rfp.Simplex(3)
    A = 100 * np.random.default_rng(0).uniform(-1, 1, (3, 3))
    solution = rfp.solve(matrix_payoff, simplex, simplex, args=(A,), eps=5, method=method)
    assert solution.converged and solution.certified and true_gap(A, solution) <= solution.gap <= 5
    assert solution.iterations < rfp.theorem_rounds(5, 4, width=100) / 10
    assert solution.history.round[-1] == solution.iterations


def test_it_draws_from_the_papers_densities():
    """For F = x - y on [0, 1]², x is the average over t of the mean of exp(-εtξ/2ρ), which has a closed form."""
    rounds, eps, width = 2000, 0.04, 2.0
    method, box = rfp.FictitiousPlay(width=width, rounds=rounds, early_stop=False), rfp.Box(0.0, 1.0)
    solve = jax.vmap(lambda key: rfp.solve(lambda x, y: x - y, box, box, eps=eps, key=key, method=method))
    solutions = solve(jax.random.split(jax.random.key(0), 32))
    beta = np.maximum(eps / width * np.arange(rounds) / 2 / width, 1e-4)
    expected = np.mean(1 / beta - 1 / np.expm1(beta))
    draws = jnp.concatenate([solutions.x, solutions.y])
    assert abs(draws.mean() - expected) < 0.004
    # One draw a round leaves the sampling error of 2,000 draws, not of 2,000 whole clouds.
    assert 0.003 < draws.std() < 0.012
    assert np.all(solutions.status == rfp.Status.MAX_ITERATIONS) and np.all(solutions.iterations == rounds)
