import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from rfpjax.methods.cascade import Cascade
from rfpjax.methods.linear_program import LinearProgram
from rfpjax.numerics import backend
from rfpjax.tracing.jaxprs import every_equation

SIZE = 31


def ball(size):
    return rfp.Oracle(lambda p: p @ p <= 1, np.zeros(size))


def on_host(function, shape, x):
    return jax.pure_callback(function, jax.ShapeDtypeStruct(shape, x.dtype), x, vmap_method="expand_dims")


@jax.custom_jvp
def host_square(x):
    """It has one derivative, and no second."""
    return on_host(lambda v: (np.asarray(v) ** 2).sum(-1), (), x)


host_square.defjvps(lambda move, _, x: on_host(lambda v: 2 * np.asarray(v), x.shape, x) @ move)


def test_a_callback_with_no_second_derivative_is_solved_by_cutting_planes():
    solution = rfp.minimize(lambda x: host_square(x - 1), ball(SIZE), eps=0.5)
    assert solution.converged and solution.method == "CuttingPlane"
    assert np.sum((np.asarray(solution.x, float) - 1) ** 2) - (SIZE**0.5 - 1) ** 2 <= 0.5


@pytest.mark.parametrize(
    ("X", "options", "name"),
    [
        (ball(30), {}, "Annealed"),
        (rfp.Simplex(31), {}, "Annealed"),
        (ball(31), {}, "FirstOrder"),
        (ball(31), {"temperature": 1.0}, "Annealed"),
        (rfp.Oracle(lambda p: (p @ p <= 1) | (p @ p <= 2), np.zeros(31)), {}, "CuttingPlane"),
        (rfp.Box(0, np.array([1, np.inf])), {}, "Barrier"),
        (rfp.Product(rfp.Reals(1), rfp.Simplex(2)), {"temperature": 1.0}, "Barrier"),
    ],
)
def test_the_default_follows_the_size_and_the_sets(X, options, name):
    payoff = lambda x, y: 0.0
    method, *_ = rfp.solver.pose(payoff, X, ball(2), (), None, jax.random.key(0), None, options.get("temperature"))
    assert method.name == name


@pytest.mark.parametrize(("size", "name"), [(40, "Barrier"), (100, "FirstOrder")])
def test_under_jit_projected_steps_go_first_where_newtons_take_milliseconds(size, name):
    def solve(A):
        return rfp.solve(lambda x, y: x @ A @ y + x.sum(), ball(size), ball(size))

    assert jax.eval_shape(solve, jnp.eye(size)).method == name


def hidden_kinks(x, y, target, weight):
    """A loop hides its kinks from Barrier. For a weight of 1 and more, x[:3] sits on them."""
    _, distances = jax.lax.scan(lambda _, gap: (None, jnp.abs(gap)), None, x[:3] - target)
    return weight * distances.sum() + x @ x / 2 + 1


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_batch_with_the_chains_as_a_fallback_has_no_loop_over_its_games(accelerator):
    def solve(weight):
        return rfp.solve(hidden_kinks, ball(SIZE), rfp.Simplex(1), args=(np.zeros(3), weight))

    with backend.accelerator_settings(accelerator):
        equations = list(every_equation(jax.make_jaxpr(jax.vmap(solve))(np.ones(777))))
    assert any(atom.aval.dtype == np.uint32 for each in equations for atom in each.outvars)  # the chains' noise
    assert all(each.params["length"] < 777 for each in equations if each.primitive.name == "scan")


@pytest.mark.slow
def test_on_an_accelerator_the_chains_take_over_the_games_that_need_them_together():
    targets, weights = np.float32(np.random.default_rng(0).uniform(-0.3, 0.3, (5, 3))), np.float32([0, 2, 2, 0, 2])
    with backend.accelerator_settings():
        solve = lambda *args: rfp.solve(
            hidden_kinks,
            rfp.Ball(np.zeros(3), 1),
            rfp.Simplex(1),
            args=args,
            eps=1e-3,
            method=Cascade((rfp.Barrier(1), rfp.Annealed())),
        )
        solutions = jax.jit(jax.vmap(solve))(targets, weights)
    values = jax.vmap(hidden_kinks)(solutions.x, solutions.y, targets, weights)
    assert solutions.converged.all() and np.all(solutions.oracle_calls[weights > 0] > 0)
    assert np.all(values <= 1 + (weights > 0) * np.sum(targets**2, 1) / 2 + 1e-3)


@pytest.mark.slow
def test_cutting_planes_take_over_where_barrier_fails_and_under_jit_the_chains_do():
    target = np.float32([0.1, -0.2, 0.3])
    solve = lambda target, weight, **options: rfp.solve(
        hidden_kinks, ball(SIZE), rfp.Simplex(1), args=(target, weight), eps=1e-2, **options
    )
    assert not solve(target, 2.0, method=rfp.Barrier()).converged
    rescued = solve(target, 2.0)
    assert rescued.converged and rescued.method == "CuttingPlane" and rescued.lower <= 1.07 <= rescued.upper
    assert solve(target, 0.0).method == "FirstOrder"

    def value(target, weight):
        solution = solve(target, weight)
        return solution.value, solution

    both = jax.jit(jax.vmap(jax.value_and_grad(value, has_aux=True), (None, 0)))
    (values, solutions), slopes = both(target, np.float32([2, 0]))
    assert solutions.converged.all() and (solutions.oracle_calls > 0).tolist() == [True, False]
    np.testing.assert_allclose(values, [1.07, 1], atol=1e-2)
    np.testing.assert_allclose(slopes, [target, 0 * target], atol=0.03)


def test_an_answer_outlives_a_fallback_that_fails(monkeypatch):
    def fail(*_):
        calls.append(1)
        raise ValueError("HiGHS found no best response.")

    calls = []
    monkeypatch.setattr(LinearProgram, "outside_jit", fail)
    band = rfp.Polytope([[1, -1, 0], [-1, 1, 0], [0, 1, -1], [0, -1, 1], [1, 1, 1], [-1, -1, -1]], [1, 1, 1, 1, 3e3, 0])
    solution = rfp.solve(
        rfp.Bilinear([[1, 0, -1]]), rfp.Simplex(1), band, method=Cascade((rfp.Barrier(2), LinearProgram()))
    )
    assert calls and solution.status == rfp.Status.MAX_ITERATIONS and solution.lower <= 2 <= solution.upper
