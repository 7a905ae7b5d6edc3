import logging
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp


def dot(x, y):
    return x @ y


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"payoff": lambda x, y: x * y}, r"scalar.*\(2,\)"),
        ({"payoff": lambda x, y: (x @ y, x)}, "scalar.*tuple"),
        ({"payoff": lambda x, y: None}, "scalar"),
        ({"payoff": lambda x, y: x @ y > 0}, "real scalar"),
        ({"payoff": lambda x, y: np.asarray(x) @ y}, "JAX can trace"),
        ({"payoff": np.eye(2)}, "must be a function"),
        ({"Y": rfp.Simplex(3)}, r"shape \(2,\) and \(3,\)"),
        ({"Y": dot}, "rfp.Oracle"),
        ({"Y": rfp.Box(0, [1, np.inf]), "method": rfp.Annealed()}, "unbounded"),
        ({"args": (1.0,)}, "1 extra arguments"),
        *(({"eps": eps}, "eps") for eps in (0, -1, np.nan, np.inf, "small", [1e-3, 1e-4], True)),
        ({"temperature": 0}, "temperature"),
        ({"temperature": 1, "method": rfp.FictitiousPlay()}, "Annealed"),
        ({"key": 0.5}, "key"),
        ({"key": jax.random.split(jax.random.key(0))}, "one key"),
        ({"method": rfp.Annealed}, "parentheses"),
        ({"method": rfp.Annealed(chains=4)}, "at least 32 chains"),
    ],
)
def test_a_fault_known_at_the_call_raises(change, message):
    with pytest.raises(ValueError, match=message):
        rfp.solve(**{"payoff": dot, "X": rfp.Simplex(2), "Y": rfp.Simplex(2)} | change)


@pytest.mark.parametrize("options", [{"rounds": 0}, {"draws": 1.5}, {"width": -1}, {"walk": "ball"}])
def test_a_bad_option_of_a_method_raises(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        rfp.FictitiousPlay(**options)


def test_new_args_neither_trace_nor_compile_again(caplog):
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def payoff(x, y, A):
        return x @ A @ y

    def value(A, eps):
        return rfp.solve(payoff, rfp.Simplex(2), rfp.Simplex(2), args=(A,), eps=eps)

    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        first = value(np.array([[1.0, -1], [-1, 1]]), 1e-3)
        assert "Compiling" in caplog.text
        caplog.clear()
        second = value(np.array([[3.0, 0], [1, 2]]), 1e-4)
        assert "Compiling" not in caplog.text
    assert first.certified and first.lower <= 0 <= first.upper
    assert second.converged and second.lower <= 1.5 <= second.upper


def test_results_take_the_inputs_dtype(x64):
    def dtypes(X, *args, closed=None):
        payoff = (lambda x, y, *args: x @ y) if closed is None else (lambda x, y: x @ closed @ y)
        solution = jax.eval_shape(lambda: rfp.solve(payoff, X, rfp.Simplex(2), args=args))
        return {leaf.dtype.name for leaf in jax.tree.leaves(solution) if leaf.dtype.kind == "f"}

    single = np.ones(2, np.float32)
    assert dtypes(rfp.Ball(single, 1.0)) == dtypes(rfp.Box([0, 0], 1), single) == {"float32"}
    assert dtypes(rfp.Simplex(2), closed=jnp.eye(2, dtype=jnp.float32)) == {"float32"}
    assert dtypes(rfp.Polytope([[1, 1]], [1], lower=0), single) == {"float32"}
    assert dtypes(rfp.Ball(single, 1.0), np.ones(2)) == dtypes(rfp.Simplex(2)) == {"float64"}


def test_importing_changes_no_jax_setting():
    code = "import jax; old = dict(jax.config.values); from rfpjax import *; solve"
    code += "; assert old.items() <= jax.config.values.items()"
    assert subprocess.run([sys.executable, "-c", code], timeout=100).returncode == 0


@pytest.mark.parametrize("method", [None, rfp.Barrier()])
def test_a_payoff_may_show_its_point_while_it_is_debugged(method):
    def payoff(x, y):
        jax.debug.callback(lambda _: None, x)
        return jnp.sum((x - 0.25) ** 2) - y @ y + 1

    solution = rfp.solve(payoff, rfp.Ball(np.zeros(1), 1), rfp.Ball(np.zeros(1), 1), eps=0.1, method=method)
    assert solution.converged and solution.lower <= 1 <= solution.upper
