"""The solver inside a pipeline: its defaults, its exact gradients, and JAX as the caller has set it up."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from benchmarks.games import layers
from rfpjax.numerics import backend

BALL = rfp.Ball(np.zeros(40, np.float32), 1)


@pytest.mark.parametrize(
    ("kind", "method"),
    [("simplex", "Barrier"), ("chi2", "FirstOrder"), ("two players", "Barrier"), ("1-norm", "Barrier")],
)
def test_a_layers_gradient_is_that_of_the_true_answer_at_a_coarse_eps(kind, method):
    gradient, right = layers.gradients(kind, eps=1e-3), 0
    for seed in range(20):
        layer = layers.Layer.draw(kind, seed)
        found, solution = gradient(layer)
        assert solution.converged and solution.method == method
        right += layers.is_near(found, layer.true_gradient())
    assert right >= 19


def test_sharpening_for_a_derivative_ends_at_the_floor_of_rounding():
    gradient = layers.gradients("simplex", method=rfp.FirstOrder())
    solutions = [gradient(layers.Layer.draw("simplex", seed))[1] for seed in range(20)]
    assert all(each.gap < each.eps / 10 and each.iterations <= 40 for each in solutions)


def test_soft_thresholding_has_its_exact_derivative_in_the_penalty():
    def total(penalty, c):
        return rfp.minimize(
            lambda x: jnp.sum((x - c) ** 2) / 2 + penalty * jnp.abs(x).sum(), rfp.Reals(40), eps=1e-3
        ).x.sum()

    slope = jax.jit(jax.grad(total))
    for seed in range(12):
        c = np.float32(np.random.default_rng(seed).normal(size=40))
        assert slope(0.5, c) == pytest.approx(-np.sum(np.sign(c) * (np.abs(c) > 0.5)), abs=0.02)


def test_the_values_second_derivative_in_a_radius():
    far = np.float32([2, 0.1, -0.05, -1.5])
    value = lambda radius: rfp.minimize(lambda x: jnp.sum((x - far) ** 2) / 2, rfp.Ball(np.zeros(4), radius)).value
    np.testing.assert_allclose(jax.jit(jax.grad(jax.grad(value)))(1.0), 1, rtol=1e-3)


def test_the_values_hessian_in_a_bound_a_row_and_the_payoff():
    """The nearest point to (c, 3, 3) with x₀ ≤ u and a x₁ + x₂ ≤ 1 is (u, 3, 3) less a multiple of (0, a, 1)."""

    def value(theta):
        c, u, a = theta
        region = rfp.Polytope(jnp.array([[0, a, 1]]), 1, upper=jnp.array([u, np.inf, 9]))
        return rfp.minimize(lambda x: jnp.sum((x - jnp.array([c, 3, 3])) ** 2), region).value

    exact = lambda theta: (theta[0] - theta[1]) ** 2 + (3 * theta[2] + 2) ** 2 / (1 + theta[2] ** 2)
    theta = jnp.array([2.0, 0.5, 0.7])
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(theta), jax.hessian(exact)(theta), rtol=1e-3, atol=1e-4)


def test_a_worst_case_reweighting_has_gradients_in_its_losses_and_its_limits():
    """Where no weight is 0, the worst mean in a χ² ball is the mean plus √(limit × variance)."""
    losses = np.float32(np.random.default_rng(0).uniform(size=60))

    def value(losses, limit, share):
        regions = rfp.Product(rfp.Reweighting(60, chi2=limit), rfp.Reweighting(60, cvar=share))
        solution = rfp.maximize(lambda p: (p[0] + p[1]) @ losses, regions)
        return solution.value, solution

    def exact(losses, limit, share):
        return (
            losses.mean()
            + jnp.sqrt(limit * losses.var())
            + jnp.sort(losses)[::-1] @ jnp.diff(jnp.minimum(jnp.arange(61) / (60 * share), 1))
        )

    slopes = jax.jit(jax.grad(value, (0, 1, 2), has_aux=True))
    (found, solution), (_, unmoved) = slopes(losses, 0.1, 0.21), slopes(losses, 0.0, 1.0)
    assert unmoved.converged and abs(unmoved.value - 2 * losses.mean()) < 1e-5
    assert solution.converged and solution.method == "FirstOrder"
    for own, expected in zip(found, jax.grad(exact, (0, 1, 2))(losses, 0.1, 0.21), strict=True):
        np.testing.assert_allclose(own, expected, rtol=0.01, atol=1e-4)


@pytest.mark.parametrize("method", [None, rfp.FirstOrder()], ids=["default", "FirstOrder"])
def test_a_layer_in_a_wide_box_converges(method):
    Q = layers.covariance(np.random.default_rng(0), 6)
    solution = jax.jit(
        lambda c: rfp.minimize(lambda x: x @ Q @ x / 2 - c @ x, rfp.Box(np.full(6, -1e5), 1e5), method=method)
    )(np.ones(6))
    least = -np.linalg.solve(Q, np.ones(6)).sum() / 2
    assert solution.converged and solution.lower <= least <= solution.upper


@jax.custom_jvp
def square(x):
    return x @ x


square.defjvps(lambda move, _, x: 2 * x @ move)


@pytest.mark.parametrize(
    ("loss", "names"),
    [
        (lambda x: jax.nn.logsumexp(x) + jax.nn.softplus(x).sum(), ["Barrier"]),
        (lambda x: jnp.abs(x).sum(), ["Barrier"]),
        (square, ["Barrier", "Annealed"]),
        (lambda x: x @ jax.lax.stop_gradient(x), ["Barrier", "Annealed"]),
        (lambda x: jax.lax.map(jnp.abs, x).sum(), ["Barrier", "Annealed"]),
        (lambda x: jnp.where(x > 0.1, x**2, 0.01).sum(), ["Barrier", "Annealed"]),
    ],
)
def test_under_jit_a_fallback_is_compiled_only_for_a_reason(loss, names):
    def stages():
        method = rfp.solver.pose(lambda x, y: loss(x) + x @ y, BALL, BALL, (), None, jax.random.key(0), None, None)[0]
        assert [stage.name for stage in method.traceable.stages] == names

    jax.eval_shape(stages)


def test_the_chains_keep_a_plain_small_game_and_a_temperature():
    disc = rfp.Ball(np.zeros(2), 1)

    def names(scale, Y, **options):
        solve = lambda scale: rfp.solve(lambda x, y: scale * x @ y + x @ x, disc, Y, **options)
        return solve(scale).method, jax.jvp(solve, (scale,), (scale,))[0].method

    found, cases = [], [(rfp.Simplex(2), None), (disc, None), (disc, 1.0)]
    jax.eval_shape(lambda scale: found.extend(names(scale, Y, temperature=t) for Y, t in cases), 1.0)
    assert found == [("Annealed", "Barrier"), ("Annealed", "Barrier"), ("Annealed", "Annealed")]


@pytest.mark.parametrize("method", [rfp.Annealed(), rfp.Barrier(), rfp.FirstOrder(), None], ids=str)
@pytest.mark.slow
def test_strict_promotion_flags_are_no_obstacle(method):
    def loss(A):
        if method is None:
            return rfp.solve_matrix(A).value
        X = rfp.Polytope(np.ones((1, 2)), 1, lower=0) if method == rfp.Barrier() else rfp.Simplex(2)
        return rfp.solve(lambda x, y: x @ A @ y + x @ x, X, rfp.Ball([0, 0], 1), method=method).x.sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(lambda A: jax.vmap(jax.jit(loss))(A).sum()), jnp.ones((3, 2, 2))).shape == (
            3,
            2,
            2,
        )


def test_the_settings_follow_the_device_that_runs(monkeypatch):
    cpu = jax.devices("cpu")[0]
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert backend.on_accelerator() and not backend.on_accelerator(jax.device_put(1.0, cpu))
    with jax.default_device(cpu):
        assert not backend.on_accelerator()


def test_a_first_use_under_jit_compiles_once_and_loads_little():
    script = """
import sys, jax, rfpjax as rfp
traces = []
function = jax.jit(lambda x: traces.append(rfp.Simplex(2)) or x)
function(1.0), function(1.0)
print(len(traces), [*{"scipy.optimize", "highspy", "optax", "rustworkx", "tqdm"} & sys.modules.keys()])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "1 []"


@pytest.mark.parametrize(
    "ways",
    [
        "a_gradient_inside_shard_map matrices_inside_shard_map a_batch_stays_on_its_device",
        "a_gradient_under_vmap_over_an_explicit_axis batches_under_a_mesh one_game_whose_data_is_explicitly_split",
        "the_chains_with_closures_and_a_custom_rule",
    ],
    ids=["shard_map and devices", "explicit sharding", "closures"],
)
@pytest.mark.slow
def test_games_are_solved_where_their_data_is(ways):
    flags = "--xla_backend_optimization_level=0 --xla_force_host_platform_device_count=2"
    worker = Path(__file__).parent / "batching" / "mesh_worker.py"
    run = subprocess.run(
        [sys.executable, worker, *ways.split()], env=os.environ | {"XLA_FLAGS": flags}, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
