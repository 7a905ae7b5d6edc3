import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import rfpjax as rfp
from tests.calculus import differences, error

FREE = (None, None)


def by_dual_lp(A, b, c, X, Y):
    """The value and x, with the maximum over {y: G y ≤ h} replaced by its dual. A set is a pair (G, h)."""
    rows, prices = len(A), len(Y[1])
    upper = np.c_[X[0], np.zeros((len(X[1]), prices))]
    result = linprog(np.r_[b, Y[1]], upper, X[1], np.c_[A.T, -Y[0].T], -c, [FREE] * rows + [(0, None)] * prices)
    return result.fun, result.x[:rows]


def true_gap(A, b, c, X, Y, solution):
    x, y = np.asarray(solution.x, float), np.asarray(solution.y, float)
    return b @ x - linprog(-(x @ A + c), *Y, bounds=FREE).fun - c @ y - linprog(A @ y + b, *X, bounds=FREE).fun


def random_polytope(rng, size, kind):
    """A `Polytope`, and the same set as inequalities alone. Every kind has the same shapes, to compile once."""
    center = rng.integers(-2, 3, size).astype(float)
    G = np.vstack([rng.integers(-3, 4, (6, size)), np.eye(size), -np.ones(size)])
    room = rng.integers(1, 9, len(G)) / 4
    E = np.zeros((3, size))
    if kind == "redundant":
        G[1], room[1], room[2] = G[0], room[0], 1e3
    if kind == "flat":
        G[2], room[:3] = -G[0] - G[1], 0
    if kind == "dependent":
        E[:2] = rng.integers(-2, 3, (2, size))
        E[2] = E[0] - 2 * E[1]
    h, e = G @ center + room, E @ center
    return rfp.Polytope(G, h, A_eq=E, b_eq=e), (np.vstack([G, E, -E]), np.r_[h, e, -e])


@pytest.mark.parametrize("kind", ["plain", "redundant", "flat", "dependent"])
def test_polytope_games_agree_with_highs(kind):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        (X, X_rows), (Y, Y_rows) = random_polytope(rng, 5, kind), random_polytope(rng, 4, kind)
        A, b, c = rng.normal(size=(5, 4)), rng.normal(size=5), rng.normal(size=4)
        solution = rfp.solve(rfp.Bilinear(A, b, c), X, Y)
        value, _ = by_dual_lp(A, b, c, X_rows, Y_rows)
        assert solution.converged and solution.certified and solution.lower - 1e-5 <= value <= solution.upper + 1e-5
        assert true_gap(A, b, c, X_rows, Y_rows, solution) <= solution.gap + 1e-5 and solution.gap < 0.02
        assert X.contains(solution.x) and Y.contains(solution.y)


def kuhn_poker():
    """Sequence form, with the first player's winnings. Each card has four sequences for each player."""
    A = np.zeros((13, 13))
    for mine, theirs in itertools.permutations(range(3), 2):
        check, bet, fold, call = 1 + 4 * mine + np.arange(4)
        check_back, raises, folds, calls = 1 + 4 * theirs + np.arange(4)
        showdown = np.sign(mine - theirs)
        wins = {(check, check_back): showdown, (fold, raises): -1, (call, raises): 2 * showdown}
        for cell, win in (wins | {(bet, folds): 1, (bet, calls): 2 * showdown}).items():
            A[cell] += win / 6

    def plans(second_choice_follows_first):
        rows = [np.eye(13)[0]]
        for first in (1, 5, 9):
            for pair, parent in ((first, 0), (first + 2, first if second_choice_follows_first else 0)):
                rows.append(np.eye(13)[[pair, pair + 1]].sum(0) - np.eye(13)[parent])
        return rfp.Polytope(A_eq=np.array(rows), b_eq=np.eye(7)[0], lower=0)

    return A, plans(True), plans(False)


def test_kuhn_poker_is_worth_minus_one_eighteenth(x64):
    A, first, second = kuhn_poker()
    solution = rfp.solve(rfp.Bilinear(-A), first, second, eps=1e-9)
    assert solution.converged and -solution.upper <= -1 / 18 <= -solution.lower


def test_the_chains_agree_on_the_same_game():
    A, first, second = kuhn_poker()
    barrier, chains = (rfp.solve(rfp.Bilinear(-A), first, second, eps=1e-4, method=m) for m in (None, rfp.Annealed()))
    for solution in (barrier, chains):
        assert solution.converged and solution.certified and solution.lower <= 1 / 18 <= solution.upper
    assert barrier.oracle_calls == 0 < chains.oracle_calls


@pytest.mark.stock
def test_a_batch_on_a_product_with_constant_and_broken_games():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(9, 5, 2)), rng.normal(size=5)
    A[0], A[1] = np.nan, 0
    X, Y = rfp.Product(rfp.Simplex(3), rfp.Box([-1e3, 2], [1e3, 2])), rfp.Box([0, 0], [1e-3, 1])
    solutions = rfp.solve_batch(rfp.Bilinear(A, b), X, Y)
    assert solutions.status.tolist() == [rfp.Status.NON_FINITE] + [0] * 8
    x, y = np.hstack(solutions.x)[1:], np.asarray(solutions.y)[1:]
    slopes = np.einsum("gij,gj->gi", A[1:], y) + b
    least = slopes[:, :3].min(1) - 1e3 * np.abs(slopes[:, 3]) + 2 * slopes[:, 4]
    most = np.maximum(np.einsum("gi,gij->gj", x, A[1:]), 0) @ [1e-3, 1] + x @ b
    assert np.all(most - least <= solutions.gap[1:])
    level = rfp.solve_batch(rfp.Bilinear(0 * A[1:], 0 * b), X, Y)
    assert level.converged.all() and not level.value.any()


def test_derivatives_in_the_payoff_and_the_facets():
    rng = np.random.default_rng(1)
    G, box = np.vstack([rng.normal(size=(3, 3)), np.eye(3), -np.ones(3)]), np.vstack([np.eye(2), -np.eye(2)])

    def unpack(theta):
        return theta[:6].reshape(3, 2), theta[6:9], theta[9:30].reshape(7, 3), theta[30:37], theta[37:]

    def exact(theta):
        A, b, G, h, upper = unpack(theta)
        return np.hstack(by_dual_lp(A, b, np.zeros(2), (G, h), (box, np.r_[upper, 1, 1])))

    def solved(theta):
        A, b, G, h, upper = unpack(theta)
        solution = rfp.solve(rfp.Bilinear(A, b), rfp.Polytope(G, h), rfp.Box(-1, upper))
        return jnp.concatenate([solution.value[None], solution.x])

    jacobian = jax.jit(jax.jacrev(solved))
    for _ in range(4):
        theta = np.r_[rng.normal(size=9), G.ravel(), rng.uniform(0.5, 1.5, 9)]
        found, expected = jacobian(theta), differences(exact, theta)
        assert error(found[0], expected[0]) < 0.01 and error(found[1:], expected[1:]) < 0.02
    degenerate = np.r_[np.ones(6), np.zeros(3), np.vstack([G[3], G[1:]]).ravel(), np.ones(9)]
    assert np.isfinite(jacobian(degenerate)).all()


def test_temperature_gives_the_point_on_the_central_path():
    """x minimises s x - τ log(1 - x²) on [-1, 1]."""

    def exact(theta):
        return np.array([(theta[1] - np.hypot(*theta)) / theta[0]])

    def solved(theta):
        payoff = rfp.Bilinear(theta[:1, None])
        solution = rfp.solve(payoff, rfp.Box([-1], [1]), rfp.Simplex(1), temperature=theta[1])
        return solution.x, solution

    jacobian = jax.jit(jax.jacfwd(solved, has_aux=True))
    for theta in (np.array([2.0, 0.1]), np.array([-0.5, 3.0])):
        slopes, solution = jacobian(theta)
        assert solution.converged and error(solution.x, exact(theta)) < 1e-3
        assert error(slopes, differences(exact, theta)) < 0.01


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rfp.Bilinear([1, 2]), "matrix"),
        (lambda: rfp.Bilinear(np.eye(2), b=[1, 2, 3]), "2 entries"),
        (lambda: rfp.solve(rfp.Bilinear(np.eye(2)), rfp.Simplex(2), rfp.Simplex(3)), "those of Y have 3"),
        (lambda: rfp.solve(rfp.Bilinear(np.eye(2)), rfp.Simplex(2), rfp.Simplex(2), args=(1,)), "no args"),
    ],
)
def test_bad_input_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_plain_affine_function_may_ask_for_the_barrier():
    solution = rfp.solve(lambda x, y: x @ y + x[0] / 2 + 7, rfp.Simplex(2), rfp.Simplex(2), method=rfp.Barrier())
    assert solution.converged and solution.lower <= 7.75 <= solution.upper


def planted(seed, size=6):
    """A game whose saddle point has entries of order 1, on any box from 0 or below to 2 or above, and its value."""
    rng = np.random.default_rng(seed)
    A, (x, y) = rng.normal(size=(size, size)), rng.uniform(0.2, 2, (2, size))
    return A, -A @ y, -x @ A, -x @ A @ y


@pytest.mark.parametrize("method", [rfp.Barrier(), rfp.DoubleOracle()], ids=["Barrier", "DoubleOracle"])
@pytest.mark.parametrize(("lower", "upper", "cost"), [(-10, 10, 0), (-1e4, 1e4, 0), (0, 1e4, 0), (0, 10, 1e5)])
@pytest.mark.stock
def test_a_wide_box_or_a_large_unused_cost_does_not_move_the_default_answer(method, lower, upper, cost):
    X, Y = rfp.Box(np.r_[np.full(6, lower), 0.0], upper), rfp.Box(np.full(6, float(lower)), upper)
    for seed in range(10):
        A, b, c, value = planted(seed)
        solution = rfp.solve(rfp.Bilinear(np.vstack([A, 0 * c]), np.r_[b, cost], c), X, Y, method=method)
        assert solution.converged and solution.value == pytest.approx(value, rel=1e-3)
        assert solution.lower - 1e-5 <= value <= solution.upper + 1e-5


def test_the_default_ends_where_the_terms_vanish_and_never_trusts_an_endless_box():
    A, b, c, _ = planted(0)
    A, b = np.vstack([A, 0 * c]), np.r_[b, 0]
    for offset in (0 * b, b):
        solution = rfp.solve(rfp.Bilinear(A, offset, 0 * c), rfp.Box(-np.ones(7), 3.0), rfp.Box(-np.ones(6), 3.0))
        assert solution.converged and solution.lower <= 0 <= solution.upper and solution.gap < 1e-4
    X, Y = (rfp.Box(np.full(size, -1e15), 1e15) for size in A.shape)
    assert not rfp.solve(rfp.Bilinear(A, b, c), X, Y).converged
    # With one near side, each gradient can point at it.
    solution = rfp.solve(rfp.Bilinear(A, b, c), rfp.Box(-np.ones(7), 1e15), rfp.Box(-np.ones(6), 1e15))
    x, y = np.asarray(solution.x, float), np.asarray(solution.y, float)
    slopes = np.r_[A @ y + b, -(x @ A + c)]
    assert solution.converged and slopes.min() >= 0 and slopes @ (np.r_[x, y] + 1) <= solution.gap


def test_a_large_constant_does_not_stop_the_default():
    means, slopes = 100 + np.linspace(0.10, 0.11, 10), np.linspace(0.005, 0.02, 10)
    simplex = np.vstack([-np.eye(10), np.ones(10), -np.ones(10)]), np.r_[np.zeros(10), 1, -1]
    budget = np.vstack([-np.eye(10), np.eye(10), np.ones(10)]), np.r_[np.zeros(10), np.ones(10), 2]
    Y = rfp.Polytope(np.ones((1, 10)), [2], lower=0, upper=1)
    solution = rfp.solve(rfp.Bilinear(np.diag(slopes), -means), rfp.Simplex(10), Y)
    value, _ = by_dual_lp(np.diag(slopes), -means, np.zeros(10), simplex, budget)
    assert solution.converged and solution.lower <= value <= solution.upper and solution.gap < 3e-4


def test_a_step_cap_is_not_a_precision_limit():
    A, b, c, _ = planted(0, 3)
    box = rfp.Box(np.zeros(3), 1.5)
    capped = rfp.solve(
        rfp.Bilinear(A[:, :2], b, c[:2]), box, rfp.Box(np.zeros(2), 1.5), eps=1e-4, method=rfp.Barrier(2)
    )
    assert capped.status == rfp.Status.MAX_ITERATIONS and capped.iterations == 2
    assert rfp.solve(rfp.Bilinear(A, b, c), box, box, eps=1e-12).status == rfp.Status.PRECISION_LIMIT
