import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rfpjax.tracing import jaxprs, terms

A, B = np.array([[1.0, -2.0], [3.0, -4.0]]), np.array([0.5, -7.0])
X, Y = np.array([2.0, 1.0]), np.array([-1.0, 3.0])
BILINEAR = abs(X) @ abs(A) @ abs(Y)


def measured(function):
    closed = jax.make_jaxpr(function)(X, Y)
    found = terms.measure(jaxprs.hoist(closed), closed.consts, [jnp.asarray(X)[:, None], jnp.asarray(Y)[:, None]])
    return terms.Terms(*(float(field[0]) for field in found))


@pytest.mark.parametrize(
    ("function", "size", "least"),
    [
        (lambda x, y: x @ A @ y, BILINEAR, BILINEAR),
        (lambda x, y: x @ A @ y - B @ x + 1e6, BILINEAR + 8, 8),
        (lambda x, y: -3 * (x @ A @ y - jnp.sum(B * x)) / -2, 1.5 * (BILINEAR + 8), 12),
        (lambda x, y: 1e5 * (2 - x[0]) + y[1], 3, 3),
        (lambda x, y: jnp.sum((x - X) ** 2) + (A @ x - A @ X) @ (A @ x - A @ X), 0, 0),
        (lambda x, y: y @ jnp.exp(x) - jnp.abs(x[0] - 5), abs(Y) @ np.exp(X) + 3, 3),
        (lambda x, y: jnp.concatenate([x, jnp.full(1, 9.0), -y]).sum(), 7, 7),
        (lambda x, y: jnp.where(x > 1.5, x - y, -100.0).sum(), 3, 3),
        (lambda x, y: x[jnp.array([1, 1])].sum() / y[0] + 2 / y[1], 2 + 2 / 3, 2 / 3),
        (lambda x, y: jnp.linalg.cholesky(jnp.diag(x * x))[0, 0] - jax.nn.relu(y).sum(), 5, 2),
        (lambda x, y: jnp.sum(x > 0) * 2.0, 4, 4),
        (lambda x, y: jnp.float32(4), 0, 0),
    ],
)
def test_the_terms_are_those_that_one_would_write_out(function, size, least):
    np.testing.assert_allclose(measured(function), (function(jnp.asarray(X), jnp.asarray(Y)), size, least), rtol=1e-6)
