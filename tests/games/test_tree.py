import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pyspiel
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rfpjax as rfp
from benchmarks.games.matrix import by_linprog
from benchmarks.games.trees import nash_conv, true_value
from rfpjax.io import efg

KUHN, LEDUC = map(rfp.io.from_open_spiel, ("kuhn_poker", "leduc_poker"))
HEADING = 'EFG 2 R "" { "A" "B" }\n'


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("kuhn_poker", -1 / 18),
        pytest.param("leduc_poker", -0.0856064, marks=pytest.mark.stock),
        ("goofspiel(num_cards=4,imp_info=True,points_order=descending)", 0),
        pytest.param("liars_dice", -0.0271318, marks=pytest.mark.slow),
    ],
)
def test_open_spiels_games_by_its_own_measure(name, value):
    game = pyspiel.load_game(name)
    solution = rfp.solve_tree(rfp.io.from_open_spiel(game), eps=1e-4)
    assert solution.converged and solution.certified and solution.method == "RegretMatching"
    assert nash_conv(game, solution) <= solution.gap <= 1e-4 and solution.lower - 1e-7 <= value <= solution.upper + 1e-7


def test_a_fine_gap_in_float64(x64):
    solution = rfp.solve_tree(LEDUC, eps=1e-6)
    assert solution.converged and nash_conv(pyspiel.load_game("leduc_poker"), solution) <= 1e-6


def random_game(seed):
    """As a file, and as a function of two pure strategies. Each player sees some of the other moves."""
    rng, lines, sets = np.random.default_rng(seed), [], ({}, {})

    def grow(depth, known):
        number, gain, mover = len(lines) + 1, int(rng.integers(-9, 10)), rng.integers(3)
        outcome = f'{number} "" {{ {gain}, {3 * (depth == 0) - gain} }}'
        if (
            depth == 4
            or rng.random() < 0.05 * depth
            or (mover < 2 and len(sets[mover]) == 5 and known[mover] not in sets[mover])
        ):
            lines.append(f't "" {outcome}')
            return lambda *_: gain
        share, key = (
            int(rng.integers(6)),
            number if mover == 2 else sets[mover].setdefault(known[mover], len(sets[mover])),
        )
        moves = (
            f'c "" {key} "" {{ "a" {share}/5 "b" {5 - share}/5 }}'
            if mover == 2
            else f'p "" {mover + 1} {key + 1} "" {{ "a" "b" }}'
        )
        lines.append(f"{moves} {outcome}")
        sees = [bool(player == mover or rng.random() < 0.3) for player in (0, 1)]
        a, b = (
            grow(depth + 1, [own + ((mover, move),) * s for own, s in zip(known, sees, strict=True)]) for move in (0, 1)
        )
        if mover == 2:
            return lambda *pure: gain + (share * a(*pure) + (5 - share) * b(*pure)) / 5
        return lambda *pure: gain + (a, b)[pure[mover][key]](*pure)

    play = grow(0, [(), ()])
    rows, columns = (list(itertools.product((0, 1), repeat=len(own))) for own in sets)
    return HEADING + "\n".join(lines), np.array([[play(x, y) for y in columns] for x in rows], float), (rows, columns)


@settings(max_examples=8)
@given(st.integers(0, 10**6))
def test_random_trees_agree_with_highs_on_their_normal_form(seed):
    text, matrix, pure = random_game(seed)
    solution = rfp.solve_tree(efg.parse(text), eps=1e-3, method=rfp.RegretMatching())
    x, y = (
        np.array([np.prod([own[str(i + 1)]["ab"[move]] for i, move in enumerate(plan)]) for plan in plans])
        for own, plans in zip(solution.strategies, pure, strict=True)
    )
    assert solution.converged and solution.lower <= by_linprog(matrix)[0] <= solution.upper
    assert solution.lower <= (x @ matrix).min() + 1e-6 and (matrix @ y).max() <= solution.upper + 1e-6


def centipede(length):
    """Each player may stop, at a cost that falls to 0 at the end."""
    nodes = [
        f'p "" {i % 2 + 1} {i + 1} "" {{ "stop" "go" }} 0 t "" {i + 1} "" {{ {2 * (i % 2) - 1} {1 - 2 * (i % 2)} }}'
        for i in range(length)
    ]
    return efg.parse(HEADING + "\n".join(nodes) + f' t "" {length + 1} "" {{ 1/4 -1/4 }}')


def test_a_deep_tree_needs_no_recursion_and_no_long_program():
    tree = centipede(3000)
    solution = rfp.solve_tree(tree, eps=1e-2, method=rfp.RegretMatching())
    assert solution.converged and solution.lower <= 0.25 <= solution.upper
    assert len(str(jax.make_jaxpr(tree.sets[0].sequences.best)(solution.x))) < 10_000


def test_batches_under_jit_and_a_broken_game():
    payoffs = np.random.default_rng(0).normal(size=(3, 30)) * [[1], [1e4], [np.nan]]
    batch = jax.jit(jax.vmap(lambda tree, own: rfp.solve_tree(tree, payoffs=own), (None, 0)))(KUHN, payoffs)
    assert batch.status.tolist() == [rfp.Status.CONVERGED] * 2 + [rfp.Status.NON_FINITE]
    assert all(batch.lower[i] <= true_value(KUHN, payoffs[i]) <= batch.upper[i] for i in (0, 1))
    assert batch.strategies[0]["0"][1].shape == (3,) and batch.gap[1] < 2


def test_a_proof_outlasts_a_long_sum_of_like_terms():
    """Added one by one in float32, these chances come to about 1.0003."""
    deal = 'c "" 1 "" { ' + '"" 1/30000 ' * 30_000 + "} 0 " + 't "" 1 "" { 1 -1 } ' * 30_000
    tree = efg.parse(HEADING + 'p "" 1 1 "" { "deal" "pass" } 0 ' + deal + 't "" 2 "" { 1.0001 -1.0001 }')
    solution = rfp.solve_tree(tree, eps=1e-5, method=rfp.RegretMatching(100))
    assert solution.lower <= 1.0001 <= solution.upper and solution.gap < 1e-2


def test_an_eps_beyond_float32_and_a_cap():
    assert rfp.solve_tree(KUHN, eps=1e-12).status == rfp.Status.PRECISION_LIMIT
    capped = rfp.solve_tree(KUHN, method=rfp.RegretMatching(20))
    assert capped.status == rfp.Status.MAX_ITERATIONS and capped.iterations == 20
    assert nash_conv(pyspiel.load_game("kuhn_poker"), capped) <= capped.gap and "1p: 0 0.99" in repr(capped)


@pytest.mark.parametrize("tree", [KUHN, pytest.param(LEDUC, marks=pytest.mark.slow)])
def test_the_values_gradient(tree):
    rng = np.random.default_rng(1)
    payoffs, ways = tree.payoffs + 0.3 * rng.normal(size=len(tree.payoffs)), rng.normal(size=(8, len(tree.payoffs)))
    found = ways @ jax.grad(lambda own: rfp.solve_tree(tree, payoffs=own).value)(payoffs)
    true = [(true_value(tree, payoffs + 1e-5 * way) - true_value(tree, payoffs - 1e-5 * way)) / 2e-5 for way in ways]
    assert np.linalg.norm(found - np.array(true)) <= 0.01 * np.linalg.norm(true)


def test_the_logit_equilibrium_of_a_matrix():
    tree, A = rfp.io.from_open_spiel("matrix_rps"), np.random.default_rng(0).normal(size=(3, 3))
    x, y = (np.asarray(own[1:]) for own in rfp.solve_tree(tree, payoffs=A.ravel(), temperature=0.05).behaviours)
    np.testing.assert_allclose(x, jax.nn.softmax(A @ y / 0.05), atol=2e-4)
    np.testing.assert_allclose(y, jax.nn.softmax(-x @ A / 0.05), atol=2e-4)


def test_the_entropy_is_dilated():
    """One who goes on has two more choices to enjoy, so all three plans are as likely."""
    nodes = 'p "" 1 1 "" { "stop" "go" } 0 t "" 0 p "" 1 2 "" { "a" "b" } 0 t "" 0 t "" 0'
    strategies = rfp.solve_tree(efg.parse(HEADING + nodes), temperature=1).strategies
    assert strategies == ({"1": pytest.approx({"stop": 1 / 3, "go": 2 / 3}), "2": {"a": 0.5, "b": 0.5}}, {})


@pytest.mark.parametrize(
    ("tree", "temperature"),
    [(KUHN, 0.02), *(pytest.param(*case, marks=pytest.mark.slow) for case in ((LEDUC, 0.01), (centipede(40), 1.0)))],
)
def test_the_strategies_gradients_at_a_temperature(tree, temperature):
    rng = np.random.default_rng(0)
    weights = [rng.normal(size=own.layout.size) for own in tree.sets]
    ways = rng.normal(size=(4, len(tree.payoffs) + 1)) * np.r_[np.ones(len(tree.payoffs)), temperature]

    def loss(inputs):
        solution = rfp.solve_tree(tree, payoffs=inputs[:-1], temperature=inputs[-1])
        return sum(map(jnp.dot, weights, solution.behaviours)) + solution.value, solution.converged

    inputs = np.r_[tree.payoffs, temperature]
    gradient, converged = jax.grad(loss, has_aux=True)(inputs)
    with rfp.numerics.compat.enable_x64():
        true = [float(loss(inputs + 1e-4 * way)[0] - loss(inputs - 1e-4 * way)[0]) / 2e-4 for way in ways]
    assert converged and np.linalg.norm(ways @ gradient - np.array(true)) <= 0.01 * np.linalg.norm(true)


def test_a_treeplex_is_an_ordinary_set():
    X, Y = KUHN.sets
    A = np.zeros((13, 13))
    np.add.at(A, tuple(KUHN.sequences), KUHN.chances * KUHN.payoffs)
    assert X.contains(X.interior) and not X.contains(np.ones(13) / 2)
    solution = rfp.solve(lambda x, y: -x @ A @ y + 1e-3 * (x @ x - y @ y), X, Y, method=rfp.Barrier())
    assert solution.converged and solution.certified and abs(solution.value - 1 / 18) < 5e-3
    assert solution.y[KUHN.sequence(1, "1b", 1)] == pytest.approx(1 / 3, abs=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rfp.solve_tree(KUHN, payoffs=np.zeros((2, 30))), "each of the 30 leaves"),
        (lambda: rfp.solve_tree("kuhn_poker"), "from_open_spiel"),
        (lambda: rfp.Treeplex([0, 3], [2, 2]), "information set 1"),
        (lambda: rfp.io.from_open_spiel("kuhn_poker(players=3)"), "3 players"),
        (lambda: rfp.io.from_open_spiel("matrix_pd"), r"not constant-sum.*history \[1, 1\]"),
        (lambda: rfp.io.from_open_spiel("goofspiel(num_cards=4)"), "history.*lacks perfect recall"),
        (lambda: rfp.io.from_open_spiel("chess"), "more than 5,000,000 leaves"),
        (lambda: rfp.io.from_open_spiel("goofspiel(num_cards=6,imp_info=True)"), "more than 5,000,000 leaves"),
        (lambda: rfp.io.from_open_spiel("no_such_game"), "cannot load"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
