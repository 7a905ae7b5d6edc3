import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import rfpjax as rfp
from benchmarks.games.polytopes import draw
from benchmarks.suites.polytopes import outcome
from rfpjax import Status
from rfpjax.numerics.compat import enable_x64
from rfpjax.solution import RUNNING

# Each case: the constraints, and the set's dimension.
CASES = {
    "equality as two inequalities": ({"A": [[1, -1], [-1, 1], [1, 0], [-1, 0]], "b": [0, 0, 5, 0]}, 1),
    "hidden equality": ({"A": [[-1, -1, 0]], "b": [-20], "lower": 0, "upper": 10}, 1),
    "hidden by rounding": ({"A": [[-1, -1, 0]], "b": [-0.3], "lower": 0, "upper": [0.1, 0.2, 1]}, 1),
    "infinite row": ({"A": [[1, 1], [1, 0]], "b": [np.inf, 0.5], "lower": 0, "upper": 1}, 2),
    "no rows": ({"A": np.zeros((0, 2)), "b": np.zeros(0), "lower": 0, "upper": 1}, 2),
    "zero row": ({"A": [[0, 0]], "b": [0], "lower": 0, "upper": 1}, 2),
    "single point": ({"A": [[1, 1]], "b": [0], "lower": [0, 0]}, 0),
    "dependent equalities": ({"A_eq": [[1, 1, 1], [0.3, 0.3, 0.3]], "b_eq": [1, 0.3], "lower": 0}, 2),
    "uneven axes": ({"A": [[1e6, 1e-3]], "b": [1], "lower": 0}, 2),
    "tiny": ({"A": [[1, 1]], "b": [1e-9], "lower": 0}, 2),
    "far away": ({"A": [[1, 1], [-1, 0], [0, -1]], "b": [20001, -1e4, -1e4]}, 2),
}


def as_floats(constraints):
    return {name: np.asarray(value, np.float32) for name, value in constraints.items()}


def traced(constraints):
    return jax.jit(lambda arrays: rfp.Polytope(**arrays).prepare(np.dtype("float32")))(as_floats(constraints))


def dimension(polytope):
    rows = np.asarray(polytope.prepare(np.dtype("float32")).equality_rows()[0])
    return rows.shape[1] - np.linalg.matrix_rank(rows)


@pytest.mark.parametrize("name", CASES)
def test_it_finds_the_interior_and_the_hidden_equalities(name):
    constraints, expected = CASES[name]
    polytope = rfp.Polytope(**constraints)
    assert dimension(polytope) == polytope.span == expected
    assert polytope.contains(polytope.interior) and polytope.fault() == RUNNING


@pytest.mark.parametrize(
    "name", ["equality as two inequalities", "hidden equality", "dependent equalities", "uneven axes"]
)
def test_it_finds_them_from_traced_arrays(name):
    constraints, expected = CASES[name]
    polytope = traced(constraints)
    assert dimension(polytope) == expected
    assert polytope.contains(polytope.interior) and polytope.fault() == RUNNING


def test_traced_faults_become_statuses():
    rows = CASES["equality as two inequalities"][0]["A"]
    build = jax.jit(lambda b: rfp.Polytope(rows, b).fault())
    assert build(jnp.array([1.0, 1, 5, 0])) == RUNNING
    assert build(jnp.array([-1.0, 0, 5, 0])) == Status.START_OUTSIDE
    assert build(jnp.array([1.0, 1, np.inf, 0])) == Status.UNBOUNDED


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"A": [[1], [-1]], "b": [0, -1]}, "empty"),
        ({"A": [[1], [-1]], "b": [1e-9, -2e-9]}, "empty"),
        ({"A": [[0]], "b": [-1]}, "empty"),
        ({"A": [[1]], "b": [-np.inf]}, "empty"),
        ({"A_eq": [[1, 1], [2, 2]], "b_eq": [1, 3]}, "empty"),
        ({"lower": [1, 0], "upper": [0, 1]}, "empty"),
        ({"A": [[1, -1], [-1, 1]], "b": [-1, -1], "lower": 0, "upper": 1e9}, "empty"),
        ({"A": [[1e15, 1e15]], "b": [-1e12], "lower": 0, "upper": 1e30}, "empty"),
        ({"A": [[1, 1]], "b": [1]}, "X is unbounded"),
        ({"A": [[1, 0]], "b": [1], "lower": 0}, "X is unbounded"),
        ({"A": [[1, -1], [-1, 1]], "b": [1, 1], "lower": 0}, "X is unbounded"),
        ({"A": [[1, 1]]}, "together"),
        ({"A": [[1, 1]], "b": [1, 2]}, "shape"),
        ({"A": [[1, 1]], "b": [1], "lower": [0, 0, 0]}, "disagree"),
        ({"A": [[1, np.nan]], "b": [1]}, "NaN"),
        ({"lower": 0, "upper": 1}, "how many entries"),
    ],
)
def test_bad_polytopes_name_their_fault(constraints, message):
    with pytest.raises(ValueError, match=message):
        rfp.solve(lambda x, y: 0.0, rfp.Polytope(**constraints), rfp.Simplex(2), method=rfp.Annealed())


linear_gap = jax.jit(lambda polytope, slope: polytope.linear_minimiser.gap(slope, polytope.start))


@given(st.integers(0, 10**6))
def test_its_bound_on_a_linear_function_agrees_with_highs(seed):
    rng = np.random.default_rng(seed)
    axes = 10 ** rng.uniform(-3, 3, 4)
    A = np.float32(np.vstack([rng.normal(size=(6, 4)), -np.eye(4), np.ones(4)]) / axes)
    b, slope = np.float32(rng.uniform(0.1, 2, 11)), np.float32(rng.normal(size=4) / axes)
    polytope = rfp.Polytope(A, b)
    exact = slope @ np.asarray(polytope.interior) - linprog(slope * axes, A * axes, b, bounds=(None, None)).fun
    assert exact - 1e-5 <= linear_gap(polytope, slope) <= exact + 1e-4


@pytest.mark.parametrize("method", [rfp.Annealed(), None], ids=["Annealed", "default"])
def test_flat_polytopes_and_single_points(method):
    """x is on the segment from (0, 0) to (5, 5), or is (10, 10, t), or is (0, 0)."""
    parts = [
        rfp.Polytope(**CASES[name][0]) for name in ("equality as two inequalities", "hidden equality", "single point")
    ]

    def payoff(x, y):
        return jnp.sum((x[0] - jnp.array([1.0, 3.0])) ** 2) + x[1].sum() + (x[2] + 1) @ y

    solution = rfp.solve(payoff, rfp.Product(*parts), rfp.Ball([3.0, 4.0], 0), eps=1e-2, method=method)
    assert solution.converged and solution.lower <= 2 + 20 + 7 <= solution.upper
    assert solution.x[0][0] == solution.x[0][1]
    assert solution.x[1][:2].tolist() == [10, 10] and solution.x[2].tolist() == [0, 0] and solution.y.tolist() == [3, 4]


@pytest.mark.slow
def test_a_game_between_two_single_points_is_solved_by_both_methods():
    point = rfp.Polytope(A_eq=[[1, 2], [3, -1]], b_eq=[0.7, 0.3], lower=0)
    x = np.linalg.solve([[1, 2], [3, -1]], [0.7, 0.3])
    for payoff, value in ((rfp.Bilinear(np.eye(2)), x @ x), (lambda x, y: x @ x + x @ y, 2 * x @ x)):
        solution = rfp.solve(payoff, point, point)
        assert solution.converged and solution.value == pytest.approx(value, abs=1e-6)


def maximise(c, polytope, **options):
    return rfp.solve(rfp.Bilinear([c]), rfp.Simplex(1), polytope, **options)


TWO_SIDED = np.random.default_rng(6).normal(size=(3, 2)).round(1)
BAND = {"A": [[1, -1, 0], [-1, 1, 0], [0, 1, 1]], "b": [1e-3, 1e-3, 5000], "lower": 0}
# Each case: the constraints, and the largest sum of the coordinates.
MODELS = {
    "two-sided rows": ({"A": np.vstack([TWO_SIDED, -TWO_SIDED]), "b": 1}, 0.700219),
    **{f"upper={big}": ({"A": [[1, 1]], "b": [1], "lower": 0, "upper": big}, 1) for big in (1e9, 1e19, 1e20, 1e30)},
    **{f"row of {a}": ({"A": [[a, a]], "b": [a], "lower": 0, "upper": 5}, 1) for a in (1e-25, 5e-10, 2e15, 1e25)},
    "thin band": (BAND, 10000.001),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("method", [rfp.Barrier(), rfp.DoubleOracle()], ids=["Barrier", "DoubleOracle"])
def test_polytopes_as_modellers_write_them(name, method):
    constraints, value = MODELS[name]
    polytope = rfp.Polytope(**as_floats(constraints))
    solution = maximise(np.ones(polytope.layout.size), polytope, method=method)
    assert solution.converged and solution.certified and solution.value == pytest.approx(value, rel=1e-4)
    assert solution.lower <= value * (1 + 1e-6) and value * (1 - 1e-6) <= solution.upper


def test_no_proof_takes_a_thin_band_for_an_equality():
    """In float32 the methods move along the band's middle, where x₀ - x₁ is 0. It can be 0.001."""
    polytope, slope = rfp.Polytope(**as_floats(BAND)), np.float32([1, -1, 0])
    assert polytope.span == 2 and polytope.contains([1e-3, 0, 0]) and not polytope.contains([2e-3, 0, 0])
    assert 1e-3 <= linear_gap(polytope, -slope) + slope @ polytope.interior < 0.01
    assert 1e-3 <= maximise(slope, polytope).upper < 0.02
    assert maximise(slope, polytope, method=rfp.DoubleOracle()).value == pytest.approx(1e-3)


def test_a_coordinate_that_only_a_difference_of_equalities_fixes():
    polytope = rfp.Polytope(A_eq=[[1, 1, 0], [1, 1, 1]], b_eq=[5, 5], lower=[0, 0, -9], upper=9)
    solution = maximise([1, 0, 3], polytope)
    assert polytope.span == 1 and solution.converged and solution.value == pytest.approx(5, abs=1e-3)


def test_flows_that_balance_within_a_tolerance(x64):
    rng = np.random.default_rng(0)
    tails = rng.integers(12, size=40)
    nodes = np.eye(12)[tails].T - np.eye(12)[(tails + rng.integers(1, 12, 40)) % 12].T
    supply, gains = nodes @ rng.uniform(0, 20, 40), rng.normal(size=40)
    A, b = np.vstack([nodes, -nodes, np.ones(40)]), np.r_[supply + 0.01, 0.01 - supply, 800]
    polytope = rfp.Polytope(A, b, lower=0)
    assert np.min(b - A @ polytope.interior) > 1e-3 and polytope.interior.min() > 1e-3
    solution = maximise(gains, polytope)
    assert solution.converged and solution.lower <= -linprog(-gains, A, b).fun <= solution.upper


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(seed=st.integers(0, 10**6))
def test_generated_polytopes_agree_with_highs(dtype, seed):
    with enable_x64(dtype == np.float64):
        case = draw(seed, 5, dtype)
        outcomes = {outcome(route, case) for route in ("traced", "DoubleOracle")}
    assert "converged" in outcomes and outcomes <= {"converged", "unfinished"}


@pytest.mark.slow
def test_known_polytopes_of_every_style_converge_and_the_chains_agree():
    cases = [draw(seed, 5, np.float32) for seed in range(60)]
    assert {outcome("Barrier", case) for case in cases} == {"converged"}
    assert {outcome("Annealed", case) for case in cases[:8] if "thin bands" not in case.styles} == {"converged"}


@pytest.mark.parametrize(("size", "build"), [(50_000, lambda arrays: rfp.Polytope(**arrays)), (2000, traced)])
def test_very_many_coordinates_and_few_rows(size, build):
    """A simplex with its equality hidden in two rows, and a third row that holds five weights at 0."""
    rows = np.float32([np.ones(size), -np.ones(size), np.arange(size) < 5])
    polytope = build({"A": rows, "b": np.float32([1, -1, 0]), "lower": 0, "upper": 1e20})
    facets = polytope.prepare(np.dtype("float32")).facets()
    assert polytope.fault() == RUNNING and polytope.contains(polytope.interior)
    np.testing.assert_allclose(facets.start, (np.arange(size) >= 5) / (size - 5), rtol=0.3)
    assert np.all(facets.floor == 0) and np.all(facets.ceiling[5:] >= 1) and facets.ceiling.max() < 1.01
