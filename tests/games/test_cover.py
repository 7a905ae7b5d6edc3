import itertools
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import rfpjax as rfp
from rfpjax import submodular
from rfpjax.games.cover.bills import OpenBox
from rfpjax.games.cover.black_box import BlackBox
from rfpjax.numerics.compat import enable_x64

SETS = 8
FAMILIES = np.array(list(itertools.product([False, True], repeat=SETS)))
FUNCTIONS = {
    "weights": lambda rng: submodular.weights(rng.integers(0, 9, SETS)),
    "concave": lambda rng: submodular.concave_of_sum(1e6 * rng.random(SETS)),
    "capped": lambda rng: submodular.capped_groups(rng.random(SETS), rng.integers(0, 3, SETS), 0.8),
    "coverage": lambda rng: submodular.coverage(rng.random((6, SETS)) < 0.3, 1e-6 * rng.random(6)),
    "facility": lambda rng: submodular.facility_location(rng.random((4, SETS))),
}


def random_incidence(rng, elements, sets, density=0.3):
    incidence = rng.random((elements, sets)) < density
    incidence[np.arange(elements), rng.integers(0, sets, elements)] = True
    return incidence


def check(result, f, incidence, eps=None):
    """The relaxation is the cheapest fractional cover by whole families, and brute force gives the best real one."""
    with enable_x64():
        values = np.asarray(jax.vmap(f)(FAMILIES), float)
    reach, unit = FAMILIES @ incidence.T.astype(float), values.max() or 1
    relaxed = unit * linprog(values / unit, -reach.T, -np.ones(len(incidence))).fun
    assert result.converged and result.lower - 1e-7 * unit <= relaxed <= result.upper + 1e-7 * unit
    assert result.gap <= (eps or 1e-4 * result.upper)
    assert result.lower <= values[reach.all(1)].min() <= result.cover_cost * (1 + 1e-12)
    assert (incidence @ result.x).min() >= 1 - 1e-9 and (incidence @ result.cover).all()
    assert result.cover_cost == pytest.approx(values[np.all(result.cover == FAMILIES, axis=1)][0])


@settings(max_examples=25)
@given(st.sampled_from(list(FUNCTIONS)), st.integers(0, 10**6))
def test_it_agrees_with_brute_force(name, seed):
    rng = np.random.default_rng(seed)
    f, incidence = FUNCTIONS[name](rng), random_incidence(rng, 10, SETS)
    check(rfp.submodular_cover(f, incidence), f, incidence)


def test_the_chains_agree():
    rng = np.random.default_rng(0)
    f, incidence = FUNCTIONS["capped"](rng), random_incidence(rng, 10, SETS)
    check(rfp.submodular_cover(f, incidence, eps=1e-3, method=rfp.Annealed()), f, incidence, 1e-3)


def test_plain_python_with_a_fixed_fee():
    result = rfp.submodular_cover(lambda mask: 10 + len({j // 2 for j in np.flatnonzero(mask)}), np.eye(4))
    assert result.converged and result.cover_cost == 12 and result.lower == pytest.approx(12)


def test_fifty_sets_that_all_interact():
    rng = np.random.default_rng(1)
    result = rfp.submodular_cover(submodular.concave_of_sum(rng.random(50)), random_incidence(rng, 40, 50, 0.12))
    assert result.converged and result.gap <= 1e-4 * result.upper


def test_a_bound_that_stands_still_for_a_while_is_no_precision_limit():
    rng = np.random.default_rng(0)
    incidence, values = random_incidence(rng, 100, 50, 0.1), rng.random((20, 50))
    assert rfp.submodular_cover(submodular.facility_location(values), incidence).converged


def test_capped_bills_as_a_black_box(data):
    costs, incidence = rfp.io.read_cover(data / "setcover" / "scp41.txt")

    def bills(mask):
        return jnp.minimum(40, (mask * costs).reshape(-1, 10).sum(0)).sum()

    result = rfp.submodular_cover(bills, incidence)
    assert result.converged and result.lower - 1e-6 <= 30.921670 <= result.upper + 1e-6


@pytest.mark.parametrize(
    ("f", "incidence", "options", "message"),
    [
        (jnp.sum, [[1, 0], [0, 0]], {}, "No set covers element 1"),
        (jnp.sum, [[2, 0]], {}, "only 0 and 1"),
        (jnp.sum, [1, 0], {}, "table"),
        ([1, 2], np.eye(2), {}, "weights"),
        (lambda mask: mask.sum() ** 2, np.eye(4), {}, "not submodular"),
        (lambda mask: mask.sum() + 0.5 * mask.all(), np.eye(30), {}, "not submodular"),
        (lambda mask: mask.sum() * (3 - mask.sum()), np.eye(4), {}, "not monotone"),
        (lambda mask: jnp.log(mask.sum()), np.eye(4), {}, "not finite"),
        (lambda mask: mask * 1.0, np.eye(4), {}, "one real number"),
        (submodular.weights([1, 2, 3]), np.eye(4), {}, "mask of 4 sets"),
        (jnp.sum, np.eye(13), {"method": rfp.Annealed()}, "at most 12.*column generation"),
    ],
)
def test_bad_input_names_its_cause(f, incidence, options, message):
    with pytest.raises(ValueError, match=message):
        rfp.submodular_cover(f, incidence, **options)


@pytest.mark.parametrize("name", ["weights", "capped", "coverage", "facility"])
def test_a_table_of_bills_answers_as_calls_to_its_function_do(name):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        tied = submodular.facility_location(rng.integers(0, 3, (3, SETS)) * (rng.random((3, SETS)) < 0.6))
        f = tied if name == "facility" and seed else FUNCTIONS[name](rng)
        read, called = OpenBox(f, SETS), BlackBox(f, SETS)
        order, family, close = rng.permutation(SETS), rng.random(SETS) < 0.6, {"abs": 1e-12 * called.whole}
        assert read.greedy(order) == pytest.approx(called.greedy(order), **close)
        assert read.marginals(family, order) == pytest.approx(called.marginals(family, order), **close)
        assert all(any(set(part) <= set(own) for own in read.split.parts) for part in called.split.parts)


def test_a_black_box_shows_its_groups_in_few_calls():
    rng, calls = np.random.default_rng(0), []
    costs, groups = rng.integers(1, 9, 1500), rng.permutation(1500) // 3
    caps = np.where(np.arange(500) < 100, np.bincount(groups, costs) - 0.5, np.inf)  # Only all three reach a cap.

    def f(mask):
        calls.append(None)
        return np.minimum(np.bincount(groups, np.asarray(mask) * costs), caps).sum()

    parts = BlackBox(f, 1500).split.parts
    assert sorted(map(list, parts)) == sorted(list(np.flatnonzero(groups == group)) for group in range(100))
    assert len(calls) < 5 * 1500


@pytest.mark.parametrize("cost", ["weights", "own function", "capped groups"])
def test_many_sets_agree_with_highs_in_far_less_memory_than_their_square(cost):
    rng, sets = np.random.default_rng(0), 8000
    costs, incidence = rng.integers(1, 101, sets), scipy.sparse.csr_array(random_incidence(rng, 60, sets, 0.02) * 1.0)
    f = submodular.weights(costs) if cost == "weights" else lambda mask: mask @ costs
    prices, columns = costs, incidence
    if cost == "capped groups":
        # A pair is bought singly or whole.
        f, pairs = submodular.capped_groups(costs, np.arange(sets) // 2, 3), incidence[:, ::2] + incidence[:, 1::2]
        prices, columns = np.r_[costs, np.full(sets // 2, 3)], scipy.sparse.hstack([incidence, pairs])
    tracemalloc.start()
    result = rfp.submodular_cover(f, incidence)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and result.upper == pytest.approx(linprog(prices, -columns, -np.ones(60)).fun, rel=1e-4)
    assert (incidence @ result.cover).all() and peak < 2 * sets**2


def test_f_runs_on_the_cpu_in_float64():
    seen = set()

    def f(mask):
        seen.add((getattr(jax.config.jax_default_device, "platform", None), jnp.zeros(()).dtype.name))
        return mask.sum()

    assert rfp.submodular_cover(f, np.eye(2)).cover_cost == 2 and seen == {("cpu", "float64")}
