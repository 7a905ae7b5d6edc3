import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import root
from scipy.special import softmax

import rfpjax as rfp
from benchmarks.games.matrix import FAMILIES, by_linprog, draw, true_gaps
from rfpjax import Status
from rfpjax.methods.interior.matrix import equilibrium
from rfpjax.numerics.compat import enable_x64
from tests.calculus import differences, error

DEGENERATE = [[0, -1, 1, 1], [1, 0, -1, -1], [-1, 1, 0, -1], [-1, 1, 1, 0]]
DUPLICATES = [[-100, 0, 0, -100], [0, 0, 0, -100], [-100, 0, 0, 0], [0, 0, 0, -50]]


@pytest.mark.parametrize(
    ("A", "value"),
    [
        (DEGENERATE, 0),
        (DUPLICATES, -100 / 3),
        ([[0, 0, 2, -1], [0, 0, -1, 2], [-2, 1, 0, 0], [1, -2, 0, 0]], 0),
        (np.zeros((4, 4)), 0),
        (np.full((4, 4), 7, np.uint8), 7),
        (np.eye(4, dtype=bool), 0.25),
        (np.eye(4) * 3e38 - 1e38, -2.5e37),
        (np.eye(4) * 1e-30, 2.5e-31),
        (np.eye(4) + 1e6, 1e6 + 0.25),
        (np.eye(4, dtype=np.int64) * 2**40, 2.0**38),
        ([[5]], 5),
        ([[3, -2, 4]], -2),
    ],
)
def test_hard_matrices(A, value):
    solution = rfp.solve_matrix(A)
    assert solution.converged and solution.certified and solution.lower <= value <= solution.upper
    A = np.asarray(A, float)
    assert true_gaps(A, solution.row, solution.column) <= 1e-4 * np.ptp(A)


def test_one_huge_entry_costs_no_precision():
    pure = rfp.solve_matrix([[-1, -1, -1], [0, 0, 0], [-1, -1, -10000]], eps=1e-3)
    assert pure.converged and pure.value == 0 and pure.row.tolist() == [0, 1, 0]
    mixed = rfp.solve_matrix([[1, -1, 2], [-1, 2, 2], [-1, -1, -10000]], eps=1e-3)
    assert mixed.converged and mixed.lower <= 0.2 <= mixed.upper and mixed.row[2] == 0


@given(st.sampled_from(FAMILIES), st.sampled_from([(4, 4), (7, 3), (26, 40)]), st.integers(0, 10**6))
def test_it_agrees_with_highs(family, shape, seed):
    (A,) = draw(family, 1, *shape, seed)
    solution, (value, _, _) = rfp.solve_matrix(A), by_linprog(A)
    slack = 1e-7 * np.abs(A).max()
    assert solution.converged and solution.lower - slack <= value <= solution.upper + slack
    assert true_gaps(A, solution.row, solution.column) <= solution.gap <= 1.001e-4 * np.ptp(A)


@pytest.mark.parametrize(("dtype", "share"), [(np.float32, 1e-4), (np.float64, 1e-11)])
@pytest.mark.stock
def test_no_game_of_a_batch_is_lost(dtype, share):
    A = np.stack([draw(family, 2000, 10, 10, dtype=dtype) for family in FAMILIES])
    eps = share * np.maximum(np.ptp(A, axis=(2, 3)), 1e-6)
    with enable_x64(dtype == np.float64):
        solutions = rfp.solve_matrix(A, eps=eps)
        assert solutions.row.shape == (len(FAMILIES), 2000, 10) and solutions.row.dtype == dtype
        assert solutions.converged.all() and np.all(true_gaps(A, solutions.row, solutions.column) <= eps)


def test_rounding_does_not_stall_low_rank_games_that_use_every_strategy():
    """These two are the worst of 200,000: each player's optimal strategies fill a flat of many dimensions."""
    A = np.stack([draw("low rank", 100_000, 10, 10, seed, np.float64)[i] for seed, i in ((0, 79_788), (2, 36_277))])
    eps = 1e-11 * np.ptp(A, axis=(1, 2))
    with enable_x64():
        solutions = rfp.solve_matrix(A, eps=eps)
        assert solutions.converged.all() and np.all(true_gaps(A, solutions.row, solutions.column) <= eps)


def test_large_games_with_and_without_newton_steps():
    A = np.concatenate([draw(family, 1, 400, 300) for family in FAMILIES])
    A[-1] = np.sin(np.outer(np.arange(400), np.arange(300)) / 9000)
    solutions = rfp.solve_matrix(A)
    assert solutions.converged.all() and np.all(true_gaps(A, solutions.row, solutions.column) <= solutions.gap)
    finer = rfp.solve_matrix(A, eps=3e-6 * np.ptp(A, axis=(1, 2)))
    assert np.all(true_gaps(A, finer.row, finer.column) <= finer.gap)
    assert solutions.iterations.min() == 0 < finer.iterations.max()


@pytest.mark.stock
def test_the_bounds_enclose_what_the_strategies_guarantee():
    """Sparse symmetric games often have an exact mixed solution, with a gap of zero."""
    rng = np.random.default_rng(0)
    upper = np.triu(rng.integers(-3, 4, (4000, 10, 10)) * (rng.random((4000, 10, 10)) < 0.4), 1)
    solutions = rfp.solve_matrix(np.float32(upper - upper.transpose(0, 2, 1)))
    assert solutions.converged.all() and np.any((solutions.gap == 0) & (solutions.row.max(1) < 1))
    assert np.all(solutions.lower <= 0) and np.all(solutions.upper >= 0)


def test_unused_strategies_are_zero_and_labels_stay():
    names = ["rock", "paper", "scissors", "well"]
    A = np.array([[0, -1, 1, -1], [1, 0, -1, 1], [-1, 1, 0, -1], [1, -1, 1, 0]])
    solution = rfp.solve_matrix(pandas.DataFrame(A, names, names))
    assert solution.row["rock"] == solution.column["rock"] == 0
    assert solution.row["well"] == pytest.approx(1 / 3, abs=1e-3)
    assert "well: 0.333" in str(solution) and "rock" not in str(solution)


def test_a_bad_game_gets_its_status():
    assert rfp.solve_matrix(np.diag([1, 2, 3, np.nan])).status == Status.NON_FINITE
    assert rfp.solve_matrix(np.diag([1, 2, 3, np.inf])).status == Status.NON_FINITE
    (A,) = draw("uniform", 1, 3, 3, seed=5)
    limited = rfp.solve_matrix(A + 3 * np.eye(3), eps=1e-12)
    assert limited.status == Status.PRECISION_LIMIT and limited.gap < 1e-5


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        ([1, 2], {}, "matrix"),
        (np.zeros((0, 3)), {}, "at least one row"),
        ([[1, 2], [3]], {}, "rectangular"),
        ([["a"]], {}, "numbers"),
        (pandas.DataFrame({"name": ["a"], "score": [1]}), {}, "set_index"),
        (lambda i, j: i - j, {}, "shape="),
        (lambda i, j: i - j, {"shape": (2, 2), "method": rfp.Barrier()}, "GrigoriadisKhachiyan"),
        ([[1]], {"method": rfp.GrigoriadisKhachiyan(), "temperature": 1}, "Barrier"),
    ],
)
def test_bad_input_raises(A, options, message):
    with pytest.raises(ValueError, match=message):
        rfp.solve_matrix(A, **options)


def outputs(A, temperature=None):
    solution = rfp.solve_matrix(A, temperature=temperature)
    return jnp.concatenate([solution.value[None], solution.row, solution.column])


def test_gradients_match_differences_and_stay_finite_when_degenerate():
    jacobian = jax.jit(jax.vmap(jax.jacrev(outputs)))
    games = draw("uniform", 6, 4, 4) + np.eye(4)
    found = jacobian(np.concatenate([games, [DEGENERATE, DUPLICATES, np.zeros((4, 4)), np.full((4, 4), np.nan)]]))
    for A, slopes in zip(games, found, strict=False):
        exact = differences(lambda A: np.hstack(by_linprog(A)), A)
        assert error(slopes[0], exact[0]) < 0.01 and error(slopes, exact) < 0.01
    assert np.isfinite(found).all() and not found[-1].any()


def logit_equilibrium(A, temperature):
    logits = np.zeros(sum(A.shape))

    def play(logits):
        return softmax(logits[: len(A)]), softmax(logits[len(A) :])

    for heat in np.geomspace(2, temperature, 40):
        logits = root(lambda z, heat=heat: z - np.r_[A @ play(z)[1], -play(z)[0] @ A] / heat, logits, tol=1e-13).x
    row, column = play(logits)
    return np.r_[row @ A @ column, row, column]


def test_temperature_gives_the_logit_equilibrium_and_its_derivative():
    def smoothed(theta):
        result = outputs(theta[:-1].reshape(4, 3), theta[-1])
        return result, result

    jacobian = jax.jit(jax.jacfwd(smoothed, has_aux=True))
    for seed, temperature in enumerate((5.0, 0.3, 0.02)):
        theta = np.r_[draw("uniform", 1, 4, 3, seed).ravel(), temperature]
        slopes, found = jacobian(theta)
        np.testing.assert_allclose(found, logit_equilibrium(theta[:-1].reshape(4, 3), temperature), atol=2e-5)
        assert error(slopes, differences(lambda t: logit_equilibrium(t[:-1].reshape(4, 3), t[-1]), theta)) < 0.01


def test_the_logit_equilibrium_is_found_at_any_temperature():
    A = np.concatenate([draw(family, 200, 6, 8) for family in FAMILIES[:5]])
    temperature = np.resize(np.geomspace(1e-3, 10, 7), len(A)) * np.maximum(np.ptp(A, axis=(1, 2)), 1)
    solutions = rfp.solve_matrix(A, temperature=temperature)
    row, column = np.asarray(solutions.row, float), np.asarray(solutions.column, float)
    assert solutions.converged.all()
    np.testing.assert_allclose(row, softmax(np.einsum("gij,gj->gi", A, column) / temperature[:, None], 1), atol=2e-3)
    np.testing.assert_allclose(column, softmax(-np.einsum("gi,gij->gj", row, A) / temperature[:, None], 1), atol=2e-3)


def test_a_vertex_has_a_gradient_only_with_temperature():
    def weights(scores, temperature=None):
        return rfp.solve_matrix(scores[:, None], temperature=temperature).row

    scores = jnp.array([0.1, 0.2, -0.1])
    assert not jax.jacfwd(weights)(scores).any()
    expected = jax.jacfwd(lambda s: jax.nn.softmax(s / 0.1))(scores)
    np.testing.assert_allclose(jax.jacfwd(weights)(scores, 0.1), expected, atol=1e-4)


def test_nested_batches_agree_with_a_loop():
    A = draw("uniform", 6, 4, 4).reshape(2, 3, 4, 4)
    nested = jax.vmap(jax.vmap(rfp.solve_matrix))(A)
    loop = [rfp.solve_matrix(game) for game in A.reshape(6, 4, 4)]
    np.testing.assert_allclose(nested.row.reshape(6, 4), [solution.row for solution in loop], atol=1e-4)
    np.testing.assert_array_equal(nested.history.round[..., -1], nested.iterations)


@pytest.mark.parametrize("penalty", [1e5, 1e9])
def test_a_large_penalty_does_not_loosen_the_default(penalty):
    plain = draw("uniform", 6, 4, 4)
    A = plain.copy()
    A[:, 0] -= penalty
    solutions = rfp.solve_matrix(A)
    values = [by_linprog(game[1:])[0] for game in plain]
    assert solutions.converged.all() and np.all(true_gaps(A, solutions.row, solutions.column) <= 1e-4)
    np.testing.assert_allclose(solutions.value, values, atol=1e-4)


def assert_twins_agree(A, solutions):
    for games, weights in ((A, solutions.row), (A.transpose(0, 2, 1), solutions.column)):
        twins, weights = (games[:, :, None] == games[:, None]).all(-1), np.asarray(weights)
        assert twins.sum() > weights.size and np.all((weights[:, :, None] == weights[:, None])[twins])
    assert np.all(true_gaps(A, solutions.row, solutions.column) <= solutions.gap + 1e-7)


def test_identical_strategies_get_equal_weight():
    solution = rfp.solve_matrix([[0, 0, 3], [0, 0, 3], [-3, -3, 0]])
    assert solution.row.tolist() == solution.column.tolist() == [0.5, 0.5, 0]
    for A in (draw("tied", 6, 4, 4), draw("tied", 2, 26, 40)):
        assert_twins_agree(A, rfp.solve_matrix(A))
    assert_twins_agree(A, rfp.solve_matrix(A, eps=0.2, method=rfp.GrigoriadisKhachiyan()))


def test_a_step_cap_is_not_a_precision_limit(monkeypatch):
    monkeypatch.setattr(equilibrium, "MAX_STEPS", 2)
    solution = rfp.solve_matrix(draw("uniform", 1, 9, 11)[0])
    assert solution.status == Status.MAX_ITERATIONS and solution.iterations == 2


def test_the_derivative_of_a_game_with_very_many_strategies_on_one_side():
    (A,), direction = draw("uniform", 1, 90, 3), draw("uniform", 1, 90, 3, seed=1)[0]
    for temperature, exact in ((None, lambda A: np.hstack(by_linprog(A))), (0.3, lambda A: logit_equilibrium(A, 0.3))):
        found = jax.jvp(lambda A, t=temperature: outputs(A, t), (A,), (direction,))[1]
        assert error(found, differences(lambda s, f=exact: f(A + s * direction), np.zeros(1))[:, 0]) < 0.01


def test_a_row_masked_with_a_huge_number_gives_no_false_bound():
    masks = np.float32([-1e9, -1e30, -1e36, -1e37, -1e38, np.finfo(np.float32).min])
    solutions = rfp.solve_matrix(np.float32([[[3, -1], [-1, 1], [mask, mask]] for mask in masks]))
    assert np.all(solutions.lower <= 1 / 3 + 1e-6) and np.all(solutions.upper >= 1 / 3 - 1e-6)
    assert solutions.converged[0] and np.all(np.abs(solutions.value - 1 / 3)[solutions.converged] < 1e-3)
