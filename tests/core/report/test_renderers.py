import io
import json
import random
import re
import shutil
import subprocess
import sys
import unicodedata
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import calme
from calme._cli import records
from calme._core.report import numbers
from calme._core.report.summary import Summary
from calme._core.report.table import Document, Table

NAMES = [
    "<script>alert(1)</script>",
    r"\input{x} 5% a_b #1 $x$ ~^&",
    "[a](b) *c* | d `e`",
    "*β₂ ≥ 5 µg/m² \"é\" 'a' --",
]


def everywhere(names):
    """A summary with each of ``names`` in every place that text can stand."""
    tables = [Table(name, ["", name], [["a", "1"], [name, "-1.5"]]) for name in names]
    facts = [("Formula", name) for name in names]
    return Summary(Document(names[0], facts, tables, names))


def columns(line):
    return sum(1 + (unicodedata.east_asian_width(c) == "W") for c in line)


@pytest.fixture(scope="module")
def fit():
    return calme.fit(
        "weight ~ feed + (1 | id) | start",
        calme.datasets.load("dietox"),
        n_boot=20,
    )


def test_text_layout():
    rows = [["Intercept", "212.8", "0.002"], ["labor", "-1.628", "<0.001"]]
    table = Table("Effects", ["", "Estimate", "p"], rows)
    document = Document("Model", [("Formula", "y ~ x"), ("Data", "9")], [table], ["A."])
    assert Summary(document).as_text().splitlines() == [
        "Model",
        "Formula: y ~ x",
        "Data:    9",
        "",
        "Effects",
        "           Estimate       p",
        "---------------------------",
        "Intercept   212.8     0.002",
        "labor        -1.628  <0.001",
        "",
        "Notes",
        "- A.",
    ]


def test_any_table_fits_88_columns_and_keeps_its_numbers():
    rng = random.Random(0)

    def name():
        letters = rng.choice(["abc_", "ab c", "血圧 é"])
        return "".join(rng.choices(letters, k=rng.choice([1, 10, 40, 200])))

    for _ in range(30):
        labels, width = rng.randint(1, 2), rng.randint(1, 12)
        cells = [
            [f"{rng.lognormvariate(0, 5):.4f}" for _ in range(width)] for _ in "ab"
        ]
        rows = [[*(name() for _ in range(labels)), *row] for row in cells]
        table = Table(name(), [name() for _ in rows[0]], rows, labels)
        text = Summary(
            Document(name(), [("Data", name())], [table], [name()])
        ).as_text()
        assert max(map(columns, text.splitlines())) <= 88
        assert {cell for row in cells for cell in row} <= set(text.split())


def test_wide_characters_line_up():
    table = Table("", ["", "n"], [["血圧", "1"], ["pulse", "2"]])
    lines = Summary(Document("", [], [table], [])).as_text().splitlines()
    assert set(map(columns, lines)) == {8}


def test_control_characters_are_spelled_out():
    text = everywhere(["a\x1b[31mb\nc"]).as_text()
    assert "\x1b" not in text
    assert r"a\x1b[31mb c" in text


@pytest.mark.parametrize(
    ("encoding", "shown"), [("ascii", r"\xe9\u03b2"), ("cp1252", r"é\u03b2")]
)
def test_prints_on_a_console_without_unicode(monkeypatch, encoding, shown):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    summary = everywhere(["éβ"])
    print(summary)
    assert shown in console.buffer.getvalue().decode(encoding)
    assert "éβ" in summary.as_text()


def test_html_keeps_names_as_text():
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag = lambda tag, _: tags.add(tag)
    parser.handle_data = lambda text: texts.append(text.strip())
    parser.feed(everywhere(NAMES)._repr_html_())
    assert "script" not in tags
    assert [texts.count(name) for name in NAMES] == [6, 5, 5, 5]


@pytest.mark.parametrize("name", NAMES)
def test_markdown_keeps_names_as_text(name):
    markdown = everywhere([name]).as_markdown()
    assert re.sub(r"\\(.)", r"\1", markdown).count(name) == 6
    live = re.sub(r"\\.", "", markdown)
    assert not set(live) & set("<>[]`$_&~^")
    assert {line.count("|") for line in live.splitlines()} == {0, 3}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_without_packages_and_fits_the_page(tmp_path, fit):
    both = calme.compare({NAMES[1]: fit, "Plain": fit.unadjusted}, intervals=True)
    body = "\n\n".join(s.as_latex() for s in (everywhere(NAMES), fit.summary(), both))
    (tmp_path / "page.tex").write_text(
        f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-draftmode", "page"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout
    assert b"Overfull" not in done.stdout


def test_all_formats_show_the_same_numbers(fit):
    summary = fit.summary()
    forms = [summary.as_text(), summary.as_markdown(), summary.as_latex()]
    forms.append(summary.as_html().partition("</style>")[2])
    found = [re.findall(r"\d+\.\d+", form) for form in forms]
    assert len(found[0]) > 30
    assert found[1:] == found[:1] * 3


def test_csv_cells_are_not_formulas_and_json_has_no_nan():
    table = pd.DataFrame(
        {"term": ["=1+1", "@a", "-x", "x"], "v": [-1, np.nan, 2, np.inf]}
    )
    assert records.as_csv(table).split() == [
        "term,v",
        "'=1+1,-1.0",
        "'@a,",
        "'-x,2.0",
        "x,inf",
    ]
    assert [row["v"] for row in json.loads(records.as_json(table))] == [
        -1,
        None,
        2,
        None,
    ]


@pytest.mark.parametrize(
    ("estimate", "error", "expected"),
    [
        (0.0035123, 0.00041, ["0.003512", "0.000410"]),
        (35123.4, 2210.7, ["35123", "2211"]),
        (1234.5678, 0.0123, ["1234.568", "0.012"]),
        (-0.00001, 2.0, ["0.00", "2.00"]),
        (1.2345e-9, 2e-10, ["1.23e-09", "2.00e-10"]),
        (1000.0, 1e-7, ["1000.0000", "1.0e-07"]),
        (1.5, np.nan, ["1.500", ""]),
    ],
)
def test_digits_follow_the_size_and_the_precision(estimate, error, expected):
    assert numbers.with_error(estimate, error) == expected
