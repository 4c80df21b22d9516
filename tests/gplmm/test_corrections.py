"""`calme.gplmm` by likelihood, with me() terms and with confounders."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme
from validation.designs import gplmm as designs

NOISY = "y ~ me(w, sd=0.8) + group + s(z) + (1 | id)"

pytestmark = pytest.mark.filterwarnings("ignore:On its own")


@pytest.mark.parametrize(
    ("family", "between"),
    [("gaussian", 1), ("binomial", 0.5), ("negative_binomial", 0.5)],
)
def test_calibration_removes_the_attenuation(family, between):
    sd, slope = (0.7, 0.5) if family == "negative_binomial" else (2, 1)
    rng = np.random.default_rng(0)
    data = designs.visits(rng, 2000, family, sd=sd, between=between, alpha=0.3)
    fit = calme.gplmm(NOISY, data, family=family)
    assert abs(fit.params["w"] - slope) < 3.5 * fit.bse["w"] < 0.25 * slope
    assert fit.unadjusted.params["w"] < 0.7 * slope
    assert not hasattr(fit, "llf")


def test_a_binary_fit_is_rescaled_and_readings_predict_without_that():
    data = designs.visits(np.random.default_rng(0), 400, slope=1.5, between=0)
    fit = calme.gplmm(NOISY, data, family="binomial")
    true = data.assign(w=fit.calibrated["w"])
    plain = calme.gplmm("y ~ w + group + s(z) + (1 | id)", true, family="binomial")
    factor = fit.params["w"] / plain.params["w"]
    assert 1.03 < factor < 1.35
    assert_allclose(fit.cov_re, factor**2 * plain.cov_re)
    assert_allclose(fit.curves()["estimate"], factor * plain.curves()["estimate"])
    assert_allclose([fit.fittedvalues, fit.predict(data)], [plain.fittedvalues] * 2)
    assert_allclose(
        fit.predict(true, scale="link", calibrated=True),
        factor * plain.predict(scale="link"),
    )
    # The factor grows with the slope, so a subject moves the slope factor³ times as far.
    own, theirs = (f.influence()["w"] * f.bse["w"] for f in (fit, plain))
    assert_allclose(own @ theirs / (theirs @ theirs), factor**3, rtol=0.08)
    assert f"by {factor:.3f}" in fit.summary().as_text()


def stacked_designs():
    rng = np.random.default_rng(0)
    precise = designs.visits(rng, 60, "gaussian", sd=0.3, slope=10)
    binary = designs.visits(rng, 120, slope=1.5, between=0, sd=1)
    distorted = designs.distorted(rng, 60, "gaussian")
    counts = designs.distorted(rng, 60, "poisson", level=4)
    return {
        "gaussian me": ("y ~ me(w, sd=0.8) + (1 | id)", precise, "gaussian"),
        "binary me": ("y ~ me(w, sd=0.8) + (1 | id)", binary, "binomial"),
        "gaussian confounder": ("y ~ x + (1 | id) | u", distorted, "gaussian"),
        "count confounder": ("y ~ x + (1 | id) | u", counts, "poisson"),
    }


@pytest.mark.parametrize("name", stacked_designs())
@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")  # refits may warn by chance
def test_influences_follow_refits_through_the_correction(name):
    formula, data, family = stacked_designs()[name]
    fit, subjects = calme.gplmm(formula, data, family=family), range(12)
    term = fit.params.index[-1]
    without = [
        calme.gplmm(formula, data[data["id"] != k], family=family) for k in subjects
    ]
    moved = (
        np.array([fit.params[term] - f.params[term] for f in without]) / fit.bse[term]
    )
    influence = fit.influence()[term]
    assert np.linalg.norm(influence[:12] - moved) < 0.3 * np.linalg.norm(moved)
    assert 0.95 < np.linalg.norm(influence) < 1.2


def test_every_kind_of_error_allows_for_the_calibration():
    formula, data, _ = stacked_designs()["gaussian me"]
    data = pd.concat([data, data.assign(id=data["id"] + 60)], ignore_index=True)
    fits = [
        calme.gplmm(formula, data, se=se, n_boot=50)
        for se in ("sandwich", "model", "bootstrap")
    ]
    assert_allclose([fit.bse["w"] for fit in fits[1:]], fits[0].bse["w"], rtol=0.4)
    plain = calme.gplmm(
        "y ~ w + (1 | id)", data.assign(w=fits[0].calibrated["w"]), se="model"
    )
    assert fits[1].bse["w"] > 1.15 * plain.bse["w"]


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")  # refits may warn by chance
def test_a_replicate_repeats_the_calibration_and_the_rescaling():
    formula, data, family = stacked_designs()["binary me"]
    fit = calme.gplmm(formula, data, family=family, se="bootstrap", n_boot=2)
    ids = fit._sample.ids[np.random.default_rng([0, 1]).integers(120, size=120)]
    resample = pd.concat(data[data["id"] == i].assign(id=k) for k, i in enumerate(ids))
    refit = calme.gplmm(formula, resample, family=family)
    assert_allclose(fit.replicates.loc[1, "w"], refit.params["w"], rtol=0.02)


def test_a_trajectory_is_calibrated_by_default():
    data = calme.simulate.partially_linear(150, 20, design="B", family="gaussian")
    fit = calme.gplmm("y ~ me(x) + s(z) + (s(z) | id)", data)
    assert abs(fit.params["x"] - 1.85) < 4 * fit.bse["x"] < 0.5
    assert fit.unadjusted.params["x"] < 1.3


def test_an_sd_column_and_replicates_work_as_a_known_sd_does():
    rng = np.random.default_rng(0)
    data = designs.visits(rng, 300, "gaussian").assign(s=0.8)
    data["again"] = (data["x"] + rng.normal(0, 0.8, len(data))).where(
        data["id"] % 3 == 0
    )
    known, column, twice = (
        calme.gplmm(f"y ~ me(w, {how}) + s(z) + (1 | id)", data)
        for how in ("sd=0.8", "sd=s", "again")
    )
    assert_allclose(column.tidy().iloc[:, 1:3], known.tidy().iloc[:, 1:3], rtol=1e-4)
    assert abs(twice.params["w"] - 1) < 4 * twice.bse["w"]
    new = {"w": [1.0], "z": [0.5]}
    table = twice.predict(
        new, level="population", calibrated=True, interval="confidence"
    )
    assert_allclose(
        table["estimate"], twice.predict(new, level="population", calibrated=True)
    )


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_confounder_is_divided_out(family):
    data = designs.distorted(np.random.default_rng(0), 600, family)
    fit = calme.gplmm("y ~ x + s(z) + (1 | id) | u", data, family=family)
    assert abs(fit.params["x"] - 0.5) < 4 * fit.bse["x"] < 0.2
    assert abs(fit.unadjusted.params["x"] - fit.params["x"]) > 0.1
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(data), fit.fittedvalues)
    restored = data.assign(x=fit.adjusted_data()["x"]).drop(columns="u")
    assert_allclose(fit.predict(restored, adjusted=True), fit.predict(adjusted=True))
    assert "spline restoration" in fit.summary().as_text()
    assert "O'Brien" in fit.alternatives().as_text()
    assert fit.plot("curve").axes[0].get_xlabel() == "z"
    assert fit.plot().axes[0].get_xlabel() == "u"
