import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from benchmarks.games.matrix import draw, true_gaps


@pytest.mark.stock
def test_stored_games_reach_a_proven_gap_in_any_units():
    A = (
        draw("uniform", 4, 30, 50) * np.float32([1, 1e-6, 1e6, 1])[:, None, None]
        + np.float32([0, 0, 0, 100])[:, None, None]
    )
    eps = 0.025 * np.ptp(A, axis=(1, 2))
    solutions = rfp.solve_matrix(A, eps=eps, method=rfp.GrigoriadisKhachiyan())
    assert solutions.converged.all() and solutions.certified.all()
    gaps = true_gaps(A, solutions.row, solutions.column)
    assert np.all(gaps <= solutions.gap) and np.all(solutions.gap <= eps)
    np.testing.assert_allclose(solutions.gap, gaps, rtol=0.01)


def entry(i, j, scale=1.0):
    return scale * jnp.sin((i * j + 3 * i) % 101)


def test_a_matrix_given_as_a_function():
    solution = rfp.solve_matrix(entry, shape=(700, 900), eps=0.05, key=3)
    A = np.asarray(entry(jnp.arange(700)[:, None], jnp.arange(900)))
    assert solution.converged and true_gaps(A, solution.row, solution.column) <= 0.05
    assert solution.value == pytest.approx(float(solution.row @ A @ solution.column), abs=1e-4)


def test_the_round_limit_and_a_nan_get_their_statuses():
    def solve(scale):
        method = rfp.GrigoriadisKhachiyan(max_rounds=300)
        return rfp.solve_matrix(lambda i, j: entry(i, j, scale), shape=(20, 20), method=method)

    solutions = jax.vmap(solve)(jnp.array([1, jnp.nan]))
    assert solutions.status.tolist() == [rfp.Status.MAX_ITERATIONS, rfp.Status.NON_FINITE]
    assert solutions.iterations[0] == 300
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda scale: solve(scale).value)(1.0)


def test_one_large_entry_does_not_loosen_the_default():
    A = np.vstack([draw("uniform", 1, 3, 3)[0], np.full(3, -1e5)])
    solution = rfp.solve_matrix(A, method=rfp.GrigoriadisKhachiyan(max_rounds=300_000))
    terms = float(solution.row @ np.abs(A) @ solution.column)
    assert solution.status == rfp.Status.MAX_ITERATIONS and solution.eps == pytest.approx(1e-4 * terms, rel=1e-2)
