import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rfpjax.numerics.pytree import Layout
from rfpjax.tracing import Arguments, capture

X, Y = jnp.array([1.0, 2.0]), jnp.array([3.0, -1.0])
WEIGHT = 1.0


def traced(function, *args):
    return capture(function, "payoff", [Layout(X), Layout(Y)], np.dtype("float32"), Arguments(args))


@pytest.mark.parametrize(
    ("function", "affine"),
    [
        (lambda x, y: x @ y + 3, (True, True)),
        (lambda x, y: jnp.where(jnp.arange(2) > 0, x, 0)[::-1].cumsum() @ jnp.exp(y), (True, False)),
        (lambda x, y: jnp.sum(x / y), (True, False)),
        (lambda x, y: x[0] * x[1] + y.mean(), (False, True)),
        (lambda x, y: jnp.where(x > 0, x, 0) @ y, (False, True)),
        (lambda x, y: x[jnp.argmax(y)], (True, False)),
        (lambda x, y: jax.nn.relu(x).sum() + y.astype(int).sum(), (False, False)),
        (lambda x, y: jax.lax.stop_gradient(x).sum() + y.at[0].apply(jnp.exp).sum(), (False, False)),
    ],
)
def test_only_affine_code_counts_as_affine(function, affine):
    assert traced(function).code.affine == affine


def test_a_constant_is_dropped_only_where_it_is_a_mere_shift():
    assert traced(lambda x, y, c: 2 * (c - x @ y) + 1e9, 1e9).unshifted(X, Y) == -2

    def reused(x, y):
        shifted = x @ y + 5
        return shifted + shifted**2

    assert traced(reused).unshifted(X, Y) == 42
    assert traced(lambda x, y: 12 / (x @ y + 5)).unshifted(X, Y) == 2


def test_equal_code_is_shared_and_different_code_is_not():
    def closure(A):
        return traced(lambda x, y: jax.nn.relu(x) @ A @ y)

    first, second = closure(np.eye(2)), closure(2 * np.eye(2))
    assert first.code == second.code and (first(X, Y), second(X, Y)) == (1, 2)
    assert traced(lambda x, y: 2 * x @ y).code != traced(lambda x, y: 3 * x @ y).code
    assert traced(lambda x, y: x[0] * y[0]).code != traced(lambda x, y: x[1] * y[0]).code


def test_a_function_is_traced_once_for_new_args():
    calls = []

    def payoff(x, y, scale, mode):
        calls.append(mode)
        return scale * x @ y

    assert [traced(payoff, scale, "plain")(X, Y) for scale in (1.0, 2.0)] == [1, 2]
    assert calls == ["plain"]


def test_a_change_in_what_the_function_reads_is_never_stale(monkeypatch):
    array, settings = np.ones(1), types.SimpleNamespace(weight=1.0)

    class Model:
        weight = 1.0

        def payoff(self, x, y):
            return self.weight * x @ y

    def helper():
        return WEIGHT

    model = Model()
    payoff = functools.partial(lambda x, y, f: f(x, y) * array[0] * settings.weight * helper(), f=model.payoff)
    assert traced(payoff)(X, Y) == 1
    array[0] = 2
    assert traced(payoff)(X, Y) == 2
    settings.weight = 3.0
    assert traced(payoff)(X, Y) == 6
    model.weight = 5.0
    assert traced(payoff)(X, Y) == 30
    monkeypatch.setitem(globals(), "WEIGHT", 7.0)
    assert traced(payoff)(X, Y) == 210


def test_a_loop_in_the_function_still_has_a_gradient():
    def payoff(x, y):
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] * 2), (0, x @ y))[1]

    np.testing.assert_allclose(traced(payoff).gradient(0, X, Y), 8 * Y)
