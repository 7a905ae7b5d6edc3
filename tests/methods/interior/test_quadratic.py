"""Quadratic games on any polyhedron or ball, with no presolve."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog

import rfpjax as rfp
from benchmarks.games import layers
from benchmarks.games.standard import Standard, occupancy
from rfpjax import Status
from rfpjax.certify import duality
from rfpjax.methods.interior import curved
from rfpjax.methods.interior.quadratic.problem import Problem
from rfpjax.numerics import float64
from rfpjax.sets.polytope import presolve_host, presolve_traced


@pytest.fixture
def no_presolve(monkeypatch):
    monkeypatch.setattr(presolve_host, "presolve", None)
    monkeypatch.setattr(presolve_traced, "presolve", None)


def half_plane(loss, h):
    return rfp.minimize(loss, rfp.Polytope([[-1, -1]], h, lower=0))


def test_an_unbounded_polytope_known_or_traced(no_presolve):
    def total(h):
        solution = half_plane(lambda x: x @ x, h)
        return solution.x.sum(), solution

    slope, traced = jax.jit(jax.grad(total, has_aux=True))(np.float32([-1]))
    for solution in (total([-1])[1], traced):
        assert solution.converged and solution.lower <= 0.5 <= solution.upper and solution.x.sum() >= 1
        np.testing.assert_allclose(solution.x, 0.5, rtol=1e-5)
    np.testing.assert_allclose(slope, -1, rtol=1e-5)


@pytest.mark.parametrize(
    "staged", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)], ids=["known", "traced"]
)
def test_an_unbounded_polytope_under_a_curved_loss(staged):
    """The answer is far beyond where the presolve cuts the polytope off."""
    solution = staged(lambda h: half_plane(lambda x: jnp.sum(x - 500 * jnp.log(x)), h))(np.float32([-1]))
    assert solution.converged and solution.lower <= 1000 * (1 - np.log(500)) <= solution.upper


def program(seed, fault, size=8):
    """A cost, and rows G x ≤ h whose units differ by up to 1e11."""
    rng = np.random.default_rng(seed)
    G, (inner, ray) = rng.normal(size=(2 * size, size)), rng.normal(size=(2, size))
    cost = -rng.uniform(0.1, 1, 2 * size) @ G
    if fault == "unbounded":
        G, cost = G * -np.sign(G @ ray)[:, None], cost - ray * (cost @ ray / (ray @ ray) + 0.01)
    h = G @ inner + rng.uniform(0.05, 2, 2 * size)
    if fault == "empty":
        G[1], h[1] = -G[0], -h[0] - 10 ** rng.uniform(-2, 0)
    units = 10 ** rng.uniform(-9, 2, 2 * size)
    return (
        np.float32(cost),
        np.float32(G * units[:, None]),
        np.float32(h * units),
        linprog(cost, G, h, bounds=(None, None)),
    )


@pytest.mark.parametrize("form", ["Polytope", "Lagrangian"])
def test_a_ray_shows_a_program_that_is_empty_or_unbounded_and_no_other(form):
    def solve(cost, G, h):
        if form == "Polytope":
            return rfp.minimize(lambda x: cost @ x, rfp.Polytope(G, h))
        return rfp.solve(lambda x, y: cost @ x + y @ (G @ x - h), rfp.Reals(8), rfp.Box(np.zeros(16), np.inf))

    batch = jax.jit(jax.vmap(solve))
    empty = Status.START_OUTSIDE if form == "Polytope" else Status.UNBOUNDED
    for fault, status in (("", Status.CONVERGED), ("unbounded", Status.UNBOUNDED), ("empty", empty)):
        *arrays, references = zip(*(program(seed, fault) for seed in range(20)), strict=True)
        solutions = batch(*map(np.stack, arrays))
        assert solutions.status.tolist() == [status] * 20
        if not fault:
            assert np.all(np.abs(solutions.value - np.array([each.fun for each in references])) <= solutions.eps)


def test_an_answer_that_is_merely_far_out_is_no_ray():
    def solve(ridge):
        return rfp.minimize(lambda x: ridge * x @ x / 2 + (x[0] - x[1]) ** 2 * ridge - x.sum(), rfp.Reals(2))

    ridges = np.float32([1, 1e-6, 1e-12])
    np.testing.assert_allclose(jax.vmap(solve)(ridges).x, np.tile(1 / ridges[:, None], 2), rtol=1e-5)


@pytest.mark.parametrize("name", ["lp/adlittle.mps", "qp/QAFIRO.npz"])
def test_standard_programs_on_a_polytope_and_as_a_lagrangian(name, data, x64):
    standard = Standard.read(data / name)
    for solution in (standard.on(standard.polytope()), standard.as_lagrangian()):
        assert solution.converged and standard.is_right(solution)


def test_a_decision_process_needs_no_presolve(no_presolve):
    process = occupancy(80)._replace(P=np.zeros((320, 320)))
    best = linprog(process.q, A_eq=process.A_eq, b_eq=process.b_eq).fun
    solution = process.on(process.polytope())
    assert solution.converged and process._replace(optimum=best).is_right(solution)


def test_one_shape_compiles_once_whatever_equalities_it_hides(monkeypatch):
    """The most entropy among a symmetric game's equilibria. With distinct strategies there is only one."""
    chex.clear_trace_counter()
    monkeypatch.setattr(curved, "run", chex.assert_max_traces(curved.run, 1))
    supports = set()
    for seed in range(5):
        A = np.random.default_rng(seed).normal(size=(8, 8))
        A, ones = np.float32(A - A.T), np.ones((1, 8))
        equilibria = rfp.Polytope(-A.T, 0, A_eq=ones, b_eq=1, lower=0)
        solution = rfp.maximize(lambda p: jax.scipy.special.entr(p).sum(), equilibria)
        exact = linprog(0 * ones[0], -A.T, 0 * ones[0], ones, 1).x
        assert solution.converged and np.abs(solution.x - exact).max() < 1e-3
        supports.add(int(np.sum(exact > 1e-6)))
    assert len(supports) > 1


@pytest.mark.parametrize("kind", ["conditioned", "thin"])
def test_a_layers_gradient_is_exact_when_it_is_ill_conditioned_or_thin(kind):
    gradient = layers.gradients(kind)
    for layer in (layers.Layer.draw(kind, seed) for seed in range(15)):
        found, solution = gradient(layer)
        assert solution.converged and layers.is_near(found, layer.true_gradient())


def test_a_loss_need_be_convex_only_along_its_equalities():
    def solve(bend, tilt):
        return rfp.minimize(lambda x: x @ x - bend * x.sum() ** 2 - tilt * (x[0] - x[1]) ** 2, rfp.Simplex(4))

    solutions = jax.vmap(solve)(np.float32([0, 5, 5]), np.float32([0, 0, 0.51]))
    assert solutions.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NOT_CONVEX_CONCAVE]
    np.testing.assert_allclose(solutions.value[:2], [0.25, -4.75], rtol=1e-5)


def test_spoiled_hints_loosen_a_proof_and_never_falsify_it(x64):
    rng = np.random.default_rng(0)
    G, h, c = rng.normal(size=(4, 3)), rng.uniform(0.2, 1, 4), rng.normal(size=3) * 3
    Q, sides = np.float64(layers.covariance(rng, 3)), np.vstack([np.eye(3), -np.eye(3)])
    loss, region = lambda x, _=None: x @ Q @ x / 2 - c @ x, rfp.Polytope(G, h, lower=-1, upper=1)
    regret = loss(np.zeros(3)) - loss(layers.quadratic_program(Q, c, np.vstack([G, sides]), np.r_[h, np.ones(6)]))
    problem = Problem.of(
        rfp.solver.pose(loss, region, rfp.sets.box.Nobody(), (), None, jax.random.key(0), None, None)[1]
    )

    def proof(anchor, multipliers):
        hints = duality.Hints(anchor, multipliers, *jnp.ones((3, 3)))
        return duality.regrets(problem.payoff, problem.equations(2e-16)[0], problem.seats, jnp.zeros(3), hints).proofs[
            0
        ]

    proofs = jax.jit(jax.vmap(proof))(rng.normal(size=(5000, 3)), rng.normal(size=(5000, 4)))
    assert regret <= proofs.min() < 2 * regret


def test_with_no_float64_it_converges_on_a_plain_game_and_stops_honestly_on_a_hard_one(monkeypatch):
    monkeypatch.setattr(float64, "PLATFORMS", ())
    solve = jax.jit(lambda layer: layers.Layer("polytope", *layer).solve(method=rfp.Barrier(99)))
    for kind in ("polytope", "conditioned", "thin"):
        for layer in (layers.Layer.draw(kind, seed)._replace(kind="polytope") for seed in range(10)):
            solution, Q, c = solve(layer[1:]), layer.Q.astype(float), layer.c.astype(float)
            x, best = np.asarray(solution.x, float), layer.exact(c)
            excess = (x - best) @ (Q @ (x + best) / 2 - c)
            assert abs(excess) <= solution.eps if solution.converged else kind != "polytope"


def test_a_flow_does_not_drift_round_a_cycle_that_costs_nothing():
    def solve(cost, A, b):
        return rfp.solve(lambda x, y: cost @ x + y @ (A @ x - b), rfp.Box(np.zeros(12), np.inf), rfp.Reals(7))

    rng = np.random.default_rng(0)
    tails = rng.integers(7, size=(40, 12))
    A = np.swapaxes(np.eye(7)[tails] - np.eye(7)[(tails + rng.integers(1, 7, tails.shape)) % 7], 1, 2)
    costs, b = rng.integers(0, 3, (40, 12)), np.einsum("gij,gj->gi", A, rng.integers(0, 30, (40, 12)))
    solutions = jax.jit(jax.vmap(solve))(*map(np.float32, (costs, A, b)))
    exact = np.array([linprog(cost, A_eq=rows, b_eq=own).fun for cost, rows, own in zip(costs, A, b, strict=True)])
    assert solutions.converged.all() and np.all(np.abs(solutions.value - exact) <= solutions.eps)
    assert np.all(solutions.eps <= 1e-3 * (1 + exact))


def test_a_timestamp_in_a_ball_that_does_not_bind():
    for seed in range(8):
        rng = np.random.default_rng(seed)
        A = np.float32(np.c_[np.ones(60), 1.7e9 + 3e7 * rng.random(60), rng.normal(size=(60, 4))]).astype(float)
        b = np.float32((A - A.mean(0)) @ (rng.normal(size=6) / (1 + A.std(0))) + rng.normal(size=60)).astype(float)
        solution = rfp.minimize(lambda w, A, b: jnp.sum((A @ w - b) ** 2), rfp.Ball(np.zeros(6), 1e6), args=(A, b))
        least = np.linalg.lstsq(A / np.abs(A).max(0), b)[1][0]
        assert solution.converged and np.sum((A @ np.asarray(solution.x, float) - b) ** 2) - least <= solution.eps < 0.1
