import json
import types

import numpy as np
import pyspiel
import pytest

import rfpjax as rfp
from benchmarks import harness, hlo, plots
from benchmarks.games import jobs
from benchmarks.games.faceted import FacetedGame
from benchmarks.games.matrix import by_linprog
from benchmarks.games.trees import nash_conv
from benchmarks.peers import ellipsoid, ellipsoid_search
from benchmarks.peers.ellipsoid_games import Polytopes, Simplices
from benchmarks.suites import accelerator, applications
from rfpjax.numerics.compat import enable_x64


def verdicts(cases, output):
    return list(map(harness.is_correct, harness.run("s", cases, "float32", output)))


def test_a_case_that_stalls_or_crashes_fails_alone_and_is_tried_again(tmp_path):
    output, poker = tmp_path / "results.jsonl", {"name": "poker", "size": 3, "on": "host"}
    stalled, crashed = harness.Case(accelerator.job, poker, 0), harness.Case(accelerator.job, poker | {"name": "?"})
    assert verdicts([stalled, crashed, stalled._replace(limit=200)], output) == [False, False, True]
    assert [line.get("stopped", "")[:14] for line in harness.load(output)] == ["it passed its ", "its process en", ""]


def test_the_accelerators_table_compares_the_time_for_each_game():
    def line(name, size, on, *records):
        place = {"device": "A card", "cores": 16, "jax": "1", "peak_mib": None}
        return place | {"parameters": {"name": name, "size": size, "on": on}, "records": records}

    table = accelerator.summary(
        [
            line(
                "a",
                1000,
                "accelerator",
                {"first_seconds": 9, "correct": True},
                {"seconds": 2, "seconds_a_game": 0.002, "device_mib": 70},
            ),
            line("b", 1, "accelerator"),
            line("a", 100, "host", {"seconds": 5, "seconds_a_game": 0.05}),
        ]
    )
    assert "A card" in table and "| a | 1,000 | yes | 9 s | 2 s | 70 MiB | 50 s | 25 |" in table
    assert "| b | 1 | stopped |  |  |  |  |  |" in table


def test_the_judge_of_poker_agrees_with_open_spiel_on_poor_play():
    game, job = pyspiel.load_game("kuhn_poker"), jobs.poker(3)
    theirs = rfp.solve_tree(rfp.io.from_open_spiel(game), method=rfp.RegretMatching(8), eps=jobs.FINE)
    strategies = [
        {(int(key[0]), key[1:]): {"b": own[1]} for key, own in player.items()} for player in theirs.strategies
    ]
    verdict = job.judge(types.SimpleNamespace(strategies=strategies, eps=1.0, converged=False, method=""))
    assert verdict["gap_over_eps"] == pytest.approx(nash_conv(game, theirs), abs=1e-6)
    assert verdict["gap_over_eps"] > 0.01 and not verdict["correct"]


COMPILED = """
%fused (p: f32[8]) -> f32[8] {
  %p = f32[8]{0} parameter(0)
  ROOT %n = f32[8]{0} negate(%p)
}
%test (s: (f32[8])) -> pred[] {
  %s = (f32[8]{0}) parameter(0)
  ROOT %t = pred[] fusion(%s), kind=kLoop, calls=%fused
}
%inner (u: (f32[8])) -> (f32[8]) {
  %u = (f32[8]{0}) parameter(0)
  ROOT %lu = (f64[2,4]{1,0}, s32[]) custom-call(%u), custom_call_target="cusolver_getrf_ffi"
}
%outer (v: (f32[8])) -> (f32[8]) {
  %v = (f32[8]{0}) parameter(0)
  ROOT %w = (f32[8]{0}) while(%v), condition=%test, body=%inner, backend_config={"known_trip_count":{"n":"777"}}
}
ENTRY %main (a: f32[8]) -> (f32[8]) {
  %a = f32[8]{0} parameter(0)
  %b = f32[8]{0} fusion(%a), kind=kLoop, calls=%fused
  %c = (f32[8]{0}) tuple(%b)
  ROOT %d = (f32[8]{0}) while(%c), condition=%test, body=%outer
}
"""


def test_the_loops_of_a_compiled_program_are_read():
    assert hlo.loops(COMPILED) == [
        (0, 1, 1, 64, 0, {}),
        (1, None, 1, 33, 0, {}),
        (2, 777, 2, 33 + 32 + 68, 0, {"cusolver_getrf_ffi": 1}),
    ]


def test_an_interrupted_run_resumes_and_a_wrong_answer_fails_it(tmp_path):
    output, case = tmp_path / "results.jsonl", harness.Case(applications.instances, {"size": 5})
    done = {"suite": "s", "case": "instances", "dtype": "float32", "parameters": {"size": 6}, "peak_mib": 1}
    output.write_text(json.dumps(done | {"records": [{"correct": False}]}) + '\n{"suite": "cut sho')
    assert verdicts([case], output) == [True]
    assert verdicts([case._replace(parameters={"size": 6}), case], output) == [False, True]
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
    assert verdicts([case, case], output) == [True, True]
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
