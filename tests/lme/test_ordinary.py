"""The ordinary mixed model against lme4."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import calme
from calme._core.numerics.mixed import Batch


@pytest.fixture(scope="module")
def lme4(reference):
    return reference("lme4.json")


@pytest.fixture(scope="module")
def sleep(reference):
    return reference("lme4_sleepstudy.csv")


def assert_agrees(fit, expected):
    assert np.abs((fit.params - expected["params"]) / expected["bse"]).max() < 0.01
    assert fit.llf == pytest.approx(expected["llf"], abs=1e-4)
    np.testing.assert_allclose(fit.bse, expected["bse"], rtol=2e-3)
    np.testing.assert_allclose(fit.scale, expected["scale"], rtol=2e-3)
    np.testing.assert_allclose(fit.cov_re, expected["cov_re"], rtol=0.02, atol=1e-9)
    assert fit.singular == expected["singular"]


@pytest.mark.parametrize(
    ("name", "random", "reml"),
    [
        ("sleepstudy", "~ Days | Subject", True),
        ("sleepstudy_ml", "~ Days | Subject", False),
        ("sleepstudy_diagonal", "~ Days || Subject", True),
        ("sleepstudy_slope", "~ 0 + Days | Subject", True),
    ],
)
def test_sleepstudy(sleep, lme4, name, random, reml):
    fit = calme.lme("Reaction ~ Days", sleep, random=random, reml=reml)
    assert_agrees(fit, lme4[name])


def test_subject_effects_and_fitted_values(sleep, lme4):
    fit = calme.lme("Reaction ~ Days + (Days | Subject)", sleep)
    expected = lme4["sleepstudy"]
    assert list(fit.random_effects.index) == sorted(set(sleep["Subject"]))
    np.testing.assert_allclose(fit.random_effects, expected["effects"], atol=0.01)
    np.testing.assert_allclose(fit.fittedvalues, expected["fitted"], atol=0.01)
    np.testing.assert_allclose(fit.fittedvalues + fit.resid, sleep["Reaction"])


def test_a_variance_at_the_boundary_is_zero_and_noted(reference, lme4):
    fit = calme.lme("Yield ~ 1 + (1 | Batch)", reference("lme4_dyestuff2.csv"))
    assert_agrees(fit, lme4["dyestuff2"])
    assert fit.cov_re.iloc[0, 0] == 0
    assert any("singular" in note for note in fit.notes)


def test_three_random_columns(lme4):
    terms = "week + I(week^2 / 10)"
    fit = calme.lme(f"weight ~ {terms} + ({terms} | id)", calme.datasets.load("dietox"))
    assert_agrees(fit, lme4["dietox"])


def test_calcium(paper_data, lme4):
    fit = calme.lme("absorption ~ intake + age + (intake | id)", paper_data("calcium"))
    assert_agrees(fit, lme4["calcium"])


@pytest.mark.filterwarnings("ignore:On its own")
def test_small_bins_are_never_worse_than_lme4(reference, lme4):
    """Where the estimates differ, lme4 must have stopped at a lower likelihood."""
    same = 0
    bins = reference("lme4_bins.csv").groupby("bin")
    for (_, data), expected in zip(bins, lme4["bins"], strict=True):
        fit = calme.lme("y ~ x + w + (x | id)", data)
        gap = np.abs((fit.params - expected["params"]) / expected["bse"]).max()
        assert fit.llf > expected["llf"] - 1e-4
        assert gap < 0.01 or fit.llf > expected["llf"] + 1e-4
        same += gap < 0.01
    assert same >= 0.95 * len(bins)


def test_calendar_years_change_only_the_intercept(sleep):
    fit = calme.lme("Reaction ~ Days + (Days | Subject)", sleep)
    dated = sleep.assign(Days=2020 + sleep["Days"] / 365)
    moved = calme.lme("Reaction ~ Days + (Days | Subject)", dated)
    assert moved.params["Days"] == pytest.approx(365 * fit.params["Days"])
    np.testing.assert_allclose(moved.fittedvalues, fit.fittedvalues, rtol=1e-6)


def test_the_sandwich_of_a_balanced_design_is_clustered_least_squares(sleep):
    fit = calme.lme("Reaction ~ Days + (Days | Subject)", sleep, se="sandwich")
    clusters = {"groups": sleep["Subject"], "use_correction": False}
    ols = smf.ols("Reaction ~ Days", sleep).fit(cov_type="cluster", cov_kwds=clusters)
    np.testing.assert_allclose(fit.bse, ols.bse * np.sqrt(18 / 17), rtol=1e-6)


def test_the_bootstrap_is_near_the_model_ses(sleep):
    fit = calme.lme("Reaction ~ Days + (Days | Subject)", sleep, se="bootstrap")
    usual = calme.lme("Reaction ~ Days + (Days | Subject)", sleep)
    np.testing.assert_allclose(fit.bse, usual.bse, rtol=0.15)
    assert not hasattr(usual, "replicates")
    assert not hasattr(usual, "bins")


def test_prediction_levels(sleep):
    fit = calme.lme("Reaction ~ Days + (Days | Subject)", sleep)
    new = pd.DataFrame(
        {"Days": [2, 2, np.nan, 2], "Subject": [308, 999, 308, np.nan]},
        index=list("abcd"),
    )
    population = fit.params @ [1, 2]
    own = population + fit.random_effects.loc[308] @ [1, 2]
    expected = pd.Series([own, population, np.nan, np.nan], index=list("abcd"))
    pd.testing.assert_series_equal(fit.predict(new), expected)
    assert fit.predict({"Days": [2]}, level="population")[0] == pytest.approx(
        population
    )
    with pytest.raises(calme.DataError, match="'Subject'.*level='population'"):
        fit.predict({"Days": [2]})


def test_a_large_study_is_fitted_though_its_pilot_lacks_a_level():
    data = calme.simulate.mixed(11_000, seed=1, distortion="none")
    formula = "y ~ x + w + I(id == 5) + I(id == 6) + I(id == 7) + (x | id)"
    problem = (fit := calme.lme(formula, data))._model.problem
    unpiloted = problem.fit(Batch.single(len(problem.subjects)))
    np.testing.assert_allclose(fit.cov_re, unpiloted.cov_re[0], rtol=1e-5)
