import jax
import numpy as np
import pytest

from rfpjax.numerics import backend, linalg, lu

RNG = np.random.default_rng


@pytest.mark.parametrize("size", [1, 7, lu.LAPACK_ORDER + 1])
def test_factorise_solves_a_batch_with_a_zero_diagonal(size):
    matrices = np.float32(RNG(size).normal(size=(3, size, size)) * (1 - np.eye(size) * (size > 1)))
    right = np.float32(RNG(0).normal(size=size))
    solve = lambda matrix: lu.factorise(matrix)(right)
    for function in (jax.vmap(solve), lambda stack: jax.lax.map(solve, stack)):
        solutions = jax.jit(function)(matrices)
        np.testing.assert_allclose(solutions, np.linalg.solve(matrices.astype(float), right), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("size", [1, 7])
def test_divide_and_gram_are_right_alone_and_under_vmap(size):
    matrices = np.float32(RNG(size).normal(size=(3, size, size)) * (1 - np.eye(size) * (size > 1)))
    right = np.float32(RNG(0).normal(size=size))

    def both(matrix):
        return lu.divide(right, matrix), linalg.gram(matrix, matrices[0, :2])

    expected = np.linalg.solve(matrices.astype(float), right), matrices @ matrices[0, :2].T
    for function in (jax.vmap(both), lambda stack: jax.lax.map(both, stack)):
        for found, truth in zip(jax.jit(function)(matrices), expected, strict=True):
            np.testing.assert_allclose(found, truth, rtol=1e-3, atol=1e-3)
    assert "lapack" not in jax.jit(jax.vmap(both)).lower(matrices).as_text()


def test_blend_picks_exactly_whatever_the_other_side_holds():
    yes, no = np.float32([0.1, np.nan, np.inf, 1e-30]), np.float32([np.nan, 0.3, -1e30, -np.inf])
    mask = np.array([True, False, False, True])
    np.testing.assert_array_equal(jax.jit(linalg.blend)(mask, yes, no), np.where(mask, yes, no))


@pytest.mark.parametrize("batched", [False, True])
def test_orthonormalise_whitens_a_cloud_whose_covariance_float32_cannot_hold(batched):
    rows = RNG(0).normal(size=(4, 200))
    rows[2], rows[3] = rows[0] + rows[1] + 1e-5 * rows[2], 0

    def whiten(rows):
        factor, inverse = linalg.orthonormalise(rows, jax.numpy.array([0, 0, 0, 0.5]))
        return factor, inverse, linalg.invert_factor(factor)

    results = jax.vmap(whiten)(np.float32(rows[None])) if batched else whiten(jax.numpy.asarray(rows))
    factor, *inverses = (np.asarray(result, float).reshape(4, 4) for result in results)
    factor = factor * np.sign(np.diag(factor))
    np.testing.assert_allclose(factor, np.linalg.cholesky(rows @ rows.T / 200 + np.diag([0, 0, 0, 0.25])), atol=1e-6)
    for inverse in inverses:
        white = inverse[:3] @ rows
        np.testing.assert_allclose(white @ white.T / 200, np.eye(3), atol=0.05)


@pytest.mark.parametrize("shape", [(5,), (33,), (3, 160), (2, 3, 100), (40, 160), (1500,)])
def test_reductions_agree_with_numpy(shape):
    values = np.float32(RNG(0).normal(size=shape) - 9)
    found = jax.jit(lambda v: (linalg.total(v), linalg.largest(v), linalg.rms(1e30 * v) / 1e30))(values)
    np.testing.assert_allclose(found, [values.sum(-1), values.max(-1), np.sqrt((values**2).mean(-1))], rtol=1e-5)


def test_a_sum_keeps_its_derivative_under_vmap_and_a_tally_counts():
    values = np.float32(RNG(0).normal(size=(3, 70)))
    slopes = jax.grad(lambda v: jax.vmap(lambda row: linalg.total(row**2))(v).sum())(values)
    np.testing.assert_allclose(slopes, 2 * values)
    np.testing.assert_allclose(jax.vmap(linalg.total)(values), values.sum(1), rtol=1e-5)
    np.testing.assert_array_equal(linalg.tally(jax.numpy.asarray(values > 0)), (values > 0).sum(1))


def test_the_accelerator_factorises_a_whole_batch_at_once():
    matrices, right = np.float32(RNG(0).normal(size=(3, 7, 7))), np.float32(RNG(1).normal(size=7))
    both = jax.jit(jax.vmap(lambda matrix: (lu.factorise(matrix)(right), lu.divide(right, matrix))))
    with backend.accelerator_settings():
        found, code = both(matrices), str(both.trace(matrices).jaxpr)
    np.testing.assert_allclose(found, [np.linalg.solve(matrices.astype(float), right)] * 2, rtol=1e-3, atol=1e-3)
    assert "scan" not in code and "while" not in code


def test_echelon_drops_a_row_that_is_redundant_up_to_rounding():
    rows = RNG(1).normal(size=(2, 5))
    rows, point = np.float32(np.vstack([rows, 0.3 * rows[0] - 0.7 * rows[1]])), np.float32(RNG(2).normal(size=5))
    plane = linalg.echelon(*map(jax.numpy.asarray, (rows, rows @ point, np.ones(5))))
    assert plane.dependent.sum() == 2
    np.testing.assert_allclose(rows @ plane.restore(np.ones((5, 1)))[:, 0], rows @ point, atol=1e-5)
    np.testing.assert_allclose(rows @ plane.complete(np.eye(5)).T, 0, atol=1e-5)


def test_exchange_moves_each_pivot_to_a_roomy_coordinate_and_keeps_the_plane():
    rows = RNG(4).normal(size=(3, 8))
    rows, point = np.float32(np.vstack([rows, rows[0] + rows[1]])), np.float32(RNG(5).normal(size=8))
    plane = linalg.echelon(*map(jax.numpy.asarray, (rows, rows @ point, np.ones(8))))
    exchange = jax.jit(linalg.exchange)
    for seed in range(20):
        scale = np.float32(10 ** RNG(seed).uniform(-3, 3, 8))
        plane = exchange(plane, scale)
        assert plane.dependent.sum() == 3
        assert np.all((np.abs(plane.rows) * scale).max(1) <= linalg.WORTH_EXCHANGE * (plane.pivots @ scale))
        np.testing.assert_allclose(rows @ plane.restore(np.ones((8, 1)))[:, 0], rows @ point, atol=2e-4)
        np.testing.assert_array_equal(exchange(plane, scale).rows, plane.rows)


def test_cholesky_matches_lapack():
    root = RNG(3).normal(size=(2, 4, 4))
    matrices = root @ root.transpose(0, 2, 1) + np.eye(4)
    np.testing.assert_allclose(jax.jit(linalg.cholesky)(matrices), np.linalg.cholesky(matrices), atol=1e-5)


@pytest.mark.parametrize("pivot", [0, -1, np.nan])
@pytest.mark.parametrize("coupling", [0, 0.1])
def test_cholesky_is_nan_wherever_the_bad_pivot_is(pivot, coupling):
    matrices = np.tile(np.eye(4) + coupling * (1 - np.eye(4)), (4, 1, 1))
    matrices[range(4), range(4), range(4)] = pivot
    assert np.isnan(jax.jit(linalg.cholesky)(matrices)).all()
