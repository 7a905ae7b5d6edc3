"""Each case gives the wishes as text: `Ann: Lab Field=Zoo` means that Ann wants Lab, and then either of the others."""

import itertools

import pytest

from rfpjax import io
from tests.io import forms

TWO = "Ann: Lab Zoo; Bo: Zoo Lab"
NUMBERED = "Ann: 12 7; Bo: 7 30"
T1, T2 = "3/4/2026 10:00:00", "3/4/2026 11:00:00"
IMPORTED = ",".join(['"{""ImportId"":""QID1""}"'] * 3)
MICROSOFT = "ID,Start time,Completion time,Email,Name"


def told(table):
    table = table._replace(rows=table.rows or [str(k + 1) for k in range(len(table.values))])
    table = table._replace(columns=table.columns or [str(k + 1) for k in range(table.values.shape[1])])
    lines = []
    for agent, ranks in forms.wishes(table).items():
        levels = itertools.groupby(sorted(ranks, key=ranks.get), ranks.get)
        lines.append(" ".join([f"{agent}:", *("=".join(level) for _, level in levels)]))
    return "; ".join(lines)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "layout", "wishes", "ignored"),
    [
        ("Name,Lab,Zoo\nAnn,1st,2nd\nBo,2nd,1st", "grid", TWO, []),
        (";1. Wish\nAnn;Lab\nBo;Zoo", "choices", "Ann: Lab; Bo: Zoo", []),
        ("Lab,Art,Rank\n1,2,3\n1,3,2", "grid", "1: Lab Art Rank; 2: Lab Rank Art", []),
        ("Art,Rank,Room,Zoo\n1,2,1,2\n1,1,2,3", "grid", "1: Art=Room Rank=Zoo; 2: Art=Rank Room Zoo", []),
        ("Ann,1st,2nd\nBo,2nd,1st", "grid", "Ann: 1 2; Bo: 2 1", []),
        ("Name,Rank them [Lab],Rank them [Zoo]\nAnn,First choice,Second choice\nBo,2,1 (top)", "grid", TWO, []),
        (
            "Name,Rank [Lab],Rank [Zoo],Skill [R],Skill [C]\nAnn,1,2,5,5\nBo,2,1,3,1",
            "grid",
            TWO,
            ["Skill [R]", "Skill [C]"],
        ),
        ("Name,Age,Lab,Zoo,Notes\nAnn,21,1,2,ok\nBo,22,2,1,3", "grid", TWO, ["Age", "Notes"]),
        ("Name,Lab [am],Lab [pm],Zoo\nAnn,1,3,2", "grid", "Ann: Lab [am] Zoo Lab [pm]", []),
        ("Name,Lab rank,Zoo rank\nAnn,2,1", "grid", "Ann: Zoo rank Lab rank", []),
        ("ID,Name,Lab,Zoo\n1,Ann,1,1\n2,Bo,2,1", "grid", "Ann: Lab=Zoo; Bo: Zoo Lab", ["ID"]),
        ("ID,Name,Rank these and explain below\n1,Ann,Lab;Zoo;\n2,Bo,Zoo;Lab;", "list", TWO, ["ID"]),
        ("Name,Yes,No\nAnn,1,2\nBo,2,1", "grid", "Ann: Yes No; Bo: No Yes", []),
        ("Name,Lab,Zoo\nAnn,1,99\nBo,Not interested,1", "grid", "Ann: Lab Zoo; Bo: Zoo", []),
        ("Ann,2,1,99\nBo,1,2,99", "grid", "Ann: 2 1 3; Bo: 1 2 3", []),
        ("Guest,First floor,Second floor\nAnn,2,1", "grid", "Ann: Second floor First floor", []),
        ("Pupil,1,2\nAnn,2,1\nBo,1,2", "grid", "Ann: 2 1; Bo: 1 2", []),
        ("Candidate,Lab,Zoo\n4711,1,2\n4712,2,1", "grid", "4711: Lab Zoo; 4712: Zoo Lab", []),
        ("Ann,2,1\nBo,1,2", "grid", "Ann: 2 1; Bo: 1 2", []),
        ("Name,Rank them - Lab,Rank them - Zoo,Latitude\nAnn,1,2,51.5\nBo,2,1,48.1", "grid", TWO, ["Latitude"]),
        ("Name,Q1_Rank->Lab,Q1_Rank->Zoo\nAnn,1,2\nBo,2,1", "grid", TWO, []),
        ("Name,Rate them (1 = best) [Lab],Rate them (1 = best) [Zoo]\nAnn,1,2\nBo,2,1", "grid", TWO, []),
        (f"Q1,Q2,Q3\nName,1st choice,2nd choice\n{IMPORTED}\nAnn,Lab,Zoo\nBo,Zoo,Lab", "choices", TWO, []),
        (f"StartDate,Q1,Q2\nStart Date,Name,1st choice\n{T1},Ann,Lab", "choices", "Ann: Lab", ["Start Date"]),
        ("Respondent ID,Name,Rank them,\n,,Lab,Zoo\n71,Ann,1,2\n72,Bo,2,1", "grid", TWO, ["Respondent ID"]),
        ("Name,1st,2nd\nOpen-Ended Response,Response,Response\nAnn,Lab,Zoo\nBo,Zoo,Lab", "choices", TWO, []),
        ("Your name,Your child's name,1st choice\nPat,Ann,Lab", "choices", "Ann: Lab", ["Your name"]),
        ("Name - First Name,Name - Last Name,1st choice\nAnn,Li,Lab", "choices", "Ann Li: Lab", []),
        ('Name,1st choice,"If your 1st choice is full, your 2nd choice?"\nAnn,Lab,Zoo\nBo,Zoo,Lab', "choices", TWO, []),
        ("Name,1st choice,2nd choice\nAnn,Lab,Don't mind\nBo,Zoo,Select...", "choices", "Ann: Lab; Bo: Zoo", []),
        ("Name,Ranking\nAnn,Lab -> Zoo\nBo,Zoo -> Lab", "list", TWO, []),
        ("Name,Rank them - best first\nAnn,Lab;Zoo\nBo,Zoo;Lab", "list", TWO, []),
        ("Lab,Zoo,Art\n3,1,2\n3,1,3", "grid", "1: Zoo Art Lab; 2: Zoo Lab=Art", []),
        ("Name,Lab,Language,Zoo\nAnn,1,1,2\nBo,2,3,2", "grid", "Ann: Lab=Language Zoo; Bo: Lab=Zoo Language", []),
        ("Name,Lab,Major,Zoo\nAnn,1,,2\nBo,2,,1", "grid", TWO, []),
        ("Name,Lab,Notes app\nAnn,1,1", "grid", "Ann: Lab=Notes app", []),
        ("Name,How many hours?,Lab,Zoo\nAnn,2,1,2\nBo,1,2,1", "grid", TWO, ["How many hours?"]),
        ("Name;Wish tree;Zoo\nAnn;2,0;1,0", "grid", "Ann: Zoo Wish tree", []),
        ("Spring term, final\nLab,Zoo\n1,2\n2,1", "grid", "1: Lab Zoo; 2: Zoo Lab", []),
        ("Spring term, final\nChoice 1,Choice 2\nLab,Zoo", "choices", "1: Lab Zoo", []),
        ("Lab,Zoo\n1,-\n-,1\n-,1", "grid", "1: Lab; 2: Zoo; 3: Zoo", []),
        ("Agent 1,1,2\nAgent 2,2,1", "grid", "Agent 1: 1 2; Agent 2: 2 1", []),
        ("| Name | Lab | Zoo |\n|---|---|---|\n| Ann | 1 | 2 |\n| Bo | 2 | 1 |", "grid", TWO, []),
        ("Student,Project choice 1,Project choice 2\nAnn,12,7\nBo,7,30", "choices", NUMBERED, []),
        ("Name,1st choice:,2nd choice:\nAnn,12,7.0\nBo,7,30", "choices", NUMBERED, []),
        ("Name,2nd choice,1st choice\nAnn,Zoo,Lab\nBo,Lab,Zoo", "choices", TWO, []),
        ("Name,Pick [1st choice],Pick [2nd choice]\nAnn,Lab,Zoo\nBo,Zoo,No preference", "choices", TWO[:-4], []),
        ("First name,Last name,1st choice\nAnn,Li,Lab\nAnn,Ek,Zoo", "choices", "Ann Li: Lab; Ann Ek: Zoo", []),
        (
            f"Timestamp,Username,Your name,First choice,Why this first choice?,Second choice,Comments\n"
            f"{T1},a@x.org,Ann,Lab,Lab is my first choice,Zoo,\n{T2},b@x.org,Bo,Zoo,fun,Lab,none really",
            "choices",
            TWO,
            ["Timestamp", "Username", "Why this first choice?", "Comments"],
        ),
        (
            f"{MICROSOFT},Name2,Rank the projects\n1,{T1},{T1},anonymous,,Ann,Lab;Zoo;\n"
            f"2,{T2},{T2},anonymous,,Bo,Zoo;Lab;",
            "list",
            TWO,
            MICROSOFT.split(","),
        ),
        ("name\twishes\nAnn\t12,7\nBo\t7,30", "list", NUMBERED, []),
        ("name,preferences\nAnn,12 7\nBo,7 30", "list", NUMBERED, []),
        ('name,ranking\nAnn,"1. Lab\n2. Zoo"\nBo,"Zoo\nLab"', "list", TWO, []),
        ("name;ranking\nAnn;['Lab', 'Zoo']\nBo;['Zoo', 'Lab']", "list", TWO, []),
        ("name,ranking\nAnn,A > B = C\nBo,C", "list", "Ann: A B=C; Bo: C", []),
        (
            'Name,Ranking\nAnn,"Art, craft;Lab;"\nBo,"Lab;Art, craft;"',
            "list",
            "Ann: Art, craft Lab; Bo: Lab Art, craft",
            [],
        ),
        ("Project,Student,Rank\nLab,Ann,1\nZoo,Bo,1\nZoo,Ann,2\nLab,Bo,2", "long", TWO, []),
        ("Project,Student,Rank\nLab,7,1\nZoo,7,2\nZoo,8,1", "long", "7: Lab Zoo; 8: Zoo", []),
        ("Name,Lab,No\nAnn,1,1\nBo,2,1", "grid", "Ann: Lab=No; Bo: No Lab", []),
        ("Name,Language,Lab\nAnn,1,1\nBo,2,1", "grid", "Ann: Language=Lab; Bo: Lab Language", []),
        ("Name,Lab,Zoo,Year\nAnn,3,2,1", "grid", "Ann: Year Zoo Lab", []),
        ("Name,#,Lab,Zoo\nAnn,1,1,2\nBo,2,2,1", "grid", TWO, ["#"]),
        ("Name,Room [A],Room [B]\nAnn,2,1", "grid", "Ann: Room [B] Room [A]", []),
        ("Name,Chess [am],Chess [pm],Zoo\nAnn,1,3,2", "grid", "Ann: Chess [am] Zoo Chess [pm]", []),
        ("Lab,Zoo,Option value\n1,2,3\n1,3,2", "grid", "1: Lab Zoo Option value; 2: Lab Option value Zoo", []),
        (
            "Email,Name,Is it urgent?,Lab,Zoo\na@x.org,Ann,1,1,2\nb@x.org,Bo,2,2,1",
            "grid",
            TWO,
            ["Email", "Is it urgent?"],
        ),
        ("Name,Projects,Projects\nName,Lab,Zoo\nAnn,1,2\nBo,2,1", "grid", TWO, []),
        ("Name,Projects,Projects\n,Lab,Zoo\nAnn,1,2\nBo,2,1", "grid", TWO, []),
        ("Spring term, final\n,Lab\nAnn,1\nBo,1", "grid", "Ann: Lab; Bo: Lab", []),
        ("Spring term, final\nLab,Zoo\n1,-", "grid", "1: Lab", []),
        ("Student,Ranking\n7,2;1\n8,1;2", "list", "7: 2 1; 8: 1 2", []),
        ("agent_id,item_id,rank\n1,1,2\n1,2,1\n2,1,1", "long", "1: 2 1; 2: 1", []),
    ],
)
def test_a_table_with_known_headings_needs_no_flag(saved, text, layout, wishes, ignored):
    table = io.read_preferences(saved(text))
    assert (told(table), table.reading.layout, table.reading.ignored_columns) == (wishes, layout, ignored)


@pytest.mark.parametrize(
    ("text", "flag", "keywords", "wishes"),
    [
        ("Name,Erstwunsch,Zweitwunsch\nAnn,Lab,Zoo\nBo,Zoo,Lab", "--layout choices", {"layout": "choices"}, TWO),
        ("Имя,Первый,Второй\nAnn,12,7\nBo,7,30", "--layout choices", {"choices": "Первый,Второй"}, NUMBERED),
        ("Jina,Chaguo 1,Chaguo 2\nAnn,2,1\nBo,1,2", "--layout choices", {"layout": "choices"}, "Ann: 2 1; Bo: 1 2"),
        ("Name,Prio 1,Prio 2\nAnn,2,1", "--layout choices", {"layout": "choices"}, "Ann: 2 1"),
        ("Name,Choice A,Choice B\nAnn,2,1", "--layout grid", {"layout": "grid"}, "Ann: Choice B Choice A"),
        ("Name,Lab,Zoo\nAnn,1. Wahl,2. Wahl\nBo,2. Wahl,1. Wahl", "--layout grid", {"layout": "grid"}, TWO),
        ("Name;Wünsche\nAnn;12,7\nBo;7,30", "--layout list", {"layout": "list"}, NUMBERED),
        ("Nom,Projet,Rang\nAnn,12,1\nAnn,7,2\nBo,7,1\nBo,30,2", "--layout long", {"layout": "long"}, NUMBERED),
        ("Ann,Lab,Zoo\nBo,Zoo,Lab", "--layout choices", {"layout": "choices"}, TWO),
        ("name,wishes\nAnn,12,7\nBo,7,30", "--layout choices", {"choices": "2-3"}, NUMBERED),
        ("Schüler,1,2\nAnn,2,1", "--labels both", {"labels": "both"}, "Ann: 2 1"),
        ("Mwanafunzi,1,2\nAgent 1,2,1\nAgent 2,1,2", "--labels both", {"labels": "both"}, "Agent 1: 2 1; Agent 2: 1 2"),
        ("Mwanafunzi,1,2\nAnn,Lab,Zoo\nBo,Zoo,Lab", "--labels both", {"labels": "both", "layout": "choices"}, TWO),
        ("Mwanafunzi,1,2\nAnn,12,7\nBo,7,30", "--labels both", {"labels": "both", "layout": "choices"}, NUMBERED),
        (
            "Name,Time,Lab\nAnn,2,5\nBo,4,3",
            "--ranks",
            {"labels": "both", "scores": True},
            "Ann: Lab Time; Bo: Time Lab",
        ),
        ("Schüler,101,102\nAnn,86,16", "--labels both", {"labels": "both", "scores": True}, "Ann: 101 102"),
        ("Mwanafunzi,41,17\nAnn,2,1\nBo,1,2", "--labels both", {"labels": "both"}, "Ann: 17 41; Bo: 41 17"),
        ("Name,2nd,1st,Backup\nAnn,Zoo,Lab,\nBo,Lab,Zoo,Lab", "--choices 3,2 ", {"choices": "3,2"}, TWO),
        ("Name,How keen? [Lab],How keen? [Zoo]\nAnn,5,2\nBo,3,4", "--scores", {"scores": True}, TWO),
        (
            "Name,Rank worst to best [Lab],Rank worst to best [Zoo]\nAnn,2,1\nBo,1,2",
            "'worst to best'",
            {"scores": True},
            TWO,
        ),
        ("Name,Rank from least to most liked\nAnn,Zoo;Lab\nBo,Lab;Zoo", "--scores", {"scores": True}, TWO),
        ("Name,Clubs [Lab],Clubs [Zoo]\nAnn,4,4", "may not be ranks", {"scores": True}, "Ann: Lab=Zoo"),
        ("Name,Kurse (2 = gut) [Lab],Kurse (2 = gut) [Zoo]\nAnn,2,1\nBo,1,2", "--scores", {"scores": True}, TWO),
        ("Name,Paper,Preference\nAnn,Lab,20\nAnn,Zoo,-10", "--scores", {"scores": True}, "Ann: Lab Zoo"),
        ("Name,Lab,Zoo\nAnn,1,2\nBo,2,1\n\nPlaces,2,1", "--skip 5", {"skip": 5}, TWO),
        (
            "Name,Choice1,Choice2\nWho?,Your 1st choice,Your 2nd choice\nAnn,Lab,Zoo\nBo,Zoo,Lab",
            "--skip 2",
            {"skip": "2,9-12"},
            TWO,
        ),
        (
            "Name,Food preferences,Clubs\nAnn,Vegan;,Lab;Zoo;\nBo,Halal;Raw;,Zoo;Lab;",
            "--choices 3",
            {"choices": 3},
            TWO,
        ),
        ("Name,Which is best?,2nd choice\nAnn,Lab,Zoo\nBo,Zoo,Lab", "--choices 2,3", {"choices": "2,3"}, TWO),
        (
            "Name,Club 1,Host 1,Club 2,Host 2\nAnn,Lab,Wu,Zoo,Ek\nBo,Zoo,Ek,Lab,Wu",
            "--choices 2,4",
            {"choices": "2,4"},
            TWO,
        ),
        ("Kandidat,Lab,Zoo\n4711,1,2\n4712,2,1", "--labels both", {"labels": "both"}, "4711: Lab Zoo; 4712: Zoo Lab"),
        (f"Zeit,Jina,Moja,Mbili\n{T1},Ann,2,1", "--choices 3,4", {"choices": "3,4"}, "Ann: 2 1"),
        (f"Zeit,Jina,Lab,Zoo,Maoni\n{T1},Ann,1,2,3\n{T2},Bo,2,1,", "--ranks", {"ranks": "3,4"}, TWO),
        ("Naam,Eerste,Tweede,Derde\nAnn,2,3,1\nBo,1,2,3", "--choices 2-4", {"choices": "2-4"}, "Ann: 2 3 1; Bo: 1 2 3"),
        ("Name,Preferred one,Backup\nAnn,2,1", "--choices 2,3", {"choices": "2,3"}, "Ann: 2 1"),
        (
            "Mail,Schüler,Projekt,Rang,Text\na@x.org,1,2,1,3\na@x.org,1,1,2,3\nb@x.org,2,2,1,3",
            "--layout(?s:.*)--names 2",
            {"layout": "long", "choices": 3, "ranks": 4, "names": 2},
            "1: 2 1; 2: 2",
        ),
        ("Name,Klasse,Lab,Zoo\nAnn,5,1,2\nBo,6,2,1", "--ranks 3,4", {"ranks": "3,4"}, TWO),
        ("Name,Lab,Text,Zoo\nAnn,1,x,2\nBo,2,y,1", "'Text' may be an item", {"ranks": "2,4"}, TWO),
        ("Name,2nd choice,3rd choice\nAnn,Lab,Zoo", "No heading.*first", {"choices": "2,3"}, "Ann: Lab Zoo"),
        ("Name,Matrikel,Lab,Zoo\nAnn,20417,1,2\nBo,20988,2,1", "--ranks 3,4", {"ranks": "3,4"}, TWO),
        ("Name,Lab,Zoo,Gruppe\nAnn,1,2,1\nBo,2,1,1\nCy,1,,3", "--ranks 2,3", {"ranks": [2, 3]}, TWO + "; Cy: Lab"),
        (
            "Vorname,Nachname,1st choice\nAnn,Li,Lab\nBo,Ek,Zoo",
            "--names 1",
            {"names": [1, 2]},
            "Ann Li: Lab; Bo Ek: Zoo",
        ),
        ("Name,First choice,Backup\nAnn,Lab,Zoo\nBo,Zoo,Lab", "add 3 to --choices", {"choices": "2,backup"}, TWO),
        ("Name,Lab 1st choice,Room 1st choice\nAnn,A,B", "--choices 3", {"choices": 3}, "Ann: B"),
        ("Name,Rate [Lab],Rate [Zoo]\nAnn,5,5\nBo,1,2", "--scores", {"scores": True}, "Ann: Lab=Zoo; Bo: Zoo Lab"),
        ("Name,Rank (2 = best) [Lab],Rank (2 = best) [Zoo]\nAnn,2,1\nBo,1,2", "--scores", {"scores": True}, TWO),
        ("Name,Select all your preferences\nAnn,Lab;Zoo;\nBo,Zoo;Lab;", "--layout list", {"layout": "list"}, TWO),
        ("Reviewer,Paper,Score\nAnn,Lab,5\nAnn,Zoo,3", "--scores", {"scores": True}, "Ann: Lab Zoo"),
        ("Name,Ranking\nAnn,Lab/Zoo\nBo,Zoo/Lab", "--separator", {"layout": "list", "separator": "/"}, TWO),
        ('Name,Ranking\nAnn,"A and B, C"\nBo,"A, B"', "--separator", {"separator": ","}, "Ann: A and B C; Bo: A B"),
        ("Name,Lab,Zoo,Art\nAnn,1,2,0\nBo,0,1,0", "--reject-zero", {"reject_zero": True}, "Ann: Lab Zoo; Bo: Zoo"),
        (
            "Name,1st choice\nAnn,Lab\nBo,Lab\nAnn,Zoo",
            "lines 2 and 4. Give --keep-last",
            {"keep_last": True},
            "Bo: Lab; Ann: Zoo",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*later responses")
def test_an_ambiguous_table_stops_and_names_the_flag_that_reads_it(saved, text, flag, keywords, wishes):
    with pytest.raises(ValueError, match=flag):
        io.read_preferences(saved(text))
    assert told(io.read_preferences(saved(text), **keywords)) == wishes


@pytest.mark.parametrize(
    ("text", "keywords", "note", "wishes"),
    [
        ("Name,1st,2nd,3rd\nAnn,Lab,Lab,Zoo", {}, "'Lab' at line 2, column 3", "Ann: Lab Zoo"),
        ("Name,Lab,Zoo,Art\nAnn,1,2,0\nBo,0,1,2", {}, "0 is read as the best", "Ann: Art Lab Zoo; Bo: Lab Zoo Art"),
        ('Name,1st,2nd\nAnn,"Lab, Zoo",\nBo,Zoo,Lab', {}, "as a tie", "Ann: Lab=Zoo; Bo: Zoo Lab"),
        (
            "Name,1st\nAnn,Library\nBo,Library\nCy,Libary",
            {},
            "'Libary' is not",
            "Ann: Library; Bo: Library; Cy: Libary",
        ),
        ("Email,Name,1st\na@x.org,Ann,Lab\na@x.org,Annie,Zoo", {}, "two agents", "Ann: Lab; Annie: Zoo"),
        ("Ann,2,,1\nBo,1,,2", {}, "empty columns: 3", "Ann: 2 1; Bo: 1 2"),
        ("Ann,1,2\nBo,2,1", {}, "line 1 is read as data.*--labels both", "Ann: 1 2; Bo: 2 1"),
        ("Ann,1,2,3\nBo,2,1,3\nCy,3,2,1", {}, "--labels both", "Ann: 1 2 3; Bo: 2 1 3; Cy: 3 2 1"),
        (",1,2\n1,,2\n1,2,", {"roommates": True}, "--labels both", "1: 2 3; 2: 1 3; 3: 1 2"),
        (",1,2\n1,2,3\n1,,2", {}, "--labels both", "1: 2 3; 2: 1 2 3; 3: 1 3"),
        ("Tenant,Studio 1,Studio 2\nAnn,2,1", {}, "--layout choices", "Ann: Studio 2 Studio 1"),
        (",Chumba 1,Chumba 2\nAnn,2,1", {}, "--layout choices", "Ann: Chumba 2 Chumba 1"),
        ("Jina,Chumba 1,Chumba 2\nAnn,1,0", {"accept_zero": True}, "--layout choices", "Ann: Chumba 2 Chumba 1"),
        ("Jina,Lab,Zoo\nA,1,7\nB,1,5\nC,8,1", {}, "--layout choices", "A: Lab Zoo; B: Lab Zoo; C: Zoo Lab"),
        ("Spring, final\n\nLi, Ann\t2\t1\nEk, Bo\t1\t2", {}, "as a title", "Li, Ann: 2 1; Ek, Bo: 1 2"),
        ("Ann,10,20,30\nBo,30,10,20", {}, "read as (data|ranks)", "Ann: 1 2 3; Bo: 2 3 1"),
        ("Nom,Lab,Zoo\nAnn,10,20\nBo,20,10", {}, "read as ranks", TWO),
        ("Name,Hall A,Hall B\nAnn,1,12\nBo,30,7", {}, "--layout choices", "Ann: Hall A Hall B; Bo: Hall B Hall A"),
        ("Name,Lab,Zoo\nAnn,7,12\nBo,30,7", {"labels": "both"}, "--layout choices|may be scores", TWO),
        ("Name,Lab,Zoo\nAnn,1,3\nBo,3,2", {}, "--layout choices", TWO),
        ("Student,Room 1,Room 2\nAnn,5,1\nBo,1,4", {}, "--layout choices", "Ann: Room 2 Room 1; Bo: Room 1 Room 2"),
        ("Schüler,Projekt 1,Projekt 2\nAnn,2,1", {}, "--layout choices", "Ann: Projekt 2 Projekt 1"),
        ("3,1,3\n2,1,1\n3,3,2", {}, "--layout long", "1: 2 1=3; 2: 2=3 1; 3: 3 1=2"),
        ("Spring, final\nLi, Ann;2;1\nEk, Bo;1;2", {}, "as a title", "Li, Ann: 2 1; Ek, Bo: 1 2"),
        ("Spring term, final\nAnn,1\nBo,1", {}, "as the header.*--labels rows", "Ann: final; Bo: final"),
        ("Physics,Year 9,Spring\n\nAnn,1,2", {}, "as the header.*--labels rows", "Ann: Year 9 Spring"),
        ("Physics,Ms Ek,Spring\nKid,Lab,Zoo\nAnn,1,2\nBo,2,1", {}, "line 1 is read as a title", TWO),
        ("Name,Lab,Zoo\nAnn,3,3\nBo,4,2", {}, "may be scores", "Ann: Lab=Zoo; Bo: Zoo Lab"),
        ("Give each club points\nName,Lab,Zoo\nAnn,1,2\nBo,2,1", {}, "may be scores", TWO),
        ("Name,1st\nClass 7A,\nAnn,Lab", {}, "nothing: 'Class 7A' .line 2.*--skip", "Class 7A:; Ann: Lab"),
        ("Student,Rank,Project\nAnn,1,Lab\n,2,Zoo\nBo,1,Zoo\n,2,Lab", {}, "agent's above", TWO),
        ("Ann,12,7\nBo,7,30", {}, "--layout choices|may be scores", "Ann: 2 1; Bo: 1 2"),
        ("Name,Dish 1,Dish 2\nAnn,2,1", {}, "--layout choices", "Ann: Dish 2 Dish 1"),
        ("Project,Ann,Bo\nLab,1,2", {}, "transpose", "Lab: Ann Bo"),
        (f"Timestamp,Name,1st\n{T2},Ann,Lab\n{T1},Ann,Zoo", {"keep_last": True}, "replace line 3", "Ann: Lab"),
        (
            "Name,Choices\na1,A;B\na2,A;C\na3,B;C\na4,B;D\na5,C;D",
            {},
            "ticked boxes",
            "a1: A B; a2: A C; a3: B C; a4: B D; a5: C D",
        ),
    ],
)
def test_what_may_be_a_slip_is_read_with_a_note(saved, text, keywords, note, wishes):
    with pytest.warns(UserWarning, match=note):
        assert told(io.read_preferences(saved(text), **keywords)) == wishes


@pytest.mark.parametrize(
    ("text", "keywords", "message"),
    [
        ("Name,1st,2nd\nAnn,Lab,lab", {}, "letter case"),
        ("Student,Project,Rank\nAnn,Lab,1\nann,Zoo,2", {}, "letter case"),
        ("Name,1st,2nd\nLi, Ann,Lab,Zoo\nBo,Zoo,Lab", {}, "line 2, column 4.*outside"),
        ('Name,1st\nAnn,"Lab\nBo,Zoo\n', {}, "line 2: a quotation mark"),
        ("Name,1st,2nd\nAnn,Lab,Zoo\nName,1st,2nd\nBo,Zoo,Lab", {}, "line 3 is a second header"),
        ("Name,1st\nAnn,Lab\n,Zoo", {}, "line 3, column 1: a name is missing"),
        ("Name,1st\nAnn,#REF!", {}, "spreadsheet's error"),
        ("Name,Lab,Zoo\nAnn,1,2\nBo,2,1\nCy,2,x\nDi,1,2", {"layout": "grid"}, "line 4, column 3"),
        ("Name,Lab,Zoo\nAnn,1,2\nBo,1\nCy,2,1", {}, "line 3 has 2 cells"),
        ("Name,Lab,Zoo\nAnn,1,2\nBo,2,1\nTotal,3,3", {}, "summary"),
        ("Name,Q [Lab],Q [Zoo]\nAnn,Keen,Not so\nBo,Not so,Keen", {}, "ratings in words"),
        ("Vorname,Nachname,1st choice\nAnn,Li,Lab\nBo,Ek,Zoo", {}, "To join columns.*--names 1,2"),
        ("Mwanafunzi,1,2,3\n" + "".join(f"{name},1,,2\n" for name in forms.PEOPLE if "," not in name), {}, "--labels"),
        ("Name,Lab,Zoo\nAnn,x,x\nBo,1,2\nCy,2,1", {}, "line 2, column 2"),
        ("Schüler,Lab,Zoo\nAnn,gut,egal\nBo,1,2\nCy,2,1", {}, "line 2, column 2"),
        ("Name,Alter,Lab,Zoo\nAnn,21,5,2\nBo,22,3,4", {"scores": True}, "'Alter' may be an item"),
        ("Name,Time,Money\nAnn,2,1\nBo,1,1", {}, "'Time' may be an item"),
        ("Name,Time,Money,Fame\nAnn,1,1,2\nBo,3,1,2\nCy,3,2,1", {}, "'Time' may be an item"),
        ("Name,Plan A,Plan B\nAnn,12,7\nBo,7,30", {}, "--layout choices"),
        ("Name,Erstwunsch,Zweitwunsch\nAnn,12,7\nBo,7,30", {"labels": "both"}, "--layout choices"),
        ("Name,1st,2nd\nAnn,2,1", {"labels": "both"}, "--layout grid(?s:.*)--layout choices"),
        ("Lab,Zoo\nZoo,Lab", {"layout": "choices"}, "names items too"),
        ("9296,39,15\n4311,29,12\n7275,39,79", {"scores": True}, "first column.*--labels rows"),
        ("1,5,3\n2,4,4\n3,2,5\n4,1,3\n5,3,3", {"scores": True}, "first column.*--labels rows"),
        ("1,2,3\n14,58,87\n97,3,86", {"scores": True}, "line 1 could be headings"),
        ("Name,Lab,Lab\nAnn,1,2", {}, "'Lab' appears twice"),
        ('Name,Ranking\nAnn,A;B\nBo,"B, A"', {}, "not parted by ';'"),
        ("Email,Name,1st\na@x.org,Ann,Lab\nb@x.org,Ann,Zoo", {"keep_last": True}, "different addresses.*--names 1"),
        ("Name,1st\nAnn,Bob\nBo,Ann", {"roommates": True}, "'Bob' is not one of the agents"),
        ("Name,1st\nAnn,Lab", {"scores": True}, "--scores does not apply"),
        ("Name,Lab,Zoo\nAnn,1st,2nd", {"scores": True}, "--scores does not apply"),
        ("Name,1st\nAnn,Lab", {"names": "Nom"}, "'Nom' does not pick one column.*1 'Name'"),
        ("Name,1st\nAnn,Lab", {"names": 1, "choices": 1}, "different columns"),
        ("Name,1st\nAnn,Lab", {"layout": "long", "choices": 2}, "one in --ranks"),
        ("Name,1st\nAnn,Lab", {"skip": "last"}, "--skip takes the numbers"),
        ("Name,Ranking\nAnn,Lab;Zoo", {"scores": True}, "--scores does not apply"),
        ("Name,1st\nAnn,Lab", {"layout": "wide"}, "layout must be one of"),
    ],
)
def test_a_faulty_table_or_flag_names_its_fault(saved, text, keywords, message):
    with pytest.raises(ValueError, match=message):
        io.read_preferences(saved(text), **keywords)


def test_a_row_of_lists_is_not_taken_for_a_later_header(saved):
    text = "Jina,Miradi,Maoni\nAnn,12 > 7,ok\nBo,7 > 30,3\nCy,7,"
    assert told(io.read_preferences(saved(text), choices=2)) == NUMBERED + "; Cy: 7"


def test_roommates_in_every_layout(saved):
    for text in (
        "Name,First choice,Second choice\nNan,Bo,\nBo,Cy,Nan\nCy,Bo,",
        "Name,Nan,Bo,Cy\nNan,x,1,\nBo,2,x,1\nCy,,1,x",
        "Name,Ranking\nNan,Bo\nBo,Cy;Nan\nCy,Bo",
        "Name,Partner,Rank\nNan,Bo,1\nBo,Cy,1\nBo,Nan,2\nCy,Bo,1",
        "Name,Rank [Cy],Rank [Bo],Rank [Nan]\nNan,,1st,\nBo,1st,,2nd\nCy,,1st,",
    ):
        table = io.read_preferences(saved(text), roommates=True)
        assert told(table) == "Nan: Bo; Bo: Cy Nan; Cy: Bo" and table.rows == table.columns


def test_capacities_go_by_name_and_may_list_what_nobody_chose(saved):
    for text in ("Lab,1\nZoo,2", "Zoo,Lab\n2,1", "Title\nProject,Tutor,Min,Max\nZoo,Li,0,2\nLab,Ek,1,1"):
        assert io.read_capacities(saved(text), ["Lab", "Zoo"]).tolist() == [1, 2]
    with pytest.warns(UserWarning, match="nobody chose Art"):
        assert io.read_capacities(saved("Project,Places\nLab,1\nArt,5\nZoo,2"), ["Zoo", "Lab"]).tolist() == [2, 1]
    for text, message in [("lab,1\nZoo,2", "no capacity for 'Lab'.*'lab'"), ("Lab,1\nZoo,2\nLab,3", "twice")]:
        with pytest.raises(ValueError, match=message):
            io.read_capacities(saved(text), ["Lab", "Zoo"])
