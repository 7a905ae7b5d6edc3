"""An answer that is marked converged is true for the payoff as it was written."""

import functools
import re

import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from hypothesis import strategies
from scipy.optimize import linprog, minimize

import rfpjax as rfp
from benchmarks.games import bent, spelled
from rfpjax import Status
from rfpjax.methods.cascade import Cascade
from rfpjax.methods.first_order.method import FirstOrder
from rfpjax.tracing.rewrites import without_rules

BARRIER, BOX = rfp.Barrier(), rfp.Box(-np.ones(40), 1)


@pytest.mark.stock
def test_prices_that_switch_at_the_start_are_solved():
    sell = np.linspace(0.5, 1, 48)
    loss = lambda x: jnp.sum(jnp.where(x > 0, (sell + 0.2) * x, 0) + jnp.where(x < 0, sell * x, 0) + x**2)
    solution = rfp.minimize(loss, rfp.Box(-np.ones(48), 1))
    assert solution.converged and solution.certified and solution.lower <= -sell @ sell / 4 <= solution.upper


@pytest.mark.parametrize("region", [rfp.Ball(np.zeros(40), 5), rfp.Reals(40)], ids=["Ball", "Reals"])
def test_a_smooth_loss_whose_pieces_meet_at_the_start_is_solved_in_minibatches(region):
    margins = np.float32(np.random.default_rng(0).normal(0.2, 1, (4, 50, 40)))

    def loss(w):
        def batch(rows):
            return jnp.mean(jnp.maximum(rows @ w, 0) + jnp.log1p(jnp.exp(-jnp.abs(rows @ w))))

        return jax.lax.map(batch, margins).mean() + 0.05 * w @ w

    least = minimize(lambda w: np.logaddexp(0, margins @ w).mean() + 0.05 * w @ w, np.zeros(40)).fun
    solution = rfp.minimize(loss, region)
    assert solution.converged and solution.method != "Annealed" and abs(solution.value - least) <= solution.eps


def test_a_stopped_gradient_is_named_and_newton_is_not_tried_after_it():
    c = np.linspace(0, 1, 40)
    loss = lambda x: jnp.sum((x - c) ** 2) + 0.05 * x.sum() * jax.lax.stop_gradient(x.sum())
    solution = rfp.minimize(loss, BOX, method=Cascade((FirstOrder(), BARRIER)))
    assert solution.status == Status.BAD_DERIVATIVE and solution.method == "FirstOrder" and not solution.certified
    assert "in x. A derivative and the values disagree" in str(solution)


@pytest.mark.parametrize(
    ("name", "kind", "method", "least_solved"),
    [
        ("masks", "1-norm", BARRIER, 0.5),
        ("a masked rule", "1-norm", FirstOrder(), 0.1),
        ("half-hidden softplus", "Ball", BARRIER, 0),
        ("a rule with one wrong entry", "Reals", BARRIER, None),
        ("a shrunken rule", "level", BARRIER, None),
        ("a stopped factor", "Ball", rfp.Annealed(), 0.9),
    ],
)
def test_no_spelling_gives_a_false_answer(name, kind, method, least_solved):
    """Where no share is to be solved, the derivative is wrong, and each solve must say so."""
    statuses = []

    @hypothesis.settings(max_examples=12, phases=[hypothesis.Phase.generate])
    @hypothesis.given(strategies.integers(0, 2**31))
    def check(seed):
        game = spelled.SpelledGame.draw(name, kind, 6, seed)
        solution, x = game.solve(seat=len(name) % 2, eps=1e-3, method=method)
        statuses.append(int(solution.status))
        assert game.regret(x) <= solution.gap + 1e-6

    check()
    if least_solved is None:
        assert set(statuses) == {Status.BAD_DERIVATIVE}
    else:
        assert np.mean(np.equal(statuses, Status.CONVERGED)) >= least_solved and Status.NON_FINITE not in statuses


def test_projected_steps_leave_every_one_of_hundreds_of_switches():
    game = spelled.SpelledGame.draw("a masked rule", "Box", 300, 300_002)
    solution, x = game.solve(eps=0.09, method=FirstOrder())
    assert solution.converged and game.regret(x) <= solution.gap


@pytest.mark.slow
def test_one_false_corner_among_hundreds_is_caught_and_the_default_then_solves_the_smooth_payoff():
    """A loop hides the kink that cancels `maximum`. Only one coordinate's answer is near it."""
    game = spelled.SpelledGame.draw("half-hidden softplus", "Reals", 200, 0)
    caught = 0
    for pull in np.linspace(-0.9, -0.1, 5):
        game = game._replace(b=np.float32(np.r_[pull * game.prices[1, 0], np.full(199, 3)]).astype(float))
        (alone, x), (default, best) = game.solve(eps=2e-3, method=BARRIER), game.solve(eps=2e-3)
        caught += bool(alone.status == Status.BAD_DERIVATIVE)
        assert game.regret(x) <= alone.gap and default.converged and game.regret(best) <= 2e-3
    assert caught >= 2


def test_each_spelling_has_its_family_s_values():
    z, low = np.random.default_rng(0).normal(size=9), np.linspace(0.5, 1, 9)
    found = jax.jit(lambda *vectors: {name: phi(*vectors) for name, (_, phi) in spelled.SPELLINGS.items()})(
        z, low, low + 1
    )
    for name, (family, _) in spelled.SPELLINGS.items():
        np.testing.assert_allclose(found[name], spelled.FAMILIES[family](z, low, low + 1), atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("region", "size", "method"),
    [("Box", 40, FirstOrder()), ("Box", 300, FirstOrder()), ("Simplex", 40, BARRIER), ("Ball", 6, rfp.Annealed())],
)
def test_wrong_curvature_is_found_and_its_player_named_but_no_convex_game_is_accused(region, size, method):
    found = 0
    for seed, kind in enumerate(2 * bent.FAULTS + 2 * bent.SOUND):
        game = bent.BentGame.draw(kind, region, size, seed)
        solution = game.solve(method=method)
        assert (solution.status == Status.NOT_CONVEX_CONCAVE) != game.is_convex, kind
        if not game.is_convex:
            found += f"The fault is in {'xy'[game.seat]}." in solution.advice
    assert found >= 5


def test_slight_concavity_is_charged_across_a_simplex_which_is_longest_along_its_edges():
    game = bent.BentGame.draw("slight", "Simplex", 100, 100_002)
    assert not game.is_convex and game.solve(method=FirstOrder()).status == Status.NOT_CONVEX_CONCAVE


def test_a_covariance_of_data_with_gaps_is_refused_and_one_that_was_only_rounded_passes():
    rng = np.random.default_rng(0)
    data, b = rng.normal(size=(60, 40)), np.float32(rng.normal(size=40))
    gaps = pandas.DataFrame(np.where(rng.random(data.shape) < 0.3, np.nan, data)).cov().to_numpy()
    rounded = np.cov(data[:30].T).round(6)
    solve = lambda Q: bent.BentGame("Box", 0, tuple(map(np.float32, (Q, np.eye(40), b, np.eye(40))))).solve(
        method=FirstOrder()
    )
    assert np.linalg.eigvalsh(rounded)[0] < 0 and solve(rounded).converged
    assert solve(gaps).status == Status.NOT_CONVEX_CONCAVE


def test_the_chains_look_again_at_a_hint_of_concavity_and_charge_it_if_it_is_slight():
    def solve(bend):
        payoff = lambda x, y, bend: x[1:] @ x[1:] - bend * x[0] ** 2 + x[0] + y[0] * x[1]
        return rfp.solve(payoff, rfp.Box(-np.ones(6), 1), rfp.Box([-1], 1), args=(np.float32(bend),), eps=0.05)

    slight = solve(1e-4)
    assert slight.converged and not slight.certified and slight.lower <= -1.0001 <= slight.upper
    assert solve(0).converged and solve(0.01).status == Status.NOT_CONVEX_CONCAVE


def test_a_rule_is_tested_only_for_the_player_whose_point_it_acts_on():
    point = jnp.ones(3)
    for payoff, seat in (
        (lambda x, y: jax.nn.relu(x).sum() - y @ y, 0),
        (lambda x, y: x @ jax.lax.stop_gradient(y), 1),
    ):
        losses = functools.partial(payoff, y=point), functools.partial(payoff, point)
        assert [without_rules(loss, point) is not None for loss in losses] == [seat == 0, seat == 1]


def test_a_lagrangian_with_one_concave_direction_is_refused():
    payoff = lambda x, y, Q, E: x @ Q @ x / 2 + x.sum() + y @ (E @ x - 1)
    for seed in range(6):
        rng = np.random.default_rng(seed)
        turn, E = np.linalg.qr(rng.normal(size=(12, 12)))[0], rng.normal(size=(3, 12))
        for least, status in ((-0.1, Status.NOT_CONVEX_CONCAVE), (0.1, Status.CONVERGED)):
            Q = turn * np.r_[least, rng.uniform(1, 2, 11)] @ turn.T
            assert rfp.solve(payoff, rfp.Reals(12), rfp.Reals(3), args=(Q, E)).status == status


def test_a_product_that_asks_for_low_precision_is_raised():
    def solve(A):
        def loss(x):
            product = lambda row: jnp.dot(row, x, precision="default")
            return jnp.sum(jax.lax.map(product, A) ** 2) + product(A[0])

        return rfp.minimize(loss, rfp.Box(-np.ones(8), 1), method=FirstOrder()).value

    text = jax.export.export(jax.jit(solve), platforms=["cuda"])(np.eye(8, dtype=np.float32)).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in product for product in products)


def test_a_payoff_that_works_in_a_narrower_dtype_is_not_certified():
    loss = lambda x: x.sum() + 1e-6 * x.astype(jnp.bfloat16).astype(x.dtype).sum()
    solution = rfp.minimize(loss, rfp.Box(np.zeros(2), 1), eps=0.1, method=FirstOrder())
    assert solution.converged and not solution.certified


def test_the_root_of_a_product_is_not_taken_for_a_norm():
    b = np.random.default_rng(0).normal(size=40)
    test = lambda p: jnp.all((p >= 0) & (p <= 1)) & (jnp.sqrt(p[::2] * p[1::2]).sum() >= 10)
    solution = rfp.minimize(lambda p: b @ p, rfp.Oracle(test, np.full(40, 0.75)))
    assert solution.converged and solution.method == "Barrier" and solution.value == pytest.approx(-13.486, abs=2e-3)


def test_the_default_stops_at_a_nan_and_at_an_eps_beyond_the_dtype():
    game = bent.BentGame.draw("ill-conditioned", "Box", 40, 0)
    broken = game._replace(args=(*game.args[:2], np.where(np.arange(40) == 3, np.nan, game.args[2]), game.args[3]))
    for solution, status in (
        (broken.solve(eps=1.0), Status.NON_FINITE),
        (game.solve(eps=1e-9), Status.PRECISION_LIMIT),
    ):
        assert solution.status == status and solution.oracle_calls == 0 and solution.method != "Annealed"
    assert solution.gap < 1e-3


def test_a_long_optimal_face_is_left_for_a_vertex():
    rows = np.array([[1, -1, 0], [0, 1, -1], [1, 1, 1]])
    region = rfp.Polytope(np.vstack([rows, -rows]), [1, 1, 3000, 1, 1, 0])
    for seed in range(4):
        gains = np.array([1, 0, -1]) if seed == 0 else np.random.default_rng(seed).integers(1, 9, 2) @ rows[:2]
        solution = rfp.solve(rfp.Bilinear([gains]), rfp.Simplex(1), region)
        best = -linprog(-gains, np.vstack([rows, -rows]), [1, 1, 3000, 1, 1, 0], bounds=(None, None)).fun
        assert solution.converged and solution.certified and solution.lower <= best <= solution.upper
        assert region.contains(solution.y) and type(solution) is rfp.Solution
