"""The default eps follows the answer, whatever the payoff does far from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import rfpjax as rfp
from benchmarks.games import wide as wide_games
from benchmarks.games.wide import KINDS, box
from rfpjax import Status

CHAINS = rfp.Annealed()


@pytest.mark.parametrize("kind", [wide_games.quadratic_program, wide_games.linear_program, wide_games.matrix_game])
@pytest.mark.slow
def test_a_wide_box_or_an_unused_cost_leaves_the_value_alone(kind):
    """In about one in twenty of the wide programs, a response overshoots and has to be taken back."""
    for seed in range(30):
        for number in KINDS[kind]:
            game = kind(np.random.default_rng(seed), 6, number)
            solution = game.solve(key=seed, method=CHAINS)
            assert solution.converged and solution.lower - 1e-6 <= game.value <= solution.upper + 1e-6
            assert solution.value == pytest.approx(game.value, rel=5e-4)


def test_the_allowance_for_rounding_ignores_an_exponential_far_away():
    rng = np.random.default_rng(2)
    A, c = rng.normal(size=(10, 5)), 0.3 * rng.normal(size=5)
    walls = {"type": "ineq", "fun": lambda z: z[-1] - A @ z[:-1]}
    bounds = [(-5, 5)] * 5 + [(None, None)]
    value = minimize(lambda z: np.exp(z[-1]) - c @ z[:-1], np.zeros(6), bounds=bounds, constraints=walls, tol=1e-12).fun
    for key in range(4):
        solution = rfp.solve(
            lambda x, y: y @ jnp.exp(A @ x) - c @ x, box(5, -5, 5), rfp.Simplex(10), key=key, method=CHAINS
        )
        assert solution.converged and solution.lower <= value <= solution.upper and solution.eps < 1e-3


ANSWER = np.array([1.0, 2.0])
# Each loss, and its least value.
LOSSES = {
    "square": (lambda x: jnp.sum((x - ANSWER) ** 2), 0),
    "square at the origin": (lambda x: x @ x, 0),
    "kink": (lambda x: jnp.abs(x - ANSWER).sum(), 0),
    "hinge": (lambda x: jnp.maximum(ANSWER - x, 0).sum(), 0),
    "flat tail": (lambda x: jax.nn.softplus(x).sum(), 0),
    "quartic": (lambda x: jnp.sum(x**4 - 4 * x), -6),
    "nearly exact fit": (lambda x: jnp.abs(x - ANSWER).sum() + jnp.abs(x - ANSWER - 2**-12).sum(), 2**-11),
    "steep": (lambda x: jnp.cosh(50 * (x - 0.1)).sum(), 2),
    "exact penalty": (lambda x: 1e6 * jnp.abs(x.sum() - 1) + x @ x, 0.5),
}


def named_loss(x, y, index, scale):
    """Every loss is evaluated, so each gets a harmless point unless it is the chosen one."""
    return scale * sum(
        (index == i) * loss(jnp.where(index == i, x, 0.1)) for i, (loss, _) in enumerate(LOSSES.values())
    )


def minimise(name, width=1e4, scale=1.0, key=0):
    args = list(LOSSES).index(name), scale
    return rfp.solve(named_loss, box(2, -width, 2 * width), rfp.Simplex(1), args=args, key=key, method=CHAINS)


@pytest.mark.parametrize("name", list(LOSSES)[:7])
@pytest.mark.parametrize("width", [1e4, 1e7])
def test_terms_that_vanish_or_grow_fast_still_end_with_a_useful_answer(name, width):
    for key, scale in enumerate((1.0, 1e-6, 1e6)):
        solution, least = minimise(name, width, scale, key), LOSSES[name][1]
        assert solution.converged and solution.gap <= solution.eps
        assert solution.eps / scale <= 1e-5 + 2e-4 * abs(least)
        assert solution.value / scale == pytest.approx(least, rel=1e-4, abs=1e-5)


def test_a_steep_exponential_does_not_pass_for_a_large_term():
    solution = minimise("steep", width=0.7)
    assert solution.converged and solution.value == pytest.approx(2, rel=1e-4)


def test_a_term_that_rounding_drowns_is_a_limit_of_precision():
    solution = minimise("exact penalty", width=10)
    assert solution.status == Status.PRECISION_LIMIT and solution.lower <= 0.5 <= solution.upper


def test_a_value_of_zero_and_a_constant_that_hides_in_the_terms_both_converge():
    rng, X, Y = np.random.default_rng(0), rfp.Simplex(7), rfp.Simplex(6)
    A = rng.uniform(-1, 1, (6, 6))
    fair = rfp.solve(wide_games.taxed, X, Y, args=(np.vstack([np.ones(6), A - A.T]), np.eye(7)[0]), method=CHAINS)
    assert fair.converged and fair.lower <= 0 <= fair.upper and fair.eps < 1e-5
    game = wide_games.matrix_game(rng, 6, 3)
    A, costs = game.args
    hidden = rfp.solve(wide_games.taxed, X, Y, args=(A / 100, costs / 100 + 100), method=CHAINS)
    assert hidden.converged and hidden.value == pytest.approx(100 + game.value / 100, abs=1e-4)


def test_a_payoff_with_a_loop_is_never_run_outside_its_sets():
    def payoff(x, y):
        # At the origin this loop would never end.
        doublings = jax.lax.while_loop(lambda z: z < 0.5, lambda z: 2 * z, x[0])
        return (doublings - 1.5) ** 2 + (x[1] - 1.25) ** 2

    solution = rfp.solve(
        payoff, rfp.Oracle(lambda x: jnp.all(abs(x - 1.5) <= 0.5), np.full(2, 1.9)), rfp.Simplex(1), method=CHAINS
    )
    assert solution.converged and solution.value < 1e-6


def test_the_max_of_many_affine_pieces_is_proven():
    def payoff(x, y, M, m, E):
        return jnp.max(M @ x + m) + x @ E @ y

    for seed in range(4):
        rng = np.random.default_rng(seed)
        M, m, E = (
            rng.normal(size=(500, 8)) + seed / 2 * rng.normal(size=8),
            rng.normal(size=500),
            rng.normal(size=(8, 4)),
        )
        rows = np.block([[M, -np.ones((500, 1)), np.zeros((500, 1))], [E.T, np.zeros((4, 1)), -np.ones((4, 1))]])
        bounds = [(-1, 1)] * 8 + [(None, None)] * 2
        value = linprog(np.r_[np.zeros(8), 1, 1], rows, np.r_[-m, np.zeros(4)], bounds=bounds).fun
        solution = rfp.solve(payoff, box(8, -1, 1), rfp.Simplex(4), args=(M, m, E), key=seed, method=CHAINS)
        assert solution.converged and solution.certified and solution.lower <= value <= solution.upper


def test_matrices_without_their_symmetry_are_told_to_state_it():
    def is_density(M):
        return (jnp.linalg.eigvalsh(M)[0] >= 0) & (jnp.trace(M) <= 1)

    X = rfp.Oracle(is_density, np.eye(2) / 4)
    solution = rfp.solve(lambda M, y: M[0, 1], X, rfp.Simplex(1), eps=1e-2, method=CHAINS)
    assert solution.status == Status.UNBOUNDED and "equalities" in str(solution) and "symmetry" in str(solution)
