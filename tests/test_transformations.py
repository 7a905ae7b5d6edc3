"""`solve` under nestings of JAX's transformations, against a plain loop and a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rfpjax as rfp


def scalar_game(theta, scale=1.0, key=None):
    """x = -θ/2 and y = x, so the value is -θ²/4, if the scale leaves room."""
    box = rfp.Box(-scale, scale)
    return rfp.solve(lambda x, y: x**2 / 2 + theta * x + x * y - y**2 / 2, box, box, eps=1e-5, key=key)


@pytest.mark.slow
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

    np.testing.assert_allclose(jax.grad(scanned)(thetas), loop[:, 1], atol=0.02)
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


def hidden_disc(x, r):
    return (x @ x <= r) | (x @ x <= r / 2)


@pytest.mark.parametrize(
    "build",
    [
        lambda r: rfp.Oracle(hidden_disc, jnp.zeros(2), args=(r,)),
        lambda r: rfp.Oracle(lambda x: hidden_disc(x, r), jnp.zeros(2)),
        lambda r: rfp.Oracle(hidden_disc, jnp.zeros(2), args=(1,), equalities=(jnp.stack([r, r])[None], jnp.zeros(1))),
        lambda r: rfp.Intersection(
            rfp.Ball(jnp.zeros(2), r), rfp.Oracle(hidden_disc, jnp.zeros(2), args=(1,)), interior=jnp.zeros(2)
        ),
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
