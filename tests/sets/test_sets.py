import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp

FLOAT = np.dtype("float32")
SHAPE = np.array([[4.0, 1.0], [1.0, 1.0]])
ANGLES = np.linspace(0, 2 * np.pi, 20_000)
CIRCLE = np.stack([np.cos(ANGLES), np.sin(ANGLES)], 1)
# Each set, and points whose hull it is.
SETS = {
    "box": (lambda: rfp.Box([-1, 2], [3, 2.5]), [[-1, 2], [3, 2], [-1, 2.5], [3, 2.5]]),
    "ball": (lambda: rfp.Ball([1, 2], 3), [1, 2] + 3 * CIRCLE),
    "ellipsoid": (lambda: rfp.Ellipsoid([1, 2], SHAPE), [1, 2] + CIRCLE @ np.linalg.cholesky(SHAPE).T),
    "triangle": (lambda: rfp.Polytope([[1, 2]], [2], lower=0), [[0, 0], [2, 0], [0, 1]]),
    "product": (lambda: rfp.Product(rfp.Box(0, 1), rfp.Ball([5], 2)), [[0, 3], [1, 3], [0, 7], [1, 7]]),
}


@pytest.mark.parametrize("name", SETS)
def test_chords_end_on_the_boundary_and_descents_are_exact(name):
    build, hull = SETS[name]
    region = build().prepare(FLOAT)
    start, linear_gap = region.start, jax.jit(region.linear_minimiser.gap)
    for direction in np.random.default_rng(0).normal(size=(5, 2)).astype(FLOAT):
        for end in region.membership.chord(start, direction):
            assert region.inside(start + 0.999 * end * direction) and not region.inside(start + 1.001 * end * direction)
        assert linear_gap(direction, start) == pytest.approx(np.max((np.asarray(start) - hull) @ direction), rel=1e-4)


def test_contains_tests_the_equalities():
    assert rfp.Simplex(3).contains([0.2, 0.3, 0.5]) and not rfp.Simplex(3).contains([0.2, 0.3, 0.6])
    half_disc = rfp.Intersection(rfp.Ball([0, 0], 1), rfp.Polytope([[-1, 0]], [0]), interior=[0.5, 0])
    assert half_disc.contains([0.1, 0.9]) and not half_disc.contains([-0.1, 0.9])


def disc(x):
    return x @ x <= 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: rfp.Box([1, 0], [0, 1]), "empty"),
        (lambda: rfp.Box([0, 0], [1, 1, 1]), "shapes"),
        (lambda: rfp.Box(0, np.nan), "NaN"),
        (lambda: rfp.Box("a", 1), "numbers"),
        (lambda: rfp.Box(0, 1j), "real"),
        (lambda: rfp.Box([], []), "no entries"),
        (lambda: rfp.Ball([0, 0], -1), "negative"),
        (lambda: rfp.Ball([0, 0], [1, 1]), "scalar"),
        (lambda: rfp.Ellipsoid([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: rfp.Ellipsoid([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: rfp.Ellipsoid([0, 0], np.eye(3)), "2×2"),
        (lambda: rfp.Simplex(0), "at least one"),
        (lambda: rfp.Simplex(2.5), "integer"),
        (lambda: rfp.Product(), "at least one"),
        (lambda: rfp.Product(disc), "rfp.Oracle"),
        (lambda: rfp.Oracle(disc, [2, 0]), "outside"),
        (lambda: rfp.Oracle(disc, [np.nan, 0]), "finite"),
        (lambda: rfp.Oracle(disc, [0, 0], equalities=([[1, 1]], [1])), "equalities"),
        (lambda: rfp.Oracle(disc, [0, 0], equalities=([[1, 1, 1]], [0])), "shape"),
        (lambda: rfp.Oracle(disc, [0, 0], radius=0), "positive"),
        (lambda: rfp.Oracle(disc, [0, 0], radius=1, inner_radius=2), "exceeds"),
        (lambda: rfp.Oracle(lambda x: x <= 1, [0, 0]), "one boolean"),
        (lambda: rfp.Oracle(lambda x: x @ x - 1, [0, 0]), "one boolean"),
        (lambda: rfp.Oracle(lambda x: x[0] < 1 and x[1] < 1, [0, 0]), "JAX can trace"),
        (lambda: rfp.Oracle([0, 0], disc), "numbers"),
        (lambda: rfp.Intersection(rfp.Ball([0, 0], 1), rfp.Simplex(2), interior=[0, 0]), "outside"),
        (lambda: rfp.Intersection(rfp.Ball([0, 0], 1), rfp.Simplex(3), interior=[0, 0]), "shape"),
    ],
)
def test_a_bad_set_names_its_fault(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_sets_are_pytrees():
    balls = jax.vmap(rfp.Ball)(jnp.zeros((3, 2)), jnp.array([1.0, 2.0, 3.0]))
    assert jax.vmap(lambda ball: ball.contains(jnp.array([1.5, 0])))(balls).tolist() == [False, True, True]
