import inspect
import io
import json
import os
import shlex
import subprocess
import sys

import pandas as pd
import pytest

import calme
from calme._cli import flags as _flags
from calme._cli.main import main
from calme._dispatch import MODELS

GLUCOSE = ["glu ~ bp + age | bmi", "diabetes", "--undistorted", "age"]


@pytest.fixture(scope="module")
def glucose():
    return calme.fit(GLUCOSE[0], calme.datasets.load("diabetes"), undistorted="age")


@pytest.fixture
def run(capsys):
    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


def as_csv(run, *arguments):
    status, out, _ = run(*arguments, "--format", "csv")
    assert status == 0
    return pd.read_csv(io.StringIO(out))


@pytest.mark.parametrize("form", ["text", "markdown", "html", "latex"])
def test_prints_the_summary(run, glucose, form):
    expected = getattr(glucose.summary(), f"as_{form}")()
    assert run(*GLUCOSE, "--format", form) == (0, expected + "\n", "")


def test_csv_and_json_hold_the_tidy_table(run, glucose):
    pd.testing.assert_frame_equal(as_csv(run, *GLUCOSE), glucose.tidy())
    rows = json.loads(run(*GLUCOSE, "--format", "json")[1])
    assert rows == glucose.tidy().to_dict("records")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--bins 6 --min-bin 30", {"bins": 6, "min_bin": 30}),
        ("--bins 15,25,30,45", {"bins": [15, 25, 30, 45]}),
        ("--undistorted age,bp", {"undistorted": ["age", "bp"]}),
        ("--undistorted age --undistorted bp", {"undistorted": ["age", "bp"]}),
        (
            "--method direct --bandwidth 2.5 --n-boot 20 --seed 3",
            {"method": "direct", "bandwidth": 2.5, "n_boot": 20, "seed": 3},
        ),
    ],
)
def test_flags_are_the_options(run, flags, options):
    fit = calme.fit(GLUCOSE[0], calme.datasets.load("diabetes"), **options)
    pd.testing.assert_frame_equal(as_csv(run, *GLUCOSE[:2], *flags.split()), fit.tidy())


def test_a_switch_can_be_turned_off(run):
    out = run("weight ~ week + (1 | id)", "dietox", "--no-reml")[1]
    assert " ML; log-likelihood" in out


@pytest.mark.parametrize("model", MODELS.values())
def test_every_option_has_a_flag(model):
    parameters = inspect.signature(model).parameters.values()
    options = {p.name for p in parameters if p.kind is p.KEYWORD_ONLY}
    assert options <= {name for flags in _flags.MODEL_FLAGS.values() for name in flags}


def test_help_has_a_working_example_of_each_model(run, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    examples = capsys.readouterr().out.partition("examples:")[2]
    lines = examples.replace("\\\n", "").strip().splitlines()
    assert [line.split()[-1] for line in lines[::2]] == [f"({m})" for m in MODELS]
    results = [run(*shlex.split(line)[1:], "--n-boot", 20) for line in lines[1::2]]
    assert [(status, err) for status, _, err in results] == [(0, "")] * len(MODELS)
    assert len({out.splitlines()[0] for _, out, _ in results}) == len(MODELS)


def test_reader_flags_serve_both_files(run, tmp_path):
    visits = calme.simulate.joint(100, family="gaussian")
    subjects = visits.drop_duplicates("id")[["id", "y"]]
    for name, table in {"a.txt": subjects, "b.txt": visits.drop(columns="y")}.items():
        table.to_csv(tmp_path / name, index=False, sep=":")
    part = "w ~ time | id"
    flags = ["--longitudinal", part, "--long-data", tmp_path / "b.txt", "--sep", ":"]
    pd.testing.assert_frame_equal(
        as_csv(run, "y ~ 1", tmp_path / "a.txt", *flags),
        calme.fit("y ~ 1", visits, longitudinal=part).tidy(),
    )


def test_an_ambiguous_file_names_the_flag(run, tmp_path):
    (tmp_path / "a.csv").write_text("y;x\n1;1.234\n2;987\n")
    assert "Pass --decimal '.' for" in run("y ~ x", tmp_path / "a.csv")[2]


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "required: FORMULA, DATA"),
        ("glu ~ bp diabetes", 2, "between double quotes"),
        ("glu~bp diabetes --minbin 3", 2, "Did you mean '--min-bin'?"),
        ("glu~bp diabetes --seed one", 2, "--seed"),
        ("glu~bp diabetes --format pdf", 2, "invalid choice"),
        ("glu~bq diabetes", 1, "no column 'bq'"),
        ("'glu ~\n bp |' diabetes", 1, "Nothing follows"),
        ("glu~bp diabetis", 1, "Did you mean 'diabetes'?"),
        ("glu~bp absent.csv", 1, "absent.csv"),
        ("glu~bp|bmi diabetes --min-bin 0", 1, "--min-bin must be"),
        ("glu~bp diabetes --no-reml", 1, "--reml does not apply"),
        ("glu~bp diabetes --plot figure.docx", 1, "--plot needs"),
        ("glu~bp diabetes --plot absent/figure.png", 1, "no folder 'absent'"),
    ],
)
def test_bad_input_gives_one_line(run, line, status, message):
    code, out, err = run(*shlex.split(line))
    assert (code, out) == (status, "")
    assert err.startswith("calme: error: ")
    assert err.count("\n") == 1
    assert message in err


def test_a_warning_is_one_line_and_leaves_the_output_clean(run):
    status, out, err = run("glu ~ bp + sex | bmi", "diabetes", "--format", "json")
    assert (status, len(json.loads(out))) == (0, 3)
    assert err.startswith("calme: warning: 'sex' takes only two values")
    assert err.count("\n") == 1


def test_an_accented_formula_under_an_ascii_locale(run, tmp_path):
    (tmp_path / "a.csv").write_text("y,âge\n1,2\n3,3\n4,7\n", encoding="utf-8")
    formula = "y ~ âge".encode().decode("ascii", "surrogateescape")
    assert as_csv(run, formula, tmp_path / "a.csv")["term"][1] == "âge"


def test_saves_the_figure(run, tmp_path):
    assert run(*GLUCOSE, "--plot", tmp_path / "fit.png")[0] == 0
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_runs_as_a_module_on_a_console_without_unicode(tmp_path):
    path = tmp_path / "data.csv"
    calme.datasets.load("diabetes")[["glu", "bp"]].set_axis(
        ["glu", "血圧"], axis="columns"
    ).to_csv(path, index=False)
    done = subprocess.run(
        [sys.executable, "-m", "calme", "glu ~ .", path],
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
        capture_output=True,
        check=True,
    )
    assert rb"\u8840\u5727" in done.stdout


def test_the_tests_of_terms_follow_the_summary_or_replace_the_table(run):
    formula = "weight ~ cu * week + (week | id)"
    fit = calme.fit(formula, calme.datasets.load("dietox"))
    table = as_csv(run, formula, "dietox", "--anova").set_index("term")
    pd.testing.assert_frame_equal(table, fit.anova(), check_index_type=False)
    out = run(formula, "dietox", "--anova")[1]
    assert out.startswith(fit.summary().as_text())
    assert out.splitlines()[-1].split()[:3] == [
        "cu:week",
        f"{table.statistic.iloc[-1]:.2f}",
        "2",
    ]


def test_ratios(run):
    model = ["infection ~ age", "indonesia", "--family", "binomial", "--exponentiate"]
    fit = calme.fit(model[0], calme.datasets.load("indonesia"), family="binomial")
    pd.testing.assert_frame_equal(as_csv(run, *model), fit.tidy(exponentiate=True))
    assert run(*model)[1].count("Odds ratios") == 1
    assert "Geometric" in run("log(glu) ~ bp", "diabetes", "--exponentiate")[1]
    status, _, err = run(*GLUCOSE, "--exponentiate")
    assert (status, "--exponentiate gives ratios" in err) == (1, True)
    assert run(*model, "--anova", "--format", "csv")[0] == 2


def test_a_subset_is_the_fit_to_those_rows(run):
    rows = calme.datasets.load("diabetes").query("age > 40 and sex == 1")
    table = as_csv(run, "glu ~ bp", "diabetes", "--subset", "age > 40 and sex == 1")
    pd.testing.assert_frame_equal(table, calme.lm("glu ~ bp", rows).tidy())


@pytest.mark.parametrize(
    ("test", "message"),
    [
        ("aged > 40", "'aged' is not defined"),
        ("age >", "Cannot read --subset"),
        ("sex = 1", "true or false for each row"),
        ("age", "true or false for each row"),
        ("age > 400", "No row passes"),
    ],
)
def test_a_wrong_subset_is_refused(run, test, message):
    status, _, error = run("glu ~ bp", "diabetes", "--subset", test)
    assert status == 1
    assert message in error
