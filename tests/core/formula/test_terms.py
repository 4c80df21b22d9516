"""What terms mean, and each thing that formulaic alone would get silently wrong."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import calme

FROM_R = json.loads((Path(__file__).parents[2] / "reference/formulas.json").read_text())


@pytest.mark.parametrize("formula", FROM_R)
def test_agrees_with_r_in_the_fit_and_on_a_few_new_rows(formula):
    pigs = calme.datasets.load("dietox").iloc[::7].dropna(subset="feed")
    pigs["start.kg"], pigs["feed (kg)"] = pigs["start"], pigs["feed"]
    fit = calme.fit(formula, pigs)
    np.testing.assert_allclose(fit.fittedvalues[:12], FROM_R[formula], rtol=1e-8)
    np.testing.assert_allclose(fit.predict(pigs[:3]), FROM_R[formula][:3], rtol=1e-8)


def assert_term_is(term, values, data):
    fit, expected = (
        calme.fit(f"y ~ {term}", data),
        calme.fit("y ~ v", data.assign(v=values)),
    )
    np.testing.assert_allclose(fit.params, expected.params)


@pytest.mark.parametrize(
    ("term", "compute"),
    [
        ("I(k^2)", lambda d: d.k**2),
        ("{x / z}", lambda d: d.x / d.z),
        ("np.log(Q('x'))", lambda d: np.log(d.x)),
        ("I(1.5 < x <= 2.5)", lambda d: d.x.between(1.5, 2.5)),
        ("pmin(x, z, k)", lambda d: d[["x", "z", "k"]].min(axis=1)),
        ("I(b + b)", lambda d: 2 * d.b),
        ("I(g != 'a')", lambda d: d.g != "a"),
        ("I(k == '2' | b)", lambda d: (d.k == 2) | d.b),
        ("I('2' == k | b)", lambda d: (d.k == 2) | d.b),
        ("I(k %in% c('2', '3'))", lambda d: d.k.isin([2, 3])),
        ("as.numeric(factor(I(10 * k)))", lambda d: 10 * d.k),
    ],
)
def test_expressions(data, term, compute):
    assert_term_is(term, compute(data), data)


def test_names_are_formulaics(data):
    fit = calme.fit("y ~ x * g + I(z^2) + b", data)
    assert list(fit.params.index) == [
        *("Intercept", "x", "g[T.b]", "g[T.c]", "I(z ** 2)", "b"),
        *("x:g[T.b]", "x:g[T.c]"),
    ]


@pytest.mark.parametrize(
    "term", ["center(x)", "scale(x)", "I(x > 2)", "poly(x, 2)", "bs(x)"]
)
def test_a_missing_value_inside_a_call_drops_its_row(data, term):
    gappy = data.assign(x=data.x.mask(data.index == 3)).set_axis([0] * len(data))
    fit = calme.fit(f"y ~ {term}", gappy)
    pd.testing.assert_series_equal(
        fit.params, calme.fit(f"y ~ {term}", data.drop(3)).params
    )
    assert "Dropped 1 row with missing values (x: 1)." in fit.notes


def test_all_parts_drop_the_same_rows(data):
    gappy = data.assign(x=data.x.mask(data.index == 3), z=data.z.mask(data.index == 9))
    fits = [calme.fit("y ~ x + (z | id)", d) for d in (gappy, data.drop([3, 9]))]
    pd.testing.assert_series_equal(fits[0].resid, fits[1].resid)


@pytest.mark.parametrize(
    ("term", "message"),
    [("log(x)", "infinite in row 7"), ("sqrt(x - 1)", "undefined in row 7")],
)
def test_a_transform_that_fails_names_the_row(data, term, message):
    data.loc[7, "x"] = 0
    with pytest.raises(calme.DataError, match=message):
        calme.fit(f"y ~ {term}", data)


def test_a_comparison_does_not_hide_undefined_values(data):
    with pytest.raises(calme.FormulaError, match="undefined in some rows"):
        calme.fit("y ~ I(log(x - 2) > -1)", data)


def test_small_integers_do_not_overflow(data):
    data = data.assign(p=(30 * data.k).astype("int8"), q=(9 * data.id).astype("int8"))
    for term in ("p:q", "I(p * q)"):
        assert_term_is(term, 270.0 * data.k * data.id, data)


def test_a_factor_with_one_level_is_refused(data):
    with pytest.raises(calme.DataError, match="'g' has the one level 'a'"):
        calme.fit("y ~ x + g", data[data.g == "a"])


def test_a_factor_serves_in_both_parts_and_each_keeps_its_intercept(data):
    fit = calme.fit("y ~ g + (g | id)", data)
    assert (
        list(fit.params.index) == list(fit.cov_re) == ["Intercept", "g[T.b]", "g[T.c]"]
    )
    rows = data[data.g == "c"]
    np.testing.assert_allclose(fit.predict(rows), fit.fittedvalues[rows.index])


def test_a_dot_leaves_out_the_confounder_and_the_subjects(data):
    data = data[["y", "x", "z", "id"]]
    fit = calme.fit("y ~ . | z", data, random="~ 1 | id", se="sandwich")
    assert list(fit.params.index) == ["Intercept", "x"]


@pytest.mark.parametrize("term", ["w", "log(w)", "I(x * w)", "pmin(x, w)"])
def test_a_missing_column_is_not_taken_from_the_caller(data, term):
    w = data["z"]  # noqa: F841
    with pytest.raises(calme.FormulaError, match="no column 'w'"):
        calme.fit(f"y ~ {term}", data)


def test_the_callers_constants_are_used_and_noted(data):
    cutoff, chosen = 2, ["a", "b"]
    fit = calme.fit("y ~ I(x > cutoff & g %in% chosen)", data)
    expected = data.assign(v=(data.x > cutoff) & data.g.isin(chosen))
    np.testing.assert_allclose(fit.params, calme.fit("y ~ v", expected).params)
    assert "its value 2 came from the calling code" in fit.notes[0]


def test_the_callers_function_cannot_change_the_data(data):
    def doubled(values):
        values *= 2
        return values

    before = data.copy()
    fit = calme.fit("y ~ doubled(x) + x:z", data)
    pd.testing.assert_frame_equal(data, before)
    assert fit.params["x:z"] == pytest.approx(
        calme.fit("y ~ x + x:z", data).params["x:z"]
    )


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "I(x / np.std(x))", "I(x > median(x))"]
)
def test_prediction_remembers_the_summaries_of_the_fitted_data(data, term):
    fit = calme.fit(f"y ~ {term}", data)
    np.testing.assert_allclose(fit.predict(data[:2]), fit.fittedvalues[:2])


@pytest.mark.parametrize(
    "term", ["centred(x)", "trimmed(x)", "x.rank()", "pd.qcut(x, 3)"]
)
def test_prediction_refuses_a_term_that_depends_on_other_rows(data, term):
    def centred(values):
        return values - values.mean()

    def trimmed(values):
        return values.clip(upper=values.quantile(0.9))

    fit = calme.fit(f"y ~ {term}", data)
    with pytest.raises(calme.FormulaError, match="depends on the other rows"):
        fit.predict(data[:10])


@pytest.mark.parametrize("levels", [["01", "02", "1", "2"], ["1", "2", "3", "4+"]])
def test_prediction_reads_a_factor_as_labels_whatever_its_new_type(data, levels):
    text = data.assign(k=np.array(levels)[data.k - 1])
    fit = calme.fit("y ~ k", text.astype({"k": "category"}))
    np.testing.assert_allclose(fit.predict(text), fit.fittedvalues)


def test_a_name_in_another_case_is_matched_if_it_is_the_only_one(data):
    assert "'X' was read as the column 'x'." in calme.fit("y ~ log(X)", data).notes
    with pytest.raises(calme.FormulaError, match="have 'id' and 'ID'"):
        calme.fit("y ~ Id", data.assign(ID=data.z))


def test_names_that_would_collide_are_refused(data):
    with pytest.raises(calme.FormulaError, match="both a column and an expression"):
        calme.fit("y ~ log(x) + `log(x)`", data.assign(**{"log(x)": data.z}))
    with pytest.raises(calme.DataError, match="2 columns named 'x'"):
        calme.fit("y ~ x", data.rename(columns={"z": "x"}))
