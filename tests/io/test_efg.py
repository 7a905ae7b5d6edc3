import re

import numpy as np
import pytest

import rfpjax as rfp
from benchmarks.games.trees import true_value

GAME = r"""EFG 2 R "A \"toy\" { game }" { "Zoë" "Bo" }
"Two
lines"
c "" 1 "deal" { "high" 1/3 "low" .666667 } 9 "ante" { -1, 1 }
p "" 1 7 "say \"hi\"" { "bet" "" } 0
p "" 2 1 "" { "x" "x" } 0
t "" 1 "win" { 3/2 -3/2 }
t "" 2 "" {2.5e0,-2.5}
t "" 0
p "" 1 3 "a\\b" { "bet" "fold" } 2
p "" 2 1 0
t "" 1
t "" 1 "win" { 1.5 , -1.5 }
t "" 9
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "game.efg").write_bytes(text.encode(encoding))
        return rfp.io.read_efg(tmp_path / "game.efg")

    return read


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", " ", "\t\n\n\u00a0"])
def test_every_feature_of_the_format(read, encoding, end):
    tree = read(GAME.replace("\n", end), encoding)
    assert tree.players == ("Zoë", "Bo") and tree.payoffs.tolist() == [0.5, 1.5, -1, 3, 3, 0.5]
    np.testing.assert_allclose(tree.chances, np.repeat([1 / 3, 2 / 3], 3), atol=1e-6)
    assert [tree.sequence(0, 'say "hi"', "2"), tree.sequence(0, "a\\b", "bet"), tree.sequence(1, "1", "x #2")] == [
        2,
        3,
        2,
    ]
    assert tree.sequences.tolist() == [[1, 1, 2, 3, 3, 4], [1, 2, 0, 1, 2, 0]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"Bo"', '"Bo" "Cy"', "line 1: the game has 3 players"),
        (".666667", "0.66", "line 4: the probabilities of a chance move sum to 0.99333"),
        ('1/3 "low" .666667', '-1/3 "low" 4/3', "line 4: .*negative"),
        ("{2.5e0,-2.5}", "{2.5,-2}", "not constant-sum: the payoffs add to 0 at line 7 and to 0.5 at line"),
        ('p "" 2 1 0', 'p "" 1 7 0', "line 11: .* also reached at line 5.*perfect recall"),
        ('p "" 2 1 0', 'p "" 2 2 0', "line 11: expected the description of information set 2"),
        ('p "" 2 1 0', 'p "" 2 1 "" { "x" } 0', "line 11: information set 1 is described otherwise at line 6"),
        ("1.5 , -1.5", "1 -1", "line 13: outcome 1 is described otherwise at line 7"),
        ("1.5 , -1.5", "1,5 -1,5", "line 13: expected two payoffs"),
        ("1.5 , -1.5", "1/0 1", "line 13: expected two payoffs"),
        ('t "" 0', 't "" 0 "" { 1 -1 }', "line 9: outcome 0"),
        ('t "" 9', "", "line 13: expected a node"),
        ('t "" 9', 't "" 9 t "" 9', "line 14: expected the end"),
        ('p "" 2 1 0', 'p "" 3 1 0', "line 11: expected the player's number"),
        ('{ "x" "x" }', "{ }", "line 6: Bo has no action"),
        ("EFG 2", "NFG 1", "expected EFG"),
    ],
)
def test_a_fault_is_given_with_its_line(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(GAME.replace(old, new))


def test_no_damage_gives_anything_but_a_value_error(read):
    tokens, refused = list(re.finditer(r"\S+", GAME)), 0
    for token in tokens:
        for text in (GAME[: token.start()], GAME[: token.start()] + GAME[token.end() :]):
            try:
                read(text)
            except ValueError:
                refused += 1
    assert refused > 1.5 * len(tokens)


@pytest.mark.parametrize(
    ("name", "value"), [("4cards", 23 / 24), ("centcs6", 1.6), ("e07", 8.8), ("reiley2008", 1 / 3), ("ttt", 0)]
)
def test_gambits_own_games(data, name, value):
    assert true_value(rfp.io.read_efg(data / "efg" / f"{name}.efg")) == pytest.approx(value)


@pytest.mark.parametrize(("name", "message"), [("wichardt2008", "perfect recall"), ("cs", "4 players")])
def test_those_that_are_refused(data, name, message):
    with pytest.raises(ValueError, match=message):
        rfp.io.read_efg(data / "efg" / f"{name}.efg")
