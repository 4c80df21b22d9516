"""Least squares with weights, an offset or a sampling design, against R."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import calme

NEW = {"bp": [80, 120], "sex": [1, 2], "bmi": [22, 35], "w": [0.5, 2]}


@pytest.fixture(scope="module")
def data():
    table = calme.datasets.load("diabetes")
    site = table["age"] // 4
    return table.assign(w=table["age"] / 50, site=site, region=site % 3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("glu ~ bp + C(sex) + offset(bmi)", {}),
        ("glu ~ bp + C(sex)", {"offset": "bmi", "se": "model"}),
        ("glu ~ bp + C(sex)", {"offset": "bmi", "se": "asymptotic"}),
    ],
)
def test_weights_and_an_offset_are_as_in_r(data, reference, formula, options):
    fit = calme.lm(formula, data, weights="w", **options)
    r = reference("least_squares.json")["weighted"]
    assert_allclose(fit.params, r["params"], rtol=1e-9)
    assert_allclose(fit.conf_int(), r["limits"], rtol=1e-9)
    ours = [fit.scale**0.5, fit.llf, fit.aic, fit.bic]
    assert_allclose(ours, [r[k] for k in ("sigma", "llf", "aic", "bic")], rtol=1e-9)
    for kind in ("confidence", "prediction"):
        table = fit.predict(NEW, interval=kind)[["estimate", "conf_low", "conf_high"]]
        assert_allclose(table, r[kind], rtol=1e-9)
    assert_allclose(fit.predict(NEW), table["estimate"])
    assert_allclose(fit.predict(data), data["glu"] - fit.resid)
    changes = fit.influence()[fit.params.index].loc[:2] * fit.bse
    assert_allclose(changes, r["dfbeta"], rtol=1e-7)
    assert "Offset:    bmi" in str(fit.summary())


def test_weighted_rsquared_and_sandwich(data, reference):
    fit = calme.lm("glu ~ bp + C(sex)", data, weights="w", se="sandwich")
    assert_allclose(
        fit.rsquared, reference("least_squares.json")["weighted"]["rsquared"]
    )
    root = np.sqrt(data["w"])
    scaled = data.assign(root=root, male=root * (data["sex"] == 2))
    ols = smf.ols("I(glu * root) ~ 0 + root + I(bp * root) + male", scaled)
    assert_allclose(fit.bse, ols.fit(cov_type="HC2").bse)


def test_a_survey_is_as_in_r_and_has_no_likelihood(data, reference):
    fit = calme.lm(
        "glu ~ bp + C(sex)", data, survey_weights="w", cluster="site", strata="region"
    )
    r = reference("least_squares.json")["surveyed"]
    assert_allclose([fit.params, fit.bse], [r["params"], r["bse"]], rtol=1e-8)
    assert not hasattr(calme.lm("glu ~ bp", data, cluster="site"), "aic")
    with pytest.raises(calme.CalmeError, match="ignores the sampling design"):
        calme.lm("glu ~ bp", data, cluster="site", se="model")


@pytest.mark.stored_draws
@pytest.mark.parametrize("term", ["bp", "me(bp, sd=5)"])
def test_a_replicate_keeps_the_weights_and_the_offset(data, term):
    formula, options = f"glu ~ {term} + offset(bmi)", {"weights": "w"}
    fit = calme.lm(formula, data, se="bootstrap", n_boot=2, **options)
    drawn = fit._sample.order[np.random.default_rng([0, 1]).integers(442, size=442)]
    assert_allclose(
        fit.replicates.loc[1], calme.lm(formula, data.iloc[drawn], **options).params
    )


def test_a_binary_response_is_noted_and_not_distorted(data):
    fit = calme.lm("high ~ bp | bmi", data.assign(high=1 * (data["glu"] > 90)))
    assert any("family='binomial'" in note for note in fit.notes)
    assert list(fit.distortions()) == ["bp"]
