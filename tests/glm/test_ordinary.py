"""`glm` without a correction, against R."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import calme
from tests.reference.outcomes import nhanes

LINKS = sm.families.links
BINARY, RATE = "obese ~ log(mehp) + age + sex", "count ~ age + sex"
WEIGHTED = {"survey_weights": "weight"}
DESIGN = {**WEIGHTED, "cluster": "psu", "strata": "stratum"}
CASES = {
    "logit": (BINARY, "binomial", {}),
    "probit": (BINARY, sm.families.Binomial(LINKS.Probit()), {}),
    "cloglog": (BINARY, sm.families.Binomial(LINKS.CLogLog()), {}),
    "cbind": ("cbind(hits, visits - hits) ~ age + sex", "binomial", {}),
    "poisson": (RATE + " + offset(log(creatinine))", "poisson", {}),
    "weighted_poisson": (RATE, "poisson", {"weights": "visits"}),
    "gaussian": ("bmi ~ age * sex", "gaussian", {"weights": "visits"}),
    "gaussian_log": ("bmi ~ age + sex", sm.families.Gaussian(LINKS.Log()), {}),
    "nb": (RATE, "negative_binomial", {"offset": "log(creatinine)"}),
    "nb_weighted": (RATE, "negative_binomial", {"weights": "visits"}),
    "survey": (BINARY, "binomial", WEIGHTED),
    "strata": (BINARY, "binomial", {**WEIGHTED, "strata": "stratum"}),
    "clusters": (BINARY, "binomial", DESIGN),
    "survey_poisson": (RATE, "poisson", DESIGN),
    "survey_gaussian": (
        "bmi ~ age + sex",
        "gaussian",
        {**WEIGHTED, "cluster": "stratum"},
    ),
}


@pytest.fixture(scope="module")
def table():
    return nhanes()


@pytest.mark.filterwarnings("ignore:.*varies .* times as much")
@pytest.mark.parametrize("case", CASES)
def test_fits_agree_with_r(case, table, reference):
    (formula, family, options), theirs = (
        CASES[case],
        reference("outcomes.json")["glm"][case],
    )
    fit = calme.glm(formula, table, family=family, **options)
    assert_allclose((fit.params - theirs.pop("params")) / fit.bse, 0, atol=1e-5)
    if "fitted" in theirs:
        expected = theirs.pop("fitted")
        assert_allclose(fit.fittedvalues[:3], expected, rtol=1e-6)
        assert_allclose(fit.predict(table[:3]), expected, rtol=1e-6)
    for name, value in theirs.items():
        assert_allclose(getattr(fit, name), value, rtol=1e-5, err_msg=name)


def test_the_sandwich_of_a_linear_model_is_hc3(table):
    fit, n = calme.glm("bmi ~ age", table[:40], se="sandwich"), 40
    theirs = sm.OLS(table.bmi[:n], sm.add_constant(table.age[:n])).fit(cov_type="HC3")
    assert_allclose(fit.bse, theirs.bse * np.sqrt(n / (n - 1)), rtol=1e-3)


def test_a_surveys_bootstrap_agrees_with_its_sandwich(table):
    two = table.assign(psu=table.psu % 2)
    fits = [
        calme.glm(BINARY, two, family="binomial", **DESIGN, se=se)
        for se in ("sandwich", "bootstrap")
    ]
    # An SD from 400 replicates has an error of 3.5%. Drawing both clusters would give 0.71.
    assert_allclose(fits[1].bse / fits[0].bse, 1, atol=0.15)
    assert (fits[0].df == 15).all()
    assert (fits[1].df == 15).all()


def test_counts_of_events_are_their_rows(table):
    cells = (
        table.groupby(["sex", "race"]).obese.agg(["sum", "size", "mean"]).reset_index()
    )
    fits = [
        calme.glm("obese ~ sex * race", table, family="binomial"),
        calme.glm(
            "cbind(sum, size - sum) ~ sex + race",
            cells,
            family="binomial",
            se="sandwich",
        ),
        calme.glm(
            "mean ~ sex + race", cells, family="binomial", weights="size", se="sandwich"
        ),
        calme.glm("obese ~ sex + race", table, family="binomial"),
    ]
    for fit in fits[2:]:
        assert_allclose(fit.params, fits[1].params, atol=1e-9)


def test_units_and_row_order_do_not_matter(table):
    family = sm.families.Gaussian(LINKS.Log())
    fit = calme.glm("bmi ~ age + sex", table, family=family)
    other = table.assign(bmi=table.bmi * 1e-9, age=table.age * 1e7 + 2e9)[::-1]
    assert_allclose(
        calme.glm("bmi ~ age + sex", other, family=family).pvalues[1:],
        fit.pvalues[1:],
        rtol=1e-5,
    )


def test_poisson_counts_give_a_negative_binomial_with_no_excess():
    table = pd.DataFrame({"x": np.arange(60) % 2, "y": np.tile([2, 4, 3, 5, 4, 6], 10)})
    fit = calme.glm("y ~ x", table, family="negative_binomial")
    assert fit.alpha == 0
    assert any("alpha is 0" in note for note in fit.notes)
    assert_allclose(fit.bse, calme.glm("y ~ x", table, family="poisson").bse)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (RATE, {"family": "poisson"}, "varies .*negative_binomial"),
        (BINARY, {"family": "binomial", "weights": "weight"}, "survey_weights="),
        (
            "I(bmi > 65) ~ age + sex + income",
            {"family": "binomial"},
            "only . events for 3 slopes",
        ),
        (BINARY, {"family": "binomial", "cluster": "psu"}, "2 degrees of freedom"),
    ],
)
def test_warnings(table, formula, options, message):
    with pytest.warns(calme.CalmeWarning, match=message):
        calme.glm(formula, table, **options)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("obese ~ age + bmi", {}, "separation: 'bmi' predicts 'obese'"),
        ("obese ~ age + I(bmi > 60)", {}, r"separation: 'I\(bmi > 60\)'"),
        (
            "count ~ age + I(mbzp < 1)",
            {"family": "poisson"},
            r"separation: 'I\(mbzp < 1\)'",
        ),
        ("count ~ age + I(mbzp < 1)", {"family": "negative_binomial"}, "separation"),
        ("cbind(hits, hits - visits) ~ age", {}, "the total minus the events"),
        ("cbind(hits, hits) ~ age", {}, "no trials"),
        ("cbind(hits, visits) ~ age", {"family": "gaussian"}, "family='binomial'"),
        ("count ~ age", {}, "must be 0 or 1"),
        (BINARY, {"weights": "psu"}, "'psu' is 0 in row"),
        (BINARY, {"survey_weights": "I(age - 30)"}, "must be positive"),
        (BINARY, {"cluster": "stratum", "strata": "stratum"}, "has one cluster.*Merge"),
        (BINARY, {"cluster": "I(age > 0)"}, "All rows are in one cluster"),
        (BINARY, {**WEIGHTED, "se": "model"}, "ignores the sampling design"),
        (BINARY, {"given": "age"}, "without a confounder"),
        ("obese ~ me(mep, sd=1) | creatinine", {}, "one correction"),
        ("obese ~ age + (1 | psu)", {}, "calme.gplmm"),
        ("Surv(age, obese) ~ sex", {}, "calme.cox"),
    ],
)
def test_refusals(table, formula, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        calme.glm(formula, table, **{"family": "binomial", **options})


def test_clustered_rows_have_no_likelihood_ratio(table):
    fits = [
        calme.glm(f, table, family="binomial", cluster="stratum")
        for f in ("obese ~ age", BINARY)
    ]
    with pytest.raises(calme.CalmeError, match="sampling design has no likelihood"):
        calme.anova(*fits)
