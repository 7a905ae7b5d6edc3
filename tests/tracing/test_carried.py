import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rfpjax.numerics.compat import enable_x64
from rfpjax.tracing.carried import split

RNG = np.random.default_rng(0)
SIZE = 30
A, B = np.float32(RNG.normal(size=(40, SIZE))), np.float32(RNG.normal(size=(SIZE, SIZE)))
v = np.float32(RNG.normal(size=40))
# Each function, how many numbers it should carry, and whether the rest needs the point.
CASES = {
    "facets": (lambda x: jnp.all(A @ x <= 20 + v), 40, False),
    "both sides of a slab": (lambda x: jnp.max(A @ x - v) + jnp.max(v - A @ x), 80, False),
    "a norm inside a jit": (jax.jit(lambda x: jnp.linalg.norm(A @ (B @ x - 1))), 40, False),
    "a quadratic form": (lambda x: x @ B @ x + v @ A @ x, SIZE + 1, True),
    "a logistic loss": (lambda x: jax.nn.softplus(v * (A @ x)).sum() + jnp.abs(x).sum(), 40, True),
    "a table of differences": (lambda x: jnp.abs((B @ x)[:, None] - v).sum(), SIZE, False),
    "a convolution": (lambda x: jnp.sum(jnp.convolve(x, v[:20], "same") ** 2), SIZE, False),
    "a matrix of constants": (lambda x: jnp.sum(jnp.square(jnp.tanh(A @ B) @ x)), 40, False),
    "a product after a curve": (lambda x: jnp.sum(jnp.square(A @ jnp.exp(x))), 0, True),
    "a cheap product": (lambda x: jnp.sum(jnp.square(A[:, :2] @ x[:2])), 0, True),
    "no product": (lambda x: jnp.abs(x).sum() <= 1, 0, True),
}


@pytest.mark.parametrize("name", CASES)
def test_values_carried_along_a_line_give_the_function(name):
    function, size, reads_point = CASES[name]
    start, step = jnp.asarray(np.random.default_rng(1).normal(size=(2, SIZE)), jnp.float32)
    parts = split(function, start)
    assert (parts.size, parts.reads_point) == (size, reads_point)
    values, rates = jax.jvp(parts.values, (start,), (step,))
    for t in (0.0, 0.3, -2.0):
        found = parts.rest(start + t * step if reads_point else None, values + t * rates)
        np.testing.assert_allclose(found, function(start + t * step), rtol=1e-4)


def test_a_value_keeps_its_own_precision():
    def function(x):
        return jnp.sum(jnp.square(A.astype(float) @ x + 1e-12)) + jnp.sum(jnp.square(B @ x))

    with enable_x64():
        point = jnp.zeros(SIZE, jnp.float32)
        parts = split(function, point)
        assert parts.values(point).dtype == jnp.float64
        np.testing.assert_allclose(parts.rest(None, parts.values(point)), 40e-24)
