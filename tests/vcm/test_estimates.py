"""The estimates and limits of `calme.vcm`, against R, statsmodels and the truth."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import calme
from validation.designs import vcm as designs

pytestmark = pytest.mark.filterwarnings("ignore:The mean of the distorted predictor")


@pytest.fixture(scope="module")
def pigs():
    return calme.datasets.load("dietox").dropna()


def on_pigs(data, formula="weight ~ feed | start", **options):
    return calme.vcm(formula, data, time="week", group="id", **options)


def on_simulated(data, formula="y ~ x1 + x2 | u", **options):
    return calme.vcm(formula, data, time="time", group="id", **options)


def on_cohort(data, formula="y ~ x | u", **options):
    return calme.vcm(formula, data, time="t", group="id", **options)


def truth(data):
    return pd.DataFrame(data.attrs["truth"]["params"], data.attrs["truth"]["time"])


def made(fit, data):
    true = truth(data)
    estimate = fit.curves(true.index)["estimate"].to_numpy().reshape(3, -1).T
    return np.mean(np.abs(estimate - true.to_numpy()) / np.ptp(true.to_numpy(), axis=0))


GIVEN = {"time_bandwidth": [3, 4]}
CASES = {
    "default": {"smoother": "local"},
    "published": {"bandwidth": 8, "safeguards": False, **GIVEN},
    "undistorted": {"bandwidth": 2, "undistorted": "feed", **GIVEN},
    "fan_zhang": {"formula": "weight ~ feed", "smoother": "local"},
    "fan_zhang_published": {"formula": "weight ~ feed", "safeguards": False},
}


@pytest.mark.parametrize("case", CASES)
def test_both_steps_and_the_bandwidths_match_r(pigs, reference, case):
    expected = reference("varying.json")[case]
    fit = on_pigs(pigs, se="none", **CASES[case])
    assert_allclose(fit.raw_params, expected["raw"], rtol=1e-7)
    assert_allclose(fit.time_bandwidth, expected["b"])
    assert_allclose(fit.params, expected["smooth"], rtol=1e-7)
    assert "h" not in expected or fit.bandwidth == pytest.approx(expected["h"])


def resampled(fit, data, number):
    """The data of one replicate, with a subject repeated as often as it was drawn."""
    ids = fit._sample.ids
    drawn = ids[np.random.default_rng([0, number]).integers(len(ids), size=len(ids))]
    return pd.concat(data[data["id"] == i].assign(id=k) for k, i in enumerate(drawn))


@pytest.mark.parametrize(
    "options", [{"bandwidth": 15}, {"formula": "weight ~ feed + cu"}], ids=str
)
def test_a_published_replicate_is_the_fit_to_the_resampled_subjects(pigs, options):
    options = {"safeguards": False, **GIVEN, **options, "time_bandwidth": 3}
    fit = on_pigs(pigs, n_boot=3, **options)
    again = on_pigs(resampled(fit, pigs, 2), se="none", **options)
    assert_allclose(fit.replicates.loc[2], again.params.unstack(), rtol=1e-7)


def test_published_intervals_are_percentiles_of_the_replicates(pigs):
    fit = on_pigs(pigs, safeguards=False, bandwidth=15, n_boot=200)
    limits = fit.curves(alpha=0.1)[["conf_low", "conf_high"]]
    assert_allclose(limits, fit.replicates.quantile([0.05, 0.95]).T)
    assert_allclose(fit.bse.unstack(), fit.replicates.std(), rtol=0.3)


def test_a_subject_with_several_rows_in_a_group_counts_once(pigs):
    options = {"bandwidth": 1e-3, "se": "none"}
    twice = on_pigs(pd.concat([pigs, pigs]), "weight ~ 1 | start", **options)
    assert_allclose(
        twice.raw_params, on_pigs(pigs, "weight ~ 1 | start", **options).raw_params
    )
    assert twice.time_groups["subjects"].max() == 72


@pytest.mark.parametrize("model", ["I", "II", "III"])
def test_the_curves_are_near_the_truth_under_any_distortion(model):
    data = calme.simulate.varying(3000, model=model)
    fit = on_simulated(data, se="none")
    assert made(fit, data) < 0.04
    assert (made(fit.unadjusted, data) > 0.11) == (model != "III")


@pytest.mark.filterwarnings("ignore::calme.CalmeWarning")
def test_intervals_and_bands_of_local_lines_cover():
    pointwise, bands = [], []
    for seed in range(25):
        data = calme.simulate.varying(seed=seed)
        true = truth(data).unstack().to_numpy()
        curves = on_simulated(data, smoother="local", n_boot=100).curves(
            truth(data).index, alpha=0.1
        )
        pointwise.append((curves.conf_low <= true) & (true <= curves.conf_high))
        inside = (curves.band_low <= true) & (true <= curves.band_high)
        bands.append(inside.groupby(curves.term).all())
    # Over 25 data sets, the Monte Carlo errors are 0.015 and 0.03.
    assert np.mean(pointwise) == pytest.approx(0.91, abs=0.055)
    assert np.mean(bands) > 0.82


def test_limits_hold_the_estimate_even_where_it_is_oversmoothed():
    data = calme.simulate.varying(600)
    with pytest.warns(calme.CalmeWarning, match="oversmoothed"):
        fit = on_simulated(data, time_bandwidth=0.6, n_boot=40)
    c = fit.curves(np.linspace(0, 1, 300))
    ordered = c[["band_low", "conf_low", "estimate", "conf_high", "band_high"]]
    assert (np.diff(ordered, axis=1) >= 0).all()
    assert (c.estimate == c.conf_high).any()  # the quadratic alone would miss it


@pytest.mark.parametrize(
    "options",
    [{"smoother": "local"}, {"time_bandwidth": 0.5}, {"safeguards": False}],
    ids=str,
)
def test_an_oversmoothed_curve_is_noted(options):
    data = designs.cohort(np.random.default_rng(0), 1000)
    with pytest.warns(
        calme.CalmeWarning, match="'x' is oversmoothed.*smoother='spline'"
    ):
        fit = on_cohort(data, se="none", **options)
    assert any("oversmoothed" in note for note in fit.notes)
    straight = designs.cohort(np.random.default_rng(0), 1000, slope=designs.intercept)
    assert not on_cohort(straight, se="none", **options).notes


def test_limits_do_not_depend_on_the_other_times_asked_for(pigs):
    fit = on_pigs(pigs, n_boot=50)
    alone, among = fit.curves(5), fit.curves().query("at == 5")
    assert_allclose(alone.iloc[:, 1:], among.iloc[:, 1:])


def test_a_confounder_may_change_by_visit():
    data = calme.simulate.varying(2000)
    data["u"] = u = np.random.default_rng(0).uniform(0.5, 1.5, len(data))
    data = data.assign(
        y=data.y_latent * u, x1=data.x1_latent * (2 - u), x2=data.x2_latent
    )
    for method in ("local", "direct"):
        fit = on_simulated(data, undistorted="x2", method=method, se="none")
        assert made(fit, data) < 0.03
    assert made(fit.unadjusted, data) > 0.2


def test_the_direct_method_restores_the_data_and_has_the_errors_of_their_fit():
    data = designs.latent(np.random.default_rng(0), 2000)
    seen = designs.distorted(np.random.default_rng(1), data)
    fit = on_cohort(seen, method="direct")
    restored = fit.adjusted_data()
    for name in ("y", "x"):  # the curves' own error is about 0.01
        assert np.abs(restored[name] / data[name] - 1).median() < 0.04
    plain = on_cohort(restored, "y ~ x")
    assert_allclose(fit.raw_params, plain.raw_params)
    ratio = fit.bse["x"] / plain.bse["x"]
    assert ((ratio > 0.95) & (ratio < 1.4)).all()


def test_the_direct_method_does_not_take_an_undistorted_effect_for_distortion():
    data = calme.simulate.varying(1000)
    z = data.u + np.random.default_rng(0).normal(0, 0.3, len(data))
    data = data.assign(z=z, y=data.y * (1 + 10 * z / data.y_latent))
    fit = on_simulated(
        data, "y ~ x1 + x2 + z | u", undistorted="z", method="direct", se="none"
    )
    assert fit.params["z"].mean() == pytest.approx(10, abs=0.5)


def test_large_time_points_take_linear_memory_and_are_consistent():
    rng = np.random.default_rng(0)
    subject, time = np.repeat(np.arange(5000), 4), np.tile(np.arange(4.0), 5000)
    u, x = rng.uniform(0.5, 1.5, 5000)[subject], rng.normal(2, 1, len(time))
    y = 1 + time * x + rng.normal(0, 0.2, len(time))
    data = {"id": subject, "time": time, "y": y * u, "x": x * (2 - u), "u": u}
    tracemalloc.start()
    fit = on_simulated(data, "y ~ x | u", bandwidth=0.05, n_boot=20)
    assert len(fit.replicates) == 20
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6  # one 5,000 by 5,000 matrix is 200 MB
    assert (
        abs(fit.params - np.transpose([np.ones(4), np.arange(4)])) < 4 * fit.bse
    ).all(axis=None)
    assert fit.bse.max(axis=None) < 0.04


def test_calcium_runs_on_raw_ages(paper_data):
    data = paper_data("calcium")
    fit = calme.vcm("absorption ~ intake | bsa0", data, time="age", group="id")
    assert fit.time_groups["subjects"].min() >= 20
    assert (fit.curves([40, 45, 50]).query("term == 'intake'").band_high < 0).all()


def test_simulated_data_follow_the_design():
    data = calme.simulate.varying(20_000, model="II")
    visits = data.groupby("id")["time"].nunique().value_counts(normalize=True)
    assert_allclose(visits.sort_index(), [0.025, 0.025, 0.05, 0.9], atol=0.005)
    for name in ("y", "x1", "x2"):
        assert abs((data[name] - data[f"{name}_latent"]).mean()) < 0.05
    true = truth(data).loc[data["time"]].to_numpy()
    x = np.column_stack([np.ones(len(data)), data.x1_latent, data.x2_latent])
    error = data.assign(e=data.y_latent - (x * true).sum(axis=1))
    cov = error.pivot(index="id", columns="time", values="e").cov().to_numpy()
    lags = [np.diag(cov, lag).mean() for lag in (0, 10)]
    assert_allclose(lags, 5.27 * np.exp(-0.5 * np.array([0, 10 / 19])), rtol=0.06)
