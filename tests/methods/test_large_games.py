"""`FirstOrder` on games in which both players are large, or free."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from benchmarks.games import composed, large, named
from rfpjax import Status

STEPS = rfp.FirstOrder()


@pytest.mark.stock
def test_denoising_is_proven_on_a_free_image_and_its_weight_can_be_learned():
    game = large.denoising(72)
    solution = game.solve(eps=3e-3)
    lower, upper = game.bracket(np.asarray(solution.x, float), np.asarray(solution.y, float))
    assert solution.converged and solution.certified and solution.method == "FirstOrder" and solution.iterations < 300
    assert solution.lower <= lower <= upper <= solution.upper and game.Y.contains(solution.y)
    assert game.solve(eps=3e-3, start=solution).iterations < solution.iterations / 2

    def error(weight):
        return jnp.sum((game.solve(args=(game.args[0], weight), eps=2e-4).x - large.picture(72)[0]) ** 2)

    both = jax.jit(jax.value_and_grad(error))
    np.testing.assert_allclose(both(0.05)[1], (both(0.051)[0] - both(0.049)[0]) / 0.002, rtol=0.02)


def test_a_wide_head_on_many_points_is_left_to_projected_steps_alone():
    shapes = np.zeros((20_000, 768), np.float32), np.zeros((20_000, 10), np.float32), np.zeros((20_000, 4), np.float32)
    posed = rfp.solver.pose(
        large._softmax, rfp.Reals((768, 10)), rfp.Simplex(4), shapes, None, jax.random.key(0), None, None
    )
    assert posed[0] == STEPS


@pytest.mark.parametrize("adversary", ["cvar", "groups"])
def test_robust_softmax_regression_on_badly_scaled_features(adversary):
    game = large.softmax(adversary, 400, 16, 3, awkward=True)
    solution = game.solve(eps=1e-4, method=STEPS)
    assert solution.converged and not solution.certified and game.judge(solution) <= 1e-4


@pytest.mark.parametrize(
    ("sides", "least"),
    [(("ridge in a box", "kl"), 6), (("false ridge", "rows"), 5), (("ridge", "exponential"), 2)],
    ids=str,
)
@pytest.mark.slow
def test_no_ill_conditioned_game_converges_falsely(sides, least):
    """A step that overshoots an exponential can leave a free player at the origin, where it has no reach."""
    converged = 0
    for seed in range(6):
        game = composed.draw(sides, 256, seed)
        solution = game.solve(method=rfp.FirstOrder(4000))
        converged += bool(solution.converged)
        assert not solution.converged or game.judge(solution) <= solution.eps
    assert converged >= least


@pytest.mark.slow
def test_a_weak_ridge_whose_answer_lies_far_off_is_not_taken_for_a_near_one():
    """On these games, what a player gains within reach is under eps long before its exact regret is."""
    for seed, eps in ((29, 79.0), (41, 3198.0)):
        game = composed.draw(("ridge", "ridge in an orthant"), 6144, seed)
        solution = game.solve(eps=eps, method=rfp.FirstOrder(10_000))
        assert solution.certified and game.judge(solution) <= solution.gap


@pytest.mark.stock
def test_the_allowance_for_rounding_leaves_room_for_a_right_answer_on_a_large_dense_game():
    game = named.balls(4, 1000)
    solution = game.solve(eps=1e-4)
    assert solution.converged and solution.method == "FirstOrder" and game.judge(solution) <= solution.gap


def test_a_lagrangian_and_its_faults_in_one_batch():
    """The least |x|² / 2 with x₀ + x₁ ≥ 2 a is at x = (a, a). The second row contradicts the first in the last game."""

    def lagrangian(x, multipliers, limits):
        return x @ x / 2 + multipliers @ (limits - jnp.array([1, -1]) * x.sum())

    limits = np.float32([[2, -9], [2e3, -9e3], [np.nan, 0], [2, -1]])
    batch = rfp.solve_batch(lagrangian, rfp.Reals(2), rfp.Box(np.zeros(2), np.inf), args=(limits,), method=STEPS)
    assert batch.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE, Status.UNBOUNDED]
    np.testing.assert_allclose(batch.value[:2], [1, 1e6], rtol=1e-3)


def test_the_steps_have_a_cap():
    game = named.balls(4, 8)
    for method in (rfp.FirstOrder(2), rfp.Barrier(2)):
        solution = game.solve(eps=1e-5, method=method)
        assert solution.status == Status.MAX_ITERATIONS and solution.iterations == 2
        assert 1e-5 < game.judge(solution) <= solution.gap


def test_neither_the_solve_nor_its_gradient_forms_a_matrix():
    size = 7001

    def loss(c):
        payoff = lambda x, y: jnp.sum(jnp.cosh(x - c)) + x @ y.ravel()[:size] - jnp.sum(y**2)
        solution = rfp.solve(payoff, rfp.Reals(size), rfp.Each(rfp.Simplex(2), size))
        return solution.value + solution.x @ c

    text = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda", "tpu"])(
        np.zeros(size, np.float32)
    ).mlir_module()
    sizes = [
        np.prod([int(n) for n in shape.split("x")[:-1]]) for shape in set(re.findall(r"tensor<([\dx]+x)f32", text))
    ]
    assert size <= max(sizes) <= 128 * size and "callback" not in text


def test_data_that_is_split_over_two_devices_is_never_gathered():
    flags = os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2"
    script = "from benchmarks.suites.large import sharded; print(next(sharded(512, 24, False))['correct'])"
    run = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"XLA_FLAGS": flags}, capture_output=True, text=True
    )
    assert run.stdout.strip() == "True", run.stderr
