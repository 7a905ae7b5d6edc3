"""Problems in natural units, with float32 data and no flag."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from benchmarks.games.fits import KINDS, Fit
from benchmarks.games.layers import is_near, quadratic_program


def assert_right(fit, solution):
    least = fit.loss(fit.best())
    assert solution.converged and solution.x.dtype == solution.value.dtype == np.float32
    assert fit.loss(solution.x) - least <= solution.eps and solution.lower <= least <= solution.upper


@pytest.mark.stock
@pytest.mark.parametrize("kind", KINDS)
def test_a_regression_on_raw_features_converges_to_its_optimum(kind):
    for seed in range(12):
        fit = Fit.draw(kind, seed)
        assert_right(fit, fit.solve())


def test_a_box_that_does_not_bind_changes_nothing_under_jit():
    solve = jax.jit(lambda A, b: Fit("logistic", A, b).solve(rfp.Box(-1000 * np.ones(8), 1000)))
    for seed in range(12):
        fit = Fit.draw("income", seed)
        assert_right(fit, solve(fit.A, fit.b))


def test_a_constraints_units_do_not_matter():
    def lagrangian(x, y, c, G, h):
        return jnp.sum((x - c) ** 2) + y @ (G @ x - h)

    for seed in range(50, 100):
        rng = np.random.default_rng(seed)
        c, G, h = 3 * rng.normal(size=5), rng.normal(size=(3, 5)), rng.normal(size=3)
        units = 10 ** rng.uniform(-9, 0 if seed % 2 else 9, 3)
        args = c, G * units[:, None], h * units
        solution = rfp.solve(lagrangian, rfp.Reals(5), rfp.Box(np.zeros(3), np.inf), args=args)
        least = np.sum((quadratic_program(np.eye(5), c, G, h) - c) ** 2)
        assert solution.converged and abs(solution.value - least) <= solution.eps + 1e-9


@pytest.mark.parametrize("is_traced", [False, True])
def test_a_box_with_a_traced_bound_may_have_no_end(is_traced):
    def total(lower, upper):
        x = rfp.minimize(lambda x: x @ x, rfp.Box(lower, upper if is_traced else jnp.inf)).x
        return x.sum(), x

    slopes, x = jax.jit(jax.grad(total, has_aux=True))(jnp.array([1.0, 2]), jnp.inf)
    np.testing.assert_allclose([x, slopes], [[1, 2], [1, 1]], atol=1e-4)


def test_the_derivative_of_basis_pursuit_on_a_thin_set():
    def total(b, A, noise):
        near = rfp.Oracle(lambda x: jnp.linalg.norm(A @ x - b) <= noise, jax.lax.stop_gradient(jnp.linalg.pinv(A) @ b))
        return rfp.minimize(lambda x: jnp.abs(x).sum(), near).x.sum()

    slopes = jax.jit(jax.grad(total))
    for seed in range(4):
        rng = np.random.default_rng(seed)
        A = np.float32(rng.normal(size=(20, 40)))
        b = A[:, :4] @ np.float32(rng.normal(size=4))
        # The problem is homogeneous in b and the noise, and its active set is the same for any small noise.
        assert is_near(slopes(b, A, 1e-4), np.asarray(slopes(b, A, 1e-2)))


@pytest.mark.parametrize("condition", [1e3, 1e5])
def test_a_large_cost_does_not_hide_the_face_of_an_ill_conditioned_program(condition):
    rng, sides = np.random.default_rng(0), np.r_[np.eye(10), -np.eye(10)]
    turns = np.linalg.qr(rng.normal(size=(100, 10, 10)))[0]
    Q = np.float32(turns * np.geomspace(1 / condition, 1, 10) @ turns.mT)
    Q, weights = (Q + Q.mT) / 2, np.float32(rng.normal(size=10))
    c = np.float32(np.einsum("gij,gj->gi", Q, rng.uniform(-0.3, 1.3, (100, 10))))
    c[:, 0] = 100 * np.abs(c).mean(1)

    def exact(Q, c):
        x = quadratic_program(Q, c, sides, np.repeat([1.0, 0], 10))
        free = np.abs(Q @ x - c) < 1e-9
        return np.linalg.solve(np.where(free & free[:, None], Q, np.eye(10)), free * weights)

    loss = lambda c, Q: weights @ rfp.minimize(lambda x: x @ Q @ x / 2 - c @ x, rfp.Box(np.zeros(10), 1)).x
    found = jax.jit(jax.vmap(jax.grad(loss)))(c, Q)
    assert sum(map(is_near, found, map(exact, Q.astype(float), c.astype(float)))) >= 99


def test_the_derivative_of_a_polynomial_fit_matches_least_squares():
    rng = np.random.default_rng(0)
    A, b = np.float32(np.vander(rng.uniform(0, 1, 200), 7)), np.float32(rng.normal(size=200))
    first = lambda b: rfp.minimize(lambda w: jnp.mean((A @ w - b) ** 2), rfp.Reals(7)).x[0]
    assert is_near(jax.grad(first)(b), np.linalg.pinv(A.astype(float))[0])


def test_a_solve_that_runs_out_of_steps_far_from_its_answer_does_not_blame_the_dtype():
    rng = np.random.default_rng(0)
    A, b = np.float32(rng.normal(size=(300, 60))), np.float32(rng.normal(size=300))
    solution = rfp.minimize(lambda w: jnp.abs(A @ w - b).sum(), rfp.Reals(60), method=rfp.Barrier(1))
    assert solution.status == rfp.Status.MAX_ITERATIONS
