"""Lowering for accelerators, which needs no device. It shows that the program is valid there, not that it runs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from rfpjax.methods.first_order.method import FirstOrder
from rfpjax.numerics import backend

SIZE = 7


def on_curved_sets(method, **options):
    def solve(A):
        X = rfp.Oracle(lambda x: x @ x <= 1, jnp.zeros(SIZE, A.dtype))
        Y = rfp.Ellipsoid(A[0], jnp.eye(SIZE, dtype=A.dtype))
        return rfp.solve(lambda x, y: x @ A @ y + jnp.abs(x).sum(), X, Y, method=method, eps=0.1, **options)

    return solve


def on_a_tree(A, **options):
    return rfp.solve_tree(rfp.io.from_open_spiel("kuhn_poker"), payoffs=A.ravel()[:30], **options)


SOLVERS = {
    "Annealed": on_curved_sets(rfp.Annealed()),
    "Annealed with hit-and-run and temperature": on_curved_sets(rfp.Annealed(walk="hit_and_run"), temperature=0.5),
    "FictitiousPlay": on_curved_sets(rfp.FictitiousPlay()),
    "Barrier on a matrix": rfp.solve_matrix,
    "Barrier on a batch with temperature": lambda A: rfp.solve_matrix(jnp.stack([A, -A]), temperature=0.5),
    "Barrier on a large matrix": lambda A: rfp.solve_matrix(jnp.tile(A, (8, 8))),
    "Barrier on a polytope": lambda A: rfp.solve(rfp.Bilinear(A), rfp.Polytope(A, A[0], lower=0), rfp.Simplex(SIZE)),
    "Barrier on a curved game": on_curved_sets(rfp.Barrier()),
    "Barrier with a large player": lambda A: rfp.solve(
        lambda w, p: p @ jnp.maximum(jnp.tile(A, (10, 1)) @ w, 0),
        rfp.Box(A[0], jnp.float32(np.inf)),
        rfp.Reweighting(10 * SIZE, kl=0.1),
    ),
    "Barrier on a matrix wall": lambda A: rfp.minimize(
        lambda M: jnp.sum(A[:3, :3] * M), rfp.Spectraplex(3), method=rfp.Barrier()
    ),
    "projected steps": lambda A: rfp.solve(
        lambda M, y: jnp.sum((A @ M) ** 2) + M[0] @ y[0] - y[1] @ y[1],
        rfp.Spectraplex(SIZE),
        rfp.Product(rfp.Simplex(SIZE), rfp.Oracle(lambda y: jnp.linalg.norm(y, 3) <= 1, 0 * A[0])),
        method=FirstOrder(),
    ),
    "RegretMatching": on_a_tree,
    "RegretMatching with temperature": lambda A: on_a_tree(A, temperature=0.5),
    "GrigoriadisKhachiyan": lambda A: rfp.solve_matrix(A, method=rfp.GrigoriadisKhachiyan()),
}
IN_FLOAT64 = {
    "Barrier on a polytope",
    "Barrier on a curved game",
    "Barrier with a large player",
    "Barrier on a matrix wall",
}


@pytest.mark.parametrize("name", SOLVERS)
def test_the_solver_and_its_gradient_lower_for_cuda_and_tpu(name, x64):
    def loss(A):
        solution = SOLVERS[name](A)
        return solution.value.sum() + jnp.sum(solution.x**2)

    function, shape = jax.jit(jax.value_and_grad(loss)), jax.ShapeDtypeStruct((SIZE, SIZE), np.float32)
    with backend.accelerator_settings():
        cuda, tpu = (jax.export.export(function, platforms=[name])(shape).mlir_module() for name in ("cuda", "tpu"))
    assert "callback" not in cuda + tpu
    # Only Newton's method works in float64, apart from matrix games, and a TPU has none.
    for text in [tpu] if name in IN_FLOAT64 else [cuda, tpu]:
        # With float64 enabled a Python number is a float64 scalar until it is converted. No arithmetic may come before.
        wide = [line for line in text.splitlines() if "f64" in line]
        assert not [line for line in wide if not re.search(r"stablehlo\.(constant|convert)|call @|func\.func", line)]
        assert "xf64" not in text
    assert ("xf64" in cuda) == (name in IN_FLOAT64)
    products = re.findall(r"stablehlo\.dot_general.*", cuda + tpu)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)
