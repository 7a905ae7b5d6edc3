"""The rounds in blocks under `jit`, and in chunks outside it."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from rfpjax import watching
from rfpjax.numerics import backend
from rfpjax.tracing import chunks
from rfpjax.tracing import programs as kept

A = np.random.default_rng(0).uniform(-1, 1, (3, 3)).astype(np.float32)
METHODS = {"Annealed": (rfp.Annealed(), 1e-4), "FictitiousPlay": (rfp.FictitiousPlay(draws=32), 0.05)}


def payoff(x, y, A):
    return x @ A @ y


def solve(name="Annealed", eps=None):
    method, usual = METHODS[name]
    return rfp.solve(
        payoff, rfp.Simplex(3), rfp.Simplex(3), args=(A,), eps=usual if eps is None else eps, method=method
    )


def compilations(caplog):
    return [message.split()[1] for message in caplog.messages if message.startswith("Compiling ")]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", 0)
    monkeypatch.setattr(watching, "QUIET", 0)
    monkeypatch.setattr(watching, "REDRAW", 0)


@pytest.mark.parametrize("name", METHODS)
def test_chunks_change_nothing_and_compile_nothing(name, request, caplog):
    solve(name)
    whole = solve(name)
    request.getfixturevalue("short_chunks")
    with jax.log_compiles():
        chunked = [solve(name) for _ in range(2)]
    assert not compilations(caplog)
    jax.tree.map(np.testing.assert_array_equal, chunked, [whole, whole])
    assert whole.converged and (whole.x @ A).max() - (A @ whole.y).min() <= whole.eps


@pytest.mark.parametrize("name", METHODS)
def test_progress_shows_on_a_terminal_alone(name, short_chunks, monkeypatch):
    for stream, shown in ((Terminal(), True), (io.StringIO(), False)):
        monkeypatch.setattr("sys.stderr", stream)
        solve(name)
        assert (f"{name}: round " in stream.getvalue() and ", gap " in stream.getvalue()) == shown
        assert "\n" not in stream.getvalue() and (shown or not stream.getvalue())


@pytest.mark.parametrize("name", METHODS)
def test_an_interruption_stops_play_between_chunks(name, short_chunks, monkeypatch):
    seen = []

    def interrupt(name, steps, gap, eps):
        seen.append((gap, eps))
        raise KeyboardInterrupt

    solve(name)
    monkeypatch.setattr(watching, "describe", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solve(name)
    assert len(seen) == 1 and seen[0][0] > 2 * seen[0][1]


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.slow
def test_a_finished_game_is_left_alone_while_its_batch_plays_on(accelerator):
    with backend.accelerator_settings(accelerator):
        batch = jax.jit(jax.vmap(lambda eps: solve(eps=eps)))
        brief, long = batch(jnp.array([0.1, 0.1])), batch(jnp.array([0.1, 1e-4]))
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[0], b[0]), brief, long)
    assert long.converged.all() and long.iterations[1] > long.iterations[0] + 8
    assert np.all((long.x @ A).max(1) - (long.y @ A.T).min(1) <= long.eps)


@pytest.mark.parametrize("place, size", [(np.asarray, 4), (lambda array: jax.device_put(array, jax.devices()[0]), 5)])
def test_each_stage_compiles_once_whether_or_not_the_arrays_are_pinned(place, size, short_chunks, caplog):
    matrix, region = place(np.eye(size, dtype=np.float32)), rfp.Simplex(size)
    with jax.log_compiles():
        solution = rfp.solve(payoff, region, region, args=(matrix,), eps=1e-4, method=rfp.Annealed())
    assert solution.converged and abs(solution.value - 1 / size) <= 1e-4
    assert [compilations(caplog).count(name) for name in ("jit(stage)", "jit(chunk)")] == [2, 1]


@pytest.mark.parametrize(
    ("size", "rows", "flags", "is_quick"),
    [(3, 3, "", True), (5, 3, "", False), (3, 50, "", False), (3, 3, "--xla_backend_optimization_level=1", False)],
)
def test_only_a_tiny_game_is_compiled_quickly_and_the_users_flags_hold(monkeypatch, size, rows, flags, is_quick):
    options, jit, data = [], jax.jit, np.eye(rows, size, dtype=np.float32)
    jax.devices()  # XLA has now read its flags.
    monkeypatch.setenv("XLA_FLAGS", flags)
    monkeypatch.setattr(kept, "_kept", type(kept._kept)())
    monkeypatch.setattr(jax, "jit", lambda *args, **kw: options.append(kw.get("compiler_options")) or jit(*args, **kw))
    solution = rfp.solve(lambda x, y: jnp.sum((data @ x - 2) ** 2) - y @ y, rfp.Box(0, np.ones(size)), rfp.Simplex(2))
    assert solution.converged and solution.lower <= 3 + 4 * (rows - 3) - 0.5 <= solution.upper
    assert any("xla_backend_optimization_level" in (own or {}) for own in options) == is_quick
