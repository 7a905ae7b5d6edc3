import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rfpjax as rfp
from benchmarks.games.matrix import by_linprog
from rfpjax.games.blotto import blotto, troops


def listed(members):
    return rfp.Hull(lambda w: members[np.argmax(members @ w)], members.shape[1])


@given(st.integers(0, 10**6), st.sampled_from([1e-6, 1, 1e6]))
def test_it_agrees_with_the_full_matrix_game(seed, scale):
    rng = np.random.default_rng(seed)
    xs, ys = rng.integers(-2, 3, (20, 4)), rng.integers(0, 2, (15, 5))
    A, b, c = (np.float32(scale * rng.normal(size=shape)) for shape in ((4, 5), 4, 5))
    solution = rfp.solve(rfp.Bilinear(A, b, c), listed(xs), listed(ys))
    full = xs @ A @ ys.T + (xs @ b)[:, None] + ys @ c
    value = -by_linprog(-full)[0]
    assert solution.converged and solution.certified and solution.gap <= 1e-4 * np.ptp(full)
    assert solution.lower - 1e-7 * scale <= value <= solution.upper + 1e-7 * scale
    for lottery, members, point in ((solution.x_lottery, xs, solution.x), (solution.y_lottery, ys, solution.y)):
        assert all((members == member).all(1).any() for _, member in lottery)
        np.testing.assert_allclose(sum(p * np.r_[1, member] for p, member in lottery), np.r_[1, point], atol=1e-6)


def test_colonel_blotto_agrees_with_every_split_listed():
    worth = np.array([1.0, 2.0, 3.0])
    first, second = ([s for s in itertools.product(range(n + 1), repeat=3) if sum(s) == n] for n in (5, 7))
    full = np.sign(np.array(second)[None] - np.array(first)[:, None]) @ worth
    solution = rfp.solve(*blotto(5, 7, worth), eps=1e-5)
    assert solution.converged and solution.value == pytest.approx(-by_linprog(-full)[0], abs=1e-5)
    assert all(tuple(troops(member, 3)) in first for _, member in solution.x_lottery)


@pytest.mark.stock
def test_a_jax_best_response_against_a_product_of_known_sets():
    corners = rfp.Hull(lambda w: jnp.zeros(3).at[jnp.argmax(w)].set(1) + 0 * w.at[0].get(), 3)
    Y = rfp.Product(rfp.Box(0, 1), rfp.Polytope([[1, 1]], [1], lower=0))
    solution = rfp.solve(rfp.Bilinear(np.diag([3.0, 1, 1])), corners, Y)
    assert solution.converged and solution.value == pytest.approx(0.5, abs=1e-4) and solution.y[1].shape == (2,)


def test_faults():
    members, payoff = np.eye(3), rfp.Bilinear(np.eye(3))
    hull = listed(members)
    assert rfp.solve(payoff, hull, hull, method=rfp.DoubleOracle(max_rounds=1)).status == rfp.Status.MAX_ITERATIONS
    assert rfp.solve(rfp.Bilinear(np.nan * members), hull, hull).status == rfp.Status.NON_FINITE
    cases = {
        "must maximise": lambda: rfp.solve(
            rfp.Bilinear(-np.diag([1, 2, 3])), rfp.Hull(lambda w: members[w.argmin()], 3), hull
        ),
        "3 finite numbers": lambda: rfp.solve(payoff, rfp.Hull(lambda w: w[:2], 3), hull),
        "affine": lambda: rfp.solve(lambda x, y: x @ x, hull, hull),
        "membership test": lambda: rfp.solve(payoff, hull, hull, method=rfp.Annealed()),
        "each side": lambda: rfp.solve(payoff, hull, rfp.Ball(np.zeros(3), 1)),
        "jit": lambda: jax.jit(lambda A: rfp.solve(rfp.Bilinear(A), hull, hull))(members),
    }
    for message, call in cases.items():
        with pytest.raises(ValueError, match=message):
            call()
