"""Compiling dominates the time of these tests, so each game takes its variations as arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from benchmarks.games.oracle import PAYOFFS, SHAPES, OracleGame, in_unit_ball, quadratic
from rfpjax import Status

SIZES = (5, 4)


@pytest.mark.parametrize("payoff", PAYOFFS)
def test_the_gap_is_honest(payoff):
    for seed in range(18):
        game = OracleGame.draw(payoff, (SHAPES[seed % 3], SHAPES[seed // 3 % 3]), SIZES, seed)
        solution = game.solve(eps=1e-3, key=seed)
        assert solution.converged and not solution.certified
        assert game.true_gap(solution.x, solution.y) <= solution.gap <= 1e-3
        assert solution.lower <= solution.value <= solution.upper
        for point, shape in zip((solution.x, solution.y), game.shapes, strict=True):
            assert in_unit_ball(point, SHAPES.index(shape))


@pytest.mark.stock
def test_hidden_simplices_in_twenty_dimensions():
    for seed in range(3):
        game = OracleGame.draw("bilinear", ("simplex", "simplex"), (20, 16), seed)
        solution = game.solve(eps=1e-4, key=seed)
        assert solution.converged and game.true_gap(solution.x, solution.y) <= 1e-4
        np.testing.assert_allclose([solution.x.sum(), solution.y.sum()], 1, atol=1e-6)


def test_the_same_key_gives_the_same_answer_and_the_history_ends_on_it():
    game = OracleGame.draw("bilinear", ("ball", "box"), SIZES, 0)
    first, again, other = (game.solve(eps=1e-3, key=key) for key in (None, None, jax.random.PRNGKey(5)))
    np.testing.assert_array_equal(first.x, again.x)
    assert not np.array_equal(first.x, other.x)
    history = first.history
    assert history.round[-1] == first.iterations and history.gap[-1] == first.gap
    assert history.gap[0] > 100 * history.gap[-1] and np.all(history.lower <= first.upper)
    assert first.oracle_calls > 64 * sum(SIZES) * first.iterations
    assert "CONVERGED" in str(first) and "estimated" in str(first) and len(str(first).splitlines()) == 5


def test_starved_chains_are_not_mixed():
    for seed in range(6):
        game = OracleGame.draw("bilinear", ("cross", "box"), SIZES, seed)
        solution = game.solve(eps=1e-1, key=seed, method=rfp.Annealed(max_steps=10))
        assert solution.status == Status.NOT_MIXED and not solution.converged
        assert "max_steps" in str(solution)


def test_hit_and_run_solves_and_the_round_limit_keeps_the_best_answer():
    game = OracleGame.draw("bilinear", ("cross", "ball"), SIZES, 1)
    method = rfp.Annealed(walk=rfp.HitAndRun(), max_rounds=20)
    coarse, fine = game.solve(eps=0.1, method=method), game.solve(eps=1e-5, method=method)
    assert coarse.converged and game.true_gap(coarse.x, coarse.y) <= 0.1
    assert fine.status == Status.MAX_ITERATIONS and fine.iterations == 20
    assert game.true_gap(fine.x, fine.y) <= fine.gap == fine.history.gap.min()


def in_frame(point, shape, frame):
    return in_unit_ball(to_unit(point, frame), shape)


def to_unit(point, frame):
    origin, shrink = frame
    return shrink @ (point - origin)


def in_units(x, y, args, frames, scale, shift):
    return scale * quadratic(to_unit(x, frames[0]), to_unit(y, frames[1]), *args) + shift


def solve_in_units(seed, eps=None, scale=1.0, shift=0.0, origin=0.0, axes=1.0):
    """A quadratic game in other units: its solution, and the true gap in the original units."""
    game = OracleGame.draw("quadratic", (SHAPES[seed % 3], SHAPES[(seed + 1) % 3]), SIZES, seed)
    frames = [(np.full(n, origin), np.diag(1 / np.resize(axes, n).astype(float))) for n in SIZES]
    X, Y = (rfp.Oracle(in_frame, f[0], args=(SHAPES.index(s), f)) for s, f in zip(game.shapes, frames, strict=True))
    solution = rfp.solve(in_units, X, Y, args=(game.args, frames, scale, shift), eps=eps, key=seed)
    points = (to_unit(np.asarray(p, float), f) for p, f in zip((solution.x, solution.y), frames, strict=True))
    return solution, game.true_gap(*points)


@pytest.mark.parametrize(
    "units",
    [
        {"scale": 1e-6},
        {"scale": 1e6},
        {"scale": 1e-20},
        {"scale": 1e20},
        {"shift": 1e6},
        {"axes": [1e-3, 1e3, 1]},
        {"axes": [1e-6, 1]},
        {"axes": 1e-9},
        {"axes": 1e9},
        {"origin": 1e6, "axes": 1e5},
    ],
    ids=str,
)
def test_the_answer_does_not_depend_on_units(units):
    for seed in range(3):
        plain, _ = solve_in_units(seed)
        solution, true_gap = solve_in_units(seed, **units)
        assert solution.converged and true_gap <= 2 * plain.eps
        assert abs(solution.iterations - plain.iterations) <= 8


@pytest.mark.parametrize(
    ("units", "reachable"),
    [({"eps": 1e-9}, 2e-4), ({"eps": 1e-4, "shift": 1e6}, 1e-4), ({"eps": 1e-4, "origin": 1e4}, 0.3)],
)
def test_a_request_beyond_the_dtype_gets_the_best_answer(units, reachable):
    for seed in range(3):
        solution, true_gap = solve_in_units(seed, **units)
        assert solution.status == Status.PRECISION_LIMIT
        assert true_gap <= min(reachable, solution.gap)


def test_a_set_narrower_than_the_floats_around_it_is_a_limit_of_precision():
    assert solve_in_units(0, origin=1e8)[0].status == Status.PRECISION_LIMIT


def test_float64_holds_far_sets_and_a_tiny_eps(x64):
    for units in ({"eps": 1e-10}, {"eps": 1e-5, "origin": 1e6}):
        solution, true_gap = solve_in_units(0, **units)
        assert solution.converged and solution.x.dtype == solution.value.dtype == jnp.float64
        assert true_gap <= units["eps"] + 2e-10


SETS = {
    "ball": lambda p: p @ p <= 1,
    "half-space": lambda p: p[0] <= 1,
    "oblique strip": lambda p: (jnp.abs(p[0] - p[1]) <= 1) & (jnp.abs(p[2]) <= 1),
    "paraboloid": lambda p: (p[0] - p[1]) ** 2 + p[2] ** 2 <= 1 + p[0] + p[1],
    "disc": lambda p: (p @ p <= 1) & (p[2] == 0),
    "oblique disc": lambda p: (p @ p <= 1) & (p.sum() == 0),
    "dented": lambda p: (p @ p <= 1) & ((p[0] <= 0.1) | (p[1] <= 0.1)),
    "corner": lambda p: (p >= 0).all() & (p.sum() <= 1),
    "elsewhere": lambda p: (p - 5) @ (p - 5) <= 1,
}


def in_named_set(point, index):
    return jnp.stack([test(point) for test in SETS.values()])[index]


def tunable(x, y, k):
    value = k["coupling"] * x @ y + k["convex"] * (x - 0.2) @ (x - 0.2) - k["concave"] * y @ y + k["constant"]
    return value + k["kink"] * jnp.abs(x[1] - 0.1) - k["root"] * jnp.sqrt(x[0] + k["edge"])


@jax.jit
def solve_tunable(index, knobs, eps):
    X, Y = rfp.Oracle(in_named_set, jnp.zeros(3), args=(index,)), rfp.Oracle(SETS["ball"], jnp.zeros(3))
    return rfp.solve(tunable, X, Y, args=(knobs,), eps=eps)


def outcome(region="ball", eps=1e-3, **knobs):
    usual = {"coupling": 1.0, "convex": 1.0, "concave": 1.0, "constant": 0.0, "kink": 0.0, "root": 0.0, "edge": 9.0}
    return solve_tunable(list(SETS).index(region), usual | knobs, eps)


@pytest.mark.parametrize(
    ("case", "status"),
    [
        ({"region": "elsewhere"}, Status.START_OUTSIDE),
        ({"region": "half-space"}, Status.UNBOUNDED),
        ({"region": "oblique strip"}, Status.UNBOUNDED),
        ({"region": "paraboloid"}, Status.UNBOUNDED),
        ({"region": "disc"}, Status.FLAT),
        ({"region": "oblique disc"}, Status.FLAT),
        ({"region": "dented"}, Status.NOT_CONVEX_CONCAVE),
        ({"constant": np.nan}, Status.NON_FINITE),
        ({"coupling": np.inf}, Status.NON_FINITE),
        ({"root": 1.0, "edge": 0.8}, Status.NON_FINITE),
        ({"convex": -1.0, "concave": -1.0}, Status.NOT_CONVEX_CONCAVE),
        ({"convex": -0.01}, Status.NOT_CONVEX_CONCAVE),
        ({"concave": -0.01}, Status.NOT_CONVEX_CONCAVE),
        ({"kink": -0.5}, Status.NOT_CONVEX_CONCAVE),
        ({"eps": -1.0}, Status.BAD_ARGUMENT),
        ({"eps": np.nan}, Status.BAD_ARGUMENT),
    ],
    ids=str,
)
def test_a_fault_at_run_time_gets_its_status(case, status):
    solution = outcome(**case)
    assert solution.status == status and not solution.converged and not solution.certified
    assert (solution.lower, solution.upper) == (-np.inf, np.inf)
    assert np.isfinite(solution.x).all() and status.name in str(solution)


def test_a_payoff_may_be_nan_outside_and_the_start_may_be_a_corner():
    solution = outcome("corner", coupling=0.0, convex=0.0, root=1.0, edge=0.0)
    assert solution.converged and solution.lower <= -1 <= solution.upper


def test_a_huge_range_far_from_the_optimum_costs_no_precision():
    solution = outcome(convex=1e5, concave=1e5, coupling=0.0, eps=1e-3)
    x, y = np.asarray(solution.x, float) - 0.2, np.asarray(solution.y, float)
    assert solution.converged and 1e5 * (x @ x + y @ y) <= 1e-3


def test_a_constant_payoff_is_solved_at_once():
    solution = outcome(coupling=0.0, convex=0.0, concave=0.0, constant=7.0)
    assert solution.converged and solution.iterations == 1
    assert solution.lower == solution.value == solution.upper == 7


@pytest.mark.stock
def test_known_sets_prove_the_bounds_of_a_kinked_payoff():
    """Each coordinate of the box minimises |x - target| + x/2, and the ball maximises a concave quadratic."""

    def payoff(x, y, target, pull):
        return jnp.abs(x[0] - target).sum() + x[0].sum() / 2 + x[1] @ target + y @ pull - y @ y

    X, Y = rfp.Product(rfp.Box(-jnp.ones(3), 1), rfp.Simplex(3)), rfp.Ellipsoid(jnp.zeros(2), jnp.eye(2))
    for seed, length in enumerate((0.5, 4.0)):
        target = np.random.default_rng(seed).uniform(-2, 2, 3)
        solution = rfp.solve(payoff, X, Y, args=(target, length * np.array([0.6, 0.8])), eps=1e-3)
        best, reach = np.clip(target, -1, 1), min(length / 2, 1)
        value = np.abs(best - target).sum() + best.sum() / 2 + target.min() + reach * length - reach**2
        assert solution.converged and solution.certified and solution.lower <= value <= solution.upper
        np.testing.assert_allclose(solution.x[0], best, atol=2e-3)
