"""Whatever is read must describe the set that `contains` does, so each form is judged on random points."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.numpy.linalg import cholesky, eigvalsh, norm

import rfpjax as rfp
from rfpjax.sets.base import inequality_shapes

G = np.random.default_rng(0).normal(size=(7, 4)).astype(np.float32)


def gram(p):
    return jnp.eye(2) + (p.reshape(2, 2) + p.reshape(2, 2).T) / 2


# Each form: the test, the kinds of its walls, and its lifts.
FORMS = {
    "rows": (lambda p: jnp.all(G @ p <= 1), "rows", 0),
    "negated": (lambda p: ~jnp.any(G @ p > 1) & ~(p[0] < -1), "bounds rows", 0),
    "neither": (lambda p: ~((p[0] > 1) | (p[1:] < -1).any()), "bounds", 0),
    "stacked": (lambda p: jnp.array([p[0] <= 1, p.sum() >= -1]).all(), "bounds rows", 0),
    "max": (lambda p: jnp.max(G @ p) <= 1, "rows", 0),
    "min": (lambda p: p.min() + 1 >= 0, "bounds", 0),
    "max by row": (lambda p: jnp.all(p.reshape(2, 2).max(1) <= jnp.array([1, 0.5])), "bounds", 0),
    "abs": (lambda p: jnp.all(jnp.abs(p - 0.1) <= 1), "bounds", 0),
    "infinity norm": (lambda p: norm(p, jnp.inf) <= 1, "bounds", 0),
    "norm": (lambda p: 1.5 - norm(p) >= 0, "rows", 0),
    "4-norm": (lambda p: norm(p, 4) <= 1.5, "rows", 0),
    "cone": (lambda p: norm(p[1:]) <= p[0] + 1, "bounds rows", 0),
    "1-norm": (lambda p: norm(p, 1) <= 2, "bounds rows", 4),
    "1-norm of a product": (lambda p: norm(G @ p, 1) <= 9, "rows", 7),
    "1.5-norm": (lambda p: norm(p, 1.5) <= 2, "bounds rows", 4),
    "relu": (lambda p: jax.nn.relu(p).sum() - jnp.minimum(p[0], 0) <= 1, "bounds rows", 4),
    "where": (lambda p: jnp.where(p > 0, p, 0).sum() <= 1, "bounds rows", 4),
    "groups": (lambda p: norm(p.reshape(2, 2), axis=1).sum() <= 2, "bounds rows", 2),
    "guarded": (lambda p: jnp.sum((p + 9) * jnp.log(jnp.maximum(p + 9, 1e-9))) <= 80, "rows", 0),
    "softplus": (lambda p: jnp.sum(jnp.maximum(p, 0) + jnp.log1p(jnp.exp(-jnp.abs(p)))) <= 3, "rows", 0),
    "product": (lambda p: jnp.all(p > -2) & (jnp.prod(p + 2) >= 8), "bounds rows", 0),
    "factors": (lambda p: jnp.all(p > -2) & ((p[0] + 2) * (p[1] + 2) * (p[2] + 2) > 5), "bounds rows", 0),
    "product above a negative": (lambda p: jnp.all(p > -1) & (jnp.prod(p + 1) - 1 >= -2), "bounds rows", 0),
    "least eigenvalue": (lambda p: eigvalsh(gram(p))[0] >= 0.1, "matrix", 0),
    "all eigenvalues": (lambda p: jnp.all(eigvalsh(gram(p)) > 0), "matrix", 0),
    "both ends": (lambda p: (eigvalsh(gram(p)).min() >= 0) & (eigvalsh(gram(p))[-1] <= 2), "matrix", 0),
    "cholesky": (lambda p: jnp.isfinite(cholesky(gram(p))).all(), "matrix", 0),
    "cholesky's corner": (lambda p: ~jnp.isnan(cholesky(gram(p))[-1, -1]), "matrix", 0),
    "cholesky's diagonal": (lambda p: jnp.all(jnp.diag(cholesky(gram(p))) > 0), "matrix", 0),
    "spectral norm": (lambda p: norm(p.reshape(2, 2), 2) <= 1.5, "matrix", 0),
}
UNREAD = {
    "|": lambda p: (p @ p <= 1) | (p @ p <= 2),
    "loop": lambda p: lax.fori_loop(0, 4, lambda i, total: total + p[i] ** 2, 0.0) <= 1,
    "sort": lambda p: jnp.sort(p)[-2:].sum() <= 1,
    "==": lambda p: p.sum() == 0,
    "eigh": lambda p: eigvalsh(gram(p))[-1] >= 0.5,
    "slice": lambda p: (p >= -1)[1:].all(),
    "isfinite": lambda p: jnp.isfinite(jnp.log(p + 1)).all(),
}


def prepared(test):
    return rfp.Oracle(test, np.zeros(4)).prepare(np.dtype("float32"))


@pytest.mark.parametrize("name", FORMS)
def test_the_walls_enclose_the_set_and_no_more(name):
    test, kinds, epigraph_size = FORMS[name]
    region = prepared(test)
    assert region.inequalities.unread is None and len(region.inequalities.hosts) == epigraph_size
    assert {kind for kind, _ in inequality_shapes(region)} == set(kinds.split())

    def room(point):
        walls = region.inequalities.at(jnp.concatenate([point, region.inequalities.epigraph(point, jnp.float32(1e-6))]))
        least = [eigvalsh(wall.slack)[0] if wall.kind == "matrix" else wall.slack.min() for wall in walls]
        return test(point), jnp.stack(least).min()

    verdicts, rooms = jax.jit(lambda points: lax.map(room, points))(np.random.default_rng(1).normal(size=(300, 4)))
    assert 10 < verdicts.sum() < 290
    np.testing.assert_array_equal(verdicts, rooms > 0)


def test_a_lift_has_a_host_only_if_its_kink_depends_on_one_coordinate():
    def test(p):
        return (
            jnp.abs(p[::-1] - 0.1).sum() + jnp.maximum(p[:2], p[2:]).sum() + jnp.maximum(p[1:3], 2 * p[1:3]).sum() <= 9
        )

    parts = rfp.Box(np.zeros(2), 1), rfp.Oracle(test, np.zeros(4))
    assert rfp.Product(*parts).prepare(np.dtype("float32")).inequalities.hosts.tolist() == [5, 4, 3, 2, -1, -1, 3, 4]


@pytest.mark.parametrize("operation", UNREAD)
def test_an_unread_part_is_named_and_the_rest_is_kept(operation):
    region = prepared(lambda p: UNREAD[operation](p) & jnp.all(G @ p <= 1))
    assert operation in region.inequalities.unread
    np.testing.assert_allclose(region.inequalities.slacks(jnp.ones(4)), 1 - G.sum(1), atol=1e-6)


@pytest.mark.parametrize(
    ("test", "separable"),
    [
        (lambda p: (p + 1) @ jnp.log(p + 1) <= 1, True),
        (lambda p: jax.scipy.special.xlogy(p + 1, p + 1).sum() <= 1, True),
        (lambda p: norm(p - 0.1) <= 1, True),
        (lambda p: jnp.all(G @ p**2 <= 1), True),
        (lambda p: (p + 1) @ (p[::-1] + 1) >= 1, False),
        (lambda p: p.sum() ** 2 <= 1, False),
        (lambda p: norm(G @ p) <= 1, False),
    ],
)
def test_a_wall_is_separable_only_if_its_second_derivatives_are_diagonal(test, separable):
    region = prepared(test)
    hessian = jax.jit(jax.hessian(lambda p: region.inequalities.slacks(p).sum()))(jnp.array([0.1, 0.2, 0.3, 0.4]))
    assert region.inequalities.separable == separable == bool(np.all(hessian == np.diag(np.diag(hessian))))
