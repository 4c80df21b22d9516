"""lme4's spellings of one grouping factor, and a bar whose brackets were forgotten."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme


@pytest.fixture(scope="module")
def data():
    rng, subject = np.random.default_rng(0), np.repeat(np.arange(60), 5)
    t, x = np.tile(np.arange(5.0), 60), rng.normal(5, 1, 300)
    level, slope = rng.normal(size=(2, 60))[:, subject]
    return pd.DataFrame(
        {
            "id": subject,
            "site": np.array(list("ABC"))[subject // 20],
            "patient": subject % 20,
            "t": t,
            "x": x,
            "b": t > 2,
            "y": 20 + x + level + slope * t + rng.normal(size=300),
        }
    )


@pytest.mark.parametrize(
    ("part", "same"),
    [
        ("(1 | site:patient)", "(1 | id)"),
        ("(t | factor(patient):site)", "(t | id)"),
        ("(1 | interaction(site, patient))", "(1 | id)"),
        ("(1 | id) + (0 + t | id)", "(t || id)"),
        ("(t - 1 | id) + (1 | id)", "(t || id)"),
        ("(-1 + t | id) + (0 + x | id)", "(0 + t + x || id)"),
        ("(t || id) + (0 + x | id)", "(t + x || id)"),
        ("(1 | site:patient) + (0 + t | patient:site)", "(t || id)"),
    ],
)
@pytest.mark.parametrize("model", [calme.lme, calme.gplmm])
def test_spellings_agree(data, model, part, same):
    fit, expected = model(f"y ~ x + {part}", data), model(f"y ~ x + {same}", data)
    assert fit.ngroups == 60
    assert_allclose(fit.cov_re, expected.cov_re, rtol=1e-6, atol=1e-9)
    assert_allclose(fit.predict(data[::7]), expected.fittedvalues[::7], rtol=1e-6)
    assert_allclose(model("y ~ x", data, random=part).params, fit.params)


def test_combined_ids_are_labelled_dropped_and_predicted_by_both_columns(data):
    gappy = data[["y", "x", "site", "patient"]].assign(
        site=data.site.mask(data.id == 0)
    )
    fit = calme.fit("y ~ . + (1 | site:patient)", gappy)
    assert list(fit.params.index) == ["Intercept", "x"]
    assert fit.random_effects.index.name == "site:patient"
    assert fit.ngroups == 59
    predicted = fit.predict({"x": 0, "site": ["B", "D"], "patient": 3.0})
    effect = fit.random_effects.loc["B:3", "Intercept"]
    assert_allclose(predicted, fit.params["Intercept"] + np.array([effect, 0]))
    with pytest.raises(calme.DataError, match="'site' and one column 'patient'"):
        fit.predict({"x": 0, "site": "B"})


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ("(1 | site / patient)", "nested or crossed"),
        ("(1 | site) + (1 | site:patient)", "nested or crossed"),
        ("(1 | id) + (t | id)", "one effect twice"),
        ("(t | id) + (0 + x | id)", "correlate some"),
        ("(1 | id) + (0 + t * x | id)", "correlate some"),
        ("(1 | id) + (0 + poly(t, 2) | id)", "correlate some"),
        ("(0 + t | id) + (0 + b | id)", "correlate some"),
        ("(1 | site:)", "subject column"),
    ],
)
def test_what_is_not_one_factor_with_one_covariance_is_refused(data, part, message):
    with pytest.raises(calme.FormulaError, match=message):
        calme.fit(f"y ~ x + {part}", data)


def bar_warnings(formula, data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        calme.fit(formula, data, n_boot=2, se="bootstrap")
    return [str(w.message) for w in caught if "follows a bar" in str(w.message)]


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("y ~ x + t + 1 | id", "y ~ x + t + (1 | id)"),
        ("y ~ x | id", "y ~ x + (1 | id)"),
        ("y ~ x + 1 | site", "y ~ x + (1 | site)"),
        ("y ~ x | rat", "y ~ x + (1 | rat)"),
        ("y ~ x | tag", "y ~ x + (1 | tag)"),
    ],
)
def test_subjects_after_a_bare_bar_are_warned_of(data, formula, cure):
    data = data.assign(rat=1000 + 7 * data.id, tag="R" + (data.id // 2).astype(str))
    (text,) = bar_warnings(formula, data.drop([3, 11]))
    assert f"'{cure}'" in text


def test_a_mixed_model_with_a_bare_bar_shows_the_brackets(data):
    with pytest.raises(calme.FormulaError, match=r"'y ~ x \+ \(1 \| id\)'"):
        calme.lme("y ~ x | id", data)


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("diabetes", "glu ~ bp | age"),
        ("diabetes", "glu ~ bp | tc"),
        ("diabetes", "glu ~ bp + 1 | bmi"),
        ("diabetes", "glu ~ bp | sex"),
        ("dietox", "weight ~ feed | start"),
        ("dietox", "weight ~ feed | week"),
        ("dietox", "weight ~ feed | I(id)"),
    ],
)
def test_real_confounders_are_not(name, formula):
    assert not bar_warnings(formula, calme.datasets.load(name))
