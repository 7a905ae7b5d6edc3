"""Which stopped gradients are tested against the values."""

import jax
import jax.numpy as jnp
import pytest
from jax import lax

import rfpjax as rfp
from rfpjax.tracing.rewrites import without_rules


def logsumexp(x):
    """It has the name of JAX's own, and a shift that does not cancel."""
    return jax.nn.logsumexp(x) + lax.stop_gradient(x.max())


@pytest.mark.parametrize("function", [jax.nn.logsumexp, jax.nn.log_softmax, jax.nn.softmax])
def test_the_shift_in_jaxs_own_functions_needs_no_test(function):
    assert without_rules(lambda x: function(x).sum(), jnp.ones(3)) is None


def test_a_stopped_gradient_beside_it_is_still_caught():
    solution = rfp.minimize(lambda x: logsumexp(x) + x @ x, rfp.Box(-1, jnp.arange(1.0, 4)), method=rfp.Barrier())
    assert solution.status == rfp.Status.BAD_DERIVATIVE
