"""R's functions and arguments, and the messages for their misuse."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme


@pytest.fixture
def data(data):
    levels = ["none", "low", "mid", "high"]
    ordered = pd.Categorical.from_codes(1 + data.index % 3, levels, ordered=True)
    return data.assign(o=ordered)


def names(formula, data):
    return list(calme.fit(formula, data).params.index)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("b", ["Intercept", "b"]),
        ("b * x", ["Intercept", "b", "x", "b:x"]),
        ("b / x", ["Intercept", "b", "b[False]:x", "b[True]:x"]),
        ("b:x", ["Intercept", "b[False]:x", "b[True]:x"]),
        ("0 + b", ["b[False]", "b[True]"]),
        ("0 + I(x > 2)", ["I(x > 2)[False]", "I(x > 2)[True]"]),
        ("0 + as.numeric(b)", ["as.numeric(b)"]),
        ("(x - 1) + z", ["x", "z"]),
        ("0 + relevel(g, 'c')", [f"relevel(g, 'c')[{level}]" for level in "abc"]),
    ],
)
def test_names(data, terms, expected):
    assert names(f"y ~ {terms}", data) == expected


def test_a_boolean_in_the_random_part_has_both_columns(data):
    fit = calme.fit("y ~ b + (0 + b | id)", data)
    assert list(fit.cov_re) == ["b[False]", "b[True]"]


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("b:dose", "dose"),
        ("0 + b + I(!b)", "b"),
        ("arm + arm:dose", "b + dose"),
    ],
)
def test_a_column_that_a_group_cannot_have_is_left_out(data, terms, same):
    data = data.assign(dose=data.x * data.b, arm=np.where(data.b, "drug", "placebo"))
    with pytest.warns(calme.CalmeWarning, match="cannot be estimated"):
        fit = calme.fit(f"y ~ {terms}", data)
    assert_allclose(fit.predict(data), calme.fit(f"y ~ {same}", data).fittedvalues)
    if "dose" in terms:
        assert fit.predict({"b": False, "arm": "placebo", "dose": 1}).isna().all()


def test_an_empty_cell_does_not_excuse_other_aliasing(data):
    data = data[(data.g != "a") | data.b]
    with pytest.raises(calme.DataError, match=r"'I\(2 \* x\)' is determined by 'x'"):
        calme.fit("y ~ x + I(2 * x) + g * b", data)


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("cut(k, c(1, 2, 4), include.lowest=T)", ["[1,2]", "(2,4]"]),
        ("cut(k, c(1, 3, 4), right=F, include.lowest=T)", ["[1,3)", "[3,4]"]),
        ("cut(k, c(0, 2, 4), c('lo', 'hi'))", ["lo", "hi"]),
        ("cut(k, 2)", ["(0.997,2.5]", "(2.5,4.003]"]),
        ("factor(k, 4:1, labels=c('p', 'q', 'q', 'r'))", ["p", "q", "r"]),
        (
            "interaction(b, k > 2)",
            ["False.False", "True.False", "False.True", "True.True"],
        ),
    ],
)
def test_levels(data, term, levels):
    found = [
        name[name.rindex(")[") + 2 : -1] for name in names(f"y ~ 0 + {term}", data)
    ]
    assert found == levels


@pytest.mark.parametrize(
    "term",
    [
        "I(o >= 'mid')",
        "as.numeric(o)",
        "I(ordered(g) > 'a')",
        "factor(k, labels=c('p', 'q', 'r', 's'))",
        "cut(x, 3)",
        "cut(x, quantile(x), include.lowest=TRUE)",
        "relevel(factor(g), 'b')",
        "interaction(g, b)",
        "ns(x)",
        "ns(x, 2):g",
        "cr(x, df=4)",
        "cc(x, df=4) * b",
    ],
)
def test_one_row_of_plain_values_is_predicted_as_it_was_fitted(data, term):
    fit = calme.fit(f"y ~ {term}", data)
    for row in range(4):
        predicted = fit.predict(data.iloc[row].to_dict())
        assert_allclose(predicted, fit.fittedvalues[row])


def test_relevel_chooses_the_event_of_a_binomial_response(data):
    data = data.assign(event=np.where(data.b, "yes", "no"))
    fits = [
        calme.fit(f"{response} ~ x", data, family="binomial")
        for response in ("event", "relevel(event, 'yes')")
    ]
    assert_allclose(fits[0].params, -fits[1].params)


@pytest.mark.parametrize(
    ("terms", "rss"),
    [("ns(age, 3):factor(sex)", 50030.40), ("ns(age)", 52978.71)],
)
def test_natural_splines_have_the_residuals_of_rs(terms, rss):
    fit = calme.fit(f"glu ~ {terms}", calme.datasets.load("diabetes"))
    assert (fit.resid**2).sum() == pytest.approx(rss, abs=0.005)


def test_a_natural_spline_beside_an_intercept_is_centred(data):
    fit = calme.fit("y ~ ns(x, 3)", data)
    assert fit.params["Intercept"] == pytest.approx(data.y.mean())


def test_a_basis_that_holds_the_intercept_loses_a_column_beside_one(data):
    fits = [calme.fit(f"y ~ {start} + cr(x, df=4)", data) for start in "01"]
    assert len(fits[0].params) == len(fits[1].params) == 4
    assert_allclose(fits[0].fittedvalues, fits[1].fittedvalues)


def test_bs_is_extended_with_a_warning(data):
    fit, cubic = (calme.fit(f"y ~ {term}", data) for term in ("bs(x)", "poly(x, 3)"))
    new = {"x": [0, 2, 4]}
    with pytest.warns(calme.CalmeWarning, match="In 2 rows.*outside its boundary"):
        assert_allclose(fit.predict(new), cubic.predict(new))


def test_exp10_is_a_power_of_ten(data):
    fits = [calme.fit(f"y ~ {term}", data) for term in ("exp10(x)", "I(10^x)")]
    assert_allclose(*(fit.params for fit in fits))


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("I(g %in% c('a', 'B'))", "level 'B', which no row used has. Did you mean 'b'"),
        ("x - z", "For a difference, write I(x - z)"),
        ("(1 + g):x", "(1 + a):b is a:b"),
        ("x:z + x:g", "Add 'x' to the formula"),
        ("ns(pmax(x, 2.5), 4)", "knots of ns() coincide"),
    ],
)
def test_a_doubtful_formula_is_fitted_with_a_warning(data, terms, message):
    with pytest.warns(calme.CalmeWarning, match=re.escape(message)):
        fit = calme.fit(f"y ~ {terms}", data)
    assert any(message in note for note in fit.notes)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(g >= 'b')", "ordered(g, levels="),
        ("I(o >= 'top')", "'top' is not one of the levels"),
        ("I(x > '2')", "needs numbers, not '2'"),
        ("log(g)", "'g' has the levels"),
        ("I(g + 1)", "'g' has the levels"),
        ("I(x + log('z'))", "without quotes"),
        ("I(x - mean(x, trim=0.1))", "mean() has no trim=. It is mean(x, na.rm=)"),
        ("I(max(x, 2))", "do not fit max(x, na.rm=)"),
        ("sqrt(x, z)", "do not fit sqrt(x)"),
        ("pmin(x, z, na.rm=TRUE)", "would not keep them"),
        ("is.na(x)", "before the fit"),
        ("cut(k, c(1, 2, 4))", "Add include.lowest=TRUE"),
        ("cut(k, c(0, 2, 3))", "no interval from 0 to 3 holds the value 4"),
        ("cut(k, c(0, 2, 4), labels='a')", "1 label for 2 intervals"),
        ("cut(k, c(0, 4), include.lower=TRUE)", "Did you mean 'include.lowest'"),
        ("poly(k, 4)", "less than its 4 distinct values"),
        ("poly(x, z, 2)", "one variable"),
        ("poly(x, 1.5)", "whole number"),
        ("bs(x, df=2)", "3 or more"),
        ("bs(x, knots=10)", "must lie in its variable's range"),
        ("ns(g, 2)", "'g' has the levels"),
        ("cr(x)", "cr(x, df=4)"),
        ("C(g, Treatment('q'))", "one of the levels"),
        ("data$x", "x, not data$x"),
        ("x * (z - z)", "no term left"),
    ],
)
def test_misuse_is_explained_in_the_formulas_terms(data, term, message):
    with pytest.raises(calme.FormulaError, match=re.escape(message)) as caught:
        calme.fit(f"y ~ {term}", data)
    assert "Error" not in str(caught.value)
