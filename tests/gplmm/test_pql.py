"""The estimates of `calme.gplmm` by PQL, against R, other estimators and known truths."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import calme
from calme.simulate import partially_linear

CURVES = "~ s(z) | id"
PBC = "hepato ~ logbili + years"
COUNTS = "events ~ x + offset(log(days))"
PROBIT = sm.families.Binomial(sm.families.links.Probit())

by_pql = partial(calme.gplmm, method="pql")
pytestmark = pytest.mark.filterwarnings("ignore:.*differ widely:calme.CalmeWarning")


@pytest.fixture(scope="module")
def pbc():
    return calme.datasets.load("pbcseq")


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("intercept", PBC, {"random": "~ 1 | id", "family": "binomial"}),
        ("slope", PBC, {"random": "~ years | id", "family": "binomial"}),
        ("probit", PBC, {"random": "~ 1 | id", "family": PROBIT}),
        ("counts", COUNTS, {"random": "~ x | id", "family": "poisson"}),
        (
            "diagonal",
            "events ~ x",
            {"random": "~ x || id", "family": "poisson", "offset": "log(days)"},
        ),
        (
            "trials",
            "I(successes / days) ~ x",
            {"random": "~ 1 | id", "family": "binomial", "weights": "days"},
        ),
    ],
)
def test_parametric_model_agrees_with_glmmpql(pbc, reference, name, formula, options):
    data = pbc if formula == PBC else reference("pql_counts.csv")
    fit, r = (
        by_pql(formula, data, reml=False, **options),
        reference("pql.json")[name],
    )
    assert_allclose(fit.params, r["params"], atol=1e-3)
    assert_allclose(fit.cov_re, np.atleast_2d(r["cov_re"]), atol=1e-3, rtol=3e-3)
    assert_allclose(fit.random_effects.iloc[:5, 0], r["first_effects"], atol=3e-3)


def test_parametric_gaussian_model_is_the_linear_mixed_model():
    pigs = calme.datasets.load("dietox")
    ours = by_pql("weight ~ week + (week | id)", pigs)
    linear = calme.lme("weight ~ week + (week | id)", pigs, se="sandwich")
    assert_allclose(ours.params, linear.params, rtol=1e-7)
    assert_allclose(ours.cov_re, linear.cov_re, rtol=1e-4)
    assert_allclose(ours.scale, linear.scale, rtol=1e-5)
    assert_allclose(ours.bse, linear.bse, rtol=0.02)


def test_liver_disease(pbc):
    fit = calme.fit(
        "hepato ~ me(logbili) + s(years)",
        pbc,
        random="~ s(years) | id",
        family="binomial",
        method="pql",
    )
    for one, expected in [(fit, [1.06, 0.10]), (fit.unadjusted, [0.94, 0.09])]:
        assert_allclose(
            [one.params["logbili"], one.bse["logbili"]], expected, atol=0.01
        )


def test_respiratory_infection():
    fit = by_pql(
        "infection ~ hfa + xerop + female + s(age) + (s(age) | id)",
        calme.datasets.load("indonesia"),
        family="binomial",
    )
    assert_allclose([fit.params["hfa"], fit.bse["hfa"]], [-0.055, 0.026], atol=0.002)


def test_viral_suppression(paper_data):
    fit = by_pql(
        "I(10^log10rna < 400) ~ me(log(cd4)) + s(log1p(day)) + (s(log1p(day)) | id)",
        paper_data("actg315"),
        family="binomial",
    )
    for one, expected in [(fit, [1.15, 0.66]), (fit.unadjusted, [0.79, 0.53])]:
        assert_allclose([*one.params, *one.bse], expected, atol=0.03)


@pytest.mark.parametrize(("design", "term"), [("A", "me(x, sd=0.25)"), ("B", "me(x)")])
def test_calibration_removes_the_attenuation(design, term):
    data = partially_linear(300, 30, design=design, family="gaussian")
    fit = by_pql(f"y ~ {term} + s(z)", data, random=CURVES)
    assert abs(fit.params["x"] - 1.85) < 3 * fit.bse["x"] < 0.25
    assert fit.unadjusted.params["x"] < 1.2
    curve = fit.curves(data["z"])["estimate"]
    assert np.mean((curve - data["curve_latent"]) ** 2) < 0.02


def test_trajectory_agrees_with_lme4(reference):
    pigs = calme.datasets.load("dietox").query("2 <= week <= 5")
    fit = by_pql("feed ~ me(weight, time=week) + week + (1 | id)", pigs)
    expected = reference("pql.json")["trajectory"]
    assert_allclose(fit.calibrated["weight"].iloc[:40], expected, atol=1e-3)
    assert "subject's quadratic in week" in fit.summary().as_text()


def test_known_sd_is_calibrated_as_for_the_likelihood():
    data = partially_linear(20, 15, family="gaussian")
    model = "y ~ me(x, sd=0.2) + s(z) + (1 | id)"
    assert_allclose(by_pql(model, data).calibrated, calme.gplmm(model, data).calibrated)


@pytest.mark.parametrize(
    ("family", "sd", "random", "message"),
    [
        ("binomial", 3, "~ s(z) | id", "toward 0"),
        ("poisson", 3, "~ x | id", "too steep"),
    ],
)
def test_it_warns_where_it_is_biased(family, sd, random, message):
    def fit(**spread):
        data = partially_linear(40, 20, family=family, error_sd=0, **spread)
        return by_pql("y ~ x + s(z)", data, random=random, family=family, bandwidth=0.4)

    with pytest.warns(calme.CalmeWarning, match=f"{message}.*method='likelihood'"):
        fit(**{"curve_sd" if family == "binomial" else "slope_sd": sd})
    assert not any("differ widely" in note for note in fit().notes)


def test_correlated_covariates_are_calibrated_together():
    rng = np.random.default_rng(1)  # a stream that the simulator does not use
    data = partially_linear(300, 30, family="gaussian", error_sd=0.15)
    second = data["x_latent"] + rng.normal(0, 0.3, len(data))
    data["v"] = second + rng.normal(0, 0.2, len(data))
    data["exact"] = second + rng.normal(0, 0.5, len(data))
    data["y"] += -second + 0.5 * data["exact"]
    fit = by_pql(
        "y ~ me(x, sd=0.15) + me(v, sd=0.2) + exact + s(z)", data, random="~ 1 | id"
    )
    truth = [1.85, -1, 0.5]
    # PQL's sandwich leaves out the calibration's error, which adds about a tenth.
    assert (abs(fit.params - truth) < 4.5 * fit.bse).all()
    assert (abs(fit.unadjusted.params - fit.params) > 2 * fit.bse).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_subject_curves_halve_the_error(family):
    data = partially_linear(60, 30, family=family, error_sd=0, curve_sd=1)
    fit = by_pql("y ~ x + s(z)", data, random="~ x + s(z) | id", family=family)
    own, shared = (
        fit.predict(data.assign(x=0), level=level, scale="link")
        - data["subject_curve_latent"]
        for level in ("subject", "population")
    )
    assert np.mean(own**2) < 0.5 * np.mean(shared**2)
    assert abs(fit.cov_re.loc["x", "x"] - 1) < 4 * np.sqrt(2 / 60)


@pytest.mark.parametrize(
    ("family", "random"), [("gaussian", "~ x + s(z) || id"), ("poisson", "~ 1 | id")]
)
def test_sandwich_is_near_the_jackknife(family, random):
    data = partially_linear(20, 25, family=family, error_sd=0, curve_sd=0.3)
    options = {"random": random, "family": family, "bandwidth": 0.25}
    fit, at = by_pql("y ~ x + s(z)", data, **options), [0.3, 0.62]
    without = [
        by_pql("y ~ x + s(z)", data[data["id"] != k], **options) for k in range(1, 21)
    ]
    estimates = [[*f.params, *f.curves(at)["estimate"]] for f in without]
    jackknife = np.sqrt(19 * np.var(estimates, axis=0))
    assert_allclose([*fit.bse, *fit.curves(at)["std_error"]], jackknife, rtol=0.12)


def test_bootstrap_repeats_the_calibration():
    # With little noise in y, most of the slope's error comes from the reliability.
    data = partially_linear(30, 10, family="gaussian")
    data["y"] = 20 * data["x_latent"] + data["y"] / 10
    options = {"random": "~ 1 | id", "bandwidth": 0.4, "se": "bootstrap", "n_boot": 60}
    fit = by_pql("y ~ me(x, sd=0.25) + s(z)", data, **options)
    fixed = by_pql("y ~ x + s(z)", data.assign(x=fit.calibrated["x"]), **options)
    assert_allclose(fit.params, fixed.params)
    assert fit.bse["x"] > 1.2 * fixed.bse["x"]
    assert list(fit.replicates) == ["x", "var(Intercept)", "var(Residual)"]
    ratio = fixed.curves()["std_error"] / fit.curves()["std_error"]
    assert ratio.mean() < 0.9


def test_a_replicate_is_the_fit_of_its_resample():
    data = partially_linear(15, 12, design="C", family="gaussian", error_sd=0.1)
    data["z"] = np.tile(np.linspace(0, 1, 12), 15)
    formula, options = "y ~ me(x) + s(z)", {"random": CURVES, "bandwidth": 0.4}
    fit = by_pql(formula, data, se="bootstrap", n_boot=2, **options)
    ids = fit._sample.ids[np.random.default_rng([0, 1]).integers(15, size=15)]
    resample = pd.concat(data[data["id"] == i].assign(id=k) for k, i in enumerate(ids))
    refit = by_pql(formula, resample, **options)
    assert_allclose(fit.replicates.loc[1, "x"], refit.params["x"], rtol=1e-4)


def test_cross_validation_follows_a_curve_with_many_turns():
    data = partially_linear(20, 30, family="gaussian", error_sd=0)
    truth = 2 * np.sin(8 * np.pi * data["z"])
    data["y"] += truth - data["curve_latent"]
    errors = {}
    for rule in ("plugin", "cv"):
        fit = by_pql("y ~ x + s(z)", data, random=CURVES, bandwidth=rule)
        errors[rule] = np.mean((fit.curves(data["z"])["estimate"] - truth) ** 2)
    assert errors["cv"] < errors["plugin"] / 2


@pytest.mark.parametrize("rule", ["plugin", "cv", "ebbs"])
def test_every_rule_smooths_a_line_more_than_a_wave(rule):
    wave = partially_linear(20, 30, family="gaussian", error_sd=0)
    line = wave.assign(y=wave["y"] - wave["curve_latent"] + wave["z"])
    narrow, wide = (
        by_pql("y ~ x + s(z)", d, random="~ 1 | id", bandwidth=rule).bandwidth
        for d in (wave, line)
    )
    assert 0.049 * np.ptp(wave["z"]) < narrow < wide / 1.25


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_units_origins_and_order_change_no_slope(family):
    data = partially_linear(
        20, 30, design="B", family=family, error_sd=0.1, curve_sd=0.5
    )
    options = {"random": "~ x + s(z) | id", "family": family}
    fit = by_pql("y ~ me(x) + s(z)", data, **options)
    moved = data.assign(
        z=2000 - 365 * data["z"],
        x=1e-6 * (data["x"] + 10),
        id="p" + data["id"].astype(str),
    ).sample(frac=1, random_state=0)
    other = by_pql("y ~ me(x) + s(z)", moved, **options)
    assert_allclose(other.params * 1e-6, fit.params, rtol=1e-4)
    assert_allclose(other.bse * 1e-6, fit.bse, rtol=1e-4)
    assert_allclose(other.bandwidth / 365, fit.bandwidth, rtol=1e-5)
    assert_allclose(other.fittedvalues.sort_index(), fit.fittedvalues, atol=1e-3)


@pytest.mark.parametrize("link", ["Identity", "Log"])
def test_units_of_a_gaussian_response_and_its_weights_do_not_matter(link):
    data = partially_linear(15, 20, family="gaussian", curve_sd=0.5)
    data = data.assign(y=data["y"] + 10, w=1 + data["id"] % 3)
    family = sm.families.Gaussian(getattr(sm.families.links, link)())
    fit, other = (
        by_pql("y ~ x + s(z)", d, random=CURVES, family=family, weights="w")
        for d in (data, data.assign(y=1e6 * data["y"], w=1e-4 * data["w"]))
    )
    assert_allclose(other.fittedvalues, 1e6 * fit.fittedvalues, rtol=1e-4)
    assert_allclose(other.scale, 1e8 * fit.scale, rtol=1e-4)


def test_trials_are_repeated_rows():
    rows = partially_linear(15, 20, error_sd=0, curve_sd=0.5)
    again = rows.assign(y=rows["y"].where(rows.index % 3 > 0, 1 - rows["y"]))
    shares = rows.assign(y=(rows["y"] + again["y"]) / 2, n=2)
    options = {"random": CURVES, "family": "binomial", "bandwidth": 0.3}
    long = by_pql("y ~ x + s(z)", pd.concat([rows, again]), **options)
    short = by_pql("y ~ x + s(z)", shares, weights="n", **options)
    assert_allclose(short.tidy().iloc[:, 1:], long.tidy().iloc[:, 1:], atol=1e-3)


def test_an_offset_moves_only_the_term_that_it_copies():
    data = partially_linear(15, 20, family="poisson", error_sd=0)
    plain = by_pql("y ~ x + s(z)", data, random=CURVES, family="poisson")
    fit = by_pql(
        "y ~ x + s(z) + offset(x / 2 + 9)", data, random=CURVES, family="poisson"
    )
    assert_allclose(fit.params + 0.5, plain.params, atol=1e-3)
    assert_allclose(fit.curves()["estimate"] + 9, plain.curves()["estimate"], atol=2e-3)


def test_a_treatment_that_starts_midway():
    data = partially_linear(200, 30, family="poisson", error_sd=0)
    data["treated"] = (data["z"] > 0.5) & (data["id"] % 2 == 0)
    mean = np.exp(data["curve_latent"] + data["treated"] + 1)
    data["y"] = np.random.default_rng(1).poisson(mean)
    with pytest.warns(calme.CalmeWarning, match="does not vary in .* windows"):
        fit = by_pql("y ~ treated + s(z)", data, random=CURVES, family="poisson")
    assert abs(fit.params["treated"] - 1) < 4 * fit.bse["treated"] < 0.2
    curve = fit.curves([0.25, 0.75])
    # A local line flattens a peak by h²θ″/14, and θ″ is -4π² at both.
    bias = fit.bandwidth**2 * 4 * np.pi**2 / 14 * np.array([-1, 1])
    assert (abs(curve["estimate"] - [2, 0] - bias) < 4 * curve["std_error"]).all()
