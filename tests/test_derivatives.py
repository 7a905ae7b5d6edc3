"""Derivatives against finite differences of exact solvers, and every nesting against a plain loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import root

import rfpjax as rfp
from benchmarks.matrix_games import by_linprog
from benchmarks.oracle_games import hidden
from tests.calculus import differences, error


def outputs(solution):
    return jnp.concatenate([solution.value[None], solution.x, solution.y])


def exact_matrix_game(A):
    value, x, y = by_linprog(-A)
    return np.r_[-value, x, y]


def test_bilinear_games_in_reverse_mode():
    X, Y = hidden("simplex", 4), hidden("simplex", 5)
    jacobian = jax.jit(jax.jacrev(lambda A: outputs(rfp.solve(lambda x, y, A: x @ A @ y, X, Y, args=(A,)))))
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


def test_strongly_convex_games_and_the_arrays_of_sets_in_forward_mode():
    def solved(theta):
        b, center, shape, lower, upper = jnp.split(theta, [4, 6, 10, 12])
        X, Y = rfp.Ellipsoid(center, shape.reshape(2, 2)), rfp.Box(lower, upper)
        return outputs(rfp.solve(lambda x, y: curved(x, y, b), X, Y))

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
        return outputs(rfp.solve(lambda x, y: x @ COUPLING @ y + 2 * x[0] + x[1] + y[0] - 2 * y[1], X, Y))

    theta = np.array([0.1, -0.2, 1.0, 1.5])
    found, expected = jax.jacfwd(solved)(theta), differences(exact, theta)
    assert error(found[0], expected[0]) < 0.01 and error(found[1:], expected[1:]) < 0.02


def test_the_value_has_the_right_slope_at_a_kink():
    """min over x of |x - θ| + x/2 is θ/2, though the slope in θ is ±1 at every point near the solution."""
    box = rfp.Box(-1.0, 1.0)
    slope = jax.grad(lambda theta: rfp.solve(lambda x, y: jnp.abs(x - theta) + x / 2 + y, box, box).value)(0.3)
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


def scalar_game(theta, scale=1.0, key=None):
    """x = -θ/2 and y = x, so the value is -θ²/4, if the scale leaves room."""
    box = rfp.Box(-scale, scale)
    return rfp.solve(lambda x, y: x**2 / 2 + theta * x + x * y - y**2 / 2, box, box, eps=1e-5, key=key)


def test_nestings_agree_with_a_loop():
    thetas, scales = jnp.array([-0.8, 0.3, 1.2]), jnp.array([1.0, 2.0, 3.0])
    keys = jax.random.split(jax.random.key(0), 3)

    def loss(theta, scale, key):
        solution = scalar_game(theta, scale, key)
        return solution.value + solution.x

    loop = np.array([jax.value_and_grad(loss)(*game) for game in zip(thetas, scales, keys, strict=True)])
    np.testing.assert_allclose(loop.T, [-(thetas**2) / 4 - thetas / 2, -thetas / 2 - 0.5], atol=0.02)

    def scanned(thetas):
        return jax.lax.scan(lambda total, game: (total + jax.jit(loss)(*game), None), 0.0, (thetas, scales, keys))[0]

    def mapped(thetas):
        return jax.vmap(loss)(thetas, scales, keys)

    np.testing.assert_allclose(jax.grad(scanned)(thetas), loop[:, 1], atol=0.02)
    np.testing.assert_allclose(jax.jit(jax.grad(lambda t: mapped(t).sum()))(thetas), loop[:, 1], atol=0.02)
    forward = jax.vmap(lambda t, *rest: jax.jvp(lambda u: loss(u, *rest), (t,), (1.0,)))(thetas, scales, keys)
    np.testing.assert_allclose(np.transpose(forward), loop, atol=0.02)


def test_a_second_derivative_is_right_for_the_value_and_nan_for_a_strategy():
    def slopes(theta):
        return jnp.stack(
            [jax.grad(lambda t, name=name: getattr(scalar_game(t), name))(theta) for name in ("value", "x")]
        )

    value, strategy = jax.jit(jax.jacfwd(slopes))(0.4)
    assert value == pytest.approx(-0.5, rel=0.05) and np.isnan(strategy)


def test_a_nan_game_changes_no_other_result_or_gradient():
    @jax.jit
    def gradients(shared, own, poison):
        def total(shared, own):
            solutions = jax.vmap(scalar_game)(shared + own + poison)
            return jnp.sum(solutions.value + solutions.x), solutions

        return jax.grad(total, (0, 1), has_aux=True)(shared, own)

    own = jnp.array([0.1, 0.2, 0.3])
    (_, clean), healthy = gradients(0.2, own, jnp.zeros(3))
    (shared, spoiled), mixed = gradients(0.2, own, jnp.array([0, np.nan, 0]))
    assert mixed.status.tolist() == [0, rfp.Status.NON_FINITE, 0]
    np.testing.assert_array_equal(mixed.x[::2], healthy.x[::2])
    np.testing.assert_array_equal(spoiled, clean * np.array([1, 0, 1]))
    assert shared == pytest.approx(spoiled.sum())


@pytest.mark.parametrize(
    "build",
    [
        lambda r: rfp.Oracle(lambda x, r: x @ x <= r, jnp.zeros(2), args=(r,)),
        lambda r: rfp.Oracle(lambda x: x @ x <= r, jnp.zeros(2)),
        lambda r: rfp.Oracle(lambda x: x @ x <= 1, jnp.zeros(2), equalities=(jnp.stack([r, r])[None], jnp.zeros(1))),
        lambda r: rfp.Intersection(rfp.Ball(jnp.zeros(2), r), rfp.Box(-jnp.ones(2), 1), interior=jnp.zeros(2)),
    ],
)
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))])
def test_a_derivative_that_does_not_exist_raises(build, transform):
    with pytest.raises(ValueError, match="no derivative"):
        transform(lambda r: rfp.solve(lambda x, y: x @ y, build(r), rfp.Simplex(2)).value)(1.0)


def test_reverse_mode_keeps_no_more_for_more_rounds():
    def kept(rounds):
        def x(theta):
            return rfp.solve(
                lambda x, y: theta * x * y, *[rfp.Box(-1.0, 1)] * 2, method=rfp.Annealed(max_rounds=rounds)
            ).x

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(lambda t: jax.vjp(x, t)[1], 1.0)))

    assert 0 < kept(10) == kept(10_000)


def test_a_network_trains_through_the_solver():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(8, 3))
    targets = np.tanh(features @ rng.normal(size=3)) / 2
    params = {"hidden": rng.normal(size=(3, 8)) / 2, "out": np.zeros(8)}
    optimizer = optax.adam(0.05)

    @jax.jit
    def step(params, state):
        def loss(params):
            plays = jax.vmap(scalar_game)(jnp.tanh(features @ params["hidden"]) @ params["out"]).x
            return jnp.mean((plays - targets) ** 2)

        value, gradient = jax.value_and_grad(loss)(params)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state, value

    params, losses = jax.tree.map(jnp.asarray, params), []
    state = optimizer.init(params)
    for _ in range(50):
        params, state, value = step(params, state)
        losses.append(value)
    assert losses[-1] < losses[0] / 10
