import contextlib
import lzma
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


def write_labelled(path, values, labels, **options):
    write = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_dta
    table = pd.DataFrame({"v": values})
    write(table, str(path), variable_value_labels={"v": labels}, **options)
    return path


@pytest.mark.parametrize("name", ["a.dta", "a.sav"])
def test_codes_that_share_a_label_stay_apart(tmp_path, name):
    labels = {1: "Smith", 2: "Jones", 3: "Smith ", 4: "Lee", 5: "Lee"}
    path = write_labelled(tmp_path / name, [1, 2, 3, 4], labels)
    with pytest.warns(calme.CalmeWarning, match="share a label"):
        column = calme.read_table(path)["v"]
    assert column.tolist() == ["Smith (1)", "Jones", "Smith (3)", "Lee"]


@pytest.mark.parametrize("name", ["a.dta", "a.sav"])
def test_a_blank_label_is_no_label(tmp_path, name):
    path = write_labelled(tmp_path / name, [1, 2, 3], {1: "Never", 2: " ", 3: "Always"})
    with pytest.warns(calme.CalmeWarning, match="only some values"):
        assert calme.read_table(path)["v"].tolist() == [1, 2, 3]


def test_missing_may_name_a_label(tmp_path):
    path = write_labelled(tmp_path / "a.sav", [1, 9], {1: "yes", 9: "refused"})
    column = calme.read_table(path, missing="refused")["v"]
    assert (list(column.cat.categories), column.count()) == (["yes"], 1)


def test_spss_declares_ranges_and_text_as_missing(tmp_path):
    table = pd.DataFrame({"x": [1.0, 97, 99, -1], "s": ["a", "zz", "b", "c"]})
    ranges = {"x": [{"lo": 97, "hi": 99}, -1], "s": ["zz"]}
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), missing_ranges=ranges)
    assert calme.read_table(tmp_path / "a.sav").count().tolist() == [1, 3]


def test_stata_letters_are_missing_even_with_a_label(tmp_path):
    path = write_labelled(
        tmp_path / "a.dta", pd.Series([1, "a", 2], dtype=object),
        {1: "no", 2: "yes", "a": "refused"}, missing_user_values={"v": ["a"]},
    )  # fmt: skip
    assert calme.read_table(path)["v"].cat.codes.tolist() == [0, -1, 1]
    assert calme.read_table(path, value_labels=False)["v"].dtype == np.float64


def test_stata_floats_are_the_numbers_that_were_typed(tmp_path):
    table = pd.DataFrame(
        {"a1c": [5.7, -99.9, 6.1], "id": [1, 2, 2**25]}, dtype="float32"
    )
    table.to_stata(tmp_path / "a.dta", write_index=False)
    table.to_parquet(tmp_path / "a.parquet")
    read = calme.read_table(tmp_path / "a.dta", missing=-99.9)
    np.testing.assert_array_equal(read["a1c"], [5.7, np.nan, 6.1])
    assert read["id"].dtype == np.float32  # so that a model can warn of it
    assert calme.read_table(tmp_path / "a.parquet", missing=-99.9)["a1c"].count() == 2


@pytest.mark.parametrize("name", ["a.sav", "a.dta", "a.xpt"])
def test_na_is_missing_where_the_format_has_no_missing_text(tmp_path, name):
    write = getattr(pyreadstat, "write_" + name[2:].replace("xpt", "xport"))
    write(pd.DataFrame({"s": ["NA", ".", "N/A", "a"], "x": 1.0}), str(tmp_path / name))
    assert calme.read_table(tmp_path / name)["s"].dropna().tolist() == ["a"]


def test_na_may_be_meant(tmp_path):
    path = write_labelled(
        tmp_path / "a.sav", ["NA", "EU"], {"NA": "America", "EU": "Europe"}
    )
    assert calme.read_table(path)["v"].tolist() == ["America", "Europe"]
    path = tmp_path / "a.parquet"
    pd.DataFrame({"country": ["NA", "ZA", None], "l": [[1], [], [2]]}).to_parquet(path)
    with pytest.warns(calme.CalmeWarning, match="kept as a value.*missing='NA'"):
        assert calme.read_table(path)["country"].count() == 2
    assert calme.read_table(path, missing="NA")["country"].count() == 1


def test_text_in_another_encoding_names_the_option(tmp_path):
    path = tmp_path / "a.dta"
    pd.DataFrame({"town": ["MalmXX"]}).to_stata(path, write_index=False, version=118)
    path.write_bytes(path.read_bytes().replace(b"MalmXX", b"Malm\xf6s"))
    with pytest.raises(calme.DataError, match="encoding="):
        calme.read_table(path)
    assert calme.read_table(path, encoding="latin1")["town"][0] == "Malmös"


def test_a_date_out_of_range_does_not_lose_the_file(tmp_path):
    table, path = pd.DataFrame({"seen": [1e15], "x": [2.0]}), tmp_path / "a.sav"
    pyreadstat.write_sav(table, str(path), variable_format={"seen": "DATE11"})
    with pytest.warns(calme.CalmeWarning, match="read as numbers"):
        pd.testing.assert_frame_equal(calme.read_table(path), table)


def test_a_cut_transport_file_gets_a_warning(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(PIGS, str(path))
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.warns(calme.CalmeWarning, match="rows may be lost"):
        calme.read_table(path)


def test_r_columns_of_every_kind():
    table = calme.read_table(FROM_R / "files_kinds.rds", missing=-1)
    assert list(table).count("twice") == 2
    table = table.drop(columns=["twice", "list"])
    np.testing.assert_allclose(
        table.pop("scaled"), np.array([-2, 0, 0, 2]) / (8 / 3) ** 0.5
    )
    assert table.astype(object).where(table.notna(), None).to_dict("list") == {
        "down": [4, 3, 2, 1],
        "text": ["1.5", None, "0.3", "10"],
        "pair.dead": [1, 2, 3, 4],
        "pair.alive": [5, 6, 7, 8],
        "inner.a": [2, 4, 6, 8],
        "named": [1, 2, 3, 4],
        "gap": ["a", "NA", "b", "a"],
        "grade": ["low", "high", None, "low"],
        "town": ["Zürich", "Malmö", None, "Nice"],
        "sex": ["female", "male", "female", None],
        "code": ["blank", "active", "blank", "active"],
        "score": [None, 3, None, 4],
    }
    assert table["grade"].cat.ordered
    assert list(table["sex"].cat.categories) == ["male", "female"]
    codes = calme.read_table(FROM_R / "files_kinds.rds", value_labels=False)
    np.testing.assert_array_equal(codes["sex"], [2, 1, 2, np.nan])


def test_r_objects_that_are_no_tables():
    assert calme.read_table(FROM_R / "files_workspace.RData")["site"].tolist() == [1, 2]
    with pytest.raises(
        calme.DataError, match="no data frame, only 'square' and 'matrix'"
    ):
        calme.read_table(FROM_R / "files_no_table.RData")
    with pytest.raises(calme.DataError, match="fitted models.*save the table alone"):
        calme.read_table(FROM_R / "files_unparsed.RData")


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
def test_a_spoiled_r_file_gives_a_table_or_a_calme_error(tmp_path):
    whole = lzma.decompress((FROM_R / "files_kinds.rds").read_bytes())
    path, rng, tables = tmp_path / "a.rds", random.Random(0), 0
    for _ in range(60):
        content = bytearray(whole)
        content[rng.randrange(len(whole))] ^= 1
        path.write_bytes(content)
        with contextlib.suppress(calme.DataError):
            tables += len(calme.read_table(path)) > 0
    assert 0 < tables < 60
