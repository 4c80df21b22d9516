"""`joint_glm` with several markers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import calme
from validation.designs import joint as designs

MARKERS = ["a ~ t | id", "b ~ t | id"]
TRUTH = [0, 1, 0.5, -0.7, 0.4]


@pytest.fixture(scope="module")
def data():
    return designs.two_markers(np.random.default_rng(0), 150)


def fit(data, longitudinal=MARKERS, **options):
    return calme.joint_glm("y ~ 1", data, longitudinal=longitudinal, **options)


def test_estimates_and_errors_agree_with_the_equations_for_one_subject_at_a_time(data):
    """The gaussian conditional score, with whole hat matrices and a numerical Jacobian."""
    found, subjects = fit(data), []
    for _, rows in data[data["id"].isin(found.features.index)].groupby("id"):
        read = [rows[m].notna().to_numpy() for m in "ab"]
        designs_ = [np.column_stack([seen, seen * rows["t"]]) for seen in read]
        solvers = [np.linalg.pinv(d) for d in designs_]
        makers = [
            np.diag(r) - d @ s for r, d, s in zip(read, designs_, solvers, strict=True)
        ]
        values = [rows[m].fillna(0).to_numpy() for m in "ab"]
        subjects.append(
            (rows["y"].iloc[0], linalg.block_diag(*solvers), makers, values)
        )

    def scores(parameters):
        beta, phi, (first, second, shared) = (
            parameters[:5],
            parameters[5],
            parameters[6:],
        )
        sigma, rows = np.array([[first, shared], [shared, second]]), []
        for y, solver, makers, values in subjects:
            x = solver @ np.concatenate(values)
            error = solver @ np.kron(sigma, np.eye(len(values[0]))) @ solver.T
            variance = phi + beta[1:] @ error @ beta[1:]
            g = (y - beta[0] - x @ beta[1:]) / variance
            moments = [
                values[j] @ makers[j] @ makers[k] @ values[k]
                - np.trace(makers[j] @ makers[k]) * sigma[j, k]
                for j, k in [(0, 0), (1, 1), (0, 1)]
            ]
            rows.append(
                [g, *g * (x + g * error @ beta[1:]), g * g - 1 / variance, *moments]
            )
        return np.array(rows).T

    sigma = found.error_covariance.to_numpy()
    at = np.array([*found.params, found.scale, *np.diag(sigma), sigma[0, 1]])
    assert_allclose(scores(at).sum(axis=1), 0, atol=1e-6)
    jacobian = optimize.approx_fprime(at, lambda p: scores(p).sum(axis=1))
    errors = np.linalg.norm(np.linalg.solve(jacobian, scores(at)), axis=1)
    assert_allclose(found._comparable(0.05)["std_error"], errors, rtol=1e-4)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("method", ["conditional", "sufficiency"])
def test_the_truth_is_recovered_with_correlated_errors(family, method):
    data = designs.two_markers(np.random.default_rng(0), 5000, family=family)
    found = fit(data, family=family, method=method)
    assert ((found.params - TRUTH).abs() < 4 * found.bse).all()
    naive = found.unadjusted
    assert (1 - naive.params["a[Intercept]"]) > 4 * naive.bse["a[Intercept]"]
    assert_allclose(found.error_covariance, [[0.5, 0.3], [0.3, 0.5]], atol=0.025)
    assert list(found.error_variance.index) == ["a", "b"]
    excess = found.resid.groupby(data["id"]).first()
    tilt = excess * found.fittedvalues.groupby(data["id"]).first()
    assert abs(tilt.mean()) < 4 * tilt.sem()


def test_the_layout_order_and_units_change_nothing(data):
    expected = fit(data)
    stacked = pd.concat(
        [data.drop(columns="a"), data.drop(columns="b")], ignore_index=True
    )
    subjects = data[["id", "y"]].drop_duplicates()
    for found in (
        fit(stacked.sample(frac=1, random_state=0)),
        fit(subjects, long_data=data.drop(columns="y")[::-1]),
        fit(data, MARKERS[::-1]),
    ):
        assert_allclose(found.params[expected.params.index], expected.params, atol=1e-8)
        assert_allclose(found.bse[expected.params.index], expected.bse, rtol=1e-6)
    scaled = fit(data.assign(a=data["a"] * 1e6, b=data["b"] / 1e4, t=data["t"] * 365))
    units = np.array([1, 1e6, 1e6 / 365, 1e-4, 1e-4 / 365])
    assert_allclose(scaled.tidy()["statistic"], expected.tidy()["statistic"], rtol=1e-6)
    assert_allclose(scaled.params * units, expected.params, rtol=1e-6)
    assert_allclose(expected.predict(data).dropna(), expected.fittedvalues)


def test_markers_that_share_no_visit_have_no_error_covariance(data):
    apart = pd.concat(
        [data.drop(columns="a"), data.drop(columns="b").eval("t = t + 0.01")]
    )
    found = fit(apart, ["a ~ t | id", "b ~ 1 | id"])
    assert found.error_covariance.loc["a", "b"] == 0
    assert "Error covariance" not in found.summary().as_text()
    assert len(found.plot().axes) == 3


def test_a_subject_who_lacks_one_marker_is_dropped_and_named(data):
    found = fit(data.assign(b=data["b"].mask(data["id"] == 7)))
    assert any("too few visits of 'b'" in n and "'7'" in n for n in found.notes)
    assert_allclose(found.params, fit(data[data["id"] != 7]).params)


def test_the_bootstrap_agrees_with_the_sandwich():
    data = designs.two_markers(np.random.default_rng(0), 600)
    resampled = fit(data, se="bootstrap", n_boot=100)
    assert_allclose(resampled.bse, fit(data).bse, rtol=0.3)
    assert list(resampled.replicates)[-1] == "Error covariance of a and b"
    assert [axes.get_ylabel() for axes in resampled.plot().axes] == ["a", "b"]


def test_a_list_of_one_marker_is_that_marker(data):
    assert_allclose(fit(data, MARKERS[:1]).params, fit(data, MARKERS[0]).params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "calibration"}, "takes one marker.*method='conditional'"),
        ({"longitudinal": ["a ~ t | id", "a ~ 1 | id"]}, "marker 'a' twice"),
        ({"longitudinal": ["a ~ t | id", "b ~ t | y"]}, "must share one"),
        ({"longitudinal": ["a ~ t | id", "I(2 * a) ~ t | id"]}, "collinear"),
        ({"longitudinal": ["a ~ t | id", 3]}, "longitudinal="),
    ],
)
def test_what_is_refused(data, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        fit(data, **options)
