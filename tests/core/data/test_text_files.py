import gzip
import random
import warnings

import numpy as np
import pandas as pd
import pytest

import calme
from calme._cli.main import main

CLEAN = (
    "id,région,dose,cost\n"
    "1,Zürich,0.5,1250.5\n"
    "2,São Paulo,,980\n"
    "3,Nice,12.25,1234567.75\n"
    "4,Nice,-3,7\n"
)
TABLE = pd.DataFrame(
    {
        "id": [1, 2, 3, 4],
        "région": ["Zürich", "São Paulo", "Nice", "Nice"],
        "dose": [0.5, np.nan, 12.25, -3],
        "cost": [1250.5, 980, 1234567.75, 7],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def grouped(text, small, large):
    mark = "," if ";" in text else "."
    return text.replace(f"1250{mark}5", small).replace(f"1234567{mark}75", large)


SPELLINGS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "one cp1252 byte": CLEAN.encode().replace("ü".encode(), b"\xfc"),
    "decomposed accents": CLEAN.replace("é", "e\u0301").replace("ü", "u\u0308"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("São Paulo,", '"São Paulo",NA').replace(",", "   "),
    "decimal commas": EUROPEAN,
    "thousands commas": grouped(CLEAN, '"1,250.5"', '"1,234,567.75"'),
    "thousands points": grouped(EUROPEAN, "1.250,5", "1.234.567,75"),
    "thousands spaces": grouped(EUROPEAN, "1\u00a0250,5", "1 234 567,75"),
    "thousands apostrophes": grouped(CLEAN, "1'250.5", "1\u2019234\u2019567.75"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "title": "Doses, by region\n\n" + CLEAN,
    "title with a comma": "Doses, by region\n" + EUROPEAN,
    "export details": "Exported,2024-01-31,,\nRows,4,,\n,,,\n" + CLEAN,
    "group names": "Patient,,Treatment,\n" + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "footnote": CLEAN + "\nSource: the clinic\n",
    "empty rows": CLEAN.replace("\n3", "\n\n,,,\n  \n3") + ",,,\n\n",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "padding": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "padded quotes": CLEAN.replace("Nice", ' "Nice" '),
    "NA": CLEAN.replace(",,", ",NA,"),
    "error cell": CLEAN.replace(",,", ",#DIV/0!,"),
    "point": CLEAN.replace(",,", ",.,"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_table(write, spelling):
    pd.testing.assert_frame_equal(calme.read_table(write(SPELLINGS[spelling])), TABLE)


@pytest.mark.parametrize("name", calme.datasets.names())
def test_agrees_with_pandas_on_the_bundled_files(write, name):
    table = calme.datasets.load(name)
    read = calme.read_table(write(table.to_csv(index=False)))
    pd.testing.assert_frame_equal(read, table, check_exact=True)


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7"],
        ["1.1", "1.10"],
        ["1_1", "11"],
        ["1E2", "10E1"],
        ["1e2", "100"],
        ["1E2", "1A2"],
        ["-07", "-7"],
        ["9007199254740993", "9007199254740992"],
        ["123456789012345678901234", "123456789012345678901235"],
    ],
)
def test_ids_stay_distinct(write, ids):
    table = calme.read_table(write(f"id,y\n{ids[0]},1\n{ids[1]},2\n,3\n"))
    assert list(map(str, table["id"].dropna())) == ids


def test_a_path_gives_the_same_fit_on_the_same_index(write):
    data = calme.datasets.load("dietox")
    path = write("Pigs\n\n" + data.to_csv(index=False, sep=";", decimal=","))
    from_file, clean = (calme.fit("weight ~ feed + (1 | id)", d) for d in (path, data))
    pd.testing.assert_series_equal(from_file.resid, clean.resid)
    assert from_file.resid.attrs == calme.read_table(path).attrs == {}


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("<0,1", "row 8 of 'data.csv' has the text '<0,1'"),
        ("n.d.", "row 8 of 'data.csv' has the text 'n.d.'"),
        ("0", "infinite in row 8 of 'data.csv'"),
    ],
)
def test_messages_give_the_row_of_the_file(write, capsys, cell, message):
    path = write(f'Title\n\ny;x;note\n1;1,5;"two\nlines"\n\n;2,5;\n3;{cell};\n4;3,5;\n')
    with pytest.raises(calme.DataError, match=message):
        calme.fit("y ~ log(x)", path)
    assert main(["y ~ log(x)", str(path), "--decimal", ","]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [
        ('y,x\n1,"1,234"\n2,987\n', 1234, 1.234),
        ("y;x\n1;1.234\n2;987\n", 1.234, 1234),
        ("y;x\n1;1.234\n2;2,5\n3;3,5\n4;4.5\n", 1.234, 1234),
        ("y\tx\tz\n1.5\t1.234\t2,5\n", 1.234, 1234),
    ],
)
def test_an_ambiguous_number_needs_the_option(write, text, point, comma):
    path = write(text)
    with pytest.raises(calme.DataError, match="row 2 of column 'x'.*decimal="):
        calme.read_table(path)
    assert calme.read_table(path, decimal=".")["x"][0] == point
    assert calme.read_table(path, decimal=",")["x"][0] == comma


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ('y,x\n1.5,"1,234"\n', 1234),
        ("y;x\n1,5;1,234\n", 1.234),
        ("y;x\n1,5;1.234\n", 1234),
        ("y;x\n1;1,234\n2;0,567\n", 1.234),
        ("y,x\n1,1.234\n", 1.234),
        ("y x\n1,5 1,234\n", 1.234),
    ],
)
def test_other_cells_settle_the_decimal_mark(write, text, value):
    assert calme.read_table(write(text))["x"][0] == value


@pytest.mark.parametrize("sep", "\t|, ")
def test_points_that_may_group_thousands_get_a_warning(write, sep):
    path = write("id,kcal\n1,980\n2,1.250\n3,2.100\n".replace(",", sep))
    with pytest.warns(calme.CalmeWarning, match="row 3.*1.250 or 1250.*decimal=','"):
        assert calme.read_table(path)["kcal"].tolist() == [980, 1.25, 2.1]
    assert calme.read_table(path, decimal=",")["kcal"].tolist() == [980, 1250, 2100]
    assert calme.read_table(path, decimal=".")["kcal"].tolist() == [980, 1.25, 2.1]


@pytest.mark.parametrize(
    "text", ["x,y\n1.250,1\n2.100,2\n", "x;y\n1.25e+00;1\n2.10e+00;2\n"]
)
def test_decimals_of_a_fixed_length_raise_no_doubt(write, text):
    assert calme.read_table(write(text))["x"].tolist() == [1.25, 2.1]


@pytest.mark.parametrize("others", [["3.5", "4"], ["2.50", "2.5"], ["007", "<0.1"]])
@pytest.mark.parametrize("code", ["-99", "-99.00", "-9.9e+01", "\u221299", '"-99,0"'])
def test_a_missing_code_matches_by_value(write, code, others):
    if "," in code:
        others = [f'"{cell.replace(".", ",")}"' for cell in others]
    path = write("id,x\n" + "".join(f"1,{cell}\n" for cell in [code, *others]))
    for missing in (-99, "-99", iter([-99.0])):
        gaps = calme.read_table(path, missing=missing)["x"].isna()
        assert gaps.tolist() == [True, False, False]


def test_a_missing_code_does_not_match_a_name(write):
    path = write("id,x\n099,99\n007,7\n")
    assert calme.read_table(path, missing=99).isna().sum().tolist() == [0, 1]
    assert calme.read_table(path, missing="007").isna().sum().tolist() == [1, 0]


@pytest.mark.parametrize("pad", ["", " "])
@pytest.mark.parametrize("sep", ",; ")
def test_quoted_text_is_kept_as_it_is(write, sep, pad):
    notes = [f'say "hi" {sep} then go', 'a "b" \nc', "d\te"]
    cells = [note.replace('"', '""') for note in notes]
    text = "".join(f'1{sep}{pad}"{cell}"{pad}\n' for cell in cells)
    assert calme.read_table(write(f"id{sep}note\n{text}"))["note"].tolist() == notes


def test_quotes_that_r_escaped(write):
    table = calme.read_table(write('"x" "note"\n"1" 2 "a \\"b\\" c"\n"2" 3 "d"\n'))
    assert table["note"].tolist() == ['a "b" c', "d"]


def test_ditto_marks_that_swallow_rows_get_a_warning(write):
    with pytest.warns(calme.CalmeWarning, match="row 3 runs over 3 lines"):
        calme.read_table(write('id,site\n1,north\n2,"\n3,south\n4,"\n'))


def test_words_stay_words(write):
    table = calme.read_table(write("side,town\nInf,São\u00a0Paulo\nSup,São Paulo\n"))
    assert table.to_dict("list") == {"side": ["Inf", "Sup"], "town": ["São Paulo"] * 2}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("a,b\n", "no rows of data"),
        ("1,2\n3,4\n", "header_row=1"),
        ("a,b\n1,2\n3,4,5\n", "row 3 has 3 fields"),
        ("a,b\n1,2,5\n3,4,5\n", "row 2 has 3 fields"),
        ('a,b\n1,2\n3,"x\n5,6\n', "row 3 has a quote"),
        ("<html><table></table></html>", "HTML"),
        (bytes(range(256)) * 4, "not a text file"),
        (b"\x1f\x8b damaged", "Cannot read"),
        pytest.param('a,b\n1,"' + "x" * 200_000 + '"\n', "stray quote", id="huge cell"),
    ],
)
def test_what_is_no_table_is_refused(write, content, message):
    with pytest.raises(calme.DataError, match=message):
        calme.read_table(write(content))


def test_a_short_row_gets_a_warning(write):
    with pytest.warns(calme.CalmeWarning, match="fewer fields.*row 3"):
        table = calme.read_table(write("a,b,c\n1,2,3\n4,5\n"))
    assert table["c"].isna().tolist() == [False, True]


def test_a_guessed_code_page_gets_a_warning(write):
    text = "возраст,город\n31,Москва\n45,Новосибирск\n52,Екатеринбург\n"
    path = write(text.encode("cp1251"))
    with pytest.warns(calme.CalmeWarning, match="read as cp1251"):
        guessed = calme.read_table(path)
    pd.testing.assert_frame_equal(guessed, calme.read_table(path, encoding="cp1251"))
    assert list(guessed) == ["возраст", "город"]


def test_japanese_is_not_taken_for_western_text(write):
    text = "age,drug\n31,アスピリン\n45,インスリン\n52,プラセボ\n"
    with pytest.warns(calme.CalmeWarning, match="read as cp932"):
        table = calme.read_table(write(text.encode("cp932")))
    assert table["drug"].iloc[0] == "アスピリン"


def test_names_may_be_numbers_or_absent(write):
    table = calme.read_table(write(",id,0,7\n1,a,1.5,2\n2,b,n.d.,n.d.\n3,c,2.5,3\n"))
    assert (list(table), len(table)) == (["column_1", "id", "0", "7"], 3)


def test_options(write):
    path = write("a:b\nx:y\nkg:cm\n-99.0:1\n2:unknown\n")
    table = calme.read_table(
        path, sep=":", header_row=2, skip_rows=[3], missing=[-99, "unknown"]
    )
    expected = pd.DataFrame({"x": [np.nan, 2], "y": [1, np.nan]})
    pd.testing.assert_frame_equal(table, expected)


@pytest.mark.parametrize(
    "option",
    [
        {"sheet": 1},
        {"encoding": "klingon"},
        {"encoding": "ascii"},
        {"sep": ", "},
        {"decimal": ";"},
        {"header_row": 0},
        {"header_row": 99},
        {"skip_rows": "two"},
        {"missing": [None]},
        {"missing": {"dose": -3}},
        {"encoding": 8},
        {"encoding": "hex"},
        {"skip_rows": np.array(2.5)},
        {"sheet": ["a"]},
        {"value_labels": False},
    ],
    ids=str,
)
def test_a_bad_option_is_named(write, option):
    with pytest.raises(calme.CalmeError, match=f"{next(iter(option))}="):
        calme.read_table(write(CLEAN), **option)


def test_a_bad_path_is_explained(write):
    path = write(CLEAN)
    with pytest.raises(calme.DataError, match="Did you mean 'data.csv'"):
        calme.read_table(path.with_name("date.csv"))
    with pytest.raises(calme.DataError, match="it is a folder"):
        calme.read_table(path.parent)
    with pytest.raises(calme.DataError, match="only files on this computer"):
        calme.read_table(path.as_uri())


def test_any_bytes_give_a_table_or_a_calme_error(write):
    rng = random.Random(0)
    samples = [s if isinstance(s, bytes) else s.encode() for s in SPELLINGS.values()]
    pieces = [*(bytes([b]) for b in b',;\t\n\r". -e019\0\xff\xc3'), b"1e999", b"9" * 30]
    pieces += [b"NA", b"true", b"Total", b"inf", b"sep=", b""]
    tables = 0
    for _ in range(250):
        content = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 8)):
            at = rng.randrange(len(content) + 1)
            content[at : at + rng.choice([0, 1, 5, 30])] = rng.choice(pieces)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", calme.CalmeWarning)
            try:
                tables += len(calme.read_table(write(bytes(content)))) > 0
            except calme.CalmeError:
                continue
    assert 40 < tables < 250
