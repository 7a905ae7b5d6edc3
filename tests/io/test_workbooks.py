import datetime
import zipfile

import openpyxl
import pytest

from rfpjax import io
from tests.io import books

RANKS = [["Student", "Lab", "Field", "Zoo"], ["Ann", 1, None, 2], ["Bo", 1, 2, 3]]


@pytest.fixture
def book(tmp_path):
    def save(rows, change=lambda sheet: None, xml=None):
        """`xml` is a replacement in the sheet, for what openpyxl does not write."""
        made, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
        for row in rows:
            made.active.append(row)
        change(made.active)
        made.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name) for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, part in parts.items():
                archive.writestr(name, part.replace(*xml) if xml and "worksheets" in name else part)
        return path

    return save


def test_a_formula_is_read_by_its_stored_value_and_stops_without_one(book):
    rows, unstored = [[4, 1], ["=A1+3", "=B1+3"], [2, 3]], b"<v />"
    assert io.read_matrix(book(rows, xml=(unstored, b"<v>7</v>"))).values[1].tolist() == [7, 7]
    for xml in (None, (unstored, b"<v>0</v>")):
        with pytest.raises(ValueError, match="formula in A2, B2 has no stored value"):
            io.read_matrix(book(rows, xml=xml))
    empty_text = b'<c r="C2">', b'<c r="C2" t="str">'
    table = io.read_preferences(book([RANKS[0], ["Ann", 1, '=""', 2], RANKS[2]], xml=empty_text))
    assert str(table.values[0].tolist()) == "[1.0, nan, 2.0]"


def test_merged_cells(book):
    def merge(*ranges):
        return lambda sheet: [sheet.merge_cells(cells) for cells in ranges]

    tied = io.read_preferences(book([["Wishes"], *RANKS], merge("A1:D1", "B3:C3")))
    assert tied.values.tolist() == [[1, 1, 2], [1, 2, 3]] and tied.reading.skipped_lines == [1]
    long = io.read_preferences(
        book([["Student", "Project", "Rank"], ["Ann", "Lab", 2], [None, "Zoo", 1]], merge("A2:A3"))
    )
    assert (long.values.tolist(), long.rows) == ([[2, 1]], ["Ann"])


def test_hidden_rows_and_columns_are_read_with_a_note(book):
    def hide(sheet):
        sheet.row_dimensions[3].hidden = sheet.column_dimensions["C"].hidden = True

    with pytest.warns(UserWarning, match="hidden rows.*: 3"), pytest.warns(UserWarning, match="hidden columns.*: 3"):
        assert io.read_preferences(book(RANKS, hide)).rows == ["Ann", "Bo"]


def test_a_hidden_sheet_or_one_of_notes_is_passed_over(book):
    def add(sheet):
        sheet.parent.create_sheet("lists").append([1, 2])
        sheet.parent["lists"].sheet_state = "hidden"
        sheet.parent.create_sheet("Read me", 0).append(["Do not edit."])

    with pytest.warns(UserWarning, match="'Sheet' is read"):
        assert io.read_preferences(book(RANKS, add)).rows == ["Ann", "Bo"]
    assert io.read_matrix(book(RANKS, add), sheet="lists").values.tolist() == [[1, 2]]


def test_long_ids_keep_their_digits_and_names_have_one_form(book):
    rows = [["ID", "1st choice"], [2026000000000011, "Cafe\u0301"], [2.026e15, "Caf\xe9\u200b"]]
    table = io.read_preferences(book(rows))
    assert (table.rows, table.columns) == (["2026000000000011", "2026000000000000"], ["Café"])


def test_an_export_of_microsoft_forms(book):
    when, header = datetime.datetime(2026, 9, 1, 9, 14), ["ID", "Start time", "Completion time", "Email", "Name"]
    rows = [[k + 1, when, when, f"{name}@x.org", name, item] for k, (name, item) in enumerate([("Ann", 7), ("Bo", 4)])]
    table = io.read_preferences(book([[*header, "First choice"], *rows]))
    assert (table.rows, table.columns, table.reading.ignored_columns) == (["Ann", "Bo"], ["7", "4"], header[:4])


@pytest.mark.parametrize("way", ["shared", "prefixed"])
@pytest.mark.parametrize(("limit", "size"), [("cells.MAX_CELLS", 60), ("workbook.MAX_UNPACKED_BYTES", 10)])
def test_a_workbook_over_a_limit_is_refused_before_it_is_loaded(saved, monkeypatch, limit, size, way):
    monkeypatch.setattr(f"rfpjax.io.tables.{limit}", size)
    monkeypatch.setattr("rfpjax.io.tables.sizes.MANY_CELLS", 0)
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(ValueError, match="at most"):
        io.read_matrix(saved(books.written([["1"]] * 10 + [["1"] * 6], way), "book.xlsx"))


def test_only_the_sheet_that_is_read_is_held_to_the_limit(book, monkeypatch):
    def add(sheet):
        sheet.parent.create_sheet("log").append(list(range(30)))

    monkeypatch.setattr("rfpjax.io.tables.cells.MAX_CELLS", 20)
    monkeypatch.setattr("rfpjax.io.tables.sizes.MANY_CELLS", 0)
    assert io.read_preferences(book(RANKS, add), sheet="Sheet").rows == ["Ann", "Bo"]
