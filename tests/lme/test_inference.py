"""The ordinary model's tests, weights and offsets, against lmerTest and lme4."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import calme

CASES = [
    "balanced",
    "intercepts",
    "uneven",
    "uneven_ml",
    "diagonal",
    "boundary",
    "three_effects",
    "weights",
    "weights_ml",
    "offset",
]
SLOPES = "Reaction ~ Days + (Days | Subject)"

pytestmark = pytest.mark.filterwarnings("ignore:On its own")


@pytest.fixture(scope="module")
def tables(reference):
    sleep = reference("lme4_sleepstudy.csv")
    return {
        "sleep": sleep,
        "uneven": sleep[sleep["Days"] <= sleep["Subject"] % 9],
        "dyestuff2": reference("lme4_dyestuff2.csv"),
        "dietox": calme.datasets.load("dietox"),
        "farms": calme.datasets.load("ricefarms"),
    }


@pytest.fixture(scope="module")
def sleep(tables):
    return tables["sleep"].assign(w=lambda d: 1 / (1 + d["Days"]))


@pytest.mark.parametrize("name", CASES)
def test_fits_are_lmertests(reference, tables, name):
    r = reference("lme4_tests.json")["cases"][name]
    fit = calme.lme(
        r["formula"], tables[r["table"]], reml=r["reml"], weights=r["weights"]
    )
    for ours in ("params", "bse", "df", "llf", "aic", "bic", "scale"):
        np.testing.assert_allclose(getattr(fit, ours), r[ours], rtol=1e-4, err_msg=ours)
    np.testing.assert_allclose(np.log(fit.pvalues), np.log(r["p"]), rtol=1e-3)
    np.testing.assert_allclose(fit.fittedvalues[:12], r["fitted"], rtol=1e-5)
    whole = fit.wald_test(" + ".join(f"`{term}`" for term in fit.params.index) + " = 0")
    assert whole.df_resid == pytest.approx(r["df_of_sum"], rel=1e-3)


def test_df_of_small_studies_are_lmertests_at_the_boundary_too(reference):
    """Wherever lme4 has reached the same maximum."""
    studies, singular = reference("lme4_bins.csv").groupby("bin"), []
    expected = reference("lme4_tests.json")["bins"]
    for (_, data), r in zip(studies, expected, strict=False):
        fit = calme.lme("y ~ x + w + (x | id)", data)
        if fit.llf < r["llf"] + 1e-5:
            np.testing.assert_allclose(fit.df, r["df"], rtol=0.002)
            singular.append(fit.singular)
    assert len(singular) > 55
    assert 10 < sum(singular) < 50


def test_df_ignore_units_and_survive_pickling(sleep):
    fit = calme.lme(SLOPES, sleep)
    changed = sleep.assign(
        Reaction=sleep["Reaction"] * 1e-6, Days=sleep["Days"] * 86400
    )
    other = pickle.loads(pickle.dumps(calme.lme(SLOPES, changed)))
    np.testing.assert_allclose(other.df, fit.df, rtol=1e-6)


def test_the_sandwich_has_a_df_for_each_subject_but_one(sleep):
    assert (calme.lme(SLOPES, sleep, se="sandwich").df == 17).all()


@pytest.mark.parametrize("se", ["model", "sandwich", "bootstrap"])
def test_weights_are_a_scaling_of_rows(sleep, se):
    root = np.sqrt(sleep["w"])
    scaled = sleep.assign(
        y=sleep["Reaction"] * root,
        one=root,
        days=sleep["Days"] * root,
        w=sleep["w"] * 9,
    )
    fit = calme.lme(SLOPES, scaled, weights="w", se=se)
    plain = calme.lme("y ~ 0 + one + days + (0 + one + days | Subject)", scaled, se=se)
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-6)
    np.testing.assert_allclose(fit.bse, plain.bse, 0.2 if se == "bootstrap" else 1e-5)
    assert fit.scale == pytest.approx(9 * plain.scale)


def test_an_offset_is_subtracted_and_added_back(sleep):
    data = sleep.assign(known=40 * np.sin(sleep.index))
    fit = calme.lme(SLOPES, data, offset="known")
    plain = calme.lme(SLOPES, data.assign(Reaction=data["Reaction"] - data["known"]))
    pd.testing.assert_series_equal(fit.params, plain.params)
    for level in ("subject", "population"):
        pd.testing.assert_series_equal(
            fit.predict(data, level=level) - data["known"],
            plain.predict(data, level=level),
        )
    with pytest.raises(calme.DataError, match="need one column 'known'"):
        fit.predict(sleep)


def test_a_subjects_influence_is_its_deletion(sleep):
    """In a balanced design the estimates do not depend on the variances, so exactly."""
    fit = calme.lme(SLOPES, sleep)
    without = calme.lme(SLOPES, sleep[sleep["Subject"] != 335])
    position = list(fit._sample.ids).index(335)
    np.testing.assert_allclose(
        fit._influences()[:, position], fit.params - without.params, rtol=1e-6
    )


def test_seconds_since_1970_change_no_fitted_value(sleep):
    fit = calme.lme(SLOPES, sleep)
    far = calme.lme(SLOPES, sleep.assign(Days=1.7e9 + 2 * sleep["Days"]))
    np.testing.assert_allclose(far.fittedvalues, fit.fittedvalues, atol=1e-3)
    assert far.df["Days"] == pytest.approx(fit.df["Days"], rel=1e-5)


@pytest.mark.parametrize(
    ("fitted", "asked"), [("{:04d}", 308), ("P{:04d}", "p308"), ("{}", "0308")]
)
def test_an_id_spelled_otherwise_warns(sleep, fitted, asked):
    fit = calme.lme(SLOPES, sleep.assign(Subject=sleep["Subject"].map(fitted.format)))
    with pytest.warns(calme.CalmeWarning, match=f"'{asked}' where the fit has"):
        fit.predict({"Days": [2], "Subject": [asked]})
    fit.predict({"Days": [2, 2], "Subject": ["3080", "38"]})


@pytest.mark.filterwarnings("ignore:With 6 subjects")
def test_a_variance_that_reaches_zero_has_an_interval_from_zero(tables):
    fit = calme.lme("Yield ~ 1 + (1 | Batch)", tables["dyestuff2"], se="bootstrap")
    variance = fit.variance_components().loc["var(Intercept)"]
    assert variance["conf_low"] == 0 < variance["conf_high"] < fit.scale


def test_unidentified_variances_are_refused_or_warned_of(sleep):
    data = sleep.assign(site=list("abc") * 60, arm=sleep["Subject"] % 2 == 0)
    with pytest.raises(calme.DataError, match="cannot identify 'var.Intercept.'"):
        calme.lme("Reaction ~ Days + site + (1 | site)", data)
    with pytest.warns(calme.CalmeWarning, match="cannot identify.*arm"):
        fit = calme.lme("Reaction ~ Days + arm + (arm | Subject)", data)
    assert (fit.df > 1).all()


def test_a_missing_random_slope_is_noted():
    pigs = calme.datasets.load("dietox")
    short = calme.lme("weight ~ week + (1 | id)", pigs)
    ratio = short.update(se="sandwich").bse["week"] / short.bse["week"]
    assert any(f"'week' is {ratio:.1f} times the model's" in n for n in short.notes)
    assert not calme.lme("weight ~ week + (week | id)", pigs).notes


@pytest.mark.parametrize(("se", "subjects"), [("sandwich", 9), ("bootstrap", 14)])
def test_too_few_subjects_to_resample_is_a_warning(sleep, se, subjects):
    with pytest.warns(calme.CalmeWarning, match=f"With {subjects} subj.*se='model'"):
        calme.lme(SLOPES, sleep[: 10 * subjects], se=se)


def test_a_binary_response_is_noted(sleep):
    fit = calme.lme("I(1 * (Reaction > 300)) ~ Days + (1 | Subject)", sleep)
    assert any("family='binomial'" in note for note in fit.notes)


def test_the_sandwich_by_cluster_is_clustered_least_squares_when_balanced(sleep):
    data = sleep.assign(ward=np.arange(180) // 10 % 12)
    fit = calme.lme(SLOPES, data, cluster="ward")
    clusters = {"groups": data["ward"], "use_correction": False}
    ols = smf.ols("Reaction ~ Days", data).fit(cov_type="cluster", cov_kwds=clusters)
    np.testing.assert_allclose(fit.bse, ols.bse * np.sqrt(12 / 11), rtol=1e-6)
    assert (fit.df == 11).all()
    assert not hasattr(fit, "llf")
    assert "12 clusters (ward)" in str(fit.summary())
