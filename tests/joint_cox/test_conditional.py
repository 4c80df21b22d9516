"""The conditional score, and the fit to the last readings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import calme
from validation.designs import joint as designs

TWO = ["logbili ~ years | id", "albumin ~ years | id"]


@pytest.mark.parametrize(
    ("name", "covariate", "markers"), [("one", "trt", TWO[0]), ("two", "age", TWO)]
)
def test_the_last_reading_is_coxph(joint, pbc, reference, name, covariate, markers):
    in_r = reference("joint_cox.json")[name]
    fit = joint(
        pbc, f"Surv(time, dead) ~ {covariate}", longitudinal=markers, method="naive"
    )
    assert_allclose(fit.params, in_r["estimate"], rtol=1e-5)
    assert_allclose(fit.bse, in_r["se"], rtol=1e-5)
    assert_allclose(fit.update(se="sandwich").bse, in_r["robust"], rtol=0.005)
    assert fit.llf == pytest.approx(in_r["loglik"])


def test_unadjusted_is_the_last_reading(fitted, reference):
    estimate = reference("joint_cox.json")["one"]["estimate"]
    assert_allclose(fitted.unadjusted.params, estimate, rtol=1e-5)


def test_bilirubin_agrees_with_a_separate_implementation(joint, pbc):
    fit = joint(pbc, method="conditional")
    assert fit.params["logbili"] == pytest.approx(1.006, abs=0.001)
    assert fit.bse["logbili"] == pytest.approx(0.129, abs=0.001)
    assert "leaves out 32 of 140 events" in " ".join(fit.summary().as_text().split())


def test_the_estimate_solves_the_equations_for_one_event_at_a_time():
    data = designs.survival(np.random.default_rng(2), 120)
    fit = calme.joint_cox(
        "Surv(time, event) ~ z", data, longitudinal="w ~ t | id", method="conditional"
    )
    subjects = [
        (*v[["time", "event", "z"]].iloc[0], v["t"].to_numpy(), v["w"].to_numpy())
        for _, v in data.groupby("id")
    ]
    (eta, gamma), score = fit.params, np.zeros(2)
    for u in (s[0] for s in subjects if s[1]):
        rows = []
        for time, event, z, t, w in subjects:
            if time < u or (t < u).sum() < 2:
                continue
            solver = np.array([u, 1]) @ np.linalg.pinv(np.vander(t[t < u], 2))
            own, value = event and time == u, solver @ w[t < u]
            if solver @ solver <= 5:
                c = fit.error_variance * solver @ solver
                log_weight = gamma * value + eta * z + (own - 0.5) * gamma**2 * c
                rows.append([own, np.exp(log_weight), z, value + own * c * gamma])
        own, weights, *columns = np.reshape(rows, (-1, 4)).T
        if own.any():
            score += np.array(columns) @ (own - weights / weights.sum())
    assert_allclose(score, 0, atol=1e-5)


def test_two_markers_with_correlated_errors_are_recovered():
    data = designs.two_marker_survival(np.random.default_rng(0), 1000)
    fit = calme.joint_cox(
        "Surv(time, event) ~ 1", data, longitudinal=["a ~ t | id", "b ~ t | id"]
    )
    assert (np.abs(fit.params - [-1, 0.5]) < 3.5 * fit.bse).all()
    assert_allclose(fit.error_covariance, [[0.3, 0.18], [0.18, 0.3]], atol=0.03)
    with pytest.raises(calme.CalmeError, match="conditional score.*cannot predict"):
        fit.predict(times=40)
    with pytest.raises(calme.CalmeError, match="takes one marker"):
        fit.update(method="likelihood")


def test_sparse_visits_warn_that_events_are_lost(joint, pbc):
    with pytest.warns(calme.CalmeWarning) as caught:
        joint(pbc.query("years < 3.2"), method="conditional")
    assert any("Use method='likelihood'" in str(w.message) for w in caught)
