import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy.linalg import eigvalsh, norm

import rfpjax as rfp
from benchmarks.games.curved import density_plane
from benchmarks.games.shaped import SETS, draw_set

projection_of = lambda region: region.projection()
FLOAT = np.dtype("float32")


@jax.jit
def best_point(region, slope):
    """Steps along a fixed slope end at its best point, with the price that proves it."""
    shape = projection_of(region)
    pull, lengths = slope * shape.axes, jnp.where(shape.lengths > 0, shape.lengths, 1)

    def step(_, state):
        return shape.project(state[0], -pull, 3 * lengths**2 / jnp.abs(pull * shape.lengths).max(), state[1])

    unit, price = jax.lax.fori_loop(0, 400, step, (shape.middle, shape.first_multiplier()))
    points = shape.origin + shape.axes * jnp.stack([unit, unit + 1e-3 * (shape.middle - unit)])
    return points[0], region.inside(points[1]), shape.linear_gap(-pull, shape.middle, price), shape


@pytest.mark.parametrize("name", SETS)
def test_a_shape_has_the_support_function_of_its_set(name):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        drawn = draw_set(name, 16, rng)
        slope = np.float32(rng.normal(size=16) / drawn.axes).astype(float)
        point, inside, gain, shape = jax.tree.map(np.asarray, best_point(drawn.region.prepare(FLOAT), slope))
        most, middle = drawn.support(slope), slope @ (shape.origin + shape.axes.astype(float) * shape.middle)
        assert shape.sound and inside
        assert slope @ point == pytest.approx(most, abs=1e-3) and gain == pytest.approx(most - middle, abs=1e-4)


@pytest.mark.parametrize(
    ("test", "order", "axes"),
    [
        (lambda p: jnp.sqrt(sum(jnp.vdot(leaf, leaf) for leaf in p.values())) <= 3, 2, [3, 3, 3, 3, 3, 3]),
        (lambda p: jnp.abs(p["b"]).sum() + 4 * jnp.abs(p["a"]).sum() + 1 <= 3, 1, [0.5, 0.5, 0.5, 0.5, 2, 2]),
    ],
)
def test_a_norm_over_the_leaves_of_a_pytree_is_a_ball(test, order, axes):
    shape = jax.jit(projection_of)(rfp.Oracle(test, {"a": np.zeros((2, 2)), "b": np.zeros(2)}).prepare(FLOAT))
    assert shape.sound and shape.order == order and not shape.origin.any()
    np.testing.assert_allclose(shape.axes, axes, rtol=1e-6)


SHEAR, SIGNS = np.eye(4) + np.eye(4, k=1), np.array([1, 1, 1, -1.0])
ROWS, TARGETS = density_plane(4)
HEAVY = np.vstack([[1, 0, 0, 1.001], ROWS[1:]])
NEAR_MISSES = {
    "sheared": lambda p: norm(SHEAR @ p) <= 1,
    "a quadratic form": lambda p: p @ SHEAR @ p <= 1,
    "neighbours' products": lambda p: p @ p + p[1:] @ p[:-1] <= 1,
    "two centres": lambda p: (p - 0.1) @ (p + 0.3) <= 1,
    "a linear term": lambda p: p @ p + p[0] <= 1,
    "two orders": lambda p: jnp.sum(p**2 + p**4) <= 1,
    "two groups": lambda p: norm(p[:2]) + norm(p[2:]) <= 1,
    "rows' norms": lambda p: norm(p.reshape(2, 2), axis=1).sum() <= 1,
    "a square of a sum": lambda p: p.sum() ** 2 <= 1,
    "an inner constant": lambda p: jnp.sum((jnp.abs(p) + 0.1) ** 2) <= 1,
    "a half that is subtracted": lambda p: 0.5 + p[:2] @ p[:2] - p[2:] @ p[2:] <= 1,
    "odd powers": lambda p: jnp.sum(p**3) <= 1,
    "a root": lambda p: jnp.sum(jnp.abs(p) ** 0.5) <= 1,
    "a saddle": lambda p: SIGNS @ p**2 <= 1,
    "the outside of a ball": lambda p: (p - 1) @ (p - 1) >= 1,
    "a cylinder": lambda p: p[1:] @ p[1:] <= 1,
    "a cut ball": lambda p: (p @ p <= 1) & (p[0] <= 0.5),
    "two budgets": lambda p: jnp.all(p >= -1) & (p.sum() <= 1) & (SIGNS @ p <= 1),
    "an open budget": lambda p: jnp.all(p >= -1) & (SIGNS @ p <= 1),
    "an orthant": lambda p: jnp.all(p >= -1),
}
NEAR_DENSITIES = {
    "a weighted trace": (lambda M: eigvalsh(M)[0] >= 0, HEAVY, [1.0005, 0]),
    "a fixed entry": (lambda M: eigvalsh(M)[0] >= 0, [ROWS[0], [0, 1, 0, 0]], TARGETS),
    "no trace": (lambda M: eigvalsh(M)[0] >= 0, ROWS[1:], TARGETS[1:]),
    "a weighted matrix": (lambda M: eigvalsh(M * np.array([[1, 0.9], [0.9, 1]]))[0] >= 0, ROWS, TARGETS),
    "uneven floors": (lambda M: eigvalsh(M - np.diag([0, -0.1]))[0] >= 0, ROWS, TARGETS),
    "a ceiling": (lambda M: eigvalsh(M)[-1] <= 0.9, ROWS, TARGETS),
}


@pytest.mark.parametrize("name", [*NEAR_MISSES, *NEAR_DENSITIES])
def test_a_set_that_only_resembles_a_shape_is_not_taken_for_one(name):
    if name in NEAR_MISSES:
        region = rfp.Oracle(NEAR_MISSES[name], np.zeros(4))
    else:
        region = rfp.Oracle(NEAR_DENSITIES[name][0], np.eye(2) / 2, equalities=NEAR_DENSITIES[name][1:])
    shape = jax.jit(projection_of)(region.prepare(FLOAT))
    assert shape is None or not shape.sound


def nearest(region, vector, weights):
    """The point, and its derivative along a fixed move, in a metric that the projection takes."""
    shape = region.projection()
    weights = shape.metric(weights)

    def project(vector):
        multiplier = shape.first_multiplier()
        for _ in range(1 if shape.is_round is False else 4):  # A p-norm's multiplier settles over a few calls.
            unit, multiplier = shape.project(vector, 0 * vector, 1 / weights, jax.lax.stop_gradient(multiplier))
        return unit, multiplier

    unit, change, multiplier = jax.jvp(project, (vector,), (jnp.cos(jnp.arange(len(vector))),), has_aux=True)
    return unit, change, shape.point(unit), shape.linear_gap(weights * (unit - vector), unit, multiplier), weights


@pytest.mark.parametrize(
    "region",
    [
        rfp.Reweighting(9, chi2=0.5),
        rfp.Reweighting(np.arange(9) / 36, kl=0.2),
        rfp.Reweighting(9, kl=0.2, chi2=0.36, cvar=0.5),
        rfp.Ellipsoid(np.ones(9), np.diag(np.arange(1.0, 10))),
        rfp.Spectraplex(3),
        rfp.Oracle(lambda p: norm(p, 3) <= 1, np.zeros(9)),
    ],
    ids=["chi2", "kl", "all three", "diagonal", "densities", "3-norm"],
)
def test_a_projection_is_nearest_and_has_the_derivative_of_finite_differences(region, x64):
    prepared, project = region.prepare(np.dtype(float)), jax.jit(nearest)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        vector, weights = 1 + rng.normal(size=9) * 3.0 ** (seed - 2), 10 ** rng.uniform(-1, 1, 9)
        unit, change, point, gap, weights = project(prepared, vector, weights)
        ahead, behind = (project(prepared, vector + h * np.cos(np.arange(9)), weights)[0] for h in (1e-5, -1e-5))
        inner = point + 1e-6 * (prepared.start - point)
        assert prepared.inside(inner) and prepared.meets_equalities(inner) and abs(gap) < 1e-6
        np.testing.assert_allclose(change, (ahead - behind) / 2e-5, atol=2e-3)
        # The set's own linear minimiser knows nothing of the projection.
        if prepared.linear_minimiser is not None:
            axes = prepared.projection().axes
            assert prepared.linear_minimiser.gap(jnp.where(axes > 0, weights * (unit - vector) / axes, 0), point) < 1e-3
