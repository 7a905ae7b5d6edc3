import functools
import time

import jax
import numpy as np
import pandas
import pytest
from scipy.optimize import linprog

import rfpjax as rfp
from benchmarks.games.black_boxes import LOSSES, SETS, HiddenGame

Status = rfp.Status
RNG = np.random.default_rng(0)
A, B, C = RNG.normal(size=(4, 4)), 2 * RNG.normal(size=4), 2 * RNG.normal(size=4)


def in_ball(p):
    return p @ p <= 1


def bilinear(x, y):
    return x @ A @ y + B @ x + C @ y


def ball(test=in_ball, size=4):
    return rfp.Oracle(rfp.BlackBox(test), np.zeros(size))


def true_gap(solution):
    x, y = solution.x, solution.y
    assert in_ball(x) and in_ball(y)
    return B @ x + np.linalg.norm(x @ A + C) - C @ y + np.linalg.norm(A @ y + B)


@pytest.mark.parametrize("seed", range(len(SETS)))
def test_the_bounds_hold_on_every_kind_of_set(seed):
    kinds, losses = (SETS[seed], SETS[seed - 3]), (LOSSES[seed % 4], LOSSES[seed % 3])
    game, eps = HiddenGame.draw(seed, kinds, losses, (5, 3)), 10.0 ** -(2 + seed % 3)
    solution = game.solve(vectorized=seed % 2 == 0, eps=eps)
    lower, upper = game.true_bounds(solution.x, solution.y)
    assert solution.converged and solution.method == "CuttingPlane" and not solution.certified
    assert solution.lower <= lower + 1e-9 and upper <= solution.upper + 1e-9 and upper - lower <= eps


@pytest.mark.parametrize("kinds", [("simplex", "1-norm"), ("corner", "facets"), ("slab", "needle")])
def test_a_fine_gap_among_edges_is_never_false(kinds):
    game = HiddenGame.draw(1, kinds, ("absolute", "largest"), (4, 4))
    solution = game.solve(eps=1e-7)
    lower, upper = game.true_bounds(solution.x, solution.y)
    assert solution.status in (Status.CONVERGED, Status.PRECISION_LIMIT) and solution.gap < 1e-3
    assert solution.lower <= lower + 1e-9 and upper <= solution.upper + 1e-9


def test_calls_are_counted_get_float64_and_stay_inside():
    tests = []

    def contains(p):
        assert type(p) is np.ndarray and p.dtype == np.float64
        tests.append(1)
        return in_ball(p)

    def payoff(x, y):
        assert x.dtype == y.dtype == np.float64 and in_ball(x) and in_ball(y)
        value, x[:] = bilinear(x, y), 7  # It may do as it likes with its arrays.
        return value

    solution = rfp.solve(rfp.BlackBox(payoff), ball(contains), rfp.Ball(np.zeros(4), 1))
    assert solution.converged and true_gap(solution) <= solution.gap <= solution.eps <= 1e-4 * 4 * abs(solution.value)
    assert solution.oracle_calls == len(tests)


def test_pytrees_args_and_equalities():
    def contains(p, cap, label):
        assert label == "caps"
        return (p["w"] >= 0).all((-2, -1)) & (np.abs(p["b"]) <= cap)

    start, costs = {"b": 0.0, "w": np.full((2, 2), 0.25)}, np.array([[3, 1 + 1e-9], [2, 5]])
    test = rfp.BlackBox(contains, vectorized=True)
    X = rfp.Oracle(test, start, args=(0.5, "caps"), equalities=([[0, 1, 1, 1, 1]], [1]))
    solution = rfp.maximize(rfp.BlackBox(lambda p, c: p["b"] - np.sum(c * p["w"])), X, args=(costs,), eps=1e-6)
    assert solution.converged and solution.y is None and solution.lower <= -0.5 - 1e-9 <= solution.upper
    assert abs(solution.x["w"].sum() - 1) < 1e-12 and X.contains(solution.x) and not X.contains({**start, "b": 1.0})


def test_args_that_jax_cannot_hold_arrive_as_they_are():
    def f(x, frame, names, seed):
        assert names.tolist() == ["a", "b"] and seed == 2**40
        return (frame["cost"] * x).sum()

    args = pandas.DataFrame({"cost": [3.0, 4.0]}), np.array(["a", "b"]), 2**40
    assert rfp.minimize(rfp.BlackBox(f), ball(size=2), args=args).value == pytest.approx(-5, abs=1e-3)


def test_a_set_far_from_the_origin_keeps_its_float64():
    centre = np.array([1e5 + 0.001, -3e4])
    X = rfp.Oracle(rfp.BlackBox(lambda p: np.linalg.norm(p - centre) <= 1e-3), centre)
    solution = rfp.minimize(rfp.BlackBox(lambda x: 1e3 * (x - centre)[0]), X, eps=1e-2)
    assert solution.converged and solution.lower <= -1 <= solution.value <= -0.99


def test_compound_sets_and_a_traced_payoff():
    disc, targets = ball(size=2), RNG.normal(size=(3, 2)) * 3
    half = rfp.Intersection(disc, rfp.Box([0, -9], [9, 9]), interior=np.array([0.5, 0]))
    X = rfp.Product(rfp.Each(disc, 3), half, rfp.Simplex(3), rfp.Reals(1))

    def f(x):
        return (targets * x[0]).sum() + x[1].sum() + x[2] @ np.array([2, 1, 3]) + (x[3][0] - 40) ** 2

    solution, least = rfp.minimize(f, X, eps=1e-4), -np.linalg.norm(np.float32(targets).astype(float), axis=1).sum()
    assert solution.converged and solution.lower <= least <= f(solution.x) <= least + 1e-4


def test_a_given_gradient_saves_values_and_is_checked():
    values = []

    def payoff(x, y):
        values.append(1)
        return bilinear(x, y)

    def solve(gradient):
        values.clear()
        return rfp.solve(rfp.BlackBox(payoff, gradient=gradient), ball(), ball(), eps=1e-4), len(values)

    (exact, few), (_, many) = solve(lambda x, y: (A @ y + B, x @ A + C)), solve(None)
    assert exact.converged and true_gap(exact) <= exact.gap and few < many
    wrong, _ = solve(lambda x, y: (A @ y + B, x @ A + 1.05 * C))
    assert wrong.status == Status.BAD_DERIVATIVE and "fault is in y" in wrong.advice
    with pytest.raises(ValueError, match="a pair of gradients"):
        solve(lambda x, y: A @ y)


def quantile(size, scales=1.0):
    rng = np.random.default_rng(size)
    features = rng.normal(size=(10 * size, size))
    targets, eye = features @ rng.normal(size=size) + rng.normal(size=10 * size), np.eye(10 * size)
    cost, bounds = np.repeat([0, 0.9, 0.1], [size, len(eye), len(eye)]) / len(eye), [(None, None)] * size
    least = linprog(
        cost, A_eq=np.hstack([features, eye, -eye]), b_eq=targets, bounds=bounds + [(0, None)] * 2 * len(eye)
    )
    return lambda w: np.mean(np.maximum(0.9 * (e := targets - features @ (w * scales)), -0.1 * e)), least.fun


@pytest.mark.parametrize("scales", [1.0, 1e-7, 1e5, 10.0 ** np.linspace(-6, 6, 6)])
@pytest.mark.parametrize("eps", [None, 1e-5])
def test_free_variables_of_any_scale(scales, eps):
    loss, least = quantile(6, scales)
    solution = rfp.minimize(rfp.BlackBox(loss), rfp.Reals(6), eps=eps)
    assert solution.converged and solution.lower <= least <= loss(solution.x) <= least + (eps or 1e-3 * least)


@pytest.mark.parametrize(
    ("f", "least"),
    [
        (lambda x: np.sum((x - 3) ** 2), 0),
        (lambda x: (x[0] - 1e4) ** 2 + x[1:] @ x[1:] + 1, 1),
        (lambda x: np.abs(x).sum(), 0),
        (lambda x: 5.0, 5),
        (lambda x: np.sum(np.exp(20 * x) - 40 * x), 6 - 6 * np.log(2)),
        (lambda x: (x[0] - x[1]) ** 2 + 1e-10 * (x[0] + x[1] - 1e5) ** 2 + x[2] ** 2 + 1, 1),
    ],
)
def test_the_default_eps_on_free_variables(f, least):
    solution = rfp.minimize(rfp.BlackBox(f), rfp.Reals(3))
    assert solution.converged and solution.lower <= least + 1e-12 and f(solution.x) <= least + 1e-3


def test_a_level_valley_is_solved_though_the_answer_may_drift_to_where_float32_is_too_coarse():
    def f(x):
        return abs(x[0] + x[1] - 3) + 1

    solutions = [rfp.minimize(rfp.BlackBox(f), rfp.Reals(3), key=key) for key in range(8)]
    assert sum(bool(solution.converged) for solution in solutions) >= 5
    for solution in solutions:
        assert solution.converged or solution.status == rfp.Status.PRECISION_LIMIT
        assert solution.lower <= 1 + 1e-12 and f(np.asarray(solution.x, float)) <= 1 + solution.gap + 1e-12


def test_a_lagrangian_and_a_game_with_no_saddle_point():
    lagrangian = rfp.BlackBox(lambda x, y: x @ x + y[0] * (30 - x.sum()) + y[1] * (x[0] - 50))
    solution = rfp.solve(lagrangian, rfp.Reals(3), rfp.Box(np.zeros(2), np.inf), eps=1e-3)
    assert solution.converged and solution.lower <= 300 <= solution.upper
    assert rfp.minimize(rfp.BlackBox(lambda x: x[0] + x[1] ** 2), rfp.Reals(2)).status == Status.UNBOUNDED


def rounded(function, digits):
    return lambda *points: function(*(np.round(point, digits) for point in points))


def in_float32(function):
    return lambda *points: function(*(np.float32(point).astype(float) for point in points))


def noisy(function, size):
    rng = np.random.default_rng(0)
    return lambda *points: function(*(point + size * rng.normal(size=4) for point in points))


@pytest.mark.parametrize("is_set", [False, True])
@pytest.mark.parametrize(
    "spoil", [in_float32, functools.partial(rounded, digits=3), functools.partial(noisy, size=1e-5)]
)
def test_a_coarse_or_noisy_function_is_at_its_limit(spoil, is_set):
    payoff, test = (bilinear, spoil(in_ball)) if is_set else (spoil(bilinear), in_ball)
    solution = rfp.solve(rfp.BlackBox(payoff), ball(test), ball(), eps=1e-7)
    assert solution.status == Status.PRECISION_LIMIT
    assert B @ solution.x + np.linalg.norm(solution.x @ A + C) <= solution.upper
    assert C @ solution.y - np.linalg.norm(A @ solution.y + B) >= solution.lower


def test_float32_will_do_for_a_coarse_eps():
    solution = rfp.solve(rfp.BlackBox(lambda x, y: np.float32(bilinear(x, y))), ball(), ball(), eps=1e-2)
    assert solution.converged and true_gap(solution) <= 1e-2


@pytest.mark.parametrize(
    "test",
    [
        lambda p: np.sqrt(np.abs(p)).sum() <= 1,
        lambda p: in_ball(p) and not in_ball(1.6 * (p - 0.4)),
        lambda p: in_ball(p - 0.45) or in_ball(p + 0.45),
        lambda p: np.abs(p).max() <= 1 and (p[0] < 0.1 or p[1] < 0.1),
    ],
)
def test_a_set_that_is_not_convex_is_reported(test):
    solution = rfp.solve(rfp.BlackBox(bilinear), ball(), ball(test), eps=1e-4)
    assert solution.status == Status.NOT_CONVEX_CONCAVE and solution.gap == np.inf


def test_one_wrong_curvature_in_twenty_is_reported():
    turn = np.linalg.qr(RNG.normal(size=(20, 20)))[0]
    hessian = turn.T * np.r_[-0.05, np.linspace(0.5, 2, 19)] @ turn
    solution = rfp.minimize(rfp.BlackBox(lambda x: x @ hessian @ x), ball(size=20), eps=1e-3)
    assert solution.status == Status.NOT_CONVEX_CONCAVE and "fault is in x" in solution.advice


@pytest.mark.parametrize(
    ("payoff", "test", "status"),
    [
        (lambda x, y: np.nan if x[0] > 0.2 else x @ y, in_ball, Status.NON_FINITE),
        (bilinear, lambda p: p[1:] @ p[1:] <= 1, Status.UNBOUNDED),
        (bilinear, lambda p: abs(p[0] + 2 * p[1]) <= 3 and p[0] <= 1 and in_ball(p[2:]), Status.UNBOUNDED),
        (bilinear, lambda p: in_ball(p) and p[0] == 0, Status.FLAT),
    ],
)
def test_faults_have_their_statuses(payoff, test, status):
    assert rfp.solve(rfp.BlackBox(payoff), ball(test), ball()).status == status


@pytest.mark.parametrize(
    ("payoff", "X", "message"),
    [
        (rfp.BlackBox(lambda x, y: x * y), ball(), r"payoff must return one real number.*shape \(4,\)"),
        (rfp.BlackBox(lambda x, y: None), ball(), "returned None"),
        (rfp.BlackBox(lambda x, y: np.sum(x * y), vectorized=True), ball(), "for each of the"),
        (rfp.BlackBox(bilinear), ball(lambda p: p @ p - 1), "one boolean.*Compare it"),
        (rfp.BlackBox(bilinear), ball(lambda p: p[0] > 1), "X's interior point is outside"),
        (lambda x, y: np.asarray(x) @ y, ball(), r"rfp.BlackBox\(payoff\)"),
    ],
)
def test_bad_input_is_named(payoff, X, message):
    with pytest.raises(ValueError, match=message):
        rfp.solve(payoff, X, ball())


def test_a_numpy_test_is_told_of_black_box():
    with pytest.raises(ValueError, match=r"rfp.BlackBox\(contains\)"):
        rfp.Oracle(lambda p: np.linalg.norm(p) <= 1, np.zeros(2))


@pytest.mark.parametrize("error", [ZeroDivisionError("diverged"), ValueError("diverged"), KeyboardInterrupt()])
def test_an_exception_arrives_as_it_was_raised(error):
    def contains(p):
        if p[0] > 0.5:
            raise error
        return in_ball(p)

    with pytest.raises(type(error)) as caught:
        rfp.solve(rfp.BlackBox(bilinear), ball(contains), ball())
    assert caught.value is error


def test_limits_give_the_best_answer_so_far():
    solution = rfp.solve(rfp.BlackBox(bilinear), ball(), ball(), method=rfp.CuttingPlane(30), eps=1e-6)
    assert solution.status == Status.MAX_ITERATIONS and solution.iterations == 30
    assert true_gap(solution) <= solution.gap < 30 and solution.history.gap[-1] == solution.gap

    def slow(p):
        time.sleep(0.01)
        return in_ball(p)

    solution = rfp.solve(rfp.BlackBox(bilinear), ball(slow), ball(), time_limit=0.1)
    assert solution.status == Status.MAX_ITERATIONS and solution.oracle_calls < 300 and true_gap(solution) < np.inf


def test_a_start_saves_steps():
    loss, least = quantile(6)
    cold = rfp.minimize(rfp.BlackBox(loss), rfp.Reals(6), eps=1e-3)
    warm = rfp.minimize(rfp.BlackBox(loss), rfp.Reals(6), eps=1e-3, start=cold)
    assert warm.converged and loss(warm.x) <= least + 1e-3 and warm.iterations < cold.iterations


def test_a_batch_is_solved_in_turn():
    shifts = RNG.normal(size=(3, 4))
    batch = rfp.solve_batch(rfp.BlackBox(lambda x, y, c: c @ x - y @ y), ball(), ball(), args=(shifts,), eps=1e-4)
    assert batch.converged.all() and batch.method == "CuttingPlane" and batch.x.shape == (3, 4)
    np.testing.assert_allclose(batch.value, -np.linalg.norm(shifts, axis=1), atol=1e-4)


def test_nothing_is_compiled(monkeypatch):
    solve = lambda size: rfp.solve(rfp.BlackBox(lambda x, y: x @ y + x[0]), ball(size=size), ball(size=size))
    solve(2)
    compiled = []
    monkeypatch.setattr(jax.stages.Lowered, "compile", compiled.append)
    assert solve(7).converged and not compiled


def test_what_it_cannot_take_is_refused():
    with pytest.raises(ValueError, match="not under jit"):
        jax.jit(lambda: rfp.solve(rfp.BlackBox(bilinear), ball(), ball(), method=rfp.CuttingPlane()).value)()
    with pytest.raises(ValueError, match="too large for CuttingPlane"):
        rfp.minimize(rfp.BlackBox(np.sum), rfp.Reals(600))
    for method in (rfp.Barrier(), rfp.FirstOrder()):
        with pytest.raises(ValueError, match="callback|CuttingPlane"):
            rfp.solve(rfp.BlackBox(bilinear), rfp.Simplex(4), rfp.Simplex(4), method=method)
