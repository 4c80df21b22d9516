"""The mixed model by spline restoration."""

import pickle

import numpy as np
import pandas as pd
import pytest

import calme
from validation.designs import lme as designs

FARMS = "output ~ labor + urea + (1 | id) | size"
SLOPES = "y ~ x + w + (x | id) | u"

# On simulated data, the checks of form and influence fire now and then by chance.
pytestmark = pytest.mark.filterwarnings("ignore:(After restoration|On its own)")


def restored(data, formula=SLOPES, **options):
    options = {"undistorted": "w", "se": "sandwich", **options}
    return calme.lme(formula, data, method="spline", **options)


def resampled(data, fit, seed, unit="id"):
    """The data of the first replicate, in which a subject drawn twice is two."""
    drawn = np.random.default_rng([seed, 0]).integers(fit.ngroups, size=fit.ngroups)
    parts = [data[data[unit] == i] for i in fit._sample.ids[drawn]]
    return pd.concat(part.assign(id=k) for k, part in enumerate(parts))


@pytest.fixture(scope="module")
def farms():
    return calme.lme(FARMS, calme.datasets.load("ricefarms"), n_boot=100)


@pytest.fixture(scope="module")
def data():
    return designs.visits(np.random.default_rng(1), within=0.4, unequal=1)


@pytest.fixture(scope="module")
def fit(data):
    return restored(data)


def test_a_confounder_that_changes_by_visit_gets_the_spline(farms):
    np.testing.assert_allclose(farms.params[1:], [0.76, 4.88], atol=0.01)
    sandwich = farms.update(se="sandwich")
    np.testing.assert_allclose(sandwich.bse[1:], [0.11, 0.52], atol=0.006)
    np.testing.assert_allclose(farms.bse, sandwich.bse, rtol=0.3)
    text = " ".join(str(farms.summary()).split())
    assert "spline restoration (3 df), as size changes within subjects" in text
    assert "bootstrap SEs" in text


def test_such_a_fit_has_every_member_of_a_fit_by_bins(farms):
    assert isinstance(farms, calme.results.AdjustedMixedFit)
    assert farms.bins["n"].sum() == farms.ngroups == len(farms.random_effects)
    assert list(farms.sensitivity([4, 6]).columns) == list(farms.params.index)
    assert len(farms.distortion_test(n_boot=19, seed=1)) == 3
    assert list(farms.distortions().columns) == ["output", "labor", "urea"]
    assert list(farms.replicates.columns[3:]) == ["var(Intercept)", "var(Residual)"]
    assert farms.unadjusted.params["labor"] == pytest.approx(2.407, abs=1e-3)
    assert "O'Brien" in str(farms.alternatives())
    for kind in ("coefficients", "distortions", "residuals", "quantiles", "influence"):
        assert farms.plot(kind).axes
    assert str(pickle.loads(pickle.dumps(farms)).summary()) == str(farms.summary())


@pytest.mark.parametrize("within", [0.05, 0.31, 1])
def test_a_large_study_of_farms_recovers_the_truth(within):
    data = designs.farms(np.random.default_rng(2), 5000, within)
    fit = calme.lme("output ~ labor + urea + (1 | id) | u", data, se="sandwich")
    truth = pd.Series(designs.FARMS)
    assert (np.abs(fit.params - truth) < 4 * fit.bse).all()
    assert (fit.bse < 0.025 * truth).all()
    assert fit.scale == pytest.approx(300**2, rel=0.15)


def test_two_confounders_are_both_divided_out():
    data = designs.two_confounders(np.random.default_rng(3), 3000)
    fit = calme.lme(
        "y ~ x + w + (1 | id) | u + batch", data, undistorted="w", se="sandwich"
    )
    assert (np.abs(fit.params - [4, 1, 0.5]) < 4 * fit.bse).all()
    assert abs(fit.unadjusted.params["x"] - 1) > 5 * fit.bse["x"]
    assert not hasattr(fit, "bins")


@pytest.mark.parametrize("options", [{}, {"weights": "precision", "offset": "I(w^2)"}])
def test_it_is_the_ordinary_fit_of_the_restored_data(data, options):
    fit = restored(data, **options)
    plain = calme.lme("y ~ x + w + (x | id)", fit.adjusted_data(), **options)
    pd.testing.assert_series_equal(fit.params, plain.params)
    pd.testing.assert_frame_equal(fit.random_effects, plain.random_effects, atol=1e-5)
    pd.testing.assert_series_equal(fit.predict(adjusted=True), plain.fittedvalues)
    pd.testing.assert_series_equal(fit.predict(data), fit.fittedvalues)
    for level in ("subject", "population"):
        new = fit.adjusted_data().drop(columns="u")
        pd.testing.assert_series_equal(
            fit.predict(new, adjusted=True, level=level),
            plain.predict(new, level=level),
        )


@pytest.mark.parametrize("options", [{}, {"weights": "precision", "offset": "I(w^2)"}])
def test_a_replicate_is_the_fit_of_its_resample(data, options):
    """A categorical confounder has no knots, which a replicate would keep."""
    data = data.assign(u=np.where(data["u"] > 27, "high", "low"))
    fit = restored(data, se="bootstrap", n_boot=2, seed=7, **options)
    again = restored(resampled(data, fit, 7), **options)
    expected = [*again.params, *again.variance_components()["estimate"]]
    np.testing.assert_allclose(fit.replicates.iloc[0], expected, rtol=1e-4)


def test_a_resample_without_a_rare_level_fails_aloud(data):
    formula = "y ~ x + w + I(id < 2) + (1 | id) | u"
    with pytest.warns(calme.CalmeWarning, match="bootstrap replicates failed"):
        fit = restored(data, formula, undistorted=["y", "w", "id"], se="bootstrap")
    # Both subjects are missed with a chance of 0.98^100, or 13%.
    assert abs(len(fit.replicates) - 347) < 4 * 6.8


@pytest.mark.parametrize("weights", [None, "precision"])
def test_the_sandwich_is_the_bootstrap_of_a_large_study(weights):
    rng = np.random.default_rng(4)
    data = designs.two_confounders(rng, 500).assign(precision=rng.uniform(2, 9, 2500))
    formula = "y ~ x + w + (1 | id) | u + batch"
    sandwich = restored(data, formula, weights=weights)
    bootstrap = restored(data, formula, weights=weights, se="bootstrap", n_boot=400)
    np.testing.assert_allclose(sandwich.bse, bootstrap.bse, rtol=4 / np.sqrt(800))
    naive = calme.lme("y ~ x + w + (1 | id)", sandwich.adjusted_data(), weights=weights)
    assert naive.bse["x"] < 0.95 * sandwich.bse["x"]


@pytest.mark.parametrize("se", ["sandwich", "bootstrap"])
def test_clusters_widen_what_is_compared_between_them(se):
    data = designs.clinics(np.random.default_rng(5), 60)
    formula = "y ~ x + treated + (1 | id) | u"
    clustered = calme.lme(formula, data, cluster="clinic", se=se, n_boot=200)
    plain = calme.lme(formula, data, method="spline", se="sandwich")
    pd.testing.assert_series_equal(clustered.params, plain.params)
    # The design effect is 2.7, or 1.64 in SEs.
    assert 1.2 < clustered.bse["treated"] / plain.bse["treated"] < 2.1
    assert (clustered.df == 59).all()
    assert "60 clusters (clinic)" in str(clustered.summary())


def test_results_ignore_units_and_row_order(data, fit):
    changed = data.assign(y=data["y"] * 1e5, x=data["x"] / 100, u=data["u"] * 7)
    other = restored(changed.sample(frac=1, random_state=0))
    units = 1e5 * np.array([1, 100, 1])
    np.testing.assert_allclose(other.params, fit.params * units, rtol=1e-6)
    np.testing.assert_allclose(other.bse, fit.bse * units, rtol=1e-5)


def test_intervals_of_predictions_are_on_the_undistorted_scale(fit):
    new = {"x": [0.0], "w": [0.0]}
    table = fit.predict(new, level="population", adjusted=True, interval="confidence")
    np.testing.assert_allclose(
        table.loc[0, ["conf_low", "conf_high"]], fit.conf_int().loc["Intercept"]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spline", "bins": 5}, "bins= does not apply to method='spline'"),
        (
            {"method": "spline", "se": "wild"},
            "'wild' does not apply to method='spline'",
        ),
        ({"method": "bins", "given": "w"}, "given= does not apply to method='bins'"),
        ({"method": "bins", "weights": "precision"}, "have weights.*method='spline'"),
        ({"cluster": "w"}, "lies in several clusters"),
        ({"weights": "I(precision - 4)"}, "Weights must be positive"),
    ],
)
def test_bad_options_are_named(data, options, message):
    with pytest.raises(calme.CalmeError, match=message):
        calme.lme(SLOPES, data, undistorted="w", **options)
