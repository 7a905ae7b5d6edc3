import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rfpjax.numerics import lu
from rfpjax.numerics.bordered import DiagonalBlock, System


def test_a_border_of_many_blocks_is_folded_whole():
    rows = np.float32(np.random.default_rng(0).normal(size=(3, 70_000)))

    @jax.jit
    def solve(rows):
        system = System.of(jnp.eye(3), jnp.ones(3), [DiagonalBlock(rows.T, -jnp.ones(70_000), 3)])
        return system.solve(jnp.ones(3), [jnp.zeros(70_000)], lambda right: lu.divide(right, system.matrix))[0]

    np.testing.assert_allclose(solve(rows), np.linalg.solve(np.eye(3) + rows.astype(float) @ rows.T, np.ones(3)), 1e-5)


@pytest.mark.parametrize("heavy", [6, 30])
def test_light_and_heavy_rows_give_the_float64_answer(heavy):
    rng = np.random.default_rng(0)
    skew, rows, top, bottom = (np.float32(rng.normal(size=shape)) for shape in ((6, 6), (6, 30), 6, 30))
    core, loose = skew - skew.T, np.float32(np.r_[np.full(26, 1e2), 1e-7, 1e-7, 1, 1])

    @jax.jit
    def solve(core, rows):
        system = System.of(core, jnp.ones(6), [DiagonalBlock(rows.T, -jnp.asarray(loose), heavy)])
        found, (prices,) = system.solve(top, [jnp.asarray(bottom)], lambda right: lu.divide(right, system.matrix))
        return jnp.concatenate([found, prices])

    whole = np.block([[core, rows], [rows.T, np.diag(-loose)]]).astype(float)
    np.testing.assert_allclose(solve(core, rows), np.linalg.solve(whole, np.r_[top, bottom]), rtol=1e-4, atol=1e-5)
