import datetime
import re
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlwt

import calme

DATA = [["id", "x", "y"], *([k, k / 2, k * k] for k in range(1, 9))]
TEXT_IDS = [["id", "group", "y"], *([f"P{k}", "ab"[k % 2], k] for k in range(30))]
PILOT = [["id", "group", "y", "age"], *([f"Q{k}", "a", k, 30] for k in range(4))]


@pytest.fixture(params=["xlsx", "xls"])
def book(request, tmp_path):
    """Writes sheets. ``merged`` has the first and last row and column, from 1."""
    path = tmp_path / f"book.{request.param}"

    def xlsx(hidden=(), merged=(), **sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows:
                sheet.append(row)
            for top, bottom, left, right in merged:
                sheet.merge_cells(None, top, left, bottom, right)
        workbook.save(path)
        return path

    def xls(hidden=(), merged=(), **sheets):
        workbook = xlwt.Workbook()
        dates = xlwt.easyxf(num_format_str="YYYY-MM-DD")
        for name, rows in sheets.items():
            sheet = workbook.add_sheet(name, cell_overwrite_ok=True)
            sheet.visibility = int(name in hidden)
            for corners in merged:
                sheet.merge(*(corner - 1 for corner in corners))
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    sheet.write(i, j, cell, *[dates] * isinstance(cell, datetime.date))
        workbook.save(path)
        return path

    return {"xlsx": xlsx, "xls": xls}[request.param]


def test_cells_keep_their_types(book):
    seen = datetime.datetime(2024, 1, 31)
    path = book(
        a=[["n", "x", "yes", "seen"], [1, 1.5, True, seen], [2.0, 2, False, seen]]
    )
    table = calme.read_table(path)
    assert [dtype.kind for dtype in table.dtypes] == list("ifbM")
    assert table.iloc[0].tolist() == [1, 1.5, True, seen]


def test_merged_cells_fill_the_rows_that_they_span(book):
    rows = [
        ["Growth"],
        ["id", "Weight"],
        [None, "before", "after"],
        [7, 1.5, 2],
        [None, 2.5, 3],
        [8, 3.5, 4],
        [None, None, None],
        [None, 4.5, 5],
    ]
    merged = [(1, 1, 1, 3), (2, 3, 1, 1), (2, 2, 2, 3), (4, 5, 1, 1), (6, 7, 1, 1)]
    table = calme.read_table(book(a=rows, merged=merged))
    assert list(table) == ["id", "before", "after"]
    assert table["id"].fillna(0).tolist() == [7, 7, 8, 0]


def test_a_longer_sheet_of_the_same_columns_needs_the_option(book):
    with pytest.raises(calme.DataError, match="'data' and 'pilot'.*sheet="):
        calme.read_table(book(data=TEXT_IDS, pilot=PILOT))


@pytest.mark.parametrize(
    "other",
    [[["id", "group", "y"], ["P1", "a", "n.d."]], [r[1:] for r in TEXT_IDS[:4]]],
)
def test_a_lesser_table_gets_a_warning(book, other):
    with pytest.warns(calme.CalmeWarning, match="'pilot' was read, and not 'other'"):
        assert len(calme.read_table(book(other=other, pilot=PILOT))) == 4


def test_notes_and_code_books_are_passed_over(book):
    described = [["name", "width"], ["id", 1], ["group", 8], ["y", 3]]
    path = book(about=[["A study"]], fields=described, data=PILOT, empty=[])
    assert list(calme.read_table(path)) == PILOT[0]
    assert len(calme.read_table(book(about=[["A study"]], data=TEXT_IDS))) == 30


def test_a_hidden_sheet_is_not_read_unasked(book):
    with pytest.warns(calme.CalmeWarning, match="'new' was read, and not 'old'"):
        assert len(calme.read_table(book(new=DATA[:5], old=DATA, hidden=["old"]))) == 4
    with pytest.raises(calme.DataError, match="sheet="):
        calme.read_table(book(new=TEXT_IDS, old=DATA, hidden=["old"]))


def xlsx_of(path, rows, **cells):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    for place, value in cells.items():
        workbook.active[place] = value
    workbook.save(path)
    return path


def test_a_far_cell_does_not_pad_the_table(tmp_path):
    path = xlsx_of(tmp_path / "a.xlsx", DATA, XFD1048576=" ", XFD3="seen")
    table = calme.read_table(path)
    assert (list(table), len(table)) == ([*DATA[0], "column_16384"], 8)


def test_a_sheet_may_claim_too_small_a_size(tmp_path):
    whole, path = xlsx_of(tmp_path / "whole.xlsx", DATA), tmp_path / "a.xlsx"
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(path, "w") as copy:
        for name in source.namelist():
            copy.writestr(
                name, re.sub(b'ref="A1:C9"', b'ref="A1:B2"', source.read(name))
            )
    assert openpyxl.load_workbook(path, read_only=True).active.max_row == 2
    pd.testing.assert_frame_equal(calme.read_table(path), calme.read_table(whole))


def test_errors_and_formulas_without_a_result_are_missing(tmp_path):
    path = xlsx_of(tmp_path / "a.xlsx", DATA, B2="#NULL!", C4="=B4*2", C5="=B5*2")
    with pytest.warns(calme.CalmeWarning, match="2 formulas had no stored result.* C4"):
        assert calme.read_table(path).isna().sum().tolist() == [0, 1, 2]


def test_summaries_under_a_worksheet(book):
    path = book(a=[*DATA, [], ["Mean", 2.25, 25.5], ["SD", 1.5**0.5, 22.4]])
    with pytest.warns(calme.CalmeWarning, match="left out rows 11 to 12"):
        assert calme.read_table(path).to_numpy().tolist() == DATA[1:]
