import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rfpjax as rfp


def all_assignments(ranks, capacities):
    for choice in itertools.product(*([-1, *np.flatnonzero(np.isfinite(row))] for row in ranks)):
        if all(choice.count(item) <= places for item, places in enumerate(capacities)):
            yield choice


def all_pairings(ranks):
    mutual = np.where(np.isfinite(ranks.T) & ~np.eye(len(ranks), dtype=bool), ranks, np.nan)
    for choice in all_assignments(mutual, np.ones(len(ranks))):
        if all(partner < 0 or choice[partner] == agent for agent, partner in enumerate(choice)):
            yield choice


def check(result, ranks, matchings, eps):
    """The lottery is real and reproduces the probabilities, and the margin is that of a vote against every matching."""
    matchings, agents = set(matchings), np.arange(len(ranks))
    table = np.column_stack([ranks, np.full(len(ranks), 1e9)])
    probabilities = np.zeros_like(table)
    for chance, partners in result.lottery:
        assert chance > 0 and tuple(partners) in matchings
        probabilities[agents, partners] += chance
    assert sum(chance for chance, _ in result.lottery) == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(result.probabilities, probabilities[:, :-1], atol=1e-12)
    leads = [
        sum(chance * np.sign(table[agents, ours] - table[agents, rival]).mean() for chance, ours in result.lottery)
        for rival in map(list, matchings)
    ]
    assert result.margin == pytest.approx(max(leads), abs=1e-9)
    assert result.converged and result.margin <= eps


def random_ranks(rng, agents, items):
    """Correlated lists with ties and gaps, so that a pure popular matching often does not exist."""
    ranks = np.round(np.arange(items) + rng.uniform(0, 1.5) * rng.normal(size=(agents, items)))
    return np.where(rng.random(ranks.shape) < rng.uniform(0, 0.4), np.nan, ranks)


@given(st.integers(1, 5), st.integers(1, 4), st.integers(0, 10**6), st.sampled_from([None, rfp.DoubleOracle()]))
def test_matchings_agree_with_brute_force(agents, items, seed, method):
    rng = np.random.default_rng(seed)
    ranks, capacities = random_ranks(rng, agents, items), rng.choice([0, 1, 1, 1, 2], items)
    result = rfp.popular_matching(ranks, capacities=capacities, eps=1e-7, method=method)
    check(result, ranks, all_assignments(ranks, capacities), 1e-7)


@given(st.integers(1, 5), st.integers(0, 10**6))
def test_roommates_agree_with_brute_force(agents, seed):
    rng = np.random.default_rng(seed)
    ranks = rng.permuted(random_ranks(rng, agents, agents), axis=1)
    check(rfp.popular_roommates(ranks, eps=1e-7), ranks, all_pairings(ranks), 1e-7)


def test_three_equal_lists_need_a_lottery_and_draws_follow_it():
    result = rfp.popular_matching([[1, 2, 3]] * 3 + [[np.nan, np.inf, np.nan]])
    assert result.margin < 1e-9 and len(result.lottery) >= 3
    np.testing.assert_allclose(result.probabilities, [[1 / 3] * 3] * 3 + [[0] * 3], atol=1e-9)
    draws = np.array([result.draw(key) for key in jax.random.split(jax.random.key(0), 300)])
    assert np.all(draws[:, 3] == -1) and np.bincount(draws[:, 0]).min() > 70


def test_equal_lists_get_equal_chances():
    result = rfp.popular_matching([[1, np.nan], [7, np.nan], [np.nan, 1]])
    np.testing.assert_allclose(result.probabilities, [[0.5, 0], [0.5, 0], [0, 1]])


def test_the_chains_agree_on_four_agents_and_five_roommates():
    ranks = np.array([[1, 2, 3, 4], [1, 2, 3, 4], [1, 2, 4, 3], [2, 1, 3, np.nan]])
    check(rfp.popular_matching(ranks, method=rfp.Annealed(), eps=1e-3), ranks, all_assignments(ranks, [1] * 4), 1e-3)
    ranks = (np.arange(5.0) - np.arange(5)[:, None]) % 5
    check(rfp.popular_roommates(ranks, method=rfp.Annealed(), eps=1e-3), ranks, all_pairings(ranks), 1e-3)


def test_the_housemates(data):
    for week in np.load(data / "preferences" / "newcomb_ranks.npy"):
        assert rfp.popular_roommates(week, eps=1e-6).margin <= 1e-6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rfp.popular_matching([[1, 2]], capacities=[1, -1]), "negative.*item 1"),
        (lambda: rfp.popular_matching([[1, 2]], capacities=1.5), "whole"),
        (lambda: rfp.popular_matching([[1, 2]], capacities=[1, 1, 1]), "2 items"),
        (lambda: rfp.popular_matching([1, 2]), "table"),
        (lambda: rfp.popular_matching([[1, -np.inf]]), r"ranks\[0, 1\]"),
        (lambda: rfp.popular_matching([[1]], eps=0), "eps"),
        (lambda: jax.jit(rfp.popular_matching)(np.eye(2)), "jit"),
        (lambda: rfp.popular_roommates(np.ones((2, 3))), "square"),
        (lambda: rfp.popular_matching(np.ones((9, 9)), method=rfp.Annealed()), "at most 64.*linear program"),
        (lambda: rfp.popular_roommates(np.ones((11, 11)), method=rfp.FictitiousPlay()), "at most 10.*DoubleOracle"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
