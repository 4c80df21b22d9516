import random
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt

import calme

FROM_R = Path(__file__).parents[2] / "reference"
PIGS = calme.datasets.load("dietox").head(120)[["id", "week", "weight", "feed"]]
ROWS = [list(PIGS), *PIGS.astype(object).where(PIGS.notna(), None).to_numpy().tolist()]


def write_xlsx(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("pigs")
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    book.save(path)


WRITERS = {
    "pigs.xlsx": lambda path: PIGS.to_excel(path, index=False),
    "pigs.xls": write_xls,
    "workbook.csv": lambda path: write_xlsx(path, pigs=ROWS),
    "text.xls": lambda path: PIGS.to_csv(path, sep="\t", index=False),
    "pigs.DTA": lambda path: PIGS.to_stata(path, write_index=False),
    "pigs.sav": lambda path: pyreadstat.write_sav(PIGS, path),
    "pigs.zsav": lambda path: pyreadstat.write_sav(PIGS, path, compress=True),
    "pigs.xpt": lambda path: pyreadstat.write_xport(PIGS, path),
    "pigs.parquet": lambda path: PIGS.set_index("id").to_parquet(path),
    "pigs.feather": PIGS.to_feather,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_table(tmp_path, name):
    WRITERS[name](str(tmp_path / name))
    table = calme.read_table(tmp_path / name)
    pd.testing.assert_frame_equal(table.astype(float), PIGS.astype(float))


@pytest.mark.parametrize("name", ["pigs.xlsx", "pigs.DTA", "pigs.sav", "pigs.parquet"])
def test_a_cut_file_gives_a_calme_error(tmp_path, name):
    path, rng = tmp_path / name, random.Random(0)
    WRITERS[name](str(path))
    whole = path.read_bytes()
    for size in [0, *rng.sample(range(len(whole) * 9 // 10), 5)]:
        path.write_bytes(whole[:size])
        with pytest.raises(calme.DataError, match=name):
            calme.read_table(path)


@pytest.mark.parametrize(
    ("name", "library"),
    [("pigs.xlsx", "openpyxl"), ("pigs.sav", "pyreadstat"), ("pigs.xls", "xlrd")],
)
def test_a_missing_library_gives_the_command(tmp_path, monkeypatch, name, library):
    WRITERS[name](str(tmp_path / name))
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(calme.DataError, match=f"pip install {library}$"):
        calme.read_table(tmp_path / name)


def test_finds_the_table_in_a_workbook(tmp_path):
    offset = [
        ["Growth of pigs"],
        [],
        *([None, *row] for row in ROWS),
        [],
        ["From a farm"],
    ]
    path = write_xlsx(tmp_path / "a.xlsx", notes=[["id", "the pig"]], pigs=offset)
    pd.testing.assert_frame_equal(calme.read_table(path), PIGS)


def test_several_sheets_of_data_need_the_option(tmp_path):
    path = write_xlsx(tmp_path / "a.xlsx", first=ROWS[:11], second=ROWS[:21])
    with pytest.raises(calme.DataError, match="'first' and 'second'.*sheet="):
        calme.read_table(path)
    assert [len(calme.read_table(path, sheet=s)) for s in ("second", 1)] == [20, 10]
    with pytest.raises(calme.DataError, match="Did you mean 'second'"):
        calme.read_table(path, sheet="Second")


def test_worksheet_cells_of_mixed_types(tmp_path):
    rows = [["Title"], ["id", "y", "x"], ["007", 1, 1], [7, "2,5", "<0.1"], [8, 3, 2]]
    path = write_xlsx(tmp_path / "a.xlsx", data=rows)
    table = calme.read_table(path)
    assert (table["id"].nunique(), table["y"].tolist()) == (3, [1, 2.5, 3])
    with pytest.raises(calme.DataError, match="row 4 of 'a.xlsx' has the text '<0.1'"):
        calme.fit("y ~ x", path)


def test_labels_make_a_factor_and_declared_codes_are_missing(tmp_path):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(
        pd.DataFrame({"arm": [2, 1, 9, 2], "site": ["a ", "", "b", "b"]}),
        str(path),
        variable_value_labels={"arm": {1: "placebo", 2: "drug", 9: "unknown"}},
        missing_ranges={"arm": [9]},
    )
    table = calme.read_table(path)
    assert list(table["arm"].cat.categories) == ["placebo", "drug"]
    assert table["arm"].cat.codes.tolist() == [1, 0, -1, 1]
    assert table["site"].dropna().tolist() == ["a", "b", "b"]
    codes = calme.read_table(path, value_labels=False)["arm"]
    np.testing.assert_array_equal(codes, [2, 1, np.nan, 2])


def test_a_partly_labelled_variable_stays_numeric(tmp_path):
    path = tmp_path / "a.dta"
    pd.DataFrame({"age": [31, 45, 99]}).to_stata(
        path, write_index=False, value_labels={"age": {99: "refused"}}
    )
    with pytest.warns(calme.CalmeWarning, match="99 = refused.*missing="):
        assert calme.read_table(path)["age"].tolist() == [31, 45, 99]
    np.testing.assert_array_equal(
        calme.read_table(path, missing=99)["age"], [31, 45, np.nan]
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("files_visits.rds", {}),
        ("files_study.RData", {"sheet": "visits"}),
        ("files_visits.txt", {}),
        ("files_visits.csv", {}),
    ],
)
def test_files_that_r_wrote(name, options):
    table = calme.read_table(FROM_R / name, **options)
    assert table["id"].dropna().tolist() == ["007", "7", "7"]
    assert table["arm"].dropna().tolist() == ["placebo", "drug", "drug"]
    assert table["smoker"].dropna().tolist() == [True, False, True]
    np.testing.assert_array_equal(table["weight"] * 2, [123, np.nan, 160.5, 144])
    np.testing.assert_array_equal(table["count"].astype(float), [1, 2, np.nan, 4])
    with pytest.raises(calme.DataError, match="holds dates"):
        calme.fit("weight ~ seen", table)


def test_r_keeps_the_order_of_levels_and_may_hold_several_tables():
    arm = calme.read_table(FROM_R / "files_visits.rds")["arm"]
    assert list(arm.cat.categories) == ["placebo", "drug"]
    with pytest.raises(calme.DataError, match="'visits' and 'sites'.*sheet="):
        calme.read_table(FROM_R / "files_study.RData")
