"""Lowering for accelerators, which needs no device. It shows that the program is valid there, not that it runs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp

SIZE = 7


def on_chains(method, **options):
    def solve(A):
        X = rfp.Oracle(lambda x: x @ x <= 1, jnp.zeros(SIZE, A.dtype))
        Y = rfp.Ellipsoid(A[0], jnp.eye(SIZE, dtype=A.dtype))
        return rfp.solve(lambda x, y: x @ A @ y + jnp.abs(x).sum(), X, Y, method=method, eps=0.1, **options)

    return solve


SOLVERS = {
    "Annealed": on_chains(rfp.Annealed()),
    "Annealed with hit-and-run and temperature": on_chains(rfp.Annealed(walk="hit_and_run"), temperature=0.5),
    "FictitiousPlay": on_chains(rfp.FictitiousPlay()),
}


@pytest.mark.parametrize("name", SOLVERS)
def test_the_solver_and_its_gradient_lower_for_cuda_and_tpu(name, x64):
    """With float64 enabled, any constant that is not pinned to the input's dtype would show."""

    def loss(A):
        solution = SOLVERS[name](A)
        return solution.value + jnp.sum(solution.x**2)

    function, shape = jax.jit(jax.value_and_grad(loss)), jax.ShapeDtypeStruct((SIZE, SIZE), np.float32)
    text = jax.export.export(function, platforms=["cuda", "tpu"])(shape).mlir_module()
    assert "callback" not in text
    assert not [line for line in text.splitlines() if "f64" in line and "#loc" not in line[:4]][:5]
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("precision = [HIGHEST, HIGHEST]" in product for product in products)
