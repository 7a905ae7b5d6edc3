import csv
import json
import subprocess
import sys

import numpy as np
import openpyxl
import pytest

from rfpjax.cli import main
from rfpjax.io.files import replacing


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        return main(list(map(str, arguments))), *capsys.readouterr()

    return command


def test_the_demo(run, tmp_path):
    code, text, _ = run("demo", "--output", "demo.json", "--plot", "demo.png")
    result = json.loads((tmp_path / "demo.json").read_text())
    assert code == 0 and "27 dimensions" in text and result["lower"] <= -0.0761120 <= result["upper"]
    assert result["worst_case"]["robust"] < result["worst_case"]["non-robust"]
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_a_matrix_in_every_output(run, tmp_path):
    (tmp_path / "game.csv").write_text(",=SUM(A1),007\nup,4,1\ndown,2,3\n")
    code, text, _ = run("matrix", "game.csv", "--output", "out.csv", "--plot", "out.svg")
    assert code == 0 and "row player maximises" in text and "0.250000  up" in text
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row["strategy"] for row in rows] == ["up", "down", "'=SUM(A1)", "'007"] and rows[0]["version"] == "1"
    result = json.loads(run("matrix", "game.csv", "--json", "--minimize")[1])
    assert result["version"] == 1 and result["converged"] and result["maximiser"] == "column"
    assert result["lower"] <= 2.5 <= result["upper"] and result["row"] == pytest.approx([0.25, 0.75])
    assert run("matrix", "game.csv", "--eps", "1e-30")[0] == 1


def test_a_batch_with_a_broken_game(run, tmp_path):
    np.save(tmp_path / "games.npy", [np.eye(2), np.full((2, 2), np.nan)])
    code, text, _ = run("matrix", "games.npy", "--json", "--plot", "values.png")
    result = json.loads(text)
    assert code == 1 and result["value"] == [pytest.approx(0.5), None] and result["status"][1] == "NON_FINITE"


def test_a_match_and_its_draw(run, tmp_path):
    (tmp_path / "ranks.csv").write_text("Student,Lab,Field\nAnn,1,2\nBo,1,2\nCy,1,\n")
    (tmp_path / "places.csv").write_text("Field,1\nLab,2\n")
    arguments = "match", "ranks.csv", "--capacities", "places.csv", "--draw", "--json", "--plot", "lottery.png"
    result = json.loads(run(*arguments)[1])
    assert sorted(result["draw"]) == [0, 0, 1] and result["draw"][2] == 0 and result["margin"] < 1e-9
    assert "Ann  Lab: 1" in run("match", "ranks.csv", "--capacities", "3")[1]


def test_the_output_begins_with_how_the_file_was_read(run, tmp_path):
    rows = ["Wishes", "Email,Name,1st choice,2nd choice", "a@x.org,Ann,Lab,Lab", "b@x.org,Bo,Lab,Zoo"]
    (tmp_path / "form.csv").write_text("\n".join(rows))
    (tmp_path / "places.csv").write_text("Project,Places\nLab,1\nArt,4\nZoo,2\n")
    code, text, notes = run("match", "form.csv", "--capacities", "places.csv")
    opening = dict(line.split(None, 1) for line in text.split("\n\n")[0].splitlines())
    assert code == 0 and opening.pop("layout").startswith("choices") and "nobody chose Art" in notes
    assert opening == {
        "agents": "Ann, Bo (from Name)",
        "items": "Lab, Zoo",
        "places": "Lab: 1, Zoo: 2",
        "ignored": "Email",
        "skipped": "line 1",
    }
    result = json.loads(run("match", "form.csv", "--json", "--names", "Email", "--choices", "3", "--choices", "4")[1])
    assert result["reading"]["ignored_columns"] == ["Name"] and result["reading"]["agents"] == ["a@x.org", "b@x.org"]
    assert "chosen twice" in result["notes"][0] and result["version"] == 1
    assert {"status", "margin", "agents", "items", "probabilities", "lottery"} < set(result)


def test_labels_that_a_spreadsheet_would_convert_stay_text(run, tmp_path):
    converted = ["Mar-1", "1 March", "TRUE", "(1)", "$5", "1 1/2", "5 pm", "1e5", "50%", "#N/A", "2026000000000011"]
    plain = ["Lab", "Room 4", "March", "12", "A1", "E1", "2nd", "$5 to $10", "日本"]
    (tmp_path / "form.csv").write_text("Name,Lab\n" + "".join(f"{name},1\n" for name in converted + plain), "utf-8")
    assert run("match", "form.csv", "--draw", "--output", "out.csv")[0] == 0
    written = [row["agent"] for row in csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())]
    assert written == [f"'{label}" for label in converted] + plain


def test_a_cover_by_columns_names_its_layout(run, tmp_path):
    (tmp_path / "rail.txt").write_text("3 3\n9 3 1 2 3\n4 2 1 3\n4 1 2\n")
    assert run("cover", "rail.txt")[1].startswith("layout  columns")
    result = json.loads(run("cover", "rail.txt", "--json", "--layout", "columns")[1])
    assert (result["cover"], result["cover_cost"], result["reading"]["layout"]) == ([2, 3], 8, "columns")
    assert run("cover", "rail.txt", "--layout", "rows")[0] == 2


def test_a_cover(run, tmp_path):
    (tmp_path / "cover.txt").write_text("3 3\n2 2 2\n2 1 2\n2 2 3\n2 1 3\n")
    result = json.loads(run("cover", "cover.txt", "--json", "--plot", "cover.pdf")[1])
    assert result["lower"] == pytest.approx(3) and result["cover_cost"] == 4 and len(result["cover"]) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["matrix", "absent.csv"], "No such file"),
        (["matrix", "."], "directory"),
        (["matrix", "game.csv", "--eps", "-1"], "eps"),
        (["matrix", "game.csv", "--output", "game.csv"], "already an input"),
        (["matrix", "game.csv", "--output", "nowhere/out.csv"], "folder"),
        (["matrix", "game.csv", "--plot", "out.doc"], ".png"),
        (["match", "game.csv", "--roommates"], "square"),
        (["match", "game.csv", "--capacities", "1,-1,1"], "negative"),
        (["cover", "game.csv"], "line 1"),
    ],
)
def test_bad_input_exits_with_one_message(run, tmp_path, arguments, message):
    (tmp_path / "game.csv").write_text("3,1,2\n2,1,3\n")
    code, out, error = run(*arguments)
    assert code == 2 and not out and message in error and len(error.splitlines()) == 1


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "out.txt").write_text("old")
    with pytest.raises(ValueError, match="cannot be written"), replacing(tmp_path / "out.txt") as draft:
        draft.write_text("half")
        raise OSError("disk full")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_help_loads_neither_jax_nor_numpy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "rfpjax", "--help"], capture_output=True, text=True
    )
    assert "matrix" in result.stdout and "numpy" not in result.stderr and "jaxlib" not in result.stderr


VALUES = {
    "matrix/rrps_bots_derived.csv": 0.3342515788,
    "matrix/soccer.txt": 0.5,
    "matrix/ssf2t_matchups.csv": 5,
    "matrix/pokemon_type_chart.csv": 1.044986177,
    "matrix/fantasy_strike_matchups.csv": 0.5,
    "matrix/llmfao_margins_derived.csv": 0,
    "nfg/2x2const.nfg": 2 / 3,
    "nfg/csg4.nfg": 2,
    "nfg/e07.nfg": 8.8,
    "nfg/oneill.nfg": -0.2,
    "nfg/zero.nfg": 0,
    "setcover/scp41.txt": 429,
    "setcover/scp46.txt": 557.25,
    "setcover/scp61.txt": 133.1396011,
    "setcover/scpe1.txt": 3.47949159,
}


def test_published_files_give_their_reference_answers(run, data):
    for name, value in VALUES.items():
        result = json.loads(run("cover" if "setcover" in name else "matrix", data / name, "--json")[1])
        assert result["converged"] and result["value"] == pytest.approx(value, abs=1e-6), name
    refusals = {
        "nfg/pd.nfg": "constant-sum",
        "nfg/2x2x2.nfg": "3 players",
        "matrix/fantasy_strike_messy.csv": "line 2, column 2",
    }
    for name, message in refusals.items():
        code, _, error = run("matrix", data / name)
        assert code == 2 and message in error
    folder = data / "preferences"
    students = [folder / "wpi/student_preference.csv", "--scores", "--capacities", folder / "wpi/project_capacity.csv"]
    housemates = [folder / "newcomb_ranks.npy", "--roommates", "--index", 7]
    for arguments in [students, housemates, *([path] for path in folder.glob("0*"))]:
        assert json.loads(run("match", *arguments, "--json")[1])["margin"] < 1e-6


def test_the_capacities_come_from_another_sheet(run, tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Wishes"
    for row in [["Name", "1st choice", "2nd choice"], ["Ann", "Lab", "Field"], ["Bo", "Lab", "Field"], ["Cy", "Lab"]]:
        book.active.append(row)
    places = book.create_sheet("Places")
    for row in [["Project", "Places"], ["Lab", 2], ["Field", 1]]:
        places.append(row)
    book.save(tmp_path / "all.xlsx")
    command = "match", "all.xlsx", "--sheet", "Wishes", "--capacities", "all.xlsx"
    code, _, error = run(*command)
    assert code == 2 and "with --capacities-sheet" in error
    code, text, _ = run(*command, "--capacities-sheet", "Places", "--json")
    assert code == 0 and np.sum(json.loads(text)["probabilities"], 0) == pytest.approx([2, 1])
    assert run(*command[:4], "--capacities-sheet", "Places")[0] == 2


def test_a_tree_in_every_output(run, tmp_path):
    (tmp_path / "game.efg").write_text(
        'EFG 2 R "" { "Ann" "Bo" } p "" 1 1 "hide" { "up" "down" } 0 p "" 2 1 "seek" { "l" "r" } 0 '
        't "" 1 "" { 4 -4 } t "" 2 "" { 1 -1 } p "" 2 1 0 t "" 3 "" { 2 -2 } t "" 4 "" { 3 -3 }'
    )
    code, text, _ = run("tree", "game.efg", "--output", "out.csv", "--plot", "out.png")
    assert code == 0 and "Ann maximises" in text and "hide:  up 0.25, down 0.75" in text
    rows = list(csv.DictReader((tmp_path / "out.csv").read_text().splitlines()))
    assert [row["action"] for row in rows] == ["up", "down", "l", "r"] and rows[0]["version"] == "1"
    result = json.loads(run("tree", "game.efg", "--json", "--minimize")[1])
    assert result["version"] == 1 and result["maximiser"] == "Bo" and result["lower"] <= 2.5 <= result["upper"]
    assert result["strategies"][1] == {"seek": pytest.approx({"l": 0.5, "r": 0.5})} and result["gap"] < 1e-8
    assert "rfpjax tree" in run("matrix", "game.efg")[2]
