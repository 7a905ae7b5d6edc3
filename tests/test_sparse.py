import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from scipy.optimize import linprog

import rfpjax as rfp
from benchmarks.games import large
from rfpjax.sets.polytope import presolve_host

A = scipy.sparse.random_array((300, 300), density=0.05, rng=0, dtype=np.float32)
SMALL = np.float32([[1, 0, 2], [0, -3, 0]])


@pytest.mark.parametrize("matrix", [A, BCOO.fromdense(A.toarray(), nse=A.nnz)], ids=["SciPy", "BCOO"])
def test_a_sparse_matrix_game(matrix):
    solution, dense = rfp.solve_matrix(matrix, eps=1e-5), A.toarray().astype(float)
    assert (
        solution.converged
        and solution.certified
        and (dense @ solution.column).max() - (solution.row @ dense).min() <= 1e-5
    )


@pytest.mark.parametrize("matrix", [BCOO.fromdense(SMALL, nse=5), BCSR.fromdense(SMALL, nse=5)], ids=["BCOO", "BCSR"])
def test_a_product_with_a_padded_matrix_in_args_is_seen_to_be_bilinear(matrix):
    payoffs = [lambda x, y, A: x @ (A @ y)] + [lambda x, y, A: (x @ A) @ y] * isinstance(matrix, BCOO)
    for payoff, args in [(each, (matrix,)) for each in payoffs] + [(rfp.Bilinear(matrix), ())]:
        game = rfp.solver.pose(payoff, rfp.Simplex(2), rfp.Simplex(3), args, None, jax.random.key(0), None, None)[1]
        assert all(game.payoff.code.affine)
        np.testing.assert_array_equal(jax.jit(lambda game: game.coefficients()[0])(game), SMALL)


@pytest.mark.stock
def test_a_badly_scaled_game_is_solved_in_a_batch_and_its_value_has_a_gradient_in_the_entries():
    game, (matrix, b, c) = large.sparse(6500), large.sparse_data(6500)
    matrix, eps = BCOO.from_scipy_sparse(matrix), 1e-4 * (np.abs(b).sum() + np.abs(c).sum())

    def value(entries):
        payoff = rfp.Bilinear(BCOO((entries, matrix.indices), shape=matrix.shape), np.stack([b, -b]), c)
        batch = rfp.solve_batch(payoff, game.X, game.Y, eps=eps)
        return batch.value[0], batch

    gradient, batch = jax.jit(jax.grad(value, has_aux=True))(matrix.data)
    first = jax.tree.map(lambda leaf: leaf[0], batch)
    assert batch.converged.all() and batch.certified.all() and game.judge(first) <= eps and first.iterations < 2500
    np.testing.assert_allclose(gradient, first.x[matrix.indices[:, 0]] * first.y[matrix.indices[:, 1]], atol=1e-6)


def flows(size, seed):
    """The rows of a tree whose every node shares its weight out between two children."""
    parents = np.r_[0, np.random.default_rng(seed).integers(1, 2 * np.arange(1, size // 2) + 1)]
    rows = scipy.sparse.lil_array((size // 2 + 1, size))
    rows[-1, 0] = 1
    for index, parent in enumerate(parents):
        rows[index, [parent, 2 * index + 1, 2 * index + 2]] = -1, 1, 1
    return rows.tocsr(), np.eye(size // 2 + 1)[-1]


@pytest.mark.parametrize("stored", [lambda rows: rows, lambda rows: rows.toarray()], ids=["sparse", "dense"])
def test_a_bilinear_game_on_large_polytopes_needs_no_presolve(stored, monkeypatch):
    monkeypatch.setattr(presolve_host, "presolve", None)
    (E, e), (F, f) = flows(601, 0), flows(401, 1)
    matrix = scipy.sparse.random_array((601, 401), density=0.05, rng=2) - scipy.sparse.random_array(
        (601, 401), density=0.05, rng=3
    )
    X, Y = rfp.Polytope(A_eq=stored(E), b_eq=e, lower=0), rfp.Polytope(A_eq=stored(F), b_eq=f, lower=0)
    solution = rfp.solve(rfp.Bilinear(stored(matrix)), X, Y)
    x, y = np.asarray(solution.x, float), np.asarray(solution.y, float)
    lower, upper = linprog(matrix @ y, A_eq=E, b_eq=e).fun, -linprog(-(x @ matrix), A_eq=F, b_eq=f).fun
    assert solution.converged and solution.certified and solution.lower <= lower and upper <= solution.upper
    assert X.contains(solution.x) and Y.contains(solution.y) and not X.contains(2 * solution.x)


def test_a_sparse_polytope_serves_the_other_methods_unless_it_is_too_large():
    small = rfp.Polytope(scipy.sparse.csr_array(np.ones((1, 3))), [1], lower=0)
    assert small.contains(np.full(3, 0.3)) and not small.contains(np.full(3, 0.4))
    deferred = rfp.Polytope(scipy.sparse.eye_array(5, 300), 0.5, lower=0, upper=1)
    assert jax.jit(lambda own: own.contains(own.interior))(deferred) and deferred.span == 300
    huge = rfp.Polytope(scipy.sparse.eye_array(9000), 1, lower=0)
    with pytest.raises(ValueError, match="move its rows into the payoff"):
        rfp.minimize(lambda x: jnp.sum(x**2), huge)
    with pytest.raises(ValueError, match="empty"):
        rfp.Polytope(scipy.sparse.eye_array(9000), -1, lower=0)
