"""The chains' derivatives against finite differences of exact solvers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import root

import rfpjax as rfp
from benchmarks.games.matrix import by_linprog
from benchmarks.games.oracle import hidden
from tests.calculus import differences, error

CHAINS = rfp.Annealed()


def outputs(solution):
    return jnp.concatenate([solution.value[None], solution.x, solution.y])


def exact_matrix_game(A):
    value, x, y = by_linprog(-A)
    return np.r_[-value, x, y]


def test_bilinear_games_in_reverse_mode():
    X, Y = hidden("simplex", 4), hidden("simplex", 5)
    jacobian = jax.jit(
        jax.jacrev(lambda A: outputs(rfp.solve(lambda x, y, A: x @ A @ y, X, Y, args=(A,), method=CHAINS)))
    )
    for seed in range(4):
        A = np.random.default_rng(seed).uniform(-1, 1, (4, 5)) + np.eye(4, 5)
        found, exact = jacobian(A), differences(exact_matrix_game, A)
        assert error(found[0], exact[0]) < 0.01 and error(found[1:], exact[1:]) < 0.02


COUPLING = np.array([[0.5, -0.3], [0.2, 0.4]])


def curved(x, y, b):
    return x @ x / 2 + x @ COUPLING @ y + b[:2] @ x + b[2:] @ y - y @ y / 2


def exact_on_ellipsoid_and_box(theta):
    """Projected gradient play, in coordinates where the ellipsoid is a unit disc. It contracts to the saddle."""
    b, center, shape, lower, upper = np.split(theta, [4, 6, 10, 12])
    factor = np.linalg.cholesky((shape.reshape(2, 2) + shape.reshape(2, 2).T) / 2)
    u, y = np.zeros(2), np.zeros(2)
    for _ in range(600):
        x = center + factor @ u
        u = u - 0.3 * (x + COUPLING @ y + b[:2]) @ factor
        u, y = u / max(np.linalg.norm(u), 1), np.clip(y + 0.3 * (x @ COUPLING + b[2:] - y), lower, upper)
    return np.r_[curved(x, y, b), x, y]


@pytest.mark.slow
def test_strongly_convex_games_and_the_arrays_of_sets_in_forward_mode():
    def solved(theta):
        b, center, shape, lower, upper = jnp.split(theta, [4, 6, 10, 12])
        X, Y = rfp.Ellipsoid(center, shape.reshape(2, 2)), rfp.Box(lower, upper)
        return outputs(rfp.solve(lambda x, y: curved(x, y, b), X, Y, method=CHAINS))

    jacobian = jax.jit(jax.jacfwd(solved))
    for b in ([0.01, -0.02, 0.01, 0.02], [0.3, -0.2, 0.3, 0.4], [2.5, -1.0, 2.0, 0.4]):
        theta = np.r_[b, 0.1, 0, 1.5, 0.3, 0.3, 0.8, -1, -1, 1, 1]
        found, exact = jacobian(theta), differences(exact_on_ellipsoid_and_box, theta)
        assert error(found[0], exact[0]) < 0.01 and error(found[1:], exact[1:]) < 0.05


def test_a_bilinear_game_on_balls_with_moving_radii():
    def exact(theta):
        def unit(v):
            return v / np.linalg.norm(v)

        def mismatch(z):
            x, y = np.split(z, 2)
            return (
                z - np.r_[theta[:2] - theta[2] * unit(COUPLING @ y + [2, 1]), theta[3] * unit(x @ COUPLING + [1, -2])]
            )

        x, y = np.split(root(mismatch, np.zeros(4), tol=1e-13).x, 2)
        return np.r_[x @ COUPLING @ y + x @ [2, 1] + y @ [1, -2], x, y]

    def solved(theta):
        X, Y = rfp.Ball(theta[:2], theta[2]), rfp.Ball(jnp.zeros(2), theta[3])
        return outputs(
            rfp.solve(lambda x, y: x @ COUPLING @ y + 2 * x[0] + x[1] + y[0] - 2 * y[1], X, Y, method=CHAINS)
        )

    theta = np.array([0.1, -0.2, 1.0, 1.5])
    found, expected = jax.jacfwd(solved)(theta), differences(exact, theta)
    assert error(found[0], expected[0]) < 0.01 and error(found[1:], expected[1:]) < 0.02


def test_the_value_has_the_right_slope_at_a_kink():
    """min over x of |x - θ| + x/2 is θ/2, though the slope in θ is ±1 at every point near the solution."""
    box = rfp.Box(-1.0, 1.0)
    slope = jax.grad(
        lambda theta: rfp.solve(lambda x, y: jnp.abs(x - theta) + x / 2 + y, box, box, method=CHAINS).value
    )(0.3)
    assert slope == pytest.approx(0.5, rel=0.01)


def test_temperature_gives_a_gradient_at_a_vertex():
    """On the simplex the density ∝ exp(cᵀw/τ) has the partition function Σ exp(c_i/τ) / Π (c_i - c_j)."""

    def mean(theta):
        def log_partition(c):
            return np.log(sum(np.exp(c[i]) / np.prod(c[i] - np.delete(c, i)) for i in range(3)))

        return differences(log_partition, theta[:3] / theta[3], 1e-4)

    def play(theta):
        y = rfp.solve(lambda x, w: theta[:3] @ w, rfp.Simplex(1), rfp.Simplex(3), temperature=theta[3])
        return y.y, y

    theta = np.array([0.1, 0.2, -0.1, 0.1])
    jacobian, solution = jax.jacrev(play, has_aux=True)(theta)
    assert solution.converged and error(solution.y, mean(theta)) < 0.02
    assert error(jacobian, differences(mean, theta, 1e-3)) < 0.05
