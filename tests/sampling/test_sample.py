import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rfpjax as rfp
from benchmarks.games.oracle import hidden
from rfpjax.numerics import backend

WALKS = pytest.mark.parametrize("walk", [rfp.Metropolis(), rfp.HitAndRun()], ids=lambda walk: type(walk).__name__)
DRAWS = 20_000


def assert_follows(draws, law):
    """Independent draws pass a distance of 2/√n once in 1,500 tries. A little correlation is allowed for."""
    assert stats.kstest(np.asarray(draws, float), law.cdf).statistic < 2.3 / len(draws) ** 0.5


@WALKS
def test_truncated_exponential(walk):
    rates = np.array([0.5, 3.0, 1000.0])
    draws = rfp.sample(lambda x: -x @ rates, rfp.Box(np.zeros(3), 2), DRAWS, key=jax.random.key(1), walk=walk)
    assert draws.shape == (DRAWS, 3)
    for column, rate in zip(draws.T, rates, strict=True):
        assert_follows(column, stats.truncexpon(2 * rate, scale=1 / rate))


@WALKS
def test_dirichlet_and_truncated_gaussian(walk):
    """One product holds both: a hidden simplex, which has no chord, and a box, which has one."""
    alpha, mean, scale = np.array([1.0, 2.0, 5.0, 30.0]), np.array([0.0, 3.0]), np.array([0.5, 1.0])

    def log_density(point):
        return (alpha - 1) @ jnp.log(point[0]) - jnp.sum(((point[1] - mean) / scale) ** 2) / 2

    region = rfp.Product(hidden("simplex", 4), rfp.Box(-np.ones(2), 1))
    shares, normals = rfp.sample(log_density, region, DRAWS, key=jax.random.key(2), walk=walk)
    np.testing.assert_allclose(shares.sum(1), 1, atol=1e-6)
    for column, a in zip(shares.T, alpha, strict=True):
        assert_follows(column, stats.beta(a, alpha.sum() - a))
    for column, m, s in zip(normals.T, mean, scale, strict=True):
        assert_follows(column, stats.truncnorm((-1 - m) / s, (1 - m) / s, m, s))


def rotation(size, seed):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]


@WALKS
def test_a_dirichlet_on_a_rotated_simplex(walk):
    """The test and the density both carry their products. The density is NaN just outside."""
    size = 19
    G, h = np.vstack([-np.eye(size), np.ones(size)]) @ rotation(size, 0), np.full(size + 1, 1 / (size + 1))
    alpha = np.resize([1.0, 2.0, 5.0, 300.0], size + 1)
    region = rfp.Oracle(lambda x: jnp.all(G @ x <= h), np.zeros(size))
    draws = rfp.sample(lambda x: (alpha - 1) @ jnp.log(h - G @ x), region, DRAWS // 2, key=3, walk=walk)
    for column, a in zip((h - np.asarray(draws, float) @ G.T).T, alpha, strict=True):
        assert_follows(column, stats.beta(a, alpha.sum() - a))


@pytest.mark.parametrize(("walk", "accelerator"), [("metropolis", False), ("hit_and_run", True)])
def test_exponentials_in_a_rotated_box_stay_inside(walk, accelerator):
    """The steepest is a few hundred ulps thick, so that carried values and the true test often disagree."""
    size = 20
    turn, rates = np.float32(rotation(size, 1)), np.resize([0.5, 3.0, 100.0, 10_000.0], size)
    region = rfp.Oracle(lambda x: jnp.all(jnp.abs(turn @ x) <= 1), np.zeros(size))
    with backend.accelerator_settings(accelerator):
        draws = rfp.sample(lambda x: rates @ (turn @ x), region, 4096, key=4, walk=walk)
    for column, rate in zip((1 - np.asarray(draws, float) @ turn.T).T, rates, strict=True):
        assert_follows(column, stats.truncexpon(2 * rate, scale=1 / rate))
        assert column.min() > -1e-6


def test_a_wall_with_no_forward_derivative_only_loses_its_guidance():
    @jax.custom_vjp
    def shear(x):
        return x + x[::-1] * jnp.array([0.5, 0.0])

    shear.defvjp(lambda x: (shear(x), None), lambda _, g: (g + g[::-1] * jnp.array([0.0, 0.5]),))
    draws = rfp.sample(None, rfp.Oracle(lambda x: jnp.all(jnp.abs(shear(x)) <= 1), np.zeros(2)), 4000)
    assert_follows(jax.vmap(shear)(draws)[:, 0], stats.uniform(-1, 2))


def test_draws_cover_uneven_axes():
    region = rfp.Polytope(A_eq=[[1, 1, 1, 0]], b_eq=[1], lower=[0.1, 0.3, 0.1, 30], upper=[0.6, 0.7, 0.7, 700])
    draws = rfp.sample(None, region, DRAWS, walk="hit_and_run")
    assert_follows(draws[:, 3], stats.uniform(30, 670))
    assert jax.vmap(region.contains)(draws).all()


def test_a_pytree_point_in_an_intersection():
    start = {"scale": jnp.array(0.5), "grid": jnp.full((2, 2), 0.1)}
    ball = rfp.Oracle(lambda p: jnp.sum(p["grid"] ** 2) <= 1, start)
    slab = rfp.Oracle(lambda p: (p["scale"] >= 0) & (p["scale"] <= 1e6) & (p["grid"] >= 0).all(), start)
    draws = rfp.sample(None, rfp.Intersection(ball, slab, interior=start), DRAWS)
    assert draws["grid"].shape == (DRAWS, 2, 2) and draws["grid"].min() >= 0
    assert_follows(draws["scale"], stats.uniform(0, 1e6))
    assert_follows(jnp.sum(draws["grid"] ** 2, (1, 2)) ** 2, stats.uniform())


def test_a_zero_density_is_a_wall_and_a_fault_is_an_error():
    def draw(beyond, size=1.0, radius=2.0):
        region = rfp.Oracle(lambda x, size: jnp.abs(x) <= size, 0.0, args=(size,), radius=radius)
        return rfp.sample(lambda x, beyond: jnp.where(x > 0.25, 0.0, beyond), region, 4000, args=(beyond,))

    assert_follows(draw(-np.inf), stats.uniform(0.25, 0.75))
    with pytest.raises(ValueError, match="NaN"):
        draw(np.nan)
    with pytest.raises(ValueError, match="UNBOUNDED"):
        draw(0.0, size=10.0)
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda beyond: draw(beyond).sum())(1.0)


@pytest.mark.parametrize(
    ("options", "message"), [({"n": 0}, "n must"), ({"n": 2.5}, "n must"), ({"walk": "gibbs"}, "walk")]
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        rfp.sample(None, rfp.Simplex(3), **{"n": 5} | options)
