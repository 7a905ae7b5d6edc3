import functools

import jax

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
