import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import rfpjax as rfp
from benchmarks.games import named as named_games
from benchmarks.games.oracle import OracleGame, nonsmooth
from rfpjax import Status

BARRIER = rfp.Barrier()
GAMES = {
    "facets": lambda: named_games.facets(8),
    "1-norm": lambda: named_games.balls(1, 12),
    "1.5-norm": lambda: named_games.balls(1.5, 12),
    "eigvalsh": lambda: named_games.densities("eigvalsh", 3),
    "jamming": lambda: named_games.jamming(10),
    "quadratics": lambda: named_games.quadratics(12),
    "pieces": lambda: named_games.pieces(6),
}


@pytest.mark.parametrize("name", GAMES)
def test_the_estimated_gap_is_honest(name):
    game = GAMES[name]()
    solution = game.solve(method=BARRIER)
    assert solution.converged and not solution.certified and solution.method == "Barrier" and solution.iterations < 30
    assert -1e-5 <= game.judge(solution) <= solution.gap <= game.eps
    assert game.X.contains(solution.x) and game.Y.contains(solution.y)


def test_kinks_that_leave_a_player_level_still_reach_a_fine_gap():
    """With a weak coupling, x can move along many active pieces at nearly no cost."""
    game = named_games.pieces(30)
    for seed in range(10):
        M, m, A = (np.float32(np.random.default_rng(seed).normal(size=a.shape) * a.std()) for a in game.args)
        solution = game.solve(method=BARRIER, args=(M, m, A))
        x, y = np.asarray(solution.x, float), np.asarray(solution.y, float)
        least = linprog(np.r_[A @ y, 1], np.c_[M, -np.ones(len(M))], -m, bounds=[(-1, 1)] * 30 + [(None, None)]).fun
        assert solution.converged and solution.iterations <= 15
        assert (M @ x + m).max() + np.abs(x @ A).sum() - least <= 1e-4


SOFTPLUS = {
    "abs": lambda z: jnp.maximum(z(), 0) + jnp.log1p(jnp.exp(-jnp.abs(z()))),
    "where": lambda z: jax.nn.relu(z()) + jnp.log1p(jnp.exp(jnp.where(z() >= 0, -z(), z()))),
    "disguised": lambda z: jnp.maximum(z(), 0) + jnp.log1p(jnp.exp(-jnp.abs(2 * z()) / 2)),
    "rescaled": lambda z: jnp.maximum(z(), 0) + jnp.log1p(jnp.exp(-z() * jnp.sign(z() / 3))),
    "hidden": lambda z: jnp.maximum(z(), 0) + jnp.log1p(jnp.exp(jnp.where(jnp.exp(z()) > 1, -z(), z()))),
}


@pytest.mark.parametrize("form", SOFTPLUS)
@pytest.mark.slow
def test_kinks_that_cancel_give_no_false_answer(form):
    """The sum of softplus(z) - shares z is least where z holds the logits. Each form is smooth, with kinks at 0."""
    shares = np.array([0.5, 0.3, 0.2, 0.9])
    loss = lambda x: jnp.sum(SOFTPLUS[form](lambda: 2 * x) - 2 * shares * x)
    solution = rfp.minimize(loss, rfp.Reals(4), eps=1e-4)
    entropy = -np.sum(shares * np.log(shares) + (1 - shares) * np.log(1 - shares))
    assert solution.lower <= entropy <= solution.upper and (solution.converged or form in ("disguised", "hidden"))


def test_a_kink_that_a_hidden_switch_cancels_gives_a_wall_no_corner():
    test = lambda x, limit: (SOFTPLUS["hidden"](lambda: x).sum() <= limit) & jnp.all(x >= -8)
    loss, rng = lambda x, shares: -shares @ x, np.random.default_rng(0)
    for shares in rng.uniform(0.2, 0.9, (12, 4)):
        logits = np.log(shares / (1 - shares))
        region = rfp.Oracle(test, logits - rng.uniform(0.1, 1, 4), args=(np.logaddexp(0, logits).sum(),))
        solution = rfp.minimize(loss, region, args=(shares,), eps=1e-4, method=BARRIER)
        assert solution.converged and solution.lower <= -shares @ logits <= solution.upper


@pytest.mark.stock
def test_built_in_sets_prove_the_bounds_of_a_kinked_payoff_at_any_scale():
    X, Y = rfp.Box(-np.ones(5), 1), rfp.Simplex(4)
    for seed, scale in enumerate(10.0 ** np.arange(-6, 7)):
        game = OracleGame.draw("nonsmooth", ("box", "simplex"), (5, 4), seed)
        payoff = lambda x, y, scale, args: scale * nonsmooth(x, y, *args)
        solution = rfp.solve(payoff, X, Y, args=(scale, game.args), method=BARRIER)
        assert solution.converged and solution.certified and solution.history.gap[-1] == solution.gap
        assert game.true_gap(solution.x, solution.y) <= solution.gap / scale <= 1e-3


@pytest.mark.stock
def test_a_batch_agrees_with_the_closed_form_and_a_broken_game_spoils_no_other():
    A, b = np.random.default_rng(0).uniform(-1, 1, (2, 40, 4, 4))
    A[3], ball = np.nan, rfp.Oracle(lambda p: jnp.linalg.norm(p) <= 1, np.zeros(4))
    payoff = lambda x, y, A, b: x @ A @ y + b @ x
    found = rfp.solve_batch(payoff, ball, ball, args=(A, b[:, 0]), eps=1e-3, method=BARRIER)
    x, y = np.asarray(found.x, float), np.asarray(found.y, float)
    gaps = np.linalg.norm(np.einsum("gi,gij->gj", x, A), axis=1) + np.sum(b[:, 0] * x, 1)
    gaps += np.linalg.norm(np.einsum("gij,gj->gi", A, y) + b[:, 0], axis=1)
    assert found.status[3] == Status.NON_FINITE and found.converged.sum() == 39
    assert np.all(np.delete(gaps <= found.gap, 3))


@jax.jit
def outcome(k):
    """x is in a ball with an optional hole, cut by x₂ ≥ floor and x₂ ≤ roof, and starts at `start`."""

    def test(p):
        return (p @ p <= 1) & (p @ p >= k["hole"]) & (p[2] >= k["floor"]) & (p[2] <= k["roof"])

    def payoff(x, y):
        own = k["convex"] * (x - 0.2) @ (x - 0.2) - k["root"] * jnp.sqrt(x[0] + k["edge"])
        return own + k["coupling"] * x @ y - k["concave"] * y @ y

    return rfp.solve(payoff, rfp.Oracle(test, k["start"]), rfp.Ball(jnp.zeros(3), 1), eps=k["eps"], method=BARRIER)


def play(**knobs):
    usual = {"convex": 1, "concave": 1, "root": 0, "edge": 9, "coupling": 1, "hole": -1, "eps": 1e-3, "floor": -2}
    return outcome(jax.tree.map(np.float32, usual | {"roof": 2, "start": np.array([0.8, 0, 0])} | knobs))


@pytest.mark.parametrize(
    ("knobs", "status"),
    [
        ({"convex": -1, "concave": -1}, Status.NOT_CONVEX_CONCAVE),
        ({"convex": -0.01}, Status.NOT_CONVEX_CONCAVE),
        ({"concave": -0.01}, Status.NOT_CONVEX_CONCAVE),
        ({"hole": 0.5}, Status.NOT_CONVEX_CONCAVE),
        ({"coupling": np.inf}, Status.NON_FINITE),
        ({"root": 1, "edge": -0.5}, Status.NON_FINITE),
        ({"floor": 0, "roof": 0}, Status.FLAT),
        ({"floor": 0.5}, Status.START_OUTSIDE),
        ({"eps": -1}, Status.BAD_ARGUMENT),
    ],
    ids=str,
)
def test_a_fault_gets_its_status(knobs, status):
    solution = play(**knobs)
    assert solution.status == status and (solution.lower, solution.upper) == (-np.inf, np.inf)


def test_the_start_may_be_a_corner_and_an_eps_may_be_beyond_the_dtype():
    """The plain game has x = 0.16 in each entry, and a value of 0.024."""
    corner, fine = play(floor=0, start=np.array([1.0, 0, 0])), play(eps=1e-12)
    assert corner.converged and corner.lower <= 0.024 <= corner.upper
    assert fine.status == Status.PRECISION_LIMIT and fine.lower <= 0.024 <= fine.upper and fine.gap < 1e-6
    level = play(convex=0, concave=0, coupling=0)
    assert level.converged and level.lower == level.upper == 0


def test_a_slack_that_is_not_concave_and_pinned_coordinates(x64):
    """With a product of at least 1, c·x is least at n times the geometric mean of c."""
    region = rfp.Oracle(lambda p: jnp.all(p > 0) & (jnp.prod(p) >= 1) & (p.sum() <= 500), np.full(13, 2.0))
    X, costs = rfp.Product(region, rfp.Box([2, 0], [2, 1])), 2.0 ** np.linspace(-1, 3, 13)
    solution = rfp.minimize(lambda x: x[0] @ costs + x[1].sum(), X, eps=1e-9, method=BARRIER)
    assert solution.converged and solution.lower <= 28 <= solution.upper and solution.y is None
    assert solution.x[1][0] == 2 and solution.value.dtype == np.float64 and solution.iterations <= 25


def test_a_start_halves_the_steps_and_any_start_gives_the_right_answer():
    game, rng = named_games.balls(4, 12), np.random.default_rng(0)
    first = game.solve(method=BARRIER)
    drifts = 1 + 0.01 * rng.normal(size=(4, 12, 12)).astype(np.float32)

    def step(last, drift):
        solution = game.solve(method=BARRIER, args=(game.args[0] * drift, *game.args[1:]), start=last)
        return solution, solution

    _, path = jax.lax.scan(step, first, drifts)
    assert path.converged.all() and path.iterations.mean() <= first.iterations / 2
    for x in (-first.x, 50 * first.x, np.nan * first.x):
        solution = game.solve(method=BARRIER, start=type(first)(**vars(first) | {"x": x}))
        assert solution.converged and game.judge(solution) <= solution.gap <= game.eps


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: rfp.minimize(jnp.sum, rfp.Oracle(lambda p: (p @ p < 1) | (p @ p < 2), np.zeros(2)), method=BARRIER),
            r"uses \|.*Annealed",
        ),
        (lambda: rfp.minimize(jnp.sum, rfp.Reals(2), method=rfp.Annealed()), "unbounded"),
        (
            lambda: rfp.minimize(
                lambda x: x.sum() ** 2, rfp.Oracle(lambda p: (p @ p <= 1) & (p[0] <= 0.5), np.zeros(10**5))
            ),
            "cheap projection.*not a sum of terms.*limits are",
        ),
        (lambda: rfp.solve(jnp.dot, rfp.Simplex(10**5), rfp.Simplex(10**5), method=BARRIER), "only one player"),
        (lambda: rfp.minimize(jnp.sum, rfp.Simplex(10**5), method=rfp.Annealed()), "too large for the chains"),
        (lambda: rfp.minimize(jnp.sum, rfp.Simplex(2), start=np.zeros(2)), "Solution of a similar game"),
        (lambda: rfp.minimize(jnp.sum, rfp.Simplex(2), start=rfp.solve_matrix(np.eye(3))), "start's x has shape"),
        (lambda: rfp.minimize(3, rfp.Simplex(2)), "f must be a function"),
    ],
)
def test_bad_input_raises(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_box_that_does_not_bind_leaves_the_default_answer_alone():
    """The Lagrangian of the least |x|² with Ex = e, whose multipliers lie deep inside their box."""
    for seed, width in enumerate([1e2, 1e4, 1e4, 1e6]):
        E, e = np.split(np.random.default_rng(seed).normal(size=(3, 7)), [6], 1)
        X, Y = (rfp.Box(np.full(size, -width), width) for size in (6, 3))
        solution = rfp.solve(lambda x, y, E, e: x @ x + y @ (E @ x - e), X, Y, args=(E, e[:, 0]), method=BARRIER)
        value = np.sum(np.linalg.lstsq(E, e)[0] ** 2)
        assert solution.converged and solution.lower <= value <= solution.upper
        np.testing.assert_allclose(solution.value, value, rtol=1e-4)


def test_equalities_may_leave_a_single_point():
    for seed in range(4):
        E, point = np.split(np.random.default_rng(seed).uniform(0.1, 1, (4, 3)), [3])
        X = rfp.Oracle(lambda p: jnp.all((p >= 0) & (p <= 9)), point[0], equalities=(E, E @ point[0]))
        solution = rfp.minimize(lambda x: jnp.exp(x).sum(), X, method=BARRIER)
        assert solution.converged and solution.value == pytest.approx(np.exp(point).sum(), rel=1e-4)
