import io as memory
import pickle

import numpy as np
import openpyxl
import pytest

from rfpjax import io

VALUES = [[0, -1.5, 1], [1.25, 0, -1], [-1, 1200.5, 0.5]]
NAMES = ["Röck", "Paper", "Big Scissors"]
CLEAN = ",Röck,Paper,Big Scissors\nRöck,0,-1.5,1\nPaper,1.25,0,-1\nBig Scissors,-1,1200.5,0.5\n"
BARE = "0,-1.5,1\n1.25,0,-1\n-1,1200.5,0.5\n"
SAVES = {
    "clean": str.encode,
    "mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").replace("1200", "1.200").encode(),
    "declared delimiter": lambda text: ("sep=|\n" + text.replace(",", "|")).encode(),
    "percentages and fractions": lambda text: (
        text.replace("1.25", "125%").replace("-1.5", "−3/2").replace(",0.5", ",½").encode()
    ),
    "grouped digits": lambda text: text.replace("1200.5", '"$1,200.50"').encode(),
    "title": lambda text: ("Payoffs for 2026,,,\n\n" + text).encode(),
    "empty rows and columns": lambda text: "".join(f",{line},,\n,,,\n" for line in text.splitlines()).encode(),
    "aligned": lambda text: text.replace(",", "    ").encode(),
}


@pytest.mark.parametrize("way", SAVES)
def test_every_way_of_saving_gives_the_same_table(saved, way):
    labelled, bare = (io.read_matrix(saved(SAVES[way](text))) for text in (CLEAN, BARE))
    assert labelled.values.tolist() == bare.values.tolist() == VALUES
    assert labelled.rows == labelled.columns == NAMES and bare.rows is bare.columns is None


def test_a_code_page_is_read_with_a_note(saved):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert io.read_matrix(saved(CLEAN.encode("cp1252"))).rows == NAMES
    assert io.read_matrix(saved("Да,1,2\nНет,3,4".encode("cp1251")), encoding="cp1251").rows == ["Да", "Нет"]


@pytest.mark.parametrize(
    ("text", "options", "values", "rows", "columns"),
    [
        ("5", {}, [[5]], None, None),
        ("1,2,3\n4,5,6\n7,8,9", {}, [[1, 2, 3], [4, 5, 6], [7, 8, 9]], None, None),
        ("0,5 1,5\n2,5 3,5", {}, [[0.5, 1.5], [2.5, 3.5]], None, None),
        ("0,15\n-0,58", {}, [[0.15], [-0.58]], None, None),
        ("a,b\n1,2\n3,4", {}, [[1, 2], [3, 4]], None, ["a", "b"]),
        ("u,1,2\nv,3,4", {}, [[1, 2], [3, 4]], ["u", "v"], None),
        ('"a" "b"\n"u" 1 2\n"v" 3 4', {}, [[1, 2], [3, 4]], ["u", "v"], ["a", "b"]),
        (",a,b\n0,1,2\n1,3,4", {}, [[1, 2], [3, 4]], ["0", "1"], ["a", "b"]),
        (",10,20\nu,1,2\nv,3,4", {}, [[1, 2], [3, 4]], ["u", "v"], ["10", "20"]),
        ("x\\y,1,2\n1.0,5,6\n2.0,7,8", {}, [[5, 6], [7, 8]], ["1", "2"], ["1", "2"]),
        (",0,1\n0,5,6\n1,7,8", {"labels": "both"}, [[5, 6], [7, 8]], ["0", "1"], ["0", "1"]),
        ("Elfmeter 2009\n\n\tS\tN\nS\t0,5\t1\nN\t2\t3", {}, [[0.5, 1], [2, 3]], ["S", "N"], ["S", "N"]),
        ("Results for 2009\n\n1 2\n3 4", {}, [[1, 2], [3, 4]], None, None),
        ("Year,2009\n\n,a,b\nu,1,2", {}, [[1, 2]], ["u"], ["a", "b"]),
        ("Plan 1   3   4\nPlan 2   5   1", {}, [[3, 4], [5, 1]], ["Plan 1", "Plan 2"], None),
        (",10,20\nFirst,1,2\nSecond,3,4", {}, [[1, 2], [3, 4]], ["First", "Second"], ["10", "20"]),
        (",a,b,Notes\nu,1,2,ok\nv,3,4,", {}, [[1, 2], [3, 4]], ["u", "v"], ["a", "b"]),
        ("Menge,10,20,30\nu,5,5,5", {"labels": "both"}, [[5, 5, 5]], ["u"], ["10", "20", "30"]),
        ("[[1, -1],\n [-2, 3]]", {}, [[1, -1], [-2, 3]], None, None),
        ("[[ 1.  -1. ]\n [-2.   3.5]]", {}, [[1, -1], [-2, 3.5]], None, None),
        ("Plan,-1,3\nWait,2,0", {}, [[-1, 3], [2, 0]], ["Plan", "Wait"], None),
        ("Stock,Bond\n2,4\n3,1", {}, [[2, 4], [3, 1]], None, ["Stock", "Bond"]),
        ("Payoffs, in euros\nL,R\n6,5\n4,3", {}, [[6, 5], [4, 3]], None, ["L", "R"]),
        ("u,$1,$2\nv,0,$4", {}, [[1, 2], [0, 4]], ["u", "v"], None),
        ("Strategy,#,L,R\nU,1,3,-1\nD,2,0,4", {}, [[3, -1], [0, 4]], ["U", "D"], ["L", "R"]),
        (",Min,Mid,Max\nU,3,-1,2\nD,0,4,1", {}, [[3, -1, 2], [0, 4, 1]], ["U", "D"], ["Min", "Mid", "Max"]),
        ("u,1,2\nv,3,4\nTotal,4,6", {"skip": [3]}, [[1, 2], [3, 4]], ["u", "v"], None),
        ("Bid,10,50\nFold,-40,10", {}, [[10, 50], [-40, 10]], ["Bid", "Fold"], None),
        ("P1;1;2;3\nP2;0,5;1;2", {}, [[1, 2, 3], [0.5, 1, 2]], ["P1", "P2"], None),
        (",Column player\nu,1,2\nv,3,4", {}, [[1, 2], [3, 4]], ["u", "v"], None),
        ("Spring term, final\n\n2,3,4\n4,4,2", {}, [[2, 3, 4], [4, 4, 2]], None, None),
        ("Go left,go right\n1,3,4\n2,4,2", {}, [[3, 4], [4, 2]], ["1", "2"], ["Go left", "go right"]),
        ("Exercise 3\n\n1 -1\n-1 1", {}, [[1, -1], [-1, 1]], None, None),
        ("Spring term, final\n1,2\n3,4", {"labels": "none"}, [[1, 2], [3, 4]], None, None),
        ("Payoffs; in euros\nu,1,2", {}, [[1, 2]], ["u"], None),
        ("Who  Room 4  Lab\nCy Ek  2  1", {}, [[2, 1]], ["Cy Ek"], ["Room 4", "Lab"]),
        ("1,234;2\n3;4", {"decimal": ","}, [[1.234, 2], [3, 4]], None, None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is read as (the header|one number)")
def test_layouts(saved, text, options, values, rows, columns):
    table = io.read_matrix(saved(text), **options)
    assert (table.values.tolist(), table.rows, table.columns) == (values, rows, columns)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("a,b\nc,d", "no numbers"),
        ("1,2\n3,", "line 2, column 2.*blank"),
        ("1,2,3\n4,5\n6,7,8", "line 2 has 2 cells"),
        ("1,2\n3,4,5\n6,7", "line 2, column 3.*outside"),
        ("1,x,3\n4,5,6", "line 1, column 2.*'x'"),
        ("1,2\n3,1e999", "not a finite number"),
        (",0,1\n0,5,6\n1,7,8", "--labels"),
        ("0,1,2\n5,6,7\n7,8,9\n3,1,4", "--labels"),
        ("a,b,c\n1,5,6\n2,7,8\n3,1,2", "--labels"),
        ("Menge,10,20,30\nsmall,5,5,5\nlarge,-2,4,9", "first row.*--labels both"),
        ("Demand,100,250\nsmall,50,50\nlarge,-20,400", "first row.*--labels both"),
        ("Jahr,2024,2026\nsmall,5,5\nlarge,-2,4", "first row.*--labels both"),
        ("Menge,low,high\n10,5,5\n20,-2,4\n30,1,9", "first column.*--labels both"),
        ("alpha 3 1±0.5 4±0.2\nbeta 2 5±0.1 6±0.3", "line 1, column 3"),
        ("1,234;2\n3;4", "--decimal"),
        ("1,5;2.5\n3;4", "one decimal mark"),
        ("u,1,2\nv,3,4\nTotal,4,6", "summary"),
        ("Plan,Sun,Rain,Worst case\nA,10,2,2\nB,4,7,4", "summary"),
        (",Boom,Bust\nProbability,0.6,0.4\nA,12,-3\nB,1,2", "line 2, column 1: 'Probability'"),
        ("Kiasi,10,20,30\nsmall,50,50,50\nlarge,-20,40,90", "first row.*--labels both"),
        ("Spieler,1,2\nA,-6,3\nB,6,1", "first row.*--labels both"),
        ("Mwaka,2024,2025,2026\nA,50,61,70\nB,60,31,20", "first row.*--labels both"),
        ("Mwaka,2024,2025,2026\nsmall,50,61,70\nlarge,60,31,20", "first row.*--labels both"),
        ("Rate,1%,3%\nBonds,5,2\nCash,1,4", "first row.*--labels both"),
        ("Kiasi,Low,High\n$5,3,1\n$8,2,6", "first column.*--labels both"),
        ("Blotto;(2,0);(1,1)\nA;1;-1\nB;0;2", "first row.*--labels both"),
        (",L,R,Row minima\nU,3,-1,-1\nD,0,4,0", "'Row minima' looks like a summary"),
        (",L,R,Min\nU,3,-1,-1\nD,0,4,0\nMax,3,4,0", "'Max' looks like a summary. Give --skip 4"),
        (",L,R\nU,3,-1\nD,0,4\nq,0.4,0.6", "'q' looks like a summary"),
        (",L,R\nP(state),0.4,0.6\nU,3,-1", "looks like a summary. Give --skip 2"),
        ("row,col,payoff\n1,1,1\n1,2,-2\n2,1,0\n2,2,3", "a row for each entry"),
        (
            ",us,,them,won,games\n,a,,a,5,\n,a,,b,3,\n,b,,a,7,\n,b,,b,5,",
            "with us on the rows, them on the columns and won",
        ),
        ("x,us,y,them,won\n,a,,a,5\n,a,,b,3\n,b,,a,7\n,b,,b,5", "a row for each entry"),
        ("Price,9.99,14.99\n9.99,0,120\n14.99,-80,0", "--labels both"),
        (',L,R\nU,"3,-3","-1,1"\nD,"-2,2",1', "row player's"),
        (b"\x89PNG\x00\x01\x02", "not text"),
    ],
)
def test_an_ambiguous_or_broken_table_names_the_place_and_remedy(saved, text, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        io.read_matrix(saved(text), encoding="latin-1")


@pytest.mark.parametrize("text", [',L,R\nU,"3,3","0,5"\nD,"5,0","1,1"', ",L,R\nU,4/6,3/7\nD,5/5,8/2"])
def test_numbers_that_may_be_pairs_of_payoffs_get_a_note(saved, text):
    with pytest.warns(UserWarning, match="pair of payoffs"):
        io.read_matrix(saved(text))


def test_a_first_row_that_only_counts_up_is_data_with_a_note(saved):
    with pytest.warns(UserWarning, match="line 1 is read as data.*--labels both"):
        table = io.read_matrix(saved("Paper,1,2,3\nRock,0,-1,4"))
    assert table.values.tolist() == [[1, 2, 3], [0, -1, 4]] and table.rows == ["Paper", "Rock"]


@pytest.mark.parametrize(
    "text",
    [
        "Spring term, final\n1,2\n3,4",
        "Matching pennies\n1 -1\n-1 1",
        "Payoff Matrix\n1 2\n3 4",
        "Physics,Spring\n\n1,2\n3,4",
        "My title\n1\n2",
        "Matching Pennies\n1 -1\n-1 1",
        "Physics, Spring\n1,2\n3,4",
        "Year,2026\nup,1\ndown,2",
        "up,1.5,2-\ndown,3,4",
    ],
)
def test_a_first_line_that_may_be_a_title_or_a_slip_gets_a_note(saved, text):
    with pytest.warns(UserWarning, match="line 1 is read as"):
        io.read_matrix(saved(text))


@pytest.mark.filterwarnings("error")
def test_a_plain_header_gets_no_note(saved):
    for text in ("Heads,Tails\n1,2", "Heads, Tails\n1, 2", "Heads  Tails\n1  2", "L R\n1 2", ", Heads\nup,1"):
        assert io.read_matrix(saved(text)).columns


def test_a_workbook(tmp_path, saved):
    book = openpyxl.Workbook()
    for row in [["My game"], [], [None, *NAMES], *([name, *row] for name, row in zip(NAMES, VALUES, strict=True))]:
        book.active.append(row)
    book.save(tmp_path / "game.xlsx")
    table = io.read_matrix(tmp_path / "game.xlsx")
    assert (table.values.tolist(), table.rows, table.columns) == (VALUES, NAMES, NAMES)
    book.create_sheet("other").append([1.234, 2])
    book.save(tmp_path / "game.xlsx")
    with pytest.raises(ValueError, match="--sheet"):
        io.read_matrix(tmp_path / "game.xlsx")
    assert io.read_matrix(tmp_path / "game.xlsx", sheet="other").values.tolist() == [[1.234, 2]]
    with pytest.raises(ValueError, match="not a readable"):
        io.read_matrix(saved(CLEAN, "text.xlsx"))


def test_array_files(tmp_path, saved):
    np.savez(tmp_path / "games.npz", first=np.eye(2), second=np.ones((3, 2, 2), int))
    assert io.read_matrix(tmp_path / "games.npz", array="second").values.shape == (3, 2, 2)
    assert io.read_matrix(tmp_path / "games.npz", array="second", index=2).values.shape == (2, 2)
    np.save(tmp_path / "objects.npy", np.array([[None]]))
    header = memory.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    for path, message in [
        (tmp_path / "games.npz", "--array"),
        (tmp_path / "objects.npy", "unpickled"),
        (saved(pickle.dumps([[1]]), "pickle.npy"), "not a NumPy"),
        (saved(header.getvalue(), "huge.npy"), "limit"),
        (tmp_path / "absent.npy", "No such file"),
    ]:
        with pytest.raises(ValueError, match=message):
            io.read_matrix(path)


def test_ranks_scores_roommates_and_capacities(saved):
    ranks = io.read_preferences(saved("Student,1,2,3\nAnn,2,1,\nBo,-,-,-\n"))
    np.testing.assert_array_equal(ranks.values, [[2, 1, np.nan], [np.nan] * 3])
    scores = io.read_preferences(saved("0,0.5\n1,0\n"), scores=True)
    np.testing.assert_array_equal(scores.values, [[np.nan, -0.5], [-1, np.nan]])
    mates = io.read_preferences(saved(",Cy,Ann,Bo\nAnn,2,,1\nBo,1,2,\nCy,,1,2\n"), roommates=True)
    np.testing.assert_array_equal(mates.values, [[np.nan, 1, 2], [2, np.nan, 1], [1, 2, np.nan]])
    for text in ("id,places\n3,7\n1,5\n2,6\n", "5\n6\n7\n", "5,6,7"):
        assert io.read_capacities(saved(text), ranks.columns).tolist() == [5, 6, 7]
    with pytest.raises(ValueError, match="no capacity for 'b'"):
        io.read_capacities(saved("a,1\nc,2\n"), ["a", "b"])
    with pytest.raises(ValueError, match="twice"):
        io.read_preferences(saved(",a,b\nAnn,1,2\nAnn,2,1\n"))


def test_lists_of_choices(saved):
    for text in ("Name,1st choice,2nd choice\nAnn,Room 3,Lab\nBo,Lab,\n", "Name;Choice 1;Choice 2\nAnn;3;1\nBo;1\n"):
        table = io.read_preferences(saved(text))
        np.testing.assert_array_equal(table.values, [[1, 2], [np.nan, 1]])
        assert table.rows == ["Ann", "Bo"] and table.columns in (["Room 3", "Lab"], ["3", "1"])
    mates = io.read_preferences(saved("Name,First choice\nAnn,Bo\nBo,Ann\nCy,Bo\n"), roommates=True)
    assert np.argwhere(mates.values == 1).tolist() == [[0, 1], [1, 0], [2, 1]]


@pytest.mark.parametrize(
    ("line", "count", "head", "read"),
    [
        ("1\n", 10_000_001, "", io.read_matrix),
        ("1,", 10_000_001, "", io.read_matrix),
        ("1,2\n", 200_001, "a," * 2000, io.read_matrix),
        ("1," * 99 + "1\n", 5000, "a," * 2500 + "\n", io.read_matrix),
    ],
    ids=["column", "row", "short rows", "few short rows"],
)
def test_a_table_over_a_limit_is_refused_before_its_cells_are_made(saved, monkeypatch, line, count, head, read):
    monkeypatch.delattr("rfpjax.io.tables.text.Cell")
    with pytest.raises(ValueError, match="at most"):
        read(saved(head + line * count))
