"""`joint_glm`: its numbers, its failures, and what a fit offers."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import calme
from validation.designs import joint as designs

METHODS = ["naive", "calibration", "refined", "sufficiency", "conditional", "mixture"]
FITS = [
    (family, method)
    for family in ("binomial", "gaussian", "poisson")
    for method in METHODS
    if method not in ("refined", "mixture") or family == "binomial"
]
RESPONSES = {"binomial": "dead", "gaussian": "futime", "poisson": "I(futime // 365)"}


@pytest.fixture(scope="module")
def pbc():
    return calme.datasets.load("pbcseq").query("futime > 730 and day <= 730")


def fit_pbc(pbc, family="binomial", **options):
    """Two years of visits measure a slope poorly, which some methods warn of."""
    formula, longitudinal = f"{RESPONSES[family]} ~ age", "logbili ~ years | id"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "A feature is poorly measured")
        return calme.fit(
            formula, pbc, longitudinal=longitudinal, family=family, **options
        )


def fit(data, formula="y ~ 1", longitudinal="w ~ time | id", **options):
    options.setdefault("family", "binomial")
    return calme.joint_glm(formula, data, longitudinal=longitudinal, **options)


@pytest.mark.parametrize("family", RESPONSES)
def test_naive_and_calibration_agree_with_glm_and_lme4(pbc, reference, family):
    r = reference("joint.json")
    calibrated = fit_pbc(pbc, family, method="calibration")
    naive, expected = calibrated.unadjusted, r[family]
    assert_allclose(naive.params, expected["naive"], rtol=1e-7)
    assert_allclose(naive.bse, expected["naive_se"], rtol=1e-6)
    assert naive.scale == pytest.approx(expected["scale"])
    assert_allclose(calibrated.params, expected["calibration"], rtol=1e-4)
    fitted = calibrated.fittedvalues.groupby(pbc["id"]).first()
    assert_allclose(fitted[:10], expected["calibration_fitted"], rtol=1e-4)
    assert calibrated.error_variance == pytest.approx(r["error_variance"], rel=1e-5)
    assert_allclose(calibrated.reliability, r["reliability"], rtol=1e-4)


@pytest.mark.parametrize("method", ["sufficiency", "conditional"])
def test_scores_agree_with_the_papers_formulas_solved_in_r(pbc, reference, method):
    expected, found = reference("joint.json")[method], fit_pbc(pbc, method=method)
    assert_allclose(
        [*found.params, found.error_variance], expected["estimate"], rtol=1e-7
    )
    assert_allclose(found.bse, expected["se"][:4], rtol=1e-6)


@pytest.mark.parametrize(
    ("method", "estimates", "errors", "variance"),
    [
        ("naive", [0.075, 1.158, 0.962], [0.017, 0.184, 0.370], 0.109),
        ("calibration", [0.078, 1.135, 1.474], [0.017, 0.241, 1.040], 0.103),
        ("refined", [0.079, 1.147, 1.565], [0.017, 0.238, 1.120], 0.103),
        ("sufficiency", [0.076, 1.126, 2.064], [0.017, 0.203, 0.926], 0.108),
        ("conditional", [0.076, 1.120, 2.366], [0.018, 0.207, 1.071], 0.109),
    ],
)
def test_pbcseq_agrees_with_a_separate_implementation(
    pbc, method, estimates, errors, variance
):
    found = fit_pbc(pbc, method=method, se="sandwich")
    assert found.ngroups == 266
    assert_allclose(found.params[1:], estimates, atol=1e-3)
    assert_allclose(found.bse[1:], errors, atol=1e-3)
    assert found.error_variance == pytest.approx(variance, abs=1e-3)


@pytest.mark.parametrize("family", RESPONSES)
@pytest.mark.parametrize("method", ["sufficiency", "conditional"])
def test_scores_recover_the_truth_where_the_naive_fit_misses(family, method):
    data = calme.simulate.joint(8000, case="bimodal", family=family)
    found, truth = fit(data, family=family, method=method), data.attrs["truth"]
    true = pd.Series(truth["params"])
    assert ((found.params - true).abs() < 3.5 * found.bse).all()
    naive = found.unadjusted
    assert ((true - naive.params) / naive.bse)["w[Intercept]"] > 6
    assert found.scale == pytest.approx(1, abs=0.06)
    assert found.error_variance == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(("family", "method"), FITS)
def test_units_change_nothing_else(family, method):
    data = calme.simulate.joint(300, family=family, seed=2)
    first = fit(data, family=family, method=method)
    unit = 1e5 if family == "gaussian" else 1
    scaled = data.assign(time=data["time"] * 3e7, w=data["w"] / 1e6, y=data["y"] * unit)
    second = fit(scaled, family=family, method=method)
    factors = unit * np.array([1, 1e6, 1e6 * 3e7])
    assert_allclose(second.params, first.params * factors, rtol=1e-6)
    assert_allclose(second.bse, first.bse * factors, rtol=1e-6)
    assert_allclose(second.reliability, first.reliability, rtol=1e-6)
    assert_allclose(second.fittedvalues, first.fittedvalues * unit, rtol=1e-5)
    assert second.error_variance == pytest.approx(
        first.error_variance / 1e12, abs=0, rel=1e-6
    )
    assert second.scale == pytest.approx(first.scale * unit**2)


def test_calendar_time_and_an_offset_marker_give_the_same_model():
    data = calme.simulate.joint()
    first = fit(data)
    second = fit(data.assign(time=data["time"] + 2000, w=data["w"] + 1e4))
    assert second.params.iloc[1] == pytest.approx(first.params.iloc[1])
    assert second.bse.iloc[1] == pytest.approx(first.bse.iloc[1])
    assert_allclose(second.fittedvalues, first.fittedvalues, atol=1e-7)


def test_the_conditional_score_does_not_depend_on_how_y_is_coded(pbc):
    swapped = fit_pbc(pbc.assign(dead=1 - pbc["dead"]), method="conditional")
    assert_allclose(swapped.params, -fit_pbc(pbc, method="conditional").params)
    data = calme.simulate.joint(family="gaussian")
    shifted = fit(data, "I(y + 1e6) ~ 1", family="gaussian")
    assert_allclose(
        shifted.params - [1e6, 0, 0], fit(data, family="gaussian").params, 1e-6
    )


@pytest.mark.parametrize("method", ["calibration", "conditional"])
def test_the_papers_piecewise_trajectory(method):
    rng, n = np.random.default_rng(0), 3000
    subject, t = np.repeat(np.arange(n), 10), rng.uniform(0, 2.8, 10 * n)
    x, group = rng.normal(size=(n, 2)), rng.integers(2, size=n)
    shape = np.maximum(t - 1.4, 0) - 2 * np.maximum(t - 2.1, 0)
    w = rng.normal(x[subject, 0] + x[subject, 1] * shape, 0.5)
    y = rng.normal(x @ [1, -0.5] + group)
    data = {"id": subject, "t": t, "w": w, "y": y[subject], "g": group[subject]}
    longitudinal = "w ~ I(pmax(t - 1.4, 0) - 2 * pmax(t - 2.1, 0)) | id"
    found = fit(data, "y ~ C(g)", longitudinal, family="gaussian", method=method)
    assert (np.abs(found.params - [0, 1, 1, -0.5]) < 3.5 * found.bse).all()
    assert max(map(len, found.summary().as_text().splitlines())) <= 88


@pytest.mark.parametrize("method", ["calibration", "conditional"])
def test_an_endpoint_without_an_intercept(method):
    """No visit is missed: a subject with two close ones can sway a mean error variance."""
    data = calme.simulate.joint(4000, family="gaussian", missing=0)
    found = fit(data, "I(y + 1) ~ 0", family="gaussian", method=method)
    assert (np.abs(found.params - 1) < 4 * found.bse).all()
    assert_allclose(found.reliability, [0.77, 0.93], atol=0.03)


def test_large_counts():
    data = calme.simulate.joint(1000, missing=0)
    true = data.groupby("id")["intercept_latent"].first()
    counts = np.random.default_rng(0).poisson(np.exp(7 + 0.3 * true))
    found = fit(data.assign(y=counts[data["id"] - 1]), family="poisson")
    assert (np.abs(found.params - [7, 0.3, 0]) < 3.5 * found.bse).all()


@pytest.mark.parametrize("method", ["mixture", "conditional"])
def test_a_subject_seen_twice_in_a_moment_does_not_spoil_the_correction(pbc, method):
    wild = {"id": 0, "years": [1, 1.0001], "logbili": [0.5, 1], "dead": 0, "age": 50}
    found = fit_pbc(pd.concat([pbc, pd.DataFrame(wild)]), method=method)
    expected = fit_pbc(pbc, method=method)
    assert ((found.params - expected.params).abs() < 0.2 * expected.bse).all()


def test_small_samples_fail_or_warn_rather_than_end_at_a_spurious_root():
    """Spurious roots have β11 of 4.5 to 6 and a small SE, and plain Newton finds many."""
    silent = []
    for seed in range(60):
        data = calme.simulate.joint(120, seed=seed)
        try:
            found = fit(data, method="conditional")
        except (calme.ConvergenceError, calme.CalmeWarning):
            continue
        silent.append((found.params.iloc[1] - 3) / found.bse.iloc[1])
    # About 70% are silent, with a Monte Carlo error of 6%. A sound z passes 3.5 rarely.
    assert 27 < len(silent) < 57
    assert max(silent) < 3.5


@pytest.mark.stored_draws
def test_a_far_root_is_a_warning():
    data = calme.simulate.joint(120, seed=1061)
    with pytest.warns(calme.CalmeWarning, match="far root.*method='mixture'"):
        far = fit(data, method="conditional")
    assert far.conf_int().loc["w[Intercept]", "lower"] > 4
    assert "far root" in far.notes[-1]
    lower, upper = fit(data).conf_int().loc["w[Intercept]"]
    assert lower < 3 < upper


@pytest.mark.parametrize("method", ["sufficiency", "conditional"])
def test_the_scores_warn_of_a_poorly_measured_feature(pbc, method):
    with pytest.warns(calme.CalmeWarning, match=r"logbili\[years\] is 0.29.*'mixture'"):
        fit(pbc, "dead ~ age", "logbili ~ years | id", method=method)


def test_a_poorly_measured_combination_is_found_behind_a_covariate():
    """The covariate explains the slopes, so what is left of them is mostly error."""
    data = designs.weak_marker(np.random.default_rng(0), 2000, slope_sd=0.35)
    data["z"] = np.cos(data["id"])
    data["w"] += 2 * data["z"] * data["t"]
    with pytest.warns(calme.CalmeWarning, match="a combination of the features has"):
        found = fit(data, "y ~ z", "w ~ t | id")
    assert found.reliability.min() > 0.7


def test_a_failure_names_a_method_that_works():
    """A quarter of such studies have no conditional root, so some of 40 have none."""
    for seed in range(40):
        data = calme.simulate.joint(100, seed=seed)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", calme.CalmeWarning)
                fit(data, method="conditional")
        except calme.ConvergenceError as error:
            message = str(error)
            break
    assert "Try another method: method='mixture'" in message
    assert np.isfinite(fit(data).conf_int().to_numpy()).all()


@pytest.mark.parametrize("method", ["refined", "sufficiency", "conditional"])
def test_progesterone_fails_clearly(paper_data, method):
    late = paper_data("progesterone").query("day >= 7")
    with pytest.raises(calme.ConvergenceError, match="no estimate.*another method"):
        fit(late, "conceptive ~ 1", "logpdg ~ day | id", method=method)


@pytest.mark.parametrize(("family", "method"), FITS[:5] + FITS[-1:])
def test_separation_by_a_covariate_is_named(family, method):
    data = calme.simulate.joint(200, family=family)
    data = data.assign(rare=(data["y"] == 0) & (data["id"] < 30), age=data["id"] % 7)
    with pytest.raises(calme.ConvergenceError, match="Separation.* by 'rare', so"):
        fit(data, "y ~ age + rare", family=family, method=method)


def test_separation_by_a_feature_is_named():
    data = calme.simulate.joint(200, missing=0)
    data["y"] = data["id"].map(fit(data, method="naive").features["w[time]"] > 0.5)
    with pytest.raises(
        calme.ConvergenceError,
        match=r"Separation.* by 'w\[time\]', so.*method='mixture'",
    ):
        fit(data, method="conditional")


@pytest.mark.parametrize("method", ["calibration", "conditional"])
def test_a_feature_that_is_all_error_has_no_estimate_or_a_warning(method):
    """The least-squares slopes vary far less than their error alone would make them."""
    data = calme.simulate.joint(300, missing=0)
    slopes = fit(data, method="naive").features["w[time]"]
    noise = np.random.default_rng(1).normal(0, 0.05, len(slopes))
    data["w"] -= data["id"].map(slopes - noise) * data["time"]
    with pytest.raises(
        (calme.ConvergenceError, calme.CalmeWarning), match="does not vary between subj"
    ):
        fit(data, method=method)


def test_a_negative_dispersion_is_a_warning():
    data = calme.simulate.joint(300, missing=0)
    level = fit(data, method="naive").features["w[Intercept]"]
    data["y"] = data["id"].map(level + np.random.default_rng(0).normal(0, 0.2, 300))
    with pytest.warns(calme.CalmeWarning, match="dispersion .* below zero"):
        assert fit(data, family="gaussian", method="calibration").scale < 0


def test_overdispersed_counts_are_a_warning_and_calibration_withstands_them():
    data, rng = calme.simulate.joint(4000, missing=0), np.random.default_rng(0)
    level = data.groupby("id")["intercept_latent"].first()
    counts = rng.poisson(np.exp(1 + 0.5 * level) * rng.gamma(2, 0.5, 4000))
    data["y"] = counts[data["id"] - 1]
    with pytest.warns(calme.CalmeWarning, match="times as much as a poisson"):
        biased = fit(data, family="poisson")
    sound = fit(data, family="poisson", method="calibration")
    assert abs(sound.params.iloc[1] - 0.5) < 3 * sound.bse.iloc[1]
    assert abs(biased.params.iloc[1] - 0.5) > 3 * biased.bse.iloc[1]


def test_few_subjects_are_a_warning():
    with pytest.warns(calme.CalmeWarning, match="only 25 subjects for 3 coefficients"):
        fit(calme.simulate.joint(25, family="gaussian", missing=0), family="gaussian")


@pytest.mark.parametrize("method", ["naive", "calibration", "conditional"])
def test_the_bootstrap_agrees_with_the_sandwich(method):
    data = calme.simulate.joint(300, family="gaussian")
    options = {"family": "gaussian", "method": method}
    resampled = fit(data, se="bootstrap", n_boot=150, **options)
    assert_allclose(resampled.bse, fit(data, se="sandwich", **options).bse, rtol=0.2)
    assert list(resampled.replicates)[-2:] == ["Dispersion", "Error variance"]
    assert resampled.replicates["Error variance"].mean() == pytest.approx(
        resampled.error_variance, rel=0.02
    )
    assert "Bootstrap of subjects: 150 replicates" in resampled.summary().as_text()


@pytest.mark.parametrize("method", ["calibration", "conditional"])
def test_resamples_that_lose_a_rare_level_are_counted_as_failed(method):
    data = calme.simulate.joint(150, family="gaussian", missing=0)
    options = {"family": "gaussian", "method": method, "se": "bootstrap", "n_boot": 60}
    with pytest.warns(calme.CalmeWarning, match="of 60 bootstrap replicates failed"):
        found = fit(data, "y ~ I(id <= 2)", **options)
    assert 42 <= len(found.replicates) < 57  # about exp(-2) of them lack both subjects


@pytest.mark.parametrize(
    ("family", "method"),
    [("binomial", "mixture"), *((f, "conditional") for f in RESPONSES)],
)
def test_predictions_for_new_subjects_are_calibrated(family, method):
    """The observed endpoint rises one for one with the prediction.

    The fit has the sampling error of the new data again, so both SEs count twice.
    """
    found = fit(calme.simulate.joint(6000, family=family), family=family, method=method)
    new = calme.simulate.joint(6000, family=family, seed=1)
    subjects = new.assign(p=found.predict(new)).dropna().groupby("id").first()
    excess, centred = (
        subjects["y"] - subjects["p"],
        subjects["p"] - subjects["p"].mean(),
    )
    for terms in (excess, excess * centred):
        assert abs(terms.mean()) < 4 * np.sqrt(2) * terms.sem()
    assert 4 * np.sqrt(2) * (excess * centred).sem() < 0.25 * centred.var()


def test_prediction_takes_visits_from_any_of_three_places(pbc):
    found = fit_pbc(pbc)
    shuffled = pbc.sample(frac=1, random_state=0)
    expected = found.fittedvalues.reindex(shuffled.index)
    assert expected.isna().sum() == 12
    subjects, visits = shuffled[["id", "age"]], pbc[["id", "years", "logbili"]]
    assert_allclose(found.predict(shuffled), expected)
    assert_allclose(found.predict(subjects), expected)
    assert_allclose(
        found.predict(subjects, long_data=visits.astype({"id": str})), expected
    )
    assert_allclose(found.resid + found.predict(), pbc["dead"][found.resid.index])


def test_prediction_is_missing_where_it_cannot_be_made(pbc):
    found = fit_pbc(pbc)
    new = pd.DataFrame({"id": [2, 2, 9999, None], "age": [50, np.nan, 50, 50]})
    assert found.predict(new).isna().tolist() == [False, True, True, True]
    assert found.predict(new, long_data=pbc[:0]).isna().all()
    assert found.predict(pbc[:0]).empty
    with pytest.raises(calme.DataError, match="need one column 'years'"):
        found.predict(pbc.drop(columns="years"))


def test_prediction_at_true_features(pbc):
    found = fit_pbc(pbc)
    new = {"age": [50], "logbili[Intercept]": [1], "logbili[years]": [0.2]}
    expected = special.expit(found.params @ [1, 50, 1, 0.2])
    assert_allclose(found.predict(new, adjusted=True), expected)


def test_the_summary_and_the_comparison(pbc):
    found = pickle.loads(pickle.dumps(fit_pbc(pbc, method="conditional")))
    text = " ".join(found.summary().as_text().split())
    assert "266 subjects (id) used, 12 dropped; 833 visits used, 12 dropped" in text
    assert "logbili[years] feature 2.37 1.07 2.21 0.027 0.27 4.46 0.96" in text
    assert "Odds ratio 2.5% 97.5% Naive" in text
    assert "logbili[years] 10.7 1.31 86.9 2.62" in text
    assert "Rate ratio" in fit_pbc(pbc, "poisson", method="naive").summary().as_text()
    table = calme.compare({"N": found.unadjusted, "CS": found}).as_text()
    assert "(error variance) 0.1089 0.1089 (0.0148)" in " ".join(table.split())


def test_plots(pbc):
    (axes,) = fit_pbc(pbc).plot().axes
    alive, dead = axes.get_lines()
    assert dead.get_label() == "dead = 1 (n = 104)"
    assert (dead.get_ydata() > alive.get_ydata()).all()
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("years", "logbili")
    counts = fit(calme.simulate.joint(family="poisson"), family="poisson")
    assert counts.plot().axes[0].get_lines()[1].get_label().startswith("y > 1")
    with pytest.warns(calme.CalmeWarning, match="changes with its level"):
        (axes,) = fit(pbc, "dead ~ 1", "logbili ~ 1 | id").plot().axes
    assert axes.get_xlabel() == "logbili[Intercept]"
