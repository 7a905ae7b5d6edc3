"""Progress, time limits and Ctrl-C. A limit of a nanosecond ends a solve at its first report, whatever the machine."""

import io
import os
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rfpjax as rfp
from rfpjax import Status, watching
from rfpjax.methods.linear_program import LinearProgram
from rfpjax.tracing import chunks, programs

A = np.float32(np.random.default_rng(0).uniform(-1, 1, (5, 5)))
SIMPLEX, BALL, BRIEF = rfp.Simplex(5), rfp.Ball(np.zeros(5), 1), {"eps": 1e-5, "time_limit": 1e-9}


@pytest.mark.parametrize(
    ("method", "Y"),
    [
        (rfp.FirstOrder(), SIMPLEX),
        (rfp.Barrier(), SIMPLEX),
        (rfp.Barrier(), rfp.Box(np.zeros(5), 1)),
        (rfp.Barrier(), BALL),
        (rfp.Annealed(), SIMPLEX),
        (rfp.GrigoriadisKhachiyan(), SIMPLEX),
        (rfp.DoubleOracle(), SIMPLEX),
    ],
    ids=lambda part: type(part).__name__,
)
def test_every_method_ends_at_its_time_limit_with_true_bounds(method, Y):
    solution = rfp.solve(rfp.Bilinear(A), SIMPLEX, Y, method=method, **BRIEF)
    gains = np.asarray(solution.x) @ A
    most = {SIMPLEX: gains.max(), BALL: np.linalg.norm(gains)}.get(Y, np.maximum(gains, 0).sum())
    assert solution.status == Status.MAX_ITERATIONS and SIMPLEX.contains(solution.x) and Y.contains(solution.y)
    assert solution.lower <= (A @ solution.y).min() + 1e-6 and most - 1e-6 <= solution.upper


def test_a_limit_that_is_not_reached_leaves_compiling_out_and_shows_progress(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr(watching, "QUIET", 0)
    monkeypatch.setattr(watching, "REDRAW", 0)
    assert rfp.solve(rfp.Bilinear(A), SIMPLEX, SIMPLEX, method=rfp.FirstOrder(), eps=1e-5, time_limit=200).converged
    assert "FirstOrder: round " in terminal.getvalue()


@pytest.mark.parametrize("method", [rfp.FirstOrder(), rfp.Annealed(), LinearProgram()], ids=lambda method: method.name)
def test_ctrl_c_is_heard_and_ends_the_loop(method, monkeypatch, request):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job ignores it.
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    reports, heard = [], threading.Event()

    def interrupted(watch, text):
        reports.append(text)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return heard.wait(60)

    monkeypatch.setattr(watching.Watch, "allows", interrupted)
    before, matrix = set(threading.enumerate()), np.float32(np.random.default_rng(0).normal(size=(5, 5)))
    with pytest.raises(KeyboardInterrupt):
        rfp.solve(rfp.Bilinear(matrix), SIMPLEX, SIMPLEX, method=method, eps=1e-5, time_limit=200)
    heard.set()
    for thread in set(threading.enumerate()) - before:
        if not thread.daemon:
            thread.join()
    assert len(reports) == 1


@pytest.mark.parametrize(
    "call",
    [
        lambda: rfp.solve(rfp.Bilinear(A), SIMPLEX, SIMPLEX, method=rfp.FirstOrder(), eps=1e-5, time_limit=200),
        lambda: rfp.solve(rfp.Bilinear(A), SIMPLEX, SIMPLEX, method=rfp.Barrier(), eps=1e-5, time_limit=200),
        lambda: rfp.solve(rfp.Bilinear(A), SIMPLEX, BALL, method=rfp.Barrier(), eps=1e-5, time_limit=200),
        lambda: rfp.sample(None, SIMPLEX, 10, time_limit=200),
    ],
    ids=["projected steps", "a matrix", "a curved game", "sample"],
)
def test_where_the_chunks_end_changes_nothing(call, monkeypatch):
    call()
    whole = call()
    monkeypatch.setattr(chunks, "CHUNK", 0)
    call()
    jax.tree.map(np.testing.assert_array_equal, call(), whole)


WITHOUT_CALLBACKS = """
import sys, jax, numpy as np, rfpjax as rfp
from jax._src import callback

def refuse(*_, **__):
    raise AssertionError("a callback needs a CPU back end")

callback.emit_python_callback = refuse
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
A = np.float32(np.random.default_rng(0).uniform(-1, 1, (520, 520)))
solution = rfp.solve_matrix(A, eps=1e-3)
assert solution.converged and (A @ solution.column).max() - (solution.row @ A).min() <= 1e-3
assert abs(rfp.sample(None, rfp.Box(np.zeros(2), 1), 2000, time_limit=200).mean() - 0.5) < 0.03
print(events.count("cache_hits"), events.count("compile_requests_use_cache"))
"""


@pytest.mark.slow
def test_a_watched_solve_needs_no_callback_and_is_kept_in_the_disk_cache(tmp_path):
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    first, second = (
        list(map(int, subprocess.check_output([sys.executable, "-c", WITHOUT_CALLBACKS], env=environment).split()))
        for _ in range(2)
    )
    assert first[0] < first[1] and second[0] == second[1] == first[1]


def test_sample_raises_when_its_time_is_up():
    with pytest.raises(TimeoutError, match="time_limit"):
        rfp.sample(None, SIMPLEX, 10, time_limit=1e-9)
    assert rfp.sample(None, SIMPLEX, 1000 // 100, time_limit=200).sum() == pytest.approx(10)


def test_a_bad_limit_names_its_cause():
    for limit in (0, -1, np.nan, "1 s"):
        with pytest.raises(ValueError, match="positive number of seconds"):
            rfp.maximize(jnp.sum, BALL, time_limit=limit)
    with pytest.raises(ValueError, match="only outside jit"):
        jax.jit(lambda: rfp.minimize(jnp.sum, BALL, time_limit=1))()


def test_compiled_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(programs, "_kept", type(programs._kept)())
    monkeypatch.setattr(programs, "MOST", programs.FEWEST)
    scaled, client = programs.jit(lambda factor, v: factor * v.sum()), jax.devices()[0].client
    before = len(client.live_executables())
    assert [scaled(2, np.ones(size)) for size in range(1, 30)] == list(range(2, 60, 2))
    assert len(client.live_executables()) <= before + programs.FEWEST
