import jax

from rfpjax.numerics import backend


def test_a_compiled_function_follows_the_settings():
    shaped = jax.jit(lambda x: x + backend.on_accelerator())
    usual = int(jax.default_backend() != "cpu")
    assert shaped(0) == usual
    with backend.accelerator_settings():
        assert shaped(0) == 1
        with backend.accelerator_settings(False):
            assert shaped(0) == 0
    assert shaped(0) == usual
