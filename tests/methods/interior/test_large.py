"""Games with a weight for each data point, and games with free variables."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import least_squares

import rfpjax as rfp
from benchmarks.games.programs import KINDS, Program
from benchmarks.games.robust_learning import TESTS, Task, synthetic, worst_weights
from rfpjax import Status
from rfpjax.numerics.compat import jaxprs_in_params


@pytest.mark.parametrize(
    ("loss", "kind", "form"),
    [
        ("logistic", "chi2", "oracle"),
        ("logistic", "kl", "built_in"),
        ("logistic", "variation", "oracle"),
    ],
)
def test_robust_learning_agrees_with_an_independent_gap(loss, kind, form):
    task = Task(loss, kind, synthetic(600, 5))
    solution = rfp.solve(task.payoff, rfp.Reals(5), getattr(task, form)(), args=(task.margins,), eps=1e-4)
    assert solution.converged and solution.method == "Barrier" and not solution.certified
    assert -1e-6 <= task.true_gap(solution.x, solution.y) <= 1e-4


@pytest.mark.parametrize(("loss", "share"), [("logistic", 0.5), ("hinge", 0.7)])
@pytest.mark.slow
def test_a_start_saves_steps_where_weights_must_cross_and_an_unrelated_one_does_no_harm(loss, share):
    task, rng = Task(loss, "cvar", synthetic(2000, 10)), np.random.default_rng(0)
    sets, margins = (rfp.Reals(10), task.built_in()), task.margins

    def solve(data, start):
        return rfp.solve(task.payoff, *sets, args=(np.float32(data),), eps=1e-4, start=start)

    # A start of NaN is no start, and compiles nothing more.
    blank = jax.tree.map(
        lambda leaf: jnp.full(leaf.shape, np.nan).astype(leaf.dtype), jax.eval_shape(lambda: solve(margins, None))
    )
    cold = solve(margins, blank)
    near = solve(margins, solve(margins * (1 + 0.01 * rng.normal(size=margins.shape)), cold))
    far = solve(margins, solve(rng.permutation(margins.ravel()).reshape(margins.shape), cold))
    assert near.iterations <= share * cold.iterations
    assert all(found.converged and task.true_gap(found.x, found.y) <= 1e-4 for found in (near, far))


def test_the_radius_of_a_total_variation_ball_has_its_derivative():
    """Weight moves from the least losses to the greatest, so the slope is the spread between those two."""
    losses = np.random.default_rng(0).uniform(0, 1, 200).astype(np.float32)

    def worst(limit):
        ball = rfp.Oracle(TESTS["variation"], np.full(200, 1 / 200), args=(limit,), equalities=(np.ones(200), 1))
        solution = rfp.minimize(lambda p: -p @ losses, ball, eps=1e-5, method=rfp.Barrier())
        return jnp.stack([-solution.value, solution.x[losses.argmax()]])

    slopes = jax.jit(jax.jacfwd(worst))(0.1025)
    np.testing.assert_allclose(slopes, [losses.max() - np.sort(losses)[20], 1], rtol=0.01)


def largest_array(jaxpr):
    sizes = [atom.aval.size for equation in jaxpr.eqns for atom in equation.outvars if hasattr(atom.aval, "size")]
    inner = [largest_array(part) for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params)]
    return max(sizes + inner, default=0)


COUNT = 3000
LARGE = {
    "Simplex": lambda limit: rfp.Simplex(COUNT),
    "Box": lambda limit: rfp.Box(0, jnp.full(COUNT, limit)),
    "Polytope": lambda limit: rfp.Polytope(np.ones((1, COUNT)), [5], lower=0, upper=1),
    "Reweighting": lambda limit: rfp.Reweighting(COUNT, kl=limit, cvar=0.5),
    "Oracle": lambda limit: rfp.Oracle(lambda p: jnp.all(p >= 0) & (p @ p <= limit), np.full(COUNT, 1e-4)),
    "1-norm": lambda limit: rfp.Oracle(lambda p: jnp.abs(p).sum() <= limit, np.zeros(COUNT)),
}


@pytest.mark.parametrize("name", LARGE)
def test_no_square_array_of_the_large_player_is_formed(name):
    def loss(margins, limit):
        payoff = lambda w, p: p @ jax.nn.softplus(margins @ w) + w @ w
        solution = rfp.solve(payoff, rfp.Reals(3), LARGE[name](limit))
        return solution.value + solution.x.sum() + solution.y[0]

    program = jax.make_jaxpr(jax.grad(loss, (0, 1)))(np.ones((COUNT, 3), np.float32), 0.1)
    assert largest_array(program.jaxpr) < 128 * COUNT  # The checks read about a hundred points of a line at once.


def test_the_minimiser_may_be_the_large_player_and_gradients_follow_the_closed_form():
    """The least mean in a χ² ball is the mean less √(limit × variance), while no weight reaches 0."""
    costs = np.random.default_rng(0).uniform(0, 1, 500).astype(np.float32)

    def least(costs, limit):
        solution = rfp.minimize(lambda p: p @ costs, rfp.Reweighting(500, chi2=limit))
        return solution.value, solution

    (value, solution), slopes = jax.jit(jax.value_and_grad(least, (0, 1), has_aux=True))(costs, 0.1)
    exact = costs.mean() - (0.1 * costs.var()) ** 0.5
    assert solution.converged and solution.certified and solution.lower <= exact <= solution.upper
    np.testing.assert_allclose(slopes[0], worst_weights(-costs.astype(float), "chi2", 0.1), rtol=0.01)
    np.testing.assert_allclose(slopes[1], -costs.std() / 2 / 0.1**0.5, rtol=0.01)


def test_lagrangians_agree_with_slsqp_and_bad_programs_are_unbounded():
    """A singular curvature does no harm in a few variables, so these have forty."""
    for seed in range(8):
        program = Program.draw(KINDS[seed % 4], 40, seed)
        solution = program.solve()
        assert solution.converged and not solution.certified
        np.testing.assert_allclose(solution.value, program.optimum(), rtol=1e-3)
        for fault in ("infeasible", "unbounded"):
            assert Program.draw(KINDS[seed % 4], 40, seed, fault).solve().status == Status.UNBOUNDED


def test_free_variables_reach_an_optimum_at_any_distance():
    distance = lambda x, target: jnp.linalg.norm(x - target) + jnp.abs(x - 2 * target).sum() / 10
    for scale in (1e-6, 1.0, 1e6):
        target = np.float32(scale * np.array([1, -2, 3]))
        solution = rfp.minimize(distance, rfp.Reals(3), args=(target,))
        assert solution.converged and solution.lower <= 0.6 * scale <= solution.upper
        np.testing.assert_allclose(solution.x, target, rtol=1e-3)


def uncentred(kind, seed):
    """Features that are nearly collinear with the intercept, the targets, and the least mean square."""
    rng = np.random.default_rng(seed)
    times, other, noise = rng.random(400), *rng.normal(size=(2, 400))
    years = np.floor(1990 + 35 * times)
    columns = {
        "year": (2015 + 10 * times, other),
        "timestamp": (1.7e9 + 3e6 * times, other),
        "square": (years, years**2),
    }
    X = np.c_[(*columns[kind], np.ones(400))].astype(np.float32).astype(float)
    y = np.float32(3 * times + 10 * (times - 0.5) ** 2 * (kind == "square") + noise / 10).astype(float)
    return X, y, np.linalg.lstsq(X / X.max(0), y)[1][0] / 400


def mean_square(w, X, y):
    return ((X @ w - y) ** 2).mean()


@pytest.mark.parametrize("kind", ["year", "timestamp", "square"])
def test_uncentred_features_are_solved_in_float64(x64, kind):
    X, y, least = uncentred(kind, 0)
    solution = rfp.minimize(mean_square, rfp.Reals(3), args=(X, y))
    assert solution.converged and mean_square(np.asarray(solution.x), X, y) - least <= solution.eps <= 1e-3 * least


@pytest.mark.parametrize("eps", [None, 1e-2])
def test_uncentred_features_give_no_false_answer_in_float32(eps):
    """A year's answer is right whatever the status. The others are beyond float32, and must say so."""
    for kind, seed in itertools.product(["year", "timestamp", "square"], range(3)):
        X, y, least = uncentred(kind, seed)
        solution = rfp.minimize(mean_square, rfp.Reals(3), args=(X, y), eps=eps)
        excess = mean_square(np.asarray(solution.x, float), X, y) - least
        assert excess <= (eps or 1e-2 * least) or not (solution.converged or kind == "year")
        assert solution.converged or solution.status == Status.PRECISION_LIMIT


@pytest.mark.stock
def test_duplicate_columns_and_a_full_set_of_dummies_are_solved_in_float32():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        y, column = rng.normal(size=(2, 400)).astype(np.float32).astype(float)
        for X in np.c_[column, column, y > 0], np.c_[column > 0, column <= 0, np.ones(400)]:
            solution = rfp.minimize(mean_square, rfp.Reals(3), args=(X, y))
            least = mean_square(np.linalg.lstsq(X, y)[0], X, y)
            assert solution.converged and mean_square(np.asarray(solution.x, float), X, y) - least <= solution.eps
            assert np.abs(solution.x).max() < 10


def test_a_default_eps_stays_near_the_loss_when_an_adversary_reweights_raw_timestamps():
    def payoff(w, p, X, y):
        return p @ (X @ w - y) ** 2

    region = rfp.Reweighting(400, chi2=0.3)
    for kind, seed in itertools.product(["timestamp", "square"], range(3)):
        X, y, _ = uncentred(kind, seed)
        plain = rfp.solve(payoff, rfp.Reals(3), region, args=(20 * np.linalg.qr(X / X.max(0))[0], y))
        raw = rfp.solve(payoff, rfp.Reals(3), region, args=(X, y))
        assert plain.converged and raw.eps < 1e-2
        assert raw.lower <= plain.upper and plain.lower <= raw.upper
        assert raw.gap <= raw.eps if raw.converged else raw.status == Status.PRECISION_LIMIT


def test_optax_s_huber_loss_is_solved_where_it_is_nearly_a_median():
    X, y = np.random.default_rng(0).normal(size=(200, 3)), 1000 * np.random.default_rng(1).normal(size=200)
    solution = rfp.minimize(lambda w: optax.huber_loss(X @ w, y).mean(), rfp.Reals(3))
    least = least_squares(lambda w: X @ w - y, np.zeros(3), loss="huber", ftol=1e-14, max_nfev=10_000).cost / 200
    assert solution.converged and solution.iterations <= 35 and abs(solution.value - least) <= solution.eps


def test_a_loss_with_straight_tails_is_solved_from_far_out_on_them():
    """By symmetry, the least of the mean is at the targets' centre."""
    targets = np.array([30.0, 35.0, 40.0])
    solution = rfp.minimize(lambda w: optax.log_cosh(w[0] - targets).mean() + (w[1] - 1) ** 2, rfp.Reals(2))
    assert solution.converged and abs(solution.value - 2 / 3 * np.log(np.cosh(5))) <= solution.eps


@pytest.mark.stock
def test_many_equal_weights_still_sum_to_one():
    """Most weights end at the same cap, whose rounding does not average out. The answer is the mean of the worst."""
    losses = np.random.default_rng(0).exponential(size=50_000).astype(np.float32)
    solution = rfp.minimize(lambda p: -p @ losses, rfp.Reweighting(len(losses), cvar=0.3))
    assert solution.converged and solution.lower <= -np.sort(losses)[-15_000:].mean(dtype=float) <= solution.upper
    assert abs(np.sum(np.asarray(solution.x, float)) - 1) < 2e-6
