"""Every cell of the table of corrections and outcomes, as a user reaches it."""

import io
import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme
from calme import results
from calme._cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore::calme.CalmeWarning")

BINARY, MIXED = {"family": "binomial"}, {"random": "~ 1 | id"}
VARYING, MARKER = {"time": "t", "group": "id"}, {"longitudinal": "w ~ t | id"}
#: name -> (formula, options, the class of its fit)
CELLS = {
    "lm": ("y ~ x", {}, "LinearFit"),
    "glm": ("b ~ x", BINARY, "GlmFit"),
    "cox": ("Surv(time, event) ~ x", {}, "CoxFit"),
    "lme": ("y ~ x", MIXED, "MixedFit"),
    "gplmm": ("b ~ x + s(t)", BINARY | MIXED, "PartiallyLinearFit"),
    "vcm": ("y ~ x", VARYING, "VaryingFit"),
    "lm by bins": ("y ~ x | u", {}, "AdjustedLinearFit"),
    "lm by spline": ("y ~ x | u + v", {}, "RestoredLinearFit"),
    "glm by spline": ("b ~ x | u + v", BINARY, "AdjustedGlmFit"),
    "cox by spline": ("Surv(time, event) ~ x | u + v", {}, "AdjustedCoxFit"),
    "lme by bins": ("y ~ x | u", MIXED, "AdjustedMixedFit"),
    "lme by spline": ("y ~ x | u + v", MIXED, "RestoredMixedFit"),
    "gplmm by spline": (
        "b ~ x + s(t) | u + v",
        BINARY | MIXED,
        "RestoredPartiallyLinearFit",
    ),
    "vcm adjusted": ("y ~ x | u", VARYING, "AdjustedVaryingFit"),
    "lm me": ("y ~ me(x1, x2)", {}, "CalibratedLinearFit"),
    "glm me": ("b ~ me(x1, sd=0.3)", BINARY, "CalibratedGlmFit"),
    "cox me": ("Surv(time, event) ~ me(x1, x2)", {}, "CalibratedCoxFit"),
    "gplmm me": ("b ~ me(x1, x2)", BINARY | MIXED, "PartiallyLinearFit"),
    "joint linear": ("score ~ u", MARKER, "JointGlmFit"),
    "joint binary": ("event ~ u", BINARY | MARKER, "JointGlmFit"),
    "joint_cox": ("Surv(end, event) ~ u", MARKER, "JointCoxFit"),
}


@pytest.fixture(scope="module")
def study():
    rng, subjects, visits = np.random.default_rng(0), 150, 5
    own = np.repeat(np.arange(subjects), visits)
    rows, t = len(own), np.tile(np.arange(float(visits)), subjects)
    level, slope, effect, u = rng.normal(size=(4, subjects))
    x = rng.normal(4, 1, rows)
    scale = np.exp(0.2 * u[own])
    return pd.DataFrame(
        {
            "id": own,
            "t": t,
            "u": 25 + 2 * u[own],
            "v": rng.uniform(1, 2, rows),
            "x": x * scale,
            "x1": rng.normal(x, 0.3),
            "x2": rng.normal(x, 0.3),
            "y": rng.normal(2 + x + effect[own]) * scale,
            "b": 1 * (rng.logistic(size=rows) < 0.7 * (x - 4) + effect[own]),
            "time": rng.exponential(np.exp(-0.3 * x)),
            "w": rng.normal(level[own] + 0.5 * slope[own] * t, 0.4),
            "score": rng.normal(level + slope)[own],
            "end": (4 + rng.exponential(np.exp(-0.3 * level)))[own],
            "event": 1 * (rng.logistic(size=subjects) < 0.5 * level)[own],
        }
    )


@pytest.mark.parametrize("cell", CELLS)
def test_python_and_the_command_give_one_fit(cell, study, tmp_path, capsys):
    formula, options, kind = CELLS[cell]
    fit = calme.fit(formula, study, **options)
    assert isinstance(fit, getattr(results, kind))
    assert str(pickle.loads(pickle.dumps(fit)).summary()) == str(fit.summary())

    study.to_csv(tmp_path / "study.csv", index=False)
    flags = [word for name, value in options.items() for word in (f"--{name}", value)]
    flags += ["--format", "csv", "--plot", str(tmp_path / "fit.svg")]
    assert not main([formula, str(tmp_path / "study.csv"), *flags])
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    for column in ("estimate", "std_error"):
        assert_allclose(printed[column], fit.tidy()[column], rtol=1e-4, atol=1e-7)
    assert (tmp_path / "fit.svg").stat().st_size


def test_lme_takes_me_when_it_is_called_by_name(study):
    fit = calme.lme("y ~ me(x1, x2)", study, **MIXED)
    assert isinstance(fit, results.CalibratedMixedFit)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ me(x1, x2)", VARYING, r"takes no me\(\).*calme.lme"),
        ("y ~ x | u + v", VARYING, "takes no second confounder"),
        ("b ~ x", BINARY | VARYING, r"s\(t, by=x\)"),
        ("y ~ me(x1, x2) | u", {}, "one correction"),
        ("y ~ s(t)", {}, "needs a random part.*ns"),
        ("score ~ x | u", MARKER, "takes no confounder"),
        ("Surv(time, event) ~ x", MIXED, "cluster="),
    ],
)
def test_an_empty_cell_names_the_nearest_thing_that_works(
    study, formula, options, message
):
    with pytest.raises(calme.CalmeError, match=message):
        calme.fit(formula, study, **options)


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        n_workers=1, threads_per_worker=1, dashboard_address=None
    ) as client:
        yield client


@pytest.mark.parametrize("cell", CELLS)
def test_replicates_are_the_same_on_one_core_on_two_and_on_dask(cell, study, dask):
    formula, options, _ = CELLS[cell]

    def replicates(**more):
        fit = calme.fit(formula, study, **options, se="bootstrap", n_boot=4, **more)
        return np.asarray(fit.replicates.select_dtypes("number"))

    alone = replicates()
    assert alone.std(axis=0).max() > 0
    assert_allclose(replicates(n_jobs=2), alone, rtol=1e-9)
    with joblib.parallel_config(backend="dask"):
        assert_allclose(replicates(), alone, rtol=1e-9)
