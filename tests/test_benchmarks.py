import json

import numpy as np
import pytest

from benchmarks import harness, plots
from benchmarks.games.faceted import FacetedGame
from benchmarks.games.matrix import by_linprog
from benchmarks.peers import ellipsoid, ellipsoid_search
from benchmarks.peers.ellipsoid_games import Polytopes, Simplices
from benchmarks.suites import applications
from rfpjax.numerics.compat import enable_x64


def test_an_interrupted_run_resumes_and_a_wrong_answer_fails_it(tmp_path):
    output, case = tmp_path / "results.jsonl", harness.Case(applications.instances, {"size": 5})
    done = {"suite": "s", "case": "instances", "dtype": "float32", "parameters": {"size": 6}, "peak_mib": 1}
    output.write_text(json.dumps(done | {"records": [{"correct": False}]}) + '\n{"suite": "cut sho')
    assert harness.run("s", [case], "float32", output)
    assert not harness.run("s", [case._replace(parameters={"size": 6}), case], "float32", output)
    assert [line.get("version") for line in harness.load(output)] == [None, 1]


def test_a_missing_peer_is_skipped():
    assert harness.peer("rival", lambda: __import__("no_such_solver"))["skipped"] == "no_such_solver is not installed"


@pytest.mark.parametrize("condition", ["device", "source", "jax"])
def test_a_line_from_another_device_or_other_code_is_measured_again(tmp_path, monkeypatch, condition):
    here = {"device": "cpu", "source": "abc", "jax": "1"}
    monkeypatch.setattr(harness, "conditions", lambda: here)
    monkeypatch.setattr(harness, "_apart", lambda *_: {"records": [{"correct": True}], "peak_mib": 1})
    output, case = tmp_path / "results.jsonl", harness.Case(applications.instances, {})
    old = {"suite": "s", "case": "instances", "dtype": "float32", "parameters": {}, "records": [{"correct": False}]}
    output.write_text(json.dumps(old | here | {condition: "other"}) + "\n")
    assert harness.run("s", [case, case], "float32", output)
    assert [line[condition] for line in harness.load(output)] == ["other", here[condition]]


def test_the_ellipsoid_method_finds_the_value_in_the_steps_that_its_search_reports():
    A = np.random.default_rng(0).uniform(-1, 1, (4, 4))
    with enable_x64():
        arrival = ellipsoid_search.search(Simplices(A), [1e-4], budget=60)[1e-4]
        xs, ys = (np.c_[p, 1 - p.sum(1)] for p in ellipsoid.solve(Simplices(A), arrival.steps, arrival.separation))
    value = -by_linprog(-A)[0]
    assert min(xs.min(), ys.min()) >= 0
    assert np.any(((xs @ A).max(1) <= value + 1e-4) & ((ys @ A.T).min(1) >= value - 1e-4))


@pytest.mark.parametrize("separations", [ellipsoid_search.SEPARATIONS, [ellipsoid.EXACT]], ids=["tests", "facets"])
def test_the_ellipsoid_method_solves_a_game_on_random_facets(separations):
    game = FacetedGame.draw("random facets", 3, 0)
    with ellipsoid_search.on_host():
        problem = Polytopes.of(game)
        arrival = ellipsoid_search.search(problem, [1e-3], 60, separations)[1e-3]
        xs, ys = ellipsoid.solve(problem, arrival.steps, arrival.separation)
    assert min(map(game.true_gap, xs, ys)) <= 1e-3


def test_the_fitted_growth_recovers_a_power_law_and_ignores_runs_that_fell_short():
    rows = [
        {"contestant": "Annealed", "size": size, "gap": gap, "seconds": size**3 / gap**0.25}
        for size in (20, 40)
        for gap in (1e-2, 1e-4)
    ]
    sentences = plots.growth([*rows, rows[1] | {"size": 80, "reached": False}])
    assert {sentence.split()[-1] for sentence in sentences} == {"dimension^3.00", "(1/gap)^0.25"}
