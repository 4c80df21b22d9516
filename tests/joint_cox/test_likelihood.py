"""The joint likelihood and its predictions, beside integration on a grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import calme
from calme._joint_cox.follow_up import FollowUp
from calme._joint_cox.likelihood.posterior import FeaturePosterior
from validation.designs import joint as designs


def on_a_grid(fit, visits, until, event):
    """One subject's likelihood, from the fit's public members alone."""
    trt, means = visits["trt"].iloc[0], fit.marker_params["estimate"].to_numpy()
    axis = np.linspace(-7, 7, 281)
    white = np.reshape(np.meshgrid(axis, axis), (2, -1))
    level, slope = (means[:2] + trt * means[2:])[:, None] + np.linalg.cholesky(
        fit.cov_re
    ) @ (white + 1e-7)
    mass = stats.norm.pdf(white).prod(axis=0) * (axis[1] - axis[0]) ** 2
    for t, w in zip(visits["years"], visits["logbili"], strict=True):
        mass *= stats.norm.pdf(w, level + slope * t, np.sqrt(fit.error_variance))
    eta, gamma = fit.params
    risk, rate = np.exp(eta * trt + gamma * level), gamma * slope
    for start, stop, hazard in fit.baseline_hazard.itertuples(index=False):
        if start < until:
            rise = (np.exp(rate * min(stop, until)) - np.exp(rate * start)) / rate
            mass *= np.exp(-hazard * risk * rise)
        if event and start < until <= stop:
            mass *= hazard * risk * np.exp(rate * until)
    return mass.sum()


def blocks(fit, theta):
    model = fit._best.model
    rule = model.rule(fine=True)
    for block in model.blocks(FollowUp.of(fit._design), rule):
        yield FeaturePosterior(block, theta, rule)


def test_bilirubin_agrees_with_a_separate_implementation(fitted):
    assert_allclose(fitted.params, [0.040, 1.230], atol=0.002)
    assert_allclose(fitted.bse, [0.181, 0.093], atol=0.001)
    assert fitted.llf == pytest.approx(-1913.63, abs=0.03)


def test_the_likelihood_is_the_integral_over_a_grid(joint, pbc):
    few = pbc.query("id > 40 and id <= 100")
    fit = joint(few)
    total = sum(
        np.log(on_a_grid(fit, visits, *visits[["time", "dead"]].iloc[0]))
        for _, visits in few.groupby("id")
    )
    assert fit.llf == pytest.approx(total, abs=0.02)


def test_the_score_and_the_information_are_derivatives_of_the_value(fitted):
    size = len(fitted._best.covariance)
    rng, h = np.random.default_rng(0), 1e-4
    theta = fitted._best.parameters.moved(rng.normal(0, 0.03, size))

    def totals(at):
        parts = list(blocks(fitted, at))
        return sum(p.values.sum() for p in parts), sum(p.scores.sum(1) for p in parts)

    ups, downs = (
        [totals(theta.moved(sign * h * e)) for e in np.eye(size)] for sign in (1, -1)
    )
    slopes, curvature = (
        np.array(
            [(up[k] - down[k]) / (2 * h) for up, down in zip(ups, downs, strict=True)]
        )
        for k in (0, 1)
    )
    assert_allclose(totals(theta)[1], slopes, rtol=2e-3, atol=0.02)
    information = sum(p.information() for p in blocks(fitted, theta))
    scale = np.sqrt(np.outer(*[np.abs(np.diag(information))] * 2))
    assert_allclose(information / scale, -curvature / scale, atol=2e-3)


@pytest.mark.parametrize(("subject", "alive"), [(2, 5), (5, 1), (10, 0.1), (21, 8)])
def test_a_prediction_is_a_ratio_of_two_integrals(fitted, pbc, subject, alive):
    visits, times = pbc.query("id == @subject"), [alive + 0.5, alive + 3]
    so_far = visits.query("years <= @alive")
    wanted = [
        on_a_grid(fitted, so_far, time, False) / on_a_grid(fitted, so_far, alive, False)
        for time in times
    ]
    predicted = fitted.predict(visits, times=times, alive_at=alive)
    assert_allclose(predicted.loc[subject], wanted, atol=1e-3)


def test_survival_is_one_until_the_last_reading_and_then_falls_within_its_interval(
    fitted, pbc
):
    table = fitted.predict(
        pbc.query("id == 2 and years < 5"), times=[1, 6, 9], interval="confidence"
    )
    assert table.iloc[0].tolist() == [1, 0, 1, 1]
    later = table.iloc[1:]
    assert later["estimate"].is_monotonic_decreasing
    assert (later["conf_low"] < later["estimate"]).all()
    assert (later["estimate"] < later["conf_high"]).all()
    assert (later["conf_high"] < 1).all()


def test_predictions_are_calibrated_on_new_subjects():
    rng = np.random.default_rng(0)
    old, new = (designs.survival(rng, n, shape="bimodal") for n in (3000, 12_000))
    fit = calme.joint_cox("Surv(time, event) ~ z", old, longitudinal="w ~ t | id")
    new = new.query("time > 32")
    predicted = fit.predict(new, times=56, alive_at=32)[56]
    subjects = new.groupby("id").first()
    for _, fifth in predicted.groupby(pd.qcut(predicted, 5), observed=True):
        time, event = subjects.loc[fifth.index, ["time", "event"]].to_numpy().T
        curve = stats.ecdf(stats.CensoredData.right_censored(time, event == 0)).sf
        assert curve.evaluate(56) == pytest.approx(fifth.mean(), abs=0.06)


def test_sparse_visits_bias_the_last_reading_and_not_the_likelihood():
    data = designs.survival(np.random.default_rng(0), 2000, sparse=True)
    fit = calme.joint_cox("Surv(time, event) ~ z", data, longitudinal="w ~ t | id")
    assert (np.abs(fit.params - [0.5, -1]) < 3.5 * fit.bse).all()
    assert fit.unadjusted.params["w"] > -0.75


@pytest.mark.parametrize("se", ["sandwich", "bootstrap"])
def test_the_other_standard_errors_agree_where_the_model_holds(se):
    data = designs.survival(np.random.default_rng(1), 300)
    fit = calme.joint_cox("Surv(time, event) ~ z", data, longitudinal="w ~ t | id")
    assert_allclose(fit.update(se=se, n_boot=60).bse, fit.bse, rtol=0.35)


def test_the_plot_shows_the_readings_and_the_predicted_curve(fitted, pbc):
    left, right = fitted.plot(subject=2, alive_at=5).axes
    visits = pbc.query("id == 2 and years <= 5")
    assert_allclose(left.lines[-1].get_xydata(), visits[["years", "logbili"]])
    times, curve = right.lines[0].get_xydata().T
    assert_allclose(curve, fitted.predict(visits, times=times, alive_at=5).loc[2])


def test_the_sandwich_is_that_of_the_subjects_scores(fitted):
    best, k = fitted._best, len(fitted.params)
    moves = best.covariance @ best.scores
    ratio = np.sqrt(np.diag(moves @ moves.T) / np.diag(best.covariance))[:k]
    assert_allclose(fitted.update(se="sandwich").bse / fitted.bse, ratio, rtol=1e-6)
