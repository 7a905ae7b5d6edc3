import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from benchmarks.games import named as named_games
from benchmarks.games.shaped import ShapedGame
from rfpjax import Status
from rfpjax.methods.cascade import Cascade
from rfpjax.methods.first_order.method import Trial

SIZE, STEPS = 32, Trial(128)
BALL = rfp.Oracle(lambda p: p @ p <= 1, np.zeros(SIZE))


@pytest.mark.parametrize(
    ("bend", "sets", "certified"),
    [
        ("softplus", ("cholesky", "1.3-norm"), False),
        ("quadratic", ("capped budget", "1-norm"), False),
        ("bilinear", ("Ball", "CVaR"), True),
    ],
)
@pytest.mark.stock
def test_the_default_solves_an_easy_game_in_awkward_units_with_no_newton_step(bend, sets, certified):
    for seed in range(4):
        game = ShapedGame.draw(bend, sets, 36, seed)
        solution = game.solve(eps=1e-3 * game.args[-1])
        lower, upper = game.bracket(solution)
        assert solution.converged and solution.method == "FirstOrder" and 0 < solution.iterations < 140
        assert solution.lower <= lower <= upper <= solution.upper and solution.certified == certified
        assert game.sets[0].region.contains(solution.x) and game.sets[1].region.contains(solution.y)


@pytest.mark.parametrize("spelling", ["shifted", "plain", "equality"])
@pytest.mark.stock
def test_the_bounds_allow_for_a_budget_that_a_large_idle_coordinate_rounds(spelling):
    """x[0] is cash. It costs nothing and cannot fall below `-debt`, so the rest share what is left."""

    @jax.jit
    def solve(floor, total):
        tests = {"shifted": lambda p: (p - floor).sum() <= total - floor[0], "plain": lambda p: p.sum() <= total}
        limit, plane = tests.get(spelling, lambda p: True), (np.ones(SIZE), total) if spelling == "equality" else None
        start = floor + (0.01 if plane is None else (total - floor.sum()) / SIZE)
        X = rfp.Oracle(lambda p: jnp.all(p >= floor) & limit(p), start, equalities=plane)
        payoff = lambda x, y: jnp.sum((x[1:] - 1) ** 2) + 0 * y
        return rfp.solve(payoff, X, rfp.Box(0, 1), eps=0.1, method=STEPS)

    solved = 0
    for debt in np.logspace(0, 5, 21):
        floor, total = np.float32([-debt] + [0.013] * (SIZE - 1)), np.float32(1.3 - debt)
        spent = total.astype(float) - floor[0] + (spelling == "shifted") * floor[1:].sum()
        solution, value = solve(floor, total), (SIZE - 1 - spent) ** 2 / (SIZE - 1)
        solved += bool(solution.converged)
        assert not solution.converged or solution.lower - 1e-4 <= value <= solution.upper + 1e-4
    assert solved > 10


def quadratic(x, y, curvature, pull):
    return x @ curvature @ x / 2 - pull @ x + y * x[0] - y**2 / 2


@pytest.mark.slow
def test_newton_takes_over_a_hard_game_and_gives_the_derivatives_in_either_case():
    """With y at its best, x minimises a quadratic. Its least point is inside the ball."""
    rng = np.random.default_rng(0)
    turn, answer = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0], rng.normal(size=SIZE) / 10
    curvatures = np.stack([turn * np.logspace(0, power, SIZE) @ turn.T for power in (0.3, -4)])
    wholes = curvatures + np.diag(np.arange(SIZE) == 0)
    pulls, method = wholes @ answer, Cascade((STEPS, rfp.Barrier()))

    def value(curvature, pull):
        solution = rfp.solve(quadratic, BALL, rfp.Box(-1, 1), args=(curvature, pull), eps=1e-5, method=method)
        return solution.value, solution

    _, plain = jax.jit(jax.vmap(value))(curvatures, pulls)
    (values, moved), slopes = jax.jit(jax.vmap(jax.value_and_grad(value, 1, has_aux=True)))(curvatures, pulls)
    alone = jax.vmap(lambda *args: rfp.solve(quadratic, BALL, rfp.Box(-1, 1), args=args, eps=1e-5, method=STEPS))
    assert plain.converged.all() and moved.converged.all()
    assert alone(curvatures, pulls).converged.tolist() == [True, False]
    np.testing.assert_allclose([values, plain.value], [-pulls @ answer / 2] * 2, atol=1e-5)
    np.testing.assert_allclose(slopes[0], -answer, atol=1e-3)


def test_the_values_second_derivative_is_right_where_projected_steps_go_first():
    """The value is -|pull|² / 2, as x[0] is 0."""
    pull = np.r_[0, np.full(SIZE - 1, 0.1)]

    def value(scale):
        args, method = (np.eye(SIZE), scale * pull), Cascade((STEPS, rfp.Barrier()))
        solution = rfp.solve(quadratic, BALL, rfp.Box(-1, 1), args=args, method=method)
        return solution.value, solution

    bend, solution = jax.jit(jax.jacfwd(jax.grad(value, has_aux=True), has_aux=True))(1.0)
    assert solution.converged
    assert bend == pytest.approx(-pull @ pull, rel=1e-2)


@jax.jit
def stepped(k):
    def payoff(x, y):
        own = (k["bends"] * x) @ x - k["root"] * jnp.sqrt(x[0] + k["edge"]) + x.sum() / 10
        return own + x @ y - k["concave"] * y @ y

    X = rfp.Oracle(lambda p: p @ p <= k["radius"], k["start"] * jnp.ones(SIZE))
    return rfp.solve(payoff, X, BALL, eps=k["eps"], method=STEPS)


def play(**knobs):
    usual = {"bends": np.ones(SIZE), "concave": 1, "root": 0, "edge": 9, "radius": 1, "start": 0, "eps": 1e-4}
    return stepped(jax.tree.map(np.float32, usual | knobs))


@pytest.mark.parametrize(
    "knobs",
    [
        {"bends": -np.ones(SIZE)},
        {"bends": np.r_[-1, np.ones(SIZE - 1)]},
        {"concave": -0.01},
        {"root": 1e-6, "edge": 0.1},
        {"radius": np.inf},
        {"radius": -1},
        {"start": 1},
        {"eps": -1},
    ],
    ids=lambda knobs: str(knobs)[:30],
)
def test_a_faulty_game_is_left_open(knobs):
    """The sound game has x = -0.04 in each entry."""
    assert play().converged and play().lower <= -0.002 * SIZE <= play().upper
    assert play(**knobs).status not in (Status.CONVERGED, Status.PRECISION_LIMIT)


def test_an_eps_beyond_the_dtype_is_named_as_that():
    solution = play(eps=1e-9, radius=0.01)
    assert solution.status == Status.PRECISION_LIMIT and solution.gap < 1e-6


def test_the_default_eps_gives_a_fine_point_from_any_start(x64):
    game = named_games.balls(4, SIZE)._replace(payoff=lambda x, y, A, b, c: 9 * b @ x - jnp.sum((y - c) ** 2))
    (_, b, _), first = game.args, game.solve(eps=None)
    best = -np.cbrt(b) / np.linalg.norm(np.cbrt(b), 4)
    for x in (first.x, -first.x, 1e6 * first.x, np.nan * first.x):
        solution = game.solve(eps=1e-2, start=dataclasses.replace(first, x=x))
        assert solution.converged and solution.method == "FirstOrder" and 9 * b @ (solution.x - best) <= 1e-2
    assert first.converged and first.x.dtype == np.float64 and 9 * b @ (first.x - best) <= first.eps / 20


@pytest.mark.parametrize(
    "payoff",
    [
        lambda x, y: x @ y + jnp.abs(x).sum(),
        lambda x, y: x @ y + jnp.where(x > -1, (x + 1) * jnp.log(x + 1), 0).sum(),
        lambda x, y: x @ y + jax.lax.while_loop(lambda v: v < 0, lambda v: v + 1, x @ x),
    ],
    ids=["a kink", "a switch", "a loop"],
)
def test_a_payoff_whose_gradient_may_be_no_tangent_goes_straight_to_newton(payoff):
    def applies(payoff):
        return rfp.solver.pose(payoff, BALL, BALL, (), None, jax.random.key(0), None, None)[0].name == "FirstOrder"

    assert applies(lambda x, y: x @ y + jax.nn.logsumexp(x) + jax.nn.softplus(x).sum()) and not applies(payoff)


def test_a_game_that_is_too_large_to_factorise_is_solved_and_its_value_has_a_gradient():
    """x = y = c / 2, so the value is |c|² / 4."""
    c, box = np.linspace(-1, 1, 20_000, dtype=np.float32), rfp.Box(-np.ones(20_000), 1)

    def value(c):
        solution = rfp.solve(lambda x, y: jnp.sum((x - c) ** 2) / 2 + x @ y - y @ y / 2, box, box)
        return solution.value, solution

    gradient, solution = jax.jit(jax.grad(value, has_aux=True))(c)
    assert solution.converged and solution.certified and solution.method == "FirstOrder"
    assert solution.lower <= c.astype(float) @ c / 4 <= solution.upper
    np.testing.assert_allclose(gradient, c / 2, atol=5e-3)
