"""The mixture: its likelihood, its profile, and how it does where the scores fail."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import calme
from calme._joint_glm.mixture.firth import firth_logistic
from calme._joint_glm.mixture.profile import Profile
from validation.designs import joint as designs

MODEL = {"longitudinal": "logbili ~ years | id", "family": "binomial"}


@pytest.fixture(scope="module")
def pbc():
    return calme.datasets.load("pbcseq").query("futime > 1461 and day <= 1461")


@pytest.fixture(scope="module")
def fitted(pbc):
    return calme.joint_glm("dead ~ age", pbc, **MODEL)


def fit(data, formula="y ~ 1", **options):
    return calme.joint_glm(
        formula, data, longitudinal="w ~ t | id", family="binomial", **options
    )


def test_a_poorly_measured_slope_warns_and_agrees_with_a_separate_implementation():
    pbc = calme.datasets.load("pbcseq").query("futime > 730 and day <= 730")
    with pytest.warns(
        calme.CalmeWarning, match=r"logbili\[years\] is 0.29.*as a check"
    ):
        found = calme.joint_glm("dead ~ age", pbc, **MODEL)
    assert_allclose(found.params[1:], [0.075, 1.196, 0.865], atol=1e-3)
    assert_allclose(found.conf_int()[2:], [[0.83, 1.61], [-0.47, 2.26]], atol=6e-3)
    text = " ".join(found.summary().as_text().split())
    assert "tests and intervals by profile likelihood" in text
    assert "as a check (sandwich SEs)" in text
    assert "logbili[years] 2.37 1.07" in text


def test_progesterone_has_an_estimate_where_the_scores_have_none(paper_data):
    late = paper_data("progesterone").query("day >= 7")
    found = calme.joint_glm(
        "conceptive ~ 1", late, longitudinal="logpdg ~ day | id", family="binomial"
    )
    assert_allclose(found.params[1:], [1.71, 55], rtol=0.01)
    assert_allclose(found.conf_int()[1:], [[0.08, 7.10], [22, 220]], rtol=0.02)


def test_the_likelihood_and_the_risks_agree_with_integration_on_a_grid(pbc, fitted):
    """From the rows in their own units, with the features on a grid in two dimensions."""
    predictor, design = fitted._predictor, fitted._design
    parts, basis = predictor.mixture, predictor.coordinates.basis
    recover = design.markers.basis @ np.linalg.inv(basis).T[2:]
    line = np.linspace(-6, 6, 121)
    grid = np.array(np.meshgrid(line, line)).reshape(2, -1)
    mass = special.softmax(-(grid**2).sum(axis=0) / 2)
    total, risks = 0.0, {}
    for subject, rows in pbc[pbc["id"].isin(fitted.features.index)].groupby("id"):
        z = np.array([1, rows["age"].iloc[0]])
        white, chances = z @ basis[:2, :2], np.zeros(2)
        for k, side in enumerate((-1, 1)):
            centre = white @ parts.means + side * parts.gap / 2
            points = centre[:, None] + parts.factors[..., k] @ grid
            x = (recover[:, :2] @ white)[:, None] + recover[:, 2:] @ points
            errors = (
                rows[["logbili"]].to_numpy() - x[0] - rows[["years"]].to_numpy() * x[1]
            )
            density = np.exp(-(errors**2).sum(axis=0) / (2 * fitted.error_variance))
            density *= mass * (2 * np.pi * fitted.error_variance) ** (-len(rows) / 2)
            risk = special.expit(
                z @ fitted.params[:2] + fitted.params[2:].to_numpy() @ x
            )
            chances += (
                special.expit(side * parts.log_odds)
                * np.array([1 - risk, risk])
                @ density
            )
        total += np.log(chances[rows["dead"].iloc[0]])
        risks[subject] = chances[1] / chances.sum()
    assert fitted.llf == pytest.approx(total, abs=0.02)
    assert_allclose(
        fitted.fittedvalues.groupby(pbc["id"]).first(), pd.Series(risks), atol=2e-3
    )
    assert fitted.aic == pytest.approx(2 * 18 - 2 * fitted.llf)


def test_the_gradient_and_the_standard_errors_agree_with_differences_of_the_value(
    fitted,
):
    profile = fitted._profile
    at, moves = profile.best.point, 1e-4 * np.eye(len(profile.best.point))

    def slopes(function, point):
        return (
            np.array([function(point + h) - function(point - h) for h in moves]) / 2e-4
        )

    def gradient(point):
        return slopes(lambda p: profile.objective(p)[0], point)

    assert_allclose(
        profile.objective(at + 0.1)[1], gradient(at + 0.1), atol=1e-3, rtol=1e-5
    )
    covariance = (
        profile.contrasts @ np.linalg.inv(-slopes(gradient, at)) @ profile.contrasts.T
    )
    assert_allclose(fitted.cov_params(), covariance, rtol=2e-3, atol=1e-6)


def test_the_profile_agrees_with_scipys_constrained_maximum(fitted):
    profile, contrast = fitted._profile, fitted._profile.contrasts[-1]

    def drop(value):
        held = optimize.minimize(
            lambda p: [-part / 100 for part in profile.objective(p)],
            profile.best.point,
            jac=True,
            constraints=optimize.LinearConstraint(contrast, value, value),
            method="SLSQP",
            options={"ftol": 1e-10, "maxiter": 500},
        )
        return 2 * (profile.best.value + 100 * held.fun)

    for limit in fitted.conf_int(0.1).iloc[-1]:
        assert drop(limit) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=2e-3)
    assert fitted.pvalues.iloc[-1] == pytest.approx(stats.chi2.sf(drop(0), 1), rel=1e-2)
    tidy = fitted.tidy()
    assert_allclose(2 * stats.norm.sf(tidy["statistic"].abs()), tidy["p_value"])


def test_a_profile_is_computed_once_and_only_when_it_is_asked_for(pbc, monkeypatch):
    calls, held = [], Profile._held
    monkeypatch.setattr(Profile, "_held", lambda *a: calls.append(1) or held(*a))
    found = calme.joint_glm("dead ~ age", pbc, **MODEL)
    wald = found.conf_int(method="normal")
    assert_allclose(wald["upper"], found.params + stats.norm.ppf(0.975) * found.bse)
    assert not calls
    first, used = found.tidy(), len(calls)
    limits = found.conf_int()
    limits.iloc[:] = 0
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).tidy(), first)
    assert len(calls) == used > 0


def test_firths_fit_of_a_two_by_two_table_adds_a_half_to_each_cell():
    x, y = np.repeat([0, 0, 1, 1], [7, 3, 0, 5]), np.repeat([0, 1, 0, 1], [7, 3, 0, 5])
    beta = firth_logistic(y, np.array([np.ones(15), x]))
    assert_allclose(np.cumsum(beta), np.log([3.5 / 7.5, 5.5 / 0.5]), atol=1e-3)


def test_the_coding_of_y_and_the_direction_of_the_marker_change_only_signs(pbc, fitted):
    swapped = calme.joint_glm("I(1 - dead) ~ age", pbc, **MODEL)
    assert_allclose(swapped.params, -fitted.params, rtol=1e-4)
    assert_allclose(swapped.conf_int()["lower"], -fitted.conf_int()["upper"], rtol=1e-3)
    mirrored = calme.joint_glm(
        "dead ~ age", pbc.assign(logbili=-pbc["logbili"]), **MODEL
    )
    assert_allclose(mirrored.params * [1, 1, -1, -1], fitted.params, rtol=1e-3)


def test_other_standard_errors_agree_and_bring_wald_intervals():
    data = designs.endpoint(
        np.random.default_rng(0), 800, beta=(-1, 1, 0.5), shape="bimodal"
    )
    model, robust = fit(data), fit(data, se="sandwich")
    resampled = fit(data, se="bootstrap", n_boot=80)
    assert_allclose(robust.bse, model.bse, rtol=0.2)
    # An SD of 80 replicates has a Monte Carlo error of 8%.
    assert_allclose(resampled.bse, robust.bse, rtol=0.35)
    assert_allclose(robust.conf_int(), robust.conf_int(method="normal"))
    assert_allclose(robust.conf_int(method="profile"), model.conf_int())
    with pytest.raises(calme.CalmeError, match="need a fit with method='mixture'"):
        model.unadjusted.conf_int(method="profile")


@pytest.mark.parametrize("shape", ["bimodal", "exponential"])
def test_it_recovers_the_truth_when_features_are_not_normal(shape):
    found = fit(designs.endpoint(np.random.default_rng(0), 4000, shape=shape))
    assert ((found.params - [-2.5, 3, 2]).abs() < 4 * found.bse).all()
    assert found.unadjusted.params.iloc[1] < 3 - 4 * found.unadjusted.bse.iloc[1]


def test_small_studies_have_an_estimate_and_a_finite_interval():
    for seed in range(5):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", calme.CalmeWarning)
            found = fit(designs.endpoint(np.random.default_rng(seed), 60))
        lower, upper = found.conf_int().to_numpy().T
        assert (
            np.isfinite(upper - lower) & (lower < found.params) & (found.params < upper)
        ).all()


def test_a_feature_that_is_all_error_has_a_wide_interval():
    data = designs.weak_marker(np.random.default_rng(0), 300, slope_sd=0)
    with pytest.warns(calme.CalmeWarning, match="does not vary|poorly measured"):
        found = fit(data)
    naive = found.unadjusted.conf_int().loc["w[t]"]
    assert np.ptp(found.conf_int().loc["w[t]"]) > 2 * np.ptp(naive)


def test_separation_is_a_warning_and_the_estimate_is_finite():
    data = designs.endpoint(np.random.default_rng(0), 200)
    data["rare"] = (data["y"] == 0) & (data["id"] < 60)
    with pytest.warns(calme.CalmeWarning, match="Separation.* by 'rare'.*profile"):
        found = fit(data, "y ~ rare")
    lower, upper = found.conf_int().loc["rare"]
    assert found.params["rare"] - lower > upper - found.params["rare"] > 0
    assert np.isfinite([lower, *found.unadjusted.params]).all()


@pytest.mark.parametrize("terms", ["1", "t + I(t^2)"])
def test_one_feature_or_three(terms):
    rng, n = np.random.default_rng(0), 1500
    x, t = rng.normal(size=(3, n, 1)), np.linspace(-2, 2, 7)
    x[1:] *= terms != "1"
    y = rng.binomial(1, special.expit(x[0] + x[2]))
    w = rng.normal(x[0] + x[1] * t + x[2] * t**2)
    data = {
        "id": np.repeat(range(n), 7),
        "t": np.tile(t, n),
        "w": w.ravel(),
        "y": y.repeat(7),
    }
    found = calme.joint_glm(
        "y ~ 1", data, longitudinal=f"w ~ {terms} | id", family="binomial"
    )
    truth = [0, 1, 0, 1][: len(found.params)]
    assert ((found.params - truth).abs() < 4 * found.bse).all()


def test_other_methods_say_why_they_have_no_likelihood(fitted):
    with pytest.raises(calme.CalmeError, match="method='naive' has no likelihood"):
        _ = fitted.unadjusted.aic


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
def test_a_slope_that_may_not_vary_is_tested_on_two_degrees_of_freedom():
    found = fit(designs.weak_marker(np.random.default_rng(0), 600, slope_sd=0))
    profile = found._profile
    drops = [profile._root(profile._held(k, 0.0, profile.best)) ** 2 for k in range(3)]
    assert_allclose(found.pvalues, stats.chi2.sf(drops, [1, 1, 2]), rtol=1e-6)
    on_one = replace(profile, df=np.ones(3), _limits={})
    wider = on_one.limits(np.sqrt(stats.chi2.isf(0.05, 2)))
    assert_allclose(found.conf_int().loc["w[t]"], wider[2], rtol=1e-3)
    assert "'w[t]' may not vary" in " ".join(found.summary().as_text().split())


def test_the_sandwich_is_that_of_the_subjects_scores(fitted):
    profile = fitted._profile
    carry = profile.contrasts @ profile.best.inverse_curvature
    moves = carry @ profile.objective.scores(profile.best.point)
    errors = fitted.update(se="sandwich").bse
    assert_allclose(errors, np.linalg.norm(moves, axis=1), rtol=1e-6)
