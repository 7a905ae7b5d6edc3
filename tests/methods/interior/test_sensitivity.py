import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from tests.calculus import differences, error

BARRIER = rfp.Barrier()


@pytest.mark.slow
def test_derivatives_in_the_payoff_the_walls_and_the_equalities_match_finite_differences(x64):
    def solved(theta):
        pull, axes, plane = theta[:4], theta[4:8], theta[8:12]
        oval = rfp.Oracle(
            lambda p, axes: jnp.abs(p / axes).sum() <= 1, jnp.zeros(4), args=(axes,), equalities=(plane, 0)
        )
        X = rfp.Intersection(oval, rfp.Ball(jnp.zeros(4), theta[12]), interior=jnp.zeros(4))
        Y = rfp.Product(rfp.Spectraplex(2), rfp.Box(theta[13:14], theta[13:14]))

        def payoff(x, y):
            return jnp.sum((x - pull) ** 2) + jnp.abs(x[0] - x[1] * theta[14]) + x @ y[0].ravel() + x[2] * y[1][0]

        solution = rfp.solve(payoff, X, Y, eps=1e-10, method=BARRIER)
        found = jnp.concatenate([solution.value[None], solution.x, solution.y[0].ravel(), solution.y[1]])
        return found, (found, solution.converged)

    theta = np.array([1.5, 1.2, -2, 0.3, 1, 1.5, 0.8, 1.2, 1, 0.5, 1, -2, 0.75, 0.3, 0.9])
    both = jax.jit(jax.jacrev(solved, has_aux=True))
    found, (_, converged) = both(theta)
    expected = differences(lambda theta: np.asarray(both(theta)[1][0]), theta, 1e-4)
    assert converged and np.all(np.abs(expected).max(0)[[4, 6, 8, 13, 14]] > 1e-2)
    assert error(found[0], expected[0]) < 1e-3 and error(found[1:], expected[1:]) < 1e-2


@pytest.mark.parametrize("method", [BARRIER, rfp.Annealed()], ids=["Barrier", "Annealed"])
@pytest.mark.slow
def test_a_wall_of_an_oracle_or_a_polytope_can_be_learned_under_either_method(method):
    """x is the point of a disc nearest to `far`, and y the vertex (0, h / g) of a triangle."""
    far = np.array([3.0, 4.0])

    def solved(theta):
        X = rfp.Oracle(lambda p: p @ p <= theta[0] ** 2, jnp.zeros(2))
        Y = rfp.Polytope(jnp.array([[1.0, theta[1]]]), theta[2:], lower=0)
        solution = rfp.solve(lambda x, y: jnp.sum((x - far) ** 2) + y[1], X, Y, eps=1e-2, method=method)
        return jnp.concatenate([solution.value[None], solution.x, solution.y])

    def exact(theta):
        return np.r_[(5 - theta[0]) ** 2 + theta[2] / theta[1], theta[0] * far / 5, 0, theta[2] / theta[1]]

    theta = np.array([1.5, 2.0, 3.0])
    assert error(jax.jit(jax.jacfwd(solved))(theta), differences(exact, theta)) < 0.01


def test_temperature_gives_the_point_on_the_central_path():
    """x minimises s x - τ log(1 - x²)."""

    def exact(theta):
        return np.array([(theta[1] - np.hypot(*theta)) / theta[0]])

    def solved(theta):
        X = rfp.Oracle(lambda p: p @ p <= 1, jnp.zeros(1))
        solution = rfp.solve(lambda x, y: theta[0] * x[0], X, rfp.Simplex(1), temperature=theta[1], method=BARRIER)
        return solution.x, solution

    jacobian = jax.jit(jax.jacfwd(solved, has_aux=True))
    for theta in (np.array([2.0, 0.1]), np.array([-0.5, 3.0])):
        slopes, solution = jacobian(theta)
        assert solution.converged and error(solution.x, exact(theta)) < 1e-3
        assert solution.lower <= -abs(theta[0]) <= solution.upper < np.inf
        assert error(slopes, differences(exact, theta)) < 0.01


def test_the_second_derivative_of_a_smooth_value_is_right():
    """The least of exp(x) - a x is a - a log a."""
    value = lambda a: rfp.minimize(lambda x: jnp.exp(x[0]) - a * x[0], rfp.Reals(1)).value
    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(value)))(2.0), -0.5, rtol=0.01)
