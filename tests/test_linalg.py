import jax
import numpy as np
import pytest

from rfpjax import linalg

RNG = np.random.default_rng


@pytest.mark.parametrize("size", [1, 7, linalg.LAPACK_ORDER + 1])
def test_factorise_solves_a_batch_with_a_zero_diagonal(size):
    matrices = np.float32(RNG(size).normal(size=(3, size, size)) * (1 - np.eye(size) * (size > 1)))
    right = np.float32(RNG(0).normal(size=size))
    solutions = jax.jit(jax.vmap(lambda matrix: linalg.factorise(matrix)(right)))(matrices)
    np.testing.assert_allclose(solutions, np.linalg.solve(matrices.astype(float), right), rtol=1e-3, atol=1e-3)


def test_orthonormalise_whitens_a_cloud_whose_covariance_float32_cannot_hold():
    rows = RNG(0).normal(size=(3, 200))
    rows[2] = rows[0] + rows[1] + 1e-5 * rows[2]
    factor, inverse = linalg.orthonormalise(jax.numpy.asarray(rows), jax.numpy.zeros(3))
    white = np.asarray(inverse, float) @ rows
    np.testing.assert_allclose(white @ white.T / 200, np.eye(3), atol=0.05)
    np.testing.assert_allclose(factor, np.linalg.cholesky(rows @ rows.T / 200), atol=1e-6)


def test_echelon_drops_a_row_that_is_redundant_up_to_rounding():
    rows = RNG(1).normal(size=(2, 5))
    rows, point = np.float32(np.vstack([rows, 0.3 * rows[0] - 0.7 * rows[1]])), np.float32(RNG(2).normal(size=5))
    plane = linalg.echelon(*map(jax.numpy.asarray, (rows, rows @ point, np.ones(5))))
    assert plane.dependent.sum() == 2
    np.testing.assert_allclose(rows @ plane.restore(np.ones((5, 1)))[:, 0], rows @ point, atol=1e-5)
    np.testing.assert_allclose(rows @ plane.complete(np.eye(5)).T, 0, atol=1e-5)


def test_cholesky_matches_lapack_and_is_nan_when_indefinite():
    root = RNG(3).normal(size=(4, 4))
    matrix = root @ root.T + np.eye(4)
    np.testing.assert_allclose(jax.jit(linalg.cholesky)(matrix), np.linalg.cholesky(matrix), atol=1e-5)
    assert np.isnan(jax.jit(linalg.cholesky)(matrix - 20 * np.diag([0, 0, 0, 1]))).all()
