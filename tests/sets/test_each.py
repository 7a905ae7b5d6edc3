"""Sets that are shaped like models: `Each`, long products, and pytrees."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import rfpjax as rfp

RNG = np.random.default_rng(0)
CENTRES, RADII, PULL = np.float32(RNG.normal(size=(3, 2))), np.float32([0.5, 1, 2]), np.float32(RNG.normal(size=(3, 2)))
METHODS = [rfp.FirstOrder(), rfp.Barrier(), rfp.Annealed()]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_a_batch_of_balls_against_rows_of_simplices_and_a_pytree_under_every_method(method):
    def payoff(x, y):
        return jnp.sum(PULL * x) + jnp.sum(CENTRES * y[0]) + y[1]["w"].sum() - y[1]["b"]

    X = rfp.Each(jax.vmap(rfp.Ball)(CENTRES, RADII))
    Y = rfp.Product(rfp.Each(rfp.Simplex(2), 3), rfp.Box({"w": np.zeros(2), "b": -1.0}, 1))
    solution = rfp.solve(payoff, X, Y, eps=1e-3, method=method)
    value = np.sum(PULL * CENTRES) - RADII @ np.linalg.norm(PULL, axis=1) + CENTRES.max(1).sum() + 3
    assert solution.converged and solution.certified and solution.lower <= value <= solution.upper
    assert solution.x.shape == solution.y[0].shape == (3, 2) and X.contains(solution.x) and Y.contains(solution.y)


def test_each_of_an_oracle_with_kinks_and_several_leaves_keeps_its_rows_apart():
    diamond = rfp.Oracle(lambda p: jnp.abs(p["a"]).sum() + jnp.abs(p["b"]) <= 1, {"a": np.zeros(2), "b": 0.0})
    gains = lambda p: jnp.sum(PULL * p["a"]) + (RADII - 0.6) @ p["b"]
    solution = rfp.maximize(gains, rfp.Each(diamond, 3), eps=1e-3, method=rfp.Barrier())
    best = np.abs(np.c_[PULL, RADII - 0.6]).max(1).sum()
    assert solution.converged and solution.y is None and solution.lower <= best <= solution.upper
    assert solution.value == pytest.approx(gains(solution.x)) and np.all(solution.history.lower <= best)


@pytest.mark.parametrize("method", [None, rfp.DoubleOracle()])
def test_a_bilinear_game_on_rows_agrees_with_a_linear_program(method):
    A = np.random.default_rng(1).normal(size=(6, 4))
    solution = rfp.solve(rfp.Bilinear(A), rfp.Each(rfp.Simplex(2), 3), rfp.Simplex(4), eps=1e-4, method=method)
    rows = np.c_[np.kron(np.eye(3), np.ones(2)), np.zeros(3)]
    best = linprog(np.eye(7)[6], np.c_[A.T, -np.ones(4)], np.zeros(4), rows, np.ones(3), [(0, 1)] * 6 + [(None, None)])
    assert solution.converged and solution.lower <= best.fun + 1e-6 and best.fun - 1e-6 <= solution.upper


def test_a_long_product_of_like_factors_costs_one_vmap():
    def equations(count):
        region = rfp.Product(*(rfp.Ball(np.full(2, i, np.float32), 1) for i in range(count)), rfp.Simplex(2))
        prepared, point = region.prepare(np.dtype("float32")), np.float32(np.r_[np.repeat(np.arange(count), 2), 1, 0])
        assert prepared.layout == region.layout and prepared.inside(point) and not prepared.inside(point[::-1])
        return len(jax.make_jaxpr(lambda own: own.projection().nearest(point))(prepared).eqns)

    assert equations(48) == equations(8)


def test_a_ball_and_a_free_set_take_pytrees():
    tree = {"w": np.zeros((2, 2), np.float32), "b": (np.zeros(1, np.float32), 0.0)}
    payoff = lambda x, y: sum(jnp.sum(a**2 / 2 + a * b - a) for a, b in zip(*map(jax.tree.leaves, (x, y)), strict=True))
    solution = rfp.solve(payoff, rfp.Reals.like(tree), rfp.Ball(tree, 1), method=rfp.FirstOrder())
    assert solution.converged and jax.tree.structure(solution.x) == jax.tree.structure(tree)
    assert solution.lower <= -3 * (1 - 6**-0.5) ** 2 <= solution.upper


def test_a_tuple_of_numbers_is_still_one_array():
    assert rfp.Box((0, 0), (1, 2)).interior.tolist() == [0.5, 1] and rfp.Ball((0, 1), 1).interior.shape == (2,)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: rfp.Each(rfp.Simplex(3)), "needs a shape"),
        (lambda: rfp.Each(rfp.Ball(np.zeros(3), 1)), "needs a shape"),
        (lambda: rfp.Each(rfp.Simplex(3), 0), "at least one"),
        (lambda: rfp.Each(3, 3), "must be a set"),
        (lambda: rfp.Box({"a": 0.0, "b": np.zeros(2)}, {"a": 1.0}), "differ"),
        (lambda: rfp.Reals.like({"name": "relu"}), "Each leaf"),
        (lambda: rfp.Reals.like({}), "at least one"),
    ],
)
def test_bad_input_names_its_cause(build, words):
    with pytest.raises(ValueError, match=words):
        build()
