import functools
import math

import jax
import numpy as np
import pytest

from rfpjax.numerics import backend
from rfpjax.tracing import programs


def test_a_compiled_function_follows_the_settings():
    shaped = functools.partial(programs.jit(lambda _, x: x + backend.on_accelerator()), None)
    usual = int(jax.default_backend() != "cpu")
    assert shaped(0) == usual
    with backend.accelerator_settings():
        assert shaped(0) == 1
        with backend.accelerator_settings(False):
            assert shaped(0) == 0
    assert shaped(0) == usual


@pytest.mark.parametrize("group", [1, 3, 50])
@pytest.mark.parametrize("share", [0, 0.3, 1])
def test_only_the_members_of_a_batch_that_need_a_function_run_it(group, share):
    rng, calls = np.random.default_rng(0), []
    needed, values = rng.random((2, 20)) < share, np.float32(rng.uniform(1, 2, (2, 20, 3)))

    def scaled(value, factor):
        jax.debug.callback(lambda _: calls.append(1), value)
        return factor * value

    one = lambda needed, value: backend.only_where(needed, scaled, group, value, 2.0)
    expected, width = np.where(needed[..., None], 2 * values, 0), min(group, 20)
    np.testing.assert_array_equal(jax.vmap(one)(needed[0], values[0]), expected[0])
    jax.effects_barrier()
    assert len(calls) == width * math.ceil(needed[0].sum() / width)
    np.testing.assert_array_equal(jax.vmap(jax.vmap(one))(needed, values), expected)
    np.testing.assert_array_equal(one(needed[0, 0], values[0, 0]), expected[0, 0])
