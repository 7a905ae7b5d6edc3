"""Float64 work in a program that has not enabled it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from rfpjax.numerics.float64 import in_float64

POINTS = np.float32([[0.5, 1.25], [2, -3]])


def exact(x):
    """Σ x³, by way of a sum in which float32 would round it away."""

    def wide(x):
        shifted = lax.optimization_barrier(x.astype(np.float64) ** 3 + 2.0**30)
        return (shifted - 2.0**30).sum().astype(x.dtype), jnp.int32(7)

    return in_float64(wide, lambda x: (jnp.sum(x**3), jnp.int32(7)), x)[0]


@pytest.mark.parametrize("outer", [lambda f: f, jax.jit, jax.checkpoint], ids=["plain", "jit", "checkpoint"])
def test_values_and_derivatives_under_every_transformation(outer):
    function, x = outer(exact), POINTS[0]
    assert function(x).dtype == np.float32 and function(x) == np.sum(x**3)
    np.testing.assert_array_equal(jax.vmap(function)(POINTS), np.sum(POINTS**3, 1))
    np.testing.assert_array_equal(lax.map(jax.grad(function), POINTS), 3 * POINTS**2)
    np.testing.assert_array_equal(jax.vmap(jax.jacfwd(function))(POINTS), 3 * POINTS**2)
    np.testing.assert_array_equal(jax.hessian(function)(x), np.diag(6 * x))


def test_an_export_for_several_platforms_and_any_batch_runs():
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("games, 2"), np.float32)
    exported = jax.export.export(jax.jit(jax.vmap(exact)), platforms=["cpu", "cuda", "tpu"])(shape)
    np.testing.assert_array_equal(exported.call(POINTS), np.sum(POINTS**3, 1))


def test_a_tpu_gets_the_narrow_code():
    function = jax.jit(jax.vmap(jax.grad(exact)))
    texts = (jax.export.export(function, platforms=[name])(POINTS).mlir_module() for name in ("cuda", "tpu"))
    assert ["f64" in text for text in texts] == [True, False]
