import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp

A = np.array([[1.0, -2], [0.5, 1]])
DISC = rfp.Ball(np.zeros(2), 1)


def in_disc(p):
    return np.sum(p * p, -1) <= 1


def payoff(x, y, c):
    return np.sum((x @ A + c) * y, -1) + np.abs(x[..., 0] - 0.2)


def true_gap(solution, c):
    x, y = np.asarray(solution.x, float), np.asarray(solution.y, float)
    angles, radii = np.linspace(0, 2 * np.pi, 4000), np.linspace(-1, 1, 4000) * 0.96**0.5
    edges = np.vstack([np.c_[np.cos(angles), np.sin(angles)], np.c_[0 * radii + 0.2, radii]])
    return np.linalg.norm(x @ A + c) + abs(x[0] - 0.2) - payoff(edges, y, c).min()


def test_annealed_takes_whole_clouds_inside_the_sets_and_counts_them():
    tests, clouds, failure = [], [], []

    def contains(p):
        tests.append(len(p))
        return in_disc(p)

    def checked(x, y, c):
        assert x.dtype == np.float64 and in_disc(x).all() and in_disc(y).all() and c.shape == (2,)
        clouds.append(len(x))
        if failure:
            raise failure[0]
        return payoff(x, y, c)

    X, c = rfp.Oracle(rfp.BlackBox(contains, vectorized=True), np.zeros(2)), np.array([2.0, 1])
    box = rfp.BlackBox(checked, vectorized=True)
    solution = rfp.solve(box, X, X, args=(c,), eps=1e-2, method=rfp.Annealed())
    assert solution.converged and not solution.certified and true_gap(solution, c) <= 1e-2
    assert solution.oracle_calls == sum(tests) and np.mean(clouds) > 10

    failure.append(OSError("The simulator has gone."))
    with pytest.raises(OSError) as caught:
        rfp.solve(box, X, X, args=(c,), eps=1e-2, method=rfp.Annealed())
    assert caught.value is failure[0]


def test_under_jit_and_vmap_the_default_is_the_chains():
    box, shifts = rfp.BlackBox(payoff, vectorized=True), np.array([[2.0, 1], [0, -3]])
    solve = lambda c: rfp.solve(box, DISC, DISC, args=(c,), eps=1e-2)
    batch = jax.jit(jax.vmap(solve))(shifts)
    assert batch.converged.all() and batch.method == "Annealed" and not batch.certified.any()
    assert all(true_gap(jax.tree.map(lambda leaf, i=i: leaf[i], batch), c) <= 1e-2 for i, c in enumerate(shifts))
    with pytest.raises(ValueError, match="no derivative if its payoff has none"):
        jax.grad(lambda c: solve(c).value)(shifts[0])


@pytest.mark.parametrize(("method", "eps"), [(None, 1e-2), (rfp.FictitiousPlay(), 0.7)])
def test_a_callback_with_no_derivative(method, eps):
    def called(x, y):
        host = lambda x, y: np.float32(payoff(np.asarray(x), np.asarray(y), 1.0))
        return jax.pure_callback(host, jax.ShapeDtypeStruct((), x.dtype), x, y, vmap_method="broadcast_all")

    solution = rfp.solve(called, DISC, DISC, eps=eps, method=method)
    assert solution.converged and true_gap(solution, 1.0) <= eps


def test_sample():
    def log_density(x, rate):
        assert np.all((x >= 0) & (x <= 1))
        return -rate * x[:, 0] if rate else 1 / 0

    box, X = rfp.BlackBox(log_density, vectorized=True), rfp.Box(jnp.zeros(2), 1)
    mean = rfp.sample(box, X, 2000, args=(3.0,)).mean(0)
    np.testing.assert_allclose(mean, [1 / 3 - 1 / np.expm1(3), 0.5], atol=0.025)
    with pytest.raises(ZeroDivisionError):
        rfp.sample(box, X, 2000, args=(0.0,))
