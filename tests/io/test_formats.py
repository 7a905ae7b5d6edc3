import numpy as np
import pytest
import scipy.sparse

from rfpjax import io

PAYOFFS = 'NFG 1 R "t" { "a" "b" } { 2 3 }\n1 -1 2 -2 1/2 -1/2 0 0 5 -5 6 -6\n'
OUTCOMES = """NFG 1 R "a \\"quoted\\" title" { "a" "b" }
{ { "up" "down" } { "l" "m" "r" } } "a comment"
{ { "" 1, -1 } { "" 2,-2 } { "x" 0.5 -0.5 } { "" 5, -5 } { "" 6, -6 } }
1 2 3 0 4 5
"""
ORDERS = "# NUMBER ALTERNATIVES: 3\n# NUMBER VOTERS: 3\n# ALTERNATIVE NAME 1: Café\n2: {1, 3}, 2\n1: {},3\n"
COVER = " 2 3\n 4 5\n 6\n 2 1 3\n 1\n 2\n"


def read(tmp_path, text, suffix, encoding="utf-8"):
    path = tmp_path / f"file{suffix}"
    path.write_text(text, encoding, newline="\r\n")
    return {".nfg": io.read_matrix, ".toi": io.read_preferences, ".txt": io.read_cover}[suffix](path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_each_format(tmp_path, encoding):
    plain, named = (read(tmp_path, text, ".nfg", encoding) for text in (PAYOFFS, OUTCOMES))
    assert plain.values.tolist() == named.values.tolist() == [[1, 0.5, 5], [2, 0, 6]] and named.rows == ["up", "down"]
    orders = read(tmp_path, ORDERS, ".toi", encoding)
    np.testing.assert_array_equal(orders.values, [[1, 2, 1], [1, 2, 1], [np.nan, np.nan, 2]])
    assert orders.columns == ["Café", "2", "3"]
    costs, incidence = read(tmp_path, COVER, ".txt", encoding)
    assert costs.tolist() == [4, 5, 6] and incidence.tolist() == [[1, 0, 1], [0, 1, 0]]


@pytest.mark.parametrize(
    ("text", "suffix", "message"),
    [
        (PAYOFFS.replace("6 -6", "6 -5"), ".nfg", "not constant-sum"),
        (PAYOFFS.replace("6 -6", "6 -5").replace("0 0", "-9e6 9e6"), ".nfg", "not constant-sum"),
        (PAYOFFS.replace('"b"', '"b" "c"'), ".nfg", "3 players"),
        (PAYOFFS.replace("6 -6", "6"), ".nfg", "line 2.*the end"),
        (PAYOFFS + "7", ".nfg", "line 3.*'7'"),
        (PAYOFFS.replace("1/2 ", "1/0 "), ".nfg", "'1/0'"),
        (PAYOFFS.replace("2 3 }", "999999 999999 }"), ".nfg", "limits"),
        (OUTCOMES.replace("4 5\n", "4 9\n"), ".nfg", "outcome from 0 to 5"),
        (ORDERS.replace("{},3", "4"), ".toi", "line 5.*no alternative 4"),
        (ORDERS.replace("{},3", "3,3"), ".toi", "twice"),
        (ORDERS.replace("{},3", "{3"), ".toi", "line 5"),
        (ORDERS.replace("1: {},3\n", ""), ".toi", "declares 3 voters"),
        (ORDERS.replace("2: ", "99999999999: "), ".toi", "limits"),
        ("1: 1,2", ".toi", "NUMBER ALTERNATIVES"),
        ("999999 999999", ".txt", "limits"),
        ("2 2\n1 1 1\n1 1 3\n", ".txt", "By columns, line 3.*from 1 to 2 for set 2"),
        ("2 2\n1 1 1\n1 0\n", ".txt", "no set covers element 2"),
        (COVER.replace("6", "six"), ".txt", "line 3.*'six'"),
        (COVER[:-3], ".txt", "cut short"),
        (COVER + "1", ".txt", "follows the last"),
        (COVER.replace("1 3", "0 3"), ".txt", "line 4.*from 1 to 3"),
        (COVER.replace(" 4 5", " -4 5"), ".txt", "not negative"),
    ],
)
def test_a_broken_file_names_its_fault(tmp_path, text, suffix, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text, suffix)


def test_gambit_keeps_backslashes_and_allows_for_rounding(tmp_path):
    text = OUTCOMES.replace('"up"', r'"$\alpha$"').replace("0.5 -0.5", "0.033333 -0.033334")
    assert read(tmp_path, text, ".nfg").rows == [r"$\alpha$", "down"]


def test_a_cover_in_either_layout(saved):
    rng = np.random.default_rng(0)
    costs, incidence = rng.integers(1, 9, 30), (rng.random((12, 30)) < 0.2) | np.eye(12, 30, dtype=bool)

    def lists(table):
        return [" ".join(map(str, [row.sum(), *np.flatnonzero(row) + 1])) for row in table]

    by_rows = io.read_cover(saved("\n".join(["12 30", *map(str, costs), *lists(incidence)])))
    lines = [f"{cost} {line}" for cost, line in zip(costs, lists(incidence.T), strict=True)]
    by_columns = io.read_cover(saved("\n".join(["12 30", *lines])))
    assert by_rows[0].tolist() == by_columns[0].tolist() == costs.tolist() and scipy.sparse.issparse(by_columns[1])
    assert by_rows[1].tolist() == by_columns[1].toarray().tolist() == incidence.tolist()


def test_a_cover_that_fits_both_layouts_is_read_by_rows_with_a_note(saved):
    path = saved("2 2\n5 2\n1 2 2 1 1\n")
    with pytest.warns(UserWarning, match="--layout columns"):
        assert io.read_cover(path)[0].tolist() == [5, 2]
    costs, incidence = io.read_cover(path, layout="columns", sparse=False)
    assert costs.tolist() == [5, 2] and incidence.tolist() == [[1, 1], [1, 0]]
