import json

from benchmarks import harness
from benchmarks.suites import applications


def test_an_interrupted_run_resumes_and_a_wrong_answer_fails_it(tmp_path):
    output, case = tmp_path / "results.jsonl", harness.Case(applications.instances, {"size": 5})
    done = {"suite": "s", "case": "instances", "dtype": "float32", "parameters": {"size": 6}, "peak_mib": 1}
    output.write_text(json.dumps(done | {"records": [{"correct": False}]}) + '\n{"suite": "cut sho')
    assert harness.run("s", [case], "float32", output)
    assert not harness.run("s", [case._replace(parameters={"size": 6}), case], "float32", output)
    assert [line.get("version") for line in harness.load(output)] == [None, 1]


def test_a_missing_peer_is_skipped():
    assert harness.peer("rival", lambda: __import__("no_such_solver"))["skipped"] == "no_such_solver is not installed"
