import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from rfpjax.numerics.compat import enable_x64
from rfpjax.tracing.widened import Widened

MATRIX, POINT = np.array([[2, 0.5, 0], [0.5, 3, 1], [0, 1, 4]]), np.array([0.1, 0.7, 0.3])
FUNCTIONS = {
    "solve": lambda A, x: x @ jnp.linalg.solve(A + jnp.diag(x), x),
    "eigenvalues": lambda A, x: jnp.linalg.eigvalsh(A * x * x[:, None])[-1] + jnp.linalg.cholesky(A + x @ x)[1, 1],
    "sort and gather": lambda A, x: jnp.sort(A @ x)[np.array([0, 0, 2])].sum() + jnp.cumsum(x).max(),
    "loops": lambda A, x: lax.fori_loop(0, 3, lambda i, v: lax.cond(i > 0, jnp.sin, jnp.cos, v), x.sum()),
    "rules": lambda A, x: jax.nn.softplus(x).sum() + jax.checkpoint(jax.nn.logsumexp)(jax.nn.relu(A @ x)),
    "Fourier": lambda A, x: jnp.abs(jnp.fft.rfft(x)).sum() + jnp.convolve(x, A[0]).sum(),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_float32_code_gives_what_float64_code_does(name):
    function = jax.value_and_grad(FUNCTIONS[name], 1)
    found = Widened(function, np.float32(MATRIX), jax.ShapeDtypeStruct((3,), np.float32))(POINT)
    with enable_x64():
        true = function(MATRIX, POINT)
    np.testing.assert_allclose(np.hstack(found), np.hstack(true), rtol=1e-13)


def test_what_depends_on_bits_is_left_alone():
    def function(_, x):
        return jax.random.normal(jax.random.key(0), (3,)) @ x + jnp.asarray(x, jnp.bfloat16).sum() + jnp.frexp(x)[0][0]

    found = Widened(function, (), jax.ShapeDtypeStruct((3,), np.float32))(POINT)
    assert found == pytest.approx(float(function((), jnp.float32(POINT))), rel=1e-5)
