"""The size of a batch's blocks, under the settings of a CPU and of an accelerator."""

import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from benchmarks.games import matrix
from rfpjax.batching import blocks, dispatch
from rfpjax.batching.program import Task
from rfpjax.numerics import backend

DATA = np.float32(np.random.default_rng(0).normal(size=(5000, 3)))


def outer_sums(_, row):
    """Its footprint is given as 1, and it holds 512² numbers."""
    return jnp.sort(row[:, None] + row, axis=None)[-1]


@pytest.fixture
def chosen(monkeypatch):
    """The blocks that batches get."""
    sizes, choose = [], blocks.choose
    monkeypatch.setattr(blocks, "choose", lambda *args: sizes.append(choose(*args)) or sizes[-1])
    return sizes


@pytest.mark.parametrize("is_traced", [False, True])
@pytest.mark.parametrize("accelerator", [False, True])
def test_a_block_fits_the_memory_however_wrong_the_first_guess(is_traced, accelerator, chosen, monkeypatch):
    monkeypatch.setattr(blocks, "budget", lambda _: 2**23)
    rows = np.float32(np.random.default_rng(0).normal(size=(21, 512)))
    run = lambda rows: dispatch.spread(Task(outer_sums, None, 1, False), (rows,), (True,), len(rows))
    with backend.accelerator_settings(accelerator):
        found = (jax.jit(run) if is_traced else run)(rows)
    np.testing.assert_array_equal(found, 2 * rows.max(1))
    assert 1 < chosen[0] <= 2**23 / (4 * 512**2)


def test_the_budget_follows_a_devices_free_memory():
    def card(used):
        return types.SimpleNamespace(process_index=0, memory_stats=lambda: {"bytes_limit": 1000, "bytes_in_use": used})

    idle, busy = blocks.budget([card(0)]), blocks.budget([card(0), card(900)])
    assert 0 < busy < 100 and busy < idle < 1000 < blocks.budget(jax.devices("cpu"))


@pytest.mark.parametrize("method", [rfp.FirstOrder(), rfp.Barrier(), rfp.Annealed()], ids=lambda method: method.name)
def test_a_few_games_on_shared_data_are_not_padded(method, chosen):
    targets = np.float32([-0.5, 0, 0.25, 0.5])

    def payoff(w, y, target):
        return jnp.mean((DATA @ (w - target)) ** 2) - y @ y

    X, Y = rfp.Ball(np.zeros(3), 2), rfp.Ball(np.zeros(1), 1)
    solutions = rfp.solve_batch(payoff, X, Y, args=(targets,), method=method, eps=1e-3)
    assert len(targets) % chosen[0] == 0 and solutions.converged.all()
    assert np.all(np.mean((DATA @ (solutions.x - targets[:, None]).T) ** 2, 0) <= 1e-3)


def test_a_cpu_keeps_to_chunk_size_and_traces_once_for_short_batches_of_nearby_sizes(chosen):
    chex.clear_trace_counter()
    task = Task(chex.assert_max_traces(lambda _, row: row.sum(), n=1), None, 1, False)
    for count in (5, 6, 7, 8):
        np.testing.assert_array_equal(dispatch.spread(task, (np.ones((count, 3)),), (True,), count), [3] * count)
    dispatch.spread(task._replace(function=lambda _, row: row), (np.ones((100, 3)),), (True,), 100, chunk_size=3)
    assert chosen == [8, 8, 8, 8, 3]


@pytest.mark.stock
def test_an_accelerator_takes_many_matrix_games_as_one_block_and_loses_none(chosen):
    A = matrix.draw("uniform", 1000, 10, 10)
    with backend.accelerator_settings():
        solutions = rfp.solve_matrix(A, eps=1e-4)
    assert chosen == [1000] and solutions.converged.all()
    assert matrix.true_gaps(A, solutions.row, solutions.column).max() <= 1e-4


def test_an_empty_batch_of_matrices_has_an_empty_answer():
    assert rfp.solve_matrix(np.zeros((0, 3, 4))).column.shape == (0, 4)
