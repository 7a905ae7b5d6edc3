"""The chains on sets of awkward shape, and with the accelerator's settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from benchmarks import kernels
from benchmarks.games.faceted import FacetedGame
from benchmarks.games.oracle import OracleGame
from rfpjax import Status
from rfpjax.methods.chains.seats import by_seat, in_turn
from rfpjax.numerics import backend


def test_oblique_walls_cost_no_more_than_aligned_ones():
    tests = {}
    for shape in ("simplex", "rotated simplex"):
        game = FacetedGame.draw(shape, 20, 0)
        solution = game.solve(eps=1e-4)
        assert solution.converged and game.true_gap(solution.x, solution.y) <= 1e-4
        tests[shape] = solution.oracle_calls
    assert tests["rotated simplex"] <= 1.5 * tests["simplex"]


def test_a_loss_that_is_flat_but_for_rounding_has_mixed():
    X, Y = rfp.Ball(np.zeros(8), 2), rfp.Simplex(20)
    for key in range(10):
        solution = rfp.solve(lambda x, y: jnp.log(y.sum()) + x @ x, X, Y, eps=1e-3, key=key, method=rfp.Annealed())
        assert solution.converged and solution.x @ solution.x <= 1e-3


def near_uniform(p, radius):
    return jnp.all(p > 0) & (jnp.sum(p * jnp.log(20 * p)) <= radius)


def worst_mean(radius, eps, key):
    """The largest mean of evenly spaced gains, over a KL ball behind `Oracle`."""
    ball = rfp.Oracle(near_uniform, np.full(20, 0.05), args=(radius,), equalities=(np.ones((1, 20)), np.ones(1)))
    gains = np.linspace(-1, 1, 20)
    return rfp.solve(lambda _, p: p @ gains, rfp.Simplex(1), ball, eps=eps, key=key, method=rfp.Annealed())


def test_a_curved_wall_does_not_turn_the_axes():
    """An axis along its normal takes about 3.5 million tests, and the whitened frame about one."""
    solutions = [worst_mean(1e-2, 1e-3, key) for key in range(3)]
    assert all(solution.converged for solution in solutions)
    assert np.mean([solution.oracle_calls for solution in solutions]) < 2e6


def test_a_test_that_magnifies_rounding_is_a_limit_of_precision():
    for key in range(3):
        solution = worst_mean(1e-4, 1e-6, key)
        assert solution.status == Status.PRECISION_LIMIT
        assert solution.lower <= 0.0085839 <= solution.upper <= solution.lower + 1e-4


@pytest.mark.parametrize("accelerator", [False, True])
def test_each_seat_runs_its_own_branch_under_any_vmap(accelerator):
    def visit(seat, own):
        def branch(index, scale):
            return by_seat(seat, lambda again: scale * own + 10 * index + 100 * again)

        return jax.vmap(lambda scale: by_seat(seat, lambda index: branch(index, scale)))(jnp.arange(3.0))

    pairs = np.float32([[1, 2], [3, 4]])
    with backend.accelerator_settings(accelerator):
        first, second = jax.vmap(lambda pair: in_turn(visit, pair))(pairs)
    np.testing.assert_array_equal(first, pairs[:, :1] * np.arange(3))
    np.testing.assert_array_equal(second, pairs[:, 1:] * np.arange(3) + 110)


@pytest.mark.slow
def test_the_accelerators_settings_solve_unequal_players_and_differentiate():
    """The value is the least of |x - a|² over a rotated cube, plus the largest of b."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    cube = rfp.Oracle(lambda x: jnp.all(jnp.abs(turn @ x) <= 1), np.zeros(3))

    def value(a, b):
        game = lambda x, y: jnp.sum((x - a) ** 2) + b @ y  # noqa: E731
        return rfp.solve(game, cube, rfp.Simplex(5), eps=1e-3, method=rfp.Annealed()).value

    targets, b = np.float32([[2, 0.5, -3], [0.2, 1.5, 0]]), np.float32([0, 1, 0.5, -1, 0.2])
    with backend.accelerator_settings():
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (0, None)))(targets @ turn, b)
    excess = targets - np.clip(targets, -1, 1)
    np.testing.assert_allclose(values, (excess**2).sum(1) + 1, atol=1e-3)
    np.testing.assert_allclose(slopes, 2 * excess @ turn, atol=0.03)


def test_algorithm_1_plays_with_the_accelerators_settings():
    game = OracleGame.draw("bilinear", ("ball", "box"), (2, 3), 0)
    with backend.accelerator_settings():
        solution = game.solve(eps=0.3, method=rfp.FictitiousPlay())
    assert solution.converged and game.true_gap(solution.x, solution.y) <= 0.3


def test_the_counter_tells_waits_from_loops_of_fixed_length():
    def program(x):
        x = jax.lax.fori_loop(0, 7, lambda _, x: jnp.sin(x) + 1, x)
        return jax.lax.while_loop(lambda x: x[0] < 50, lambda x: 2 * x, x)

    start = jnp.ones(4)
    counts = kernels.executed(jax.jit(program).lower(start).compile(kernels.EVERY_KERNEL), start)
    # The first loop ends near 1.93, and five doublings pass 50.
    assert counts["waits"] == 6 and counts["kernels"] >= 7 + 5
