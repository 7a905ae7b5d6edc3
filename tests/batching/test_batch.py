import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from benchmarks.games.matrix import by_linprog
from tests.batching import batch_worker as worker

ROOT = Path(__file__).parents[2]


def true_gaps(solution, A, b):
    x, y = np.asarray(solution.x, float), np.asarray(solution.y, float)
    best_for_y = np.linalg.norm(np.einsum("gi,gij->gj", x, A), axis=1) + np.sum(b * x, 1)
    return best_for_y + np.linalg.norm(np.einsum("gij,gj->gi", A, y) + b, axis=1)


@pytest.fixture(scope="module")
def reference():
    return worker.solve(worker.games())


def test_every_game_is_solved(reference):
    assert reference.converged.shape == (worker.COUNT,) and reference.converged.all()
    assert np.all(true_gaps(reference, *worker.games()) <= reference.gap)
    assert "37 CONVERGED" in str(reference)


def test_an_answer_depends_on_its_own_data_and_key_alone(reference, capsys):
    A, b = worker.games()
    keys = jax.random.split(jax.random.key(1), worker.COUNT)
    A[3] = np.nan
    turned = worker.solve((A[::-1], b[::-1]), key=keys[::-1], chunk_size=5, progress=True)
    healthy = np.arange(worker.COUNT) != 3
    np.testing.assert_array_equal(turned.x[::-1][healthy], reference.x[healthy])
    assert turned.status[::-1][3] == rfp.Status.NON_FINITE
    assert "37/37" in capsys.readouterr().err


def run_workers(tmp_path, argument_lists, **environment):
    outputs = [tmp_path / f"{rank}.npz" for rank in range(len(argument_lists))]
    processes = [
        subprocess.Popen([sys.executable, worker.__file__, output, *arguments], cwd=ROOT, env=os.environ | environment)
        for output, arguments in zip(outputs, argument_lists, strict=True)
    ]
    try:
        assert [process.wait(200) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    return [np.load(output) for output in outputs]


def test_two_devices_match_one(reference, tmp_path):
    (result,) = run_workers(tmp_path, [[]], JAX_NUM_CPU_DEVICES="2")
    assert result["devices"] == 2
    np.testing.assert_allclose(result["x"], reference.x, atol=1e-6)


@pytest.mark.slow
def test_two_processes_match_one(reference, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    for result in run_workers(tmp_path, [[port, "0"], [port, "1"]]):
        assert result["devices"] == 2
        np.testing.assert_allclose(result["x"], reference.x, atol=1e-6)


@pytest.mark.slow
def test_a_users_vmap_over_1024_games_with_lapack_on_both_sides_loses_none():
    """The spectral norm of a 2×2 matrix calls LAPACK. Its ball's support function is the nuclear norm."""
    ball = rfp.Oracle(lambda M: jnp.linalg.eigvalsh(M.T @ M)[-1] <= 1, jnp.zeros((2, 2)))
    B = np.random.default_rng(0).normal(size=(1024, 2, 2))
    solve = jax.vmap(lambda B: rfp.solve(lambda x, y: jnp.vdot(x, y + B), ball, ball, eps=4.0))
    solutions = solve(B)
    x, y = np.asarray(solutions.x), np.asarray(solutions.y)
    gaps = np.sum(x * B, (1, 2)) + sum(np.linalg.norm(M, "nuc", (1, 2)) for M in (x, y + B))
    assert solutions.converged.all() and gaps.max() <= 4.0


def test_a_batch_under_jit_and_grad():
    A, _ = worker.games(5)

    def total(A):
        solutions = rfp.solve_batch(rfp.Bilinear(A), rfp.Simplex(4), rfp.Simplex(4))
        return solutions.value.sum(), solutions

    slopes, solutions = jax.jit(jax.grad(total, has_aux=True))(A)
    exact = [np.outer(*by_linprog(-game)[1:]) for game in A]
    assert solutions.converged.all()
    np.testing.assert_allclose(slopes, exact, atol=2e-3)


def test_an_empty_batch_has_an_empty_answer():
    assert worker.solve(worker.games(0), key=None).x.shape == (0, 4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"args": ()}, "leading game axis"),
        ({"args": (np.zeros((3, 4, 4)), np.zeros(4))}, "leading game axis"),
        ({"eps": np.ones(2)}, "each of the 37 games"),
        ({"key": jax.random.split(jax.random.key(0), 3)}, "each of the 37 games"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"devices": []}, "devices"),
    ],
)
def test_a_bad_batch_raises(options, message):
    with pytest.raises(ValueError, match=message):
        worker.solve(**{"args": worker.games()} | options)
