"""Seeded property tests: a table comes back whole, and both ways to read text agree."""

import gzip
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import calme
from calme._core.data import delimited, layout

WORDS = [
    "north",
    "São Paulo",
    "a, b",
    "c; d",
    'the "old" one',
    "two\nlines",
    "Average",
    "x|y",
]


def random_column(rng, rows):
    kinds = [
        lambda: rng.integers(-3, 4, rows),
        lambda: rng.integers(0, 10 ** rng.integers(3, 18), rows),
        lambda: rng.normal(size=rows) * 10.0 ** rng.integers(-8, 9),
        lambda: rng.normal(0, 10.0 ** rng.integers(5), rows).round(rng.integers(1, 4)),
        lambda: rng.choice(WORDS, rows),
        lambda: rng.random(rows) < 0.5,
        lambda: [f"{k:04}" for k in rng.integers(999, size=rows)],
        lambda: [f"S{k}" for k in rng.integers(999, size=rows)],
    ]
    column = pd.Series(kinds[rng.integers(len(kinds))]()).astype(object)
    gaps = rng.random(rows) < rng.choice([0, 0.2])
    return column.mask(gaps & (np.arange(rows) > 0), None)


def random_table(rng):
    rows, names = rng.integers(3, 25), ["dose", "région", "x1", "body mass", "y"]
    columns = {name: random_column(rng, rows) for name in names[: rng.integers(1, 6)]}
    return pd.DataFrame({"id": range(1, rows + 1), **columns}, dtype=object)


def random_text(rng, table):
    """The bytes, and the decimal mark."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    sep, mark, gap = pick(*",;\t| "), pick(*"..,"), pick("", "NA", ".", "#N/A")
    quote_all, pad, group = rng.random(3) < 0.2

    def spell(value):
        text = gap if value is None else str(value)
        if isinstance(value, float):
            text = f"{value:,}" if group else text
            text = text.translate(str.maketrans(".,", ",.")) if mark == "," else text
        if (
            quote_all
            or any(c in text for c in sep + '"\n')
            or (sep == " " and not text)
        ):
            text = '"' + text.replace('"', '""') + '"'
        return f" {text} " if pad else text

    lines = [sep.join(map(spell, row)) for row in [table.columns, *table.to_numpy()]]
    lines.insert(rng.integers(1, len(lines) + 1), pick("", "", sep * 2))
    title, footnote = pick([], [], ["Visits", ""]), pick([], [], ["", "*estimated"])
    text = "\n".join([*title, *lines, *footnote]) + pick("", "\n")
    text = text.replace("\n", pick("\n", "\n", "\r\n", "\r"))
    raw = text.encode(pick("utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"))
    return (gzip.compress(raw) if rng.random() < 0.1 else raw), mark


def cells(table):
    return [
        (name, [None if pd.isna(cell) else cell for cell in column.tolist()])
        for name, column in table.items()
    ]


def test_a_table_in_any_dialect_comes_back_or_is_refused_by_name(write):
    rng, refused = np.random.default_rng(0), []
    for _ in range(200):
        table = random_table(rng)
        raw, mark = random_text(rng, table)
        try:
            read = calme.read_table(write(raw))
        except (calme.DataError, calme.CalmeWarning) as doubt:
            refused.append(str(doubt))
            read = calme.read_table(write(raw), decimal=mark)
        assert cells(read) == cells(table), raw
    assert all("decimal=" in message for message in refused)
    assert len(refused) < 25


@pytest.mark.parametrize("suffix", ["xlsx", "sav", "parquet"])
def test_a_table_in_a_binary_format_comes_back(tmp_path, suffix):
    rng, path = np.random.default_rng(0), tmp_path / f"a.{suffix}"
    for _ in range(12):
        table = random_table(rng).rename(columns={"body mass": "mass"})
        # Excel keeps 15 digits, and SPSS has only floats.
        table = pd.DataFrame(
            {
                name: pd.Series(
                    [
                        float(f"{c:.15g}") if type(c) in (int, float) else c
                        for c in column
                    ]
                )
                for name, column in cells(table)
            }
        )
        if suffix == "xlsx":
            book = openpyxl.Workbook()
            for row in zip(
                *([name, *column] for name, column in cells(table)), strict=True
            ):
                book.active.append(row)
            book.save(path)
        elif suffix == "sav":
            pyreadstat.write_sav(table, str(path))
        else:
            table.to_parquet(path)
        assert cells(calme.read_table(path)) == cells(table)


#: Cells on which pandas and calme might differ, in groups that belong in one column.
AWKWARD = [
    ["1", "-4", "+5", "-0", "007", "-07", " 3", "3 ", "9007199254740993", "1" * 19],
    ["1.1", "1.10", "1.0", "1.00", "2", ".5", "5.", "00.5", "0.1234567890123456789"],
    ["980", "1.250", "12.345", "0.250", "1234.567", "1.25e+02", "1e-05"],
    ["980", "1,250", "1,5", "1,50", "0,125", "1.250", "1.234,5", "1 234"],
    ["100", "1E2", "10E1", "1e2", "1.5E3", "1e400", "1e", "1_0", "1d5", "0x1A"],
    ["1", "inf", "-inf", "INF", "Infinity", "NAN", "-nan", "-99", "-99.00", "\u22123"],
    [
        "true",
        "FALSE",
        "Inf",
        "a",
        "a ",
        "e\u0301",
        "b\u00a0",
        "a\nb",
        '5"',
        "2020-01-05",
    ],
]


def outcome(path, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", calme.CalmeWarning)
        try:
            table = calme.read_table(path, **options)
        except calme.DataError as error:
            return str(error)
    return cells(table), list(map(str, table.dtypes)), [str(w.message) for w in caught]


def test_pandas_and_the_reader_of_untidy_files_agree(write, monkeypatch):
    rng = np.random.default_rng(0)
    for k in range(250):
        sep, end = rng.choice([*",;\t"]), rng.choice(["\n", "\r\n"])
        pools = [[*rng.choice(AWKWARD[g], 2), ""] for g in rng.integers(7, size=3)]
        rows = [
            [*"abc"],
            *([str(rng.choice(pool)) for pool in pools] for _ in range(4)),
        ]
        rows[-1] = rows[-1][: rng.choice([2, 3, 3, 3])]
        quoted = [*sep, '"', "\n"] + [""] * (k % 4 == 0)
        lines = [
            sep.join(
                '"{}"'.format(c.replace('"', '""'))
                if any(q in c for q in quoted)
                else c
                for c in row
            )
            for row in rows
        ]
        path = write(end.join(lines))
        options = rng.choice([{}, {}, {"missing": -99}, {"decimal": ","}])
        with monkeypatch.context() as patch:
            patch.setattr(layout, "_BLOCK", rng.choice([5, 1000]))
            parsed = outcome(path, options)
            patch.setattr(delimited, "survey", lambda *_: None)
            assert parsed == outcome(path, options), lines


@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"quoting": 1}])
def test_a_clean_file_is_not_read_cell_by_cell(write, monkeypatch, options):
    table = calme.datasets.load("dietox")
    path = write(
        "Pigs\r\n" + table.to_csv(index=False, lineterminator="\r\n", **options)
    )
    monkeypatch.delattr("calme._core.data.cells.CellColumn.of")
    pd.testing.assert_frame_equal(calme.read_table(path), table, check_exact=True)


@pytest.mark.parametrize(
    "pattern", ["{:.6f}", "{:.0f}123456789.123", "{:.0f}e-30", "{!r}"]
)
def test_numbers_are_exact_to_the_last_digit(write, pattern):
    numbers = np.random.default_rng(0).uniform(1e3, 1e8, 500).tolist()
    texts = list(map(pattern.format, numbers))
    column = calme.read_table(write("\n".join(["x", *texts])))["x"]
    assert column.tolist() == list(map(float, texts))


def test_a_late_cell_decides_the_type_of_a_long_column(write):
    rows = 150_000  # more than pandas types at once
    text = "a,b,c,d,e,f\n" + "7,1.1,2,,1,1\n" * rows + "007,1.10,<2,x,1.5,true\n"
    table = calme.read_table(write(text))
    assert table.iloc[0].fillna("").tolist() == ["7", "1.1", 2, "", 1.0, 1]
    assert table.iloc[-1].tolist() == ["007", "1.10", "<2", "x", 1.5, "true"]
